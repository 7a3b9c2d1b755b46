"""The probability that a path touched a target between the two ends of a step.

The target's value at a point is called the gap there. A Brownian bridge whose ends lie a and b step
lengths from a plane touches it with the probability `exp(-2 a b)`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmh._support import tensors
from jaxmh._support.extremes import maximum, minimum
from jaxmh.domain import Box, clip, fold
from jaxmh.ensemble.walk import Walk
from jaxmh.model import Point
from jaxmh.schemes.proposal import Site
from jaxmh.step.move import Move

Gap = Callable[[Point], Array]

_NEWTON_STEPS = 2  # To find the nearest point of the target. One is exact for a plane.
# D at the target is looked up this share of the way back towards the path, so that it is the value
# on the path's side.
_BACK_FROM_TARGET = 0.01
_LEAST_UNTOUCHED = 1e-6  # A chance that is divided by. A smaller one is lost in rounding.


class _Approach(NamedTuple):
    """The target, as it is seen from the nearer end of a step."""

    near: Point  # That end.
    foot: Point  # The nearest point of the target.
    beside: Point  # A point just before the foot.
    direction: Point  # The gap's slope, over its steepness.
    steepness: Array  # The largest component of that slope.
    has_slope: Array


def touch_probability(walk: Walk, params: Any, gap_at: Gap, here: Site, move: Move) -> Array:
    """The probability that the path touched the target during this move.

    A move that a wall or a mask turned back has touched that wall or mask, and the target may lie
    on it. So the point that was proposed counts as well as the end point.
    """
    transition, box = walk.transition, walk.transition.domain
    gap = functools.partial(_with_slope, gap_at) if walk.estimator.name else gap_at
    furthest = move.displacement if move.furthest is None else move.furthest
    tried = gap(clip(box, here.x + furthest, seams=True))
    if move.exchange is not None:  # The bridge begins where the path has crossed the surface.
        scale = jnp.where(jnp.any(move.exchange != 0), move.site.scale, here.scale)
        here = here._replace(x=fold(box, here.x + move.exchange)[0], scale=scale)
    start, end = gap(here.x), gap(move.site.x)
    has_moved = (move.accepted | move.hit_mask) & ~jnp.isnan(tried)
    nearest = jnp.where(move.accepted, minimum(end, tried), tried)

    # The slope that counts is the one near the target, and so is D: it may jump on the way.
    approach = _approach(walk, gap_at, jnp.where(end < start, move.site.x, here.x), here.scale)
    bridge = _by_bridge(walk, params, approach, (here, move.site), (start, nearest))
    probability = jnp.where(nearest > 0, bridge, 1)
    if move.ends_of_runs:
        probability = jnp.where(
            approach.has_slope, probability, _at_ends_of_runs(box, gap_at, move)
        )
    probability = _given_touches(probability, gap_at, here, move, nearest > 0)
    if (surface := transition.surface) is not None:  # It shields a target that lies behind it.
        place = surface.at(approach.near, params)
        is_behind = ~place.shares_cell_with(surface.at(approach.foot, params))
        has_moved &= ~(is_behind & (gap_at(place.beside(here.scale, -place.side)) > 0))
    probability = jnp.where(start <= 0, 1, jnp.where(has_moved, probability, 0))
    return jnp.where(end > 0, probability, jnp.where(jnp.isnan(end), jnp.nan, 1))


def _with_slope(gap_at: Gap, x: Point) -> Array:
    """The gap, with a derivative of 0 where the target has none, as at a sphere's centre."""
    fixed, slope = lax.stop_gradient(jax.value_and_grad(gap_at)(lax.stop_gradient(x)))
    has_slope = jnp.all(jnp.isfinite(slope))
    return jnp.where(has_slope, gap_at(jnp.where(has_slope, x, lax.stop_gradient(x))), fixed)


def _approach(walk: Walk, gap_at: Gap, near: Point, scale: Array) -> _Approach:
    # In a moving frame the target's direction and its rim move too. Otherwise they are fixed.
    held = (lambda value: value) if walk.frame else lax.stop_gradient
    near = held(near)
    slope = lax.stop_gradient(jax.grad(gap_at)(lax.stop_gradient(near)))
    has_slope = jnp.all(jnp.isfinite(slope)) & jnp.any(slope != 0)
    if walk.frame:  # A point with no slope, such as a centre, must not be differentiated.
        near = jnp.where(has_slope, near, near + lax.stop_gradient(tensors.diagonal(scale)))
        slope = jax.grad(gap_at)(near)
    slope = jnp.where(has_slope, slope, 1)
    steepness = jnp.max(jnp.abs(slope))
    direction, foot = slope / steepness, near
    for _ in range(_NEWTON_STEPS):
        change = gap_at(foot) / steepness * direction / jnp.sum(direction**2)
        foot = clip(walk.transition.domain, foot - change, seams=True)
    beside = held(foot + (near - foot) * _BACK_FROM_TARGET)
    return _Approach(near, foot, beside, direction, steepness, has_slope)


def _by_bridge(
    walk: Walk, params: Any, to: _Approach, ends: tuple[Site, Site], gaps: tuple[Array, Array]
) -> Array:
    """The bridge's probability between two ends with these gaps, or 0 where it does not apply."""
    transition = walk.transition
    rim, is_open = walk.estimator.visit(lambda x: transition.site(x, params), to.beside, ends[0])

    def in_steps(gap: Array, site: Site) -> Array:
        scales = site.scale, jnp.where(is_open, rim.scale, site.scale)
        own, at_rim = (jnp.sum(tensors.times(scale.T, to.direction) ** 2) for scale in scales)
        return jnp.where(gap > 0, gap, 0) / to.steepness * (lax.rsqrt(own) + lax.rsqrt(at_rim)) / 2

    first, last = map(in_steps, gaps, ends)
    bridge = jnp.exp(-2 * first * last)
    return jnp.where(
        to.has_slope & (bridge >= 0) & transition.can_reach(to.near, to.foot), bridge, 0
    )


def _at_ends_of_runs(box: Box | None, gap_at: Gap, move: Move) -> Array:
    """On an image, a target with no slope, such as a label, is met at the ends of a path's runs."""
    untouched: Any = 1.0
    for beyond, touched in move.ends_of_runs:
        untouched *= jnp.where(gap_at(fold(box, clip(box, beyond))[0]) > 0, 1, 1 - touched)
    return 1 - untouched


def _given_touches(
    probability: Array, gap_at: Gap, here: Site, move: Move, stays_outside: Array
) -> Array:
    """The probability, given what `skew` has drawn: whether the path touched each interface.

    That matters where an interface lies in the target.
    """
    for touch in move.touches:
        # `power` is 1. It restores the derivative in D, which the score estimator has stopped.
        power = (lax.stop_gradient(here.scale) / here.scale) ** 2
        touched = maximum(touch.probability, jnp.finfo(power.dtype).tiny) ** power
        untouched = maximum(1 - touched, _LEAST_UNTOUCHED)
        given = jnp.where(touch.happened, 1, maximum(probability - touched, 0) / untouched)
        probability = jnp.where((gap_at(touch.position) <= 0) & stays_outside, given, probability)
    return probability
