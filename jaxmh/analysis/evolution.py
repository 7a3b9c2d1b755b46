"""The masses of finite volumes through time, by Crank-Nicolson."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmh._support.compiling import compiled
from jaxmh._support.pytrees import is_inside_trace
from jaxmh.analysis.generator import hops
from jaxmh.analysis.line import Lattice

DAMPED_STEPS = 2  # Time steps that are taken as two implicit half steps each (Rannacher).
# Up to this many cells the matrix is inverted, because each further level of cyclic reduction is
# slow to compile.
_MOST_DENSE_CELLS = 128
_SEGMENT = 256  # Solves in one call, so that every number of steps shares the compiled code.
_MOST_LOG_HOPS = 60.0  # More hops in a step would overflow float32, and are as good as instant.
_SKIP, _IMPLICIT_HALF, _CRANK_NICOLSON = range(3)


def evolve(cells: Lattice, mass: Array, time: Array, n_steps: int) -> Array:
    """Advance the cell masses by `time`. The result is neither clipped at 0 nor renormalised."""
    n_damped = min(DAMPED_STEPS, n_steps)
    kinds = np.repeat([_IMPLICIT_HALF, _CRANK_NICOLSON], [2 * n_damped, n_steps - n_damped])
    if is_inside_trace((cells, mass, time)):
        return _take_steps(cells, mass, time / n_steps, kinds)
    padded = np.pad(kinds, (0, -len(kinds) % _SEGMENT), constant_values=_SKIP)
    for segment in padded.reshape(-1, _SEGMENT):
        mass = _take_steps(cells, mass, time / n_steps, segment)
    return mass


@compiled
def _take_steps(cells: Lattice, mass: Array, dt: Array, kinds: Any) -> Array:
    unit = lax.stop_gradient(jnp.where(dt > 0, dt, 1))
    log_time = jnp.log(unit / 2) - 2 * jnp.log(cells.length)
    share = jnp.where(dt >= 0, dt / unit, jnp.nan)
    up, down = (share * each for each in hops(cells.generator, log_time, _MOST_LOG_HOPS))
    down = jnp.roll(down, 1)
    stay = jnp.ones_like(up)
    if cells.log_escape is not None:
        ends = np.array([0, -1])
        log_mass = cells.generator.log_mass[ends]
        log_loss = cells.log_escape + log_time - jnp.where(jnp.isinf(log_mass), jnp.inf, log_mass)
        stay = stay.at[ends].add(jnp.exp(jnp.minimum(log_loss, _MOST_LOG_HOPS)) * (dt / unit))
    solve = _implicit_solver(*lax.stop_gradient((stay, down, up)))

    def system(p: Array) -> Array:
        flux = up * p - jnp.roll(down * p, -1)
        return stay * p + (flux - jnp.roll(flux, 1))

    def transposed(_: Any, b: Array) -> Array:
        return jax.linear_transpose(solve, b)(b)[0]

    def step(mass: Array, kind: Array) -> tuple[Array, None]:
        middle = lax.custom_linear_solve(system, mass, lambda _, b: solve(b), transposed)
        moved = jnp.where(kind == _IMPLICIT_HALF, middle, 2 * middle - mass)
        return jnp.where(kind == _SKIP, mass, moved), None

    return lax.scan(jax.checkpoint(step, prevent_cse=False), mass, kinds)[0]


def _implicit_solver(stay: Array, down: Array, up: Array) -> Callable[[Array], Array]:
    """The solver of `(stay + down + up) p - inflow(p) = b` on a ring, by cyclic reduction.

    It never subtracts. So it keeps its digits where hops outweigh `stay` a millionfold, at which
    a general tridiagonal solver has none left in float32.
    """
    n = len(stay)
    if n <= _MOST_DENSE_CELLS:
        inverse = _inverse(stay, down, up)
        return lambda b: jnp.sum(inverse * b[None], axis=1)
    total = (stay + down + up)[1::2]

    def padded(odd: Array, fill: float) -> Array:
        """If n is odd, one link has no cell to remove: everything passes through."""
        return jnp.pad(odd, (0, n % 2), constant_values=fill)

    stays, downs, ups = (padded(a[1::2] / total, f) for a, f in ((stay, 0), (down, 1), (up, 1)))
    stay, down, up = stay[::2], down[::2], up[::2]
    rest = _implicit_solver(
        stay + up * stays + down * jnp.roll(stays, 1), down * jnp.roll(downs, 1), up * ups
    )

    def solve(b: Array) -> Array:
        odd = padded(b[1::2], 0)
        even = rest(b[::2] + downs * odd + jnp.roll(ups * odd, 1))
        odd = (odd + up * even + jnp.roll(down * even, -1)) / padded(total, 1)
        return jnp.stack([even, odd], axis=1).ravel()[:n]

    return solve


def _inverse(stay: Array, down: Array, up: Array) -> Array:
    """The inverse of the matrix of `_implicit_solver`, by Gauss-Jordan without subtraction."""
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
