"""The exchange, which takes a path across a surface before its move, and keeps rho by itself.

With g the distance, n its gradient, H its Hessian and `sigma = sqrt(2 D dt)`, the foot of x is
`p = x - g n`. Index 1 is just beside it on x's side, and index 2 on the other:

    w_i = rho_i sigma_i      w = w_1 w_2 / (w_1 + w_2)      L = w / (2 dt permeability rho_out)
    t = |g| / sigma_1        l = 2 (phi(t) - t Phi(-t))     psi = l / (t + l + L)
    y = p - sign(g) t sigma_2 n                             m(x) = rho(x) sigma_1 / det(I - g H)

x goes to y with probability `min(psi w, m(x), m(y)) / m(x)`, whose numerator is the same from both
sides. l is the mean local time of a step, and psi leaves the true steady profile `t + L` unchanged.

The code forms `psi w` as l over three resistances in series, which is the same number:
`(t + l) / w_1` on this side, `(t + l) / w_2` on the other, and the membrane's `L / w`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmh._support.extremes import clamp, maximum, minimum
from jaxmh._support.pytrees import tree_where
from jaxmh.domain import Box, clip
from jaxmh.model import Point
from jaxmh.schemes.proposal import Medium, Proposal, Site
from jaxmh.step.estimators import Estimator
from jaxmh.surface import Place

EXCHANGE_RANGE = 8.0  # In step lengths. From further away, an exchange has a chance under 1e-16.
_FAR_APART = 3.5  # In step lengths.
_LARGEST_JUMP = 30.0  # In ln rho. A larger one is as good as a wall, and would overflow.


class Exchanged(NamedTuple):
    site: Site
    place: Place  # Its x is not wrapped across a periodic seam.
    weight: Any


def in_series(resistance: Array, conductance: Array) -> Array:
    """The conductance of a resistance and a membrane behind it, which may be closed."""
    return conductance / (resistance * conductance + 1)


def mean_local_time(t: Array) -> Array:
    """The mean local time at a plane, over a standard normal step that starts t away from it."""
    density = math.sqrt(2 / math.pi) * jnp.exp(-t * t / 2)
    return maximum(density - t * lax.erfc(t * math.sqrt(0.5)), 0)


def repeated_local_time(t: Array, spacing: Array) -> Array:
    """`mean_local_time`, summed over planes at this spacing, for t up to half of it. Good to 2e-4.

    Where the planes are far apart, the two nearest suffice. Otherwise the sum is a parabola less a
    series of cosines, of which the first suffices.
    """
    nearest = sum(mean_local_time(minimum(each, EXCHANGE_RANGE)) for each in (t, spacing - t))
    c = minimum(spacing, _FAR_APART)
    u = minimum(t / c, 0.5)
    angle = math.pi * (0.5 - 2 * u)
    cosine = angle * (1 - angle**2 / 6 * (1 - angle**2 / 20 * (1 - angle**2 / 42)))  # Of 2 pi u.
    wave = jnp.exp(-2 * (math.pi / c) ** 2) * cosine / math.pi**2
    return jnp.where(spacing < _FAR_APART, 1 / c + c * (u * u - u + 1 / 6 - wave), nearest)


def within_walls(box: Box | None, *points: Point) -> Any:
    """Whether none of the points lies beyond a wall of the box. Periodic seams do not count."""
    return box is None or jnp.all(jnp.stack([clip(box, x) == x for x in points]))


def coincide(a: Point, b: Point, tolerance: Array) -> Array:
    return jnp.max(jnp.abs(a - b)) <= tolerance


def exchange(
    proposal: Proposal,
    medium: Medium,
    here: Site,
    place: Place,
    uniform: Array,
    estimator: Estimator,
    target: Callable[[Point, Any], Array] | None,
) -> Exchanged:
    """Take a path across the surface, with the probability in this module's formulas.

    Where a first passage's `target` begins at the surface, no path is exchanged: it arrives by
    touching the surface instead.

    Returns:
        The path's site and place afterwards, and the likelihood ratio of the decision.
    """
    surface: Any = medium.model.surface
    beside = [place.beside(here.scale, sign * place.side) for sign in (1, -1)]
    plain = Site(here.x, here.scale, here.log_density)
    (own, own_is_open), (other, other_is_open) = (
        estimator.visit(lambda x: Proposal().site(medium, x), medium.fold(x)[0], plain)
        for x in beside
    )
    is_possible = own_is_open & other_is_open
    own, other = tree_where(is_possible, (own, other), (plain, plain))
    t = jnp.abs(place.distance) / own.scale
    # The floors keep rounding from leaving y on this side.
    depth = clamp(t, jnp.finfo(t.dtype).eps, EXCHANGE_RANGE) * other.scale
    depth = maximum(depth, 3 * place.rounding)
    landed = surface.at(place.foot - place.side * depth * place.normal, medium.params)
    there, is_open = estimator.visit(
        lambda x: proposal.site(medium, x), medium.fold(landed.x)[0], here
    )
    is_possible &= is_open & (t < EXCHANGE_RANGE) & (landed.is_inside != place.is_inside)
    is_possible &= coincide(landed.foot, place.foot, 2 * landed.tolerance(own.scale + other.scale))
    is_possible &= within_walls(medium.model.domain, place.foot, landed.x)
    local_time, widening = mean_local_time(minimum(t, EXCHANGE_RANGE)), other.scale / own.scale
    beyond, arrives = t + local_time, False
    if target is not None:
        at_foot, at_end = (
            target(medium.fold(x)[0], medium.params).astype(t.dtype) for x in (beside[1], landed.x)
        )
        is_possible, arrives = is_possible & (at_foot > 0), at_end <= 0
        # If y lies in the target, the far side resists only as far as the target's edge. No path
        # comes back from there, so m(y) does not limit the flux.
        share = at_foot / jnp.where(arrives & is_possible, at_foot - at_end, 1)
        beyond = jnp.where(arrives & is_possible, t * share, beyond)

    def density(site: Site) -> Any:
        """rho at a site, over rho(x). From here on, lengths are in units of sigma_1."""
        if site.log_density is None or here.log_density is None:
            return 1.0
        rise = jnp.where(is_possible, site.log_density - here.log_density, 0)
        return jnp.exp(clamp(rise, -_LARGEST_JUMP, _LARGEST_JUMP))

    def probability(psi_w: Array) -> Array:
        mass_there = density(there) * widening / jnp.where(is_possible, landed.area_ratio(1), 1)
        flux = jnp.where(arrives, psi_w, minimum(psi_w, mass_there))
        return jnp.where(is_possible, minimum(flux * place.area_ratio(1), 1), 0)

    resistance = (t + local_time) / density(own) + beyond / (density(other) * widening)
    chance = if_open = probability(local_time / resistance)
    is_sound: Any = True
    if surface.kind != "jump":
        foot = medium.fold(jnp.where(is_possible, place.foot, here.x))[0]
        permeability = surface.permeability_at(foot, medium.params)
        is_sound = (permeability >= 0) | ~is_possible
        is_finite = is_possible & (permeability < jnp.inf)
        outer = jnp.where(place.side != place.outside, density(other), density(own))
        conductance = 2 * medium.dt / own.scale * jnp.where(is_finite, permeability, 0) * outer
        through = probability(local_time * in_series(resistance, conductance))
        chance = jnp.where(is_finite, through, if_open)
    drawn_with = estimator.draw_exchange_with(chance, if_open)
    happens = uniform < drawn_with
    site, place = tree_where(happens, (there, landed), (here, place))
    site, place = (each._replace(x=jnp.where(is_sound, each.x, jnp.nan)) for each in (site, place))
    return Exchanged(site, place, estimator.weigh(happens, chance, drawn_with))
