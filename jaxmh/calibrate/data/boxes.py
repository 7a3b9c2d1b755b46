"""NumPy arrays of positions in a `Box`."""

from typing import Any

import numpy as np

from jaxmh.domain import Box

_FLOAT32_ROUNDING = 1e-6  # Relative. A position may lie so far behind a wall.


def periods_of(box: Box) -> Any:
    """The period of each axis, and 0 where it has none."""
    return np.where(box.periodic, np.subtract(box.upper, box.lower), 0.0)[()]


def wrapped_into(box: Box, x: np.ndarray, allowed: Any = None) -> np.ndarray:
    """The points, wrapped along the periodic axes. One that lies behind a wall is an error.

    By default, a point that only rounding has put behind a wall is moved onto it. With `allowed`, a
    point may lie that far behind a wall, and stays where it is.
    """
    low, high = np.asarray(box.lower), np.asarray(box.upper)
    if np.any(box.periodic):
        origin, period = np.where(box.periodic, low, 0), np.where(box.periodic, high - low, 1)
        x = np.where(box.periodic, origin + (x - origin) % period, x)
    slack = _FLOAT32_ROUNDING * np.abs(x).max(axis=0) if allowed is None else allowed
    if (is_outside := (x < low - slack) | (x > high + slack)).any():
        first = x[np.argwhere(is_outside)[0, 0]]
        raise ValueError(f"The data reach {first}, outside the domain, {box}.")
    return np.clip(x, low, high) if allowed is None else x


def moved_into(box: Box, x: np.ndarray) -> np.ndarray:
    """The points, wrapped along the periodic axes, and moved onto any wall that they are behind."""
    return np.clip(wrapped_into(box, x, np.inf), box.lower, box.upper)


def is_within(box: Box, x: np.ndarray) -> np.ndarray:
    """Which of the points `(points, axes)` lie between the box's walls."""
    return np.all((x >= box.lower) & (x <= box.upper) | np.asarray(box.periodic), axis=1)
