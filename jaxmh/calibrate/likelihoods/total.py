"""The log-likelihood of all the data: a sum of terms, each weighted by its counts."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmh.calibrate.data.screening import Screened
from jaxmh.calibrate.doubts import Doubt
from jaxmh.calibrate.likelihoods.terms import Basis, Sites, Term, Values


class Part:
    """A term, with a sparse matrix: how often each block of the data holds each outcome."""

    def __init__(self, term: Term, counts: Any) -> None:
        self.term, self.counts, self.weights = term, counts, counts.sum(axis=0)

    def total(self, log_probabilities: np.ndarray) -> float:
        """An outcome that was never seen adds nothing, even if it is impossible."""
        return float(self.weights @ np.where(self.weights > 0, log_probabilities, 0))

    def without(self, is_dropped: np.ndarray) -> "Part":
        return Part(self.term, (self.counts * ~is_dropped[None]).tocsr())


@dataclasses.dataclass(frozen=True)
class Expansion:
    """A log-likelihood to second order about the parameters `theta`."""

    theta: np.ndarray
    value: float  # -inf where the likelihood or its slope is not finite.
    information: np.ndarray  # Fisher's: the curvature that the model expects. Never negative.
    block_slopes: np.ndarray  # (blocks, parameters)
    block_sizes: np.ndarray  # The number of transitions in each block.

    @functools.cached_property
    def slope(self) -> np.ndarray:
        return self.block_slopes.sum(axis=0)

    def without(self, is_held: Any) -> "Expansion":
        """The same, as if the likelihood did not depend on the parameters that are held."""
        kept = ~np.broadcast_to(is_held, self.theta.shape)
        information, slopes = self.information * np.outer(kept, kept), self.block_slopes * kept
        return dataclasses.replace(self, information=information, block_slopes=slopes)

    @functools.cached_property
    def scatter(self) -> np.ndarray:
        """The slope's covariance between repeats of the experiment. A single block gives 0."""
        sizes, n_blocks = self.block_sizes, np.count_nonzero(self.block_sizes)
        centred = self.block_slopes - np.outer(sizes / sizes.sum(), self.slope)
        return centred.T @ centred * n_blocks / max(n_blocks - 1, 1)


class Stack(NamedTuple):
    """Terms of one size and their weights, stacked along a first axis, for JAX."""

    terms: Term
    weights: Any

    def total(self, values_at: Callable[[Sites], Values]) -> Array:
        def of_one(own: Stack) -> Array:
            found = own.terms.log_probabilities(values_at(own.terms.sites))
            return jnp.sum(own.weights * jnp.where(own.weights > 0, found, 0))

        if len(self.weights) == 1:
            return of_one(jax.tree.map(lambda leaf: leaf[0], self))
        return lax.map(jax.checkpoint(of_one, prevent_cse=False), self).sum()


@dataclasses.dataclass(frozen=True)
class Likelihood:
    """The data, laid out for one kind of likelihood. Its subclasses know when it does not hold."""

    screened: Screened
    steps: list[Part]  # All of one size.
    first_frames: list[Part] = dataclasses.field(default_factory=list)
    offset: float = 0.0  # Turns the log-likelihood of cells into that of positions.
    doubts: list[Doubt] = dataclasses.field(default_factory=list)  # That the layout has raised.

    method: ClassVar[str]
    is_information_costly: ClassVar[bool] = False

    @property
    def parts(self) -> list[Part]:
        return self.steps + self.first_frames

    @functools.cached_property
    def block_sizes(self) -> np.ndarray:
        return np.sum([part.counts.sum(axis=1) for part in self.parts], axis=0)

    @functools.cached_property
    def stacks(self) -> list[Stack]:
        groups = ([Stack(p.term, p.weights) for p in g] for g in (self.steps, self.first_frames))
        return [jax.tree.map(lambda *leaves: np.stack(leaves), *own) for own in groups if own]

    def with_first_frames(self, part: Part) -> Self:
        return dataclasses.replace(self, first_frames=[part])

    def _evaluated(self, basis: Basis, theta: np.ndarray, part: Part) -> np.ndarray:
        return part.term.evaluated(basis.values(theta, part.term.sites), basis.batch)

    def value(self, basis: Basis, theta: np.ndarray) -> float:
        return sum(part.total(self._evaluated(basis, theta, part)) for part in self.parts)

    def value_by_block(self, basis: Basis, theta: np.ndarray) -> np.ndarray:
        return np.sum([p.counts @ self._evaluated(basis, theta, p) for p in self.parts], axis=0)

    def share_below(
        self, basis: Basis, theta: np.ndarray, level: float, parts: list[Part]
    ) -> float:
        """The share of these parts' data whose log-probability is at most `level`, or is NaN."""
        below = sum(part.weights @ ~(self._evaluated(basis, theta, part) > level) for part in parts)
        return float(below / sum(part.weights.sum() for part in parts))

    def expansion(
        self, basis: Basis, theta: np.ndarray, near: Expansion | None = None
    ) -> Expansion:
        """With `near`, that expansion's information is taken over and none is computed."""
        n, value = len(basis.rotation), 0.0
        slopes, information = np.zeros((len(self.block_sizes), n)), np.zeros((n, n))
        with np.errstate(all="ignore"):  # An optimiser also tries parameters that make no sense.
            for part in self.parts:
                sites = part.term.sites
                values, jacobian = basis.values(theta, sites), basis.jacobian(theta, sites)
                found = part.term.derivatives(values, jacobian, part.counts)
                own: Any = found.coefficients
                value += part.total(found.log_probabilities)
                slopes[:, slice(None) if own is None else own] += found.block_slopes
                if near is None:
                    information[... if own is None else np.ix_(own, own)] += found.information()
        if not all(np.isfinite(each).all() for each in (value, slopes, information)):
            value, slopes[:], information[:] = -np.inf, 0, 0
        turn = basis.rotation
        information = near.information if near else turn.T @ information @ turn
        return Expansion(theta, value, information, slopes @ turn, self.block_sizes)

    def misfit(self, basis: Basis, theta: np.ndarray) -> list[Doubt]:
        """Why this likelihood, with these fitted parameters, does not describe the data."""
        raise NotImplementedError

    def without_jumps(self, basis: Basis, theta: np.ndarray) -> Self:
        """Without the steps that it cannot describe because the fields jump, or itself if none."""
        return self
