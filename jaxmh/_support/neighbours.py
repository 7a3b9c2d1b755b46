"""Which spheres of a pack are near a point: a table on a grid, built once with NumPy."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

_TOUCHING = 1e-6  # An overlap below this share of the radius is put down to rounding.
# A finer grid lists fewer spheres in each box, but takes more memory. Each pair is a number of
# boxes per sphere and a limit on their total. The pair that allows the most boxes is used.
_BOX_BUDGETS = ((512, 2**18), (100, 2**21), (8, np.inf))
# So many candidates include the nearest sphere to any point of a box, unless the box lies in a
# large void.
_NEAREST = 12
_SIMILAR = 1.3  # Spheres within this ratio of size are searched together, by their centres.


class Table(NamedTuple):
    """A regular grid of boxes over the pack, with a list of nearby spheres for each box."""

    spheres: np.ndarray  # For each box of the grid, the numbers of the spheres that matter there.
    lower: np.ndarray
    length: np.ndarray
    shape: np.ndarray
    is_periodic: np.ndarray

    def near(self, coordinates: list[Array]) -> Array:
        """The indices of the spheres that are listed for the box around this point."""
        box = 0
        for x, low, length, n, wraps in zip(
            coordinates, *(a.tolist() for a in self[1:]), strict=True
        ):
            share = (x - low) * (1 / length)
            place = (share - jnp.floor(share) if wraps else share) * n
            box = box * n + jnp.clip(jnp.clip(place, 0, n).astype(np.int32), 0, n - 1)
        return jnp.asarray(self.spheres).at[box].get(mode="promise_in_bounds").astype(np.int32)


def _periodic_tree(centres: np.ndarray, periods: np.ndarray) -> Any:
    from scipy.spatial import KDTree

    wrapped = np.where(periods, centres % np.where(periods, periods, 1), centres)
    wrapped[(wrapped == periods) & (periods > 0)] = 0
    return KDTree(wrapped, boxsize=periods if periods.any() else None)


def refuse_overlap(centres: np.ndarray, radii: np.ndarray, periods: np.ndarray) -> None:
    """Raise if two spheres overlap, or one and its periodic image. A period of 0 is open."""
    size = radii * (1 - _TOUCHING) - np.finfo(np.float32).eps * np.abs(centres).max()
    if 2 * size.max() > periods[periods > 0].min(initial=np.inf):
        raise ValueError(f"Sphere {size.argmax()} overlaps its own periodic image.")
    if len(radii) == 1:
        return
    found = _periodic_tree(centres, periods).query_ball_point(centres, 2 * radii)
    first, second = np.repeat(np.arange(len(radii)), list(map(len, found))), np.concatenate(found)
    offsets = centres[first] - centres[second]
    offsets -= periods * np.round(offsets / np.where(periods, periods, 1))
    overlaps = (np.linalg.norm(offsets, axis=1) < size[first] + size[second]) & (first != second)
    if overlaps.any():
        i, j = first[overlaps][0], second[overlaps][0]
        raise ValueError(
            f"Spheres {i} and {j} overlap: their centres are {centres[i]} and {centres[j]}, and "
            f"their radii {radii[i]:g} and {radii[j]:g}. They may touch, but no more."
        )


def table_of(centres: np.ndarray, radii: np.ndarray, periods: np.ndarray) -> Table:
    """Build the table. A box lists the spheres that reach into it or may be nearest to it."""
    n_axes, margin = centres.shape[1], 3 * radii.max()
    lower = np.where(periods, 0, centres.min(axis=0) - margin)
    length = np.where(periods, periods, np.ptp(centres, axis=0) + 2 * margin)
    n_boxes = max(min(min(each, 8**n_axes) * len(radii), most) for each, most in _BOX_BUDGETS)
    shape = np.ceil(length / (length.prod() / n_boxes) ** (1 / n_axes)).astype(int)
    middles = lower + (np.indices(shape).reshape(n_axes, -1).T + 0.5) * length / shape
    reach = 1.01 * float(np.linalg.norm(length / shape)) / 2
    kinds = np.floor(np.log(radii / radii.min()) / np.log(_SIMILAR))
    found = [
        _closest(middles, reach, centres, radii, periods, np.flatnonzero(kinds == kind))
        for kind in np.unique(kinds)
    ]
    gaps, spheres = (np.hstack(each) for each in zip(*found, strict=True))
    may_be_nearest = np.sum(gaps < gaps.min(axis=1, keepdims=True) + 2 * reach, axis=1).max()
    width = max(np.sum(gaps < reach, axis=1).max(), min(may_be_nearest, _NEAREST))
    spheres = np.take_along_axis(spheres, np.argsort(gaps, axis=1)[:, :width], axis=1)
    return Table(spheres.astype(np.min_scalar_type(len(radii))), lower, length, shape, periods > 0)


def _closest(
    points: np.ndarray,
    reach: float,
    centres: np.ndarray,
    radii: np.ndarray,
    periods: np.ndarray,
    members: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """For each point, the distances to the surfaces of the nearest `members`, and their indices.

    Enough are returned to include every member whose surface lies within `reach` of the point.
    """
    tree, count = _periodic_tree(centres[members], periods), _NEAREST
    while True:
        distances, index = tree.query(points, np.arange(min(count, len(members))) + 1)
        if count >= len(members) or distances[:, -1].min() > radii[members].max() + reach:
            return (distances - radii[members[index]]).astype(np.float32), members[index]
        count *= 2
