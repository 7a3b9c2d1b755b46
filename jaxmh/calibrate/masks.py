"""Which points a model masks: those where rho is 0, or D is not a positive, finite number."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxmh.model import Model, diffusivity_at, log_density_at, point_shape


def log_fields(model: Model, params: Any, x: Array) -> Array:
    """ln rho at one point, followed by ln D: one value, or one for each axis."""
    point = x.reshape(point_shape(model))
    diffusivity = jnp.log(diffusivity_at(model, point, params)).ravel()
    return jnp.append(log_density_at(model, point, params), diffusivity)


def open_points(model: Model, params: Any, x: Float[Array, "points axes"]) -> tuple[Array, Array]:
    """The points, with each masked one replaced by an open one, and which of them were open.

    Differentiating the model at a masked point would put NaN into the whole gradient.
    """
    fixed = lax.stop_gradient(params)
    is_open = jax.vmap(lambda x: jnp.isfinite(log_fields(model, fixed, x)).all())(x)
    return jnp.where(is_open[:, None], x, x[jnp.argmax(is_open)][None]), is_open
