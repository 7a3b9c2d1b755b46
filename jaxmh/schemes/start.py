"""Starting points: an error for a bad one that is concrete, NaN for one that is traced."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh import _checks, _tensor
from jaxmh._pytree import is_traced
from jaxmh._staging import Rebuild
from jaxmh.domain import contains
from jaxmh.model import Point, diffusivity_at, log_density_at
from jaxmh.schemes.state import Site, is_finite

_RESOLVED = 10  # A step should span this many rounding errors of x.


def _faults(step: Any, x: Point, params: Any) -> tuple[Site, dict[str, Array]]:
    inside = contains(step.model.domain, x)
    here = step._site(jnp.where(inside, x, jnp.nan), params)
    tensor = diffusivity_at(step.model, here.x, params)
    sound = is_finite(here.root)
    if tensor.ndim == 2:
        scale = jnp.sqrt(_tensor.diagonal(tensor))
        sound &= jnp.all(jnp.abs(tensor - tensor.T) <= 1e-5 * jnp.outer(scale, scale))
        sound &= jnp.all(_tensor.diagonal(here.root) > 0)
    return here, {
        "1 outside": ~inside,
        "2 density": ~jnp.isfinite(log_density_at(step.model, here.x, params)),
        "3 diffusivity": ~sound,
        "4 derivative": ~is_finite(here),
    }


def site(step: Any, x: Point, params: Any) -> Site:
    """The site at which a path starts. A bad one is at NaN, where the path then stays."""
    if step.model is None:
        return step._site(x, params)
    here, faults = _faults(step, x, params)
    bad = jnp.any(jnp.stack(list(faults.values()))) | ~jnp.asarray(step._sound(params))
    return here._replace(x=jnp.where(bad, jnp.nan, x))


@jax.jit(static_argnums=3)
def _survey(step: Any, x: Array, params: Any, many: bool) -> dict[str, Array]:
    def one(x: Point) -> dict[str, Array]:
        here, faults = _faults(step, x, params)
        size = _tensor.diagonal(here.root)
        coarse = _RESOLVED * jnp.finfo(x.dtype).eps * jnp.abs(x)
        return faults | {"5 zero": jnp.any(size == 0), "6 frozen": jnp.any(size < coarse)}

    return jax.vmap(one)(x if many else x[None])


def check(
    step: Any, staged: Any, name: str, x: Array, many: bool, params: Any, rebuild: Rebuild
) -> None:
    """Raise or warn about the first start that deserves it, unless something is traced."""
    if step.model is None or is_traced((staged, x, params)):
        return
    with jax.ensure_compile_time_eval():
        survey = jax.device_get(_survey(staged, x, params, many))
        staged._check(params)
        for fault, found in sorted(survey.items()):
            if found.any():
                i = int(np.argmax(found))
                point = x[i] if many else x
                where = f"{name}[{i}] = {point}" if many else f"{name} = {point}"
                return _report(fault[2:], step, where, point, rebuild(params))


def _report(fault: str, step: Any, where: str, x: Point, params: Any) -> None:
    """The user's own functions run here on concrete values, so that their errors surface."""
    model = step.model
    if fault == "outside":
        raise ValueError(f"{where} lies outside the domain, {model.domain or 'all finite x'}.")
    log_density, tensor = log_density_at(model, x, params), diffusivity_at(model, x, params)
    if fault == "density":
        raise ValueError(f"log_density is {log_density} at {where}. Start where rho is positive.")
    if fault == "diffusivity":
        need = "symmetric and positive definite" if tensor.ndim == 2 else "finite and not negative"
        raise ValueError(f"diffusivity is {tensor.tolist()} at {where}. It must be {need}.")
    if fault == "derivative":
        raise ValueError(
            f"{step._name} needs derivatives of the model, which are not finite at {where}. "
            "Start elsewhere, or use jaxmh.metropolis, which needs none."
        )
    if fault == "zero":
        return _checks.warn(
            f"D dt is 0 at {where}, so a path may never leave it. Start where D is positive."
        )
    _checks.warn(
        f"Steps of {np.sqrt(2 * float(step.dt) * np.max(tensor)):.2g} or less are too small for "
        f"{x.dtype} to resolve at {where}, so paths freeze or move in lumps. Move the origin "
        "closer, raise dt, or use float64: jax.config.update('jax_enable_x64', True)."
    )
