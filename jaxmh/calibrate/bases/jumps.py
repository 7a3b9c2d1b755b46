"""A model's jumps in a likelihood: exact means over the stretches of a line, or else a refusal."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxmh._support.compiling import from_shapes
from jaxmh._support.derivatives import when_differentiated
from jaxmh._support.point_sample import sample_of
from jaxmh._support.pytrees import is_traced, replace
from jaxmh.calibrate.likelihoods.terms import Sites
from jaxmh.calibrate.likelihoods.total import Likelihood
from jaxmh.domain import fold
from jaxmh.model import Model, Point, diffusivity_at, log_density_at, point_shape
from jaxmh.switches import crossings, verdicts
from jaxmh.switches.deterministic import Switches
from jaxmh.switches.facts import in_order
from jaxmh.switches.frame import frame_of
from jaxmh.switches.probes import Surroundings
from jaxmh.switches.survey import Readings

_ON_A_JUMP = 1e-6  # In stretches. A cut that is nearer to a jump moves with it.
# The strength of a switch that only feeds a jump. A jump in the same place outweighs it.
_YIELDING = 1e-6
_N_STARTS = 256  # So many of the data's positions show where jumps matter.
_CANNOT_MOVE = (
    "A parameter moves a jump of D or rho, or a mask, and this likelihood has no derivative in it. "
    "Only the propagator on a line has: that takes one coordinate, no noise, no cells_per_bin, a "
    "jump that is no steep sigmoid, and with equilibrium=True a rho whose jumps stay. Fit the "
    "coordinate that is normal to the interface, or close over its position and scan that."
)


def _fields(tree: tuple[Model, Any], x: Point) -> Readings:
    model, params = tree
    return Readings(diffusivity_at(model, x, params), log_density_at(model, x, params))


def _density(tree: tuple[Model, Any], x: Point) -> Readings:
    return _fields(tree, x)._replace(values=jnp.ones((), x.dtype))


@from_shapes
def _room(tree: tuple[Model, Any]) -> int:
    return crossings.outline_of(_fields, tree, np.zeros(point_shape(tree[0])), False).room


def has_jumps(model: Model, params: Any) -> bool:
    """Whether a staged model may jump, as far as its program shows."""
    return _room((model, params)) > 0


def cuts_of(sites: Sites, model: Model, params: Any) -> Array:
    """Where the model may jump among the sites' stretches. The cuts move with the parameters."""
    edges, tree = jnp.asarray(sites.edges), (model, params)

    def point_at(t: Array) -> Point:
        return _point(
            sites, model, t, jnp.clip(jnp.searchsorted(edges, t) - 1, 0, len(sites.x) - 1)
        )

    cuts = crossings.locate(_fields, lax.stop_gradient(tree), point_at, edges, _room(tree), False)[
        0
    ]
    # Two cuts within rounding are one jump, and must not lie on both sides of an edge.
    cuts = jnp.sort(cuts)
    cuts = lax.cummax(
        jnp.where(jnp.diff(cuts, prepend=-jnp.inf) > _rounding(edges), cuts, -jnp.inf)
    )
    return cuts + _shifts(tree, jax.vmap(point_at)(cuts), jnp.diff(edges).max())


def _rounding(edges: Array) -> Array:
    return 16 * jnp.finfo(edges.dtype).eps * jnp.abs(edges).max()


def _point(sites: Sites, model: Model, t: Array, site: Array) -> Point:
    """A place in a site's stretch. The sites lie in the box, but edges may run on past a seam."""
    edges, x = jnp.asarray(sites.edges), jnp.asarray(sites.x)[site, 0]
    point = x + (t - (edges[site] + edges[site + 1]) / 2)
    return fold(model.domain, point.reshape(point_shape(model)))[0]


def mean_logs(sites: Sites, model: Model, params: Any) -> Float[Array, "3 points"]:
    """Over each site's stretch: the logarithms of the mean rho, the mean D, and `Sites`' excess."""
    edges, x, tree = jnp.asarray(sites.edges), jnp.asarray(sites.x)[:, 0], (model, params)
    widths = jnp.diff(edges)

    ends = jnp.concatenate([edges, cuts_of(sites, model, params)])
    order = jnp.argsort(lax.stop_gradient(ends), stable=True)
    ends, is_cut = ends[order], order >= len(edges)
    site = jnp.clip(jnp.cumsum(~is_cut)[:-1] - 1, 0, len(x) - 1)
    # A cut may lie on an edge. The empty part between them must still be read on its own side.
    away = 2 * _rounding(edges) * (is_cut[:-1].astype(float) - is_cut[1:].astype(float))
    points = jax.vmap(functools.partial(_point, sites, model))(
        (ends[:-1] + ends[1:]) / 2 + away, site
    )

    def logs_at(points: Array, tree: Any) -> Array:
        found = jax.vmap(_fields, (None, 0))(tree, points)
        return jnp.stack([found.log_density, jnp.log(found.values.reshape(-1))])

    # An open point stands in for each masked one, whose derivatives would put NaN into them all.
    is_open = jnp.isfinite(logs_at(*lax.stop_gradient((points, tree)))).all(axis=0)
    stand_in = lax.stop_gradient(points[jnp.argmax(is_open)])
    logs = logs_at(jax.vmap(jnp.where, (0, 0, None))(is_open, points, stand_in), tree)
    shares = jnp.diff(ends) / jnp.where(widths > 0, widths, 1)[site]

    def log_mean(logs: Array) -> Array:
        logs = jnp.where(is_open, logs, -jnp.inf)
        top = jnp.nan_to_num(jax.ops.segment_max(lax.stop_gradient(logs), site, len(x)), neginf=0)
        mean = jax.ops.segment_sum(shares * jnp.exp(logs - top[site]), site, len(x))
        return jnp.where(mean > 0, top + jnp.log(jnp.where(mean > 0, mean, 1)), -jnp.inf)

    density, diffusivity, resistance = map(log_mean, (*logs, -logs.sum(axis=0)))
    is_masked = ~jnp.isfinite(density) | _holds_thin_mask(
        lax.stop_gradient(ends), is_open, site, widths
    )
    diffusivity = jnp.where(is_masked, 0, diffusivity - log_mean(0 * logs[0]))
    excess = jnp.where(is_masked, 0, density + diffusivity + resistance)
    return jnp.stack([jnp.where(is_masked, -jnp.inf, density), diffusivity, excess])


def _shifts(tree: Any, points: Array, width: Array) -> Array:
    """0 for each point, with the derivative of any jump that lies there."""
    found = Switches(_fields, tree, jax.ShapeDtypeStruct(points.shape[1:], points.dtype))
    used = [s for s in in_order(found.facts.jumps | found.facts.masks) if s.kind != "opaque"]
    used = [s for s in used if s.declared in (None, "layers") and s.kind != "edge"]
    if not any(map(verdicts.moves, used)):
        return jnp.zeros(len(points))
    frame = frame_of(found.finder, used, found.inputs, jnp.full_like(points[0], _ON_A_JUMP * width))
    frame = replace(frame, strengths=[1.0 if s.kind == "step" else _YIELDING for s in used])
    return frame.shifts(points).ravel()


def _holds_thin_mask(ends: Array, is_open: Array, site: Array, widths: Array) -> Array:
    """Which stretches hold a part of a mask that is too thin to cover one."""
    has_width = jnp.diff(ends) > 0
    before = lax.cummax(jnp.where(is_open & has_width, ends[1:], -jnp.inf))
    after = lax.cummin(jnp.where(is_open & has_width, ends[:-1], jnp.inf), reverse=True)
    is_thin = has_width & ~is_open & (after - before < 2 * widths[site])
    return jax.ops.segment_sum(is_thin.astype(int), site, len(widths)) > 0


def checked_derivatives(likelihood: Likelihood, model: Model, params: Any) -> Any:
    """A factor of 1. If it is differentiated in a way that the likelihood cannot be, it raises.

    If that depends on traced values, the factor is NaN instead.
    """
    if not is_traced((model, params)):
        return 1.0
    points, shape = likelihood.screened.pairs.points, point_shape(model)
    moves = likelihood.screened.pairs.moves(likelihood.screened.period).reshape(points.shape)
    step = np.maximum(np.abs(moves).mean(axis=0), np.finfo(float).tiny).reshape(shape)
    starts = sample_of(points, _N_STARTS).reshape(-1, *shape).astype(float)
    place = Surroundings(starts, step.astype(float), np.int32(1), None)  # pyright: ignore
    follows_jumps = likelihood.steps[0].term.sites.edges is not None
    factor = _checked(_fields, (model, params), place, follows_jumps)
    if follows_jumps and likelihood.first_frames:
        factor *= _checked(_density, (model, params), place, False)
    return factor


def _checked(read: Any, tree: tuple[Model, Any], place: Surroundings, follows_jumps: bool) -> Any:
    found = Switches(read, tree, place.step)
    if not any(map(verdicts.moves, found.facts.switches | found.facts.ramps)):
        return 1.0

    def factor(given: Any, varied: list[bool]) -> Array:
        (inputs, box), varied = given, varied[: len(found.inputs)]
        moved = found.moved_by(varied)
        judged = found.judged(inputs, moved, place._replace(box=box), in_doubt=False)
        jumps = judged.any(moved.__contains__)
        result = verdicts.refuse_hidden_jumps(judged, jumps, moved.__contains__)
        # No cut is made at a sigmoid, or at the rim of a mask that only a NaN makes.
        is_lost = judged.any(
            lambda s: s in moved and (s.kind in ("edge", "ramp") or not follows_jumps)
        )
        result *= verdicts.refusal(is_lost, _CANNOT_MOVE)
        return result * found.without_second_derivative(inputs, varied, jumps)

    return when_differentiated(factor, (found.inputs, lax.stop_gradient(tree[0].domain)), 1.0)
