"""Which column of a trajectory is the position, the time, the frame and the track's number.

A column gets a role on the evidence of its name, its unit and its values. Where that is short or
conflicts, the error lists the columns and names the option that settles it.
"""

import contextlib
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmh.io import bias_columns, clock
from jaxmh.io.layout import MISSING
from jaxmh.io.table import Column, Table, option

_NUMBERED = "(_?(id|idx|index|no|nr|n|num|number|label))?"
_TIME = re.compile("time|t|position_t|time_?stamp|seconds|date_?time")
_FRAME = re.compile(f"frames?{_NUMBERED}")
_STEP = re.compile(f"(time_?)?steps?{_NUMBERED}")
_TRACK = re.compile(f"(track|traj|trajectory|particle){_NUMBERED}")
# These number tracks in some programs and something else in others, so their values must agree.
_PERHAPS_TRACK = re.compile(f"(id|label|trace|cell|object|molecule|bead|walker|replica){_NUMBERED}")
_WALL_CLOCK = re.compile("elapsed|wall|cpu|remaining")
KNOWN = {
    *("x", "y", "z", "position", "position_x", "time", "t", "position_t", "timestamp", "seconds"),
    *("frame", "frames", "step", "steps", "timestep", "index"),
    *("track", "track_id", "trackid", "traj", "trajectory", "particle"),
}
_PREVIEW = 200  # Rows that show whether a column is worth a closer look.


class PlainAxis(str):
    """Stands for the one column that is plainly named after this axis, as `x` or `POSITION_X`."""

    def column_in(self, table: Table) -> int:
        pattern = re.compile(f"(pos(ition)?[_ ]?)?{self}([_ ]?pos(ition)?)?")
        # The heading of `POSITION_Y` would be a position in years.
        names = zip(table.headings, table.names or (), strict=False)
        spellings = [(heading.name, text.strip().casefold()) for heading, text in names]
        found = [i for i, both in enumerate(spellings) if any(map(pattern.fullmatch, both))]
        if len(found) != 1:
            raise table.question(f"say which column is {self} (--{self}).")
        return found[0]


class Roles(NamedTuple):
    """The indices of the columns in use."""

    positions: list[int]
    time: int | None
    frame: int | None
    track: int | None


def assign(
    table: Table,
    positions: Sequence[Column] | None,
    time_column: Column | None,
    track_column: Column | None,
    dt: float | None,
    others: dict[int, str],
) -> Roles:
    """Find the role of each column, where the user has not named it.

    `others` holds the columns that already have another role, such as the force, with its name.
    """
    chosen = [
        one.column_in(table) if isinstance(one, PlainAxis) else table.find(one)
        for one in positions or ()
    ]
    time, track = table.choose(time_column), table.choose(track_column)
    for role, column in (("time", time), ("track", track)):
        if column in chosen or (column is not None and time == track):
            raise ValueError(f"{table.path}: {table.label(column)} is the {role}, and no other.")
    if taken := others.keys() & {*chosen, time, track}:
        column = min(taken)
        raise ValueError(
            f"{table.path}: {table.label(column)} is the {others[column]}, and no other."
        )
    free = [i for i in range(table.width) if i not in (time, track, *others)]
    free = [i for i in free if bias_columns.meaning(table, i) is None]
    if track_column is None:
        track = _track(table, free, chosen)
    free = [i for i in free if i != track]
    labels = None if track is None else track_labels(table, track)
    if time is not None and _counts_frames(table, time):
        time, frame = None, time
    else:
        frames = [i for i in free if _counts_frames(table, i)]
        if time_column is None:
            time = _time(table, [i for i in free if i not in frames], chosen, labels, dt)
        frame = _frame(table, frames, labels, needed=time is None and time_column is None)
    for role, column in (("time", time), ("frame", frame), ("track", track)):
        if column is not None and column in chosen:
            raise ValueError(f"{table.path}: {table.label(column)} is the {role}, not a position.")
    if positions is None:
        chosen = [i for i in free if i not in (time, frame)]
        if len(chosen) > 1:  # Remarks and empty columns are no positions.
            chosen = [i for i in chosen if _holds_numbers(table, i)] or chosen
        if len(chosen) != 1:
            raise table.question("say which column is the position (--column).")
    return Roles(chosen, time, frame, track)


def track_labels(table: Table, column: int) -> np.ndarray:
    """Each row's track, counted from 0 as they appear. A spot that is in no track has -1."""
    cells = table.column(column, keep_default_na=False)
    labels, names = pd.factorize(cells, sort=False)
    text = pd.Series(names, dtype=object).astype(str).str.strip()
    numbers = pd.Series(pd.to_numeric(text, errors="coerce"))
    # TrackMate writes a slashed o, which a legacy code page may have turned into any sign.
    absent = (
        text.str.lower().isin(MISSING) | text.str.fullmatch(r"[^0-9A-Za-z]") & numbers.notna().any()
    )
    if not (numbers < -1).any():
        absent |= numbers == -1
    merged = pd.factorize(numbers.astype(object).where(numbers.notna(), text).mask(absent))[0]
    return np.where(labels < 0, -1, merged[labels])


def is_camera_frame(table: Table, column: int) -> bool:
    """Whether a column that counts frames is not named as the step of a simulation."""
    return _STEP.fullmatch(table.headings[column].name) is None


def _counts_frames(table: Table, column: int) -> bool:
    heading, names = table.headings[column], {each.name for each in table.headings}
    # Imaris counts its frames under `Time`. Its columns show that a table is its own.
    is_of_imaris = {"category", "collection"} <= names or {"trackid", "position_x"} <= names
    if is_of_imaris and heading[:2] in (("time", None), ("time_index", None)):
        return _holds_numbers(table, column) and not np.any(table.numbers([column])[0] % 1)
    named = _FRAME.fullmatch(heading.name) or _STEP.fullmatch(heading.name)
    return bool(named) and heading.kind in (None, "count", "time")


def _holds_numbers(table: Table, column: int) -> bool:
    return bool(pd.Series(pd.to_numeric(table.column(column), errors="coerce")).notna().any())


def _holds_labels(table: Table, column: int) -> bool:
    """Whether the first rows hold whole numbers or words, and no measurements."""
    cells = table.column(column, nrows=_PREVIEW)
    numbers = pd.Series(pd.to_numeric(cells, errors="coerce")).dropna()
    return bool((numbers % 1 == 0).all()) or cells.nunique() <= len(cells) / 2


def _is_piecewise_constant(labels: np.ndarray) -> bool:
    """Whether each label fills one run of rows, and most rows repeat the label above."""
    n_runs = 1 + np.count_nonzero(np.diff(labels))
    return bool(n_runs == len(np.unique(labels)) and n_runs <= 0.75 * len(labels))


def _track(table: Table, free: list[int], chosen: list[int]) -> int | None:
    """The column that numbers the tracks, if one has such a name and such values."""

    def named(pattern: re.Pattern[str]) -> list[int]:
        matches = (i for i in free if pattern.fullmatch(table.headings[i].name))
        return [i for i in matches if table.headings[i].kind is None and _holds_labels(table, i)]

    found = {i: track_labels(table, i) for i in named(_TRACK)}
    if not found:
        found = {i: track_labels(table, i) for i in named(_PERHAPS_TRACK) if i not in chosen}
        found = {i: labels for i, labels in found.items() if _is_piecewise_constant(labels)}
    columns = list(found)
    for other in columns[1:]:
        if not np.array_equal(found[columns[0]], found[other]):
            raise table.question(
                f"{table.label(columns[0])} and {table.label(other)} could each number the tracks. "
                f"Name one with {option('track_column')}."
            )
    return columns[0] if columns else None


def _steps_if_clock(table: Table, column: int, labels: np.ndarray | None) -> np.ndarray | None:
    """Which rows this column would join in steps, or `None` if it is no clock."""
    with contextlib.suppress(ValueError):
        (values,) = table.numbers([column])
        linked = np.ones(len(values) - 1, bool)
        if labels is not None:
            order = np.lexsort([values, labels])
            values, linked = values[order], (np.diff(labels[order]) == 0) & (labels[order][1:] >= 0)
        moves = linked & (np.diff(values) != 0)  # Every row may have been written twice.
        if np.isfinite(values).all() and moves.sum() >= 0.4 * linked.sum():
            return clock.steps_by_frames(values, moves, exact=False)
    return None


def _rises(table: Table, column: int) -> bool:
    """Whether the first rows mostly rise, as a clock does and a measurement does not."""
    cells = table.column(column, nrows=_PREVIEW)
    gaps = np.diff(np.asarray(pd.to_numeric(cells, errors="coerce"), float))
    return bool(np.sum(gaps > 0) > 2 * np.sum(gaps < 0))


def _time(
    table: Table, free: list[int], chosen: list[int], labels: np.ndarray | None, dt: float | None
) -> int | None:
    """The column of times, by its name, or else by its unit and its values; or `None`."""
    if table.names is None or table.program == "GROMACS":
        return _first_column(table, free, chosen, labels, dt)
    headings = table.headings
    found = [i for i in free if _TIME.fullmatch(headings[i].name)]
    found = [
        i
        for i in found
        if headings[i].kind in (None, "time", "count") or headings[i].unit_is_suffix
    ]
    if not found:  # A name that we do not know, with the unit and the values of a time.
        found = [
            i
            for i in free
            if i not in chosen
            and not _WALL_CLOCK.search(headings[i].name)
            and _rises(table, i)
            and headings[i].kind == "time"
            and _steps_if_clock(table, i, labels) is not None
        ]
    if len(found) > 1:
        found = [i for i in found if _steps_if_clock(table, i, labels) is not None] or found
        found = [i for i in found if headings[i].kind != "count"] or found
    for other in found[1:]:
        if np.ptp(table.numbers([found[0], other]), axis=0).any():
            raise table.question(
                f"{table.label(found[0])} and {table.label(other)} could each be the time. Name "
                f"one with {option('time_column')}."
            )
    return found[0] if found else None


def _first_column(
    table: Table, free: list[int], chosen: list[int], labels: np.ndarray | None, dt: float | None
) -> int | None:
    """With no header, a first column that rises is the time, unless it may just count the rows."""
    if table.width == 1 or 0 not in free:
        return None
    if table.program:
        return 0 if table.headings[0].kind in (None, "time", "count") else None
    if not _rises(table, 0):
        return None
    counts = np.all(table.numbers([0])[0] % 1 == 0)
    for other in free[1:] if counts and table.width > 2 else ():
        if other not in chosen and _rises(table, other):
            steps = _steps_if_clock(table, other, labels)
            harmless = dt is not None and np.all(steps == _steps_if_clock(table, 0, labels))
            if steps is not None and not harmless:
                raise table.question(
                    f"column 1 and {table.label(other)} could each be the time. Say which column "
                    f"is what, with --column, {option('time_column')} and, for several tracks, "
                    "--track-column."
                )
    return 0


def _frame(table: Table, found: list[int], labels: np.ndarray | None, needed: bool) -> int | None:
    """The column that counts the frames, among those `found` to be named so; or `None`.

    One whose values are no clock is passed over, unless it is `needed` because there are no times.
    """
    if len(found) == 1 and needed:
        return found[0]
    steps = {i: _steps_if_clock(table, i, labels) for i in found}
    clocks = [i for i in found if steps[i] is not None]
    for other in clocks[1:]:
        if np.any(steps[clocks[0]] != steps[other]):
            raise table.question(
                f"{table.label(clocks[0])} and {table.label(other)} could each count the frames. "
                f"Name one with {option('time_column')}."
            )
    return next(iter(clocks or (found if needed else ())), None)


def check_unused(
    table: Table, roles: Roles, x: np.ndarray, steps: np.ndarray, ask: set[str], dt: float | None
) -> None:
    """Raise if an unused column looks like a track's number or a clock that breaks some `steps`.

    `ask` holds the roles to look for, "track" and "time", if nothing has settled them yet.
    """
    used = {*roles.positions, roles.time, roles.frame}
    squares = np.nansum(np.diff(x, axis=0).reshape(len(steps), -1) ** 2, axis=1)
    used |= {i for i in range(table.width) if bias_columns.meaning(table, i)}
    for column in (i for i in range(table.width) if i not in used and ask):
        if "track" in ask and _holds_labels(table, column):
            labels = track_labels(table, column)
            changes = np.diff(labels) != 0
            joined, within = changes & steps, ~changes & steps
            if joined.any() and within.any() and _is_piecewise_constant(labels):
                # Five standard errors of the mean square of so many normal steps.
                usual = np.mean(squares[within]) * (1 + 5 * np.sqrt(2 / joined.sum()))
                if np.mean(squares[joined]) > usual or joined.sum() < changes.sum() / 2:
                    raise table.question(
                        f"{table.label(column)} looks like the number of a track. Name it with "
                        f'{option("track_column")}, or give "none" there.'
                    )
        if "time" in ask and _rises(table, column):
            own = _steps_if_clock(table, column, None)
            has_gaps = own is not None and 0.05 < np.mean(own[steps]) < 1
            if has_gaps and not _is_rounded_clock(table, column, steps, dt):
                raise table.question(
                    f"{table.label(column)} looks like a clock, with gaps. Name it with "
                    f'{option("time_column")}, or give "none" there.'
                )


def _is_rounded_clock(table: Table, column: int, steps: np.ndarray, dt: float | None) -> bool:
    """Whether rounding explains all that looks like a gap. The column's unit need not be dt's."""
    for frame_time in (dt, None):
        with contextlib.suppress(ValueError):
            if clock.steps_by_times(table.numbers([column])[0], steps, frame_time)[steps].all():
                return True
    return False
