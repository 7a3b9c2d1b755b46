"""Where biased runs do not overlap, so that the data do not fix F on one side against the other.

Steps measure the force. Left to themselves, with no smoothing, they give the change of F over a
stretch with the variance `4 * integral of dx / L(x)`, where L is the summed length of the steps
that pass over x. A gap is a stretch that paths seldom visit, and over which that variance is large.
"""

import numpy as np

from jaxmh.calibrate.data.screening import Screened
from jaxmh.calibrate.data.transitions import shortest
from jaxmh.calibrate.doubts import Doubt, listed_ranges

_PLACES = 4096  # At which the passing steps are counted.
_SELDOM = 0.1  # Of the usual density of frames.
_UNKNOWN = 0.25  # The variance, in square kT, above which the smoothing would decide F.
# Beyond a gap lies more than a tail: at least this share of a window, or between these of the data.
_TAIL, _TAILS = 0.2, (0.005, 0.05)
_NOT_STUDIED = 0.25  # Of a ring. One gap that is wider is taken for the part that was left out.


def gaps_in(screened: Screened, centre: float | None) -> np.ndarray:
    """The gaps, as rows `(low, high)`. With a centre of symmetry, each side serves both."""
    pairs, period = screened.pairs, float(screened.period)
    start, moves, box = pairs.start, pairs.moves(period), screened.box
    low, high = min(start.min(), pairs.end.min()), max(start.max(), pairs.end.max())
    low, high = (float(box.lower), float(box.upper)) if period else (low, high)
    if centre is not None:
        start, moves = np.append(start, 2 * centre - start), np.append(moves, -moves)
        reach = max(centre - low, high - centre)
        low, high = (low, high) if period else (centre - reach, centre + reach)
    spacing = (high - low) / _PLACES
    x = low + spacing * (np.arange(_PLACES) + 0.5)
    first, stop = (np.round((start + end - low) / spacing).astype(int) for end in _ends(moves))
    count, length = (_passing(first, stop, each) for each in (np.ones(len(moves)), np.abs(moves)))
    with np.errstate(all="ignore"):
        density = np.where(count > 0.5, count**2 / length, 0)
        variance = np.where(count > 0.5, 4 * spacing * screened.data.lag / length, np.inf)
    is_thin = density < _SELDOM * np.median(density[first % _PLACES])
    if centre is not None:  # No step of a distance passes over its centre.
        variance[np.abs(shortest(x - centre, period / 2)) < screened.steps.large / 4 + spacing] = 0
    # A ring is opened at a place that is well visited.
    shift = int(np.argmin(is_thin)) if period else 0
    ends = np.flatnonzero(np.diff(np.roll(is_thin, -shift), prepend=False, append=False))
    variance = np.roll(variance, -shift)
    found = [(a, b) for a, b in ends.reshape(-1, 2) if variance[a:b].sum() > _UNKNOWN]
    gaps = low + spacing * (shift + np.reshape(found, (-1, 2)))
    if period:
        return gaps - period * (gaps[:, :1] >= high)
    tail = np.clip(_TAIL / len(screened.windows), *_TAILS)
    inner = np.quantile(start, [tail, 1 - tail])
    return gaps[(gaps[:, 0] > inner[0]) & (gaps[:, 1] < inner[1])]


def _ends(moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.minimum(moves, 0), np.maximum(moves, 0)


def _passing(first: np.ndarray, stop: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """At each place, the summed weight of the steps that pass over it. Places wrap around."""
    opened, closed = first % _PLACES, first % _PLACES + stop - first
    changes = (np.bincount(each, weight, 2 * _PLACES + 1)[:-1] for each in (opened, closed))
    return np.cumsum(next(changes) - next(changes)).reshape(2, _PLACES).sum(axis=0)


def rows_in(gaps: np.ndarray, x: np.ndarray, period: float | None) -> np.ndarray:
    """Which rows of an even table lie in a gap. Even the narrowest gap gets one."""
    distance = np.abs(shortest(x[:, None] - gaps.mean(axis=1), period))
    return np.any(distance <= (np.ptp(gaps, axis=1) + x[1] - x[0]) / 2, axis=1)


def doubts(gaps: np.ndarray, period: float) -> list[Doubt]:
    if period and len(gaps) and np.ptp(gaps, axis=1).max() > _NOT_STUDIED * period:
        gaps = np.delete(gaps, np.argmax(np.ptp(gaps, axis=1)), axis=0)
    message = (
        f"The windows do not overlap from x = {listed_ranges(gaps)}. Too few steps pass there to "
        "fix F on one side against the other, or any rate across. Add windows, or run for longer."
    )
    return [Doubt("window_gaps", message)] if len(gaps) else []
