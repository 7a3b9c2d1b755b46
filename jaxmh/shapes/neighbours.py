"""Which spheres of a pack are near a point: a table of boxes, built once with NumPy.

A regular grid covers the pack, and each box lists the spheres that are nearest to its middle. A box
that is too crowded for its list is divided, and so are its crowded parts. So the boxes are small
only where the spheres are, and an evenly spread pack needs nothing but the grid.

A list holds the nearest sphere to every point of its box, unless more than `_NEAREST` spheres lie
within twice the distance of that one. It therefore always holds a sphere that contains the point.

If the radii are not known, each sphere is listed as if it reached to the next centre. Those lists
are longer.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

_TOUCHING = 1e-6  # An overlap below this share of the radius is put down to rounding.
# A finer grid lists fewer spheres in each box, but takes more memory. Each pair is a number of
# boxes per sphere and a limit on their total. The pair that allows the most boxes is used.
_BOX_BUDGETS = ((512, 2**18), (100, 2**21), (8, np.inf))
_MARGIN = 3  # On an open axis the grid extends this many of the largest radii beyond the centres.
_NEAREST = 12  # The longest list. So many equal spheres can touch another.
_NEAREST_BY_BOUNDS = {1: 6, 2: 16, 3: 40}  # The same for unknown radii, by the number of axes.
_SIMILAR = 1.3  # Spheres within this ratio of size are searched together, by their centres.
# The spheres that a box leaves out must be this many half diagonals h from its middle. One of them
# is then at least 2 h from any point of the box, and all that are listed are within 4 h.
_CLEARANCE = 3
# A box is cut into at most so many parts along an axis. With more, a step would descend through
# fewer levels, but each cluster would take many more boxes. It must be a power of 2.
_MOST_PARTS = 4
_BOXES_AT_ONCE = 2**15  # This bounds the memory that a search takes.


class Table(NamedTuple):
    """A grid of boxes over the pack, some of them divided, with a list of spheres for each box.

    The faces of the boxes lie at whole multiples of their sides, and sides are divided by powers of
    2. So a box is found as precisely as x is known, however far the grid extends.
    """

    spheres: np.ndarray  # For each box, the numbers of the spheres that matter there.
    first_part: np.ndarray  # For each box, the number of its first part, or 0 if it is undivided.
    parts: np.ndarray  # For each level below the grid, into how many parts each axis is cut.
    side: np.ndarray  # That of a box of the grid, along each axis.
    lower: np.ndarray  # Where the grid begins, in sides.
    shape: np.ndarray
    is_periodic: np.ndarray

    def near(self, coordinates: list[Array]) -> Array:
        """The indices of the spheres that are listed for the box around this point."""
        box, within = 0, [0] * len(self.parts)
        for axis, x in enumerate(coordinates):
            side, lower, n, wraps = (each[axis].item() for each in self[3:])
            place = x * (1 / side)
            corner = jnp.floor(place)
            if wraps:
                index = corner - n * jnp.floor((corner + 0.5) * (1 / n))
            else:
                corner = jnp.clip(corner, lower, lower + n - 1)
                index = corner - lower
            box = box * n + _as_index(index, n)
            for level, n in enumerate(self.parts[:, axis].tolist()):
                place, corner = place * n, corner * n
                index = jnp.clip(jnp.floor(place) - corner, 0, n - 1)
                within[level], corner = within[level] * n + _as_index(index, n), corner + index
        for part in within:
            first = _rows(self.first_part, box)
            box = jnp.where(first > 0, first + part, box)
        return _rows(self.spheres, box)


def _as_index(whole: Array, n: int) -> Array:
    """A whole number as an index below n, which is in bounds even if the number is NaN."""
    return jnp.clip(whole.astype(np.int32), 0, n - 1)


def _rows(table: np.ndarray, index: Any) -> Array:
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds").astype(np.int32)


def _periodic_tree(centres: np.ndarray, periods: np.ndarray) -> Any:
    from scipy.spatial import KDTree

    wrapped = np.where(periods, centres % np.where(periods, periods, 1), centres)
    wrapped[(wrapped == periods) & (periods > 0)] = 0
    return KDTree(wrapped, boxsize=periods if periods.any() else None)


def largest_radii(centres: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The radius beyond which each sphere would hold another's centre, or overlap its own image."""
    to_next = _periodic_tree(centres, periods).query(centres, [2])[0][:, 0]
    if not to_next.all():
        raise ValueError(f"Sphere {to_next.argmin()} has the same centre as another.")
    return np.minimum(to_next, periods[periods > 0].min(initial=np.inf) / 2)


def pairs_within(
    centres: np.ndarray, own: np.ndarray, other: np.ndarray, periods: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The sorted pairs i, j of centres that are nearer than `own[i] + other[j]`.

    `own` must be a multiple of `other`, so that the larger sphere of a pair finds the smaller.
    """
    found = _periodic_tree(centres, periods).query_ball_point(centres, own + other)
    pairs = np.repeat(np.arange(len(own)), list(map(len, found))), np.concatenate(found)
    codes = np.unique([pairs[0] * len(own) + pairs[1], pairs[1] * len(own) + pairs[0]])
    first, second = np.divmod(codes.astype(int), len(own))
    offsets = centres[first] - centres[second]
    offsets -= periods * np.round(offsets / np.where(periods, periods, 1))
    is_near = (np.linalg.norm(offsets, axis=1) < own[first] + other[second]) & (first != second)
    return first[is_near], second[is_near]


def less_rounding(centres: Any, radii: Any) -> Any:
    """The radii, less the overlap that is put down to rounding."""
    return radii * (1 - _TOUCHING) - float(np.finfo(np.float32).eps) * abs(centres).max(axis=1)


def refuse_overlap(centres: np.ndarray, radii: np.ndarray, periods: np.ndarray) -> None:
    """Raise if two spheres overlap, or one and its periodic image. A period of 0 is open."""
    size = np.maximum(less_rounding(centres, radii), 0)
    if 2 * size.max() > periods[periods > 0].min(initial=np.inf):
        raise ValueError(f"Sphere {size.argmax()} overlaps its own periodic image.")
    if len(radii) == 1:
        return
    first, second = pairs_within(centres, size, size, periods)
    if len(first):
        i, j = first[0], second[0]
        raise ValueError(
            f"Spheres {i} and {j} overlap: their centres are {centres[i]} and {centres[j]}, and "
            f"their radii {radii[i]:g} and {radii[j]:g}. They may touch, but no more."
        )


def table_of(centres: np.ndarray, radii: np.ndarray | None, periods: np.ndarray) -> Table:
    """The table for these radii, or with `None` for any at which the spheres do not overlap."""
    if radii is None:
        return _for_any_radii(centres.tobytes(), periods.tobytes())
    return _built(centres, radii, periods, are_bounds=False)


@functools.lru_cache(maxsize=2)  # A shape whose radii change is built anew at each call.
def _for_any_radii(centres: bytes, periods: bytes) -> Table:
    lengths = np.frombuffer(periods)
    points = np.frombuffer(centres).reshape(-1, len(lengths))
    return _built(points, largest_radii(points, lengths), lengths, are_bounds=True)


def _built(centres: np.ndarray, radii: np.ndarray, periods: np.ndarray, are_bounds: bool) -> Table:
    """Build the table, level by level, until no box is crowded."""
    grid_side, lower, shape = _grid(centres, radii, periods)
    side, middles = grid_side, (lower + _middles(shape)) * grid_side
    spheres, first_part, parts, n_boxes, width = [], [], [], 0, 1
    while len(middles):
        reach = 1.01 * float(np.linalg.norm(side)) / 2
        trees = _trees_by_size(centres, radii, periods, reach)
        batches = np.split(middles, range(_BOXES_AT_ONCE, len(middles), _BOXES_AT_ONCE))
        found = [_list_spheres(batch, reach, radii, trees, are_bounds) for batch in batches]
        listed, n_needed, crowding = map(np.concatenate, zip(*found, strict=True))
        is_crowded, n_boxes = crowding > 1, n_boxes + len(middles)
        width = n_needed[~is_crowded].max(initial=width)
        cuts = _cuts(side, crowding.max())
        spheres.append(listed)
        first_part.append(is_crowded * (n_boxes + cuts.prod() * (np.cumsum(is_crowded) - 1)))
        parts.append(cuts)
        offsets = (_middles(cuts) / cuts - 0.5) * side
        side, middles = side / cuts, (middles[is_crowded, None] + offsets).reshape(-1, len(side))
    return Table(
        np.concatenate([listed[:, :width] for listed in spheres]),
        np.concatenate(first_part).astype(np.int32),
        np.array(parts)[:-1],
        grid_side,
        lower,
        shape,
        periods > 0,
    )


def _grid(centres: np.ndarray, radii: np.ndarray, periods: np.ndarray) -> tuple[np.ndarray, ...]:
    """The `side`, `lower` and `shape` of a grid of nearly cubic boxes that fits the budget."""
    n_axes, margin = centres.shape[1], _MARGIN * radii.max()
    low = np.where(periods, 0, centres.min(axis=0) - margin)
    high = np.where(periods, periods, centres.max(axis=0) + margin)
    n_boxes = max(min(min(each, 8**n_axes) * len(radii), most) for each, most in _BOX_BUDGETS)
    cube = (np.prod(high - low) / n_boxes) ** (1 / n_axes)
    while True:
        shape = np.ceil((high - low) / cube)
        side = (high - low) / shape
        lower = np.floor(low / side)
        shape = np.where(periods, shape, np.ceil(high / side) - lower)
        # An axis that is thinner than a cube still takes whole boxes, so the others get fewer.
        if shape.prod() <= 2 * n_boxes:
            return side, lower, shape.astype(int)
        cube *= 2 ** (1 / n_axes)


def _middles(shape: np.ndarray) -> np.ndarray:
    """The middles of a grid of unit boxes, in the order in which `Table.near` numbers them."""
    return np.indices(tuple(shape)).reshape(len(shape), -1).T + 0.5


def _cuts(side: np.ndarray, crowding: float) -> np.ndarray:
    """Into how many parts to cut each axis of a box that is too large by the factor `crowding`."""
    wanted = side / side.max() * np.clip(crowding, 2, _MOST_PARTS)
    return 2 ** np.ceil(np.log2(np.maximum(wanted, 1))).astype(int)


def _trees_by_size(
    centres: np.ndarray, radii: np.ndarray, periods: np.ndarray, reach: float
) -> list[tuple[np.ndarray, Any]]:
    """Groups of similar spheres, each with a tree. All that are small against a box are similar."""
    sizes = radii + _CLEARANCE * reach
    kinds = np.floor(np.log(sizes / sizes.min()) / np.log(_SIMILAR))
    groups = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
    return [(members, _periodic_tree(centres[members], periods)) for members in groups]


def _list_spheres(
    middles: np.ndarray,
    reach: float,
    radii: np.ndarray,
    trees: list[tuple[np.ndarray, Any]],
    are_bounds: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """List the nearest spheres for boxes whose corners are `reach` from their middles.

    Returns:
        For each box its list, nearest first; how many of those may be the nearest to some point of
        the box; and the factor by which the box is too large, which is at most 1 if it is not.
    """
    gaps, spheres, left_out = [], [], np.full(len(middles), np.inf)
    longest = _NEAREST_BY_BOUNDS[middles.shape[1]] if are_bounds else _NEAREST
    for members, tree in trees:
        distances, index = tree.query(middles, np.arange(min(longest + 1, len(members))) + 1)
        gaps.append(distances - radii[members[index]])
        spheres.append(members[index])
        if len(members) > longest:
            left_out = np.minimum(left_out, distances[:, -1] - radii[members].max())
    order = np.argsort(np.hstack(gaps), axis=1)[:, : longest + 1]
    gaps, spheres = (np.take_along_axis(np.hstack(each), order, 1) for each in (gaps, spheres))
    left_out = np.minimum(left_out, gaps[:, longest:].min(axis=1, initial=np.inf))
    # Only spheres that rounding has let overlap can be nearer, and no division would part those.
    left_out = np.maximum(left_out, radii[spheres].min(axis=1) / (8 if are_bounds else 2))
    # A sphere whose radius is only bounded may be as small as a point.
    may_be_nearest = np.min(gaps + are_bounds * radii[spheres], axis=1, keepdims=True) + 2 * reach
    is_complete = left_out >= may_be_nearest[:, 0]
    return (
        spheres[:, :longest].astype(np.min_scalar_type(len(radii))),
        np.sum(gaps[:, :longest] < may_be_nearest, axis=1),
        np.where(is_complete, 0, _CLEARANCE * reach / left_out),
    )
