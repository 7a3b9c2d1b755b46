"""What the correlation between the two ends of a step shows, before any fit."""

from typing import Any, NamedTuple

import numpy as np

from jaxmh._support import checks
from jaxmh.calibrate.data.outliers import axes_of
from jaxmh.calibrate.data.screening import Screened
from jaxmh.calibrate.data.transitions import Pairs, shortest
from jaxmh.calibrate.doubts import Doubt

_ENOUGH_STEPS = 100  # They give a correlation to 0.1.
# A track that lasts so many relaxation times has found its centre, and shows its spread to 15%.
_RELAXATION_TIMES = 20
# Tracks have different centres if their pooled variance is so many times that of one track. Chance
# gives 1.1 at most.
_APART = 1.5


class Moments(NamedTuple):
    """For each group of steps: their number, and the mean and the variance of their starts."""

    n_steps: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    correlation: np.ndarray  # Of the start with the end.

    def correlation_error(self, lag: int) -> np.ndarray:
        """The standard error of a correlation near 0. Overlapping transitions make it larger."""
        return np.sqrt(max(1, lag / 4)) / np.sqrt(self.n_steps)

    def is_uncorrelated(self, lag: int) -> np.ndarray:
        """Whether a group is large enough to show a correlation at this lag, and shows none."""
        is_small = self.correlation < 2 * self.correlation_error(lag)
        return (self.n_steps >= _ENOUGH_STEPS) & is_small

    def is_settled(self, lag: int, period: float) -> np.ndarray:
        """Whether a group stays about a centre, for long enough to show its spread."""
        is_long = self.n_steps * (1 - self.correlation) > _RELAXATION_TIMES * lag
        is_narrow = self.variance < (period / 6 if period else np.inf) ** 2
        return (self.n_steps >= _ENOUGH_STEPS) & is_long & is_narrow


def moments_of(axis: Pairs, period: float, group: np.ndarray | None = None) -> Moments:
    """The moments of each group of the pairs. By default they are all one group."""
    group = np.zeros_like(axis.piece) if group is None else group
    n = np.maximum(np.bincount(group, axis.weight), 1e-300)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(group, axis.weight * values) / n

    origin = mean(axis.start)
    if period:
        turn = 2 * np.pi / period
        origin = np.arctan2(mean(np.sin(axis.start * turn)), mean(np.cos(axis.start * turn))) / turn
    a, b = (shortest(x - origin[group], period) for x in (axis.start, axis.end))
    aa, bb, ab = (mean(x * y) - mean(x) * mean(y) for x, y in ((a, a), (b, b), (a, b)))
    # Far from equilibrium, as from one start, there is no verdict.
    steady = np.minimum(aa, bb) > np.maximum(aa, bb) / 4
    correlation = np.where(steady, ab / np.sqrt(np.where(steady, aa * bb, 1)), 1)
    return Moments(n, origin, aa, correlation)


def pooled_windows(screened: Screened) -> list[Doubt]:
    """A doubt if most tracks are settled, each about a centre of its own."""
    pairs, period = screened.pairs, screened.period
    if pairs.start.ndim > 1 or not pairs.piece.any():
        return []
    each = moments_of(pairs, period, pairs.piece)
    n, is_settled = each.n_steps, each.is_settled(screened.data.lag, period)
    if is_settled.sum() < 2 or n[is_settled].sum() < n.sum() / 2:
        return []
    pooled = moments_of(pairs.take(is_settled[pairs.piece]), period).variance[0]
    if not pooled > _APART * np.average(each.variance[is_settled], weights=n[is_settled]):
        return []
    message = (
        "The tracks each stay about a centre of their own, as umbrella windows do. Pooled with no "
        f"bias they give a wrong F: use {checks.in_users_terms('bias=', '--windows')}. If they are "
        "trapped in wells instead, F between the wells is unknown."
    )
    return [Doubt("pooled_windows", message)]


def diffusivity_bound(screened: Screened) -> tuple[float | None, list[Doubt]]:
    """If the frames are uncorrelated on every axis, a lower bound on D, and that doubt."""
    verdicts = []
    for axis, period in axes_of(screened.pairs, screened.period):
        if (verdict := _bound_if_uncorrelated(axis, period, screened.data.lag)) is None:
            return None, []
        verdicts.append(verdict)
    d_times_lag, correlation, stderr = min(verdicts)
    bound = d_times_lag / screened.data.lag_time
    message = (
        f"The frames are uncorrelated at this lag (autocorrelation {correlation:.2f} +- "
        f"{stderr:.2f}), so they give only a lower bound on D, about {bound:.2g}. "
        "Save frames more often, or use a shorter lag or a longer trajectory."
    )
    return bound, [Doubt("uncorrelated", message)]


def _bound_if_uncorrelated(axis: Pairs, period: float, lag: int) -> tuple[Any, ...] | None:
    """`None` if the start and the end of a step are correlated along this axis.

    Otherwise, a lower bound on D times the lag, the correlation, and its standard error.
    """
    found = pooled = moments_of(axis, period)
    if pooled.correlation[0] > 2 * pooled.correlation_error(lag)[0]:
        if not axis.piece.any():
            return None
        # Tracks about different centres, such as umbrella windows, only seem to have memory.
        each = moments_of(axis, period, axis.piece)
        n, is_blank = each.n_steps, each.is_uncorrelated(lag)
        is_lower = np.average(each.correlation, weights=n) <= pooled.correlation[0] - 0.1
        if n[is_blank].sum() < n.sum() / 4 or not is_lower:
            return None
        # The bound must also hold for the tracks that have some memory.
        kept = np.flatnonzero(n >= _ENOUGH_STEPS)
        kept = kept[np.argsort(~is_blank[kept], kind="stable")]
        found = Moments(*(column[kept] for column in each))
    stderr = found.correlation_error(lag)
    decay = np.maximum(0, -np.log(np.maximum(found.correlation, 0) + 2 * stderr))
    return float(np.min(found.variance * decay)), found.correlation[0], stderr[0]
