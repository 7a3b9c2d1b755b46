"""Transitions along a line, counted on cells that are finer than a step."""

import math
from typing import Any

import numpy as np

from jaxmh._support import checks
from jaxmh.calibrate.data import Counted, Data, Pairs
from jaxmh.calibrate.propagated import Grid
from jaxmh.calibrate.screening import Screened, warn_of_long_steps
from jaxmh.calibrate.steps import Steps
from jaxmh.calibrate.surfaces import edges_at_surface
from jaxmh.model import Model

# Where the model is evaluated, as shares of a cell.
POINTS_IN_A_CELL = (0.125, 0.375, 0.625, 0.875)
# The longest move on a grid, in standard deviations of a step where steps are longest. One step in
# 5e8 is longer.
REACH = 6
_LEAST_CELLS = 100  # These resolve the model, however long a step is.
MOST_CELLS = 4096  # The cost is the cells times the cells within reach, so both have a limit.
MOST_STEPS_IN_REACH = 16  # That reach may span so many of the shortest typical steps.
_FINEST_ROUNDING = 200  # With more rounded positions in a cell, one more or less does no harm.
_SAMPLE = 10**4  # So many positions show their rounding.
# Counted bins are divided into cells if a step spans so many of them. For wider bins, `binned_hops`
# corrects D.
_DIVIDED = 1.5

COARSE = (
    "Paths drift too fast, or range too far, for the cells of this fit, so D and F are biased. Use "
    "a shorter lag if they drift farther in it than they diffuse, and else a longer one."
)


def is_coarse(steps: Steps, width: float) -> bool:
    """Whether cells of this width would bias over a tenth of the data by several percent.

    A lattice reproduces a force only if its cells are finer than a step, and finer than the length
    over which F changes by 1 kT. A drift of more than three standard deviations in one lag is
    beyond the propagator's precision, however fine the cells are.
    """
    coarseness = width / steps.size
    poor = (steps.drift > 0.1) & (coarseness > 0.6) | (steps.drift * coarseness > 0.3)
    return bool(steps.share[poor | (steps.drift > 3)].sum() > 0.1)


def grid_for(
    data: Data,
    screened: Screened,
    steps: Steps,
    per_step: float,
    cells_per_bin: int | None = None,
    model: Model | None = None,
) -> Grid:
    """A grid on the part of the box that paths reach. Counted data keep their own bins.

    A typical step spans `per_step` cells, if that is affordable. The bias of the lattice falls as
    `1 / per_step^2`.
    """
    reach = REACH * steps.large + np.max(steps.size * steps.drift, initial=0)
    is_counted = None
    if isinstance(data, Counted):
        below, above = _bins_beyond_the_cut(data, screened, reach) if data.cut else (0, 0)
        edges = data.edges[0] + data.width * np.arange(-below, len(data.edges) + above)
        if below or above:
            is_counted = np.repeat([False, True, False], [below, len(data.edges) - 1, above])
    else:
        edges = _edges_for_tracks(screened, steps, reach, per_step)
    n_bins, width = len(edges) - 1, np.median(np.diff(edges))
    n_counted = n_bins if is_counted is None else int(is_counted.sum())
    per_bin = cells_per_bin or (
        -(-_LEAST_CELLS // n_counted) if steps.small > _DIVIDED * width else 1
    )
    crossings = None
    if model is not None and model.surface is not None:
        edges, faces, points = edges_at_surface(
            model, edges, can_move=not isinstance(data, Counted)
        )
        if len(faces) and model.surface.kind != "jump":
            crossings = (faces * per_bin - 1) % (n_bins * per_bin), points
    shares = POINTS_IN_A_CELL if cells_per_bin is None else [0.5, 1.0]
    places = (np.arange(n_bins * per_bin)[:, None] + shares) / per_bin
    return Grid(
        points=np.interp(places, np.arange(n_bins + 1), edges),
        edges=edges,
        lag_time=data.lag_time,
        periodic=bool(screened.box.periodic),
        is_counted=is_counted,
        crossings=crossings,
        bias=None,
        reach=min(common_size(reach / width + 2), n_bins // 2),
        per_bin=per_bin,
        plain=cells_per_bin is not None,
    )


def _edges_for_tracks(
    screened: Screened, steps: Steps, reach: float, per_step: float
) -> np.ndarray:
    """The edges of bins that cover the data and `reach` beyond them, as far as the walls allow."""
    pairs, box = screened.pairs, screened.box
    low, high = float(box.lower), float(box.upper)
    if not box.periodic:
        low = max(low, min(pairs.start.min(), pairs.end.min()) - reach)
        high = min(high, max(pairs.start.max(), pairs.end.max()) + reach)
    fine = steps.small / max(1, 1.5 * np.sum(steps.share * steps.drift))
    width = max(fine, min(reach, (high - low) / 3) / MOST_STEPS_IN_REACH) / per_step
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


def _bins_beyond_the_cut(data: Counted, screened: Screened, reach: float) -> tuple[int, int]:
    """How many bins to add below and above cut counts, since paths may leave and come back."""
    room = data.edges[0] - screened.box.lower, screened.box.upper - data.edges[-1]
    most = min(math.ceil(reach / 1.5 / data.width), 2 * len(data.edges))
    below, above = (int(np.clip(np.floor(r / data.width + 0.5), 0, most)) for r in room)
    if not (below and above):
        checks.warn(
            "The counts were cut from a longer line, but the domain has a wall at their edge. "
            "Unless that wall is real, D is biased: widen the domain, or leave it out.",
            UserWarning,
        )
    return below, above


def count(grid: Grid, pairs: Pairs, n_blocks: int) -> Any:
    """A sparse matrix: how often each block of the data holds each of the grid's transitions."""
    from scipy import sparse

    n_bins, n_moves = grid.n_bins, len(grid.moves)

    def bin_of(x: np.ndarray) -> np.ndarray:
        if grid.periodic:
            x = grid.edges[0] + (x - grid.edges[0]) % np.ptp(grid.edges)
        index = np.searchsorted(grid.edges, x, "right").astype(np.int32) - 1
        return index % n_bins if grid.periodic else np.clip(index, 0, n_bins - 1)

    start = bin_of(pairs.start)
    move = (bin_of(pairs.end) - start - int(grid.moves[0])) % n_bins
    near = move < n_moves
    if not near.all():
        warn_of_long_steps(pairs.weight[~near].sum())
    places = pairs.block[near], (start * n_moves + move)[near]
    return sparse.csr_array((pairs.weight[near], places), (n_blocks, n_bins * n_moves))
