"""Transitions along a line, counted on cells that are finer than a step."""

import math
from typing import Any

import numpy as np

from jaxmh._support.pytrees import replace
from jaxmh.calibrate.data.boxes import moved_into
from jaxmh.calibrate.data.outliers import left_out
from jaxmh.calibrate.data.screening import Screened
from jaxmh.calibrate.data.transitions import Counted, Pairs, shortest
from jaxmh.calibrate.doubts import Doubt
from jaxmh.calibrate.likelihoods.propagated import Grid, Propagated
from jaxmh.calibrate.likelihoods.surfaces import edges_at_surface
from jaxmh.calibrate.likelihoods.terms import Membranes, Sites, count_matrix
from jaxmh.calibrate.likelihoods.total import Part
from jaxmh.domain import Box
from jaxmh.model import Model

# Where the model is evaluated, as shares of a cell.
POINTS_IN_A_CELL = (0.125, 0.375, 0.625, 0.875)
_LEAST_CELLS = 100  # These resolve the model, however long a step is.
MOST_CELLS = 4096  # The cost is the cells times the cells within reach, so both have a limit.
MOST_STEPS_IN_REACH = 16  # That reach may span so many of the shortest typical steps.
_LONGEST_REACH = 128  # In cells. That follows for equal cells, and is ample for unequal ones.
_CELLS_IN_A_LONG_STEP = 16  # Where cells differ in width. That is about five in a typical step.
_MOST_PLACES = 2**20  # At which their width is chosen.
_FINEST_ROUNDING = 200  # With more rounded positions in a cell, one more or less does no harm.
_SAMPLE = 10**4  # So many positions show their rounding.
# Counted bins are divided into cells if a step spans so many of them. For wider bins, `binned_hops`
# corrects D.
_DIVIDED = 1.5
# Tracks on a line that differ in length are padded to one of these numbers of bins, and to this
# reach, so that they share their compiled code.
_SHARED_BINS, _SHARED_REACH = (1024, MOST_CELLS), 96


def coarse_cells(
    share: np.ndarray, coarseness: np.ndarray, drift: np.ndarray, is_pulled: bool = False
) -> list[Doubt]:
    """A doubt if the cells would bias over a tenth of the data by several percent.

    The arguments describe stretches of the data: their shares of it, and the width of a cell and
    the drift in one lag, both in steps. `is_pulled` says that a force acts even
    where paths do not drift.

    A lattice reproduces a force only if its cells are finer than a step, and finer than the length
    over which F changes by 1 kT. A drift of more than three standard deviations in one lag is
    beyond the propagator's precision, however fine the cells are.
    """
    has_force = is_pulled | (drift > 0.1)
    is_poor = has_force & (coarseness > 0.6) | (drift * coarseness > 0.3) | (drift > 3)
    message = (
        "Paths drift too fast, range too far or differ too much in speed for the cells of this "
        "fit, so D and F are biased. Use a shorter lag if they drift farther in it than they "
        "diffuse, and else a longer one, or fit each region by itself."
    )
    return [Doubt("coarse_cells", message)] if share[is_poor].sum() > 0.1 else []


def likelihood(screened: Screened, grid: Grid, doubts: list[Doubt], shared: bool) -> Propagated:
    """The propagator's likelihood on one grid. With `shared`, tracks get a padded one."""
    data = screened.data
    grid = _padded(grid) if shared and data.has_frames else grid
    part, offset = counted(grid, screened.pairs, screened)
    n_beyond_reach = round(screened.pairs.weight.sum() - part.weights.sum())
    doubts = doubts + left_out(data, n_beyond_reach)
    return Propagated(screened, [part], offset=offset * data.has_frames, doubts=doubts)


def grid_for(
    screened: Screened,
    per_step: float,
    cells_per_bin: int | None = None,
    model: Model | None = None,
) -> tuple[Grid, list[Doubt]]:
    """A grid on the part of the box that paths reach. Counted data keep their own bins.

    A typical step spans `per_step` cells, if that is affordable. The bias of the lattice falls as
    `1 / per_step^2`.
    """
    data, steps, box = screened.data, screened.steps, screened.box
    reach = steps.reach
    if isinstance(data, Counted):
        edges, is_counted, doubts = _edges_for_counts(data, box, reach)
    else:
        edges, is_counted, doubts = _edges_for_tracks(screened, reach, per_step), None, []
    n_bins, width = len(edges) - 1, np.median(np.diff(edges))
    n_counted = n_bins if is_counted is None else int(is_counted.sum())
    is_divided = steps.small > _DIVIDED * width
    per_bin = cells_per_bin or (-(-_LEAST_CELLS // n_counted) if is_divided else 1)
    n_cells, membranes = n_bins * per_bin, None
    shares = POINTS_IN_A_CELL if cells_per_bin is None else [0.5, 1.0]
    if model is not None and model.surface is not None:
        edges, faces, points = edges_at_surface(model, edges, can_move=data.has_frames)
        if len(faces) and model.surface.kind != "jump":
            index = (faces * per_bin - 1) % n_cells * len(shares)
            membranes = Membranes(index, points, np.ptp(edges) / n_cells)
    x = np.interp((np.arange(n_cells)[:, None] + shares) / per_bin, np.arange(n_bins + 1), edges)
    stretches = None if cells_per_bin else stretches_in(edges, per_bin)
    grid = Grid(
        sites=Sites(moved_into(box, x.ravel())[:, None], "logs", membranes, stretches),
        edges=edges,
        lag_time=data.time_of_diffusion,
        periodic=bool(box.periodic),
        is_counted=is_counted,
        bias=np.zeros_like(x),
        reach=min(
            common_size(reach / width + 2),
            n_bins // 2,
            _LONGEST_REACH if data.has_frames else n_bins,
        ),
        per_bin=per_bin,
        plain=cells_per_bin is not None,
    )
    widths = np.interp(steps.centre, edges[1:], np.diff(edges)) / per_bin
    return grid, doubts + coarse_cells(steps.share, widths / steps.size, steps.drift)


def stretches_in(edges: np.ndarray, per_bin: int = 1) -> np.ndarray:
    """The edges of the stretches around the points in the cells of these bins."""
    n_each, n_bins = per_bin * len(POINTS_IN_A_CELL), len(edges) - 1
    return np.interp(np.arange(n_bins * n_each + 1) / n_each, np.arange(n_bins + 1), edges)


def _padded(grid: Grid) -> Grid:
    """The grid with masked cells beyond its upper wall. No probability changes.

    A ring stays as it is, and so does a box that one step can cross. Their sizes follow from the
    domain, and not from the length of the data.
    """
    n_bins = next((n for n in _SHARED_BINS if n >= grid.n_bins), grid.n_bins)
    if grid.periodic or grid.per_bin > 1 or grid.reach == grid.n_bins // 2:
        return grid
    extra = n_bins - grid.n_bins
    x = np.pad(grid.sites.x, ((0, extra * len(POINTS_IN_A_CELL)), (0, 0)), "edge")
    stretches = np.pad(grid.sites.edges, (0, len(x) - len(grid.sites.x)), "edge")  # pyright: ignore
    return replace(
        grid,
        sites=replace(grid.sites, x=x, edges=stretches),
        edges=np.append(grid.edges, grid.edges[-1] + grid.width * np.arange(1, extra + 1)),
        bias=np.pad(grid.bias, ((0, extra), (0, 0)), constant_values=np.inf),
        reach=max(grid.reach, _SHARED_REACH),
    )


def _edges_for_tracks(screened: Screened, reach: float, per_step: float) -> np.ndarray:
    """The edges of bins that cover the data and `reach` beyond them, as far as the walls allow."""
    pairs, box, steps = screened.pairs, screened.box, screened.steps
    low, high = float(box.lower), float(box.upper)
    if not box.periodic:
        low = max(low, min(pairs.start.min(), pairs.end.min()) - reach)
        high = min(high, max(pairs.start.max(), pairs.end.max()) + reach)
    fine = steps.small / max(1, 1.5 * np.sum(steps.share * steps.drift))
    width = max(fine, min(reach, (high - low) / 3) / MOST_STEPS_IN_REACH) / per_step
    if width > steps.small:
        return _graded_edges(screened, low, high, fine / per_step, width)
    n_bins = common_size(np.clip((high - low) / width, _LEAST_CELLS, MOST_CELLS))
    width = (high - low) / n_bins
    spacing = rounding_of(pairs.start, width)
    if spacing is None:
        return np.linspace(low, high, n_bins + 1)
    # Each bin must hold the same number of rounded values, or the density would seem to ripple.
    width = spacing * max(1, round(width / spacing))
    first = low + (pairs.start[0] + spacing / 2 - low) % width
    edges = np.arange(first, high + width, width)
    low, high = (first, first + high - low) if box.periodic else (low, high)
    sliver = min(width, spacing) / 4
    return np.r_[low, edges[(edges > low + sliver) & (edges < high - sliver)], high]


def _graded_edges(
    screened: Screened, low: float, high: float, finest: float, widest: float
) -> np.ndarray:
    """Edges for phases whose steps differ so much that no one width suits them all.

    The width at each place follows from the longest step that passes over it.
    """
    pairs, n = screened.pairs, int(min((high - low) / finest, _MOST_PLACES))
    moves, places = pairs.moves(screened.period), np.linspace(low, high, n + 1)
    first = ((pairs.start + np.minimum(moves, 0) - low) / (high - low) * n).astype(int) % n
    stop = first + np.ceil(np.abs(moves) / (high - low) * n).astype(int) + 1
    widths = np.full(n, widest)
    for width in np.geomspace(finest, widest, 8):
        is_long = np.abs(moves) >= _CELLS_IN_A_LONG_STEP * width * (width > finest)
        opened, closed = (np.bincount(each[is_long], minlength=2 * n + 2) for each in (first, stop))
        widths[np.cumsum(opened - closed)[: 2 * n].reshape(2, n).any(axis=0)] = width
    cells_below = np.append(0, np.cumsum(np.diff(places) / widths))
    n_bins = common_size(np.clip(cells_below[-1], _LEAST_CELLS, MOST_CELLS))
    edges = np.interp(np.linspace(0, cells_below[-1], n_bins + 1), cells_below, places)
    if spacing := rounding_of(pairs.start, finest):
        # The edges must lie between the rounded values.
        edges[1:-1] -= shortest(edges[1:-1] - pairs.start[0] - spacing / 2, spacing)
        edges = edges.clip(low, high)
    return edges[np.append(np.diff(edges) > finest / 100, True)]


def rounding_of(x: np.ndarray, width: float) -> float | None:
    """The spacing to which all positions were rounded, if it matters in cells of this width."""
    gaps, least = np.diff(np.sort(x[:: -(-len(x) // _SAMPLE)])), width / _FINEST_ROUNDING
    gaps = gaps[gaps > least / 100]  # Wrapping and float32 leave smaller ones between equal values.
    if len(gaps) < 2 or gaps.min() < least:
        return None
    multiples = np.round(gaps / gaps.min())
    spacing = gaps.sum() / multiples.sum()
    return spacing if np.allclose(gaps / spacing, multiples, 0, 0.05) else None


def common_size(least: float) -> int:
    """The next of 2, 3, 4, 6, 8, 12 and so on, so that similar data share their compiled code."""
    power = 2 ** math.ceil(math.log2(least))
    return 3 * power // 4 if least <= 3 * power // 4 else power


def _edges_for_counts(data: Counted, box: Box, reach: float) -> tuple[np.ndarray, Any, list[Doubt]]:
    """The edges of the bins, and which bins were counted if not all.

    Cut counts get further bins below and above, since paths may leave and come back.
    """
    room = data.edges[0] - box.lower, box.upper - data.edges[-1]
    most = min(math.ceil(reach / 1.5 / data.width), 2 * len(data.edges)) * data.cut
    below, above = (int(np.clip(np.floor(r / data.width + 0.5), 0, most)) for r in room)
    edges = data.edges[0] + data.width * np.arange(-below, len(data.edges) + above)
    is_counted = np.repeat([False, True, False], [below, len(data.edges) - 1, above])
    message = (
        "The counts were cut from a longer line, but the domain has a wall at their edge. "
        "Unless that wall is real, D is biased: widen the domain, or leave it out."
    )
    doubts = [Doubt("wall_at_cut", message)] if data.cut and not (below and above) else []
    return edges, is_counted if below or above else None, doubts


def counted(grid: Grid, pairs: Pairs, screened: Screened) -> tuple[Part, float]:
    """These of the screened pairs on a grid, but for any beyond its reach; and their offset."""
    n_bins, n_moves = grid.n_bins, len(grid.moves)
    n_open = np.count_nonzero(np.isfinite(grid.bias[:: grid.per_bin, 0]))

    def bin_of(x: np.ndarray) -> np.ndarray:
        if grid.periodic:
            x = grid.edges[0] + (x - grid.edges[0]) % np.ptp(grid.edges)
        index = np.searchsorted(grid.edges, x, "right").astype(np.int32) - 1
        return index % n_bins if grid.periodic else np.clip(index, 0, n_open - 1)

    start, end = bin_of(pairs.start), bin_of(pairs.end)
    move = (end - start - int(grid.moves[0])) % n_bins
    near, shape = move < n_moves, (screened.n_blocks, n_bins * n_moves)
    weight = pairs.weight[near]
    counts = count_matrix(weight, pairs.block[near], (start * n_moves + move)[near], shape)
    return Part(grid, counts), -float(weight @ np.log(np.diff(grid.edges))[end[near]])
