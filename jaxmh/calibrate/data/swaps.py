"""Replica exchange: the steps over which windows may have swapped, and that are thus no motion."""

import numpy as np

from jaxmh.calibrate.data.transitions import has_position, shortest

_STRAY = 25  # Of a track's mean squared step. A larger square is cut to this.
# The swaps are moved to another frame of the cycle if chance would make its steps so long with a
# smaller probability. Less is asked of frame 1, which is where GROMACS has them.
_CHANCE, _CHANCE_AT_ONE = 1e-6, 2e-3


def frames_after_swaps(
    frames: np.ndarray, track: np.ndarray, every: int, period: float | None
) -> np.ndarray:
    """Which frames may follow a swap: 0, `every`, `2 every` and so on in each track.

    GROMACS swaps just after it saves those frames, and a track may have lost its first ones. So if
    long steps clearly gather at another frame of the cycle, that one is taken.
    """
    firsts = np.flatnonzero(np.diff(track, prepend=-1))
    phase = (np.arange(len(track)) - firsts[track]) % every
    moves = shortest(np.diff(frames, axis=0, prepend=np.nan), period)
    squares = np.sum(moves.reshape(len(frames), -1) ** 2, axis=1)
    each = zip(np.split(squares, firsts[1:]), np.split(phase, firsts[1:]), strict=True)
    sums = [_sums_by_phase(own, phases, every) for own, phases in each]
    shared = _phase_of_swaps(np.sum(sums, axis=0), otherwise=0, chance_at_one=_CHANCE_AT_ONE)
    return phase == np.array([_phase_of_swaps(own, shared, _CHANCE) for own in sums])[track]


def _sums_by_phase(squares: np.ndarray, phase: np.ndarray, every: int) -> np.ndarray:
    """For each frame of the cycle, the sums of the powers 0, 1 and 2 of the scaled squares."""
    squares, phase = squares[~np.isnan(squares)], phase[~np.isnan(squares)]
    scaled = np.minimum(squares / squares.mean(), _STRAY) if squares.any() else squares
    return np.array([np.bincount(phase, scaled**power, every) for power in range(3)])


def _phase_of_swaps(sums: np.ndarray, otherwise: int, chance_at_one: float) -> int:
    """The frame whose steps are the longest, if chance cannot have made them so."""
    from scipy.special import gammaincc

    n_steps, totals, _ = sums
    with np.errstate(all="ignore"):
        mean, second = sums[1:].sum(axis=1) / n_steps.sum()
        scale = second / mean - mean  # Of the gamma law with these moments.
        phase = int(np.argmax(np.nan_to_num((totals - mean * n_steps) / np.sqrt(n_steps))))
        chance = gammaincc(n_steps[phase] * mean / scale, totals[phase] / scale)
    return phase if chance < (chance_at_one if phase == 1 else _CHANCE / len(totals)) else otherwise


def unrelated_order(frames: np.ndarray, track: np.ndarray) -> np.ndarray:
    """An order of the frames in which each lies half a track from the next, with the gaps last.

    If every step may be a swap, the frames still are draws from their window's density. In this
    order each is independent of the one before, and a fit then rests on that density alone.
    """
    is_seen = has_position(frames)
    n_seen = np.bincount(track, is_seen)
    rank = np.cumsum(is_seen) - 1 - (np.cumsum(n_seen) - n_seen)[track]
    half = np.ceil(n_seen / 2)[track]
    place = np.where(rank < half, 2 * rank, 2 * (rank - half) + 1)
    return np.lexsort([place, ~is_seen, track])
