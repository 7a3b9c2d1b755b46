"""The topology of sampled masks: where the open samples fall apart into pieces.

Each array holds a batch of grids, along its first axis. Samples are joined if they share a face.
"""

import itertools
from collections.abc import Iterable

import numpy as np


def necks(is_open: np.ndarray, size: int) -> np.ndarray:
    """For each block of `size` samples a side, whether the open part of its rim is in pieces.

    A rim around a plain edge or corner of a mask has one open piece. One around a pinch has more,
    however small it is, and so has one that spans a thin wall or a narrow channel. The pieces are
    counted, less their holes, by Euler's formula: samples - pairs + squares.
    """
    axes, counts = range(1, is_open.ndim), []
    for extends in itertools.product((0, 1), repeat=len(axes)):
        cells = is_open
        for axis in itertools.compress(axes, extends):
            cells = _shifted(cells, axis, 0, 2) & _shifted(cells, axis, 1, 2)
        whole = inner = cells.view(np.int8)
        for axis, extent in zip(axes, extends, strict=True):
            n = size - extent
            whole = _sum(whole, axis, range(n), n)
            inner = _sum(inner, axis, range(1 - extent, size - 1), n)
        counts.append((-1) ** sum(extends) * (whole - inner))
    # The formula also gives 2 for the whole surface of a cube.
    is_whole = counts[0] == size ** len(axes) - (size - 2) ** len(axes)
    return (sum(counts) > 1) & ~is_whole


def _shifted(array: np.ndarray, axis: int, offset: int, size: int) -> np.ndarray:
    """The entry at this offset in each run of `size` entries along an axis."""
    return array[(slice(None),) * axis + (slice(offset, array.shape[axis] - size + 1 + offset),)]


def _sum(array: np.ndarray, axis: int, offsets: Iterable[int], size: int) -> np.ndarray:
    total = np.zeros_like(_shifted(array, axis, 0, size))
    for offset in offsets:
        total += _shifted(array, axis, offset, size)
    return total
