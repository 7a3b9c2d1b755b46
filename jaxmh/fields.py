"""Tables and layers as functions of x, for use inside `diffusivity` and `log_density`."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmh._support import checks, cubic
from jaxmh._support.marks import marked
from jaxmh._support.pytrees import is_traced

__all__ = ["interpolate", "layers"]

_FEW_KNOTS = 16  # Up to here, comparing with every knot is faster than a search.
_PERIOD_TOLERANCE = 1e-6  # A grid whose span is this close to the period repeats its first point.


def interpolate(
    x: ArrayLike,
    grid: ArrayLike | Sequence[Any],
    values: ArrayLike | Sequence[Any],
    *,
    period: float | Sequence[float | None] | None = None,
    smooth: bool = False,
) -> Array:
    """Interpolate a table along each axis, linearly or by a cubic spline.

    The result is constant beyond the ends, and differentiable in `values`. The linear one never
    leaves the range of the neighbouring values, so positive stays positive.

    A NaN (or infinite) entry fills its own cell, the points nearest to it, and is left out of its
    neighbours' values. A scheme rejects moves into such a cell, which makes it a wall.

    Args:
        x: A position, or an array of them. With a tuple of axes, the last axis holds coordinates.
        grid: Rising or falling positions, or a tuple with one such array per axis.
        values: One entry per grid point. Further axes make it a vector or a tensor.
        period: The period, or one per axis with `None` for an axis that has ends. It must exceed
            the grid's span, or equal it if the last point repeats the first.
        smooth: Whether to take the cubic spline, which has the two derivatives that
            `shapes.level_set` needs. Its ends are not-a-knot. It may overshoot the values, which
            must all be finite.

    Returns:
        The value at each position, followed by any further axes of `values`.

    Example:
        >>> float(jaxmh.fields.interpolate(0.25, [0.0, 1.0], [1.0, 3.0]))
        1.5
    """
    point = checks.position("x", x)
    several = isinstance(grid, tuple) and all(np.ndim(axis) > 0 for axis in grid)
    axes = [checks.real("grid", axis) for axis in (grid if several else [grid])]  # pyright: ignore
    periods = list(period) if isinstance(period, Sequence | np.ndarray) else [period] * len(axes)
    table = checks.real("values", values)
    sizes = tuple(axis.size for axis in axes)
    if any(axis.ndim != 1 or axis.size < 2 for axis in axes):
        raise ValueError(
            "grid must be one axis of two or more positions, or a tuple of such axes, "
            f"but has shape {[axis.shape for axis in axes]}."
        )
    if table.shape[: len(axes)] != sizes:
        raise ValueError(f"values has shape {table.shape}, but the grid needs {sizes} first.")
    if len(periods) != len(axes):
        raise ValueError(f"period = {period} needs one entry for each of {len(axes)} axes.")
    if several and point.shape[-1:] != (len(axes),):
        raise ValueError(f"x has shape {point.shape}, but the grid has {len(axes)} axes.")

    coordinates = [point[..., i] for i in range(len(axes))] if several else [point]
    if smooth:
        return _spline(coordinates, axes, periods, table)
    cells = [_locate(*one) for one in zip(coordinates, axes, periods, strict=True)]
    rows = jnp.asarray(table.reshape(-1, *table.shape[len(axes) :]), point.dtype)
    has_gaps = is_traced(table) or not np.isfinite(table).all()
    sources = point, rows, *filter(is_traced, [*axes, *periods])
    return marked("table with gaps" if has_gaps else "table", _blend(rows, sizes, cells), *sources)


def layers(
    x: ArrayLike, edges: ArrayLike | Sequence[Any], values: ArrayLike | Sequence[Any]
) -> Array:
    """Look up a piecewise constant function. A point on an edge belongs to the layer above it.

    An expectation, or an answer of `analysis`, can be differentiated in `values` and in `edges`.

    Args:
        x: A coordinate, or an array of them.
        edges: The rising positions of the interfaces.
        values: One more than edges. Further axes make each a vector or a tensor.

    Returns:
        The value at each coordinate, followed by any further axes of `values`.

    Example:
        >>> jaxmh.fields.layers(jnp.array([-1.0, 0.0]), [0.0], [1.0, 2.0]).tolist()
        [1.0, 2.0]
    """
    point = checks.position("x", x)
    knots, table = checks.real("edges", edges), checks.real("values", values)
    if knots.ndim > 1 or table.shape[:1] != (knots.size + 1,):
        raise ValueError(
            "layers needs a list of edges and one more value than edges, but edges has shape "
            f"{knots.shape} and values has shape {table.shape}."
        )
    sound = _check_rising("edges", knots := knots.reshape(-1))
    sources = point, jnp.asarray(knots, point.dtype), jnp.asarray(table * sound, point.dtype)
    return marked("layers", _look_up_layer(*sources), *sources)


@jax.jit
def _look_up_layer(x: Array, edges: Array, values: Array) -> Array:
    wide = x.reshape(x.shape + (1,) * (values.ndim - 1))
    if len(edges) > _FEW_KNOTS:
        result = values[count_at_or_below(edges, x)]
    else:
        result = jnp.broadcast_to(values[0], x.shape + values.shape[1:])
        for i in range(len(edges)):
            result = jnp.where(wide >= edges[i], values[i + 1], result)
    return jnp.where(jnp.isnan(wide), jnp.nan, result)


def _check_rising(name: str, knots: Any, sign: Any = 1) -> Any:
    """Raise unless the knots rise, and return a factor of 1. Bad traced knots give NaN instead."""
    if is_traced(knots):
        sound = jnp.all(jnp.diff(knots) > 0) & jnp.all(jnp.isfinite(knots))
        return jnp.where(sound, 1.0, jnp.nan)
    if not np.isfinite(knots).all():
        raise ValueError(f"{name}[{np.argmin(np.isfinite(knots))}] is not finite.")
    if (is_bad := np.diff(knots) <= 0).any():
        i = int(np.argmax(is_bad))
        fault = "repeats" if knots[i] == knots[i + 1] else "is out of order after"
        raise ValueError(
            f"{name}[{i + 1}] = {sign * knots[i + 1]} {fault} {name}[{i}] = {sign * knots[i]}. "
            "Sort the positions, and remove duplicates."
        )
    return 1.0


def _take(rows: Array, index: Array) -> Array:
    return rows.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def count_at_or_below(knots: Array, x: Array) -> Array:
    """How many knots lie at or below x: a bisection with no loop, so that it vectorises."""
    n = len(knots)
    if n <= _FEW_KNOTS:
        return sum(
            ((x >= knots[i]).astype(np.int32) for i in range(n)), jnp.zeros_like(x, np.int32)
        )
    padded = jnp.pad(knots, (0, 2 ** n.bit_length() - n), mode="edge")
    rank = jnp.zeros_like(x, np.int32)
    for bit in reversed(range(n.bit_length())):
        rank = jnp.where(x >= _take(padded, rank + (2**bit - 1)), rank + 2**bit, rank)
    return jnp.minimum(rank, n)


def _on_rising_knots(x: Array, axis: Any, period: Any) -> tuple[Array, Any]:
    """x and the grid, mirrored if that falls. With a period, x is wrapped and the grid closed."""
    xp = jnp if is_traced((axis, period)) else np
    sign = xp.where(axis[-1] < axis[0], -1.0, 1.0)
    knots = axis * sign
    sound = _check_rising("grid", knots, sign)
    x = x * jnp.asarray(sign * sound, x.dtype)
    if period is not None:
        period, span = checks.positive("period", period), knots[-1] - knots[0]
        fits = span <= period * (1 + _PERIOD_TOLERANCE)
        if xp is np and not fits:
            raise ValueError(f"period = {period} is shorter than the grid's span of {span}.")
        start, turn = jnp.asarray(knots[0], x.dtype), jnp.asarray(period, x.dtype)
        x = x - turn * jnp.floor((x - start) * (1 / turn)) * jnp.where(fits, 1.0, jnp.nan)
        if xp is jnp or span < period * (1 - _PERIOD_TOLERANCE):
            knots = xp.append(knots, knots[0] + period)
    return x, knots


def _locate(x: Array, axis: Any, period: Any) -> tuple[Array, ...]:
    """Find the two grid points around x on one axis.

    Returns:
        The index of the nearer one, the index of the other, and the share of the way from the first
        to the second at which x lies.
    """
    (x, knots), n = _on_rising_knots(x, axis, period), len(axis)
    last = len(knots) - 1
    if not is_traced(knots) and _is_evenly_spaced(knots, x.dtype):
        span = float(knots[-1] - knots[0])
        # The divisor is made to depend on x. XLA would turn a division by a constant into a
        # product, and compute that again for every look-up, but it stores a true quotient.
        scaled = _clamp(x - float(knots[0]), span) / jnp.where(jnp.isnan(x), x, span / last)
        whole = lax.round(scaled, lax.RoundingMethod.TO_NEAREST_EVEN)
        near, up = whole.astype(np.int32), (scaled >= whole) & (whole < last)
        share = _clamp(jnp.where(up, scaled - whole, whole - scaled), 1.0)
    else:
        knots = jnp.asarray(knots, x.dtype)
        left, widths = count_at_or_below(knots[1:-1], x), jnp.diff(knots)
        t = (x - _take(knots, left)) / _take(jnp.where(widths > 0, widths, jnp.inf), left)
        up = t < 0.5
        near, share = jnp.where(up, left, left + 1), _clamp(jnp.where(up, t, 1 - t), 1.0)
    ends = near, jnp.where(up, near + 1, near - 1)
    return *(ends if last < n else (jnp.where(i == n, 0, i) for i in ends)), share


def _clamp(x: Array, most: float) -> Array:
    """Limit x to `[0, most]`. `jnp.clip` would halve the derivative at either end."""
    return jnp.where(x < 0, 0, jnp.where(x > most, most, x))


def _is_evenly_spaced(knots: Any, dtype: Any) -> bool:
    """Whether the knots are evenly spaced, to the rounding error of a position."""
    error = np.abs(knots - np.linspace(knots[0], knots[-1], len(knots))).max()
    return error <= min(2 * np.finfo(dtype).eps * np.abs(knots).max(), 1e-3 * np.diff(knots).min())


def _blend(rows: Array, sizes: tuple[int, ...], cells: list[tuple[Array, ...]]) -> Array:
    """Interpolate multilinearly, as a correction to the nearest corner of the grid cell.

    Corners that are not finite are left out. The correction goes at most halfway along each axis,
    so rounding cannot take the result beyond the range of the corners.
    """
    strides = [math.prod(sizes[i + 1 :]) for i in range(len(sizes))]
    ends = [(c[0] * stride, c[1] * stride) for c, stride in zip(cells, strides, strict=True)]
    shares = [t.reshape(t.shape + (1,) * (rows.ndim - 1)) for *_, t in cells]
    nearest, *others = [_take(rows, sum(i[1:], i[0])) for i in itertools.product(*ends)]
    weights = [math.prod(w) for w in itertools.product(*((1 - t, t) for t in shares))][1:]
    change, total = 0.0, 1.0
    for weight, corner in zip(weights, others, strict=True):
        known = jnp.isfinite(nearest) & jnp.isfinite(corner)
        change += weight * jnp.where(known, corner - nearest, 0)
        total -= jnp.where(known, 0, weight)
    return nearest + (change / total if len(sizes) > 1 else change)


def _spline(coordinates: list[Array], axes: list[Any], periods: list[Any], table: Any) -> Array:
    if is_traced((axes, periods)):
        raise TypeError("With smooth=True, grid and period cannot be traced. values can.")
    if not (is_traced(table) or np.isfinite(table).all()):
        raise ValueError("With smooth=True, all values must be finite: a spline spreads any gap.")
    cells, rising, sources, dtype = [], [], [], coordinates[0].dtype
    for i, (x, axis, period) in enumerate(zip(coordinates, axes, periods, strict=True)):
        along, knots = _on_rising_knots(x.ravel(), axis, period)
        if period is None:  # The spline's only kinks are at its ends.
            along = x = float(knots[0]) + _clamp(along - float(knots[0]), float(np.ptp(knots)))
        else:
            table = table[(slice(None),) * i + (slice(len(knots) - 1),)]
        cells.append(_b_splines(along, knots, period is not None))
        rising.append((knots, period is not None))
        sources.append(x)
    coefficients = cubic.coefficients(table, rising, dtype)
    if coordinates[0].ndim:
        found = jax.vmap(cubic.blend, (None, 0))(coefficients, cells)
    else:
        found = cubic.blend(coefficients, jax.tree.map(lambda a: a[0], cells))
    found = found.reshape(coordinates[0].shape + table.shape[len(axes) :])
    return marked("spline", found, coefficients, *sources)


def _b_splines(x: Array, knots: np.ndarray, is_periodic: bool) -> tuple[Array, list[Array]]:
    """The interval of the knots that holds x, and the four B-splines there."""
    if _is_evenly_spaced(knots, x.dtype):
        scaled = (x - float(knots[0])) / float(np.ptp(knots) / (len(knots) - 1))
        whole = lax.stop_gradient(jnp.clip(jnp.floor(scaled), 0, len(knots) - 2))
        return whole.astype(np.int32), cubic.weights(scaled - whole, list(range(-2, 4)))
    wide = jnp.asarray(cubic.extended(knots, is_periodic), x.dtype)
    left = count_at_or_below(wide[3:-3], x)
    return left, cubic.weights(x, [_take(wide, left + i) for i in range(6)])
