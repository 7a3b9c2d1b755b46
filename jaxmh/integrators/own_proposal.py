"""Checks of a user's own proposal, for faults that would silently give wrong numbers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh._support import checks, tensors
from jaxmh._support.compiling import compiled, compiled_for_each
from jaxmh._support.pytrees import is_traced
from jaxmh.model import Point
from jaxmh.step.acceptance import INVERSE_TOLERANCE, inverts
from jaxmh.step.transition import Diffusion

_N_DRAWS = 32
_COVARIANCE_DRAWS = 2**13
_COVARIANCE_TOLERANCE = 0.15  # Ten standard errors of a variance from so many draws.
_MOST_AXES = 16  # Beyond this the Jacobian's matrix is too costly for a check.
_TAIL_DRAW = 5.0  # A normal at which the proposal's density should be next to 0.
_TAIL_DENSITY = 1e-2  # The most that it may be there, relative to the density at z = 0.
_LOG_DENSITY_TOLERANCE = 1e-2  # Between the densities that `propose` and `invert` imply.


class _Findings(NamedTuple):
    inverts: Array
    jacobian_error: Array
    covariance_error: Array


def check_proposal(diffusion: Diffusion, x: Array, per_path: bool, params: Any) -> None:
    """Check `invert`, `stretch` and the covariance on trial draws from the starts."""
    found, name = jax.device_get(_try_draws(diffusion, x, params, per_path)), diffusion.name
    if not found.inverts:
        raise inverse_error(name, "near the start")
    if not found.jacobian_error <= 2 * INVERSE_TOLERANCE:
        raise ValueError(
            f"{name}.stretch is not the Jacobian of its propose. If you defined stretch, correct "
            "it or leave it out. If not, JAX cannot differentiate your invert: define stretch."
        )
    if found.covariance_error > _COVARIANCE_TOLERANCE:
        checks.warn(
            f"The covariance of {name}'s displacements is off 2 D dt by "
            f"{found.covariance_error:.0%} at the start. rho is exact, but times are wrong."
        )


def inverse_error(name: str, where: str) -> ValueError:
    return ValueError(
        f"{name}.invert does not undo its propose {where}, so rho would not be exact. Each "
        "displacement must come from one z, and invert must return that z."
    )


def score_factor(diffusion: Diffusion, x: Point, params: Any) -> Any:
    """A factor of 1 if the score gradient holds for the proposal at x.

    If it does not hold, this raises, or returns NaN if the inputs are traced.
    """
    if not diffusion.has_user_proposal or x.size > _MOST_AXES:
        return 1.0
    holds = _score_holds(*jax.lax.stop_gradient((diffusion, x, params)))
    if not (is_traced(holds) or holds):
        raise ValueError(
            f'gradient="score" does not hold for {diffusion.name}. It needs a density that falls '
            "to 0 at the edge of its support, and an invert that JAX can differentiate. On a "
            'smooth model use gradient="pathwise".'
        )
    return jnp.where(holds, 1.0, jnp.nan)


def _log_determinant(function: Any, x: Point) -> Array:
    return jnp.linalg.slogdet(jax.jacfwd(function)(x).reshape(x.size, x.size))[1]


@compiled
def _score_holds(diffusion: Diffusion, x: Point, params: Any) -> Array:
    proposal, medium = diffusion.proposal, diffusion.medium(params)
    site, zero = proposal.site(medium, x), jnp.zeros_like(x)

    def log_q(z: Point) -> Array:
        return -jnp.sum(z * z) / 2 - _log_determinant(
            lambda z: proposal.propose(medium, site, z), z
        )

    axes = jnp.eye(x.size, dtype=x.dtype).reshape(-1, *x.shape)
    at_edge = jax.vmap(log_q)(_TAIL_DRAW * jnp.concatenate([axes, -axes])) - log_q(zero)
    middle = proposal.propose(medium, site, zero)
    by_invert = _log_determinant(lambda move: proposal.invert(medium, site, move), middle)
    has_edge = jnp.any(at_edge > np.log(_TAIL_DENSITY).item())
    return ~has_edge & ~(jnp.abs(by_invert - log_q(zero)) > _LOG_DENSITY_TOLERANCE)


@compiled_for_each(3)
def _try_draws(diffusion: Diffusion, x: Array, params: Any, per_path: bool) -> _Findings:
    proposal, medium = diffusion.proposal, diffusion.medium(params)
    starts = (x if per_path else x[None]).take(np.arange(_N_DRAWS), axis=0, mode="wrap")
    rng, half = np.random.default_rng(0), jnp.asarray(0.5, x.dtype)

    def try_draw(x: Point, z: Point) -> tuple[Point, tuple[Array, Array]]:
        site = proposal.site(medium, x)
        move, error = proposal.sample(medium, site, z, half), jnp.zeros((), x.dtype)
        counts = site.is_open & move.exists & jnp.all(jnp.isfinite(move.displacement))
        if x.size <= _MOST_AXES:
            stretch = jnp.broadcast_to(proposal.stretch(medium, site, move.displacement), x.shape)
            true = _log_determinant(lambda z: proposal.propose(medium, site, z), z)
            error = jnp.where(counts, jnp.abs(jnp.sum(jnp.log(stretch)) - true) / x.size, 0)
        point = jnp.where(counts, medium.fold(move.point)[0], x)
        return point, (inverts(proposal, medium, site, move, z), error)

    draws = jnp.asarray(rng.uniform(-2, 2, (2, *starts.shape)), x.dtype)
    _, (undone, errors) = jax.lax.scan(jax.vmap(try_draw), starts, draws)

    site = proposal.site(medium, starts[0])
    draws = jnp.asarray(rng.normal(size=(_COVARIANCE_DRAWS, *starts.shape[1:])), x.dtype)
    whitened = jax.vmap(lambda z: tensors.solve(site.scale, proposal.propose(medium, site, z)))(
        draws
    )
    rows = whitened.reshape(_COVARIANCE_DRAWS, -1)[:, :_MOST_AXES]
    covariance = jnp.atleast_2d(jnp.cov(rows.T))
    off = jnp.max(jnp.abs(covariance - jnp.eye(len(covariance), dtype=covariance.dtype)))
    return _Findings(undone.all(), errors.max(), off)
