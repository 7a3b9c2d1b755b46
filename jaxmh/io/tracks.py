"""Trajectories: which column is what, the time between frames, and where tracks break."""

import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmh import _checks
from jaxmh.io import dialects, files
from jaxmh.io.layout import MISSING, plain_name
from jaxmh.io.table import Table

Column = str | int

_ROLES = {
    "time": ("time", "t", "position_t", "timestamp", "seconds"),
    "frame": ("frame", "step", "frames", "steps", "timestep", "frame_index", "frame_number"),
    "track": ("track_id", "particle", "trajectory", "track", "trackid", "particle_id", "traj"),
}
_UNITS = (
    "fs",
    "ps",
    "ns",
    "us",
    "\u03bcs",
    "ms",
    "s",
    "sec",
    "seconds",
    "min",
    "h",
    "hours",
    "days",
)
_KNOWN = {"x", "y", "z", "position_x", *(name for names in _ROLES.values() for name in names)}


class Tracks(NamedTuple):
    """The result of `read_tracks`, ready for `calibrate.transitions`.

    Attributes:
        positions: An array for each unbroken piece of track. NaN is a missing value.
        dt: The time between frames.
        period: The period, if the file states one.
    """

    positions: list[np.ndarray]
    dt: float
    period: float | None


class _Part(NamedTuple):
    """One table. `stride` is the rise from row to row of what counts its frames. NaN is unknown."""

    positions: list[np.ndarray]
    dt: float = np.nan
    period: float | None = None
    stride: float = np.nan


def read_tracks(
    *paths: files.PathLike, column: Column | Sequence[Column] | None = None, dt: float | None = None
) -> Tracks:
    """Read trajectories: a text table, `.npy`, PLUMED, Colvars, `.xvg`, TrackMate or trackpy.

    A new file, a restart, a gap in time or another track's number each starts a new piece.

    Args:
        *paths: The files, which may be gzipped.
        column: The position's name, or its number from 1, or a list of them for more dimensions.
            It may be left out if there is only one.
        dt: The time between saved frames. It is needed if the file holds no times.
    """
    if not paths:
        raise TypeError("read_tracks needs the name of a file.")
    dt = None if dt is None else _checks.positive("dt", dt)
    parts = [(path, part) for path in paths for part in _read(path, column, dt)]
    timed = [(path, part) for path, part in parts if sum(map(len, part.positions)) > 1] or parts
    first = timed[0][1]
    for path, part in timed:
        if dt is None and np.isnan(part.dt):
            raise ValueError(f"{path}: holds no times. Give the time between saved frames (--dt).")
        if abs(part.stride / first.stride - 1) > 0.01 or part.period != first.period:
            raise ValueError(
                f"{path}: has frames {part.stride:g} apart and the period {part.period}, after "
                f"{first.stride:g} and {first.period} before. Fit each by itself."
            )
    if dt is not None and abs(first.dt / dt - 1) > 0.01:
        _checks.warn(
            f"{paths[0]}: its frames are {first.dt:g} apart, but dt = {dt:g} is used.", UserWarning
        )
    sizes = [sum(map(len, part.positions)) for _, part in timed]
    dt = dt or float(np.average([part.dt for _, part in timed], weights=sizes))
    return Tracks([piece for _, part in parts for piece in part.positions], dt, first.period)


def _read(path: files.PathLike, column: Any, dt: float | None) -> list[_Part]:
    data = files.read_bytes(path)
    if data.startswith(files.NPY):
        return [_array(path, data, column)]
    data = files.as_text(path, data)
    parts, names = [], None
    for table in dialects.tables(path, data, _KNOWN):
        # A restart may reorder the fields: a number means the column that it meant at first.
        part, names = _table(table, column if names is None else names, dt)
        parts.append(part)
    return parts


def _array(path: files.PathLike, data: bytes, column: Any) -> _Part:
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # NumPy passes on whatever its parser of the header meets.
        raise ValueError(f"{path}: is not a whole .npy array of numbers ({error}).") from None
    if array.dtype.kind not in "iuf" or array.ndim not in (1, 2) or not array.size:
        raise ValueError(
            f"{path}: holds {array.dtype} {array.shape}, not numbers (frames, columns)."
        )
    array = array.reshape(len(array), -1)
    wanted = np.asarray(1 if column is None and array.shape[1] == 1 else column, str)
    if not all(c.isascii() and c.isdigit() and 1 <= int(c) <= array.shape[1] for c in wanted.flat):
        raise ValueError(
            f"{path}: has {array.shape[1]} columns. Give the position's number (--column)."
        )
    x = array[:, wanted.astype(int) - 1].astype(float)
    for index in np.argwhere(np.isinf(x))[:1]:
        raise ValueError(f"{path}, row {index[0] + 1}: the position is infinite.")
    return _Part([x])


def _roles(table: Table) -> dict[str, int]:
    names = [plain_name(name) for name in table.names or []]
    names = [
        stem if stem in ("t", "time") and unit in _UNITS else name
        for name, (stem, _, unit) in ((name, name.partition("_")) for name in names)
    ]
    roles = {
        role: names.index(found)
        for role, aliases in _ROLES.items()
        if (found := next((alias for alias in aliases if alias in names), None))
    }
    if table.width > 1 and not roles.keys() & {"time", "frame"} and 0 not in roles.values():
        unnamed = table.names is None or table.layout.named_in_comment
        if unnamed and np.mean(np.diff(table.numbers([0])[0], prepend=-np.inf) > 0) > 0.8:
            roles["time"] = 0
    return roles


def _table(table: Table, column: Any, given: float | None) -> tuple[_Part, Any]:
    """The table's tracks, and the names of the chosen columns."""
    roles, several = _roles(table), isinstance(column, list | tuple)
    if column is None:
        chosen = [i for i in range(table.width) if i not in roles.values()]
        if len(chosen) != 1:
            raise ValueError(
                f"{table.path}: say which column is the position (--column). {table.describe()}"
            )
    else:
        chosen = [table.find(one) for one in (column if several else [column])]
    for role in (role for role, i in roles.items() if i in chosen):
        raise ValueError(f"{table.path}: {table.label(roles[role])} is the {role}, not a position.")
    clocks = [roles[role] for role in ("frame", "time") if role in roles]
    values = table.numbers(chosen + clocks)
    for i, numbers in zip(chosen + clocks, values, strict=True):
        for row in np.flatnonzero(np.isinf(numbers) | (np.isnan(numbers) & (i in clocks)))[:1]:
            raise table.fault(row, i, "the value is missing or infinite.")
        if np.isnan(numbers).all():
            raise ValueError(f"{table.path}: {table.label(i)} is empty.")
    x, clock = (
        np.column_stack(values[: len(chosen)]) if several else values[0],
        values[len(chosen) :],
    )

    same = np.ones(len(x) - 1, bool)
    if "track" in roles:
        labels = table.cells([roles["track"]], na_values=[m.title() for m in MISSING])
        track = pd.factorize(labels[roles["track"]], sort=False)[0]
        order = np.lexsort([*clock[:1], track])
        order = order[track[order] >= 0]  # A spot that belongs to no track.
        if not len(order):
            raise ValueError(f"{table.path}: no row belongs to a track.")
        x, clock, same = x[order], [c[order] for c in clock], np.diff(track[order]) == 0
        for row in order[1:][same & (np.diff(clock[0]) == 0)][:1] if clock else ():
            raise table.fault(row, clocks[0], "this track has two spots at once. Undo its splits.")
    dt = stride = np.nan
    if clock and same.any():
        gaps = np.diff(clock[0])
        regular = _regular(table, clocks[0], gaps, same)
        same = regular if "frame" in roles else _unrounded(table, gaps, same, regular, given)
        stride = float(np.mean(gaps[same]))
        dt = float(np.mean(np.diff(clock[-1])[same])) if "time" in roles else np.nan
        dt = dt if dt > 0 else np.nan
    period = None if several else dialects.period_of(table, chosen[0])
    names = [table.names[i] if table.names else i + 1 for i in chosen]
    return _Part(
        np.split(x, np.flatnonzero(~same) + 1), dt, period, stride
    ), names if several else names[0]


def _regular(table: Table, column: int, gaps: np.ndarray, same: np.ndarray) -> np.ndarray:
    """Which rows follow the row above by one frame. Stamps may be rounded, or jitter."""
    forward = gaps[same & (gaps > 0)]
    regular = np.zeros_like(same)
    if len(forward):
        typical = np.quantile(forward, 0.5, method="lower")
        usual = np.mean(forward[(forward < 1.6 * typical) & (forward > 0.45 * typical)])
        regular = same & (np.abs(gaps / usual - 1) < 0.5)
    if regular.sum() < 0.7 * same.sum() or len(forward) < 0.9 * same.sum() - 1:
        raise ValueError(
            f"{table.path}: {table.label(column)} does not rise in even steps. Sort the rows, "
            "write the times with more digits, or name the column of tracks 'track'."
        )
    return regular


def _unrounded(
    table: Table, gaps: np.ndarray, same: np.ndarray, regular: np.ndarray, dt: float | None
) -> np.ndarray:
    """Double gaps at even intervals are lost frames or coarse rounding. Only `dt` can tell."""
    usual = np.mean(gaps[regular])
    double = same & (np.abs(gaps / usual - 2) < 0.1)
    if double.sum() < 4 or np.ptp(np.diff(np.flatnonzero(double))) > 1:
        return regular
    rounded = np.mean(gaps[regular | double])
    if dt is None:
        raise ValueError(
            f"{table.path}: its frames are {usual:g} apart and some are lost, or {rounded:.5g} "
            "apart with rounded times. Give the time between saved frames (--dt)."
        )
    return regular | double if abs(dt - rounded) < abs(dt - usual) else regular
