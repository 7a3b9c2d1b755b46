"""Errors and warnings about starting points that are concrete. A traced bad one gives NaN."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh._support import checks, tensors
from jaxmh._support.compiling import compiled, compiled_for_each
from jaxmh._support.pytrees import is_traced, nodes_of
from jaxmh.engine.contexts import outside_trace
from jaxmh.engine.staging import Params
from jaxmh.integrators.own_proposal import check_proposal
from jaxmh.integrators.surface_checks import check_surface
from jaxmh.model import Point, divergence_terms
from jaxmh.schemes.proposal import RestrictedProposal
from jaxmh.step.transition import Diffusion, Transition

_RESOLVED = 10  # A step should span this many rounding errors of x.
_N_PROBED = 16  # At so many points, a D that is declared free of divergence is checked.
_CANCELLED = 1e-3  # The share of its terms that rounding may leave of a divergence of 0.
# What can be wrong with a start. The first of these that applies is reported.
_FAULTS = ("outside", "land", "density", "diffusivity", "derivative", "zero", "frozen")


def diffusion_of(transition: Transition) -> Diffusion:
    """The scheme's own step, inside any flow."""
    return nodes_of(Diffusion, transition)[0]


def check_starts(
    given: Transition, staged: Transition, name: str, x: Array, per_path: bool, params: Params
) -> None:
    """Raise or warn about the first bad start. Nothing is checked if the inputs are traced."""
    if is_traced((staged, x, params.leaves)):
        return
    with outside_trace():
        diffusion = diffusion_of(staged)
        if given.surface is not None:
            given.surface.is_sound(x, params.rebuild(params.leaves))  # It raises, with the cause.
            check_surface(diffusion, name, x if per_path else x[None], params.leaves)
        survey = jax.device_get(_find_faults(diffusion, x, params.leaves, per_path))
        check_params(staged, params.leaves)
        for fault in _FAULTS:
            if survey[fault].any():
                i = int(np.argmax(survey[fault]))
                point = x[i] if per_path else x
                where = f"{name}[{i}] = {point}" if per_path else f"{name} = {point}"
                return _report(fault, given, where, point, params.rebuild(params.leaves))
        if diffusion.model.divergence_free:
            _check_divergence(diffusion, x if per_path else x[None], params.leaves)
        if diffusion.has_user_proposal:
            check_proposal(diffusion, x, per_path, params.leaves)


def check_params(staged: Transition, leaves: list[Array]) -> None:
    """Let a scheme that holds for some parameters only raise or warn about these."""
    diffusion = diffusion_of(staged)
    if isinstance(diffusion.proposal, RestrictedProposal):
        diffusion.proposal.check(diffusion.medium(leaves))


def _check_divergence(diffusion: Diffusion, starts: Array, params: Any) -> None:
    """It looks a step away from the starts, since a start is often a point of symmetry."""
    rng = np.random.default_rng(0)
    points = np.asarray(starts)[rng.integers(len(starts), size=_N_PROBED)]
    normals = rng.normal(size=points.shape).astype(points.dtype)
    terms = np.asarray(_divergence_terms_near(diffusion, points, normals, params))
    terms = terms.reshape(_N_PROBED, points[0].size, -1)
    largest, sizes = np.abs(terms.sum(axis=2)).max(axis=1), np.abs(terms).sum(axis=2).max(axis=1)
    if np.any(largest > _CANCELLED * sizes):
        raise ValueError(
            f"divergence_free is true, but div D reaches {np.nanmax(largest):.2g} a step away from "
            "the starts. Leave divergence_free out."
        )


@compiled
def _divergence_terms_near(diffusion: Diffusion, x: Array, z: Array, params: Any) -> Array:
    def at(x: Point, z: Point) -> Array:
        moved = x + tensors.times(diffusion.site(x, params).scale, z)
        return divergence_terms(diffusion.model, diffusion.medium(params).fold(moved)[0], params)

    return jax.vmap(at)(x, z)


@compiled_for_each(3)
def _find_faults(diffusion: Diffusion, x: Array, params: Any, per_path: bool) -> dict[str, Array]:
    def at(x: Point) -> dict[str, Array]:
        here, faults = diffusion.faults(x, params)
        size = tensors.diagonal(here.scale)
        coarse = _RESOLVED * jnp.finfo(x.dtype).eps * jnp.abs(x)
        return faults | {"zero": jnp.any(size == 0), "frozen": jnp.any(size < coarse)}

    return jax.vmap(at)(x if per_path else x[None])


def _report(fault: str, transition: Transition, where: str, x: Point, params: Any) -> None:
    """Raise or warn about one fault of a start.

    The user's functions are called on concrete values here, so that their own errors are raised.
    """
    if fault == "outside":
        raise ValueError(f"{where} lies outside the domain, {transition.domain or 'all finite x'}.")
    if fault == "land":
        raise ValueError(f"velocity is not finite at {where}, which masks it. Start elsewhere.")
    medium = diffusion_of(transition).medium(params)
    if medium.model.image is not None and fault != "frozen":
        voxels = medium.model.image.voxels
        raise ValueError(
            f"{where} lies in label {voxels.label(voxels.locate(x)[0])} of the image, which is a "
            "wall. Start in another, or from jaxmh.Equilibrium()."
        )
    log_density, tensor = medium.log_density(x), medium.diffusivity(x)
    if fault == "density":
        raise ValueError(f"log_density is {log_density} at {where}. Start where rho is positive.")
    if fault == "diffusivity":
        need = "symmetric and positive definite" if tensor.ndim == 2 else "finite and not negative"
        raise ValueError(f"diffusivity is {tensor.tolist()} at {where}. It must be {need}.")
    if fault == "derivative":
        raise ValueError(
            f"{transition.name} needs derivatives of the model, which are not finite at {where}. "
            "Start elsewhere, or use jaxmh.metropolis, which needs none."
        )
    if fault == "zero":
        return checks.warn(
            f"D dt is 0 at {where}, so a path may never leave it. Start where D is positive."
        )
    checks.warn(
        f"Steps of {np.sqrt(2 * float(medium.dt) * np.max(tensor)):.2g} or less are too small for "
        f"{x.dtype} to resolve at {where}, so paths freeze or move in lumps. Move the origin "
        "closer, raise dt, or use float64: jax.config.update('jax_enable_x64', True)."
    )
