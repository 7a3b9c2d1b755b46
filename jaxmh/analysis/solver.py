"""The Fokker-Planck equation on cells, with control of its error in space and in time."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh._support import checks
from jaxmh._support.pytrees import is_inside_trace, is_traced
from jaxmh.analysis import quadrature
from jaxmh.analysis.arrays import as_float, by_group, constant, namespace, numpy_or_compiled
from jaxmh.analysis.evolution import Cells, evolve
from jaxmh.analysis.generator import Generator, Pieces, from_halves
from jaxmh.analysis.line import Line, log_wall_resistance
from jaxmh.analysis.membranes import log_sum
from jaxmh.analysis.resolution import MOST_CELLS, NAN_ABOVE, WARN_ABOVE, halved, refine
from jaxmh.analysis.riding_cells import onto_fixed_cells, onto_riding_cells
from jaxmh.engine.backend import compiled_quickly
from jaxmh.engine.staging import Staged

N_STEPS = 200
NARROWEST = 2  # In cells: the least standard deviation whose square is good to 2%.
_MOST_WORK = 10**9  # Sizes that the user has not fixed are raised up to so many cells times steps.


class Problem(NamedTuple):
    """An initial value problem of the Fokker-Planck equation, to be solved at any resolution."""

    line: Line
    start: Any  # A point, a mass for each cell, or a traced function.
    time: Array
    reactivity: Array | None = None  # Of the lower and the upper wall, if either absorbs.

    def solver(self) -> Callable[[int, int], Array]:
        """The final mass of each cell, for so many cells and steps. It does no work twice."""
        on = functools.cache(self._on_cells)

        @functools.cache
        def solve(n_cells: int, n_steps: int) -> Array:
            mass = evolve(*on(n_cells), self.time, n_steps)
            return onto_fixed_cells(mass, self.line.frame, *self.line.bounds)

        return solve

    def _on_cells(self, n: int) -> tuple[Cells, Array]:
        """The cells, and their masses at the start."""
        line, start, log_escape = self.line, self.start, None
        is_point = not isinstance(start, Staged) and start.ndim == 0
        place, ways = _ways_to_centres(line, self.start, n) if is_point else (None, [])
        stretches = (*line.bounds, 2 * n), *ways
        placed = quadrature.place_nodes(line, *stretches)
        halves, *sides = quadrature.pieces_on(placed, line, *stretches)
        generator = from_halves(halves, line.periodic)
        if self.reactivity is not None:
            walls = zip(line.bounds, line.bounds[::-1], self.reactivity, strict=True)
            log_escape = _log_escape(halves, [log_wall_resistance(line, *each) for each in walls])
        if is_point:
            mass = _point_mass(sides, constant(generator), place, line.periodic)
        elif isinstance(start, Staged):
            (nodes,) = placed
            if line.frame is not None:
                nodes = numpy_or_compiled(quadrature.with_derivatives)(line, *line.bounds, nodes)
            mass = _normalised(_mass_of(nodes, _values_of(start, nodes.x)), generator)
        else:
            mass = (
                _normalised(start, generator)
                if len(start) == n
                else _rebinned(start / start.sum(), n)
            )
            mass = onto_riding_cells(mass, line.frame, *line.bounds)
        return Cells(generator, line.length, log_escape), mass


def solve_controlled(problem: Problem, sizes: tuple[int, int], free: tuple[bool, bool]) -> Array:
    """Solve for the cell masses, and warn if the estimated error is large.

    `sizes` holds the numbers of cells and of steps, and `free` says which of them may be raised.
    Halving a size makes an error of second order four times as large, at best. So half of the
    change is a cautious estimate of the error.
    """
    (n_cells, n_steps), values = sizes, constant(problem)  # Under `grad` alone these are concrete.
    solve, compare = problem.solver(), values.solver()
    if is_inside_trace(values):
        mass = solve(n_cells, n_steps)
        error = _ringing(constant(mass))
        if all(free):
            coarse = compare(halved(n_cells), halved(n_steps))
            error = jnp.maximum(error, discrepancy(constant(mass), coarse) / 2)
        return mass * jnp.where(error > NAN_ABOVE, jnp.nan, 1.0)

    def error_in_time(n: int) -> Any:
        mass, coarse = constant((solve(n_cells, n), solve(n_cells, halved(n, 1))))
        return np.maximum(discrepancy(mass, coarse) / 2, _ringing(mass))

    def error_in_space(n: int) -> Any:
        mass = constant(solve(n, n_steps))
        return discrepancy(mass, compare(halved(n), n_steps)) / 2 if values.time else 0

    # Ringing in time hides the error in space, so time comes first.
    n_steps, in_time = refine(error_in_time, n_steps, _MOST_WORK / n_cells if free[1] else 0)
    # More cells do not help a density that is too narrow for those on which it is returned.
    helps = in_time < WARN_ABOVE and not width_in_cells(solve(n_cells, n_steps)) < NARROWEST
    most_cells = min(MOST_CELLS, _MOST_WORK / n_steps) if free[0] and helps else 0
    n_cells, in_space = refine(error_in_space, n_cells, most_cells)
    for error, name, size in ((in_time, "n_steps", n_steps), (in_space, "n_cells", n_cells)):
        if error > WARN_ABOVE:
            checks.warn(
                f"fokker_planck has not converged: with {name} = {size}, its error is about "
                f"{min(error, 1):.0%}. Raise {name}, or leave it out; or narrow the Box."
            )
            break
    return solve(n_cells, n_steps)


def width_in_cells(mass: Array) -> float:
    """The standard deviation of a density that is not traced, in cell widths."""
    weights = np.maximum(np.asarray(constant(mass), float), 0)
    if not weights.sum() > 0:
        return np.nan
    return float(np.sqrt(np.cov(np.arange(len(weights)), aweights=weights, ddof=0)))


@numpy_or_compiled
def discrepancy(fine: Array, coarse: Array) -> Array:
    """How far two solutions differ: in their cumulative mass, or relatively in their variance.

    The result is the larger of the two. `fine` may have more cells than `coarse`.
    """
    xp, shares = namespace(fine, coarse), _rebinned(fine, len(coarse))
    x = xp.linspace(0, 1, len(coarse), dtype=fine.dtype)
    first, second = (xp.sum(m * (x - xp.sum(m * x)) ** 2) for m in (shares, coarse))
    in_variance = xp.abs(first - second) / (xp.abs(first) + len(coarse) ** -2.0)
    return xp.maximum(xp.max(xp.abs(xp.cumsum(shares - coarse))), in_variance)


def _ringing(mass: Array) -> Array:
    return -namespace(mass).minimum(mass, 0).sum()


def _rebinned(mass: Array, n_cells: int) -> Array:
    """The same mass on so many equal cells."""
    xp = namespace(mass)
    edges, own = (xp.linspace(0, 1, n + 1, dtype=float) for n in (n_cells, len(mass)))
    below = xp.cumsum(xp.pad(mass, (1, 0)), dtype=float)
    return xp.diff(xp.interp(edges, own, below)).astype(mass.dtype)


@numpy_or_compiled
def _log_escape(halves: Pieces, at_walls: list[Array]) -> Array:
    xp, ends = namespace(*halves), np.array([0, -1])
    log_resistance = log_sum(halves.log_resistance[ends], xp.stack(at_walls))
    return xp.where(halves.impassable[ends], -np.inf, -log_resistance)


@compiled_quickly
def _values_of(function: Staged, x: Array) -> Array:
    return jnp.vectorize(function)(x)


@numpy_or_compiled
def _mass_of(nodes: quadrature.Nodes, values: Array) -> Array:
    xp = namespace(*nodes)
    parts = xp.sum(nodes.weight * xp.where(xp.isfinite(nodes.logs[0]), values, 0), axis=0)
    return by_group("add", parts, nodes.piece // 2, len(nodes.blocked) // 2)


def _normalised(mass: Array, generator: Generator) -> Array:
    xp = namespace(mass, log_mass := constant(generator.log_mass))
    total = xp.sum(mass)
    sound = xp.all(xp.where(xp.isinf(log_mass), mass == 0, mass >= 0))
    sound &= (total > 0) & (total < np.inf)
    if not (is_traced(sound) or sound):
        raise ValueError(
            "As a density, x0 must be finite, not negative, 0 on every mask, and not 0 everywhere."
        )
    return xp.where(sound, mass / total, np.nan)


def _ways_to_centres(line: Line, x0: Array, n: int) -> tuple[Array, list[quadrature.Stretch]]:
    """How many of `n` cells lie below x0, and the stretches from x0 to the two nearest centres."""
    low, point = constant((line.bounds[0], x0))
    place = (point - low) / line.length * n
    face = namespace(place).floor(place - 0.5)
    centres = low + (face + as_float([0.5, 1.5])) * line.length / n
    centres = centres if line.frame is None else numpy_or_compiled(Line.riding)(line, centres)
    return place, [(x0, centre, 1) for centre in centres]


@numpy_or_compiled
def _point_mass(sides: list[Pieces], generator: Generator, place: Array, periodic: bool) -> Array:
    """The two nearest cells share a point, each by the chance that its centre is reached first."""
    xp, n = namespace(*generator), len(generator.closed)
    _, log_resistance, is_blocked, _ = map(xp.concatenate, zip(*sides, strict=True))
    resistance = xp.exp(log_resistance - constant(log_resistance).max())
    face = xp.floor(place - 0.5)
    pair = (face.astype(int) + xp.arange(2)) % n
    is_above = xp.where(is_blocked[0] != is_blocked[1], is_blocked[0], place >= face + 1)
    side = is_above.astype(place.dtype)
    upper = xp.where(generator.closed[pair[0]], side, resistance[0] / resistance.sum())
    # A start on a wall, or on the rim of a mask, belongs to the cell that is open.
    is_open = xp.isfinite(generator.log_mass[pair]) & (
        xp.stack([face >= 0, face < n - 1]) | periodic
    )
    only = xp.where(is_open.any(), is_open[1].astype(place.dtype), np.nan)
    upper, index = xp.where(is_open.all(), upper, only) + 0 * place, xp.arange(n)
    return xp.where(index == pair[0], 1 - upper, xp.where(index == pair[1], upper, 0))
