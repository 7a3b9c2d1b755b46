"""Where paths live: a box with walls, periodic seams or open ends."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmh._support import checks
from jaxmh._support.pytrees import Pytree, is_traced, replace, static


class Box(Pytree):
    """A box whose finite ends reflect, or wrap around on a periodic axis.

    Each argument is one value, or one per axis. One per axis sets the model's dimension.

    Args:
        lower: The lower bounds; `-inf` leaves that end open.
        upper: The upper bounds; `inf` leaves that end open. A traced bound must be finite.
        periodic: Which axes wrap around. They need both bounds.

    Example:
        >>> channel = jaxmh.Box([0.0, 0.0], [10.0, 1.0], periodic=[True, False])
        >>> half_line = jaxmh.Box(0.0, jnp.inf)
    """

    lower: Any
    upper: Any
    periodic: bool | tuple[bool, ...] = static()
    _kinds: tuple[str, ...] = static()  # For each axis: periodic, walls, floor, ceiling or open.

    def __init__(
        self,
        lower: ArrayLike | Sequence[ArrayLike],
        upper: ArrayLike | Sequence[ArrayLike],
        periodic: bool | Sequence[bool] = False,
    ) -> None:
        low, high = checks.real("lower", lower), checks.real("upper", upper)
        wraps = np.asarray(periodic)
        if wraps.dtype != bool:
            raise TypeError(f"periodic must be True, False or one per axis, not {periodic!r}.")
        shapes = {array.shape for array in (low, high, wraps)} - {()}
        if len(shapes) > 1 or any(len(shape) > 1 or 0 in shape for shape in shapes):
            raise ValueError(
                "lower, upper and periodic must each be one value or one per axis, but have "
                f"shapes {low.shape}, {high.shape} and {wraps.shape}."
            )
        shape = shapes.pop() if shapes else ()
        # A traced bound has no value to check. It is taken to be finite, and far out.
        known_low = -np.finfo(float).max if is_traced(low) else low
        known_high = np.finfo(float).max if is_traced(high) else high
        if not np.all(known_low < known_high):
            raise ValueError(f"lower must be below upper, but lower = {lower} and upper = {upper}.")
        has_low, has_high = np.isfinite(known_low), np.isfinite(known_high)
        if np.any(wraps & ~(has_low & has_high)):
            raise ValueError(
                f"A periodic axis needs finite bounds, but lower = {lower} and upper = {upper}."
            )
        kinds = np.select(
            [wraps, has_low & has_high, has_low, has_high],
            ["periodic", "walls", "floor", "ceiling"],
            "open",
        )
        self.lower, self.upper = (bound + np.zeros(shape, bound.dtype) for bound in (low, high))
        self.periodic = tuple(np.broadcast_to(wraps, shape).tolist()) if shape else bool(wraps)
        self._kinds = tuple(np.broadcast_to(kinds, shape).ravel().tolist())

    def __repr__(self) -> str:
        return f"Box({self.lower}, {self.upper}, periodic={self.periodic})"


def tiled(box: Box, n_copies: int) -> Box:
    """The box of so many points together, from one that has bounds for each axis."""
    if n_copies == 1:
        return box
    order = np.tile(np.arange(len(box._kinds)), n_copies)
    periodic, kinds = (tuple(np.asarray(a)[order].tolist()) for a in (box.periodic, box._kinds))
    return replace(
        box, lower=box.lower[order], upper=box.upper[order], periodic=periodic, _kinds=kinds
    )


def reflects(box: Box | None) -> bool:
    """Whether the box has at least one reflecting wall."""
    return box is not None and not set(box._kinds) <= {"open", "periodic"}


def is_finite(box: Box | None) -> bool:
    """Whether there is a box, and it is bounded at both ends of every axis."""
    return box is not None and set(box._kinds) <= {"walls", "periodic"}


def walls(box: Box | None, x: Array) -> list[tuple[int, int, Array]]:
    """List each wall as its axis, its inward direction (1 or -1), and its position."""
    if box is None:
        return []
    low, high = (jnp.broadcast_to(bound, x.shape).ravel() for bound in _bounds(box, x))
    kinds = np.broadcast_to(box._kinds, x.size).tolist()
    floors = [(i, 1, low[i]) for i, kind in enumerate(kinds) if kind in ("walls", "floor")]
    return floors + [(i, -1, high[i]) for i, k in enumerate(kinds) if k in ("walls", "ceiling")]


def is_beyond_faces(box: Box | None, x: Array) -> list[Array]:
    """Whether x lies beyond each wall and each periodic seam. A few axes get an entry each."""
    if box is None:
        return []
    low, high = (jnp.broadcast_to(bound, x.shape).ravel() for bound in _bounds(box, x))
    if x.size > 3:
        return [x < low, x > high]
    kinds, x = np.broadcast_to(box._kinds, x.size), x.ravel()
    below = [x[i] < low[i] for i in np.flatnonzero(~np.isin(kinds, ("open", "ceiling")))]
    return below + [x[i] > high[i] for i in np.flatnonzero(~np.isin(kinds, ("open", "floor")))]


def periods(box: Box, dtype: Any) -> Array:
    """The length of each periodic axis, and 0 for the other axes."""
    return jnp.where(np.asarray(box.periodic), jnp.asarray(box.upper - box.lower, dtype), 0)


def contains(box: Box | None, x: Array) -> Array:
    """Whether the point is finite and lies in the box. False if traced bounds are not valid."""
    inside = jnp.isfinite(x)
    if box is not None:
        low, high = _bounds(box, x)
        closed = np.isin(box._kinds, ("walls", "periodic")).reshape(low.shape)
        inside &= (x >= low) & (x <= high) & (low < high) & (jnp.isfinite(high - low) | ~closed)
    return jnp.all(inside)


def fold(box: Box | None, x: Array) -> tuple[Array, Any]:
    """Bring a point into the box, by mirroring at walls and wrapping at periodic seams.

    Returns:
        The image, and for each axis -1 if it was mirrored an odd number of times, or else 1.
    """
    if box is None:
        return x, 1.0
    low, high = _bounds(box, x)
    if len(set(box._kinds)) == 1:
        return _fold_axis(box._kinds[0], low, high, x)
    axes = [_fold_axis(kind, low[i], high[i], x[i]) for i, kind in enumerate(box._kinds)]
    return jnp.stack([y for y, _ in axes]), jnp.stack([sign for _, sign in axes])


def clip(box: Box | None, x: Array, seams: bool = False) -> Array:
    """Move a point that is beyond a wall back onto it. With `seams`, periodic ends count too."""
    if box is None:
        return x
    low, high = _bounds(box, x)
    stops = ~np.asarray(box.periodic) | seams
    return jnp.where(stops & (x < low), low, jnp.where(stops & (x > high), high, x))


def _bounds(box: Box, x: Array) -> tuple[Array, Array]:
    return jnp.asarray(box.lower, x.dtype), jnp.asarray(box.upper, x.dtype)


def _fold_axis(kind: str, low: Array, high: Array, x: Array) -> tuple[Array, Array]:
    """`fold` for one kind of axis. A point inside is unchanged, and none is rounded outside."""
    one = jnp.ones_like(x)
    if kind == "open":
        return x, one
    if kind in ("floor", "ceiling"):
        wall, beyond = (low, x < low) if kind == "floor" else (high, x > high)
        return jnp.where(beyond, wall + (wall - x), x), jnp.where(beyond, -one, one)
    width, outside = high - low, (x < low) | (x > high)
    if kind == "periodic":
        y = x - width * jnp.floor((x - low) * (1 / width))
        y = jnp.where((y < low) | (y >= high), low, y)
        return jnp.where(outside | (x == high), y, x), one
    offset = (x - low) - 2 * width * jnp.floor((x - low) * (0.5 / width) + 0.5)
    y = low + jnp.abs(offset)
    y = jnp.where(y > high, high, y)
    return jnp.where(outside, y, x), jnp.where(outside & (offset < 0), -one, one)
