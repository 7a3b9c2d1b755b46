"""The warning of a mask that pinches to a point or an edge, as where pixels touch at a corner.

No diffusion passes there, but steps do. A corner looks the same at every scale, so a shorter step
leaks as much. The search uses that: it finds the necks of the mask on a grid, and magnifies them.
A gap or a wall of some width soon ceases to be a neck, and a pinch never does.
"""

import math
from collections.abc import Iterator

import numpy as np

from jaxmh.ensemble.hazards.necks import necks
from jaxmh.ensemble.hazards.probe import CHECKED_AXES, SAMPLES, UNVISITED, Probe, Values
from jaxmh.ensemble.hazards.regions import GRID_REACH, Grid, Region, regions

_SOLID = math.log(1e6)  # Where rho D is a millionth of that at any start, it acts as a mask.
# The sides of the blocks in which necks are sought. The smaller finds corners that lie along the
# axes, and little else, so its necks come first. The larger finds those at any angle.
_BLOCKS = 2, 4
_ZOOM = 3  # Each magnification divides the spacing by this.
_PATCH = 16  # Samples along each side of a magnified patch, which then covers the larger block.
_MOST_SAMPLES = 2**16  # In all the patches of one magnification.
_NARROW = 1 / 16  # A neck that is narrower than this share of a step counts as a pinch.
# The last look at a pinch has so many samples a side, and so many to a step.
_CLOSE_UP, _SAMPLES_PER_STEP = 32, 6
# Open samples may straddle an oblique pinch. So only cores are joined there: the samples amid an
# open block of this side. The smaller fits into sharp openings, and the larger sees sharp masks.
_CORES = 3, 5


def pinch_warnings(probe: Probe, n_starts: int) -> Iterator[str]:
    """Warn of a pinch that paths can reach, in two or three dimensions."""
    if not 2 <= probe.starts.shape[1] <= CHECKED_AXES:
        return
    for region in regions(probe, n_starts):
        for grid, places in _reached_necks(probe, region):
            for place, step in _narrow_necks(probe, places, grid.spacing):
                if _parts_two_rooms(probe, place, step):
                    yield _pinch_warning(probe.wrapped(place), step)


def _look(probe: Probe, points: np.ndarray) -> tuple[Values, np.ndarray, np.ndarray]:
    """The model at some points, which of them are open, and which are masked inside the box."""
    values, is_inside = probe.at(points), np.True_
    for axis in np.flatnonzero(~probe.is_periodic):
        is_inside &= (points[axis] >= probe.lower[axis]) & (points[axis] <= probe.upper[axis])
    here, at_starts = (v.log_density + v.mean_log_diffusivity for v in (values, probe.at_starts))
    is_masked = np.isnan(values.diffusivity[0]) | (here < at_starts.min() - _SOLID)
    return values, is_inside & ~is_masked, is_inside & is_masked


def _grids_with_masks(probe: Probe, grids: list[Grid]) -> list[Grid]:
    """The grids in which a few scattered samples meet a mask. For most models the search ends."""
    if not grids:
        return []
    n_axes = len(probe.origins)
    shares = np.random.default_rng(0).random((n_axes, n_axes * SAMPLES // len(grids)))
    points = [grid.points(shares * np.array(grid.shape)[:, None]) for grid in grids]
    is_masked = _look(probe, np.stack(points, axis=1))[2]
    return [grid for grid, found in zip(grids, is_masked, strict=True) if found.any()]


def _reached_necks(probe: Probe, region: Region) -> Iterator[tuple[Grid, np.ndarray]]:
    """Each grid, with as many of the necks that paths can reach as are worth magnifying."""
    origins, reach = probe.origins[:, region.starts], probe.reach(GRID_REACH)[:, region.starts]
    for grid in _grids_with_masks(probe, region.grids):
        values, is_open, _ = _look(probe, grid.points(np.indices(grid.shape)))
        is_reached = _flood(probe, region.starts, grid, values, is_open)
        places, room = np.zeros((len(origins), 0)), _MOST_SAMPLES // _PATCH ** len(origins)
        for size in _BLOCKS:
            blocks = np.array(np.nonzero(necks(is_open[None], size)[0]))
            block = np.indices((size,) * len(origins)).reshape(len(origins), 1, -1)
            blocks = blocks[:, is_reached[tuple(blocks[:, :, None] + block)].any(axis=1)]
            found = _spread(grid.points(blocks + (size - 1) / 2), SAMPLES // _PATCH)
            offsets = (found[:, :, None] - origins[:, None]) / reach[:, None]
            found = found[:, np.any(np.sum(offsets**2, axis=0) < 1, axis=1)]
            places = np.hstack([places, _spread(found, (room - places.shape[1]) * size // 4)])
        if places.size:
            yield grid, places
        # If the starts are shut in, a coarser grid could only overlook the wall that does it.
        if 0 < is_reached.sum() == is_reached[(slice(1, -1),) * is_reached.ndim].sum():
            return


def _spread(points: np.ndarray, most: int) -> np.ndarray:
    """No more than so many of the columns, taken evenly."""
    return points[:, :: math.ceil(points.shape[1] / most) or 1]


def _flood(
    probe: Probe, starts: np.ndarray, grid: Grid, values: Values, is_open: np.ndarray
) -> np.ndarray:
    """Which samples of a grid are joined to these starts."""
    from scipy import ndimage

    at_starts, surface = probe.at_starts, probe.diffusion.surface
    is_open = is_open & (values.log_density > at_starts.log_density[starts].min() - UNVISITED)
    if surface is not None and surface.kind == "wall":
        is_open &= np.isin(values.distance < 0, at_starts.distance[starts] < 0)
    labels = np.zeros(grid.shape, np.int32)
    ndimage.label(is_open, output=labels)
    below = ((probe.origins[:, starts].T - grid.corner) // grid.spacing).astype(int).T
    around = below[:, :, None] + np.indices((2,) * len(below)).reshape(len(below), 1, -1)
    return is_open & np.isin(labels, labels[tuple(around)])


def _patches(places: np.ndarray, spacing: np.ndarray, side: int) -> np.ndarray:
    """The points of a small grid around each place, indexed by axis, place and sample."""
    shape = (side,) * len(places)
    offsets = Grid(-(side - 1) / 2 * spacing, spacing, shape).points(np.indices(shape))
    return places.reshape(places.shape + (1,) * len(shape)) + offsets[:, None]


def _narrow_necks(
    probe: Probe, places: np.ndarray, spacing: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Magnify necks until they are narrow. Yield those that remain, each with the step there."""
    steps = None
    while steps is None or np.any(max(_BLOCKS) * spacing > _NARROW * np.median(steps, axis=1)):
        spacing = spacing / _ZOOM
        values, is_open, _ = _look(probe, _patches(places, spacing, _PATCH))
        if steps is None:
            lengths = np.where(is_open, probe.step_lengths(values), 0)
            steps = lengths.reshape(*places.shape, -1).max(axis=2)
        shifts = np.full(places.shape, np.nan)
        for size in reversed(_BLOCKS):
            for i, is_neck in enumerate(necks(is_open, size)):
                if len(blocks := np.argwhere(is_neck)):
                    central = np.square(blocks - blocks.mean(axis=0)).sum(axis=1).argmin()
                    shifts[:, i] = (blocks[central] - (_PATCH - size) / 2) * spacing
        remains = np.isfinite(shifts[0])
        if not remains.any():
            return
        places, steps = (places + shifts)[:, remains], steps[:, remains]
    yield from zip(places.T, steps.T, strict=True)


def _parts_two_rooms(probe: Probe, place: np.ndarray, step: np.ndarray) -> bool:
    """Whether a step joins two open parts here, which a mask of some thickness keeps apart.

    That is not so at the sharp tip of an obstacle or of an inlet, nor along an evenly thin wall.
    """
    from scipy import ndimage

    patch = _patches(place[:, None], step / _SAMPLES_PER_STEP, _CLOSE_UP)[:, 0]
    _, is_open, is_masked = _look(probe, patch)

    middle = slice(_CLOSE_UP // 2 - _SAMPLES_PER_STEP, _CLOSE_UP // 2 + _SAMPLES_PER_STEP)

    def core(samples: np.ndarray, width: int = min(_CORES)) -> np.ndarray:
        return ndimage.minimum_filter(samples, width)

    def n_rooms(width: int) -> int:
        """How many separate cores come within a step of the place, and are more than slivers."""
        labels = np.zeros(is_open.shape, np.int32)
        ndimage.label(core(is_open, width), output=labels)
        return len(np.intersect1d(labels[core(labels > 0)], labels[(middle,) * len(place)]))

    return bool(core(is_masked).any()) and any(n_rooms(width) > 1 for width in _CORES)


def _pinch_warning(place: np.ndarray, step: np.ndarray) -> str:
    digits = -np.floor(np.log10(step)).astype(int)
    where = ", ".join(f"{round(x, n) + 0:.12g}" for x, n in zip(place, digits, strict=True))
    return (
        f"The mask pinches to zero width at x = [{where}], as where pixels touch only at a corner. "
        f"No diffusion passes there, but steps of {step.max():.2g} do, and a smaller dt alone "
        "hardly helps. Thicken the mask until its parts share faces, as "
        "scipy.ndimage.binary_dilation does, and keep steps under a sixth of its thinnest part."
    )
