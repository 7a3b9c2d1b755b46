"""Signs, in the data alone, that a fit would be wrong."""

import numpy as np

from jaxmh._support import checks
from jaxmh.calibrate.data import Pairs, Transitions, shortest

_WILD = 30  # Times the 99th percentile of the steps.


def tame(seen: Pairs, period: float | None, warn: bool = True) -> Pairs:
    """Without the few steps that no diffusion makes, which would stretch the range."""
    size = np.abs(shortest(seen.end - seen.start, period))
    sample = size[:: 1 + len(size) // 10**5]
    usual = size <= _WILD * np.quantile(sample[sample > 0], 0.99) if sample.any() else True
    if np.all(usual):
        return seen
    if warn:
        warn_of_jumps(seen.weight[~usual].sum())
    return Pairs(*(a[usual] for a in seen))


def warn_of_jumps(count: float) -> None:
    checks.warn(
        f"{count:.0f} steps are far longer than any diffusion here makes, and were left out. They "
        "may be errors of tracking, or cross a periodic seam."
    )


def check_seam(seen: Pairs) -> None:
    """Refuse data that were wrapped into a period which nobody stated."""
    size, span = np.abs(seen.end - seen.start), np.ptp(seen.start)
    far = size > span / 2
    typical = np.average(size[~far], weights=seen.weight[~far]) if not far.all() else span
    across = np.sum(seen.weight[size > max(0.8 * span, span - 3 * typical)])
    if across >= 3 and across > 0.6 * np.sum(seen.weight[far]):
        raise ValueError(
            f"{across:g} steps jump from one end of the range to the other, as an angle or a "
            "periodic box makes them. Give the period."
        )


def _memory(seen: Pairs, group: np.ndarray, period: float | None) -> tuple[np.ndarray, ...]:
    """For each group: the count, the variances of start and end, and their correlation."""
    n = np.maximum(np.bincount(group, seen.weight), 1e-300)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(group, seen.weight * values) / n

    origin = mean(seen.start)
    if period is not None:
        turn = 2 * np.pi / period
        origin = np.arctan2(mean(np.sin(seen.start * turn)), mean(np.cos(seen.start * turn))) / turn
    a, b = (shortest(x - origin[group], period) for x in (seen.start, seen.end))
    aa, bb, ab = (mean(x * y) - mean(x) * mean(y) for x, y in ((a, a), (b, b), (a, b)))
    # Far from equilibrium, as from one start, there is no verdict.
    steady = np.minimum(aa, bb) > np.maximum(aa, bb) / 4
    return n, aa, np.where(steady, ab / np.sqrt(np.where(steady, aa * bb, 1)), 1)


def diffusivity_bound(data: Transitions, seen: Pairs, period: float | None) -> float | None:
    """If start and end are uncorrelated, a warning, and the least D that explains it."""
    n, variance, correlation = _memory(seen, np.zeros_like(seen.piece), period)
    # Frames within a lag share their memory, which makes the estimate noisier.
    width = 2 * np.sqrt(max(1, data.lag / 4))
    if correlation[0] > width / np.sqrt(n[0]):
        if not seen.piece.any():
            return None
        # Tracks about different centres, such as umbrella windows, only seem to have memory.
        pooled, total = correlation[0], n[0]
        n, variance, correlation = _memory(seen, seen.piece, period)
        blank = (n >= 100) & (correlation < width / np.sqrt(n))
        if n[blank].sum() < total / 4 or np.average(correlation, weights=n) > pooled - 0.1:
            return None
        n, variance, correlation = n[blank], variance[blank], correlation[blank]
    doubt = width / np.sqrt(n)
    decay = np.maximum(0, -np.log(np.maximum(correlation, 0) + doubt))
    bound = float(np.min(variance * decay) / data.lag_time)
    checks.warn(
        f"The frames are uncorrelated at this lag (autocorrelation {correlation[0]:.2f} +- "
        f"{doubt[0] / 2:.2f}), so they give only a lower bound on D, about {bound:.2g}. Save "
        "frames more often, or use a shorter lag or a longer trajectory."
    )
    return bound
