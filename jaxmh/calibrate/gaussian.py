"""The density of each step in any dimension, as a Gaussian, and whether that is good enough.

D is held at its value at the start of a step, and the force is taken as linear in x. The step is
then that of an Ornstein-Uhlenbeck process, with Pade's (2, 2) approximant for the exponential.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxmh._support.compiling import compiled
from jaxmh._support.pytrees import Pytree
from jaxmh.domain import Box
from jaxmh.model import Model, diffusivity_at, drift_at, log_density_at, point_shape

_BATCH = 2**10  # Steps at a time, so that the memory of a derivative stays in the cache.
_MOST_BIAS = 0.02  # Relative, in D.
IMPLAUSIBLE = 7  # Standard deviations. One step in 4e11 is longer.


class Pull(NamedTuple):
    """A known force on each step, as a linear function of x about its start."""

    force: Float[Any, "steps axes"]
    slope: Float[Any, "steps axes axes"]

    def after(self, move: Float[Array, "steps axes"]) -> "Pull":
        return Pull(self.force + jnp.sum(self.slope * move[:, None], axis=2), self.slope)


class _Law(NamedTuple):
    """`narrowing @ move - drift` is normal, with mean 0 and this covariance.

    The steps lie along the last axis of every array, because only that one is vectorised.
    """

    log_density: Float[Array, " steps"]  # ln rho at the start.
    drift: Float[Array, "axes steps"]
    covariance: Float[Array, "axes axes steps"]
    narrowing: Float[Array, "axes axes steps"]
    log_narrowing: Array | float  # Of its determinant.
    error: Array | float  # The relative error of Pade's approximant.

    def standardised(self, move: Array) -> tuple[list[Array], Array]:
        """The move as independent standard normal numbers, and its log-density."""
        residual = _product(self.narrowing, move[:, None])[:, 0] - self.drift
        z, log_determinant = _whitened(self.covariance, residual)
        squares = sum(each * each + math.log(2 * math.pi) for each in z)
        return z, self.log_narrowing - (squares + log_determinant) / 2

    def move(self, z: Float[Array, "steps axes"]) -> Array:
        """The move that the standard normal numbers `z` stand for."""
        root = jnp.linalg.cholesky(jnp.moveaxis(self.covariance, 2, 0))
        free = self.drift.T + jnp.sum(root * z[:, None], axis=2)
        return jnp.linalg.solve(jnp.moveaxis(self.narrowing, 2, 0), free[..., None])[..., 0].T


def _product(a: Array, b: Array) -> Array:
    """The matrix product over the first two axes, for each step along the last."""
    return functools.reduce(jnp.add, (a[:, k, None] * b[None, k] for k in range(len(b))))


def _whitened(matrix: Array, vector: Array) -> tuple[list[Array], Array]:
    """The vector divided by the matrix's Cholesky factor, and ln of the matrix's determinant."""
    z, log_pivots = [], []
    for _ in range(len(vector)):
        scale = lax.rsqrt(matrix[0, 0])
        z.append(vector[0] * scale)
        log_pivots.append(jnp.log(matrix[0, 0]))
        column = matrix[1:, 0] * scale[None]
        vector = vector[1:] - column * z[-1][None]
        matrix = matrix[1:, 1:] - column[:, None] * column[None]
    return z, functools.reduce(jnp.add, log_pivots)


def _law(
    model: Model, params: Any, x: Float[Array, "steps axes"], time: Any, pull: Pull | None
) -> _Law:
    """The Gaussian law of a step of this duration from each start x."""

    def each_start(field: Callable[..., Array]) -> Array:
        return jax.vmap(lambda x: field(x.reshape(point_shape(model))), out_axes=-1)(x)

    def log_density(point: Array) -> Array:
        return log_density_at(model, point, params)

    n_steps, n_axes = x.shape
    identity = jnp.broadcast_to(jnp.eye(n_axes)[..., None], (n_axes, n_axes, n_steps))
    two_d_t = 2 * time * each_start(lambda point: diffusivity_at(model, point, params))
    two_d_t = two_d_t if two_d_t.ndim == 3 else identity * two_d_t.reshape(1, -1, n_steps)
    drift = time * each_start(lambda point: drift_at(model, point, params)).reshape(n_axes, -1)
    if model.log_density is None and pull is None:
        return _Law(jnp.zeros(n_steps), drift, two_d_t, identity, 0.0, 0.0)
    bend = each_start(jax.jacfwd(jax.jacfwd(log_density))).reshape(identity.shape)
    if pull is not None:
        drift += _product(two_d_t, pull.force.T[:, None])[:, 0] / 2
        bend += jnp.moveaxis(pull.slope, 0, 2)
    growth = _product(two_d_t, bend) / 2  # Of a small displacement, over the lag.
    square = _product(growth, growth)
    narrowing = identity - growth / 2 + square / 12
    log_narrowing = _whitened(_product(narrowing, two_d_t), drift)[1] - _whitened(two_d_t, drift)[1]
    covariance = two_d_t + _product(square, two_d_t) / 12
    error = jnp.trace(_product(square, square)) / 720
    return _Law(each_start(log_density), drift, covariance, narrowing, log_narrowing, error)


class GaussianSteps(Pytree):
    """Every step of the data, under the Gaussian likelihood."""

    start: Float[np.ndarray, "steps axes"]
    moves: Float[np.ndarray, "steps axes"]
    lag_time: float
    pull: Pull | None

    def log_probabilities(self, model: Model, params: Any) -> Float[Array, " steps"]:
        """The log-density of each move, given its start. It is -inf from a masked place."""

        def of_batch(steps: tuple[Any, ...]) -> Array:
            law = _law(model, params, steps[0], self.lag_time, steps[2])
            value = law.standardised(steps[1].T)[1]
            return jnp.where(jnp.isfinite(law.log_density) & ~jnp.isnan(value), value, -jnp.inf)

        n_steps, steps = (
            len(self.start),
            jax.tree.map(jnp.asarray, (self.start, self.moves, self.pull)),
        )
        if n_steps <= _BATCH:
            return of_batch(steps)
        rows = jnp.minimum(jnp.arange(n_steps + -n_steps % _BATCH), n_steps - 1).reshape(-1, _BATCH)
        batches = jax.tree.map(lambda array: array[rows], steps)
        return lax.map(jax.checkpoint(of_batch, prevent_cse=False), batches).ravel()[:n_steps]

    def doubt(self, model: Model, params: Any, box: Box) -> str | None:
        """Why the Gaussian does not describe these steps, if it does not."""
        noise = np.random.default_rng(0).normal(size=self.start.shape)
        bounds = [np.broadcast_to(b, noise.shape[1:]) for b in (box.lower, box.upper, box.periodic)]
        bias, longest = jax.device_get(_defects(self, model, params, noise, *bounds))
        if not np.mean(bias) <= _MOST_BIAS:
            return (
                "The steps are too long for a Gaussian likelihood, which may bias D by "
                f"{min(np.mean(bias), 1):.0%}, and by more in places: D or the force changes "
                "within a step, or paths meet a wall. Use a shorter lag, or fit one coordinate."
            )
        return doubt_about_long_steps(np.mean(longest > IMPLAUSIBLE))


def doubt_about_long_steps(share: Any) -> str | None:
    """The warning for this share of implausibly long steps, or `None` if there are none."""
    if share == 0:
        return None
    return (
        f"{share:.2%} of the steps are over {IMPLAUSIBLE} times as long as the model's, "
        "and they raise D. If they are errors of tracking, mark those frames with NaN."
    )


@compiled
def _defects(
    steps: GaussianSteps, model: Model, params: Any, noise: Array, *bounds: Array
) -> tuple[Array, Array]:
    """For each step, the relative error of its Gaussian, and its length in standard deviations.

    The true propagator has detailed balance, so a Metropolis test would reject none of its moves.
    The squared chance that it rejects the Gaussian's is of the order of the bias in D.
    """
    low, high, periodic = (bound[None] for bound in bounds)

    def folded(x: Any) -> Array:
        return jnp.where(periodic, low + (x - low) % (high - low), jnp.clip(x, low, high))

    there = _law(model, params, jnp.asarray(steps.start), steps.lag_time, steps.pull)
    move = there.move(noise)

    def law_after(move: Array) -> _Law:
        pull = steps.pull and steps.pull.after(move)
        return _law(model, params, folded(steps.start + move), steps.lag_time, pull)

    end = steps.start + move.T
    is_inside = jnp.where(periodic, 2 * jnp.abs(move.T) < high - low, (end >= low) & (end <= high))
    back = law_after(move.T)
    log_ratio = back.standardised(-move)[1] + back.log_density
    log_ratio -= there.standardised(move)[1] + there.log_density
    if steps.pull is not None:
        log_ratio += jnp.sum(steps.pull.after(move.T / 2).force * move.T, axis=1)
    is_possible = is_inside.all(axis=1) & ~jnp.isnan(log_ratio)
    bias = jnp.where(is_possible, jnp.expm1(jnp.minimum(log_ratio, 0)) ** 2, 1)
    # The Gaussian also misses how D bends within a step, which keeps detailed balance.
    opposite = law_after(-move.T)
    sides = (jnp.diagonal(back.covariance) + jnp.diagonal(opposite.covariance)) / 2
    bend = jnp.max(jnp.abs(sides / jnp.diagonal(there.covariance) - 1), axis=1)
    bias += jnp.minimum(1.5 * jnp.where(jnp.isnan(bend), 0, bend), 1)
    seen = jnp.stack(there.standardised(jnp.asarray(steps.moves).T)[0])
    return bias + jnp.minimum(there.error, 1), jnp.max(jnp.abs(seen), axis=0)
