"""A one-dimensional model on its box, and its integrals over cells, across jumps too."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmh import breakpoints
from jaxmh._support import checks
from jaxmh._support.compiling import compiled, compiled_for_each
from jaxmh._support.pytrees import Pytree, is_traced, tree_where
from jaxmh.analysis import membranes
from jaxmh.analysis.generator import Generator, finite_volumes
from jaxmh.domain import contains, is_finite
from jaxmh.engine.staging import split_params, stage_fields
from jaxmh.integrators.surface_checks import ON_MEMBRANE, check_line
from jaxmh.model import Model, check_model, diffusivity_at, log_density_at

GAUSS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)  # The nodes of the two-point Gauss rule on [0, 1].
_BISECTIONS = 16  # They locate an undeclared jump to 2^-16 of a part's width.
_SLIVER = 0.01  # A part that is open over less than this share counts as masked.
_DIVERGENT = 0.98  # 1 / (D rho) that grows with this power of the distance has no finite integral.
_MASKED_LOG = -1e4  # It stands for ln rho or ln D on a mask, whose rim then looks like a huge jump.


class Nodes(NamedTuple):
    """A quadrature rule on a line, with the model's values at its nodes.

    The line is divided into equal pieces, and known breakpoints divide those into parts. Each part
    is cut once more, where a search finds that the model may jump, and has two Gauss points on
    either side of that cut. The arrays have a row of these four nodes for each part.
    """

    x: Array
    weight: Array  # As a share of the box's length.
    log_density: Array  # -inf where masked.
    log_resistance: Array  # -ln(D rho); -inf where masked.
    log_membrane: Array | None  # The resistance of the membranes in each row, in the same unit.
    piece: Array  # The piece to which each row belongs.
    edges: Array  # The ends and the cuts of all rows, in order.
    blocked: Array  # For each piece: whether a mask or a zero of D parts the line there.
    impassable: Array  # For each piece: whether it is blocked, or ends in such a zero.

    def integral(self, log_values: Array, group: Array | None = None, n_groups: int = 0) -> Array:
        """The logarithm of the integral over each piece, or over each `group` of rows."""
        if group is None:
            group, n_groups = self.piece, len(self.blocked)
        peaks = lax.stop_gradient(jnp.max(log_values, axis=1))
        top = jax.ops.segment_max(peaks, group, n_groups)
        top = jnp.where(jnp.isfinite(top), top, 0)
        rows = jnp.sum(self.weight * jnp.exp(log_values - top[group, None]), axis=1)
        total = jax.ops.segment_sum(rows, group, n_groups)
        return jnp.where(total <= 0, -jnp.inf, jnp.log(jnp.where(total <= 0, 1, total)) + top)

    def resistance(self, group: Array | None = None, n_groups: int = 0) -> Array:
        """The `integral` of `1 / (D rho)`, with the resistance of the membranes."""
        log_bulk = self.integral(self.log_resistance, group, n_groups)
        if self.log_membrane is None:
            return log_bulk
        points = self._replace(weight=jnp.ones_like(self.weight[:, :1]))
        log_membranes = points.integral(self.log_membrane[:, None], group, n_groups)
        return membranes.log_sum(log_bulk, log_membranes)


class Line(Pytree):
    """A checked model with its parameters, ready for `jit`."""

    model: Model
    params: list[Array]
    reactivity: Array | None  # Of the lower and the upper end, if either absorbs.
    # If true, the pieces are merged in pairs. That halves the resolution without compiling anew.
    is_coarse: Any

    def __init__(self, name: str, model: Model, params: Any) -> None:
        check_model(model)
        self.is_coarse, self.reactivity = np.False_, None
        if model.dim is not None:
            raise ValueError(f"{name} needs a model of a scalar x, not one with dim = {model.dim}.")
        if not is_finite(model.domain):
            raise ValueError(
                f"{name} needs a finite Box, but the domain is {model.domain or 'unbounded'}. "
                "Give the model domain=jaxmh.Box(lower, upper), wide enough not to matter."
            )
        dtype = jnp.result_type(float)
        split = split_params(params, dtype)
        self.model, self.params = stage_fields(model, np.zeros((), dtype), split), split.leaves
        if self.model.surface is not None:
            self.model.surface.refuse_moving(self.bounds[0], self.params)
            check_line(self.model, self.params)

    @property
    def periodic(self) -> bool:
        return bool(self.model.domain and self.model.domain.periodic)

    @property
    def bounds(self) -> tuple[Array, Array]:
        box: Any = self.model.domain
        return jnp.asarray(box.lower, float), jnp.asarray(box.upper, float)

    @property
    def length(self) -> Array:
        """The unit of the weights, which is held fixed."""
        return lax.stop_gradient(self.bounds[1] - self.bounds[0])

    def wrapped(self, x: Array) -> Array:
        """The point of the box that x stands for. x lies within one period of the box."""
        low, high = self.bounds
        if self.periodic:
            x = jnp.where(x < low, x + (high - low), jnp.where(x > high, x - (high - low), x))
        return jnp.where(x < low, low, jnp.where(x > high, high, x))

    def at(self, x: Array) -> tuple[Array, Array]:
        """`ln rho` and `ln D`, which are finite unless the point is masked."""

        def one(x: Array) -> tuple[Array, Array]:
            tensor = diffusivity_at(self.model, x, self.params)
            return log_density_at(self.model, x, self.params), jnp.log(tensor)

        return jnp.vectorize(one)(self.wrapped(x))

    def is_open(self, x: Array) -> Array:
        log_density, log_diffusivity = lax.stop_gradient(self).at(lax.stop_gradient(x))
        return jnp.isfinite(log_density) & jnp.isfinite(log_diffusivity)

    def point(self, name: str, value: Any, masked: bool = False) -> Array:
        """Check that `value` is one position in the box, and not on a mask unless `masked`.

        A bad value that is traced becomes NaN.
        """
        x = jnp.asarray(checks.real(name, value), float)
        if x.shape != ():
            raise ValueError(f"{name} must be one position, not shape {x.shape}. Use jax.vmap.")
        inside, free = _is_inside_and_open(self, x)
        if is_traced(inside):
            return x * jnp.where(inside & (free | masked), 1.0, jnp.nan)
        if not inside:
            raise ValueError(f"{name} = {value} lies outside the domain, {self.model.domain}.")
        if not (free or masked):
            raise ValueError(
                f"{name} = {value} is masked: log_density is not finite there, or D is not "
                f"positive. Choose another {name}."
            )
        return x

    def start(self, value: Any) -> Array:
        """The point x0, which must lie on one side of any membrane."""
        x = self.point("x0", value)
        if self.model.surface is None:
            return x
        is_on = self.model.surface.is_on_membrane(*lax.stop_gradient((x, self.params)))
        if not is_traced(is_on) and is_on:
            raise ValueError(f"x0 = {value} {ON_MEMBRANE}")
        return x * jnp.where(is_on, jnp.nan, 1.0)

    def log_wall_resistance(self, wall: Array, towards: Array, reactivity: Array) -> Array:
        """`ln(1 / (reactivity rho))` in the unit of the weights, with rho on one side of a wall."""
        inset = 8 * jnp.finfo(wall.dtype).eps * (jnp.abs(wall) + self.length)
        log_density = self.at(wall + lax.stop_gradient(jnp.sign(towards - wall) * inset))[0]
        is_partial = (reactivity > 0) & (reactivity < jnp.inf)
        value = -jnp.log(jnp.where(is_partial, reactivity, 1) * self.length) - log_density
        extreme = jnp.where(reactivity > 0, -jnp.inf, jnp.where(reactivity == 0, jnp.inf, jnp.nan))
        return jnp.where(is_partial, value, extreme)

    def nodes(self, start: Array, end: Array, n: int, extra_edges: Array | None = None) -> Nodes:
        """The quadrature on `n` equal pieces.

        Only the two ends carry a derivative: a cut that moved with them would drag its jump along.
        """
        ordinary = self.bounds[0] + GAUSS[0] * self.length
        zero = breakpoints.refuse_moving_breakpoints(self.model, ordinary, self.params)
        fixed, low, high, extra_edges = lax.stop_gradient((self, start, end, extra_edges))
        edges, piece = fixed._parts(low, high, n, extra_edges)
        cut = fixed._cuts(edges[:-1], edges[1:])
        diverges, splits_line = fixed._divergences(edges)
        places = jnp.abs(edges - edges[0])
        edges = edges.at[0].set(start).at[-1].set(end)
        first, last = jnp.stack([edges[:-1], cut], 1), jnp.stack([cut, edges[1:]], 1)
        x = (first[..., None] + (last - first)[..., None] * jnp.array([[GAUSS]])).reshape(-1, 4)
        unit = jnp.where(end < start, -0.5, 0.5) / self.length + zero
        weight = jnp.repeat((last - first) * unit, 2, axis=1)
        # The model is evaluated at no masked point, whose NaN would spread to the gradient.
        is_open = self.is_open(x)
        # A cut beside the rim of a mask leaves a sliver, whose points round onto the rim.
        has_room = jnp.sum(jnp.where(is_open, weight, 0), axis=1) > _SLIVER * weight.sum(axis=1)
        is_open &= (has_room | (places[1:] == places[:-1]))[:, None]
        stand_in = x.ravel()[jnp.argmax(is_open)]
        log_density, log_diffusivity = self.at(jnp.where(is_open, x, stand_in))

        def in_piece(flags: Array) -> Array:
            return jax.ops.segment_max(flags.astype(np.int32), piece, n) > 0

        has_width = places[1:] > places[:-1]
        has_room &= has_width
        # A thin mask lies between open parts. The rim of a wide one leaves its piece open.
        before = lax.cummax(jnp.where(has_room, places[1:], -jnp.inf))
        after = lax.cummin(jnp.where(has_room, places[:-1], jnp.inf), reverse=True)
        is_thin_mask = has_width & ~has_room & (after - before < 2 * places[-1] / n)
        blocked = in_piece(has_width) & ~in_piece(has_room) | in_piece(is_thin_mask | splits_line)
        log_membrane = self._log_membranes(edges, n)
        if log_membrane is not None:
            blocked |= in_piece(log_membrane == jnp.inf)
            weight *= jnp.where(jnp.isnan(log_membrane).any(), jnp.nan, 1.0)
            log_membrane = jnp.where(log_membrane == jnp.inf, -jnp.inf, log_membrane)
        return Nodes(
            x,
            weight,
            jnp.where(is_open, log_density, -jnp.inf),
            jnp.where(is_open, -log_density - log_diffusivity, -jnp.inf),
            log_membrane,
            piece,
            jnp.append(first.ravel(), edges[-1]),
            blocked,
            blocked | in_piece(diverges),
        )

    def _log_membranes(self, edges: Array, n: int) -> Array | None:
        """The log resistance of the membranes in each part, or `None` if the model has none.

        A membrane exactly at an end of the line is not crossed, unless the ends meet round a ring.
        """
        surface, edges = self.model.surface, lax.stop_gradient(edges)
        if surface is None or surface.kind == "jump":
            return None
        span = edges[-1] - edges[0]
        inset = jnp.sign(span) * 8 * jnp.finfo(edges.dtype).eps * jnp.abs(edges).max()
        is_ring = self.periodic & (jnp.abs(span + inset) >= self.length)
        ends = jnp.sort(
            jnp.stack([edges[0] + inset, edges[-1] + jnp.where(is_ring, inset, -inset)])
        )
        edges = jnp.clip(edges.at[-1].add(inset), *ends)
        points, exist = membranes.crossings(surface, edges, self.params)
        logs = membranes.log_resistances(self.model, self.params, points, exist, self.length / n)
        return logs - jnp.log(self.length)

    def _parts(self, start: Array, end: Array, n: int, extra: Array | None) -> tuple[Array, Array]:
        """The edges of the equal pieces and the known breakpoints, and the piece of each part."""
        equal = equal_edges(start, end, n).at[0].set(start).at[-1].set(end)
        pairs = np.minimum(np.arange(n + 1) + np.arange(n + 1) % 2, n)
        even = jnp.where(self.is_coarse, equal[pairs], equal)
        known = breakpoints.locate(
            lambda x: breakpoints.marks(self.model, self.wrapped(x), self.params), equal
        )
        known = known if extra is None else jnp.concatenate([known, extra])
        if not known.size:
            return even, jnp.arange(n)
        inner = jnp.concatenate([even[1:-1], known])
        order = jnp.argsort(jnp.where(end < start, -inner, inner))
        piece = jnp.cumsum(jnp.append(False, order < n - 1))
        return jnp.hstack([start, inner[order], end]), piece

    def _divergences(self, edges: Array) -> tuple[Array, Array]:
        """Find the zeros of `D rho` at which the resistance has no finite integral.

        Returns:
            For each part, whether it ends at such a zero, and whether the line also goes on beyond
            it.
        """
        ends = jnp.stack([edges[:-1], edges[1:]])
        inwards = ends[::-1] - ends
        points = jnp.stack([ends, ends + inwards / 4, ends + inwards * 0.9, ends - inwards / 4])
        at_end, near, far, beyond = -jnp.add(*self.at(points))
        distances = jnp.abs(points[1:3] - ends[None])
        power = (near - far) / jnp.log(distances[1] / distances[0])
        # At a zero that is known only to rounding, the value is finite but as large as that allows.
        rounding = 4 * jnp.finfo(edges.dtype).eps * jnp.abs(ends)
        is_as_large = at_end + jnp.log(rounding) > near + jnp.log(distances[0])
        is_zero = ~jnp.isfinite(at_end) | is_as_large & (ends != edges[0]) & (ends != edges[-1])
        diverges = (
            is_zero & (power > _DIVERGENT) & (power < jnp.inf) & (distances[0] > 8 * rounding)
        )
        is_inside = self.periodic | (self.wrapped(points[3]) == points[3])
        return diverges.any(axis=0), (diverges & jnp.isfinite(beyond) & is_inside).any(axis=0)

    def _cuts(self, start: Array, end: Array) -> Array:
        """Locate any jump within each part, by bisecting towards the larger second difference.

        In a smooth part the result is arbitrary, and any cut serves as well as another.
        """

        def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            x = equal_edges(*ends, 4)
            f = jnp.stack(self.at(x))
            f = jnp.where(jnp.isfinite(f), f, _MASKED_LOG)
            bend = jnp.sum(jnp.abs(f[:, 0:3:2] - 2 * f[:, 1:4:2] + f[:, 2:5:2]), axis=0)
            return tree_where(bend[0] > bend[1], (x[0], x[2]), (x[2], x[4]))

        low, high = lax.fori_loop(0, _BISECTIONS, halve, (start, end))
        return (low + high) / 2


def checked_reactivity(value: Any, shape: tuple[int, ...], form: str) -> Array:
    rates = checks.real("reactivity", jnp.asarray(value, float) if is_traced(value) else value)
    if rates.shape != shape or not (is_traced(rates) or np.all(rates >= 0)):
        raise ValueError(f"reactivity must be {form}, 0 or more, not {value}.")
    return jnp.asarray(rates, float)


def equal_edges(start: Array, end: Array, n: int) -> Array:
    """The `n + 1` edges of equal pieces, along a new first axis."""
    shares = np.linspace(-1, 1, n + 1).reshape(-1, *[1] * start.ndim)
    return ((start + end) / 2)[None] + ((end - start) / 2)[None] * shares.astype(start.dtype)


@compiled
def _is_inside_and_open(line: Line, x: Array) -> tuple[Array, Array]:
    return contains(line.model.domain, x), line.is_open(x)


class Lattice(NamedTuple):
    """Equal finite volumes on a model's box."""

    nodes: Nodes  # Of the half cells.
    generator: Generator
    bounds: tuple[Array, Array]
    length: Array  # The unit of the generator's integrals.
    log_escape: Array | None  # The conductance from each end's cell through its wall.


@compiled_for_each(1)
def lattice(line: Line, n_cells: int) -> Lattice:
    """Divide the box into `n_cells` equal cells, and integrate the generator on them."""
    nodes = line.nodes(*line.bounds, 2 * n_cells)
    # A face joins the upper half of one cell to the lower half of the next.
    face = (nodes.piece - 1) % (2 * n_cells) // 2
    log_mass = nodes.integral(nodes.log_density, nodes.piece // 2, n_cells)
    log_resistance = nodes.resistance(face, n_cells)
    blocked = jnp.roll(nodes.blocked, -1).reshape(-1, 2).any(axis=1)
    generator = finite_volumes(log_mass, log_resistance, blocked, line.periodic)
    log_escape = None
    if line.reactivity is not None:
        ends, half_cells = jnp.stack(line.bounds), nodes.resistance()[np.array([0, -1])]
        at_walls = jax.vmap(line.log_wall_resistance)(ends, ends[::-1], line.reactivity)
        log_escape = -membranes.log_sum(half_cells, at_walls)
        log_escape = jnp.where(nodes.impassable[np.array([0, -1])], -jnp.inf, log_escape)
    return Lattice(nodes, generator, line.bounds, line.length, log_escape)
