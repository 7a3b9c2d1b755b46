"""What a step carries and returns."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmh import _tensor
from jaxmh.model import Point


class Site(NamedTuple):
    """A point with what the model says there, so that a step evaluates the model once."""

    x: Point
    root: Array  # The square root of the proposal's covariance: sqrt(2 D dt) for most schemes.
    log_density: Array | None  # None where rho is uniform.
    extra: Any = None


class Move(NamedTuple):
    """The outcome of one step."""

    site: Site
    accepted: Array
    delta: Point  # The proposed displacement, before folding.
    masked: Array  # Whether the proposal fell where no path may go.
    weight: Any = 1.0  # A likelihood ratio, whose derivative is the score.
    touches: Any = ()  # For each interface that it tested: where, how likely, and whether it hit.


class Estimator(NamedTuple):
    """How a step is differentiated."""

    name: str
    floor: Any = 0.0  # The least probability of rejecting a tie; see `estimators.decide`.
    reverse: bool = True  # Reverse mode spreads a NaN from a branch that was not taken.


def is_finite(tree: Any) -> Array:
    return functools.reduce(
        jnp.logical_and, [jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(tree)]
    )


def usable(site: Site) -> Array:
    """Whether a path may move here: D is positive, and nothing is infinite or NaN."""
    return is_finite(site) & jnp.all(_tensor.diagonal(site.root) > 0)
