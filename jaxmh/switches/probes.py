"""The points from which switches are sought, and the order in which each seeks them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh._support.field import Point
from jaxmh.domain import Box, fold

_ROUNDS = 3  # So many switches meet in a corner of space.
_LATE_DIGIT = 2**9


class Surroundings(NamedTuple):
    """Where paths may go."""

    starts: Array  # With a first axis that runs over them.
    step: Point  # The length of a step along each axis.
    n_steps: Any
    box: Box | None
    lowest: Any = -np.inf  # No path goes where ln rho is below this.


class Probes(NamedTuple):
    """Points from which switches are sought."""

    x: Array
    radius: Array  # The longest first move of each, in step lengths.
    when: Array  # A share of the run's time.


def probes_around(starts: Array, step: Point, box: Box | None, n_steps: Any) -> Probes:
    """Probes at all scales, from a step to some times the distance that a path travels."""
    rng, dtype = np.random.default_rng(0), step.dtype
    n_probes = int(np.clip(2**12 // step.size, 64, 512))
    farthest = 10 * jnp.sqrt(jnp.maximum(1, jnp.asarray(n_steps, dtype)))
    radius = farthest ** np.linspace(0, 1, n_probes, dtype=dtype)
    normals = rng.normal(size=(n_probes, *step.shape)).astype(dtype)
    x = jax.vmap(lambda start, radius, z: fold(box, start + radius * z * step)[0])(
        jnp.asarray(starts)[rng.integers(len(starts), size=n_probes)], radius, normals
    )
    return Probes(x, 4 * radius, jnp.asarray(rng.random(n_probes), dtype))


def coin_of(when: Array) -> Array:
    """A toss of a coin for each probe, from a digit of its time that is too late to matter."""
    return when * _LATE_DIGIT % 1 < 0.5


def itinerary(sizes: tuple[int, ...], n_probes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each round and probe: a switch, one of its entries, and the side to go on from."""
    rng, shape = np.random.default_rng(1), (_ROUNDS, n_probes)
    chosen = rng.permutation(np.arange(_ROUNDS * n_probes) % len(sizes)).reshape(shape)
    firsts, counts = np.cumsum((0, *sizes))[chosen], np.array(sizes)[chosen]
    entries = firsts + (rng.random(shape) * counts).astype(int)
    return chosen, entries.astype(np.int32), rng.choice([-1, 1], shape)
