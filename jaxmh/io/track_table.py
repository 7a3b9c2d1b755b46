"""One table of a trajectory, put in order and cut into unbroken pieces."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmh._support import checks
from jaxmh.calibrate.data.transitions import MOST_MISSED, has_position
from jaxmh.io import bias_columns, bias_units, track_columns, units
from jaxmh.io.bias_units import Stated
from jaxmh.io.table import Column, Table, first_true
from jaxmh.io.track_columns import Roles
from jaxmh.io.track_steps import Clocks, steps_of


class Extra(NamedTuple):
    """What is read along with the positions, such as an applied force."""

    role: str
    columns: Sequence[Column]  # Several are added up.
    factor: Callable[[Stated], float] = lambda _: 1.0  # Converts a column from its own unit.
    is_valid: Callable[[np.ndarray], np.ndarray] | None = None  # Other rows lose their position.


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


def read_run(
    table: Table,
    wanted: Sequence[Column] | None,
    is_vector: bool,
    said: Clocks,
    extra: Extra | None,
) -> tuple[Run, list[int]]:
    """The table's tracks, and the columns of their positions."""
    dt, track_column, time_column, _ = said
    others = {} if extra is None else dict.fromkeys(extra_columns(table, extra), extra.role)
    roles = track_columns.assign(table, wanted, time_column, track_column, dt, others)
    clocks = [column for column in (roles.frame, roles.time) if column is not None]
    values = _numbers(
        table, [*roles.positions, *others], clocks, list(others) if extra and extra.is_valid else []
    )
    x = (
        np.column_stack([values[i] for i in roles.positions])
        if is_vector
        else values[roles.positions[0]]
    )
    ticks = values[clocks[0]] if clocks else None
    rows, labels = _rows_in_order(table, roles.track, ticks, x)
    if extra and extra.is_valid:
        x = _without_invalid(table, x, rows, values, list(others), extra)
    if roles.track is None and ticks is None:
        # Blank lines part the tracks, unless they stand between most rows.
        is_apart = np.diff(table.lines) > 1
        labels = np.cumsum(np.append(0, is_apart & (is_apart.sum() < len(x) / 4)))
    linked = np.diff(labels) == 0
    steps, frame_time, stride, is_uneven = linked, np.nan, np.nan, False
    if ticks is not None and linked.any():
        in_order = {i: values[i][rows] for i in clocks}
        steps, frame_time, is_uneven = steps_of(table, roles, in_order, rows, linked, said)
        stride = float(np.mean(np.diff(ticks[rows])[steps]))
    if roles.track is None and linked.any() and table.program not in ("PLUMED", "GROMACS"):
        ask = {"track"} if track_column is None else set()
        ask |= {"time"} if time_column is None and not clocks else set()
        in_file = np.zeros(len(x) - 1, bool)
        in_file[rows[1:][steps] - 1] = True
        track_columns.check_unused(table, roles, x, in_file, ask, dt)

    named = [
        *(("position", i) for i in roles.positions),
        *zip(Roles._fields[1:], roles[1:], strict=True),
        *((role, column) for column, role in others.items()),
    ]
    cuts = np.flatnonzero(~steps) + 1
    missed, starts = np.zeros(len(cuts), int), []
    if ticks is not None and stride > 0:
        first = ticks[rows].min() / stride
        starts = first + np.round(ticks[rows][np.append(0, cuts)] / stride - first)
        frames = np.diff(ticks[rows])[cuts - 1] / stride
        goes_on = linked[cuts - 1] & (frames > 1.5) & (frames < MOST_MISSED + 1.5)
        missed[goes_on] = np.round(frames[goes_on]) - 1
    length_unit, extras = _length_unit(table, roles.positions), []
    if extra is not None:
        stated = (
            Stated(f"{table.path}, {table.label(i)}", _unit_of_extra(table, i, extra), length_unit)
            for i in others
        )
        terms = [extra.factor(own) * values[i][rows] for i, own in zip(others, stated, strict=True)]
        extras = np.split(np.sum(terms, axis=0), cuts)
    run = Run(
        table.path,
        np.split(x[rows], cuts),
        [(role, table.label(column)) for role, column in named if column is not None],
        n_tracks=len(np.unique(labels)),
        dt=frame_time,
        stride=stride,
        period=None if is_vector else table.periods.get(roles.positions[0]),
        length_unit=length_unit,
        time_unit=None if roles.time is None else _time_unit(table, roles.time),
        all_columns=table.describe(),
        missed=[0, *missed],
        extras=extras,
        is_averaged=table.is_averaged,
        starts=list(starts),
        uneven_times=np.split(values[clocks[-1]][rows], cuts) if is_uneven else [],
    )
    return run, roles.positions


def extra_columns(table: Table, extra: Extra) -> list[int]:
    """The indices of the extra's columns, once their names are seen to allow its role."""
    columns = list(map(table.find, extra.columns))
    for column in columns:
        bias_columns.check_role(table, column, extra.role)
    bias_columns.check_distinct(table, columns)
    return columns


def _unit_of_extra(table: Table, column: int, extra: Extra) -> str | None:
    if extra.role != "noise":
        return bias_units.unit_of(table, column)
    heading = table.headings[column]  # A suffix may be an axis or a word, as in `sigma_y`.
    return (
        None if heading.unit_is_suffix and heading.kind not in ("length", "count") else heading.unit
    )


def _without_invalid(
    table: Table,
    x: np.ndarray,
    rows: np.ndarray,
    values: dict[int, np.ndarray],
    columns: list[int],
    extra: Extra,
) -> np.ndarray:
    """The positions, with NaN in the rows whose extra is impossible. That becomes NaN too."""
    assert extra.is_valid is not None
    x, seen = x.copy(), rows[~np.isnan(x[rows].reshape(len(rows), -1)).any(axis=1)]
    for column in columns:
        own = values[column]
        bad = np.sort(seen[~(np.isfinite(own[seen]) & extra.is_valid(own[seen]))])
        if len(bad):
            problem = f"{own[bad[0]]:g} cannot be the {extra.role}"
            if len(bad) > len(seen) / 2:
                raise table.fault(
                    bad[0], column, f"{problem}, nor can most others. Check the column."
                )
            more = f", as were {len(bad) - 1} more" * (len(bad) > 1)
            said = table.fault(bad[0], column, f"{problem}, so this spot was left out{more}.")
            checks.warn(str(said), UserWarning)
        x[bad] = np.nan
        values[column] = np.where(np.isfinite(own) & extra.is_valid(own), own, np.nan)
    return x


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
