"""The one discretisation of a line: a model's integrals over equal pieces, across jumps too.

The nodes are placed first, with no derivative. Only what evaluates the model is compiled for it.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxmh._support.compiling import from_shapes
from jaxmh._support.extremes import clamp
from jaxmh._support.pytrees import is_traced
from jaxmh.analysis import membranes
from jaxmh.analysis.arrays import (
    as_float,
    by_group,
    constant,
    namespace,
    numpy_or_compiled,
    running_max,
)
from jaxmh.analysis.generator import Pieces
from jaxmh.analysis.line import Line
from jaxmh.engine.backend import compiled_quickly
from jaxmh.switches import crossings

_GAUSS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)  # The two-point Gauss rule on [0, 1].
_BISECTIONS = 16  # They locate an undeclared jump to 2^-16 of a part's width.
_SLIVER = 0.01  # A part that is open over less than this share counts as masked.
_DIVERGENT = 0.98  # 1 / (D rho) that grows with this power of the distance has no finite integral.
_PROBES = (0.0, 0.25, 0.9, -0.25, -0.125)  # From the end of a part inwards, in its widths.
_MASKED_LOG = -1e4  # It stands for ln rho or ln D on a mask, whose rim then looks like a huge jump.
_BRACKETS = 8000  # The search for breakpoints tells apart turns of a coordinate that are so dense.
_MOST_BREAKPOINTS = 2**18
_BLOCK = 2048  # Parts that are surveyed in one call, so that all resolutions share its code.

Stretch = tuple[Array, Array, int]  # Its start, its end, and its number of equal pieces.


class Nodes(NamedTuple):
    """A quadrature rule on a line, with the model's values at its nodes.

    The line is divided into equal pieces, and the model's breakpoints divide those into parts. Each
    part is cut once more, where a search finds that the model may jump, and has two Gauss points on
    either side of that cut.
    """

    edges: Float[Array, "3 parts"]  # The start, the cut and the end.
    x: Float[Array, "4 parts"]
    weight: Float[Array, "4 parts"]  # As a share of the box's length.
    logs: Float[Array, "2 4 parts"]  # ln rho and -ln(D rho); -inf where masked.
    piece: Int[Array, " parts"]  # The piece to which each part belongs.
    blocked: Bool[Array, " pieces"]  # This and the next are those of `Pieces`, but for membranes.
    impassable: Bool[Array, " pieces"]


def pieces(line: Line, *stretches: Stretch) -> list[Pieces]:
    """The model's integrals over the pieces of each stretch."""
    return pieces_on(place_nodes(line, *stretches), line, *stretches)


def pieces_on(placed: list[Nodes], line: Line, *stretches: Stretch) -> list[Pieces]:
    """`pieces`, for a caller that has placed the nodes of these stretches already."""
    each = zip(stretches, placed, strict=True)
    return [_integrate(line, start, end, nodes) for (start, end, _), nodes in each]


def whole(line: Line, n: int) -> Pieces:
    """The model's integrals over `n` equal pieces of its box."""
    return pieces(line, (*line.bounds, n))[0]


def place_nodes(line: Line, *stretches: Stretch, extra_edges: Any = ()) -> list[Nodes]:
    """The quadrature on each stretch, which `extra_edges` divide as breakpoints do."""
    spans, counts = [each[:2] for each in stretches], tuple(each[2] for each in stretches)
    return _placed(*constant((line.at_rest, spans, extra_edges)), counts)


def equal_edges(start: Array, end: Array, n: int) -> Array:
    """The `n + 1` edges of equal pieces, along a new first axis."""
    shares = np.linspace(-1, 1, n + 1).reshape(-1, *[1] * start.ndim)
    return ((start + end) / 2)[None] + ((end - start) / 2)[None] * shares.astype(start.dtype)


@numpy_or_compiled
def _integrate(line: Line, start: Array, end: Array, nodes: Nodes) -> Pieces:
    """Sum the nodes of each piece, and add the resistance of its membranes."""
    xp, n, nodes = namespace(*nodes), len(nodes.blocked), with_derivatives(line, start, end, nodes)

    def log_integral(logs: Array, weight: Any) -> Array:
        top = by_group("max", constant(logs).max(axis=-2), nodes.piece, n)
        top = xp.where(xp.isfinite(top), top, 0)
        terms = weight * xp.exp(logs - xp.take(top, nodes.piece, -1, mode="clip")[..., None, :])
        total = by_group("add", terms.sum(axis=-2), nodes.piece, n)
        return xp.where(total <= 0, -np.inf, xp.log(xp.where(total <= 0, 1, total)) + top)

    logs = log_integral(nodes.logs, nodes.weight[None])
    if line.model.surface is None or line.model.surface.kind == "jump":
        return Pieces(logs[0], logs[1], nodes.blocked, nodes.impassable)
    edges = constant(xp.append(nodes.edges[0], end))
    log_membranes = xp.asarray(_log_membranes(line, edges, line.length / n))
    mass, bulk = xp.where(xp.isnan(log_membranes).any(), np.nan, logs)
    is_wall = log_membranes == np.inf
    resistance = log_integral(xp.where(is_wall, -np.inf, log_membranes)[None], 1.0)
    walled = _any_in_piece(is_wall, nodes.piece, n)
    return Pieces(
        mass, membranes.log_sum(bulk, resistance), nodes.blocked | walled, nodes.impassable | walled
    )


def _any_in_piece(flags: Array, piece: Array, n: int) -> Array:
    return by_group("max", flags.astype(np.int32), piece, n) > 0


@functools.partial(numpy_or_compiled, static=(3,))
def _placed(line: Line, spans: list[Any], extra_edges: Any, counts: tuple[int, ...]) -> list[Nodes]:
    """The stretches are surveyed together, so that a short one costs no call or code of its own."""
    xp = namespace(*spans[0])
    parts = [_parts(line, a, b, extra_edges, n) for (a, b), n in zip(spans, counts, strict=True)]
    rows = xp.concatenate([ends for ends, _ in parts], axis=1)
    padded = xp.pad(rows, ((0, 0), (0, -rows.shape[1] % _BLOCK)), mode="edge")
    blocks = padded.reshape(4, -1, _BLOCK).swapaxes(0, 1)
    if xp is np:
        found = zip(*[_survey(line, block) for block in blocks], strict=True)
    else:
        found = lax.map(functools.partial(_survey, line), blocks)
    found = [xp.concatenate(each, -1) for each in found]
    cuts = np.cumsum([len(piece) for _, piece in parts])
    own = zip(*(xp.split(each, cuts, -1)[:-1] for each in found), strict=True)
    return [
        _with_masks(*each) for each in zip(own, (piece for _, piece in parts), counts, strict=True)
    ]


def _parts(line: Line, start: Array, end: Array, extra_edges: Any, n: int) -> tuple[Array, Array]:
    """For each part, the ends of its stretch and then its own; and the piece that holds it."""
    xp = namespace(start, end)
    inner, piece = equal_edges(start, end, n)[1:-1], xp.arange(n)
    known = [_breakpoints(line, start, end)] if _outline(line).room else []
    if known or extra_edges:
        inner = xp.concatenate([inner, *known, *extra_edges])
        order = xp.argsort(xp.where(end < start, -inner, inner), stable=True)
        inner, piece = inner[order], xp.cumsum(xp.append(False, order < n - 1))
    edges = xp.hstack([start, inner, end])
    return xp.stack(xp.broadcast_arrays(start, end, edges[:-1], edges[1:])), piece


def _with_masks(found: tuple[Array, ...], piece: Array, n: int) -> Nodes:
    """The nodes of a `_survey`, with the pieces that no path crosses."""
    xp, (edges, x, weight, logs, (has_room, diverges, splits_line)) = namespace(*found), found
    first, last = xp.abs(edges[::2] - edges[0, 0])
    has_width = last > first
    has_room = has_room & has_width
    # A thin mask lies between open parts. The rim of a wide one leaves its piece open.
    before = running_max(xp.where(has_room, last, -np.inf))
    after = -running_max(xp.where(has_room, -first, -np.inf)[::-1])[::-1]
    is_thin_mask = has_width & ~has_room & (after - before < 2 * last[-1] / n)
    flags = xp.stack([has_width, has_room, is_thin_mask | splits_line, diverges])
    has_width, has_room, is_split, diverges = _any_in_piece(flags, piece, n)
    blocked = has_width & ~has_room | is_split
    return Nodes(edges, x, weight, logs, piece, blocked, blocked | diverges)


@from_shapes
def _outline(line: Line) -> crossings.Outline:
    return crossings.outline_of(Line.readings, line, as_float(0))


def _breakpoints(line: Line, start: Array, end: Array) -> Array:
    """Where the model jumps or has a kink. Unless they are traced, room is made for all of them."""
    room = _outline(line).room
    while True:
        points, has_all = compiled_quickly(_crossings, (3,))(line, start, end, room)
        if is_traced(has_all) or has_all or 16 * room > _MOST_BREAKPOINTS:
            return points
        room *= 16


def _crossings(line: Line, start: Array, end: Array, room: int) -> tuple[Array, Array]:
    grid = jnp.hstack([start, equal_edges(start, end, _BRACKETS)[1:-1], end])
    return crossings.locate(Line.readings, line, line.wrapped, grid, room)


@compiled_quickly
def _survey(line: Line, rows: Float[Array, "4 parts"]) -> tuple[Array, ...]:
    """The first four fields of `Nodes`, and whether each part is open and has `_divergences`."""
    span, ends = rows[:2], rows[2:]
    edges = jnp.stack([ends[0], _cuts(line, *ends), ends[1]])
    x, weight = _gauss_rule(line, span, edges)
    logs = _logs_at(line, x)
    is_open = jnp.isfinite(logs[1])
    # A cut beside the rim of a mask leaves a sliver, whose points round onto the rim.
    has_room = jnp.sum(jnp.where(is_open, weight, 0), axis=0) > _SLIVER * weight.sum(axis=0)
    is_open &= (has_room | jnp.equal(*jnp.abs(ends - span[:1])))[None]
    logs = jnp.where(is_open[None], logs, -jnp.inf)
    return edges, x, weight, logs, jnp.stack([has_room, *_divergences(line, span, ends)])


def with_derivatives(line: Line, start: Array, end: Array, nodes: Nodes) -> Nodes:
    """The same nodes, as a function of the parameters and of the edges.

    The two ends keep their own derivatives. All other edges ride in the line's frame, so a jump or
    a membrane stays in its part as it moves.
    """
    if not is_traced((line, start, end)):
        return nodes
    # Neighbours share the very same edge, or reverse mode would lose their difference to rounding.
    starts, cuts = line.riding(jnp.asarray(nodes.edges[:2])).at[0, 0].set(start)
    edges = jnp.stack([starts, cuts, jnp.append(starts[1:], end)])
    x, weight = _gauss_rule(line, jnp.stack([start, end])[:, None], edges)
    x = nodes.x + (x - lax.stop_gradient(x))  # Rounded anew, a node might land on a mask.
    # The model is evaluated at no masked point, whose NaN would spread to the gradient.
    is_open = jnp.isfinite(nodes.logs[0])
    stand_in = jnp.max(jnp.where(is_open, nodes.x, -jnp.inf))
    logs = jnp.where(is_open[None], _logs_at(line, jnp.where(is_open, x, stand_in)), -jnp.inf)
    return nodes._replace(edges=edges, x=x, weight=weight, logs=logs)


def _gauss_rule(line: Line, span: Array, edges: Array) -> tuple[Array, Array]:
    """The nodes and the weights on both sides of each cut."""
    first, width = (jnp.repeat(a, 2, axis=0) for a in (edges[:-1], jnp.diff(edges, axis=0)))
    unit = jnp.where(span[1:] < span[:1], -0.5, 0.5) / line.length
    return first + width * jnp.array(2 * _GAUSS)[:, None], width * unit


def _logs_at(line: Line, x: Array) -> Array:
    log_density, log_diffusivity = line.at(x)
    return jnp.stack([log_density, -log_density - log_diffusivity])


@compiled_quickly
def _log_membranes(line: Line, edges: Array, width: Array) -> Array:
    """The log resistance of the membranes in each part.

    A membrane exactly at an end of the line is not crossed, unless the ends meet round a ring.
    """
    surface: Any = line.model.surface
    span = edges[-1] - edges[0]
    inset = jnp.sign(span) * 8 * jnp.finfo(edges.dtype).eps * jnp.abs(edges).max()
    is_ring = line.periodic & (jnp.abs(span + inset) >= line.length)
    ends = jnp.sort(jnp.stack([edges[0] + inset, edges[-1] + jnp.where(is_ring, inset, -inset)]))
    edges = clamp(edges.at[-1].add(inset), *ends)
    points, exist = membranes.crossings(surface, edges, line.params)
    points = line.riding(points)
    logs = membranes.log_resistances(line.model, line.params, points, exist, width)
    return logs - jnp.log(line.length)


def _divergences(line: Line, span: Array, ends: Array) -> tuple[Array, Array]:
    """Find the zeros of `D rho` at which the resistance has no finite integral.

    Returns:
        For each part, whether it ends at such a zero, and whether the line also goes on beyond
        it.
    """
    points = ends[None] + (ends[::-1] - ends)[None] * jnp.array(_PROBES)[:, None, None]
    at_end, near, far, beyond, just_beyond = -jnp.add(*line.at(points))
    distances = jnp.abs(points[1:3] - ends[None])
    power = (near - far) / jnp.log(distances[1] / distances[0])
    # At a zero that is known only to rounding, the value is finite but as large as that allows.
    rounding = 4 * jnp.finfo(ends.dtype).eps * jnp.abs(ends)
    is_as_large = at_end + jnp.log(rounding) > near + jnp.log(distances[0])
    # Unless it stays so beyond the end: then a steep slope has merely reached a low plateau.
    is_as_large &= ~((beyond == just_beyond) & (beyond >= at_end) & jnp.isfinite(beyond))
    is_zero = ~jnp.isfinite(at_end) | is_as_large & (ends != span[:1]) & (ends != span[1:])
    diverges = is_zero & (power > _DIVERGENT) & (power < jnp.inf) & (distances[0] > 8 * rounding)
    is_inside = line.periodic | (line.wrapped(points[3]) == points[3])
    return diverges.any(axis=0), (diverges & jnp.isfinite(beyond) & is_inside).any(axis=0)


def _cuts(line: Line, start: Array, end: Array) -> Array:
    """Locate any jump within each part, by bisecting towards the larger second difference.

    In a smooth part the result is arbitrary, and any cut serves as well as another.
    """

    def with_logs(x: Array) -> Float[Array, "points 3 parts"]:
        logs = (jnp.where(jnp.isfinite(each), each, _MASKED_LOG) for each in line.at(x))
        return jnp.stack([x, *logs], axis=1)

    def halve(_: Any, known: Array) -> Array:
        (first, middle, last), (left, right) = known, with_logs((known[:2, 0] + known[1:, 0]) / 2)
        bends = (jnp.abs(first - 2 * left + middle) - jnp.abs(middle - 2 * right + last))[1:]
        halves = jnp.stack([first, left, middle]), jnp.stack([middle, right, last])
        return jnp.where((bends[0] + bends[1] > 0)[None, None], *halves)

    return lax.fori_loop(0, _BISECTIONS, halve, with_logs(equal_edges(start, end, 2)))[1, 0]
