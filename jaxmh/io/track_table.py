"""One table of a trajectory, put in order and cut into unbroken pieces."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmh._support import checks
from jaxmh.calibrate.data.transitions import MOST_MISSED, has_position
from jaxmh.io import track_columns, units
from jaxmh.io.extras import Extra, Term
from jaxmh.io.table import Column, Table, first_true
from jaxmh.io.track_columns import Roles
from jaxmh.io.track_steps import Clocks, steps_of

# Blank lines part the tracks, unless they follow more than this share of the rows.
_MOST_BLANK_LINES = 1 / 4


@dataclasses.dataclass(frozen=True)
class Run:
    """The tracks of one table or array. NaN and `None` are what the file does not say."""

    path: object
    positions: list[np.ndarray]
    columns: list[tuple[str, str]]  # Each role, with the column that has it.
    n_tracks: int = 1
    dt: float = np.nan
    stride: float = np.nan  # The rise in one step of the column that counts the frames.
    period: float | None = None
    length_unit: str | None = None
    time_unit: str | None = None
    all_columns: str = ""  # For an error that asks about them.
    extras: list[np.ndarray] = dataclasses.field(default_factory=list)  # Cut like the positions.
    missed: Sequence[int] = (0,)  # The frames missed before each piece, if its track goes on.
    is_averaged: bool = False  # Whether the file says that each frame is a mean since the last.
    starts: Sequence[float] = ()  # The frame at which each piece starts, if there is a clock.
    uneven_times: list[np.ndarray] = dataclasses.field(default_factory=list)  # Cut likewise.

    @functools.cached_property
    def n_steps(self) -> int:
        seen = has_position(np.concatenate(self.positions))
        joined = seen[1:] & seen[:-1]
        joined[np.cumsum([len(piece) for piece in self.positions[:-1]], dtype=int) - 1] = False
        return int(joined.sum())


class _Order(NamedTuple):
    """The rows of a table that are used, by track and by time, and how they follow each other."""

    rows: np.ndarray
    n_tracks: int
    linked: np.ndarray  # Whether each row is in the track of the one before,
    steps: np.ndarray  # and whether it is also the next frame.
    dt: float = np.nan
    stride: float = np.nan
    is_uneven: bool = False

    def pieces(self, column: np.ndarray) -> list[np.ndarray]:
        return np.split(column[self.rows], np.flatnonzero(~self.steps) + 1)


def read_run(
    table: Table,
    wanted: Sequence[Column] | None,
    is_vector: bool,
    said: Clocks,
    extra: Extra | None,
) -> tuple[Run, list[int]]:
    """The table's tracks, and the columns of their positions."""
    others = {} if extra is None else dict.fromkeys(extra.columns_in(table), extra.role)
    roles = track_columns.assign(
        table, wanted, said.time_column, said.track_column, said.dt, others
    )
    clocks = [column for column in (roles.frame, roles.time) if column is not None]
    unchecked = list(others) if extra and extra.is_valid else []
    values = _numbers(table, [*roles.positions, *others], clocks, unchecked)
    axes = [values[i] for i in roles.positions]
    x = np.column_stack(axes) if is_vector else axes[0]
    order = _order_of(table, roles, {i: values[i] for i in clocks}, x, said)

    length_unit, extras = _length_unit(table, roles.positions), []
    if extra is not None:
        terms = [Term.of_table(table, i, values[i], extra.role, length_unit) for i in others]
        x, total = extra.beside(x, terms, order.rows)
        extras = order.pieces(total)
    _check_unused(table, roles, x, order, said)

    named = [
        *(("position", i) for i in roles.positions),
        *zip(Roles._fields[1:], roles[1:], strict=True),
        *((role, column) for column, role in others.items()),
    ]
    starts, missed = _starts_and_gaps(values[clocks[0]] if clocks else None, order)
    run = Run(
        table.path,
        order.pieces(x),
        [(role, table.label(column)) for role, column in named if column is not None],
        n_tracks=order.n_tracks,
        dt=order.dt,
        stride=order.stride,
        period=None if is_vector else table.periods.get(roles.positions[0]),
        length_unit=length_unit,
        time_unit=None if roles.time is None else _time_unit(table, roles.time),
        all_columns=table.describe(),
        missed=missed,
        extras=extras,
        is_averaged=table.is_averaged,
        starts=starts,
        uneven_times=order.pieces(values[clocks[-1]]) if order.is_uneven else [],
    )
    return run, roles.positions


def _order_of(
    table: Table, roles: Roles, clocks: dict[int, np.ndarray], x: np.ndarray, said: Clocks
) -> _Order:
    """Put the rows in order by the first of `clocks`, and find which of them make steps."""
    ticks = next(iter(clocks.values()), None)
    rows, labels = _rows_in_order(table, roles.track, ticks, x)
    if roles.track is None and ticks is None:
        is_apart = np.diff(table.lines) > 1
        part_tracks = is_apart.sum() < _MOST_BLANK_LINES * len(x)
        labels = np.cumsum(np.append(0, is_apart & part_tracks))
    n_tracks, linked = len(np.unique(labels)), np.diff(labels) == 0
    if ticks is None or not linked.any():
        return _Order(rows, n_tracks, linked, steps=linked)
    in_order = {column: values[rows] for column, values in clocks.items()}
    steps, dt, is_uneven = steps_of(table, roles, in_order, rows, linked, said)
    stride = float(np.mean(np.diff(ticks[rows])[steps]))
    return _Order(rows, n_tracks, linked, steps, dt, stride, is_uneven)


def _check_unused(table: Table, roles: Roles, x: np.ndarray, order: _Order, said: Clocks) -> None:
    """Raise if a column without a role seems to hold the tracks' numbers or the times."""
    if roles.track is not None or not order.linked.any() or table.program in ("PLUMED", "GROMACS"):
        return
    has_clock = roles.frame is not None or roles.time is not None
    ask = {"track"} if said.track_column is None else set()
    ask |= {"time"} if said.time_column is None and not has_clock else set()
    in_file = np.zeros(len(x) - 1, bool)
    in_file[order.rows[1:][order.steps] - 1] = True
    track_columns.check_unused(table, roles, x, in_file, ask, said.dt)


def _starts_and_gaps(ticks: np.ndarray | None, order: _Order) -> tuple[list[float], list[int]]:
    """The frame at which each piece starts, and the frames that its track missed before it."""
    cuts = np.flatnonzero(~order.steps) + 1
    if ticks is None or not order.stride > 0:
        return [], [0] * (len(cuts) + 1)
    frames = ticks[order.rows] / order.stride
    starts = frames.min() + np.round(frames[np.append(0, cuts)] - frames.min())
    missed = np.round(np.diff(frames)[cuts - 1]).astype(int) - 1
    goes_on = order.linked[cuts - 1] & (missed > 0) & (missed <= MOST_MISSED)
    return list(starts), [0, *np.where(goes_on, missed, 0)]


def _numbers(
    table: Table, positions: list[int], clocks: list[int], unchecked: list[int]
) -> dict[int, np.ndarray]:
    """The values of these columns, by index. A position may be missing, but a clock may not."""
    values = dict(zip(positions + clocks, table.numbers(positions + clocks), strict=True))
    for column, numbers in values.items():
        bad = ~np.isfinite(numbers) if column in clocks else np.isinf(numbers)
        if column not in unchecked and (row := first_true(bad)) is not None:
            raise table.fault(row, column, "the value is missing or infinite.")
        if np.isnan(numbers).all():
            raise ValueError(f"{table.path}: {table.label(column)} is empty.")
        # With a point between its thousands, a clock seems to restart: 900, 950, 1.000.
        if column in clocks and _falls_a_hundredfold(numbers):
            table.check_ungrouped([column], least=100)
    return values


def _falls_a_hundredfold(ticks: np.ndarray) -> bool:
    """Whether a clock that stays below 1000 ever falls that far, to a value of 1 or more."""
    return bool(ticks.max() < 1000 and np.any((ticks[1:] >= 1) & (ticks[:-1] > 100 * ticks[1:])))


def _time_unit(table: Table, column: int) -> str | None:
    return "s" if table.holds_stamps(column) else units.single_word(table.headings[column].unit)


def _length_unit(table: Table, positions: list[int]) -> str | None:
    headings = [table.headings[column] for column in positions]
    stated = {
        units.single_word(heading.unit)
        for heading in headings
        if heading.unit
        and (not heading.unit_is_suffix or heading.kind in ("length", "angle", "count"))
    }
    if len(stated) > 1:
        listed = " and ".join(sorted(map(str, stated)))
        checks.warn(f"{table.path}: the axes are in {listed}, and are left so.", UserWarning)
    return stated.pop() if len(stated) == 1 else None


def _rows_in_order(
    table: Table, track: int | None, ticks: np.ndarray | None, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows to use, by track and by time, and the track of each."""
    rows, labels = np.arange(len(x)), np.zeros(len(x), int)
    if track is not None:
        labels = track_columns.track_labels(table, track)
        rows = np.lexsort([labels] if ticks is None else [ticks, labels])
        rows = rows[labels[rows] >= 0]
        if not len(rows):
            raise ValueError(f"{table.path}: no row belongs to a track.")
    if ticks is not None:
        rows = rows[~_repeats(labels[rows], ticks[rows], x[rows].reshape(len(rows), -1))]
    return rows, labels[rows]


def _repeats(labels: np.ndarray, ticks: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Which rows repeat an earlier one: written twice, or in the overlap of a restart."""
    linked, gaps = np.diff(labels) == 0, np.diff(ticks)
    ties = linked & (gaps == 0)
    twins = ties & np.all((x[1:] == x[:-1]) | np.isnan(x[1:] + x[:-1]), axis=1)
    # Under rounded stamps, a few rows are equal by chance.
    repeats = np.append(False, twins & (2 * twins.sum() > ties.sum()))
    if (linked & (gaps < 0)).any() and len(np.unique(x[:, 0])) > len(x) / 10:
        # The last row of an overlap stays, since the next step starts from it.
        seen = pd.DataFrame(np.column_stack([ticks, x])).duplicated().to_numpy()
        repeats |= seen & np.append(seen[1:] & (gaps > 0), False)
    return repeats
