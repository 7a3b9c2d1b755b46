"""A run's target, evaluated wherever a check asks. With a reactivity it is seen on the walls."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh._support import tensors
from jaxmh._support.compiling import compiled
from jaxmh._support.pytrees import tree_where
from jaxmh.domain import clip
from jaxmh.ensemble.arrival import Arrival
from jaxmh.ensemble.reaction import Reaction, walls_near
from jaxmh.model import Point
from jaxmh.schemes.proposal import Medium, Site
from jaxmh.step.transition import Diffusion

N_POINTS = 1024  # Every call takes so many points, so that it is compiled once.
_UNLABELLED = dict.fromkeys(("cell", "compartment", "orientation"))  # As a wall of the box is.


class View(NamedTuple):
    """What is found at some points. Each has a row, and a vector is flattened into its row."""

    x: np.ndarray  # The point in the box, or with a reactivity its foot on the nearest wall.
    gap: np.ndarray  # The target's value there.
    slope: np.ndarray  # Its gradient, or with a reactivity the part of that along the wall.
    steps: np.ndarray  # The length of a step along each axis.
    advection: np.ndarray  # How far any flow carries a path in one step.
    log_density: np.ndarray  # It is -inf at a masked point.
    inwards: np.ndarray  # The wall's normal, or 0 without a reactivity.
    reactivity: np.ndarray  # It is infinite if none was given, and 0 where a wall is open.
    is_outside: np.ndarray  # Whether the point that was asked for is beyond a wall of the box.

    @property
    def absorbs(self) -> np.ndarray:
        return (self.gap <= 0) & (self.reactivity > 0)

    def rows(self, index: Any) -> "View":
        return View(*(column[index] for column in self))


class TargetViewer:
    """Evaluates a target, with the model beside it, at up to `N_POINTS` points at a time."""

    def __init__(
        self, diffusion: Diffusion, arrival: Arrival, start: np.ndarray, params: Any
    ) -> None:
        self._inputs, self._start = (diffusion, arrival, params), start

    def at(self, points: np.ndarray, wraps: bool = True, mirrors: bool = False) -> View:
        """The view at points whose last axis holds the coordinates. The others are kept.

        A point beyond a periodic seam is wrapped, or else put on the seam. One beyond a wall is
        mirrored, or else put on the wall.
        """
        rows = points.reshape(-1, self._start.size).astype(self._start.dtype)
        batch = np.resize(rows, (N_POINTS, *self._start.shape))
        found = jax.device_get(_view(*self._inputs, batch, np.array([wraps, mirrors])))
        return View(*(a[: len(rows)].reshape(points.shape[:-1] + a.shape[1:]) for a in found))


@compiled
def _view(diffusion: Diffusion, arrival: Arrival, params: Any, points: Array, rules: Array) -> View:
    medium, box, (wraps, mirrors) = diffusion.medium(params), diffusion.domain, rules

    def at(point: Point) -> Any:
        x, inwards, reactivity = clip(box, point), jnp.zeros_like(point), jnp.inf
        is_outside = jnp.any(x != point)
        folded = medium.fold(jnp.where(mirrors, point, x))[0]
        x = beside = jnp.where(wraps, folded, clip(box, x, seams=True))
        if isinstance(arrival, Reaction):
            x, beside, inwards, is_closed = _on_nearest_wall(medium, x)
            reactivity = jnp.where(is_closed, arrival.reactivity(x, params), 0).astype(x.dtype)
        gap, slope = jax.value_and_grad(lambda x: arrival.target(x, params).astype(x.dtype))(x)
        if isinstance(arrival, Reaction):  # The target may be the wall's own distance.
            gap = jnp.minimum(gap, arrival.target(2 * x - beside, params).astype(x.dtype))
            gap = jnp.minimum(gap, arrival.target(beside, params).astype(x.dtype))
        variances = 2 * medium.dt * tensors.diagonal(medium.diffusivity(beside))
        steps, log_density = (
            jnp.sqrt(jnp.broadcast_to(variances, x.shape)),
            medium.log_density(beside),
        )
        is_open = jnp.isfinite(log_density) & jnp.all((steps > 0) & (steps < jnp.inf))
        return (
            x.ravel(),
            gap,
            (slope - jnp.sum(slope * inwards) * inwards).ravel(),
            steps.ravel(),
            (medium.dt * medium.velocity(beside)).ravel(),
            jnp.where(is_open, log_density, -jnp.inf),
            inwards.ravel(),
            reactivity,
            is_outside,
        )

    return View(*jax.vmap(at)(points))


def _on_nearest_wall(medium: Medium, x: Point) -> tuple[Point, Point, Point, Array]:
    """The foot of x, a point just off it on the open side, the way there, and if it can absorb."""
    step = jnp.sqrt(2 * medium.dt * jnp.max(medium.diffusivity(x)))
    step = jnp.where(step > 0, step, 0)
    found = [
        (jnp.where(is_closed, jnp.abs(place.distance), jnp.inf), place._replace(**_UNLABELLED))
        for place, is_closed, *_ in walls_near(medium, Site(x, step, None))
    ]
    nearest = found[0]
    for other in found[1:]:
        nearest = tree_where(other[0] < nearest[0], other, nearest)
    distance, place = nearest
    foot, beside = (medium.fold(each)[0] for each in (place.foot, place.beside(step, place.side)))
    return foot, beside, place.side * place.normal, distance < jnp.inf
