"""The masses of finite volumes through time, by Crank-Nicolson."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmh._support.pytrees import is_inside_trace
from jaxmh.analysis.arrays import constant, namespace, numpy_or_compiled
from jaxmh.analysis.generator import Generator, hops
from jaxmh.engine.backend import compiled_quickly

DAMPED_STEPS = 2  # Time steps that are taken as two implicit half steps each (Rannacher).
# Up to this many cells the matrix is inverted, because each further level of cyclic reduction is
# slow to compile.
_MOST_DENSE_CELLS = 128
_MOST_LOG_HOPS = 60.0  # More hops in a step would overflow float32, and are as good as instant.


class Cells(NamedTuple):
    """Equal finite volumes on a box."""

    generator: Generator
    length: Array  # The box's, which is the unit of the generator's integrals.
    log_escape: Array | None = None  # The conductance from each end's cell through its wall.


class _System(NamedTuple):
    """An implicit half step on a ring: `(stay + down + up) p - inflow(p) = b`."""

    stay: Array
    down: Array
    up: Array


def evolve(cells: Cells, mass: Array, time: Array, n_steps: int) -> Array:
    """Advance the cell masses by `time`. The result is neither clipped at 0 nor renormalised."""
    system, n_damped = _half_step(cells, time / n_steps), min(DAMPED_STEPS, n_steps)
    factors = _factors(constant(system)) if is_inside_trace((system, mass)) else None
    return _advanced(system, factors, mass, 2 * n_damped, n_steps + n_damped)


@functools.partial(numpy_or_compiled, static=(3, 4))  # Reverse mode needs fixed numbers of steps.
def _advanced(system: _System, factors: Any, mass: Array, *counts: int) -> Array:
    if namespace(mass, *system) is not np:
        return _take_steps(system, factors, mass, *counts)
    # Sizes are padded to 2, 3 or 4 times a power of two, so that few are compiled. The spare cells
    # hold nothing. They divide the seam into equal resistances, each of which is so much smaller.
    n_spare = -len(mass) % max(_MOST_DENSE_CELLS, 2 ** len(mass).bit_length() // 4)
    fills = zip((mass, *system), (0, 0, 1, 1), strict=True)
    padded, stay, down, up = (np.pad(a, (0, n_spare), constant_values=fill) for a, fill in fills)
    down[0] *= n_spare + 1
    up[len(mass) - 1] *= n_spare + 1
    system = _System._make([stay, down, up])
    padded = compiled_quickly(_take_steps)(system, _factors(system), padded, *counts)
    return np.asarray(padded)[: len(mass)]  # pyright: ignore[reportReturnType]


@numpy_or_compiled
def _half_step(cells: Cells, dt: Array) -> _System:
    xp, log_mass = namespace(*cells.generator), cells.generator.log_mass
    unit = constant(xp.where(dt > 0, dt, 1))
    log_time = xp.log(unit / 2) - 2 * xp.log(cells.length)
    share = xp.where(dt >= 0, dt / unit, np.nan)
    up, down = (share * each for each in hops(cells.generator, log_time, _MOST_LOG_HOPS))
    stay = xp.ones_like(up)
    if cells.log_escape is not None:
        at_ends = log_mass[np.array([0, -1])]
        log_loss = cells.log_escape + log_time - xp.where(xp.isinf(at_ends), np.inf, at_ends)
        lower, upper = 1 + xp.exp(xp.minimum(log_loss, _MOST_LOG_HOPS)) * (dt / unit)
        stay = xp.hstack([lower, stay[2:], upper])
    return _System(stay, xp.roll(down, 1), up)


def _take_steps(system: _System, factors: Any, mass: Array, n_halves: Any, n_solves: Any) -> Array:
    def times(p: Array) -> Array:
        flux = system.up * p - jnp.roll(system.down * p, -1)
        return system.stay * p + (flux - jnp.roll(flux, 1))

    def solve(_: Any, b: Array) -> Array:
        return _solve(factors[0], factors[1], b)

    def transposed(_: Any, b: Array) -> Array:
        return jax.linear_transpose(lambda b: solve(None, b), b)(b)[0]

    def step(number: Array, mass: Array) -> Array:
        middle = lax.custom_linear_solve(times, mass, solve, transposed)
        moved = jnp.where(number < n_halves, middle, 2 * middle - mass)
        return jnp.where(system.stay == 0, 0, moved)  # A spare cell holds nothing.

    return lax.fori_loop(0, n_solves, step, mass)


@numpy_or_compiled
def _factors(system: _System) -> tuple[list[Any], Array]:
    """Cyclic reduction: levels that each remove every other cell, and the inverse of the rest.

    It never subtracts. So it keeps its digits where hops outweigh `stay` a millionfold, at which
    a general tridiagonal solver has none left in float32.
    """
    xp, (stay, down, up), large, small = namespace(*system), system, [], []
    while (n := len(stay)) > (1 if xp is np else _MOST_DENSE_CELLS):
        total = (stay + down + up)[1::2]
        # If n is odd, one link has no cell to remove: everything passes through.
        stays, downs, ups, total = (
            xp.append(odd, xp.full(n % 2, fill, odd.dtype))
            for odd, fill in zip(
                [*(a[1::2] / total for a in (stay, down, up)), total], (0, 1, 1, 1), strict=True
            )
        )
        stay, down, up = stay[::2], down[::2], up[::2]
        (large if n > _MOST_DENSE_CELLS else small).append((down, up, downs, ups, total))
        stay = stay + up * stays + down * xp.roll(stays, 1)
        down, up = down * xp.roll(downs, 1), up * ups
    if xp is not np:
        return large, _inverse(stay, down, up)
    # NumPy compiles nothing, and is quickest if it goes on reducing, and solves for each cell.
    identity = xp.eye(len(large[-1][0] if large else system.stay), dtype=stay.dtype)
    return large, _solve(small, 1 / stay[None], identity).T


def _inverse(stay: Array, down: Array, up: Array) -> Array:
    """The inverse by Gauss-Jordan without subtraction, which compiles as one short loop."""
    index, identity = jnp.arange(len(stay)), jnp.eye(len(stay), dtype=stay.dtype)

    def eliminate(state: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], Array]:
        links, stay, sources = state  # links[j, i] leads from cell i to cell j.
        total = stay[k] + jnp.sum(jnp.where(index > k, links[:, k], 0))
        share, row = (
            jnp.where(index == k, 0, links[:, k] / total),
            jnp.where(index > k, links[k], 0),
        )
        changes = jnp.outer(share, row), row * (stay[k] / total), jnp.outer(share, sources[k])
        return tuple(map(jnp.add, state, changes)), total

    links = jnp.roll(jnp.diag(up), 1, axis=0) + jnp.roll(jnp.diag(down), -1, axis=0)
    (*_, sources), totals = lax.scan(eliminate, (links, stay, identity), index)
    return sources / totals[:, None]


def _solve(levels: list[Any], inverse: Array, b: Array) -> Array:
    """The solution for b, or for each of its rows."""
    xp, (*rows, n) = namespace(inverse, b), b.shape
    if not levels:
        with jax.default_matmul_precision("highest"):
            return (inverse @ b.T).T
    down, up, downs, ups, total = (each.reshape(*[1] * len(rows), -1) for each in levels[0])
    odd = xp.concatenate([b[..., 1::2], xp.zeros((*rows, n % 2), b.dtype)], -1)
    even = _solve(levels[1:], inverse, b[..., ::2] + downs * odd + xp.roll(ups * odd, 1, -1))
    odd = (odd + up * even + xp.roll(down * even, -1, -1)) / total
    return xp.stack([even, odd], -1).reshape(*rows, -1)[..., :n]
