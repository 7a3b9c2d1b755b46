"""The recorder of when each path first reaches a target, also between two steps."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmh._support import tensors
from jaxmh.domain import clip, fold
from jaxmh.engine import noise
from jaxmh.engine.staging import Staged
from jaxmh.ensemble.over_paths import is_nan, over_paths
from jaxmh.ensemble.own_step import OwnStep
from jaxmh.ensemble.states import Event, State
from jaxmh.ensemble.walk import Recorder, Walk
from jaxmh.model import Point
from jaxmh.schemes.proposal import Site
from jaxmh.step.along_axes import AlongAxes
from jaxmh.step.move import Move

_NEWTON_STEPS = 2  # To find the nearest point of the target. One is exact for a plane.
# D at the target is looked up this share of the way back towards the path, so that it is the value
# on the path's side.
_BACK_FROM_TARGET = 0.01


class Arrived(NamedTuple):
    time: Array  # Infinite while the path is on its way.
    x: Array


def _with_slope(gap_at: Callable[[Point], Array], x: Point) -> Array:
    """The gap, with a derivative of 0 where the target has none, as at a sphere's centre."""
    fixed, slope = lax.stop_gradient(jax.value_and_grad(gap_at)(lax.stop_gradient(x)))
    has_slope = jnp.all(jnp.isfinite(slope))
    return jnp.where(has_slope, gap_at(jnp.where(has_slope, x, lax.stop_gradient(x))), fixed)


class Arrival(Recorder):
    """Records when and where each path arrives. `target(x, params)` is positive until it has.

    The target's value at a point is called the gap there.
    """

    target: Staged
    ends_before_move: ClassVar[bool] = False

    @property
    def may_end_paths(self) -> bool:
        return True

    def has_arrived_at_start(self, gap: Array) -> Array:
        return gap <= 0

    def probabilities(self, walk: Walk, event: Event) -> tuple[Array, Array]:
        """Each path's probability of arriving in this step, and that with infinite reactivity.

        The two differ only for a `Reaction`.
        """
        params = walk.params_at(event.n, 0.5)
        chance = over_paths(lambda *step: self._touch_probability(walk, params, *step))(
            event.before, event.move._replace(weight=None)
        )
        return chance, chance

    def begin(self, walk: Walk, site: Site) -> Arrived:
        gap = over_paths(lambda x: self.target(x, walk.params_at(0)))(site.x)
        is_invalid = is_nan(site.x) | jnp.isnan(gap)
        time = jnp.where(self.has_arrived_at_start(gap), 0, jnp.inf)
        return Arrived(jnp.where(is_invalid, jnp.nan, time).astype(site.x.dtype), site.x)

    def decide(self, walk: Walk, record: Arrived, event: Event) -> tuple[Arrived, Any]:
        """The record after this step, and the likelihood ratio of the decision."""
        stream = noise.BRIDGE_STREAM + (walk.stream_id - noise.PATH_STREAM)
        key = noise.stream_keys(walk.key_words, 1, stream)[:, 0]
        words = noise.threefry(key, event.indices, event.n.astype(np.uint32))
        u = noise.uniform(*words, record.x.dtype)
        probability, if_absorbing = self.probabilities(walk, event)
        estimator = walk.estimator_at(event.n)
        drawn_with = estimator.draw_exchange_with(probability, if_absorbing)
        arrives, waiting = u < drawn_with, record.time == jnp.inf
        middle = (event.n.astype(record.x.dtype) + 0.5) * walk.transition.time_step
        time = jnp.where(jnp.isnan(probability), jnp.nan, jnp.where(arrives, middle, jnp.inf))
        x = jnp.where(jnp.broadcast_to(waiting, record.x.shape), event.move.site.x, record.x)
        if self.ends_before_move:
            x = jnp.where(jnp.broadcast_to(waiting & arrives, x.shape), event.before.x, x)
        weight = estimator.weigh(arrives, probability, drawn_with)
        return Arrived(jnp.where(waiting, time, record.time), x), weight

    def update(self, walk: Walk, record: Arrived, event: Event) -> Arrived:
        return self.decide(walk, record, event)[0]

    def has_ended(self, record: Arrived) -> Array:
        return record.time != jnp.inf

    def result(self, walk: Walk, record: Arrived, state: State) -> tuple[Array, Array, Array]:
        """The time, the position, and whether the path has arrived."""
        return record.time, record.x, jnp.isfinite(record.time)

    def _touch_probability(self, walk: Walk, params: Any, here: Site, move: Move) -> Array:
        """The probability that the path touched the target during a step, by the Brownian bridge.

        A move that a wall or a mask turned back has touched that wall or mask, and the target may
        lie on it. So the point that was proposed counts as well as the end point.
        """
        box, surface = walk.transition.domain, walk.transition.surface

        def gap_at(x: Point) -> Array:
            return self.target(x, params).astype(x.dtype)

        if isinstance(walk.transition, OwnStep):  # It has no D, and so no bridge.
            end = gap_at(move.site.x)
            is_invalid = (
                jnp.isnan(end) | jnp.any(jnp.isnan(move.site.x)) & walk.transition.stays_invalid
            )
            arrives = (gap_at(here.x) <= 0) | (end <= 0)
            return jnp.where(is_invalid, jnp.nan, arrives.astype(end.dtype))
        gap = functools.partial(_with_slope, gap_at) if walk.estimator.name else gap_at
        # In a moving frame the target's direction and its rim move too. Otherwise they are fixed.
        held = (lambda value: value) if walk.frame else lax.stop_gradient
        furthest = move.displacement if move.furthest is None else move.furthest
        tried = gap(clip(box, here.x + furthest, seams=True))
        if move.exchange is not None:  # The bridge begins where the path has crossed the surface.
            scale = jnp.where(jnp.any(move.exchange != 0), move.site.scale, here.scale)
            here = here._replace(x=fold(box, here.x + move.exchange)[0], scale=scale)
        start, end = gap(here.x), gap(move.site.x)
        has_moved = (move.accepted | move.hit_mask) & ~jnp.isnan(tried)
        nearest = jnp.where(move.accepted, jnp.minimum(end, tried), tried)

        # The slope that counts is the one near the target, and so is D: it may jump on the way.
        near = held(jnp.where(end < start, move.site.x, here.x))
        slope = lax.stop_gradient(jax.grad(gap_at)(lax.stop_gradient(near)))
        has_slope = jnp.all(jnp.isfinite(slope)) & jnp.any(slope != 0)
        if walk.frame:  # A point with no slope, such as a centre, must not be differentiated.
            near = jnp.where(
                has_slope, near, near + lax.stop_gradient(tensors.diagonal(here.scale))
            )
            slope = jax.grad(gap_at)(near)
        slope = jnp.where(has_slope, slope, 1)
        steepness = jnp.max(jnp.abs(slope))
        direction, foot = slope / steepness, near
        for _ in range(_NEWTON_STEPS):
            change = gap_at(foot) / steepness * direction / jnp.sum(direction**2)
            foot = clip(box, foot - change, seams=True)
        beside = held(foot + (near - foot) * _BACK_FROM_TARGET)
        rim, is_open = walk.estimator.visit(lambda x: walk.transition.site(x, params), beside, here)

        def in_steps(length: Array, site: Site) -> Array:
            scales = site.scale, jnp.where(is_open, rim.scale, site.scale)
            own, at_rim = (jnp.sum(tensors.times(scale.T, direction) ** 2) for scale in scales)
            return length / steepness * (lax.rsqrt(own) + lax.rsqrt(at_rim)) / 2

        first, last = (jnp.where(each > 0, each, 0) for each in (start, nearest))
        bridge = jnp.exp(-2 * in_steps(first, here) * in_steps(last, move.site))
        is_bridged = has_slope & (bridge >= 0)
        if isinstance(walk.transition, AlongAxes):
            is_bridged &= walk.transition.is_within_run(near, foot)
        probability = jnp.where(nearest > 0, jnp.where(is_bridged, bridge, 0), 1)
        if move.ends_of_runs:  # A target with no slope, such as a label, is met at those.
            untouched = 1.0
            for beyond, touched in move.ends_of_runs:
                untouched *= jnp.where(gap_at(fold(box, clip(box, beyond))[0]) > 0, 1, 1 - touched)
            probability = jnp.where(has_slope, probability, 1 - untouched)
        # `skew` has already drawn whether the path touched each interface. Where one lies in the
        # target, the probability of arriving is conditioned on that outcome.
        for touch in move.touches:
            # `power` is 1. It restores the derivative in D, which the score estimator has stopped.
            power = (lax.stop_gradient(here.scale) / here.scale) ** 2
            touched = jnp.maximum(touch.probability, jnp.finfo(power.dtype).tiny) ** power
            untouched = jnp.maximum(1 - touched, 1e-6)
            given = jnp.where(touch.happened, 1, jnp.maximum(probability - touched, 0) / untouched)
            is_beyond = (gap_at(touch.position) <= 0) & (nearest > 0)
            probability = jnp.where(is_beyond, given, probability)
        if surface is not None:  # It shields a target that lies behind it.
            place = surface.at(near, params)
            is_behind = ~place.shares_cell_with(surface.at(foot, params))
            has_moved &= ~(is_behind & (gap_at(place.beside(here.scale, -place.side)) > 0))
        probability = jnp.where(start <= 0, 1, jnp.where(has_moved, probability, 0))
        return jnp.where(end > 0, probability, jnp.where(jnp.isnan(end), jnp.nan, 1))
