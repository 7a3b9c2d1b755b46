"""The Fokker-Planck equation on cells, with control of its error in space and in time."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmh._support import checks
from jaxmh._support.compiling import compiled
from jaxmh._support.pytrees import is_inside_trace, is_traced
from jaxmh.analysis.evolution import evolve
from jaxmh.analysis.line import Lattice, Line, Nodes, lattice
from jaxmh.analysis.resolution import MOST_CELLS, NAN_ABOVE, REFINE_ABOVE, WARN_ABOVE, halved
from jaxmh.engine.staging import Staged

N_STEPS = 200
NARROWEST = 2  # In cells: the least standard deviation whose square is good to 2%.
_MOST_WORK = 10**9  # Sizes that the user has not fixed are raised up to so many cells times steps.


class Problem(NamedTuple):
    """An initial value problem of the Fokker-Planck equation, to be solved at any resolution."""

    line: Line
    start: Any  # A point, a mass for each cell, or a traced function.
    time: Array

    def solve(self, n_cells: int, n_steps: int) -> Array:
        """The mass of each cell at the end."""
        cells = lattice(self.line, n_cells)
        if isinstance(self.start, Staged):
            nodes = cells.nodes
            values = jnp.where(
                jnp.isfinite(nodes.log_density), jnp.vectorize(self.start)(nodes.x), 0
            )
            rows = jnp.sum(nodes.weight * values, axis=1)
            mass = _normalised(jax.ops.segment_sum(rows, nodes.piece // 2, n_cells), cells)
        elif self.start.ndim == 0:
            mass = _point_mass(self.line, cells, self.start)
        elif len(self.start) == n_cells:
            mass = _normalised(self.start, cells)
        else:
            mass = jnp.diff(_cumulative(self.start / jnp.sum(self.start), n_cells))
        return evolve(cells, mass, self.time, n_steps)

    # Halving a size makes an error of second order four times as large, at best. So half of the
    # change is a cautious estimate of the error.

    def error_in_space(self, mass: Array, n_steps: int) -> Array:
        change = discrepancy(mass, self.solve(halved(len(mass)), n_steps))
        return jnp.where(self.time > 0, change / 2, 0)

    def error_in_time(self, mass: Array, n_steps: int) -> Array:
        change = discrepancy(mass, self.solve(len(mass), n_steps // 2 or 2))
        return jnp.maximum(change / 2, -jnp.sum(jnp.minimum(mass, 0)))


def solve_controlled(problem: Problem, sizes: tuple[int, int], free: tuple[bool, bool]) -> Array:
    """Solve for the cell masses, and warn if the estimated error is large.

    `sizes` holds the numbers of cells and of steps, and `free` says which of them may be raised.
    """
    (n_cells, n_steps), values = sizes, lax.stop_gradient(problem)
    if is_inside_trace(values):
        mass = problem.solve(n_cells, n_steps)
        fixed = lax.stop_gradient(mass)
        error = -jnp.sum(jnp.minimum(fixed, 0))
        if all(free):
            error = jnp.maximum(
                error, discrepancy(fixed, values.solve(n_cells // 2, n_steps // 2)) / 2
            )
        return mass * jnp.where(error > NAN_ABOVE, jnp.nan, 1.0)
    # Ringing in time hides the error in space, so time comes first.
    mass = values.solve(n_cells, n_steps)
    while (in_time := float(values.error_in_time(mass, n_steps))) > REFINE_ABOVE:
        if not free[1] or n_cells * n_steps * _refinement(in_time) > _MOST_WORK:
            break
        n_steps *= _refinement(in_time)
        mass = values.solve(n_cells, n_steps)
    # More cells do not help a density that is too narrow for those on which it is returned.
    refines = free[0] and in_time < WARN_ABOVE and not width_in_cells(mass) < NARROWEST
    while (in_space := float(values.error_in_space(mass, n_steps))) > REFINE_ABOVE and refines:
        finer = n_cells * _refinement(in_space)
        if finer > MOST_CELLS or finer * n_steps > _MOST_WORK:
            break
        n_cells, mass = finer, values.solve(finer, n_steps)
    for error, name, size in ((in_time, "n_steps", n_steps), (in_space, "n_cells", n_cells)):
        if error > WARN_ABOVE:
            checks.warn(
                f"fokker_planck has not converged: with {name} = {size}, its error is about "
                f"{min(error, 1):.0%}. Raise {name}, or leave it out; or narrow the Box."
            )
            break
    return problem.solve(n_cells, n_steps) if is_inside_trace(problem) else mass


def width_in_cells(mass: Array) -> float:
    """The standard deviation of a density that is not traced, in cell widths."""
    weights = np.maximum(np.asarray(mass, float), 0)
    if not weights.sum() > 0:
        return np.nan
    return float(np.sqrt(np.cov(np.arange(len(weights)), aweights=weights, ddof=0)))


def _refinement(error: float) -> int:
    """The power of two that should bring an error of second order down far enough."""
    return min(8, 2 ** math.ceil(math.log2(min(error, 1) / REFINE_ABOVE) / 2))


def _cumulative(mass: Array, n_cells: int) -> Array:
    """The mass below each edge of so many equal cells."""
    edges, own = (jnp.linspace(0, 1, n + 1, dtype=mass.dtype) for n in (n_cells, len(mass)))
    return jnp.interp(edges, own, jnp.cumsum(jnp.pad(mass, (1, 0))))


@compiled
def discrepancy(fine: Array, coarse: Array) -> Array:
    """How far two solutions differ: in their cumulative mass, or relatively in their variance.

    The result is the larger of the two. `fine` may have more cells than `coarse`.
    """
    shares = jnp.diff(_cumulative(fine, len(coarse)))
    x = jnp.linspace(0, 1, len(coarse), dtype=fine.dtype)
    first, second = (jnp.sum(m * (x - jnp.sum(m * x)) ** 2) for m in (shares, coarse))
    in_variance = jnp.abs(first - second) / (jnp.abs(first) + len(coarse) ** -2.0)
    return jnp.maximum(jnp.max(jnp.abs(jnp.cumsum(shares - coarse))), in_variance)


def _normalised(mass: Array, cells: Lattice) -> Array:
    total = jnp.sum(mass)
    sound = jnp.all(jnp.where(jnp.isinf(cells.generator.log_mass), mass == 0, mass >= 0))
    sound &= (total > 0) & (total < jnp.inf)
    if not (is_traced(sound) or sound):
        raise ValueError(
            "As a density, x0 must be finite, not negative, 0 on every mask, and not 0 everywhere."
        )
    return jnp.where(sound, mass / total, jnp.nan)


@compiled
def _point_mass(line: Line, cells: Lattice, x0: Array) -> Array:
    """The two nearest cells share a point, each by the chance that its centre is reached first."""
    n, low = len(cells.generator.closed), lax.stop_gradient(line.bounds[0])
    place = lax.stop_gradient((x0 - low) / line.length * n)
    face = jnp.floor(place - 0.5)
    centres = low + (face + jnp.array([0.5, 1.5])) * line.length / n
    sides = jax.vmap(lambda centre: line.nodes(x0, centre, 1))(centres)
    log_resistance = jax.vmap(Nodes.resistance)(sides)[:, 0]
    resistance = jnp.exp(log_resistance - lax.stop_gradient(jnp.max(log_resistance)))
    below = face.astype(int) % n
    is_blocked = sides.blocked[:, 0]
    is_above = jnp.where(is_blocked[0] != is_blocked[1], is_blocked[0], place >= face + 1)
    side = jnp.where(is_above, 1.0, 0.0)
    upper = jnp.where(cells.generator.closed[below], side, resistance[0] / resistance.sum())
    # A start on a wall, or on the rim of a mask, belongs to the cell that is open.
    is_open = jnp.isfinite(cells.generator.log_mass[jnp.array([below, (below + 1) % n])])
    is_open &= jnp.array([face >= 0, face < n - 1]) | line.periodic
    only = jnp.where(is_open[1], 1.0, jnp.where(is_open[0], 0.0, jnp.nan))
    upper = jnp.where(is_open.all(), upper, only) + 0 * x0
    return jnp.zeros(n).at[below].add(1 - upper).at[(below + 1) % n].add(upper)
