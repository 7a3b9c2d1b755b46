"""Any model under the likelihood of `filtering`, which holds away from walls and jumps."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxmh._support.compiling import compiled
from jaxmh._support.pytrees import Pytree, static
from jaxmh.calibrate import filtering
from jaxmh.calibrate.filtering import Chain, Innovation, Local
from jaxmh.calibrate.gaussian import IMPLAUSIBLE, doubt_about_long_steps
from jaxmh.calibrate.masks import log_fields, open_points
from jaxmh.domain import Box, fold
from jaxmh.engine.backend import in_float64
from jaxmh.model import Model, point_shape

BATCH = 8 * filtering.SEGMENT  # Steps at a time, so that the memory of a derivative stays small.

_LEAST_SHARE_CLEAR, _FEWEST_CLEAR = 0.05, 30  # Of the steps, which must be clear of walls.
# ln D or ln rho is taken to jump if its third difference across the reach of a step is larger. That
# of a parabola is 0.
_JUMP = 0.15


class NoisySteps(Pytree):
    """Every step of the data. If the noise is fitted, its variance is the last of `params`."""

    start: Float[np.ndarray, "steps axes"]
    chain: Chain
    reach: float  # Steps that start nearer to a wall or a jump are left out.
    fits_noise: bool = static()

    def log_probabilities(self, model: Model, params: Any) -> Float[Array, " axes*steps"]:
        """The log-density of every step along each axis in turn. It is -inf at a masked start."""
        found, is_open = self.innovations(model, params)
        value = found.log_density
        return jnp.where(is_open[None] & ~jnp.isnan(value), value, -jnp.inf).ravel()

    def innovations(self, model: Model, params: Any) -> tuple[Innovation, Array]:
        """The innovation of each step, and whether its start is open (not masked)."""
        x, is_open = open_points(model, params, jnp.asarray(self.start))
        of_batch = jax.checkpoint(jax.vmap(lambda x: _local(model, params, x), out_axes=-1))
        batches = lax.map(of_batch, x.reshape(-1, min(BATCH, len(x)), x.shape[1]))
        local = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], -1), batches)
        fitted_variance = params[-1] if self.fits_noise else 0.0
        return filtering.innovations(self.chain, local, fitted_variance), is_open

    def doubt(self, model: Model, params: Any, weights: np.ndarray) -> str | None:
        """Why the likelihood does not describe the steps that count, if it does not."""
        found = jax.device_get(_innovations(self, model, params))
        residual, variance, correction = (each.ravel()[weights > 0] for each in found)
        if (reason := doubt_about_corrections(correction)) is not None:
            return reason
        return doubt_about_long_steps(np.mean(residual**2 > IMPLAUSIBLE**2 * variance))


def doubt_about_corrections(correction: np.ndarray) -> str | None:
    """The warning that the model changes too much within a step, or `None` if it does not."""
    if np.sqrt(np.mean(np.square(correction))) < filtering.MOST_CORRECTION:
        return None
    return (
        "D or the force changes too much within a step for the likelihood of noisy tracks, which "
        "biases D by several percent or more. Film at a higher rate."
    )


@compiled
def _innovations(steps: NoisySteps, model: Model, params: Any) -> Innovation:
    return steps.innovations(model, params)[0]


def _local(model: Model, params: Any, x: Float[Array, " axes"]) -> Local:
    """The model's D and force at one point, with their derivatives along each axis."""

    def along(axis: Array) -> tuple[Array, Array]:
        def slope(x: Array) -> Array:
            return jax.jvp(lambda x: log_fields(model, params, x), (x,), (axis,))[1]

        return jax.jvp(slope, (x,), (axis,))

    slopes, bends = (
        jnp.stack(each, axis=1) for each in zip(*map(along, jnp.eye(len(x))), strict=True)
    )
    return local_from_logs(log_fields(model, params, x)[1:], slopes, bends)


def local_from_logs(log_diffusivity: Array, slopes: Array, bends: Array) -> Local:
    """`Local` from ln D, and from the first and second derivatives of ln rho and ln D.

    The first row of `slopes` and of `bends` belongs to ln rho, and the other rows to ln D.
    """
    diffusivity = jnp.exp(log_diffusivity)
    slope, bend = (
        diffusivity[:, None] * each for each in (slopes[1:], bends[1:] + slopes[1:] ** 2)
    )
    return Local(diffusivity, slope, bend, slopes[0], bends[0])


def clear_of(
    is_open: Callable[[np.ndarray], np.ndarray], x: np.ndarray, reach: float
) -> np.ndarray:
    """For each axis and start, whether the points within `reach` along that axis are all open.

    A wall does not change the motion parallel to it, so that component of a step is still used.
    """
    shifts = reach * np.eye(x.shape[1])[:, None] * np.array([-1, -0.5, 0.5, 1])[:, None]
    return np.array([np.all([is_open(x + shift) for shift in own], axis=0) for own in shifts])


def require_enough(is_clear: np.ndarray) -> np.ndarray:
    """Return `is_clear`, or raise if too few steps are clear of walls to be fitted."""
    if is_clear.mean() < _LEAST_SHARE_CLEAR or is_clear.sum() < _FEWEST_CLEAR:
        raise ValueError(
            f"Only {is_clear.mean():.0%} of steps are clear of walls, jumps and the data's rim, "
            "where the likelihood of noisy tracks does not hold. Film at a higher rate, or fit the "
            "one coordinate along which there is room."
        )
    return is_clear


def within(box: Box) -> Callable[[np.ndarray], np.ndarray]:
    """A function that says which points lie between the box's walls."""
    return lambda x: np.all((x >= box.lower) & (x <= box.upper) | np.asarray(box.periodic), axis=1)


def near_a_jump(model: Model, params: Any, x: np.ndarray, reach: float) -> np.ndarray:
    """Which starts have a jump or a mask within reach, along an axis or a diagonal."""
    n_axes = x.shape[1]
    diagonals = [(1, *signs) for signs in itertools.product((1, -1), repeat=min(n_axes, 3) - 1)]
    diagonals = np.pad(diagonals, ((0, 0), (0, max(0, n_axes - 3)))) / np.sqrt(min(n_axes, 3))
    lines = reach * np.unique(np.vstack([np.eye(n_axes), diagonals]), axis=0)
    jumps = [_has_jump(model, params, x, line) for line in lines]
    return np.any([is_masked(model, params, x), *jumps], axis=0)


@compiled
def _has_jump(model: Model, params: Any, x: Array, line: Array) -> Array:
    def at(x: Array) -> Array:
        return log_fields(model, params, fold(model.domain, x.reshape(point_shape(model)))[0])

    a, b, c, d = (jax.vmap(at)(x + share * line[None]) for share in (-1, -1 / 3, 1 / 3, 1))
    return ~jnp.all(jnp.abs(a - 3 * b + 3 * c - d) < _JUMP, axis=1)


@compiled
def is_masked(model: Model, params: Any, x: Array) -> Array:
    return ~open_points(model, params, x)[1]


def near_the_surface(model: Model, x: np.ndarray, reach: float) -> np.ndarray:
    """Which points lie within `reach` of the model's surface, which must not depend on params."""
    if model.surface is None:
        return np.zeros(len(x), bool)
    distance = model.surface.distance
    with in_float64():
        points = x.reshape(-1, *point_shape(model))
        return np.abs(jax.jit(jax.vmap(lambda x: distance.at(x, None)))(points)) < reach
