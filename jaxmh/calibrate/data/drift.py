"""The motion that all tracks share at each time, as when a microscope's stage drifts.

The time is cut into intervals, each with the weighted mean velocity of its steps. The true velocity
is the sum of a part that wanders as a random walk and a part that is new in each interval. The
evidence sets the size of both, so a steady drift comes out as a straight line, and a jolt is kept.
"""

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxmh.calibrate.data.outliers import without_outliers
from jaxmh.calibrate.data.transitions import Pairs, Tracked, has_position
from jaxmh.calibrate.doubts import Doubt

_FEWEST_STEPS = 30
_MOST_INTERVALS = 20_000  # If the tracks share no frames.
_STEPS_IN_AN_INTERVAL = 8  # Each interval then lasts at least so many steps.
_PRIOR_STEPS = 3  # The variance of a track's steps is drawn to that of all, as by so many steps.
_LEAST_COMPANY = 1.5  # Steps in an interval. With fewer, a jolt and a step cannot be told apart.
# The variances that are tried for each part, in units of that of an interval's mean velocity.
_WANDERING, _JOLTS = np.logspace(-9, 4, 14), np.append(0, np.logspace(-2, 4, 13))
_WORTH_IT = 2.0  # By so much a part must raise the log-evidence. Chance does in one case of 40.
_DRAWS = 200
_MANY_TRACKS = 20  # In one movie, hardly ever do so many all start at once and then get lost.
_MOST_LOST = 0.1  # Of the steps' variance. The correction for more is no longer good to 2%.


class Intervals(NamedTuple):
    """The steps that lie in one interval of time each."""

    edges: np.ndarray
    pairs: Pairs
    of_step: np.ndarray  # The number of each step's interval.

    def sums(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.of_step, values, len(self.edges) - 1)


class _Velocity(NamedTuple):
    """Along one axis."""

    mean: np.ndarray  # In each interval.
    deviations: np.ndarray  # Plausible ones, as `[interval, draw]`.
    lost: float  # The share of the steps' variance that it takes up.


def intervals_of(data: Tracked, pairs: Pairs) -> Intervals:
    """From one frame to the next, if most tracks share their frames. Else they are even."""
    assert data.times is not None
    ends, shortest = data.times[np.stack([pairs.first, pairs.last])], data.shortest_step
    times = np.unique(ends)
    edges = times[np.diff(times, prepend=-np.inf) > (shortest or data.lag_time / data.lag) / 100]
    first, last = np.searchsorted(edges, ends, "right") - 1
    if np.mean(is_single := last == first + 1) > 0.5:
        return Intervals(edges, pairs.take(is_single), first[is_single])
    n = int(np.clip(np.ptp(times) / (_STEPS_IN_AN_INTERVAL * data.lag_time), 1, _MOST_INTERVALS))
    edges = np.linspace(times[0], times[-1], n + 1)
    return Intervals(edges, pairs, np.searchsorted(edges[1:-1], ends.mean(axis=0)))


def without_drift(data: Tracked) -> Tracked:
    """The tracks as seen from the sample, where that lay at the first time."""
    pairs = without_outliers(data, data.links(), data.period)[0]
    if len(pairs.start) < _FEWEST_STEPS:
        raise ValueError(f"There are {len(pairs.start)} steps, and a drift needs {_FEWEST_STEPS}.")
    intervals, rng = intervals_of(data, pairs), np.random.default_rng(0)
    edges, pairs = intervals[:2]
    moves, durations = pairs.moves(data.period).reshape(pairs.points.shape), data.durations(pairs)
    weights = _weights(intervals, moves, durations)
    each = [_velocity(intervals, along, durations, weights, rng) for along in moves.T]

    def summed(velocity: np.ndarray) -> np.ndarray:
        return np.pad(np.cumsum(np.diff(edges)[:, None] * velocity, axis=0), ((1, 0), (0, 0)))

    drift = summed(np.transpose([own.mean for own in each]))
    stderr = np.transpose([np.sqrt(np.mean(summed(own.deviations) ** 2, axis=1)) for own in each])
    times: Any = data.times
    at_frames = np.transpose([np.interp(times, edges, along) for along in drift.T])
    shape, lost = (-1, *data.frames.shape[1:]), float(np.mean([own.lost for own in each]))
    message = (
        f"So few tracks are seen at a time that the drift takes up {lost:.0%} of their steps' "
        "variance. A fit allows for that only roughly, so D may be off by a few percent."
    )
    return dataclasses.replace(
        data,
        frames=data.frames - at_frames.reshape(shape),
        drift=drift.reshape(shape),
        drift_stderr=stderr.reshape(shape),
        drift_times=edges,
        lost_to_drift=lost,
        doubts=(
            *data.doubts,
            *_doubt_about_clocks(data),
            *[Doubt("few_at_a_time", message)] * (lost > _MOST_LOST),
        ),
    )


def _doubt_about_clocks(data: Tracked) -> list[Doubt]:
    """A doubt if each track's time seems to count from its own first frame."""
    assert data.times is not None
    seen = has_position(data.frames)
    times, firsts = data.times[seen], np.unique(data.track[seen], return_index=True)[1]
    starts, ends = np.minimum.reduceat(times, firsts), np.maximum.reduceat(times, firsts)
    if len(starts) < _MANY_TRACKS or np.ptp(starts) > 0 or np.mean(ends == ends.max()) > 0.5:
        return []
    message = (
        f"All {len(starts):,} tracks start at the time {starts[0]:g}, and most end early. If each "
        "counts its time from its own first frame, only the drift within a track was taken out, "
        "and the rest smears D and F. Give the times of the movie."
    )
    return [Doubt("own_clocks", message)]


def scatter_of(
    intervals: Intervals, moves: np.ndarray, durations: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What is left of each step beside the others at its time, and the share of variance in that.

    If there are hardly any others, it is what is left beside the mean velocity of all.
    """
    index = intervals.of_step * (len(moves) >= _LEAST_COMPANY * len(np.unique(intervals.of_step)))
    total = np.bincount(index, weights * durations)[index]
    velocity = np.bincount(index, weights * moves)[index] / total
    return moves - velocity * durations, 1 - weights * durations / total


def _weights(intervals: Intervals, moves: np.ndarray, durations: np.ndarray) -> np.ndarray:
    """One over each step's variance per time, from the other steps of its track.

    Bound molecules thus count for more than free ones.
    """
    weights, track = np.ones(len(moves)), intervals.pairs.piece
    for _ in range(2):
        left, kept = np.transpose(
            [scatter_of(intervals, m, durations, weights) for m in moves.T], (1, 0, 2)
        )
        squares, kept = np.mean(left**2, axis=0) / durations, kept[0]
        if not squares.sum() > 1e-20 * np.sum(moves**2 / durations[:, None]):
            raise ValueError("All tracks move alike, so nothing is left of them without the drift.")
        own, count = np.bincount(track, squares), np.bincount(track, kept)
        typical = np.quantile((own / np.maximum(count, 1e-9))[own > 0], 0.25)
        others, n_others = own[track] - squares, count[track] - kept
        weights = (n_others + _PRIOR_STEPS) / (others + _PRIOR_STEPS * typical)
    return weights


def _velocity(
    intervals: Intervals, moves: np.ndarray, durations: np.ndarray, weights: np.ndarray, rng: Any
) -> _Velocity:
    left, kept = scatter_of(intervals, moves, durations, weights)
    total, widths = intervals.sums(weights * durations), np.diff(intervals.edges)
    scale = np.sum(weights**2 * left**2) / np.sum(weights * durations * kept)
    if not scale > 0:  # An axis along which nothing moves by itself.
        scale = 1e-20
    unit = float(np.sqrt(scale / np.median(total[total > 0])))  # The error of a typical mean.
    means = intervals.sums(weights * moves) / np.where(total > 0, total, 1) / unit
    centre = np.average(means, weights=total)
    has_company = len(moves) >= _LEAST_COMPANY * np.count_nonzero(total)
    spacing = (widths[1:] + widths[:-1]) / (2 * np.median(widths))
    series = _Series(means - centre, total / scale * unit**2, spacing, np.median(widths) / widths)
    wandering, jolts = max(
        itertools.product(_WANDERING / len(widths) ** 0.5, _JOLTS if has_company else [0.0]),
        key=lambda both: series.log_evidence(*both) - _WORTH_IT * (both[1] > 0),
    )
    mean, deviations = series.posterior(wandering, jolts, rng)
    mean, deviations = unit * (mean + centre), unit * deviations
    unknown = np.sum(np.mean(deviations**2, axis=1)[intervals.of_step] * durations**2)
    lost = unknown / (unknown + np.sum((moves - mean[intervals.of_step] * durations) ** 2))
    return _Velocity(mean, deviations, float(lost))


class _Series(NamedTuple):
    """The mean velocity in each interval, in units of a typical one's error."""

    means: np.ndarray
    precision: np.ndarray  # Of each. It is 0 where there are no steps.
    spacing: np.ndarray  # From each interval to the next, against the typical one.
    brevity: np.ndarray  # The typical interval's length over each one's.

    def _smoothed(self, wandering: float, jolts: float) -> tuple[np.ndarray, ...]:
        """The means' weights, the wandering part, and the banded root of its precision."""
        from scipy.linalg import cho_solve_banded, cholesky_banded

        weights = self.precision / (1 + jolts * self.brevity * self.precision)
        links = np.pad(1 / (wandering * self.spacing), 1)
        root = cholesky_banded([-links[:-1], weights + links[:-1] + links[1:]])
        return weights, cho_solve_banded((root, False), weights * self.means), root

    def log_evidence(self, wandering: float, jolts: float) -> float:
        try:
            weights, smooth, root = self._smoothed(wandering, jolts)
        except np.linalg.LinAlgError:  # Rounding cannot resolve so stiff a curve from the data.
            return -np.inf
        volume = np.log(weights[weights > 0]).sum() - np.log(wandering * self.spacing).sum()
        misfit = weights * self.means @ (self.means - smooth)
        return float((volume - misfit) / 2 - np.log(root[1]).sum())

    def posterior(self, wandering: float, jolts: float, rng: Any) -> tuple[np.ndarray, np.ndarray]:
        """The likeliest velocities, and plausible deviations from them."""
        from scipy.linalg import solve_banded

        weights, smooth, root = self._smoothed(wandering, jolts)
        own = jolts * self.brevity * weights  # The share of each mean's excess that is a jolt.
        first, second = rng.normal(size=(2, len(own), _DRAWS))
        deviations = (1 - own)[:, None] * solve_banded((0, 1), root, first)
        deviations += np.sqrt(jolts * self.brevity * (1 - own))[:, None] * second
        return smooth + own * (self.means - smooth), deviations
