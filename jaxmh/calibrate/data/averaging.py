"""Positions that were averaged over an exposure, made to move as instantaneous ones do.

Averaging makes each step of a diffusion covary with the next, and with no other. Whatever D is,
their correlation is `e / (6 - 2 e)` for an exposure that is a share e of the frame. So one linear
filter undoes it: the steps become independent again, with the variance `2 D dt`. In a spring that
relaxes by h in a frame, D and the window's variance are left too low by `(e h)^2 / 12`.
"""

import numpy as np

from jaxmh.calibrate.data.transitions import has_position, shortest
from jaxmh.calibrate.doubts import Doubt

_TERMS = 8  # Of the filter, each of which is at most 0.27 times the one before.
_DOUBTFUL, _HOPELESS = 0.7, 1.5  # Values of e h. The first leaves D too low by 4%.
_FAR_LONGER = 10  # No step of a diffusion is so many times longer than the median.
_ENOUGH_STEPS = 100  # So many are needed to show how fast a track relaxes.


def sharpened(
    frames: np.ndarray, exposure: float, period: float | None, is_swap: np.ndarray | None
) -> np.ndarray:
    """The frames, or a force at each, with the averaging undone. The filter restarts at a gap."""
    correlation = exposure / (6 - 2 * exposure)
    gain = 2 * correlation / (1 + np.sqrt(1 - 4 * correlation**2))
    moves = shortest(np.diff(frames, axis=0, prepend=np.nan), period)
    if is_swap is not None:
        moves[is_swap] = np.nan
    term, result = gain * np.nan_to_num(moves), frames.copy()
    for _ in range(_TERMS):
        result += term
        term = np.where(np.isnan(moves), 0, -gain * np.roll(term, 1, axis=0))
    return result


def check_seam(frames: np.ndarray, period: float | None) -> None:
    """Refuse an angle that was wrapped before it was averaged: 179 and -179 then gave 0."""
    moves = np.diff(frames)
    if period is None or not np.any(np.abs(moves) > period / 2):
        return
    sizes = np.abs(shortest(moves[~np.isnan(moves)], period))
    if np.sum(sizes > max(period / 4, _FAR_LONGER * np.median(sizes))) > 2:
        raise ValueError(
            "The positions were averaged across the seam of their period, which has put frames "
            "where the path never was. Give the springs' forces in their place, as in GROMACS's "
            "pullf.xvg, or positions that are not averaged."
        )


def within_range(x: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """Sharpened positions, mirrored back into the range of the frames, which may end at a wall."""
    low, high = np.nanmin(frames, axis=0), np.nanmax(frames, axis=0)
    return np.clip(2 * np.clip(x, low, high) - x, low, high)


def doubts(x: np.ndarray, track: np.ndarray, exposure: float, period: float | None) -> list[Doubt]:
    """A doubt if these sharpened tracks relax within an exposure, and an error if most do."""
    rates = []
    for own in np.split(x, np.flatnonzero(np.diff(track)) + 1):
        own = own[has_position(own)]
        moves = shortest(np.diff(own, axis=0), period)
        if len(moves) >= _ENOUGH_STEPS and moves.any():
            kept = 1 - moves.var(axis=0).sum() / (2 * np.cumsum(moves, axis=0).var(axis=0).sum())
            rates.append(-exposure * np.log(max(kept, 1e-9)))
    remedy = "Save positions that are not averaged (in GROMACS, pull-xout-average = no)."
    if rates and np.median(rates) > _HOPELESS:
        raise ValueError(
            "The positions are averaged over more than the time in which they relax, which has "
            f"erased their spread, and with it F and D. {remedy}"
        )
    worst = max(rates, default=0)
    message = (
        "The positions are averaged over much of the time in which they relax. That leaves D and "
        f"the spread of some tracks too low by about {min(worst**2 / 12, 0.5):.0%}, so "
        f"the rates are withheld. {remedy}"
    )
    return [Doubt("long_exposure", message)] if worst > _DOUBTFUL else []
