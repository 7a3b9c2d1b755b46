"""Where a line crosses a model's surface, and the resistance of the membranes there."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxmh.analysis.arrays import namespace
from jaxmh.compartments import AnySurface
from jaxmh.domain import fold
from jaxmh.model import Model, log_density_at, point_shape


def crossings(
    surface: AnySurface, edges: Array, params: Any
) -> tuple[Float[Array, "parts 2"], Bool[Array, "parts 2"]]:
    """Up to two points of the surface between each edge and the next, and which of them exist.

    `edges` holds points of the model. They may rise or fall.
    """
    places = jax.vmap(surface.at, (0, None))(*lax.stop_gradient((edges, params)))
    x, foot = edges.ravel(), places.foot.ravel()
    feet, widths = jnp.stack([foot[:-1], foot[1:]], axis=1), jnp.diff(x)[:, None]
    shares = (feet - x[:-1, None]) / jnp.where(widths == 0, 1, widths)
    is_odd = places.is_inside[:-1] != places.is_inside[1:]
    is_pair = jnp.all((shares > 0) & (shares < 1), axis=1) & (widths[:, 0] != 0) & ~is_odd
    is_pair &= places.normal.ravel()[:-1] * places.normal.ravel()[1:] < 0
    is_pair &= shares[:, 0] < shares[:, 1]
    # Of two feet, the one that is nearer to the middle is the single crossing.
    single = jnp.where(jnp.abs(shares[:, 0] - 0.5) <= jnp.abs(shares[:, 1] - 0.5), *feet.T)
    points = jnp.stack([jnp.where(is_odd, single, feet[:, 0]), feet[:, 1]], axis=1)
    return points, jnp.stack([is_odd | is_pair, is_pair], axis=1)


def log_resistances(
    model: Model, params: Any, points: Array, exist: Array, width: Array
) -> Float[Array, " parts"]:
    """`ln(1 / (permeability rho_out))`, summed over each row of points on the model's surface.

    It is -inf where there is no membrane, inf at a wall, and NaN for a negative permeability.
    rho is looked up a small share of `width` outside.
    """
    surface: Any = model.surface

    def at(point: Array, params: Any) -> tuple[Array, Array]:
        place = lax.stop_gradient(surface.at(point.reshape(point_shape(model)), params))
        change = point - lax.stop_gradient(point)  # A membrane may move.
        foot, outside = (
            fold(lax.stop_gradient(model.domain), x)[0] + change
            for x in (place.foot, place.beside(width, place.outside))
        )
        return surface.permeability_at(foot, params), log_density_at(model, outside, params)

    points = jnp.where(exist, points, points.ravel()[jnp.argmax(exist)])
    each = jax.vmap(jax.vmap(at, (0, None)), (0, None))
    permeability, log_density = each(points, lax.stop_gradient(params))
    is_wall = exist & ((permeability == 0) | ~jnp.isfinite(log_density) & (permeability < jnp.inf))
    is_bad = exist & ~(permeability >= 0)
    resists = exist & ~is_wall & ~is_bad & (permeability < jnp.inf)
    # The model is differentiated at no other point, whose NaN would spread.
    stand_in = points.ravel()[jnp.argmax(resists)]
    permeability, log_density = each(jnp.where(resists, points, stand_in), params)
    logs = jnp.where(resists, -jnp.log(jnp.where(resists, permeability, 1)) - log_density, -jnp.inf)
    total = jnp.where(is_wall.any(axis=1), jnp.inf, log_sum(*logs.T))
    return jnp.where(is_bad.any(axis=1), jnp.nan, total)


def log_sum(a: Array, b: Array) -> Array:
    """`logaddexp`, with finite derivatives where a term is infinite."""
    xp = namespace(a, b)
    both = xp.isfinite(a) & xp.isfinite(b)
    total = xp.logaddexp(xp.where(both, a, 0), xp.where(both, b, 0))
    return xp.where(both, total, xp.where((a > b) | xp.isnan(a), a, b))
