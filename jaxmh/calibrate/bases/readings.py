"""The values that a term reads at its sites, computed from a user's model."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxmh.analysis.membranes import log_resistances
from jaxmh.calibrate.bases.jumps import has_jumps, mean_logs
from jaxmh.calibrate.likelihoods.terms import Sites, Values
from jaxmh.model import Model, diffusivity_at, drift_at, log_density_at, point_shape


def values_of(sites: Sites, model: Model, params: list[Array], noise_variance: Any) -> Values:
    """The rows that `Sites` describes, for a staged model."""
    x = jnp.asarray(sites.x)

    def each(reading: Callable[..., Array], params: Any, x: Array) -> Array:
        at = lambda x: reading(model, params, x.reshape(point_shape(model)))  # noqa: E731
        return jax.vmap(at, out_axes=1)(x)

    if sites.reads in ("drift", "drift and bend"):
        return each(_drift if sites.reads == "drift" else _drift_and_bend, params, x)
    if sites.edges is not None and has_jumps(model, params):
        rows = [mean_logs(sites, model, params)]
        is_open = jnp.isfinite(rows[0][0])
    else:
        # An open point stands in for each masked one, whose derivatives would put NaN into all.
        is_open = jnp.isfinite(each(_logs, lax.stop_gradient(params), x)).all(axis=0)
        x = jnp.where(is_open[:, None], x, x[jnp.argmax(is_open)][None])
        rows = [each(_logs if sites.reads == "logs" else _curves, params, x)]
    if sites.reads == "curves":
        variances = jnp.asarray(noise_variance, x.dtype).reshape(-1, 1)
        rows.append(jnp.broadcast_to(variances, (len(variances), len(x))))
    if sites.membranes is not None:
        index, points, width = map(jnp.asarray, sites.membranes)
        logs = log_resistances(model, params, points, ~jnp.isnan(points), width)
        is_open &= ~jnp.isnan(logs).any()  # A negative permeability masks the whole model.
        logs = jnp.where(jnp.isnan(logs), 0, logs)
        rows.append(jnp.full((1, len(x)), -jnp.inf).at[0, index].set(logs))
    values = jnp.concatenate(rows)
    return jnp.concatenate([jnp.where(is_open[None], values[:1], -jnp.inf), values[1:]])


def _logs(model: Model, params: Any, x: Array) -> Float[Array, " rows"]:
    diffusivity = diffusivity_at(model, x, params)
    along_axes = jnp.diagonal(diffusivity) if diffusivity.ndim == 2 else diffusivity
    return jnp.append(log_density_at(model, x, params), jnp.log(along_axes))


def _curves(model: Model, params: Any, x: Array) -> Float[Array, " rows"]:
    def along(axis: Array) -> tuple[Array, Array]:
        def slope(x: Array) -> Array:
            return jax.jvp(lambda x: _logs(model, params, x), (x,), (axis,))[1]

        return jax.jvp(slope, (x,), (axis,))

    slopes, bends = zip(*map(along, jnp.eye(x.size).reshape(-1, *x.shape)), strict=True)
    return jnp.stack([_logs(model, params, x), *slopes, *bends], axis=1).ravel()


def _drift(model: Model, params: Any, x: Array) -> Float[Array, " rows"]:
    fields = log_density_at, drift_at, diffusivity_at
    return jnp.concatenate([field(model, x, params).ravel() for field in fields])


def _drift_and_bend(model: Model, params: Any, x: Array) -> Float[Array, " rows"]:
    bend = jax.jacfwd(jax.jacfwd(log_density_at, 1), 1)(model, x, params)
    return jnp.append(_drift(model, params, x), bend)
