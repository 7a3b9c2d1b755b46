"""Checks of the data before any fit: outliers, undeclared periods, uncorrelated frames, noise."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxmh._support import checks
from jaxmh.calibrate import camera
from jaxmh.calibrate.data import Counted, Data, Pairs, Tracked, is_noisy, shortest
from jaxmh.domain import Box

SPILL = 0.05  # Of the period: how far wrapped positions may lie outside a box that fluctuates.

# A step is an outlier if it is so many times the 99th percentile, or the next shorter step.
_FAR_LONGER = 30
_TAIL_GAP = 5  # The longest 1% of a diffusion's steps lie far closer together than this ratio.
_FEWEST_FOR_GAPS = 20  # Among fewer steps, such ratios arise by chance.
_SEAM_REACH = 4  # In mean steps: 99% of the steps across a seam are shorter.
# A seam is assumed if this share of the steps over half the range go from end to end. Hops between
# metastable states would end anywhere.
_SEAM_SHARE = 0.6
# Noise may put a position so many mean steps behind a wall. It lengthens the mean step too.
_NOISE_REACH = 5
_FLOAT32_ROUNDING = 1e-6  # Relative. A position may lie so far behind a wall.
_RELAXATION_TIMES = 15  # A track that lasts so many relaxation times has found its own centre.
# Tracks have different centres if their pooled variance is so many times that of one track. Chance
# gives 1.13 at most.
_APART = 1.5
_RANGES_SHOWN = 4
_POOLED = (
    "The tracks each stay about a centre of their own, as umbrella windows do. Pooled with no "
    "bias they give a wrong F: use --windows, or bias= in Python. If they are trapped in wells "
    "instead, F between the wells is unknown."
)


class Screened(NamedTuple):
    pairs: Pairs  # Without outliers, and wrapped into the box.
    box: Box
    diffusivity_bound: float | None  # Set if the frames are uncorrelated.
    doubt: str | None  # Why no fit to these data can be trusted. It has been warned of.


def screen(data: Data, pairs: Pairs, box: Box) -> Screened:
    """Drop outlier steps, wrap the rest into the box, and warn of what would make a fit wrong."""
    check_period(data, box)
    period = periods_of(box)
    kept, doubt = drop_outlier_steps(data, pairs, period), None
    if len(kept.start) < len(pairs.start) and _has_undeclared_seam(data, pairs, period):
        doubt = "The data cross a periodic seam that the domain does not have."
    pairs = kept
    # Noise may put a position behind a wall, and its step must stay as it was measured.
    slack = (
        _NOISE_REACH * np.abs(shortest(pairs.end - pairs.start, period)).mean()
        if is_noisy(data)
        else None
    )
    start, end = (wrapped_into(box, x, slack) for x in (pairs.start, pairs.end))
    pairs = pairs._replace(start=start, end=end)
    if (bound := diffusivity_bound(data, pairs, period)) is not None:
        doubt = "The frames are uncorrelated, so they give only a lower bound on D."
    if isinstance(data, Tracked) and not data.is_biased:
        if _look_like_windows(data, pairs, period):
            checks.warn(doubt := _POOLED)
        elif doubt is None:
            camera.warn_of_covariance(data, pairs, period)
    return Screened(pairs, box, bound, doubt)


def _look_like_windows(data: Tracked, pairs: Pairs, period: Any) -> bool:
    """Whether most tracks are settled, each about a centre of its own."""
    if pairs.start.ndim > 1 or not pairs.piece.any():
        return False
    n, variance, correlation = _correlations(pairs, pairs.piece, period)
    is_settled = (n >= 100) & (n * (1 - correlation) > _RELAXATION_TIMES * data.lag)
    is_settled &= variance < (period / 6 if period else np.inf) ** 2
    if is_settled.sum() < 2 or n[is_settled].sum() < n.sum() / 2:
        return False
    settled = pairs.take(is_settled[pairs.piece])
    pooled = _correlations(settled, np.zeros_like(settled.piece), period)[1][0]
    return bool(pooled > _APART * np.average(variance[is_settled], weights=n[is_settled]))


def periods_of(box: Box) -> Any:
    """The period of each axis, and 0 where it has none."""
    return np.where(box.periodic, np.subtract(box.upper, box.lower), 0.0)[()]


def check_period(data: Data, box: Box) -> None:
    """Raise if the period of the data is not that of the box."""
    if isinstance(data, Counted) and data.period is None and np.any(box.periodic):
        raise ValueError(f"The counts are not periodic, but the domain is {box}.")
    if data.period is not None and not np.allclose(periods_of(box), data.period, 1e-4, 0):
        raise ValueError(f"The data have the period {data.period:g}, but the domain is {box}.")


def wrapped_into(box: Box, x: np.ndarray, allowed: Any = None) -> np.ndarray:
    """The points, wrapped along the periodic axes. One that lies behind a wall is an error.

    By default, a point that only rounding has put behind a wall is moved onto it. With `allowed`, a
    point may lie that far behind a wall, and stays where it is.
    """
    low, high = np.asarray(box.lower), np.asarray(box.upper)
    if np.any(box.periodic):
        origin, period = np.where(box.periodic, low, 0), np.where(box.periodic, high - low, 1)
        x = np.where(box.periodic, origin + (x - origin) % period, x)
    slack = _FLOAT32_ROUNDING * np.abs(x).max(axis=0) if allowed is None else allowed
    if (is_outside := (x < low - slack) | (x > high + slack)).any():
        first = x[np.argwhere(is_outside)[0, 0]]
        raise ValueError(f"The data reach {first}, outside the domain, {box}.")
    return np.clip(x, low, high) if allowed is None else x


def _axes(pairs: Pairs, period: Any) -> Iterator[tuple[Pairs, float]]:
    """The pairs along each axis, with its period or 0."""
    starts, ends = (np.atleast_2d(x.T) for x in (pairs.start, pairs.end))
    periods = np.broadcast_to(0.0 if period is None else period, len(starts))
    for start, end, own_period in zip(starts, ends, periods, strict=True):
        yield pairs._replace(start=start, end=end), float(own_period)


def drop_outlier_steps(data: Data, pairs: Pairs, period: Any, warn: bool = True) -> Pairs:
    """Without the steps that are far longer than the rest, or that cross an undeclared seam."""
    dropped = np.zeros(len(pairs.start), bool)
    for axis, own_period in _axes(pairs, period):
        outliers = _outliers(data, axis, own_period)
        crossings = _seam_crossings(axis, outliers)
        if own_period and crossings.any():
            _check_width_of_seam(axis.take(~outliers), own_period)
        dropped |= outliers if own_period else outliers | crossings
    if not dropped.any():
        return pairs
    if warn:
        warn_of_long_steps(pairs.weight[dropped].sum())
    return pairs.take(~dropped)


def listed_ranges(ranges: np.ndarray) -> str:
    """The first few rows `(low, high)` as text for a warning: "1 to 2, 5 to 6"."""
    listed = ", ".join(f"{low:.4g} to {high:.4g}" for low, high in ranges[:_RANGES_SHOWN])
    return listed + ", ..." * (len(ranges) > _RANGES_SHOWN)


def warn_of_long_steps(count: float) -> None:
    checks.warn(
        f"{count:.0f} steps are far longer than any diffusion here makes, and were left out. They "
        "may be errors of tracking, or cross a periodic seam."
    )


def _outliers(data: Data, axis: Pairs, period: float) -> np.ndarray:
    if isinstance(data, Counted):  # Bins hold no stray value.
        return np.zeros(len(axis.start), bool)
    moves = axis.end - axis.start
    # Wrapping must not turn a stray value, many periods away, into a plausible step.
    size = np.abs(np.where(np.abs(moves) > 1.5 * period, moves, shortest(moves, period)))
    outliers = size > _longest_ordinary_step(size[size > 0])
    if outliers.any():  # A run of one stray value, such as -9999, makes steps of no length.
        usual = axis.start[~outliers & (size > 0)]
        outliers |= (size == 0) & ((axis.start < usual.min()) | (axis.start > usual.max()))
    return outliers


def _longest_ordinary_step(sizes: np.ndarray) -> float:
    """The size above which a step is an outlier, found from gaps among the longest steps."""
    n = len(sizes)
    if n < _FEWEST_FOR_GAPS:
        return _FAR_LONGER * float(np.median(sizes)) if n else np.inf
    longest = np.sort(np.partition(sizes, 3 * n // 4)[3 * n // 4 :])
    ratio, n_longer = longest[1:] / longest[:-1], np.arange(len(longest) - 1, 0, -1)
    is_gap = (ratio > _FAR_LONGER) | (ratio > _TAIL_GAP) & (n_longer <= max(2, n / 100))
    return float(np.min(longest[:-1][is_gap], initial=_FAR_LONGER * longest[-1 - n // 100]))


def _seam_crossings(axis: Pairs, outliers: np.ndarray) -> np.ndarray:
    """The steps from one end of the range to the other, if nearly all long steps are such."""
    size = np.abs(axis.end - axis.start)
    low = min(axis.start[~outliers].min(), axis.end[~outliers].min())
    span = max(axis.start[~outliers].max(), axis.end[~outliers].max()) - low
    is_short = size <= span / 2
    if is_short.all() or not is_short.any():
        return np.zeros_like(is_short)
    reach = _SEAM_REACH * np.average(size[is_short], weights=axis.weight[is_short])
    is_long = ~is_short & (size <= span + reach)
    crosses = is_long & (size > span - reach)
    # Between walls longer steps are always rarer, while a seam makes a second peak. Where a step
    # spans much of the range, that peak must stand clear of chance.
    middling, longest = np.histogram(size, span * np.array([0.4, 0.7, 1.3]), weights=axis.weight)[0]
    has_peak = longest - middling > (0 if reach < span / 4 else 3 * np.sqrt(longest + middling))
    are_most = axis.weight[crosses].sum() > _SEAM_SHARE * axis.weight[is_long].sum()
    return crosses & has_peak & are_most


def _check_width_of_seam(axis: Pairs, period: float) -> None:
    """Raise if the data wrap around at a range that differs from the stated period."""
    span = float(np.ptp(axis.start))
    step = np.average(np.abs(shortest(axis.end - axis.start, period)), weights=axis.weight)
    if abs(shortest(np.array(span), period)) > SPILL * period + step:
        raise ValueError(
            f"The data jump across a range of {span:.4g}, as if that were their period, but the "
            f"period is given as {period:g}."
        )


def _has_undeclared_seam(data: Data, pairs: Pairs, period: Any) -> bool:
    lines = (axis for axis, own_period in _axes(pairs, period) if not own_period)
    return any(_seam_crossings(axis, _outliers(data, axis, 0.0)).any() for axis in lines)


def refuse_undeclared_seam(data: Data, pairs: Pairs) -> None:
    """Refuse a line that was wrapped into a period which nobody stated."""
    crossings = pairs.weight[_seam_crossings(pairs, _outliers(data, pairs, 0.0))].sum()
    if crossings:
        raise ValueError(
            f"{crossings:g} steps jump from one end of the range to the other, as an angle or a "
            "periodic box makes them. Give the period."
        )


def diffusivity_bound(data: Data, pairs: Pairs, period: Any) -> float | None:
    """If the frames are uncorrelated on every axis, warn and return a lower bound on D."""
    verdicts = []
    for axis, own_period in _axes(pairs, period):
        if (verdict := _bound_if_uncorrelated(axis, own_period, data.lag)) is None:
            return None
        verdicts.append(verdict)
    d_times_lag, correlation, stderr = min(verdicts)
    bound = d_times_lag / data.lag_time
    checks.warn(
        f"The frames are uncorrelated at this lag (autocorrelation {correlation:.2f} +- "
        f"{stderr:.2f}), so they give only a lower bound on D, about {bound:.2g}. "
        "Save frames more often, or use a shorter lag or a longer trajectory."
    )
    return bound


def _correlation_error(n_steps: Any, lag: int) -> Any:
    """The standard error of a correlation near 0. Overlapping transitions make it larger."""
    return np.sqrt(max(1, lag / 4)) / np.sqrt(n_steps)


def is_uncorrelated(n_steps: Any, correlation: Any, lag: int) -> Any:
    """Whether a track is long enough to show a correlation at this lag, and shows none."""
    return (n_steps >= 100) & (correlation < 2 * _correlation_error(n_steps, lag))


def _bound_if_uncorrelated(
    axis: Pairs, period: float, lag: int
) -> tuple[float, float, float] | None:
    """`None` if the start and the end of a step are correlated along this axis.

    Otherwise, a lower bound on D times the lag, the correlation, and its standard error.
    """
    n, variance, correlation = _correlations(axis, np.zeros_like(axis.piece), period)
    if correlation[0] > 2 * _correlation_error(n[0], lag):
        if not axis.piece.any():
            return None
        # Tracks about different centres, such as umbrella windows, only seem to have memory.
        pooled, total = correlation[0], n[0]
        n, variance, correlation = _correlations(axis, axis.piece, period)
        blank = is_uncorrelated(n, correlation, lag)
        if n[blank].sum() < total / 4 or np.average(correlation, weights=n) > pooled - 0.1:
            return None
        # The bound must also hold for the tracks that have some memory.
        kept = np.flatnonzero(n >= 100)[np.argsort(~blank[n >= 100], kind="stable")]
        n, variance, correlation = n[kept], variance[kept], correlation[kept]
    stderr = _correlation_error(n, lag)
    decay = np.maximum(0, -np.log(np.maximum(correlation, 0) + 2 * stderr))
    return float(np.min(variance * decay)), correlation[0], stderr[0]


def _correlations(axis: Pairs, group: np.ndarray, period: float) -> tuple[np.ndarray, ...]:
    """For each group: the count, the variance of the start, and its correlation with the end."""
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
    return n, aa, np.where(steady, ab / np.sqrt(np.where(steady, aa * bb, 1)), 1)
