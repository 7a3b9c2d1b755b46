"""Times and rates from masses and resistances. Sums run over logarithms, so no barrier overflows.

`length` is the box's, which is the unit of the integrals.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxmh.analysis.arrays import constant, namespace, numpy_or_compiled, running_sum
from jaxmh.analysis.generator import Generator, Pieces

_LOG_ZERO = -1e30  # It stands in for -inf, which would put NaN into derivatives.
# Of the subspace iteration. One mode is not enough, because those of a ring come in close pairs.
_MODES, _MOST_SWEEPS = 4, 500


@numpy_or_compiled
def permeability(whole: Pieces, log_bulk_density: Array, length: Array) -> Array:
    """One over the resistance, with rho = 1 in the bulk. It is 0 if no path crosses the box."""
    xp = namespace(*whole)
    value = xp.exp(-_log_total(whole.log_resistance) - log_bulk_density - xp.log(length))
    return xp.where(whole.impassable.any(axis=-1), 0, value)


@numpy_or_compiled
def effective_diffusivity(whole: Pieces, period: Array) -> Array:
    """The squared period over the mass and the resistance. It is 0 if no path crosses the box."""
    xp = namespace(*whole)
    value = xp.exp(-_log_total(whole.log_mass) - _log_total(whole.log_resistance))
    return xp.where(whole.impassable.any(), 0, period**2 * value)


@numpy_or_compiled
def passage_time(sides: list[Pieces], at_ends: Any, has_arrived: Array, length: Array) -> Array:
    """The mean time: the mass that is visited, over the conductance from x0 to the target.

    Both are summed over the two sides, whose pieces lead from x0 to an end. `at_ends` holds the
    logarithm of each end's own resistance, which is infinite if it reflects.
    """
    xp = namespace(*sides[0])
    mass, resistance, blocked, impassable = map(xp.stack, zip(*sides, strict=True))
    at_end = xp.asarray(at_ends, mass.dtype)[:, None]
    absorbs = (at_end != np.inf) & ~impassable.any(axis=1, keepdims=True)
    resistance = xp.hstack([resistance, xp.where(xp.isinf(at_end), _LOG_ZERO, at_end)])
    beyond = _log_cumsum(resistance[:, ::-1])[:, ::-1]
    # The chance of getting back to x0 before the end, from the middle of each piece.
    back = xp.logaddexp(beyond[:, :-1], beyond[:, 1:]) - math.log(2) - beyond[:, :1]
    back = xp.where(absorbs, back, xp.where(xp.cumsum(blocked, 1) > 0, _LOG_ZERO, 0))
    visited = _log_total((_floored(mass) + back).ravel())
    conductance = _log_total(xp.where(absorbs, -beyond[:, :1], _LOG_ZERO).ravel())
    return xp.where(has_arrived, 0, xp.exp(visited - conductance + 2 * xp.log(length)))


class _Green(NamedTuple):
    """The Green's function on faces, whose top eigenvalue is well conditioned.

    Between walls it is `G[j, k] = sqrt(R[j] R[k]) below[j] above[k]` for `j <= k`, with R a
    face's resistance and the shares of the mass on either side. A ring is cut at its hardest
    face, and the flux that runs all the way round is projected out.
    """

    a: Array  # `G[j, k] = exp(log_scale + a[j] + b[k])`.
    b: Array
    loop: Array  # The flux round the ring, as a unit vector; 0 between walls.
    log_scale: Array
    is_severed: Array  # Whether a closed face has mass on both sides.

    def times(self, rows: Array) -> Array:
        """`G v` for each row v, in units of the scale."""
        xp = namespace(rows, self.a)
        a, b, loop = (each[..., None, :] for each in self[:3])
        v = rows - loop * xp.sum(loop * rows, -1, keepdims=True)
        scale, sums = running_sum(xp.stack([a, b[..., ::-1]]), xp.stack([v, v[..., ::-1]]))
        lower, upper = xp.exp(xp.stack([b, a[..., ::-1]]) + scale) * sums
        w = lower + upper[..., ::-1] - xp.exp(a + b) * v
        return w - loop * xp.sum(loop * w, -1, keepdims=True)


def gap(generator: Generator, length: Array) -> Array:
    """The slowest rate of relaxation: one over the top eigenvalue of the Green's function."""
    green = _green(generator)
    return _rate_of(_top_mode(constant(green)), green, length)


@numpy_or_compiled
def _green(generator: Generator) -> _Green:
    xp, n = namespace(*generator), generator.closed.shape[-1]
    hardest = xp.argmax(xp.where(generator.closed, np.inf, generator.log_resistance), -1)
    order = (xp.arange(n) + hardest[..., None] + 1) % n
    mass, resistance, closed = (xp.take_along_axis(each, order, -1) for each in generator)
    total = _log_total(mass)
    shares = _floored(mass) - total[..., None]
    below, above = _log_cumsum(xp.stack([shares, shares[..., ::-1]]))
    above = xp.concatenate([above[..., -2::-1], xp.full_like(above[..., :1], _LOG_ZERO)], -1)
    is_severed = xp.any(closed & (below > _LOG_ZERO / 2) & (above > _LOG_ZERO / 2), -1)
    resistance = xp.where(closed, _LOG_ZERO, resistance)
    scale = constant(resistance + below + above).max(axis=-1)
    a, b = ((resistance - scale[..., None]) / 2 + share for share in (below, above))
    loop = xp.exp((resistance - _log_total(resistance)[..., None]) / 2)
    return _Green(a, b, xp.where(closed[..., -1:], 0, loop), scale + total, is_severed)


class _Iteration(NamedTuple):
    """The state of the subspace iteration that finds the slowest mode."""

    subspace: Any  # Its rows span the subspace.
    mode: Any
    goes_on: Any
    n_sweeps: Any


@numpy_or_compiled
def _top_mode(green: _Green) -> Array:
    """The top eigenvector, as a single row, by subspace iteration."""
    xp, (*models, n), dtype = namespace(*green), green.a.shape, green.a.dtype

    def sweep(state: _Iteration) -> _Iteration:
        basis = xp.linalg.qr(state.subspace.mT)[0].mT
        image = green.times(basis)
        with jax.default_matmul_precision("highest"):
            values, vectors = xp.linalg.eigh(xp.nan_to_num(basis @ image.mT))  # NumPy would raise.
            mode, mapped = (vectors[..., -1:].mT @ rows for rows in (basis, image))
        # The eigenvalue's error is of the order of the residual's square.
        error = xp.sum((mapped / values[..., -1:, None] - mode) ** 2, -1)
        goes_on = xp.any(error > np.finfo(dtype).eps / 10) & (state.n_sweeps + 1 < _MOST_SWEEPS)
        return _Iteration(image, mode, goes_on, state.n_sweeps + 1)

    start = np.random.default_rng(0).normal(size=(*[1] * len(models), min(_MODES, n), n))
    state = _Iteration(start.astype(dtype), start[..., :1, :].astype(dtype), True, 0)
    if xp is not np:
        return lax.while_loop(lambda state: state.goes_on, sweep, state).mode
    while state.goes_on:
        state = sweep(state)
    return state.mode


@numpy_or_compiled
def _rate_of(mode: Array, green: _Green, length: Array) -> Array:
    """One over Rayleigh's quotient, whose first derivative needs none of the mode's."""
    xp = namespace(*green)
    quotient = xp.sum(mode * green.times(mode), (-2, -1)) / xp.sum(mode * mode, (-2, -1))
    rate = xp.exp(-xp.log(quotient) - green.log_scale - 2 * xp.log(length))
    return xp.where(green.is_severed, 0, rate)


def _floored(logs: Array) -> Array:
    return namespace(logs).where(logs == -np.inf, _LOG_ZERO, logs)


def _log_total(logs: Array) -> Array:
    xp, logs = namespace(logs), _floored(logs)
    top = constant(logs).max(axis=-1)
    return xp.log(xp.exp(logs - top[..., None]).sum(axis=-1)) + top


def _log_cumsum(logs: Array) -> Array:
    scale, sums = running_sum(_floored(logs))
    return namespace(logs).log(sums) + scale
