"""Regular grids over the regions that paths explore, fine near the starts and coarser far out."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxmh._support.point_sample import GOLDEN
from jaxmh.ensemble.hazards.probe import Probe

# In standard deviations of the whole run's displacement. One path in 10,000 gets further. Lines
# reach further still, because their cost does not grow so fast with their length.
GRID_REACH = 4
# A grid has as many samples as the run has steps, within these limits. The most are 512^2 or 64^3.
_FEWEST_SAMPLES, _MOST_SAMPLES = 2**14, 2**18
_FEWEST_PATHS = 64  # A run from one start is taken to have so many paths.
_FINE = 2  # A grid with this spacing, in step lengths, sees every wall that steps do not leap.
_GROWTH = 4  # Each grid extends this many times as far beyond the starts as the one within it.
_FAIR_SHARE = 1 / 16  # A smaller group of starts, far from the others, gets no grids.
_BORDER = 2  # So many samples lie beyond each face of a region, which may be a wall.


class Grid(NamedTuple):
    """A block of evenly spaced samples."""

    corner: np.ndarray
    spacing: np.ndarray
    shape: tuple[int, ...]

    def points(self, indices: np.ndarray) -> np.ndarray:
        """The coordinates of these indices. In both, the first index is the axis."""
        column = (-1,) + (1,) * (indices.ndim - 1)
        return self.corner.reshape(column) + self.spacing.reshape(column) * indices


class Region(NamedTuple):
    """A group of starts in the probe's sample, and the grids around it from the smallest up."""

    starts: np.ndarray
    grids: list[Grid]


def regions(probe: Probe, n_starts: int) -> Iterator[Region]:
    """The region around each group of starts, out of the run's `n_starts`."""
    moving = np.flatnonzero(np.all(probe.steps > 0, axis=0))
    work = probe.n_steps * max(n_starts, _FEWEST_PATHS)
    for starts in _groups(probe, moving):
        budget = max(min(work, _MOST_SAMPLES) * len(starts) / len(moving), _FEWEST_SAMPLES)
        yield Region(starts, _nested_grids(probe, starts, budget))


def _groups(probe: Probe, starts: np.ndarray) -> Iterator[np.ndarray]:
    """Part the starts wherever a gap takes up most of their extent, and many steps."""
    if len(starts) < _FAIR_SHARE * len(probe.starts):
        return
    for origins, steps in zip(probe.origins[:, starts], probe.steps[:, starts], strict=True):
        ordered = np.sort(origins)
        gaps = np.diff(ordered)
        if gaps.max() > max(np.ptp(ordered) / 2, steps.max() * np.sqrt(_FEWEST_SAMPLES)):
            is_below = origins <= ordered[gaps.argmax()]
            yield from _groups(probe, starts[is_below])
            yield from _groups(probe, starts[~is_below])
            return
    yield starts


def _nested_grids(probe: Probe, starts: np.ndarray, budget: float) -> list[Grid]:
    origins, margins = probe.origins[:, starts], probe.reach(GRID_REACH)[:, starts]
    step = probe.steps[:, starts].max(axis=1)
    # On a ring, one period is centred on the starts.
    middle, half = (origins.min(axis=1) + origins.max(axis=1)) / 2, (probe.upper - probe.lower) / 2
    lower = np.where(probe.is_periodic, middle - half, probe.lower)
    upper = np.where(probe.is_periodic, middle + half, probe.upper)
    grids, last = [], np.inf
    while last > _FINE and np.any(margins > step[:, None]):
        low = np.maximum((origins - margins).min(axis=1), lower)
        length = np.minimum((origins + margins).max(axis=1), upper) - low
        coarseness = max(1, (np.prod(length / step) / budget) ** (1 / len(step)))
        while (counts := np.ceil(length / step / coarseness)).prod() > budget:
            coarseness *= 1.05
        # Walls, or starts that are spread widely, may leave a smaller margin with little to gain.
        if coarseness < last / 2:
            spacing, shape = length / counts, counts.astype(int) + 2 * _BORDER
            grids.append(Grid(low + (GOLDEN - _BORDER) * spacing, spacing, tuple(shape.tolist())))
            last = coarseness
        margins = margins / _GROWTH
    return grids[::-1]
