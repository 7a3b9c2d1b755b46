"""The Metropolis-Hastings ratio, for any proposal that can be inverted."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmh.model import Point
from jaxmh.schemes.proposal import Medium, Proposal, Site

_CERTAIN = 40.0  # A larger exponent changes no decision, and could overflow.
_FEW_AXES = 3  # Up to here a product of stretches cannot overflow, and saves a logarithm.


def hastings_ratio(
    proposal: Proposal,
    medium: Medium,
    here: Site,
    there: Site,
    z: Point,
    displacement: Point,
    mirror: Any,
) -> Array:
    """`rho(y) q(y, x) / (rho(x) q(x, y))`, where `q = exp(-|z|^2 / 2) / Jacobian`."""
    z_back, stretch = proposal.reverse(medium, here, there, z, displacement, mirror)
    exponent = jnp.sum((z - z_back) * (z + z_back)) / 2
    if here.log_density is not None and there.log_density is not None:
        exponent += there.log_density - here.log_density
    stretch = jnp.broadcast_to(stretch, displacement.shape)
    if displacement.size > _FEW_AXES:
        exponent, stretch = exponent + jnp.sum(jnp.log(stretch)), 1.0
    return jnp.prod(stretch) * jnp.exp(jnp.where(exponent > _CERTAIN, _CERTAIN, exponent))
