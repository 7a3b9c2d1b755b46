"""The region of the plane that the tracks cover, such as a living cell, on a grid of pixels."""

from typing import NamedTuple

import numpy as np

from jaxmh.calibrate.data.boxes import is_within
from jaxmh.calibrate.data.transitions import Pairs
from jaxmh.domain import Box

_PIXELS = 128  # Along the longer side.
# A hole arises by chance if it is not much wider than the distance to so many neighbours.
_NEIGHBOURS = 10
# The splines bridge any hole whose radius is under this share of the longer side.
_BRIDGED = 1 / 30
_SAMPLE = 2000  # The number of positions from which the distance to neighbours is estimated.
_FRAMES_APART = 20  # Frames of one track that lie so far apart count as separate visits.


class Outline(NamedTuple):
    box: Box
    is_inside: np.ndarray  # [x, y]

    @property
    def axes(self) -> list[np.ndarray]:
        """The centres of the pixels."""
        each = zip(self.box.lower, self.box.upper, self.is_inside.shape, strict=True)
        return [np.linspace(low, high, 2 * n + 1)[1::2] for low, high, n in each]

    @property
    def centres(self) -> np.ndarray:
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1).reshape(-1, 2)

    def pixels(self, x: np.ndarray) -> np.ndarray:
        """The flat number of each point's pixel, or of the nearest one."""
        shape = np.array(self.is_inside.shape)
        index = np.floor((x - self.box.lower) / (self.box.upper - self.box.lower) * shape)
        modes = tuple("wrap" if wraps else "clip" for wraps in np.ravel(self.box.periodic))
        return np.ravel_multi_index(tuple(index.astype(int).T), self.is_inside.shape, modes)  # pyright: ignore

    def visits(self, x: np.ndarray) -> np.ndarray:
        """How many of the points lie in each pixel."""
        return np.bincount(self.pixels(x), minlength=self.is_inside.size).reshape(
            self.is_inside.shape
        )

    def contains(self, x: np.ndarray) -> np.ndarray:
        return is_within(self.box, x) & self.is_inside.ravel()[self.pixels(x)]

    def eroded(self, distance: float) -> "Outline":
        """Without the pixels that lie within this distance of the rim."""
        return self._replace(is_inside=self._distance_from(~self.is_inside, beyond=True) > distance)

    def parts(self) -> np.ndarray:
        """A label for each connected part, and 0 outside."""
        from scipy import ndimage

        labels: np.ndarray = ndimage.label(self.is_inside)[0]  # pyright: ignore
        for axis in np.flatnonzero(self.box.periodic):
            first, last = (np.moveaxis(labels, axis, 0)[end] for end in (0, -1))
            for i in np.flatnonzero(first * last):
                labels[labels == last[i]] = first[i]
        return labels

    def _distance_from(self, marked: np.ndarray, beyond: bool, radius: float = 0.0) -> np.ndarray:
        """Each pixel's distance from the nearest marked one. `beyond` marks all behind a wall.

        With a `radius`, it is the distance from the nearest pixel that is farther than that from
        every marked one.
        """
        from scipy.ndimage import distance_transform_edt

        size, margin = (self.box.upper - self.box.lower) / marked.shape, _PIXELS // 2
        for axis, wraps in enumerate(np.ravel(self.box.periodic)):
            widths = [(margin, margin) if i == axis else (0, 0) for i in range(2)]
            marked = (
                np.pad(marked, widths, "wrap")
                if wraps
                else np.pad(marked, widths, constant_values=beyond)
            )
        if radius:
            marked = np.asarray(distance_transform_edt(~marked, size)) > radius
        distance = (
            distance_transform_edt(~marked, size) if marked.any() else np.full(marked.shape, np.inf)
        )
        return np.asarray(distance)[margin:-margin, margin:-margin]


def outline_of(pairs: Pairs, domain: Box) -> Outline:
    """The visited pixels, with the gaps filled that are too narrow to be real holes.

    This is a morphological closing, by a disk whose radius follows the density of the data.
    """
    from scipy.spatial import KDTree

    x, periodic = np.vstack([pairs.start, pairs.end]), np.broadcast_to(domain.periodic, 2)
    if not np.all(np.ptp(x, axis=0) > 0):
        raise ValueError("One coordinate never changes, so the tracks make no map.")
    ends = (
        np.where(periodic, *each)
        for each in ((domain.lower, x.min(axis=0)), (domain.upper, x.max(axis=0)))
    )
    box = Box(*ends, periodic=periodic.tolist())
    lengths = box.upper - box.lower
    shape = np.maximum(np.round(_PIXELS * lengths / lengths.max()), 8).astype(int)
    outline = Outline(box, np.zeros(shape, bool))
    is_new = np.diff(pairs.piece, prepend=-1) > 0
    apart = pairs.start[is_new | (np.arange(len(is_new)) % _FRAMES_APART == 0)]
    sample = apart[:: -(-len(apart) // _SAMPLE)]
    distances = KDTree(apart).query(sample, min(_NEIGHBOURS, len(apart)))[0]
    radius = np.clip(
        1.5 * np.median(np.transpose(distances)[-1]), _BRIDGED * lengths.max(), lengths.max() / 4
    )
    visited = outline.visits(x) > 0
    return Outline(box, visited | (outline._distance_from(visited, False, radius) > radius))
