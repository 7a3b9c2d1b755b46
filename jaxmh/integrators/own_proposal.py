"""A check of a user's own proposal. If `invert` does not undo `propose`, rho is silently wrong."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh.model import Point
from jaxmh.schemes.proposal import Proposal
from jaxmh.step.transition import Diffusion

_N_DRAWS = 32
_TOLERANCE = 1e-2  # Far above rounding, and far below what a missing term gives.
_MOST_AXES = 16  # Beyond this the Jacobian's matrix is too costly for a check.


def check_inverse(diffusion: Diffusion, x: Array, per_path: bool, params: Any) -> None:
    """Try some draws at the starts, and at the points that they propose."""
    proposal = diffusion.proposal
    if type(proposal).__module__.startswith("jaxmh.schemes"):  # The tests check ours.
        return
    z_error, jacobian_error = jax.device_get(_errors(diffusion, x, params, per_path))
    name = type(proposal).__name__
    if not z_error <= _TOLERANCE:
        raise ValueError(
            f"{name}.invert does not undo its propose: near the start, a z came back off by "
            f"{z_error:.2g}. rho would not be exact. Each displacement must come from one z."
        )
    if not jacobian_error <= _TOLERANCE:
        raise ValueError(
            f"{name}.stretch is not the Jacobian of its propose: near the start, its logarithm is "
            f"off by {jacobian_error:.2g}. Leave stretch out, and it is computed for you."
        )


@jax.jit(static_argnums=3)
def _errors(diffusion: Diffusion, x: Array, params: Any, per_path: bool) -> tuple[Array, Array]:
    proposal, medium = diffusion.proposal, diffusion.medium(params)
    starts = (x if per_path else x[None]).take(np.arange(_N_DRAWS), axis=0, mode="wrap")
    draws = np.random.default_rng(0).normal(size=(2, *starts.shape)).astype(x.dtype)

    def try_draw(x: Point, z: Point) -> tuple[Point, Array]:
        site = proposal.site(medium, x)
        move = proposal.sample(medium, site, z, jnp.asarray(0.5, x.dtype))
        z_error = jnp.max(jnp.abs(proposal.invert(medium, site, move.displacement) - z))
        jacobian_error = jnp.zeros_like(z_error)
        if x.size <= _MOST_AXES:
            own, true = (
                jnp.sum(jnp.log(stretch(proposal, medium, site, move.displacement)) + 0 * x)
                for stretch in (type(proposal).stretch, Proposal.stretch)
            )
            jacobian_error = jnp.abs(own - true)
        counts = site.is_open & move.exists & jnp.all(jnp.isfinite(move.displacement))
        errors = jnp.nan_to_num(jnp.stack([z_error, jacobian_error]), nan=jnp.inf)
        return jnp.where(counts, medium.fold(move.point)[0], x), jnp.where(counts, errors, 0)

    errors = jax.lax.scan(jax.vmap(try_draw), starts, jnp.asarray(draws))[1].max(axis=(0, 1))
    return errors[0], errors[1]
