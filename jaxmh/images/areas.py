"""The share of each face of a staircase that the smooth surface, for which it stands, would have.

That share is `|n . e|`, for the face's axis e and the true normal n, which is the mean of the
normals of the faces nearby. They are averaged along the staircase itself, from faces to their
corners and back, so that another surface beyond a thin gap has no part in it.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaxmh.voxels import Edge

_ROUNDS = 12  # They spread a normal with a deviation of 2.4 faces.
_NO_NORMAL = 1e-4  # A mean of normals that is shorter has no direction.


class Faces(NamedTuple):
    """The flat indices of the voxels on both sides of the faces at which the label changes."""

    below: np.ndarray
    above: np.ndarray


def shares_of(
    labels: np.ndarray, faces: list[Faces], spacing: tuple[float, ...], edges: tuple[Edge, ...]
) -> list[np.ndarray]:
    """The shares, for the faces across each axis."""
    from scipy import sparse

    counts = [len(own.below) for own in faces]
    axis = np.repeat(np.arange(labels.ndim), counts)
    below, above = (labels.ravel()[np.concatenate(side)] for side in zip(*faces, strict=True))
    # Each pair of labels has a surface of its own, whose normal points to the higher label.
    lower, higher = np.minimum(below, above).astype(np.int64), np.maximum(below, above)
    pairs = lower * (int(higher.max()) + 1) + higher
    grid = np.add(labels.shape, 1)
    corners = np.concatenate([_corners(labels, own, i, edges) for i, own in enumerate(faces)])
    corners += np.unique(pairs, return_inverse=True)[1][:, None] * grid.prod()
    corners, numbers = np.unique(corners.ravel(), return_inverse=True)
    n_each = 2 ** (labels.ndim - 1)
    parts = np.ones(len(numbers), np.float32), numbers, n_each * np.arange(len(axis) + 1)
    touches = sparse.csr_array(parts, shape=(len(axis), len(corners)))

    # At a mirror or a wall, the normal's part across it cancels with that of the mirror image.
    places = np.transpose(np.unravel_index(corners % grid.prod(), tuple(grid)))
    is_kept = (places % labels.shape != 0) | [edge == "periodic" for edge in edges]
    weights = (is_kept / (n_each * np.bincount(numbers))[:, None]).astype(np.float32)
    normals = np.eye(labels.ndim, dtype=np.float32)[axis]
    normals[below > above] *= -1
    for _ in range(_ROUNDS):
        normals = touches @ (weights * (touches.T @ normals))

    has_normal = np.linalg.norm(normals, axis=1) > _NO_NORMAL
    normals *= np.divide(min(spacing), spacing).astype(np.float32)
    along, length = np.abs(normals[np.arange(len(axis)), axis]), np.linalg.norm(normals, axis=1)
    shares = np.divide(along, length, out=np.ones_like(length), where=has_normal)
    return np.split(shares, np.cumsum(counts)[:-1])


def _corners(labels: np.ndarray, faces: Faces, axis: int, edges: tuple[Edge, ...]) -> np.ndarray:
    """A row for each face, with the flat indices of its corners in the grid of all corners."""
    voxels, found = np.unravel_index(faces.below, labels.shape), []
    for offsets in itertools.product(*([1] if i == axis else [0, 1] for i in range(labels.ndim))):
        each = zip(voxels, offsets, labels.shape, edges, strict=True)
        places = [(i + offset) % (n + (edge != "periodic")) for i, offset, n, edge in each]
        found.append(np.ravel_multi_index(places, tuple(np.add(labels.shape, 1))))
    return np.stack(found, axis=1)
