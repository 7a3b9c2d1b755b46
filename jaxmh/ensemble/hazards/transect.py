"""The model, sampled on lines through the starts, along each axis, as far as the paths can reach.

The first samples are even. More follow, beside each jump and each kink of the model.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxmh._support.point_sample import representatives
from jaxmh.ensemble.hazards.probe import SAMPLES, Probe

LINE_REACH = 6  # The lines extend this many standard deviations of the whole run's displacement.
# In step lengths. One in 100,000 of the steps that start at a barrier this wide leaps it.
LEAP = 4.5
_HALVINGS = 4  # The starts are halved so often, and one from each of the 16 groups gets lines.
# Those many lines need no more samples than this to a step, which keeps short runs cheap.
_SAMPLES_PER_STEP = 16


class Line(NamedTuple):
    """A piece of a line along an axis."""

    start: int  # The start, in the probe's sample, whose paths it stands for.
    through: np.ndarray
    axis: int
    ends: np.ndarray
    n_even: int  # The number of even samples.


class Transect(NamedTuple):
    """The model along one line. A masked sample has NaN for D."""

    line: Line
    t: np.ndarray  # The coordinate along the axis.
    diffusivity: np.ndarray  # The component of D along the axis.
    log_density: np.ndarray
    mean_log_diffusivity: np.ndarray  # The mean over D's diagonal.
    velocity: np.ndarray  # The component of any flow along the axis.
    distance: np.ndarray  # From the surface: infinite if there is none.


def transects_through_starts(probe: Probe) -> list[Transect]:
    """Lines through a middle start that span all the others, and shorter ones through a few."""
    origins, reach = probe.origins, probe.reach(LINE_REACH)
    # On a ring a line runs on past the seam, so that a feature there has two sides.
    overlap = np.where(probe.is_periodic, (probe.upper - probe.lower) / 2, 0)
    lower, upper = probe.lower - overlap, probe.upper + overlap

    def lines_of(start: int, spanned: np.ndarray, per_step: float) -> Iterator[Line]:
        for axis in np.flatnonzero(reach[:, start] > 0).tolist():
            margin = reach[axis, start]
            ends = spanned[axis].min() - margin, spanned[axis].max() + margin
            ends = np.clip(ends, lower[axis], upper[axis])
            n_even = np.clip(per_step * np.ptp(ends) / probe.steps[axis, start], per_step, None)
            yield Line(start, origins[:, start], axis, ends, int(min(n_even, SAMPLES)))

    lines = list(lines_of(origins.shape[1] // 2, origins, SAMPLES))
    if np.any(probe.starts != probe.starts[0]):
        for start in representatives(probe.starts, _HALVINGS):
            lines += lines_of(start, origins[:, start, None], _SAMPLES_PER_STEP)
    return _sample(probe, lines) if lines else []


def transects_beside(probe: Probe, line: Line, step: float) -> Iterator[Transect]:
    """Parallel lines, a leap away. What they miss is a small inclusion or a grazed curve."""
    for direction in np.delete(np.eye(len(line.through)), line.axis, axis=0):
        for side in (-1, 1):
            through = line.through + side * LEAP * step * direction
            through = np.where(probe.is_periodic, through, through.clip(probe.lower, probe.upper))
            yield from _sample(probe, [line._replace(through=through)])


def close_up(probe: Probe, line: Line, middle: float, margin: float) -> Transect:
    """A short piece of a line, with all the samples that a line may have."""
    ends = np.clip([middle - margin, middle + margin], *line.ends)
    return _sample(probe, [line._replace(ends=ends, n_even=SAMPLES)])[0]


def axis_name(probe: Probe, line: Line) -> str:
    return "x" if probe.is_scalar else f"x[{line.axis}]"


def _sample(probe: Probe, lines: list[Line]) -> list[Transect]:
    grids = [_grid(probe, line) for line in lines]
    sizes = [len(grid) for grid in grids]
    parts = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]
    points = np.repeat(np.array([line.through for line in lines], grids[0].dtype).T, sizes, axis=1)
    for line, grid, part in zip(lines, grids, parts, strict=True):
        points[line.axis, part] = grid
    values = probe.at(points, np.repeat([line.start for line in lines], sizes))
    transects = []
    for line, grid, part in zip(lines, grids, parts, strict=True):
        columns = [each[part] if each.ndim == 1 else each[line.axis, part] for each in values]
        transects.append(Transect(line, *(np.asarray(each, float) for each in (grid, *columns))))
    return transects


def _grid(probe: Probe, line: Line) -> np.ndarray:
    even = np.linspace(line.ends[0], line.ends[1], line.n_even).astype(probe.starts.dtype)
    known = probe.breakpoints(line.through, line.start, line.axis, line.ends)
    # A sample on either side of each breakpoint makes the trapezoid rule exact for layers.
    near = 4 * np.finfo(even.dtype).eps * (np.abs(known) + (even[1] - even[0]))
    return np.concatenate([even, np.clip([known - near, known + near], even[0], even[-1]).ravel()])
