"""Where a line crosses the switches of a function, however close together they lie.

Each point has a signature: the side of every switch that it lies on, and whether each g rises or
falls there. Where two neighbours of a grid differ in it, a change is found by bisection, and the
search goes on from there. So the turning point inside a thin layer gives that layer away.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmh._support.field import Point
from jaxmh.engine.staging import as_written
from jaxmh.switches import formulas
from jaxmh.switches.facts import Switch, in_order
from jaxmh.switches.finder import Finder

_SPARE_ROOM = 64
_ROOM_FOR_ROUNDINGS = 2048  # A `floor` of x may have any number of steps.
_ROUNDINGS = (formulas.whole, formulas.half, formulas.multiple)

Reader = Callable[[Any, Point], Any]  # It evaluates a pytree of traced functions at a point.


class Outline(NamedTuple):
    """What a traced function shows of its switches, without any of its numbers."""

    room: int  # For its crossings of one line. It is 0 if there is nothing to look for.
    has_steps: bool  # Whether it may jump at a comparison or a rounding.
    is_layered: bool  # Whether it surely does.


def outline_of(read: Reader, tree: Any, x: Any, with_kinks: bool = True) -> Outline:
    """The outline of `read(tree, x)`. Only the shapes of the arguments are used."""
    found = []

    def look(tree: Any, x: Point) -> None:
        finder, switches = _switches_of(read, tree, x, with_kinks)
        results, nodes = finder.graph.results, finder.graph.nodes
        n_entries = sum(max(node.size for node in switch.operands) for switch in switches)
        tables = [n.operands[0].size for n in nodes if n.name in ("gather", "dynamic_slice")]
        # A line passes each knot, and the middle between two, there and back.
        room = (
            3 * n_entries + 4 * round(max(tables, default=0) ** (1 / min(x.size, 3))) + _SPARE_ROOM
        )
        if any(s.formula in _ROUNDINGS and not s.declared for s in switches):
            room += _ROOM_FOR_ROUNDINGS
        has_steps = any(switch.kind == "step" for switch in finder.facts(results).jumps)
        found.append(Outline(room * bool(switches), has_steps, bool(finder.sure_jumps(results))))

    jax.eval_shape(look, tree, x)
    return found[0]


def locate(
    read: Reader,
    tree: Any,
    point_at: Callable[[Array], Point],
    grid: Array,
    room: int,
    with_kinks: bool = True,
) -> tuple[Array, Array]:
    """The crossings between the first and the last of `grid`, and whether room was left for all.

    The result has `room` entries. The spare ones repeat a point in the middle of the grid.
    """
    finder, switches = _switches_of(read, tree, jax.eval_shape(point_at, grid[0]), with_kinks)
    signatures = jax.vmap(lambda t: _signature(finder, switches, point_at, t))
    marks, kind = signatures(grid), jnp.finfo(grid.dtype)
    differs = marks[:-1] != marks[1:]
    (cells,) = jnp.nonzero(differs, size=room)
    ends, at_ends = grid[cells + 1], marks[cells + 1]

    def next_crossings(search: _Search) -> _Search:
        def halve(i: Array, bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            """The last turn looks just past the change, where rounding no longer flickers."""
            near, far, _ = bracket
            margin = jnp.minimum(4 * kind.eps * (jnp.abs(far) + cell), jnp.abs(ends - far))
            tried = jnp.where(i < kind.nmant, (near + far) / 2, far + jnp.sign(ends - far) * margin)
            is_past = ((found := signatures(tried)) != search.marks) & (i < kind.nmant)
            return jnp.where(is_past, near, tried), jnp.where(is_past, tried, far), found

        starts, points, marks = lax.fori_loop(
            0, kind.nmant + 1, halve, (search.starts, ends, search.marks)
        )
        counts = search.n_found + jnp.cumsum(search.is_open, dtype=np.int32)
        found = search.found.at[jnp.where(search.is_open, counts - 1, room)].set(
            points, mode="drop"
        )
        is_open = search.is_open & (marks != at_ends) & (starts != ends)
        return _Search(starts, marks, is_open, found, counts[-1])

    cell, middle = jnp.abs(grid[-1] - grid[0]) / len(grid), len(grid) // 2
    spare = jnp.full(room, (grid[middle - 1] + grid[middle]) / 2)
    n_cells = jnp.sum(differs, dtype=np.int32)
    first = _Search(
        grid[cells], marks[cells], jnp.arange(room, dtype=np.int32) < n_cells, spare, np.int32(0)
    )
    last = lax.while_loop(lambda s: s.is_open.any() & (s.n_found < room), next_crossings, first)
    return last.found, (n_cells <= room) & (last.n_found <= room) & ~last.is_open.any()


class _Search(NamedTuple):
    """The cells of the grid in which the signature changes, and the crossings found so far."""

    starts: Array  # Each cell has been searched up to here.
    marks: Array  # The signature there.
    is_open: Array  # Whether that still differs from the one at the cell's end.
    found: Array
    n_found: Any


def _switches_of(read: Reader, tree: Any, x: Any, with_kinks: bool) -> tuple[Finder, list[Switch]]:
    """The edge of a root's or a logarithm's domain counts only if it feeds a jump."""
    finder = Finder(lambda x: read(as_written(tree), x), x=x)
    facts = finder.facts(finder.graph.results)
    chosen = facts.jumps | {switch for switch in facts.masks if switch.kind == "step"}
    chosen = (
        chosen | facts.kinks
        if with_kinks
        else {s for s in chosen if s.declared in (None, "layers")}
    )
    chosen = {each for switch in chosen for each in (switch, *switch.facts.switches)}
    return finder, [s for s in in_order(chosen) if s.formula is not None]


def _signature(
    finder: Finder, switches: list[Switch], point_at: Callable[[Array], Point], t: Array
) -> Array:
    def at(t: Array) -> tuple[list[Array], list[Array]]:
        sides = finder.sides(switches, {"x": point_at(t)})
        turning = [s.g for s, own in zip(sides, switches, strict=True) if own.declared != "table"]
        return turning, [side.label for side in sides]

    _, slopes, labels = jax.jvp(at, (t,), (jnp.ones_like(t),), has_aux=True)
    rng, total = np.random.default_rng(0), jnp.zeros((), np.int32)
    for each in [*labels, *map(jnp.sign, slopes)]:
        factors = rng.integers(2**30, size=each.shape, dtype=np.int32) * 2 + 1
        total += jnp.sum(jnp.nan_to_num(each, nan=7).astype(np.int32) * factors, dtype=np.int32)
    return total
