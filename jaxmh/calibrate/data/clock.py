"""When the frames were taken: at one interval `dt`, or each at a time of its own."""

from typing import NamedTuple

import numpy as np

from jaxmh.calibrate.data.transitions import has_position

# Steps whose durations are all within this share of the median are even, and were only rounded.
_EVEN = 1e-3


class Clock(NamedTuple):
    dt: float  # The time between frames: the median, if it varies.
    shortest_step: float | None  # If it varies.


def clock_of(times: np.ndarray, frames: np.ndarray, track: np.ndarray) -> Clock:
    """Check the time of each frame that has a position, and find the time between them."""
    seen = np.flatnonzero(has_position(frames))
    if n_missing := np.count_nonzero(np.isnan(times[seen])):
        raise ValueError(f"times is NaN at {n_missing} frames that have a position.")
    is_link = np.diff(track[seen]) == 0
    gaps = np.diff(times[seen]) / np.diff(seen)
    if np.any(is_bad := is_link & (gaps <= 0)):
        first = seen[np.argmax(is_bad) + np.arange(2)]
        raise ValueError(
            f"times must rise within each track, but in track {track[first[0]]}, counted from 0, "
            f"{times[first[0]]:.9g} is followed by {times[first[1]]:.9g}. Sort the frames. If the "
            "times are rounded, give dt in their place."
        )
    gaps = gaps[is_link & (np.diff(seen) == 1)]
    if not len(gaps):
        return Clock(np.nan, None)  # `transitions` refuses such tracks.
    usual = float(np.median(gaps))
    if np.abs(gaps / usual - 1).max() < _EVEN:
        return Clock(float(np.mean(gaps)), None)
    return Clock(usual, float(gaps.min()))
