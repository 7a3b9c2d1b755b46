"""The likelihood of biased runs on a line: each window has cells and a propagator of its own."""

from typing import NamedTuple

import numpy as np

from jaxmh.calibrate.data.bias import Window
from jaxmh.calibrate.data.boxes import moved_into
from jaxmh.calibrate.data.screening import Screened
from jaxmh.calibrate.data.steps import REACH, Steps, steps_of
from jaxmh.calibrate.likelihoods import cells
from jaxmh.calibrate.likelihoods.propagated import Grid, Propagated
from jaxmh.calibrate.likelihoods.terms import Sites
from jaxmh.domain import Box

# In kT above a window's data. A higher or infinite bias is cut to this.
_HIGHEST_BIAS = 100.0

_MARGIN = 3  # In steps. A wall so far beyond a window's last data changes nothing.
_FEWEST_CELLS = 48
_ENOUGH_STEPS = 300  # A window with fewer takes the size of a step from all windows.


class Extent(NamedTuple):
    """The stretch of the line, or the whole ring, that a window's paths can reach."""

    low: float
    high: float
    is_ring: bool
    steps: Steps


def extent_of(window: Window, screened: Screened) -> Extent:
    """The range of a window's data, with a margin, cut off at the walls.

    A range that covers the period becomes a ring. A recorded force need not have a periodic
    potential, so for it the ring stays unrolled.
    """
    pairs, box, period = window.pairs, screened.box, float(screened.period)
    steps = steps_of(pairs, None) if len(pairs.start) >= _ENOUGH_STEPS else screened.steps
    low = min(pairs.start.min(), pairs.end.min()) - _MARGIN * steps.large
    high = max(pairs.start.max(), pairs.end.max()) + _MARGIN * steps.large
    if not period:
        return Extent(max(low, float(box.lower)), min(high, float(box.upper)), False, steps)
    if screened.data.force is None and high - low >= period:
        return Extent((low + high - period) / 2, (low + high + period) / 2, True, steps)
    return Extent(low, high, False, steps)


def bias_on(window: Window, x: np.ndarray) -> np.ndarray:
    """The bias at these points, counted from its highest value among the data."""
    energy = window.energy(x.ravel()).reshape(x.shape)
    is_visited = (x >= window.pairs.start.min()) & (x <= window.pairs.start.max())
    is_visited &= np.isfinite(energy)
    highest = np.max(energy[is_visited], initial=np.nanmin(energy))
    return np.fmin(energy - highest, _HIGHEST_BIAS)


def _grid_on(window: Window, screened: Screened, edges: np.ndarray, reach: int, ring: bool) -> Grid:
    x = edges[:-1, None] + np.outer(np.diff(edges), cells.POINTS_IN_A_CELL)
    sites = Sites(
        moved_into(screened.box, x.ravel())[:, None], "logs", edges=cells.stretches_in(edges)
    )
    return Grid(sites, edges, screened.data.lag_time, ring, bias_on(window, x), reach)


def likelihood(screened: Screened, per_step: float) -> Propagated:
    """The likelihood on grids of one size, with at least `per_step` cells to a step."""
    windows = screened.windows
    extents = [extent_of(window, screened) for window in windows]
    spans = np.array([extent.high - extent.low for extent in extents])
    moves = [window.pairs.end - window.pairs.start for window in windows]
    small, large = (
        np.array([getattr(e.steps, name) for e in extents]) for name in ("small", "large")
    )
    # Within a spring the drift is exact, since it follows from the density. A net drift is not.
    drift = np.array([max(abs(m.mean()) - 3 * m.std() / len(m) ** 0.5, 0) for m in moves]) / large
    fine = np.maximum(small, large * REACH / cells.MOST_STEPS_IN_REACH) / np.maximum(1, 1.5 * drift)
    sizes = np.array([len(each) for each in moves])
    wanted = max(per_step * spans / fine)
    n_bins = cells.common_size(np.clip(wanted, _FEWEST_CELLS, cells.MOST_CELLS))
    edges = [_edges(*each, screened.box, n_bins) for each in zip(windows, extents, strict=True)]
    widths = np.array([each[1] - each[0] for each in edges])
    reach = np.maximum(REACH * large, [np.abs(each).max() for each in moves]) / widths
    reach = min(cells.common_size(reach.max() + 2), n_bins // 2)
    counted = [
        cells.counted(
            _grid_on(window, screened, own, reach, extent.is_ring), window.pairs, screened
        )
        for window, extent, own in zip(windows, extents, edges, strict=True)
    ]
    doubts = cells.coarse_cells(sizes / sizes.sum(), widths / small, drift, is_pulled=True)
    parts, offsets = zip(*counted, strict=True)
    return Propagated(screened, list(parts), offset=sum(offsets), doubts=doubts)


def _edges(window: Window, extent: Extent, box: Box, n_bins: int) -> np.ndarray:
    """A window's bin edges. If positions were rounded, the edges lie between the rounded values."""
    width, start = (extent.high - extent.low) / n_bins, window.pairs.start
    if not extent.is_ring and (spacing := cells.rounding_of(start, width)) is not None:
        first = extent.low - (extent.low - start[0] - spacing / 2) % spacing
        edges = first + spacing * np.ceil(width / spacing) * np.arange(n_bins + 1)
        if box.periodic or (box.lower <= edges[0] and edges[-1] <= box.upper):
            return edges
    return np.linspace(extent.low, extent.high, n_bins + 1)
