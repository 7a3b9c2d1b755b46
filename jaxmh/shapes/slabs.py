"""Parallel planes, or points on a line."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxmh._support import checks
from jaxmh._support.field import Point
from jaxmh._support.marks import marked
from jaxmh._support.pytrees import is_traced
from jaxmh.fields import count_at_or_below
from jaxmh.shapes.parametric import shape_of
from jaxmh.surface import Place, Shape


def planes(
    positions: ArrayLike | Sequence[Any] | Callable[[Any], Any],
    axis: int = 0,
    period: float | Callable[[Any], Any] | None = None,
) -> Shape:
    """The distance from the nearest of some parallel planes, or of points on a line.

    It is negative below the first plane, and changes its sign at each.

    Args:
        positions: Where the planes cut the axis, in rising order. This and `period` may be
            functions of `params`.
        axis: The axis that is normal to them.
        period: If given, the planes repeat. They must then span less than one period.

    Returns:
        A function of `(x, params)`, to pass to `jaxmh.Surface`.

    Example:
        >>> float(jaxmh.shapes.planes([0.0, 1.0])(0.25))
        0.25
    """
    build = functools.partial(_Planes, axis=checks.count("axis", axis, 0, 2))
    return shape_of(build, positions=positions, period=period)


class _Planes(Shape):
    def __init__(self, positions: Any, period: Any, axis: int) -> None:
        knots = checks.real("positions", positions)
        if knots.ndim > 1 or not knots.size:
            raise ValueError(
                f"positions must list one plane or more, not have shape {knots.shape}."
            )
        self.positions, self.axis = knots.reshape(-1), axis
        self.period = None if period is None else checks.positive("period", period)
        if not (is_traced((knots, self.period)) or self.is_sound(None)):
            raise ValueError(f"positions must rise, and span less than any period: {positions}.")

    def is_sound(self, params: Any) -> Any:
        xp, ends = jnp if is_traced((self.positions, self.period)) else np, self.positions
        ends = ends if self.period is None else xp.append(ends, ends[0] + self.period)
        return xp.isfinite(ends).all() & xp.all(xp.diff(ends) > 0)

    def place(self, x: Point, params: Any) -> Place:
        if self.axis >= x.size:
            raise ValueError(f"The planes have axis = {self.axis}, but x has {x.size} axes.")
        along, knots = x[self.axis] if x.ndim else x, jnp.asarray(self.positions, x.dtype)
        turns = period = zero = jnp.zeros((), x.dtype)
        ends = jnp.array([-jnp.inf, jnp.inf], x.dtype)
        if self.period is not None:
            period = jnp.asarray(self.period, x.dtype)
            turns = jnp.floor((along - knots[0]) / period)
            along, ends = along - period * turns, jnp.stack([knots[-1] - period, knots[0] + period])
        slab, bounds = count_at_or_below(knots, along), jnp.hstack([ends[0], knots, ends[1]])
        above, below = along - bounds[slab], bounds[slab + 1] - along
        slab += len(knots) * jnp.asarray(turns, np.int32)
        side = jnp.where(slab % 2 == 0, -1, 1).astype(x.dtype)
        slope = jnp.where(above < below, side, -side)
        normal = jnp.where((np.arange(x.size) == self.axis).reshape(x.shape), slope, 0)
        distance = marked("table", side * jnp.where(above < below, above, below), x, knots, period)
        return Place(x, distance, normal, zero, zero, side < 0, slab, period)
