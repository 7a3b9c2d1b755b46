"""Signed distances for `jaxmh.Surface`. Each is a function of `(x, params)`, negative inside."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmh._support import checks, neighbours
from jaxmh._support.field import Point
from jaxmh._support.marks import mark_breakpoints
from jaxmh._support.pytrees import is_traced, tree_where
from jaxmh.fields import count_at_or_below
from jaxmh.surface import Place, Shape

__all__ = ["planes", "sphere", "spheres"]

_FEW_SPHERES = 6  # Up to this many spheres are all tried. More get a table of neighbours.
# In radii. Nearer to a centre than this the normal is set to 0, because its derivatives would
# overflow.
_CENTRE_RADIUS = 1e-4
# The cell labels of a sphere's periodic images repeat after this many periods.
_LABELLED_IMAGES = 8


def sphere(centre: ArrayLike | Sequence[Any], radius: ArrayLike) -> Shape:
    """The signed distance from a sphere, a circle, or on a line the two ends of an interval.

    Args:
        centre: One point. If it has fewer axes than x, the shape is a cylinder along the rest.
        radius: The radius.

    Returns:
        A function of `(x, params)` that is negative inside, to pass to `jaxmh.Surface`.

    Example:
        >>> float(jaxmh.shapes.sphere([0.0, 0.0], 1.0)([3.0, 4.0]))
        4.0
    """
    point = checks.real("centre", jnp.asarray(centre) if is_traced(centre) else centre)
    if point.ndim > 1:
        raise ValueError(f"centre must be one point, not shape {point.shape}. Use shapes.spheres.")
    return spheres(point.reshape(1, -1), checks.positive("radius", radius))


def spheres(
    centres: ArrayLike | Sequence[Any],
    radii: ArrayLike | Sequence[float],
    period: float | Sequence[float | None] | None = None,
) -> Shape:
    """The signed distance from the nearest of many spheres. Its cost does not grow with them.

    They may be spread evenly or in clusters. Far from all of them, it may be the distance from one
    that is not quite the nearest: that takes 13 spheres within twice the true distance, or a point
    beyond the pack on an open axis, by more than the largest diameter.

    Args:
        centres: An array `(spheres, axes)`. With fewer axes than x they are cylinders.
        radii: One for each, or one for all. Spheres may touch, but not overlap.
        period: The period of the pack, or one for each axis with `None` for an open one.

    Returns:
        A function of `(x, params)` that is negative inside a sphere, to pass to `jaxmh.Surface`.

    Example:
        >>> array = jaxmh.shapes.spheres([[0.5, 0.5]], 0.25, period=1.0)
        >>> float(array([7.5, 0.5]))
        -0.25
    """
    points, sizes = checks.real("centres", centres), checks.real("radii", radii)
    if points.ndim != 2 or not len(points) or not 1 <= points.shape[1] <= 3:
        raise ValueError(f"centres must be (spheres, axes), with 1 to 3 axes, not {points.shape}.")
    if sizes.shape not in ((), points.shape[:1]):
        raise ValueError(f"radii has shape {sizes.shape}, but there are {len(points)} centres.")
    n_axes, sizes = points.shape[1], sizes + np.zeros(len(points), sizes.dtype)
    each: Any = period if np.ndim(period) else [period] * n_axes  # pyright: ignore
    if len(each) != n_axes:
        raise ValueError(f"period = {period} needs one entry for each of {n_axes} axes.")
    if is_traced(each) or (is_traced((points, sizes)) and len(points) > _FEW_SPHERES):
        raise TypeError("A pack of spheres is sorted into a table, so it cannot be traced.")
    periods = np.array([0.0 if p is None else checks.positive("period", p) for p in each])
    if not is_traced((points, sizes)):
        if not (np.isfinite(points).all() and np.all((sizes > 0) & (sizes < np.inf))):
            raise ValueError("centres must be finite, and radii positive and finite.")
        neighbours.refuse_overlap(points, sizes, periods)
    return _Spheres(points, sizes, periods)


class _Spheres(Shape):
    def __init__(self, centres: Any, radii: Any, periods: np.ndarray) -> None:
        self.centres, self.radii, self.periods = centres, radii, periods
        self.table = (
            neighbours.table_of(centres, radii, periods) if len(radii) > _FEW_SPHERES else None
        )

    def place(self, x: Point) -> Place:
        n_spheres, n_axes = self.centres.shape
        if x.size < n_axes:
            raise ValueError(f"x has {x.size} axes, but the centres have {n_axes}.")
        coordinates = [x[i] for i in range(n_axes)] if x.ndim else [x]
        index, *centre, radius = self._nearest(lax.stop_gradient(coordinates))
        offsets, images = self._offsets(coordinates, centre)
        offsets = [offset / radius for offset in offsets]
        square = sum(offset * offset for offset in offsets)
        has_normal = square > _CENTRE_RADIUS**2
        length = jnp.sqrt(jnp.where(has_normal, square, 1))
        distance = radius * jnp.where(has_normal, length - 1, -1)
        normal = [jnp.where(has_normal, offset / length, 0) for offset in offsets]
        bend = 1 - 1 / length  # g times the curvature, along each direction of the surface.
        for axis, image in enumerate(images):
            index += (
                n_spheres
                * _LABELLED_IMAGES**axis
                * (jnp.asarray(image, np.int32) % _LABELLED_IMAGES)
            )
        return Place(
            x,
            distance,
            jnp.stack(normal + [0 * length] * (x.size - n_axes)).reshape(x.shape),
            (n_axes - 1) * bend,
            bend * bend if n_axes == 3 else jnp.zeros_like(bend),
            distance < 0,
            jnp.where(distance < 0, index, -1),
            radius + float(self.periods.max()),
        )

    def _offsets(self, coordinates: list[Array], centre: list[Any]) -> tuple[list[Any], list[Any]]:
        """For each axis, the offset from the centre's nearest periodic image, and its index."""
        offsets, images = [], []
        for x, middle, period in zip(coordinates, centre, self.periods.tolist(), strict=True):
            images.append(jnp.floor((x - middle) * (1 / period) + 0.5) if period else 0)
            offsets.append(x - middle - period * images[-1] if period else x - middle)
        return offsets, images

    def _nearest(self, coordinates: list[Array]) -> list[Array]:
        """The number, the centre and the radius of the sphere whose surface is nearest."""
        dtype = coordinates[0].dtype
        columns = [jnp.asarray(column, dtype) for column in (*self.centres.T, self.radii)]

        def gap(*sphere: Array) -> Array:
            offsets = self._offsets(coordinates, list(sphere[:-1]))[0]
            return sphere[-1] * (jnp.sqrt(sum((each / sphere[-1]) ** 2 for each in offsets)) - 1)

        if self.table is None:
            best, *others = (
                [jnp.asarray(i, np.int32), *(column[i] for column in columns)]
                for i in range(len(self.radii))
            )
            for other in others:
                best = tree_where(gap(*other[1:]) < gap(*best[1:]), other, best)
            return best
        near, rows = self.table.near(coordinates), jnp.stack(columns, axis=1)
        gaps = gap(*rows.at[near].get(mode="promise_in_bounds").T)
        index = jnp.max(jnp.where(gaps <= jnp.min(gaps), near, 0))
        return [index, *rows.at[index].get(mode="promise_in_bounds")]


def planes(
    positions: ArrayLike | Sequence[float], axis: int = 0, period: float | None = None
) -> Shape:
    """The distance from the nearest of some parallel planes, or of points on a line.

    It is negative below the first plane, and changes its sign at each.

    Args:
        positions: Where the planes cut the axis, in rising order.
        axis: The axis that is normal to them.
        period: If given, the planes repeat. They must then span less than one period.

    Returns:
        A function of `(x, params)`, to pass to `jaxmh.Surface`.

    Example:
        >>> float(jaxmh.shapes.planes([0.0, 1.0])(0.25))
        0.25
    """
    knots = checks.real("positions", jnp.asarray(positions) if is_traced(positions) else positions)
    if knots.ndim > 1 or not knots.size:
        raise ValueError(f"positions must list one plane or more, not have shape {knots.shape}.")
    knots, period = knots.reshape(-1), None if period is None else checks.positive("period", period)
    if not is_traced((knots, period)):
        ends = knots if period is None else np.append(knots, knots[0] + period)
        if not (np.isfinite(knots).all() and np.all(np.diff(ends) > 0)):
            raise ValueError(f"positions must rise, and span less than any period: {positions}.")
    return _Planes(knots, checks.count("axis", axis, 0, 2), period)


class _Planes(Shape):
    def __init__(self, positions: Any, axis: int, period: Any) -> None:
        self.positions, self.axis, self.period = positions, axis, period

    def place(self, x: Point) -> Place:
        if self.axis >= x.size:
            raise ValueError(f"The planes have axis = {self.axis}, but x has {x.size} axes.")
        along, knots = x[self.axis] if x.ndim else x, jnp.asarray(self.positions, x.dtype)
        turns = period = zero = jnp.zeros((), x.dtype)
        ends = jnp.array([-jnp.inf, jnp.inf], x.dtype)
        if self.period is not None:
            period = jnp.asarray(self.period, x.dtype)
            turns = jnp.floor((along - knots[0]) / period)
            along, ends = along - period * turns, jnp.stack([knots[-1] - period, knots[0] + period])
        along = mark_breakpoints(along, knots, jumps=False)
        slab, bounds = count_at_or_below(knots, along), jnp.hstack([ends[0], knots, ends[1]])
        above, below = along - bounds[slab], bounds[slab + 1] - along
        slab += len(knots) * jnp.asarray(turns, np.int32)
        side = jnp.where(slab % 2 == 0, -1, 1).astype(x.dtype)
        slope = jnp.where(above < below, side, -side)
        normal = jnp.where((np.arange(x.size) == self.axis).reshape(x.shape), slope, 0)
        distance = side * jnp.where(above < below, above, below)
        return Place(x, distance, normal, zero, zero, side < 0, slab, period)
