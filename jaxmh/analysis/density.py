"""The density at a later time, by conservative finite volumes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxmh._support import checks
from jaxmh._support.pytrees import is_traced
from jaxmh.analysis.line import N_CELLS, Lattice, Line, cell_count, equal_edges, lattice
from jaxmh.model import Model

_DAMPED = 2  # Time steps that are taken as two implicit half steps each (Rannacher).
_DENSE = 128  # So few cells are solved by an inverse: each further halving is slow to compile.


class Density(NamedTuple):
    """A probability density on equal cells.

    Attributes:
        x: The centres of the cells.
        pdf: The mean density in each.
    """

    x: Float[Array, " cells"]
    pdf: Float[Array, " cells"]

    def expect(self, f: Callable[[Any], Any]) -> Any:
        """The mean of `f(x)`, a function of one point that returns any pytree."""
        weights = self.pdf / jnp.sum(self.pdf)

        def mean(values: Array) -> Array:
            with jax.numpy_dtype_promotion("standard"):  # f may give booleans or complex numbers.
                dtype = jnp.result_type(weights, values)
            values = values.astype(dtype)
            shaped = weights.astype(dtype).reshape(-1, *[1] * (values.ndim - 1))
            return jnp.sum(shaped * jnp.where((shaped == 0) & ~jnp.isfinite(values), 0, values), 0)

        return jax.tree.map(mean, jax.vmap(checks.function("f", f, "x"))(self.x))


def fokker_planck(
    model: Model,
    x0: ArrayLike | Density | Callable[[Any], Any],
    params: Any = None,
    *,
    t: ArrayLike,
    n_cells: int | None = None,
    n_steps: int = 200,
) -> Density:
    """Solve `dp/dt = div(D rho grad(p / rho))` on the model's box, by Crank-Nicolson.

    It conserves mass, stays non-negative and holds rho stationary. It is of second order in the
    cell width and the time step, wherever D or rho jump, if no layer is thinner than a cell.

    Args:
        model: A model of a scalar x, with a finite `Box`.
        x0: A point, or a density that need not be normalised: a function of x, a `Density`, or
            an array with a value for each cell.
        params: The model's parameters.
        t: The time.
        n_cells: The number of cells: 4000, or as many as `x0` has.
        n_steps: The number of time steps. The first two are damped, so a point does not ring.

    Example:
        >>> model = jaxmh.Model(lambda x, p: 2 + jnp.sin(x), domain=jaxmh.Box(-15, 15))
        >>> round(float(jaxmh.analysis.fokker_planck(model, 0.0, t=1.0).expect(jnp.square)), 3)
        3.751
    """
    line, time = Line("fokker_planck", model, params), checks.real("t", t)
    if time.shape != () or not (is_traced(time) or 0 <= time < np.inf):
        raise ValueError(f"t must be one finite time, 0 or later, not {t}. Sweep with jax.vmap.")
    start: Any = x0.pdf if isinstance(x0, Density) else x0
    given = None if callable(start) or np.ndim(start) == 0 else len(start)
    n_cells = cell_count((given or N_CELLS) if n_cells is None else n_cells)
    cells = lattice(line, n_cells)
    if callable(start):
        nodes = cells.nodes
        values = jnp.vectorize(checks.function("x0", start, "x"))(nodes.x)
        values = jnp.where(jnp.isfinite(nodes.log_density), values, 0)
        mass = _normalised(jnp.sum((nodes.weight * values).reshape(n_cells, -1), 1), cells)
    elif given is None:
        mass = _point_mass(line, cells, line.point("x0", start))
    elif np.shape(start) == (n_cells,):
        mass = _normalised(jnp.asarray(checks.real("x0", start), float), cells)
    else:
        raise ValueError(
            f"x0 has shape {np.shape(start)}: give one point, or one value for each of {n_cells} "
            "cells."
        )
    n_steps = checks.count("n_steps", n_steps, least=1)
    result = _without_rounding(cells, evolve(cells, mass, jnp.asarray(time, float), n_steps))
    if not same_cells(x0, result):
        raise ValueError(f"x0 is a Density on other cells than those of {model.domain}.")
    return result


def equilibrium(model: Model, params: Any = None, *, n_cells: int = N_CELLS) -> Density:
    """The normalised rho, on the cells of `fokker_planck`."""
    cells = lattice(Line("equilibrium", model, params), cell_count(n_cells))
    return _density(cells, jax.nn.softmax(cells.log_mass))


def same_cells(a: Any, b: Any) -> bool:
    """False if both have centres, and those are known to differ."""
    if not (hasattr(a, "x") and hasattr(b, "x")) or is_traced((a.x, b.x)):
        return True
    return a.x.shape == b.x.shape and np.allclose(a.x, b.x, rtol=0, atol=1e-5 * np.ptp(a.x))


@jax.jit
def _density(cells: Lattice, mass: Array) -> Density:
    low, high = cells.bounds
    return Density(equal_edges(low, high, 2 * len(mass))[1::2], mass * len(mass) / (high - low))


def _normalised(mass: Array, cells: Lattice) -> Array:
    total = jnp.sum(mass)
    sound = jnp.all(jnp.where(jnp.isinf(cells.log_mass), mass == 0, mass >= 0))
    sound &= (total > 0) & (total < jnp.inf)
    if not (is_traced(sound) or sound):
        raise ValueError(
            "As a density, x0 must be finite, not negative, 0 on every mask, and not 0 everywhere."
        )
    return jnp.where(sound, mass / total, jnp.nan)


@jax.jit
def _point_mass(line: Line, cells: Lattice, x0: Array) -> Array:
    """The two nearest cells share a point, each by the chance that its centre is reached first."""
    n, low = len(cells.closed), lax.stop_gradient(line.bounds[0])
    place = lax.stop_gradient((x0 - low) / line.length * n)
    face = jnp.floor(place - 0.5)
    centres = low + (face + jnp.array([0.5, 1.5])) * line.length / n
    sides = jax.vmap(lambda centre: line.nodes(x0, centre, 1))(centres)
    top = lax.stop_gradient(jnp.max(sides.log_resistance))
    resistance = jnp.sum(sides.weight * jnp.exp(sides.log_resistance - top), axis=(1, 2))
    below = face.astype(int) % n
    side = jnp.where(place >= face + 1, 1.0, 0.0)
    upper = jnp.where(cells.closed[below], side, resistance[0] / resistance.sum())
    # A start on a wall, or on the rim of a mask, belongs to the cell that is open.
    is_open = jnp.isfinite(cells.log_mass[jnp.array([below, (below + 1) % n])])
    is_open &= jnp.array([face >= 0, face < n - 1]) | line.periodic
    only = jnp.where(is_open[1], 1.0, jnp.where(is_open[0], 0.0, jnp.nan))
    upper = jnp.where(is_open.all(), upper, only) + 0 * x0
    return jnp.zeros(n).at[below].add(1 - upper).at[(below + 1) % n].add(upper)


@jax.jit(static_argnums=3)
def evolve(cells: Lattice, mass: Array, time: Array, n_steps: int) -> Array:
    """The mass of each cell after this time, as the scheme gives it: not clipped or rescaled."""
    log_mass = jnp.where(jnp.isinf(cells.log_mass), 0, cells.log_mass)
    above = jnp.roll(log_mass, -1)
    # The hop downhill is the faster one. The other follows by detailed balance.
    exponent = -cells.log_resistance - jnp.minimum(log_mass, above) - 2 * jnp.log(cells.length)
    unit = lax.stop_gradient(jnp.where(time > 0, time, 1))
    hop = jnp.exp(jnp.minimum(exponent + jnp.log(unit / (2 * n_steps)), 60)) * (time / unit)
    hop = jnp.where(cells.closed, 0, hop) * jnp.where(time >= 0, 1, jnp.nan)
    up = hop * jnp.exp(jnp.minimum(log_mass, above) - log_mass)
    down = jnp.roll(hop * jnp.exp(jnp.minimum(log_mass, above) - above), 1)
    solve = _implicit(*lax.stop_gradient((jnp.ones_like(up), down, up)))

    def system(p: Array) -> Array:
        flux = up * p - jnp.roll(down * p, -1)
        return p + (flux - jnp.roll(flux, 1))

    def transposed(_: Any, b: Array) -> Array:
        return jax.linear_transpose(solve, b)(b)[0]

    def step(mass: Array, damped: Array) -> tuple[Array, None]:
        middle = lax.custom_linear_solve(system, mass, lambda _, b: solve(b), transposed)
        return jnp.where(damped, middle, 2 * middle - mass), None

    n_damped = min(_DAMPED, n_steps)
    return lax.scan(
        jax.checkpoint(step, prevent_cse=False), mass, np.arange(n_steps + n_damped) < 2 * n_damped
    )[0]


@jax.jit
def _without_rounding(cells: Lattice, mass: Array) -> Density:
    mass = jnp.where(mass < 0, 0, mass)  # What is left of the ringing, near rounding error.
    return _density(cells, mass / jnp.sum(mass))


def _implicit(stay: Array, down: Array, up: Array) -> Callable[[Array], Array]:
    """The solver of `(stay + down + up) p - inflow(p) = b` on a ring, by cyclic reduction.

    It never subtracts. So it keeps its digits where hops outweigh `stay` a millionfold, at which
    a general tridiagonal solver has none left in float32.
    """
    n = len(stay)
    if n <= _DENSE:
        inverse = _inverse(stay, down, up)
        return lambda b: jnp.sum(inverse * b[None], axis=1)
    total = (stay + down + up)[1::2]

    def padded(odd: Array, fill: float) -> Array:
        """If n is odd, one link has no cell to remove: everything passes through."""
        return jnp.pad(odd, (0, n % 2), constant_values=fill)

    stays, downs, ups = (padded(a[1::2] / total, f) for a, f in ((stay, 0), (down, 1), (up, 1)))
    stay, down, up = stay[::2], down[::2], up[::2]
    rest = _implicit(
        stay + up * stays + down * jnp.roll(stays, 1), down * jnp.roll(downs, 1), up * ups
    )

    def solve(b: Array) -> Array:
        odd = padded(b[1::2], 0)
        even = rest(b[::2] + downs * odd + jnp.roll(ups * odd, 1))
        odd = (odd + up * even + jnp.roll(down * even, -1)) / padded(total, 1)
        return jnp.stack([even, odd], axis=1).ravel()[:n]

    return solve


def _inverse(stay: Array, down: Array, up: Array) -> Array:
    """The inverse of `_implicit`'s matrix, by Gauss-Jordan elimination that never subtracts."""
    index, identity = jnp.arange(len(stay)), jnp.eye(len(stay), dtype=stay.dtype)

    def eliminate(state: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], Array]:
        hops, stay, sources = state  # hops[j, i] leads from cell i to cell j.
        total = stay[k] + jnp.sum(jnp.where(index > k, hops[:, k], 0))
        share, row = jnp.where(index == k, 0, hops[:, k] / total), jnp.where(index > k, hops[k], 0)
        changes = jnp.outer(share, row), row * (stay[k] / total), jnp.outer(share, sources[k])
        return tuple(map(jnp.add, state, changes)), total

    hops = jnp.roll(jnp.diag(up), 1, axis=0) + jnp.roll(jnp.diag(down), -1, axis=0)
    (*_, sources), totals = lax.scan(eliminate, (hops, stay, identity), index)
    return sources / totals[:, None]
