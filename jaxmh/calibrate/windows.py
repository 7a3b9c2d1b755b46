"""The likelihood of biased runs on a line: each window has cells and a propagator of its own."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxmh._support.pytrees import Pytree
from jaxmh.calibrate import grid
from jaxmh.calibrate.bias import Window
from jaxmh.calibrate.propagated import Grid
from jaxmh.calibrate.screening import periods_of, wrapped_into
from jaxmh.calibrate.steps import Steps, steps_of
from jaxmh.domain import Box
from jaxmh.model import Model

# In kT above a window's data. A higher or infinite bias is cut to this.
HIGHEST_BIAS = 100.0

_MARGIN = 3  # In steps. A wall so far beyond a window's last data changes nothing.
_FEWEST_CELLS = 48
_ENOUGH_STEPS = 300  # A window with fewer takes the size of a step from all windows.
_TAIL = 0.02  # Of a window: what lies beyond two standard deviations.
_FINE_BINS = 200  # Of the histogram from which F is first guessed.


class WindowGrids(Pytree):
    """Grids of one size, stacked along a first axis."""

    stacked: Grid

    @property
    def grids(self) -> list[Grid]:
        return [
            jax.tree.map(lambda leaf, i=i: leaf[i], self.stacked)
            for i in range(len(self.stacked.points))
        ]

    def log_probabilities(self, model: Model, params: Any) -> Array:
        """Those of each grid in turn."""
        of_grid = jax.checkpoint(lambda cells: cells.log_probabilities(model, params))
        return lax.map(of_grid, self.stacked).ravel()


class Extent(NamedTuple):
    """The stretch of the line, or the whole ring, that a window's paths can reach."""

    low: float
    high: float
    is_ring: bool
    steps: Steps


def extent_of(window: Window, box: Box, all_steps: Steps, may_close: bool) -> Extent:
    """The range of a window's data, with a margin, cut off at the walls.

    With `may_close`, a range that covers the period becomes a ring. A recorded force need not have
    a periodic potential, so for it the ring stays unrolled.
    """
    pairs, period = window.pairs, float(periods_of(box))
    steps = steps_of(pairs, None) if len(pairs.start) >= _ENOUGH_STEPS else all_steps
    low = min(pairs.start.min(), pairs.end.min()) - _MARGIN * steps.large
    high = max(pairs.start.max(), pairs.end.max()) + _MARGIN * steps.large
    if not period:
        return Extent(max(low, float(box.lower)), min(high, float(box.upper)), False, steps)
    if may_close and high - low >= period:
        return Extent((low + high - period) / 2, (low + high + period) / 2, True, steps)
    return Extent(low, high, False, steps)


def bias_on(window: Window, x: np.ndarray) -> np.ndarray:
    """The bias at these points, counted from its highest value among the data."""
    energy = window.energy(x.ravel()).reshape(x.shape)
    is_visited = (x >= window.pairs.start.min()) & (x <= window.pairs.start.max())
    is_visited &= np.isfinite(energy)
    highest = np.max(energy[is_visited], initial=np.nanmin(energy))
    return np.fmin(energy - highest, HIGHEST_BIAS)


def grids_for(
    windows: list[Window], extents: list[Extent], box: Box, lag_time: float, per_step: float
) -> tuple[list[Grid], bool]:
    """A grid for each window, and whether they are too coarse for the steps."""
    spans = np.array([extent.high - extent.low for extent in extents])
    moves = [window.pairs.end - window.pairs.start for window in windows]
    small, large = (
        np.array([getattr(e.steps, name) for e in extents]) for name in ("small", "large")
    )
    # Within a spring the drift is exact, since it follows from the density. A net drift is not.
    drift = np.array([max(abs(m.mean()) - 3 * m.std() / len(m) ** 0.5, 0) for m in moves]) / large
    fine = np.maximum(small, large * grid.REACH / grid.MOST_STEPS_IN_REACH) / np.maximum(
        1, 1.5 * drift
    )
    sizes = np.array([len(each) for each in moves])
    n_bins = grid.common_size(np.clip(max(per_step * spans / fine), _FEWEST_CELLS, grid.MOST_CELLS))
    edges = [_edges(w, extent, box, n_bins) for w, extent in zip(windows, extents, strict=True)]
    widths = np.array([each[1] - each[0] for each in edges])
    reach = np.maximum(grid.REACH * large, [np.abs(each).max() for each in moves]) / widths
    grids = []
    for window, extent, own in zip(windows, extents, edges, strict=True):
        points = own[:-1, None] + np.outer(np.diff(own), grid.POINTS_IN_A_CELL)
        grids.append(
            Grid(
                points=points,
                edges=own,
                lag_time=lag_time,
                periodic=extent.is_ring,
                is_counted=None,
                crossings=None,
                bias=bias_on(window, points),
                reach=min(grid.common_size(reach.max() + 2), n_bins // 2),
                per_bin=1,
                plain=False,
            )
        )
    is_poor = (widths > 0.6 * small) | (drift > 3)
    return grids, bool(np.average(is_poor, weights=sizes) > 0.1)


def _edges(window: Window, extent: Extent, box: Box, n_bins: int) -> np.ndarray:
    """A window's bin edges. If positions were rounded, the edges lie between the rounded values."""
    width, start = (extent.high - extent.low) / n_bins, window.pairs.start
    if not extent.is_ring and (spacing := grid.rounding_of(start, width)) is not None:
        first = extent.low - (extent.low - start[0] - spacing / 2) % spacing
        edges = first + spacing * np.ceil(width / spacing) * np.arange(n_bins + 1)
        if box.periodic or (box.lower <= edges[0] and edges[-1] <= box.upper):
            return edges
    return np.linspace(extent.low, extent.high, n_bins + 1)


def stacked(grids: list[Grid]) -> WindowGrids:
    return WindowGrids(jax.tree.map(lambda *leaves: np.stack(leaves), *grids))


def sampled_ends(windows: list[Window]) -> np.ndarray:
    """The two ends of each window, without its far tails, where F is too poorly known."""
    return np.ravel([np.quantile(window.pairs.start, [_TAIL, 1 - _TAIL]) for window in windows])


def rough_energy(windows: list[Window], box: Box) -> tuple[np.ndarray, np.ndarray]:
    """F on a coarse grid, as if every window were in equilibrium.

    The density p of all frames together then has `F' = <force> - p' / p`, with the mean over the
    frames at that x.
    """
    low, high, period = float(box.lower), float(box.upper), float(periods_of(box))
    edges, visits, pull = np.linspace(low, high, _FINE_BINS + 1), 0.0, 0.0
    for window in windows:
        x = window.pairs.thinned(4096).start
        wrapped, share = wrapped_into(box, x), len(window.pairs.start) / len(x)
        force = np.nan_to_num(window.force(x, (high - low) * 1e-4), posinf=0, neginf=0)
        visits += share * np.histogram(wrapped, edges)[0]
        pull += share * np.histogram(wrapped, edges, weights=force)[0]
    force = pull / np.maximum(visits, 1)
    force -= np.mean(force) * bool(period)
    energy = (np.cumsum(force) - force / 2) * (edges[1] - edges[0]) - np.log(np.maximum(visits, 1))
    return (edges[1:] + edges[:-1]) / 2, energy - np.average(energy, weights=visits)
