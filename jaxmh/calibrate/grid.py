"""Transitions, counted on cells that are finer than a step.

The propagator is needed only as far as a step reaches. So a long line is cut into overlapping
windows, each with a small propagator of its own, and the cost grows linearly with its length.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxmh._support.pytrees import Pytree, static
from jaxmh.calibrate.data import Pairs, Transitions, shortest
from jaxmh.calibrate.screening import warn_of_jumps

_DIVIDED = 1.5  # Counted bins are divided if a step spans so many.
_REACH = 6  # Of a window beyond its core, in the largest typical step.
_LEAST_CELLS, _MOST_CELLS = 100, 4096


class Grid(Pytree):
    """What the propagator needs. With `plain`, a cell's points are its centre and upper face."""

    points: np.ndarray  # (cells, points in a cell)
    width: float  # Of a cell.
    lag_time: float
    cells: np.ndarray  # (windows, cells in a window)
    ring: bool  # Whether a window's last cell touches its first.
    seen: tuple[np.ndarray, ...]  # For each distinct transition: window, end bin and start bin.
    per_bin: int = static()
    plain: bool = static()


class Counted(NamedTuple):
    grid: Grid
    counts: Any  # Sparse: (blocks, distinct transitions)
    offset: float  # Turns the log-likelihood of bins into that of positions.


class Steps(NamedTuple):
    """The steps in each of the stretches of x that hold enough of them."""

    share: np.ndarray  # Of the data.
    size: np.ndarray  # The spread, from the mean absolute deviation, which binning leaves as it is.
    drift: np.ndarray  # The mean in units of the spread, less what noise explains.
    small: float  # The spread where it is smallest,
    large: float  # and where it is largest.


def steps_of(seen: Pairs, period: float | None) -> Steps:
    moves = shortest(seen.end - seen.start, period)
    if not moves.any():
        raise ValueError("The position never changes, so the data say nothing of D.")
    x = seen.start if period is None else seen.start % period
    n_groups = int(np.clip(np.sum(seen.weight) // 30, 1, 32))
    group = ((x - x.min()) * ((n_groups - 0.001) / (np.ptp(x) or 1))).astype(int)
    count, moved = np.bincount(group, seen.weight), np.bincount(group, seen.weight * (moves != 0))
    mean = np.bincount(group, moves * seen.weight) / np.maximum(count, 1e-300)
    total = np.bincount(group, np.abs(moves - mean[group]) * seen.weight) * math.sqrt(np.pi / 2)
    overall, kept = total.sum() / count.sum(), (count >= 5) & (total > 0)
    if not overall > 1e-6 * np.abs(mean).max():
        raise ValueError("The steps have no scatter, so the data are no diffusion.")
    share, size = count[kept] / count.sum(), total[kept] / count[kept]
    drift = np.maximum(np.abs(mean[kept]) / size - 3 / np.sqrt(count[kept]), 0)
    small = np.min(size[(moved[kept] >= 30) & (share >= 0.005)], initial=overall)
    return Steps(share, size, drift, small, np.max(size, initial=overall))


def is_coarse(steps: Steps, width: float) -> bool:
    """Whether cells of this width bias a fit: a lattice is true to a force only if it is fine."""
    coarseness = width / steps.size
    poor = (steps.drift > 0.1) & (coarseness > 0.6) | (steps.drift * coarseness > 0.3)
    return bool(steps.share[poor | (steps.drift > 3)].sum() > 0.1)


COARSE = (
    "Paths drift too fast, or range too far, for the cells of this fit, so D and F are biased. Use "
    "a shorter lag if they drift farther in it than they diffuse, and else a longer one."
)


def count(
    data: Transitions,
    seen: Pairs,
    bounds: tuple[float, float],
    periodic: bool,
    steps: Steps,
    per_step: int,
    cells_per_bin: int | None = None,
) -> Counted:
    """Count on the part of `bounds` that paths reach. Counted data keep their own bins.

    A step spans `per_step` cells, if that is affordable. The bias falls as its square.
    """
    from scipy import sparse

    (low, high), edges = bounds, data._edges
    small, reach = steps.small, _REACH * steps.large + np.max(steps.size * steps.drift, initial=0)
    if edges is not None:
        low, high = edges[0], edges[-1]
    elif not periodic:
        low = max(low, min(seen.start.min(), seen.end.min()) - reach)
        high = min(high, max(seen.start.max(), seen.end.max()) + reach)
    length = high - low
    fine = small / per_step / max(1, 1.5 * np.sum(steps.share * steps.drift))
    wanted = max(fine, min(reach, length / 4) / (16 * per_step), length / _MOST_CELLS)
    n_cells = max(_LEAST_CELLS, math.ceil(length / wanted))
    n_bins = n_cells if edges is None else len(edges) - 1
    # Only bins that a step spans are divided: `propagator.binned_hops` allows for the rest.
    divided = small > _DIVIDED * length / n_bins
    per_bin = cells_per_bin or (-(-_LEAST_CELLS // n_bins) if divided else 1)
    width = length / (n_bins * per_bin)

    def bin_of(x: np.ndarray) -> np.ndarray:
        index = np.floor((x - low) * (n_bins / length)).astype(np.int64)
        return (index % n_bins if periodic else np.clip(index, 0, n_bins - 1)).astype(np.int32)

    margin = math.ceil(reach / length * n_bins) + 1
    core, size = (2 * margin, 4 * margin) if 6 * margin < n_bins else (n_bins, n_bins)
    firsts = np.arange(0, n_bins, core) - (size - core) // 2
    firsts = firsts if periodic else np.clip(firsts, 0, n_bins - size)
    start, end = bin_of(seen.start), bin_of(seen.end)
    window = start // core
    start, end = ((bins - firsts.astype(np.int32)[window]) % n_bins for bins in (start, end))
    near = end < size
    if not near.all():
        warn_of_jumps(seen.weight[~near].sum())
    key = ((window * size + end) * size + start)[near]
    distinct = np.flatnonzero(np.bincount(key))
    counts = sparse.csr_array(
        (seen.weight[near], (seen.block[near], np.searchsorted(distinct, key)))
    )

    plain = cells_per_bin is not None
    shares = np.array([0.5, 1.0] if plain else [0.125, 0.375, 0.625, 0.875])
    grid = Grid(
        points=np.minimum(low + width * (np.arange(n_bins * per_bin)[:, None] + shares), high),
        width=width,
        lag_time=data.lag_time,
        cells=(per_bin * firsts[:, None] + np.arange(size * per_bin)) % (n_bins * per_bin),
        ring=periodic and size == n_bins,
        seen=np.unravel_index(distinct, (len(firsts), size, size)),
        per_bin=per_bin,
        plain=plain,
    )
    offset = 0.0 if edges is not None else -counts.sum() * math.log(width * per_bin)
    return Counted(grid, counts, float(offset))
