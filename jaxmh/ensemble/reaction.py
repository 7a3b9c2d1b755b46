"""Arrival at a wall that absorbs in part, with the flux `reactivity c`.

It is the exchange of `step/exchange.py`, with nothing on the other side. Before its move, a path
ends with probability `min(1, psi w_1 / m(x))`, where `L = D_1 / (reactivity sigma_1)`.
"""

import functools
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmh._support import tensors
from jaxmh._support.extremes import minimum
from jaxmh.domain import walls
from jaxmh.engine.staging import Staged
from jaxmh.ensemble.arrival import Arrival
from jaxmh.ensemble.over_paths import over_paths
from jaxmh.ensemble.states import Event
from jaxmh.ensemble.walk import Walk
from jaxmh.integrators.starts import diffusion_of
from jaxmh.model import Point
from jaxmh.schemes.proposal import Medium, Proposal, Site
from jaxmh.step.exchange import (
    EXCHANGE_RANGE,
    in_series,
    mean_local_time,
    repeated_local_time,
    within_walls,
)
from jaxmh.surface import Place

NAN_REACTION_WARNING = (
    "Some paths are NaN. The reactivity may be negative; or the target lies on a mask, which "
    "reacts only if the model also has a Surface at its rim."
)


class Wall(NamedTuple):
    """A wall, as a path sees it."""

    place: Place
    is_closed: Any = True  # Whether the path can reach it and cannot pass through it.
    width: Array | None = None  # On an image, the distance to the other end of the run.
    area: Any = 1.0  # On an image, the share of the face that counts as area.


class Reaction(Arrival):
    """Records absorption at the points of a wall where `target` is not positive.

    Away from the walls, the target's sign has no effect.
    """

    reactivity: Staged
    ends_before_move: ClassVar[bool] = True

    def has_arrived_at_start(self, gap: Array) -> Array:
        return jnp.zeros(gap.shape, bool)

    def probabilities(self, walk: Walk, event: Event) -> tuple[Array, Array]:
        medium = diffusion_of(walk.transition).medium(walk.params_at(event.n, 0.5))

        def of_path(x: Point, displacement: Point, hit_mask: Array) -> tuple[Array, Array]:
            here = Proposal().site(medium, x)
            each = [self._at_wall(walk, medium, here, wall) for wall in walls_near(medium, here)]
            chance, if_absorbing = (functools.reduce(_either, a) for a in zip(*each, strict=True))
            if medium.model.surface is None and medium.model.image is None:
                # The rim of a bare mask has no known distance.
                is_in_target = self.target(medium.fold(x + displacement)[0], medium.params) <= 0
                chance = jnp.where(hit_mask & is_in_target, jnp.nan, chance)
            return chance, if_absorbing

        return over_paths(of_path)(event.before.x, event.move.displacement, event.move.hit_mask)

    def _at_wall(self, walk: Walk, medium: Medium, here: Site, near: Wall) -> tuple[Array, Array]:
        """The probability of ending at this wall, and what that would be if it absorbed all."""
        place, is_closed, step = near.place, near.is_closed, jnp.max(tensors.diagonal(here.scale))
        inner, outer = (place.beside(step, sign * place.side) for sign in (1, -1))
        gaps = stop_gradient(jnp.stack([self.target(x, medium.params) for x in (inner, outer)]))
        wall, is_open = walk.estimator.visit(
            lambda x: Proposal().site(medium, x),
            medium.fold(inner)[0],
            here._replace(prepared=None),
        )
        absorbs = (
            is_closed & is_open & jnp.any(gaps <= 0) & within_walls(medium.model.domain, inner)
        )
        scale = jnp.where(absorbs, wall.scale, here.scale)
        if scale.ndim:  # Along the normal of a wall of the box.
            scale = jnp.sqrt(jnp.sum(tensors.times(scale.T, place.normal) ** 2))
        t = jnp.abs(place.distance) / scale
        absorbs, t = absorbs & (t < EXCHANGE_RANGE), minimum(t, EXCHANGE_RANGE)
        local_time, rise = mean_local_time(t), 0.0
        if near.width is not None:  # The run's other end sends the path back.
            local_time = repeated_local_time(t, 2 * near.width / scale)
        if wall.log_density is not None and here.log_density is not None:
            rise = jnp.where(absorbs, wall.log_density - here.log_density, 0)
        flux = jnp.where(absorbs, local_time * jnp.exp(rise) * place.area_ratio(1), 0)
        reactivity = self.reactivity(jnp.where(absorbs, wall.x, here.x), medium.params)
        is_finite = absorbs & (reactivity < jnp.inf)
        conductance = 2 * medium.dt / scale * jnp.where(is_finite, reactivity, 0).astype(t.dtype)
        conductance *= near.area
        if_absorbing = minimum(flux / (t + local_time), 1)
        partly = minimum(flux * in_series(t + local_time, conductance), 1)
        chance = jnp.where(is_finite, partly, if_absorbing)
        return jnp.where(absorbs & ~(reactivity >= 0), jnp.nan, chance), if_absorbing


def _either(p: Array, q: Array) -> Array:
    """The chance of either of two events. `1 - (1 - p) (1 - q)` would round a small one to 0."""
    return p + q * (1 - p)


def _plane(x: Point, axis: int, inwards: int, distance: Array) -> Place:
    zero = jnp.zeros((), x.dtype)
    normal = jnp.asarray(inwards * (np.arange(x.size) == axis).reshape(x.shape), x.dtype)
    return Place(x, distance, normal, zero, zero, zero > 0, None, zero)


def walls_of(medium: Medium, x: Point) -> list[Place]:
    """The `Place` of x for each wall of the box and then for any surface, or for each run's end."""
    if medium.model.image is not None:
        return [wall.place for wall in _ends_of_runs(medium, x)]
    found = [
        _plane(x, axis, inwards, inwards * (x.ravel()[axis] - bound))
        for axis, inwards, bound in walls(medium.model.domain, x)
    ]
    surface = medium.model.surface
    return found if surface is None else [*found, surface.at(x, medium.params)]


def walls_near(medium: Medium, here: Site) -> list[Wall]:
    """Each of `walls_of` the path, with what decides whether it absorbs."""
    if medium.model.image is not None:
        return _ends_of_runs(medium, here.x)
    found, surface = walls_of(medium, here.x), medium.model.surface
    if surface is None:
        return list(map(Wall, found))
    place, params = found.pop(), stop_gradient(medium.params)
    beyond = medium.fold(stop_gradient(place.beside(here.scale, -place.side)))[0]
    is_closed = ~Proposal().site(medium._replace(params=params), beyond).is_open
    is_closed |= surface.permeability_at(medium.fold(place.foot)[0], params) == 0
    of_box = [Wall(each, place.shares_cell_with(surface.at(each.foot, params))) for each in found]
    return [*of_box, Wall(place, is_closed & jnp.any(place.normal != 0))]


def _ends_of_runs(medium: Medium, x: Point) -> list[Wall]:
    image: Any = medium.model.image
    voxels, phases = image.voxels, stop_gradient(image.phases(medium.params, x.dtype))
    (cell, shares), found = voxels.locate(x), []
    label = voxels.label(cell)
    for axis, spacing in enumerate(voxels.spacing):
        run = voxels.run(cell, axis)
        width = (run.upper - run.lower).astype(x.dtype) * spacing
        for inwards, end in ((1, run.lower), (-1, run.upper)):
            other = voxels.neighbour(cell, axis, run, inwards < 0)
            is_shut = ~phases.is_open[other.label] | (phases.between(label, other.label) == 0)
            distance = inwards * (shares[axis] - end.astype(x.dtype)) * spacing
            is_closed = ~other.exists | (is_shut & (other.label != label))
            place = _plane(x, axis, inwards, distance)
            found.append(Wall(place, is_closed, width, other.area.astype(x.dtype)))
    return found
