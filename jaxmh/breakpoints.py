"""Where a traced model jumps or has a kink, from the marks that `jaxmh.fields` leaves in it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxmh._support.derivatives import refuse_derivative, refuse_second_derivative
from jaxmh._support.jaxprs import bind, interpret
from jaxmh._support.marks import breakpoints_p
from jaxmh._support.pytrees import nodes_of
from jaxmh.engine.staging import Staged, equations_of

# A call with more coordinates looks a table up at fixed points, and says nothing about x.
_MOST_COORDINATES = 8
_MOST_TURNING_POINTS = 8  # A coordinate may turn, as |x| does. So many turns are located.
_NARROWINGS = 40  # Each keeps 0.6 of the bracket around a turning point, so 1e-9 of it is left.


class Mark(NamedTuple):
    """A function of `coordinate` that is smooth between `knots`."""

    coordinate: Array
    knots: Array
    jumps: bool


def has_marks(tree: Any) -> bool:
    return any(eqn.primitive is breakpoints_p for eqn in equations_of(tree))


def marks(tree: Any, x: Array, params: list[Array]) -> list[Mark]:
    """The marks of all traced functions of `(x, params)` in `tree`, at one point."""
    found = []

    def apply(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        if eqn.primitive is breakpoints_p:
            coordinates, knots = map(jnp.asarray, operands)
            if coordinates.size <= _MOST_COORDINATES and knots.ndim == 1 and knots.size:
                found.extend(Mark(c, knots, eqn.params["jumps"]) for c in coordinates.ravel())
        return bind(eqn, *operands)

    for staged in nodes_of(Staged, tree):
        if has_marks(staged):
            interpret(staged.program.jaxpr, [*staged.closure, x, *params], apply)
    return found


def refuse_moving_breakpoints(tree: Any, x: Array, params: list[Array]) -> Array:
    """Raise on a derivative that moves a jump, or a second one that moves a kink.

    Add the result, which is 0, to what is differentiated: JAX drops what nothing depends on.
    """
    zero = jnp.zeros((), x.dtype)
    for mark in marks(tree, lax.stop_gradient(x), params):
        if mark.jumps:
            refuse_derivative(
                mark.coordinate,
                "A differentiated parameter shifts or scales the argument of fields.layers, and no "
                "derivative sees an interface move. Close over that parameter, and use finite "
                "differences or a smooth ramp (fields.interpolate) to fit it.",
            )
        else:
            watched = refuse_second_derivative(
                (mark.coordinate, mark.knots),
                "A second derivative in a parameter that moves the grid of fields.interpolate "
                "would miss the table's kinks. Take finite differences of the gradient.",
            )
            zero += jnp.where(False, watched[0] + watched[1].sum(), 0).astype(x.dtype)
    return zero


def locate(marks_at: Callable[[Array], list[Mark]], grid: Array) -> Array:
    """The points between the first and the last of `grid` at which a coordinate meets a knot.

    Each is bracketed on the grid and then bisected, so that a layer is found however thin it is.
    The result has a fixed size. Its spare entries repeat a point in the middle of the grid.
    """
    spare = (grid[(len(grid) - 1) // 2] + grid[len(grid) // 2]) / 2
    found = [jnp.zeros(0, grid.dtype)]
    for i, mark in enumerate(marks_at(grid[0])):
        coordinate = jax.vmap(lambda t, i=i: marks_at(t)[i].coordinate)
        points = _with_turning_points(coordinate, grid) if mark.jumps and len(grid) > 2 else grid
        found.append(_crossings(coordinate, mark.knots, points, spare))
    return jnp.concatenate(found)


def _crossings(
    coordinate: Callable[[Array], Array], knots: Array, grid: Array, spare: Array
) -> Array:
    rank = jnp.searchsorted(knots, coordinate(grid), side="right").astype(np.int32)
    counts = jnp.abs(jnp.diff(rank))
    totals = jnp.cumsum(counts, dtype=np.int32)
    # There is room to pass every knot there and back, and once more at a periodic seam.
    number = jnp.arange(3 * len(knots) + 64, dtype=np.int32)
    cell = jnp.minimum(jnp.searchsorted(totals, number, side="right"), len(counts) - 1)
    within = number - (totals - counts)[cell]
    knot = knots[jnp.minimum(jnp.minimum(rank[cell], rank[cell + 1]) + within, len(knots) - 1)]
    rises = rank[cell + 1] > rank[cell]

    def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_past = (coordinate(middle) >= knot) == rises
        return jnp.where(is_past, ends[0], middle), jnp.where(is_past, middle, ends[1])

    _, point = lax.fori_loop(0, jnp.finfo(grid.dtype).nmant, halve, (grid[cell], grid[cell + 1]))
    return jnp.where(number < totals[-1], point, spare)


def _with_turning_points(coordinate: Callable[[Array], Array], grid: Array) -> Array:
    """The grid, with the points at which the coordinate turns: a layer may lie around one."""
    slopes = jnp.diff(coordinate(grid))
    turns = (slopes[:-1] != 0) & (jnp.sign(slopes[:-1]) != jnp.sign(slopes[1:]))
    (before,) = jnp.nonzero(turns, size=_MOST_TURNING_POINTS)
    upwards = jnp.sign(slopes[before])

    def narrow(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        first, second = (0.6 * a + 0.4 * b for a, b in (ends, ends[::-1]))
        is_later = upwards * (coordinate(second) - coordinate(first)) > 0
        return jnp.where(is_later, first, ends[0]), jnp.where(is_later, ends[1], second)

    point, _ = lax.fori_loop(0, _NARROWINGS, narrow, (grid[before], grid[before + 2]))
    direction = jnp.where(grid[-1] < grid[0], -1.0, 1.0)
    return direction * jnp.sort(direction * jnp.concatenate([grid, point]))
