"""Trajectories from files: their positions, the time between frames, and where tracks break."""

import dataclasses
import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmh._support import checks
from jaxmh.calibrate import Doubt
from jaxmh.io import bias_columns, dialects, files, track_columns
from jaxmh.io.dialects import xvg
from jaxmh.io.extras import Extra, Term
from jaxmh.io.table import Column, option
from jaxmh.io.track_steps import Clocks
from jaxmh.io.track_table import Run, read_run

_SAME_RATE = 0.01  # Frame times that differ by less than this share are the same one, rounded.


class _TrackFields(NamedTuple):
    positions: list[np.ndarray]
    dt: float
    period: float | None


class Tracks(_TrackFields):
    """The result of `read_tracks`, ready for `calibrate.transitions`. It unpacks as a triple.

    Attributes:
        positions: An array for each unbroken piece of track. NaN is a missing value.
        dt: The time between frames: the median, if it varies.
        period: The period, if the file states one.
        times: With `with_times`, the time of each frame of each piece.
    """

    times: list[np.ndarray] | None = None


class TrackReading(NamedTuple):
    """Tracks, with what a summary says of how they were read."""

    tracks: Tracks
    columns: dict[str, list[str]]  # For each role, the columns that had it.
    n_tracks: int
    n_steps: int
    length_unit: str | None
    time_unit: str | None
    origins: list[int]  # The number of the file that holds each piece of track.
    extras: list[np.ndarray]  # The pieces of the extra column, if one was asked for.
    missed: list[int]  # The frames that were missed before each piece, if its track goes on.
    is_averaged: bool  # Whether the files say that each frame is a mean since the last.
    doubts: list[Doubt]  # About a bias that the files show.
    starts: Sequence[float] = ()  # The frame at which each piece starts, if all have a clock.
    uneven_times: Sequence[np.ndarray] = ()  # Those of each piece, if they are uneven.
    stride: float = np.nan  # The rise in one frame of the column that counts frames or steps.

    def times(self, across_gaps: bool) -> list[np.ndarray] | None:
        """The time of each frame of each piece, or of each track that `across_gaps` makes."""
        pieces = self.tracks.positions
        if self.uneven_times:
            return (self.across_gaps if across_gaps else list)(list(self.uneven_times))
        if not self.starts:
            return None
        starts = [
            s for s, n in zip(self.starts, self.missed, strict=True) if not (across_gaps and n)
        ]
        each = zip(starts, self.across_gaps(pieces) if across_gaps else pieces, strict=True)
        return [(start + np.arange(len(piece))) * self.tracks.dt for start, piece in each]

    def across_gaps(self, pieces: list[np.ndarray]) -> list[np.ndarray]:
        """The pieces of positions or of extras, joined with a NaN for each missed frame."""
        tracks: list[list[np.ndarray]] = []
        for piece, n in zip(pieces, self.missed, strict=True):
            if n:
                tracks[-1] += [np.full((n, *piece.shape[1:]), np.nan), piece]
            else:
                tracks.append([piece])
        return [np.concatenate(track) for track in tracks]


def read_tracks(
    *paths: files.PathLike,
    column: Column | Sequence[Column] | None = None,
    dt: float | None = None,
    track_column: Column | None = None,
    time_column: Column | None = None,
    with_times: bool = False,
) -> Tracks:
    """Read trajectories: a text table, `.npy`, PLUMED, Colvars, `.xvg`, OpenMM or a tracker's.

    A new file, a restart, a gap in time or another track's number each starts a new piece. Where
    a column's role is in doubt, an error lists the columns and names the argument to give.

    Args:
        *paths: The files, which may be gzipped.
        column: The position's name, or its number from 1, or a list of them for more dimensions.
            It may be left out if there is only one.
        dt: The time between saved frames. It is needed if the file holds no times, or times that
            are rounded to about a frame.
        track_column: The column that numbers the tracks, or `"none"`.
        time_column: The column of times or of frame numbers, or `"none"`.
        with_times: Whether the result also holds `.times`, for `calibrate.transitions`. The times
            may then be uneven, and a track passes over a few missed frames, which are NaN.

    Returns:
        The unbroken pieces of track, the time between frames, and the period if one is stated.
    """
    if not paths:
        raise TypeError("read_tracks needs the name of a file.")
    clocks = Clocks(dt, track_column, time_column, may_be_uneven=with_times)
    read = read_with_report(paths, [column], clocks, any_column=True)
    for doubt in read.doubts:
        checks.warn(doubt.message, UserWarning)
    if read.is_averaged:
        checks.warn(
            f"{paths[0]}: its title says that the frames are averaged, which lowers a fitted D by "
            "a third. Pass exposure=1 to calibrate.transitions.",
            UserWarning,
        )
    if not with_times:
        return read.tracks
    tracks = Tracks(read.across_gaps(read.tracks.positions), *read.tracks[1:])
    tracks.times = read.times(across_gaps=True)
    if tracks.times is None:
        raise ValueError(f"{paths[0]}: with_times needs a column of times or frames in each file.")
    return tracks


def read_with_report(
    paths: Sequence[files.PathLike],
    columns: Sequence[Column | Sequence[Column] | None],
    clocks: Clocks,
    extra: Extra | None = None,
    knows_bias: bool = False,
    any_column: bool = False,
) -> TrackReading:
    """`read_tracks`, with a record of how the files were read.

    Each of `columns` gives independent tracks of the same coordinate. `extra` is a column to read
    alongside. `knows_bias` says that the user has declared all bias, so no doubt about it is due.
    With `any_column`, the columns need not be positions, and may be the energy of a bias.
    """
    dt = None if clocks.dt is None else checks.positive("dt", clocks.dt)
    wanted = columns, clocks._replace(dt=dt), extra, knows_bias, any_column
    by_file, doubts = zip(*(_runs(path, *wanted) for path in paths), strict=True)
    runs = [run for own in by_file for run in own]
    moving = [run for run in runs if run.n_steps] or runs
    first, is_uneven = moving[0], any(run.uneven_times for run in runs)
    for run in moving:
        if dt is None and np.isnan(run.dt):
            raise ValueError(
                f"{run.path}: holds no times. Give the time between saved frames (--dt), or name "
                f"the column of times with {option('time_column')}. {run.all_columns}".strip()
            )
        _check_alike(first, run, is_uneven)
    length_unit = _common_unit([(run.path, run.length_unit) for run in moving])
    time_unit = _common_unit([(run.path, run.time_unit) for run in moving])
    if dt is not None and abs(first.dt / dt - 1) > _SAME_RATE:
        stated = f"{first.dt:g} {time_unit or ''}".strip()
        checks.warn(
            f"{first.path}: its frames are {stated} apart, but dt = {dt:g} is used.", UserWarning
        )
        time_unit = None
    weights = [max(1, run.n_steps) for run in moving]
    dt = dt or float(np.average([run.dt for run in moving], weights=weights))
    used: dict[str, list[str]] = {}
    for run in runs:
        for role, label in run.columns:
            used[role] = list(dict.fromkeys([*used.get(role, []), label]))
    return TrackReading(
        Tracks([piece for run in runs for piece in run.positions], dt, first.period),
        used,
        sum(run.n_tracks for run in runs),
        sum(run.n_steps for run in runs),
        length_unit,
        time_unit,
        [i for i, own in enumerate(by_file) for run in own for _ in run.positions],
        [piece for run in runs for piece in run.extras],
        [n for run in runs for n in run.missed],
        first.is_averaged,
        [doubt for own in doubts for doubt in own][:1],
        [start for run in runs for start in run.starts] * all(run.starts for run in runs),
        [piece for run in runs for piece in _own_times(run)] if is_uneven else [],
        first.stride if "frame" in dict(first.columns) else np.nan,
    )


def _own_times(run: Run) -> list[np.ndarray]:
    """The times of a run's pieces, beside another run whose times are uneven."""
    starts, dt = run.starts or np.zeros(len(run.positions)), np.nan_to_num(run.dt)
    each = zip(starts, run.positions, strict=True)
    return run.uneven_times or [(start + np.arange(len(piece))) * dt for start, piece in each]


def _check_alike(first: Run, run: Run, is_uneven: bool) -> None:
    """Raise if two runs differ in their frame rate, their period or their averaging."""
    if run.is_averaged != first.is_averaged:
        averaged, plain = (run, first) if run.is_averaged else (first, run)
        raise ValueError(
            f"{averaged.path}: its title says that the frames are averaged, and that of "
            f"{plain.path} does not. Fit each kind by itself."
        )
    differs = any(
        abs(a / b - 1) > _SAME_RATE for a, b in ((run.stride, first.stride), (run.dt, first.dt))
    )
    if (differs and not is_uneven) or run.period != first.period:
        gaps = [r.dt if np.isfinite(run.dt + first.dt) else r.stride for r in (run, first)]
        raise ValueError(
            f"{run.path}: has frames {gaps[0]:g} apart and the period {run.period}, after "
            f"{gaps[1]:g} and {first.period} before. Fit each by itself."
        )


def _common_unit(stated: list[tuple[object, str | None]]) -> str | None:
    """The unit of all runs, or `None` if one states none. Two different ones are an error."""
    known = [(path, unit) for path, unit in stated if unit is not None]
    for path, unit in known:
        if unit != known[0][1]:
            raise ValueError(
                f"{path}: has a column in {unit}, after one in {known[0][1]}. Convert them to one "
                "unit, or fit each by itself."
            )
    return known[0][1] if len(known) == len(stated) else None


def _runs(
    path: files.PathLike,
    columns: Sequence[Column | Sequence[Column] | None],
    clocks: Clocks,
    extra: Extra | None,
    knows_bias: bool,
    any_column: bool,
) -> tuple[list[Run], list[Doubt]]:
    """The runs in one file, and the doubts about its bias.

    There is a run for each wanted column, and for each restart or data set.
    """
    data, doubts = files.read_bytes(path), []
    if data.startswith(files.NPY):
        if any(str(named).lower() != "none" for named in (clocks.track_column, clocks.time_column)):
            raise ValueError(f"{path}: an array has no column of tracks or times. Save it as CSV.")
        runs = [_array_run(path, data, column) for column in columns]
        chosen = [run.columns[0] for run in runs]
        if extra is not None:
            others = _array_run(path, data, extra.columns)
            terms = [Term.of_array(path, values) for values in others.positions[0].T]
            for i, run in enumerate(runs):
                x, total = extra.beside(run.positions[0], terms, np.arange(len(run.positions[0])))
                runs[i] = dataclasses.replace(run, positions=[x], extras=[total])
            chosen += others.columns
    else:
        tables = dialects.tables(path, files.as_text(path, data), track_columns.KNOWN)
        runs, chosen = [], []
        for column in columns:
            is_vector, own_extra = isinstance(column, list | tuple), extra
            wanted: Any = column if is_vector or column is None else [column]
            sets, wanted = xvg.pick_sets(tables, wanted)
            for table in sets:
                run, indices = read_run(table, wanted, is_vector, clocks, own_extra)
                runs.append(run)
                others = own_extra.columns_in(table) if own_extra else []
                doubts += [] if knows_bias else bias_columns.undeclared(table, others)
                if table is sets[0]:
                    chosen.append((table, *indices))
                    for i, named in zip(indices, () if any_column else wanted or (), strict=False):
                        bias_columns.check_position(table, i, named)
                if table.names and table.program in ("PLUMED", "Colvars"):
                    # A restart may reorder the fields: a number means what it meant at first.
                    wanted, names = ([table.names[i] for i in own] for own in (indices, others))
                    own_extra = extra and extra._replace(columns=names)
    if len(set(chosen)) < len(chosen):
        raise ValueError(f"{path}: a column is named twice, which would make the errors too small.")
    return runs, doubts


def _array_run(path: files.PathLike, data: bytes, column: Column | Sequence[Column] | None) -> Run:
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
            f"{path}: has {array.shape[1]} columns. Give the position's number (--column), "
            "or for a map, those of --x and --y."
        )
    x = array[:, wanted.astype(int) - 1].astype(float)
    if np.isinf(x).any():
        raise ValueError(
            f"{path}, row {np.argwhere(np.isinf(x))[0, 0] + 1}: the position is infinite."
        )
    return Run(path, [x], [("position", f"column {int(c)}") for c in wanted.flat])
