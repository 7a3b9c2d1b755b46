"""Where a model jumps, or has a membrane or a curved wall: the zeros of a signed distance."""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmh._support import checks, tensors
from jaxmh._support.field import Field, Point, UncheckedField
from jaxmh._support.pytrees import Pytree, is_traced, static

_ONE_NUMBER = "Return one number for one point."
# If the normals at the two ends of a move have a larger cosine than this, the move has only grazed
# a curved surface, and has not passed through a thin part.
_GRAZING_COSINE = 0.7
NO_FOOT = 1e9  # The size of a level set's distance where its nearest point was not found.


class Place(NamedTuple):
    """The geometry of the surface as seen from a point x.

    Below, g is the signed distance and H is its Hessian. The surface divides space into connected
    parts, which are called cells.
    """

    x: Point
    distance: Array
    normal: Point  # The gradient of g, or 0 where there is none.
    trace: Array  # The trace of g H.
    minors: Array  # The sum of the principal 2 x 2 minors of g H, whose determinant is 0.
    is_inside: Array
    cell: Array | None  # A label of the connected part of space, if that is known.
    extent: Array  # The size of the numbers besides x from which g was computed, for `rounding`.
    # Among several surfaces: the labels that all of them give x, and -1 where the nearest one has
    # its own outside on the side that is inside here.
    compartment: tuple[Array, ...] | None = None
    orientation: Array | None = None

    @property
    def has_foot(self) -> Array:
        return jnp.abs(self.distance) != NO_FOOT

    @property
    def outside(self) -> Any:
        """The side to which a permeability refers."""
        return 1.0 if self.orientation is None else self.orientation

    @property
    def side(self) -> Array:
        """-1 inside, and 1 outside."""
        return jnp.where(self.is_inside, -1, 1).astype(self.x.dtype)

    @property
    def foot(self) -> Point:
        """The nearest point of the surface."""
        return self.x - self.distance * self.normal

    @property
    def mirrored(self) -> Point:
        """The mirror image of x in the surface."""
        return self.x - 2 * self.distance * self.normal

    @property
    def rounding(self) -> Array:
        """The distance within which rounding may put a point on either side."""
        size = jnp.sum(jnp.abs(self.x)) + 2 * self.extent
        return lax.stop_gradient(jnp.finfo(self.x.dtype).eps * size)

    def tolerance(self, step: Array) -> Array:
        """A length that is negligible against this step length, but well above rounding error."""
        return lax.stop_gradient(math.sqrt(jnp.finfo(self.x.dtype).eps) * step + 4 * self.rounding)

    def beside(self, step: Array, side: Any) -> Point:
        """The foot, moved just off the surface: to the inside for `side = -1`, or outside for 1."""
        return self.foot + side * self.tolerance(step) * self.normal

    def area_ratio(self, multiple: int) -> Array:
        """The Jacobian `det(I - multiple g H)` along the surface of the map `x - multiple g n`.

        With `multiple = 1` that map leads to the foot, and with 2 to the mirror image.
        """
        return 1 - multiple * self.trace + multiple**2 * self.minors

    def shares_cell_with(self, other: "Place") -> Array:
        """Whether `other` is surely in the same cell as this point.

        Without labels, two points on one side count as parted if each lies behind the other's
        tangent plane. Detailed balance needs the answer to be the same from both ends of a move.
        """
        is_clear = (self.is_inside == other.is_inside) & (jnp.abs(other.distance) > other.rounding)
        for own, others in zip(self.compartment or (), other.compartment or (), strict=True):
            is_clear &= own == others
        if self.cell is not None:
            return is_clear & (self.cell == other.cell)

        def is_behind_tangent(a: Place, b: Place) -> Array:
            return a.side * (a.distance + jnp.sum(a.normal * (b.x - a.x))) < 0

        is_between = is_behind_tangent(self, other) & is_behind_tangent(other, self)
        return is_clear & ~(is_between & (jnp.sum(self.normal * other.normal) < _GRAZING_COSINE))


class Shape:
    """A signed distance of `jaxmh.shapes`, which knows its curvature and its cells."""

    knows_cells = True

    def place(self, x: Point, params: Any) -> Place:
        raise NotImplementedError

    def is_sound(self, params: Any) -> Any:
        """Whether its numbers are valid. Those that are known have been checked, or raise here."""
        raise NotImplementedError

    def is_regular(self, x: Point, params: Any) -> Any:
        """Whether the part of it that is nearest to x has a normal."""
        return True

    def __call__(self, x: ArrayLike, params: Any = None) -> Array:
        """The signed distance of one point."""
        return self.place(self._point(x), params).distance

    def cell(self, x: ArrayLike, params: Any = None) -> Array:
        """A whole number that is the same throughout each connected part of space."""
        if not self.knows_cells:
            raise TypeError("A level set does not know the connected parts of space.")
        return jnp.asarray(self.place(self._point(x), params).cell)

    def _point(self, x: ArrayLike) -> Point:
        point = checks.position("x", x)
        if point.ndim > 1:
            raise ValueError(f"A shape takes one point, not shape {point.shape}. Use jax.vmap.")
        return point


class Surface(Pytree):
    """A surface across which D and rho may jump, and which may be a membrane or a wall.

    When a model declares its surface, a step has weak order 1 there and still keeps rho exact.
    With c the concentration on each side, the inward flux is
    `permeability (c_out - c_in rho_out / rho_in)`. If one side is masked, the surface is a wall.

    Args:
        distance: The true signed distance `(x, params)`, negative inside, as from `jaxmh.shapes`.
            It is also called beyond the model's `Box`, whose period it must share.
        permeability: A number, or a function of `(x, params)` on the surface. `inf` is a plain
            jump, and 0 is a wall.
        cell: For a distance of your own or a level set, a function of `(x, params)` whose value
            labels each connected part of space. Without it a long step may, rarely, pass a thin
            part.

    Example:
        >>> ball = jaxmh.shapes.sphere([0.0, 0.0], 1.0)
        >>> model = jaxmh.Model(lambda x, p: 1.0, dim=2, surface=jaxmh.Surface(ball, 0.0))
        >>> step, key = jaxmh.metropolis(model, dt=0.01), jax.random.key(0)
        >>> x = jaxmh.simulate(step, key, jnp.zeros(2), n_steps=100, n_paths=1000).x
        >>> bool(jnp.all(jax.vmap(ball)(x) < 0))
        True
    """

    distance: Field
    permeability: Field | None  # None for a plain jump.
    places: Field
    kind: Literal["jump", "membrane", "wall"] = static()  # As far as is known without params.
    soundness: Field | None = None  # For a shape, it is 1 if the shape's numbers are valid.
    regularity: Field | None = None  # For a shape, it is 1 if that has a normal near x.

    def __init__(
        self,
        distance: Callable[[Any, Any], Any],
        permeability: ArrayLike | Callable[[Any, Any], Any] = math.inf,
        *,
        cell: Callable[[Any, Any], Any] | None = None,
    ) -> None:
        self.distance = Field("distance", distance, 0, _ONE_NUMBER)
        cells = None if cell is None else Field("cell", cell, 0, _ONE_NUMBER)
        shape = distance if isinstance(distance, Shape) else None
        place = jax.tree_util.Partial(_place_by_autodiff, self.distance, cells)
        if shape is not None and cell is None:
            place = shape.place
        elif shape is not None and not shape.knows_cells:
            place = jax.tree_util.Partial(functools.partial(_with_cell, shape), cells)
        if shape is not None:
            is_sound = functools.partial(_is_sound, shape)
            self.soundness = Field("distance", is_sound, 0, "")
        if shape is not None and type(shape).is_regular is not Shape.is_regular:
            self.regularity = Field("distance", shape.is_regular, 0, "")
        self.places, self.kind = UncheckedField("distance", place), "membrane"
        if not callable(permeability):
            value = checks.non_negative("permeability", permeability)
            if not is_traced(value) and value in (0, math.inf):
                self.kind = "jump" if value else "wall"
            permeability = jax.tree_util.Partial(_constant, value)
        field = Field("permeability", permeability, 0, _ONE_NUMBER)
        self.permeability = None if self.kind == "jump" else field

    @property
    def members(self) -> tuple["Surface", ...]:
        """Itself alone, where several surfaces would be listed."""
        return (self,)

    def distance_at(self, x: Point, params: Any) -> Array:
        return self.distance.at(x, params)

    def at(self, x: Point, params: Any) -> Place:
        """The distance, the normal and the curvature of the surface, as seen from x."""
        place: Any = self.places.at(x, params)
        return place

    def permeability_at(self, foot: Point, params: Any) -> Array:
        """The permeability at a point of the surface. It is infinite at a plain jump."""
        if self.permeability is None:
            return jnp.full((), jnp.inf, foot.dtype)
        return self.permeability.at(foot, params)

    def is_sound(self, x: Point, params: Any) -> Any:
        """Whether the numbers of its shape are valid, for parameters that may be traced."""
        return self.soundness is None or self.soundness.at(x, params) > 0

    def is_regular(self, x: Point, params: Any) -> Any:
        """False if it is a level set whose function has no gradient on the zeros near x."""
        return self.regularity is None or self.regularity.at(x, params) > 0

    def is_on_membrane(self, x: Point, params: Any) -> Array:
        """Whether x lies exactly on the surface, at a point where that is a membrane or a wall."""
        return (self.distance.at(x, params) == 0) & (self.permeability_at(x, params) < jnp.inf)


def off_membranes(surface: Any, x: Point, params: Any) -> Point:
    """A start, or NaN if it lies on a membrane, where it belongs to neither side."""
    if surface is None or surface.kind == "jump":
        return x
    return jnp.where(surface.is_on_membrane(x, params), jnp.nan, x)


def _constant(value: Any, x: Point, params: Any) -> Any:
    return value


def _is_sound(shape: Shape, x: Point, params: Any) -> Any:
    return shape.is_sound(params)


def _with_cell(shape: Shape, cell: Field, x: Point, params: Any) -> Place:
    return shape.place(x, params)._replace(cell=cell.at(x, params))


def _place_by_autodiff(distance: Field, cell: Field | None, x: Point, params: Any) -> Place:
    """The `Place` of x for a user's own distance, from its gradient and its Hessian."""

    def with_slope(x: Point) -> tuple[Point, tuple[Array, Point]]:
        value, slope = jax.value_and_grad(distance.at)(x, params)
        return slope, (value, slope)

    hessian, (value, normal) = jax.jacfwd(with_slope, has_aux=True)(x)
    bend = (value * hessian).reshape(x.size, x.size)
    # At the centre of a sphere there is no normal.
    normal, bend = (jnp.where(jnp.isfinite(each), each, 0) for each in (normal, bend))
    trace = jnp.sum(tensors.diagonal(bend))
    minors = (trace * trace - jnp.sum(bend * bend)) / 2
    label = None if cell is None else cell.at(x, params)
    return Place(x, value, normal, trace, minors, value < 0, label, jnp.abs(value))
