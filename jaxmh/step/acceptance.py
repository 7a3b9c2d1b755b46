"""The Metropolis-Hastings ratio, for any proposal that can be inverted."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmh._support import tensors
from jaxmh.model import Point
from jaxmh.schemes.proposal import Medium, Proposal, Proposed, Site

# The error in z that `invert` may make. It is above float32's rounding, and below the effect of a
# forgotten term of order dt.
INVERSE_TOLERANCE = 1e-4

_WELL_CONDITIONED = 2.5  # Beyond this z, a bounded proposal cannot be inverted to that tolerance.
_LARGEST_EXPONENT = 40.0  # A larger exponent changes no decision, and could overflow.
_FEW_AXES = 3  # Up to here a product of stretches cannot overflow, and saves a logarithm.


def hastings_ratio(here: Site, there: Site, z: Point, z_back: Point, stretch: Any) -> Array:
    """`rho(y) q(y, x) / (rho(x) q(x, y))`, where `q = exp(-|z|^2 / 2) / Jacobian`.

    The last two arguments are the results of `Proposal.reverse`.
    """
    exponent = jnp.sum((z - z_back) * (z + z_back)) / 2
    if here.log_density is not None and there.log_density is not None:
        exponent += there.log_density - here.log_density
    stretch = jnp.broadcast_to(stretch, z.shape)
    if z.size > _FEW_AXES:
        exponent, stretch = exponent + jnp.sum(jnp.log(stretch)), 1.0
    return jnp.prod(stretch) * jnp.exp(
        jnp.where(exponent > _LARGEST_EXPONENT, _LARGEST_EXPONENT, exponent)
    )


def inverts(proposal: Proposal, medium: Medium, here: Site, move: Proposed, z: Point) -> Array:
    """Whether `invert` gives back the z of this move."""
    size = jnp.abs(here.x) + jnp.abs(move.displacement)
    rounding = 8 * jnp.finfo(z.dtype).eps * jnp.max(size / tensors.diagonal(here.scale))
    error = jnp.max(jnp.abs(proposal.invert(medium, here, move.displacement) - z))
    is_judged = move.exists & here.is_open & jnp.all(jnp.isfinite(move.displacement))
    is_judged &= jnp.all(jnp.abs(z) < _WELL_CONDITIONED)
    return ~is_judged | (error <= INVERSE_TOLERANCE + rounding)


def has_jacobian(proposal: Proposal, medium: Medium, here: Site, move: Proposed, z: Point) -> Array:
    """False if the Jacobian is infinite, as it is where JAX finds no derivative of `invert`."""
    is_infinite = jnp.any(jnp.isinf(proposal.stretch(medium, here, move.displacement)))
    return ~(is_infinite & here.is_open & jnp.all(jnp.abs(z) < _WELL_CONDITIONED))
