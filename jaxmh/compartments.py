"""Several surfaces that do not cross, of which the nearest acts."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmh._support.field import Point
from jaxmh._support.pytrees import Pytree, tree_where
from jaxmh.surface import Place, Surface


class Surfaces(Pytree):
    """It stands where a `Surface` does. Its distance changes sign at each of its members."""

    members: tuple[Surface, ...]

    @property
    def kind(self) -> str:
        first, *others = {each.kind for each in self.members}
        return "membrane" if others else first

    def at(self, x: Point, params: Any) -> Place:
        places = [each.at(x, params) for each in self.members]
        nearest = _of_nearest([p.distance for p in places], [p._replace(cell=None) for p in places])
        is_inside = functools.reduce(jnp.logical_xor, [place.is_inside for place in places])
        orientation = jnp.where(is_inside == nearest.is_inside, 1, -1).astype(x.dtype)
        labels = [each for p in places for each in (p.is_inside, p.cell) if each is not None]
        is_labelled = all(place.cell is not None for place in places)
        return nearest._replace(
            distance=orientation * nearest.distance,
            normal=orientation * nearest.normal,
            is_inside=is_inside,
            cell=jnp.zeros((), bool) if is_labelled else None,
            compartment=tuple(labels),
            orientation=orientation,
        )

    def distance_at(self, x: Point, params: Any) -> Array:
        return self.at(x, params).distance

    def permeability_at(self, foot: Point, params: Any) -> Array:
        distances = [each.distance_at(foot, params) for each in self.members]
        return _of_nearest(distances, [each.permeability_at(foot, params) for each in self.members])

    def is_sound(self, x: Point, params: Any) -> Any:
        return functools.reduce(jnp.logical_and, [s.is_sound(x, params) for s in self.members])

    def is_regular(self, x: Point, params: Any) -> Any:
        return functools.reduce(jnp.logical_and, [s.is_regular(x, params) for s in self.members])

    def is_on_membrane(self, x: Point, params: Any) -> Array:
        return jnp.any(jnp.stack([each.is_on_membrane(x, params) for each in self.members]))


AnySurface = Surface | Surfaces


def joined(given: Any) -> AnySurface | None:
    """What a user has passed as `surface`, checked."""
    if isinstance(given, AnySurface | None):
        return given
    if not (isinstance(given, list | tuple) and all(isinstance(s, Surface) for s in given)):
        raise TypeError(
            f"surface must be jaxmh.Surface(distance), a list of those, or None, not {given!r}."
        )
    return Surfaces(tuple(given)) if len(given) > 1 else next(iter(given), None)


def _of_nearest(distances: list[Array], values: list[Any]) -> Any:
    best, *others = zip(map(jnp.abs, distances), values, strict=True)
    for other in others:
        best = tree_where(other[0] < best[0], other, best)
    return best[1]
