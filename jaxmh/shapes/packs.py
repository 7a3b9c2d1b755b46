"""A sphere, and packs of them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmh._support import checks
from jaxmh._support.field import Point
from jaxmh._support.marks import marked
from jaxmh._support.pytrees import is_traced, tree_where
from jaxmh.shapes import clearance, neighbours
from jaxmh.shapes.clearance import FEW_SPHERES
from jaxmh.shapes.parametric import shape_of
from jaxmh.surface import Place, Shape

Numbers = ArrayLike | Sequence[Any] | Callable[[Any], Any]

# In radii. Nearer to a centre than this the normal is set to 0, because its derivatives would
# overflow.
_CENTRE_RADIUS = 1e-4
# The cell labels of a sphere's periodic images repeat after this many periods.
_LABELLED_IMAGES = 8


def sphere(centre: Numbers, radius: Numbers) -> Shape:
    """The signed distance from a sphere, a circle, or on a line the two ends of an interval.

    Args:
        centre: One point. If it has fewer axes than x, the shape is a cylinder along the rest.
        radius: The radius. This and `centre` may be functions of `params`.

    Returns:
        A function of `(x, params)` that is negative inside, to pass to `jaxmh.Surface`.

    Example:
        >>> float(jaxmh.shapes.sphere([0.0, 0.0], 1.0)([3.0, 4.0]))
        4.0
        >>> float(jaxmh.shapes.sphere([0.0, 0.0], lambda p: p["R"])([3.0, 4.0], {"R": 2.0}))
        3.0
    """
    return shape_of(_one_sphere, centre=centre, radius=radius)


def _one_sphere(centre: Any, radius: Any) -> Shape:
    point = checks.real("centre", centre)
    if point.ndim > 1:
        raise ValueError(f"centre must be one point, not shape {point.shape}. Use shapes.spheres.")
    return _Spheres(point.reshape(1, -1), checks.positive("radius", radius), None)


def spheres(centres: Numbers, radii: Numbers, period: Numbers | None = None) -> Shape:
    """The signed distance from the nearest of many spheres. Its cost does not grow with them.

    They may be spread evenly or in clusters. Far from all of them, it may be the distance from one
    that is not quite the nearest: that takes 13 spheres within twice the true distance, or a point
    beyond the pack on an open axis, by more than the largest diameter.

    Each argument may be traced, or a function of `params`. With more than six spheres, only `radii`
    may.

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
    build = functools.partial(_Spheres, radii_may_change=callable(radii))
    return shape_of(build, centres=centres, radii=radii, period=period)


class _Spheres(Shape):
    def __init__(
        self, centres: Any, radii: Any, period: Any, radii_may_change: bool = False
    ) -> None:
        points, sizes = checks.real("centres", centres), checks.real("radii", radii)
        if points.ndim != 2 or not len(points) or not 1 <= points.shape[1] <= 3:
            raise ValueError(
                f"centres must be (spheres, axes), with 1 to 3 axes, not {points.shape}."
            )
        if sizes.shape not in ((), points.shape[:1]):
            raise ValueError(f"radii has shape {sizes.shape}, but there are {len(points)} centres.")
        n_axes, sizes = points.shape[1], sizes + np.zeros(len(points), sizes.dtype)
        each: Any = period if isinstance(period, Sequence) or np.ndim(period) else [period] * n_axes
        if len(each) != n_axes:
            raise ValueError(f"period = {period} needs one entry for each of {n_axes} axes.")
        if is_traced((points, each)) and len(points) > FEW_SPHERES:
            raise TypeError(
                f"A pack of more than {FEW_SPHERES} spheres is sorted into a table, so only its "
                "radii can be traced, or depend on params."
            )
        self.centres, self.radii, self.table = points, sizes, None
        self.is_periodic = [p is not None for p in each]
        periods = [0.0 if p is None else checks.positive("period", p) for p in each]
        self.periods: Any = (jnp if is_traced(periods) else np).array(periods)
        if not is_traced(points) and not np.isfinite(points).all():
            raise ValueError("centres must be finite.")
        if not is_traced((points, sizes, periods)):
            if not np.all((sizes > 0) & (sizes < np.inf)):
                raise ValueError("radii must be positive and finite.")
            neighbours.refuse_overlap(points, sizes, self.periods)
        if len(points) > FEW_SPHERES:
            known = None if radii_may_change or is_traced(sizes) else sizes
            self.table = neighbours.table_of(points, known, self.periods)

    def is_sound(self, params: Any) -> Any:
        if not is_traced(numbers := (self.centres, self.radii, self.periods)):
            return True
        first, second = np.triu_indices(len(self.radii) if self.table is None else 0, 1)
        if self.table is not None:
            bounds = neighbours.largest_radii(self.centres, self.periods)
            first, second = neighbours.pairs_within(self.centres, bounds, bounds, self.periods)
        centres, radii, periods = lax.stop_gradient(tuple(map(jnp.asarray, numbers)))
        sizes = neighbours.less_rounding(centres, radii)
        offsets = self._offsets(list(centres[first].T), list(centres[second].T))[0]
        is_apart = sum((each / (sizes[first] + sizes[second])) ** 2 for each in offsets) >= 1
        fits = (2 * jnp.max(sizes) <= periods) | ~np.array(self.is_periodic)
        return jnp.all((radii > 0) & (sizes < jnp.inf)) & jnp.all(is_apart) & jnp.all(fits)

    def place(self, x: Point, params: Any) -> Place:
        n_spheres, n_axes = self.centres.shape
        if x.size < n_axes:
            raise ValueError(f"x has {x.size} axes, but the centres have {n_axes}.")
        coordinates = [x[i] for i in range(n_axes)] if x.ndim else [x]
        nearest, *centre, radius = self._nearest(lax.stop_gradient(coordinates))
        offsets, images = self._offsets(coordinates, centre)
        offsets = [offset / radius for offset in offsets]
        square = sum(offset * offset for offset in offsets)
        has_normal = square > _CENTRE_RADIUS**2
        length = jnp.sqrt(jnp.where(has_normal, square, 1))
        normal = [jnp.where(has_normal, offset / length, 0) for offset in offsets]
        bend = 1 - 1 / length  # g times the curvature, along each direction of the surface.
        label = nearest + n_spheres * sum(
            _LABELLED_IMAGES**axis * (jnp.asarray(image, np.int32) % _LABELLED_IMAGES)
            for axis, image in enumerate(images)
        )
        numbers = self.centres, self.radii, self.periods
        sources = x, nearest, *(each.astype(x.dtype) for each in numbers)
        distance = radius * jnp.where(has_normal, length - 1, -1)
        normal = jnp.stack(normal + [0 * length] * (x.size - n_axes)).reshape(x.shape)
        distance, normal, label = (
            marked(clearance.of_spheres, each, *sources) for each in (distance, normal, label)
        )
        return Place(
            x,
            distance,
            normal,
            (n_axes - 1) * bend,
            bend * bend if n_axes == 3 else jnp.zeros_like(bend),
            distance < 0,
            jnp.where(distance < 0, label, -1),
            radius + self.periods.max().astype(x.dtype),
        )

    def _offsets(self, coordinates: list[Array], centre: list[Any]) -> tuple[list[Any], list[Any]]:
        """For each axis, the offset from the centre's nearest periodic image, and its index."""
        offsets, images = [], []
        for axis, (x, middle) in enumerate(zip(coordinates, centre, strict=True)):
            period, wraps = self.periods[axis].astype(x.dtype), self.is_periodic[axis]
            images.append(jnp.floor((x - middle) * (1 / period) + 0.5) if wraps else 0)
            offsets.append(x - middle - period * images[-1] if wraps else x - middle)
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
