"""Which rows of a table of tracks make a step, or why its clock does not say."""

from typing import NamedTuple

import numpy as np

from jaxmh._support import checks
from jaxmh.io import clock, track_columns
from jaxmh.io.table import Column, Table, first_true, option
from jaxmh.io.track_columns import Roles


class Clocks(NamedTuple):
    """What the user has said of the rows' tracks and times."""

    dt: float | None
    track_column: Column | None = None
    time_column: Column | None = None
    may_be_uneven: bool = False  # Whether the caller can use a time for each frame.


def steps_of(
    table: Table,
    roles: Roles,
    values: dict[int, np.ndarray],
    rows: np.ndarray,
    linked: np.ndarray,
    said: Clocks,
) -> tuple[np.ndarray, float, bool]:
    """Which neighbouring rows make a step, the time of a frame if any, and whether that varies."""
    column = next(iter(values))  # The frames if there are any, and else the times.
    ticks, frame_time, steps = values[column], np.nan, None
    try:
        if roles.frame is None:
            steps = clock.steps_by_times(ticks, linked, said.dt)
        else:
            exact = track_columns.is_camera_frame(table, column)
            steps = clock.steps_by_frames(ticks, linked, exact=exact)
        if (stride := clock.other_stride(ticks, linked, steps)) is not None:
            checks.warn(
                f"{table.path}: a stretch in which {table.label(column)} rises by {stride:g} was "
                "left out, since other frames are closer. Put it in a file of its own to fit it.",
                UserWarning,
            )
        if roles.time is not None:
            column = roles.time
            frame_time = clock.frame_time(values[column], steps)
    except clock.RateError as error:
        raise ValueError(f"{table.path}: {table.label(column)} {error}") from None
    except clock.UnevenError as error:
        _check_one_spot_at_a_time(table, roles, ticks, rows, linked)
        gaps = np.diff(values[roles.time])[linked] if roles.time is not None else np.zeros(1)
        remedy = ""
        # Without a name for the times, any column that rises would pass for them.
        if said.dt is None and np.all(gaps > 0) and (table.names or said.time_column):
            if said.may_be_uneven:
                return linked, float(np.median(gaps)), True
            way = checks.in_users_terms("with_times=True", "no bias and no --lag")
            remedy = f" To use uneven times as they are, give {way}."
        raise table.question(
            f"{table.label(column)} {error}{remedy} If the rows hold several tracks, give "
            f"{option('track_column')}; if it is not the time, --time-column; if the times are "
            "rounded, --dt. Else sort the rows."
        ) from None
    _check_one_spot_at_a_time(table, roles, ticks, rows, linked & ~steps)
    return steps, frame_time, False


def _check_one_spot_at_a_time(
    table: Table, roles: Roles, ticks: np.ndarray, rows: np.ndarray, linked: np.ndarray
) -> None:
    """Raise if a numbered track has two rows at the same time."""
    tie = first_true(linked & (np.diff(ticks) == 0))
    if roles.track is not None and tie is not None:
        raise table.fault(
            rows[tie + 1],
            roles.track,
            "this track has two spots at once. Undo its splits, give each movie a file of its "
            f"own, or name another column with {option('track_column')}.",
        )
