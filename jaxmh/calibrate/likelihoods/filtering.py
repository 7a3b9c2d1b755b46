"""The density of each step given all earlier ones, for positions with noise and motion blur.

An error in one position enters two steps, and so does the motion during an exposure. With s the
noise, and E the time for which the shutter is open, a step that lasts t has along each axis

    variance = 2 D (t - E / 3) + s_start^2 + s_end^2
    covariance with the next = D E / 3 - s_end^2

(Berglund, Phys. Rev. E 82, 011917). Steps are taken to be Gaussian, and each is predicted from the
innovation (the prediction error) of the one before. The drift is linear in x within a step, and the
curvature of D is allowed for to first order in t. Steps lie along the last axis of every array.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxmh._support.extremes import maximum
from jaxmh.calibrate.data.screening import Screened
from jaxmh.calibrate.likelihoods.terms import SEGMENT, Values

_BLUR_LEAD = 0.12  # Of the exposure: how much nearer in time a blurred position is to its step.


class Chain(NamedTuple):
    """The steps of tracks in a row.

    The filter restarts with each `SEGMENT` of them, so that segments are computed in parallel.
    """

    moves: Float[Any, "axes steps"]
    duration: Float[Any, " steps"]
    follows: Bool[Any, " steps"]  # Whether a step starts at the frame at which the last one ended.
    noise: Float[Any, "2 axes steps"]  # The known variances at the start and at the end.
    shutter: Any  # The time for which the shutter is open in each frame.


class Local(NamedTuple):
    """The model at the start of each step. A D that is the same along all axes has one row."""

    diffusivity: Float[Array, "#axes steps"]
    slope: Float[Array, "#axes axes steps"]  # Of each row of D, along each axis.
    bend: Float[Array, "#axes axes steps"]  # Its second derivative along each axis.
    force: Float[Array, "axes steps"]  # The slope of ln rho,
    stiffness: Float[Array, "axes steps"]  # and its second derivative.


class Innovation(NamedTuple):
    """What is left of each step once its prediction is taken off."""

    residual: Float[Array, "axes steps"]
    variance: Float[Array, "axes steps"]
    correction: Float[Array, "axes steps"]  # How much the model changes within the step.


def chain_of(screened: Screened, rows: np.ndarray) -> Chain:
    """The chain of the screened steps with these indices."""
    data, pairs = screened.data, screened.pairs.take(rows)
    first, last = pairs.first, pairs.last
    moves = pairs.moves(screened.period).reshape(len(rows), -1).T
    noise = np.zeros((2, 1, 1))
    if isinstance(data.noise, np.ndarray):
        noise = data.noise[np.stack([first, last])].reshape(2, len(rows), -1).swapaxes(1, 2) ** 2
    elif isinstance(data.noise, float | tuple):
        noise = noise + np.reshape(data.noise, (-1, 1)) ** 2
    follows = np.append(False, first[1:] == last[:-1])
    kept = 1 - data.lost_to_drift
    return Chain(moves, kept * data.durations(pairs), follows, kept * noise, kept * data.shutter)


def _local(curves: Float[Array, "fields derivatives steps"]) -> Local:
    """`Local` from ln rho and each row of ln D, with their derivatives along each axis."""
    slopes, bends = jnp.split(curves[:, 1:], 2, axis=1)
    diffusivity = jnp.exp(curves[1:, :1])
    slope, bend = diffusivity * slopes[1:], diffusivity * (bends[1:] + slopes[1:] ** 2)
    return Local(diffusivity[:, 0], slope, bend, slopes[0], bends[0])


def innovations(chain: Chain, values: Values) -> Innovation:
    """The prediction error of each step, given the earlier ones, and its variance.

    `values` are the `"curves"` at the starts. They end with what adds to the noise's known
    variance: one row, or one for each axis.
    """
    per_field = 1 + 2 * len(chain.moves)
    fields, noise = jnp.split(values, [len(values) - len(values) % per_field])
    local = _local(fields.reshape(-1, per_field, values.shape[1]))
    shape, time, shutter = chain.moves.shape, chain.duration[None], chain.shutter
    diffusivity = jnp.broadcast_to(local.diffusivity, shape)
    at_start, at_end = (jnp.broadcast_to(each + noise, shape) for each in chain.noise)
    own_slope, own_bend = (
        jnp.stack([each[i % len(each), i] for i in range(shape[0])]) for each in local[1:3]
    )
    drift = own_slope + diffusivity * local.force
    growth = time * (own_bend + own_slope * local.force + diffusivity * local.stiffness)
    # Half the variance of the true position during the step, about the measured start.
    half_variance = diffusivity * (time - 2 * _BLUR_LEAD * shutter) + at_start
    terms = half_variance[None] * local.bend + (time * drift)[None] * local.slope
    change = sum(terms[:, i] for i in range(shape[0])) / (2 * diffusivity)
    # A restoring force (growth < 0) is treated exactly, except for its effect on the blur.
    correction = jnp.abs(change) + maximum(growth, 0) + jnp.abs(growth) * shutter / (3 * time)
    growth = jnp.where(growth > 0, jnp.tanh(growth), growth)
    kept, effective = jnp.exp(growth), diffusivity * jnp.exp(jnp.tanh(change)) * _exprel(2 * growth)
    variance = 2 * effective * (time - shutter / 3) + at_end + kept**2 * at_start
    blur = shutter / 3 * jnp.sqrt(effective * jnp.roll(effective, 1, axis=1))
    covariance = jnp.where(chain.follows[None], blur - kept * at_start, 0)
    unforeseen = chain.moves - drift * time * _exprel(growth)
    return Innovation(*_decorrelated(unforeseen, variance, covariance), correction)


def free_innovations(chain: Chain, values: Values) -> Innovation:
    """`innovations` for free diffusion. `values` are the further variance of the noise, and D.

    Unlike ln D, D itself can be 0, and its estimate can be negative by chance.
    """
    noise, diffusivity, shape = values[:1], values[1:], chain.moves.shape
    at_start, at_end = (jnp.broadcast_to(each + noise, shape) for each in chain.noise)
    variance = 2 * diffusivity * (chain.duration[None] - chain.shutter / 3) + at_start + at_end
    covariance = jnp.where(chain.follows[None], diffusivity * chain.shutter / 3 - at_start, 0)
    return Innovation(*_decorrelated(chain.moves, variance, covariance), jnp.zeros(shape))


def _exprel(x: Array) -> Array:
    """`(exp(x) - 1) / x`."""
    is_small = jnp.abs(x) < 1e-2
    safe = jnp.where(is_small, 1, x)
    series = 1 + x / 2 * (1 + x / 3 * (1 + x / 4 * (1 + x / 5)))
    return jnp.where(is_small, series, (jnp.exp(safe) - 1) / safe)


def _decorrelated(values: Array, variance: Array, covariance: Array) -> tuple[Array, Array]:
    """The innovations of a series, and their variances, if only neighbouring values covary.

    `covariance` is that of each value with the one before it.
    """

    def predict(before: tuple[Array, Array], now: tuple[Array, ...]) -> tuple[Any, Any]:
        (last_residual, last_variance), (value, variance, covariance) = before, now
        gain = covariance / last_variance
        after = value - gain * last_residual, variance - gain * covariance
        return after, after

    rows = [each.reshape(-1, SEGMENT).T for each in (values, variance, covariance)]
    first = jnp.zeros_like(rows[0][0]), jnp.ones_like(rows[0][0])
    residual, left = lax.scan(predict, first, (rows[0], rows[1], rows[2].at[0].set(0)))[1]
    return residual.T.reshape(values.shape), left.T.reshape(values.shape)
