"""Transitions, counted on cells about as wide as a step.

The propagator is needed only as far as a step reaches. So a long line is cut into overlapping
windows, each with a small propagator of its own, and the cost grows linearly with its length.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxmh import _checks
from jaxmh._pytree import Node
from jaxmh.calibrate.data import Pairs, Transitions, shortest

_PER_STEP = 1.5  # Cells in the smallest typical step.
_REACH = 6  # Of a window beyond its core, in the largest typical step.
_LEAST_CELLS, _MOST_CELLS, _MOST_REACH = 100, 2048, 60


class Grid(Node):
    """What the propagator needs. With `plain`, a cell's points are its centre and upper face."""

    _static = ("per_bin", "plain")

    points: np.ndarray  # (cells, points in a cell)
    width: float  # Of a cell.
    lag_time: float
    cells: np.ndarray  # (windows, cells in a window)
    ring: bool  # Whether a window's last cell touches its first.
    seen: tuple[np.ndarray, ...]  # For each distinct transition: window, end bin and start bin.
    per_bin: int
    plain: bool


class Counted(NamedTuple):
    grid: Grid
    counts: Any  # Sparse: (blocks, distinct transitions)
    offset: float  # Turns the log-likelihood of bins into that of positions.


def step_sizes(seen: Pairs, period: float | None) -> tuple[float, float]:
    """The typical step where it is smallest, and where it is largest.

    They come from the mean absolute step, which binning leaves unchanged.
    """
    size = np.abs(shortest(seen.end - seen.start, period))
    if not size.any():
        raise ValueError("The position never changes, so the data say nothing of D.")
    size = np.minimum(size, 20 * np.average(size[size > 0], weights=seen.weight[size > 0]))
    x = seen.start if period is None else seen.start % period
    group = ((x - x.min()) * (31.999 / (np.ptp(x) or 1))).astype(int)
    count, moved = np.bincount(group, seen.weight), np.bincount(group, seen.weight * (size > 0))
    typical = np.bincount(group, size * seen.weight) / np.maximum(count, 1e-300)
    overall = np.average(size, weights=seen.weight)
    smallest = np.min(typical[(moved >= 30) & (count >= 0.005 * count.sum())], initial=overall)
    largest = np.max(typical[count >= 5], initial=overall)
    return math.sqrt(np.pi / 2) * smallest, math.sqrt(np.pi / 2) * largest


def count(
    data: Transitions,
    seen: Pairs,
    bounds: tuple[float, float],
    periodic: bool,
    cells_per_bin: int | None = None,
) -> Counted:
    """Count on the part of `bounds` that paths reach. Counted data keep their own bins."""
    from scipy import sparse

    (low, high), edges = bounds, data._edges
    small, large = step_sizes(seen, high - low if periodic else None)
    reach = _REACH * large
    if edges is not None:
        low, high = edges[0], edges[-1]
    elif not periodic:
        low = max(low, min(seen.start.min(), seen.end.min()) - reach)
        high = min(high, max(seen.start.max(), seen.end.max()) + reach)
    length = high - low
    wanted = max(small / _PER_STEP, min(reach, length / 4) / _MOST_REACH, length / _MOST_CELLS)
    n_cells = max(_LEAST_CELLS, math.ceil(length / wanted))
    n_bins = n_cells if edges is None else len(edges) - 1
    # Only bins that a step spans are divided: `propagator.binned_hops` allows for the rest.
    divided = small > _PER_STEP * length / n_bins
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
        _checks.warn(
            f"{seen.weight[~near].sum():.0f} steps are far longer than any diffusion here makes, "
            "and were left out. They may be errors of tracking, or cross a periodic seam."
        )
    key = ((window * size + end) * size + start)[near]
    distinct = np.flatnonzero(np.bincount(key))
    counts = sparse.csr_array(
        (seen.weight[near], (seen.block[near], np.searchsorted(distinct, key)))
    )

    grid, plain = Grid(), cells_per_bin is not None
    shares = np.array([0.5, 1.0] if plain else [0.125, 0.375, 0.625, 0.875])
    grid.points = np.minimum(low + width * (np.arange(n_bins * per_bin)[:, None] + shares), high)
    grid.cells = (per_bin * firsts[:, None] + np.arange(size * per_bin)) % (n_bins * per_bin)
    grid.seen = np.unravel_index(distinct, (len(firsts), size, size))
    grid.width, grid.lag_time, grid.ring = width, data.lag_time, periodic and size == n_bins
    grid.per_bin, grid.plain = per_bin, plain
    offset = 0.0 if edges is not None else -counts.sum() * math.log(width * per_bin)
    return Counted(grid, counts, float(offset))
