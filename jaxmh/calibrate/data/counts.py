"""From a user's counts of transitions to the data of a fit."""

import numpy as np
from jax.typing import ArrayLike

from jaxmh._support import checks
from jaxmh.calibrate.data.arrays import refuse_traced
from jaxmh.calibrate.data.transitions import Counted, Transitions

MAX_BINS = 1000


def transitions_from_counts(
    counts: ArrayLike,
    edges: ArrayLike,
    *,
    dt: float,
    lag: int = 1,
    periodic: bool = False,
    cut: bool = False,
) -> Transitions:
    """Prepare for a fit transitions that are already counted in equal bins.

    Args:
        counts: `counts[end, start]`, or a stack of such matrices from independent replicas. Their
            scatter then enters the errors.
        edges: The edges of the bins, 1,000 at most.
        dt: The time between the starts of two successive transitions, usually one frame.
        lag: The duration of a transition, in units of `dt`. Above 1, transitions overlap.
        periodic: Whether the bins cover one period.
        cut: Whether the bins are a part of a longer line, and transitions that start or end
            outside them were dropped. With neither this nor `periodic`, the outer edges reflect.

    Returns:
        The data for `fit`, `fit_profile`, `log_likelihood` and `check_fit`.
    """
    refuse_traced(counts=counts, edges=edges, dt=dt)
    dt, lag = checks.positive("dt", dt), checks.count("lag", lag, least=1)
    stack, bins = checks.real("counts", counts), checks.real("edges", edges)
    n = bins.size - 1
    if periodic and cut:
        raise ValueError("Bins that cover a whole period are not cut. Choose periodic or cut.")
    if not 3 <= n <= MAX_BINS:
        raise ValueError(f"There are {n} bins, but a fit takes 3 to {MAX_BINS}. Merge some.")
    if bins.ndim != 1 or stack.ndim not in (2, 3) or stack.shape[-2:] != (n, n):
        raise ValueError(f"counts has shape {stack.shape}, but {n + 1} edges need ({n}, {n}).")
    even = np.linspace(bins[0], bins[-1], n + 1) if np.isfinite(bins).all() else np.nan * bins
    if not np.abs(bins - even).max() < 0.02 * (even[1] - even[0]):
        raise ValueError("edges must rise in equal steps.")
    stack = stack.reshape(-1, n, n)
    if not (np.all((stack >= 0) & (stack < np.inf)) and stack.any(axis=(1, 2)).all()):
        raise ValueError("counts must be finite, not negative, and not all 0.")
    period = float(bins[-1] - bins[0]) if periodic else None
    return Counted(
        lag_time=dt * lag, lag=lag, period=period, counts=stack, edges=even, cut=bool(cut)
    )
