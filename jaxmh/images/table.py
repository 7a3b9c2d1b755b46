"""From an array of labels to the table of runs and areas. It is done once, with NumPy."""

import itertools

import numpy as np

from jaxmh.voxels import AREA_LEVELS, LONGEST_RUN, Census, Edge

_SMOOTHING = 2.0  # In voxels: the deviation of the Gaussian that finds a staircase's true normal.
_RADIUS = 6  # Of that Gaussian, in voxels.
_NO_NORMAL = 1e-4  # A smoothed indicator that changes less than this over a voxel has none.
_WHOLE_FACE = AREA_LEVELS - 1


def table_of(
    labels: np.ndarray, spacing: tuple[float, ...], edges: tuple[Edge, ...], corrects_area: bool
) -> tuple[np.ndarray, Census]:
    """The words of all voxels in one row, and what the image holds of each label."""
    sides = np.empty((*labels.shape, 1 + labels.ndim, 2), np.uint8)
    words = sides.view("<u2")[..., 0]
    words[..., 0] = labels
    volumes = np.bincount(labels.ravel()) / labels.size
    slopes, ends = _slopes_of_indicators(labels, edges) if corrects_area else None, []
    for axis, edge in enumerate(edges):
        lines = np.ascontiguousarray(np.moveaxis(labels, axis, 0))
        own = np.moveaxis(sides[..., 1 + axis, :], axis, 0)
        own[..., 0], own[..., 1] = _sides_below(lines, edge), _sides_below(lines[::-1], edge)[::-1]
        below, above = _faces(labels, axis, edge)
        beside = labels.ravel()[np.concatenate([below, above])]
        ends.append(np.bincount(beside, minlength=len(volumes)) / labels.size)
        if slopes is not None:
            rows = sides.reshape(labels.size, -1, 2)
            areas = _areas([row[below] - row[above] for row in slopes], spacing, axis)
            rows[below, 1 + axis, 1] = rows[above, 1 + axis, 0] = areas
    return words.ravel().astype(np.uint16, copy=False), Census(volumes, np.array(ends))


def _continued(numbers: np.ndarray, length: int, edge: Edge) -> np.ndarray:
    """The voxels that stand at these places of an endless line. A wall counts as a mirror."""
    if edge == "periodic":
        return numbers % length
    numbers = numbers % (2 * length)
    return np.minimum(numbers, 2 * length - 1 - numbers)


def _sides_below(lines: np.ndarray, edge: Edge) -> np.ndarray:
    """Each voxel's byte for the lower side of the first axis, with whole faces."""
    first = 0 if edge == "wall" else -LONGEST_RUN
    numbers = _continued(np.arange(first, len(lines)), len(lines), edge)
    count, found = np.zeros(lines.shape[1:], np.uint8), np.zeros(lines.shape, np.uint8)
    for place, (before, number) in enumerate(itertools.pairwise(numbers), first + 1):
        count += count < LONGEST_RUN
        count *= lines[number] == lines[before]
        if place >= 0:
            found[place] = count
    return found + np.uint8(_WHOLE_FACE)


def _faces(labels: np.ndarray, axis: int, edge: Edge) -> tuple[np.ndarray, np.ndarray]:
    """The flat indices of the voxels below and above each face at which the label changes."""
    changes = labels != np.roll(labels, -1, axis)
    if edge != "periodic":
        np.moveaxis(changes, axis, 0)[-1] = False
    below, length = np.flatnonzero(changes), labels.shape[axis]
    stride = int(np.prod(labels.shape[axis + 1 :]))
    return below, below + stride * np.where(below // stride % length == length - 1, 1 - length, 1)


def _slopes_of_indicators(labels: np.ndarray, edges: tuple[Edge, ...]) -> np.ndarray:
    """For each axis and voxel, how the smoothed indicator of the voxel's own label changes."""
    from scipy import ndimage

    slopes = np.zeros((labels.ndim, *labels.shape), np.float32)
    for label, box in enumerate(ndimage.find_objects(labels.astype(np.int32) + 1)):
        if box is None:
            continue
        is_own = labels
        for axis, (part, edge) in enumerate(zip(box, edges, strict=True)):
            places = np.arange(part.start - _RADIUS - 1, part.stop + _RADIUS + 1)
            is_own = is_own.take(_continued(places, labels.shape[axis], edge), axis)
        smooth = _smoothed((is_own == label).astype(np.float32))
        is_own = labels[box] == label
        for axis in range(labels.ndim):
            ahead, behind = [slice(1, -1)] * labels.ndim, [slice(1, -1)] * labels.ndim
            ahead[axis], behind[axis] = slice(2, None), slice(None, -2)
            own = slopes[(axis, *box)]
            np.subtract(smooth[tuple(ahead)], smooth[tuple(behind)], own, where=is_own)
    return slopes.reshape(labels.ndim, -1)


def _smoothed(values: np.ndarray) -> np.ndarray:
    """The Gaussian filter, less the rim in which it would reach beyond the array."""
    from scipy import ndimage

    smooth = ndimage.gaussian_filter(values, _SMOOTHING, radius=_RADIUS)
    return smooth[(slice(_RADIUS, -_RADIUS),) * values.ndim]


def _areas(slopes: list[np.ndarray], spacing: tuple[float, ...], axis: int) -> np.ndarray:
    """The bytes for `|n . e|` of faces, where n lies along these changes over a voxel."""
    normal = [slope * (min(spacing) / width) for slope, width in zip(slopes, spacing, strict=True)]
    has_normal = np.sqrt(sum(slope**2 for slope in slopes)) > _NO_NORMAL
    length = np.sqrt(sum(part**2 for part in normal))
    share = np.divide(np.abs(normal[axis]), length, out=np.ones_like(length), where=has_normal)
    return np.clip(np.round(share * AREA_LEVELS) - 1, 0, _WHOLE_FACE).astype(np.uint8)
