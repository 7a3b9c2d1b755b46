"""A proposal with Milstein's quadratic term, in a form that inverts. It is for a scalar D.

    k = grad D / (4 D)          b = grad D / 2 + D grad ln rho          v = sqrt(2 D dt) z
    w = v / (1 - k.v)           y = x + b dt + w
    v = w / (1 + k.w)           det dw/dv = (1 + k.w)^(dim + 1)

A draw with `k.v >= 1` proposes nothing, and no draw reaches a w with `1 + k.w <= 0`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr

from jaxmh.model import Point
from jaxmh.schemes.proposal import UNREACHABLE, Medium, Proposal, Proposed, Site


class Coefficients(NamedTuple):
    k: Point
    b_dt: Point


class AdjustedMilstein(Proposal):
    order = 1.0
    anisotropies = (None,)
    _ignores_jumps = True

    def prepare(self, medium: Medium, x: Point) -> Coefficients:
        diffusivity, slope = jax.value_and_grad(medium.diffusivity)(x)
        return Coefficients(slope / (4 * diffusivity), (medium.drift(x) - slope / 2) * medium.dt)

    def propose(self, medium: Medium, site: Site, z: Point) -> Point:
        k_v = _k_dot_v(site, z)
        return site.prepared.b_dt + site.scale * z / jnp.where(k_v < 1, 1 - k_v, 1)

    def sample(self, medium: Medium, site: Site, z: Point, u: Array) -> Proposed:
        return super().sample(medium, site, z, u)._replace(exists=_k_dot_v(site, z) < 1)

    def invert(self, medium: Medium, site: Site, displacement: Point) -> Point:
        w, factor, reachable = _inverse_terms(site, displacement)
        return jnp.where(reachable, w / (factor * site.scale), UNREACHABLE)

    def stretch(self, medium: Medium, site: Site, displacement: Point) -> Array:
        _, factor, _ = _inverse_terms(site, displacement)
        # The Jacobian has one factor more than there are axes. The first axis takes it.
        is_first = np.arange(displacement.size).reshape(displacement.shape) == 0
        return site.scale * factor * jnp.where(is_first, factor, 1)

    def log_q(self, medium: Medium, site: Site, move: Proposed) -> Array:
        """Nothing is proposed with probability `P(k.v >= 1)`, where `k.v` is normal."""
        variance = jnp.where(move.exists, 1, jnp.sum((site.prepared.k * site.scale) ** 2))
        log_q = super().log_q(medium, site, move)
        return jnp.where(move.exists, log_q, log_ndtr(-jax.lax.rsqrt(variance)))


def _k_dot_v(site: Site, z: Point) -> Array:
    return jnp.sum(site.prepared.k * site.scale * z)


def _inverse_terms(site: Site, displacement: Point) -> tuple[Point, Array, Array]:
    """`w`, the factor `1 + k.w` (1 where that is not positive), and whether it is positive."""
    w = displacement - site.prepared.b_dt
    factor = 1 + jnp.sum(site.prepared.k * w)
    return w, jnp.where(factor > 0, factor, 1), factor > 0
