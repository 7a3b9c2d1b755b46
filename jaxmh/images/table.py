"""From an array of labels to the table of runs and areas. It is done once, with NumPy."""

import itertools

import numpy as np

from jaxmh.images.areas import Faces, shares_of
from jaxmh.voxels import AREA_LEVELS, LONGEST_RUN, Census, Edge

_WHOLE_FACE = AREA_LEVELS - 1


def table_of(
    labels: np.ndarray, spacing: tuple[float, ...], edges: tuple[Edge, ...], corrects_area: bool
) -> tuple[np.ndarray, Census]:
    """The words of all voxels in one row, and what the image holds of each label."""
    sides = np.empty((*labels.shape, 1 + labels.ndim, 2), np.uint8)
    words = sides.view("<u2")[..., 0]
    words[..., 0] = labels
    volumes = np.bincount(labels.ravel()) / labels.size
    faces = [_faces(labels, axis, edge) for axis, edge in enumerate(edges)]
    for axis, edge in enumerate(edges):
        lines = np.ascontiguousarray(np.moveaxis(labels, axis, 0))
        own = np.moveaxis(sides[..., 1 + axis, :], axis, 0)
        own[..., 0], own[..., 1] = _sides_below(lines, edge), _sides_below(lines[::-1], edge)[::-1]
    if corrects_area and any(len(own.below) for own in faces):
        rows = sides.reshape(labels.size, -1, 2)
        for axis, shares in enumerate(shares_of(labels, faces, spacing, edges)):
            areas = np.clip(np.round(shares * AREA_LEVELS) - 1, 0, _WHOLE_FACE).astype(np.uint8)
            rows[faces[axis].below, 1 + axis, 1] = rows[faces[axis].above, 1 + axis, 0] = areas
    beside = (labels.ravel()[np.concatenate(own)] for own in faces)
    ends = [np.bincount(own, minlength=len(volumes)) / labels.size for own in beside]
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


def _faces(labels: np.ndarray, axis: int, edge: Edge) -> Faces:
    changes = labels != np.roll(labels, -1, axis)
    if edge != "periodic":
        np.moveaxis(changes, axis, 0)[-1] = False
    below, length = np.flatnonzero(changes), labels.shape[axis]
    stride = int(np.prod(labels.shape[axis + 1 :]))
    is_last = below // stride % length == length - 1
    return Faces(below, below + stride * np.where(is_last, 1 - length, 1))
