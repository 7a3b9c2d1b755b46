"""How far a point is from where the distance of some spheres is not smooth.

That is at a centre, and midway between two spheres or two periodic images. Only the neighbours of
the nearest sphere are looked at. The clearance is also 0 from the distance on at which a sphere
that is no neighbour could be as near.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh._support.extremes import maximum, minimum
from jaxmh._support.field import Point
from jaxmh._support.marks import Clearance
from jaxmh._support.pytrees import is_traced
from jaxmh.shapes import neighbours

FEW_SPHERES = 6  # Up to this many spheres are all tried. More get a table of neighbours.
# A sphere's neighbours are all whose surfaces may come within so many times its radius of its
# centre, or within so many times the bound on a radius that is traced.
_BEYOND_RADIUS, _BEYOND_BOUND = 3.0, 1.3


def of_spheres(x: Point, index: Array, centres: Any, radii: Any, periods: Any) -> Clearance:
    """The clearance of x, whose nearest sphere has this index. A period of 0 is an open axis."""
    n_spheres, n_axes = centres.shape
    others, beyond, widest = jnp.arange(n_spheres, dtype=index.dtype), None, None
    if n_spheres > FEW_SPHERES:
        lists, distances = _neighbourhoods(centres, radii, periods)
        others, beyond = jnp.asarray(lists)[index], jnp.asarray(distances, x.dtype)[index]
        widest = float(np.median(distances)) / 2
    is_periodic = np.ones(n_axes, bool) if is_traced(periods) else np.asarray(periods) > 0
    centres, radii, periods = (jnp.asarray(each, x.dtype) for each in (centres, radii, periods))
    radius = radii[index]

    def offsets_from(sphere: Array) -> list[Array]:
        """From the nearest periodic image of its centre, in radii of the nearest sphere."""
        found = [x.ravel()[axis] - centres[sphere, axis] for axis in range(n_axes)]
        for axis in np.flatnonzero(is_periodic):
            turns = jnp.round(found[axis] / jnp.where(periods[axis] > 0, periods[axis], jnp.inf))
            found[axis] -= periods[axis] * turns
        return [each / radius for each in found]

    offsets = offsets_from(index)
    length = _length(offsets)
    closeness = _closeness(length)
    for axis in np.flatnonzero(is_periodic):
        to_midway = periods[axis] / (2 * radius) - jnp.abs(offsets[axis])
        closeness += jnp.where(periods[axis] > 0, _closeness(to_midway), 0)
    if n_spheres > 1:
        lead = _length(offsets_from(others)) - radii[others] / radius - (length - 1)
        closeness += jnp.sum(jnp.where(others == index, 0, _closeness(lead / 2)))
    gap = radius * jnp.abs(length - 1)
    if beyond is not None:
        closeness += _closeness((beyond / radius - 1) / 2 - (length - 1))
        gap = minimum(gap, widest)  # pyright: ignore
    # The inverse distances to all kinks were added, which bounds the least of them smoothly.
    return Clearance(radius / closeness, radius / closeness + gap)


def _length(offsets: list[Array]) -> Array:
    return jnp.sqrt(sum(each * each for each in offsets) + jnp.finfo(offsets[0].dtype).eps ** 2)


def _closeness(distance: Array) -> Array:
    return 1 / maximum(distance, jnp.finfo(distance.dtype).eps)


def _neighbourhoods(centres: Any, radii: Any, periods: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each sphere's neighbours, filled up with itself, and how far its centre is from the rest."""
    centres, periods = np.asarray(centres, float), np.asarray(periods, float)
    if is_traced(radii):
        radii, factor = neighbours.largest_radii(centres, periods), _BEYOND_BOUND
    else:
        radii, factor = np.asarray(radii, float), _BEYOND_RADIUS
    first, second = neighbours.pairs_within(centres, factor * radii, radii, periods)
    place = np.arange(len(first)) - np.searchsorted(first, first)
    lists = np.repeat(np.arange(len(radii), dtype=np.int32)[:, None], place.max(initial=0) + 1, 1)
    lists[first, place] = second
    return lists, factor * radii
