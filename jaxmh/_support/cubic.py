"""A cubic spline through a table, as B-splines. Each axis has the not-a-knot ends, or a period."""

import collections
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmh._support.pytrees import is_traced

# A function is traced several times in one call, so the last few tables' coefficients are kept.
_KEPT = 4
_kept = collections.OrderedDict[Any, Array]()


def extended(knots: np.ndarray, is_periodic: bool) -> np.ndarray:
    """The knots with two more at either end."""
    widths = np.diff(knots)
    below = np.resize(widths[::-1] if is_periodic else widths[0], 2)
    above = np.resize(widths if is_periodic else widths[-1], 2)
    return np.concatenate([knots[0] - np.cumsum(below)[::-1], knots, knots[-1] + np.cumsum(above)])


def coefficients(table: Any, axes: list[tuple[np.ndarray, bool]], dtype: Any) -> Array:
    """Those of a table on these axes, each with its rising knots and whether it is periodic.

    A periodic axis ends with the knot that repeats the first, whose value the table leaves out.
    """
    if is_traced(table):
        table = table.astype(dtype)
        for i, axis in enumerate(axes):
            matrix = _along(np.eye(table.shape[i]), 0, *axis).astype(dtype)
            table = jnp.moveaxis(jnp.tensordot(matrix, table, (1, i), precision="highest"), 0, i)
        return table
    digest = hashlib.sha1(np.ascontiguousarray(table).data, usedforsecurity=False).digest()
    key = digest, table.shape, np.dtype(dtype), *((knots.tobytes(), turns) for knots, turns in axes)
    if (found := _kept.get(key)) is None:
        for i, axis in enumerate(axes):
            table = _along(table, i, *axis)
        with jax.ensure_compile_time_eval():
            found = _kept[key] = jnp.asarray(table, dtype)
        while len(_kept) > _KEPT:
            _kept.popitem(last=False)
    return found


def _along(table: np.ndarray, axis: int, knots: np.ndarray, is_periodic: bool) -> np.ndarray:
    """A coefficient is the spline's blossom at three knots in a row, here about the middle one."""
    from scipy.interpolate import CubicSpline

    rows = np.moveaxis(table, axis, 0)
    rows = np.concatenate([rows, rows[:1]]) if is_periodic else rows
    spline = CubicSpline(knots, rows, bc_type="periodic" if is_periodic else "not-a-knot")
    wide = extended(knots, is_periodic)
    widths = np.diff(wide).reshape(-1, *[1] * (rows.ndim - 1))
    value, slope, bend = (spline(wide[1:-1], order) for order in range(3))
    found = value + (widths[1:] - widths[:-1]) / 3 * slope - widths[1:] * widths[:-1] / 6 * bend
    return np.moveaxis(found, 0, axis)


def weights(x: Array, knots: list[Any]) -> list[Array]:
    """The four B-splines that hold between the middle two of six knots, by Cox and de Boor."""
    found: list[Any] = [1.0]
    for degree in (1, 2, 3):
        spans = [(knots[3 - degree + i], knots[3 + i]) for i in range(degree)]
        shares = [(x - low) * (1 / (high - low)) for low, high in spans]
        rising = [0.0, *(b * share for b, share in zip(found, shares, strict=True))]
        falling = [*(b * (1 - share) for b, share in zip(found, shares, strict=True)), 0.0]
        found = [a + b for a, b in zip(rising, falling, strict=True)]
    return found


def blend(table: Array, cells: list[tuple[Array, list[Array]]]) -> Array:
    """The spline at one point, from each axis's interval and its four weights."""
    starts = [first for first, _ in cells] + [np.int32(0)] * (table.ndim - len(cells))
    block = lax.dynamic_slice(table, starts, (4,) * len(cells) + table.shape[len(cells) :])
    for _, own in cells:
        first, *others = (weight * block[i] for i, weight in enumerate(own))
        block = sum(others, first)
    return block
