"""Errors and warnings about a model's surface, from random points around the starts."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh import domain
from jaxmh._support.compiling import compiled
from jaxmh._support.point_sample import sample_of
from jaxmh._support.pytrees import is_traced, replace
from jaxmh.engine.contexts import outside_trace
from jaxmh.integrators.crossings import refuse_crossings
from jaxmh.model import Model, Point, diffusivity_at, point_shape
from jaxmh.schemes.proposal import Proposal, Site
from jaxmh.step.across import SLOPE_TOLERANCE, AcrossSurface
from jaxmh.step.exchange import within_walls
from jaxmh.step.transition import Diffusion

ON_MEMBRANE = (
    "lies on a membrane or a wall of the surface, so it belongs to neither side. Move it a little, "
    "to the side that you mean."
)

_N_POINTS = 256
_NEARBY = 3.0  # The surface is checked at points scattered this many step lengths from the starts.
# This share of the points may fail by chance, by lying on a kink of the distance.
_BY_CHANCE = 0.05
# Of many random starts, a smaller share than this lies exactly on a membrane by chance.
_MOST_STARTS_ON_MEMBRANE = 1e-3
# The depths, in step lengths, at which the model is sampled along each normal.
_DEPTHS = 2.0 ** np.arange(-8, 1.1, 0.25)
_COMMON = 0.25  # A problem draws a warning if it is found at this share of the points.
_BLUR = 0.01  # In step lengths. Coarser rounding than this moves results by about a percent.
# A change in ln D or ln rho between two samples counts as a jump if it exceeds `SMALLEST_JUMP`, and
# is `JUMP_CONTRAST` times as large as the changes beside it.
SMALLEST_JUMP = 0.05
JUMP_CONTRAST = 20
# As a share of `_Survey.room`. Longer steps err by several percent, which is more than the scheme's
# order suggests.
_LONG_STEP = 0.6
_SUGGESTED_STEP = 0.3  # The share of the room to which the suggested dt shortens a step.


class _Survey(NamedTuple):
    """What is found at a point and at its foot."""

    x: Any
    slope: Any  # The length of the distance's gradient.
    is_distance: Any
    is_regular: Any
    is_unsigned: Any
    is_periodic: Any
    permeability: Any
    has_no_outside: Any  # Whether rho jumps at a membrane whose sides swap over a period.
    is_visited: Any
    step: Any  # The longer of the step lengths on the two sides.
    # How far from the surface the foot stays the nearest point, on the tighter side. That is a
    # radius of curvature, or half the gap to another part of the surface.
    room: Any
    stray_jump: Any  # The distance of a jump of D or rho that is near the surface, but not on it.
    is_blurred: Any  # Whether rounding is coarse against the shorter step.


def check_surface(diffusion: Diffusion, name: str, starts: Array, params: Any) -> None:
    """Raise if the surface is not valid near the starts, or if they lie on a membrane."""
    _refuse_faults(diffusion, starts, params)
    on_membrane = np.asarray(_on_membrane(diffusion, starts, params))
    if on_membrane.mean() > _MOST_STARTS_ON_MEMBRANE:
        raise ValueError(f"{name} = {starts[on_membrane.argmax()]} {ON_MEMBRANE}")


def check_line(model: Model, params: Any, x: np.ndarray | None = None) -> None:
    """Raise if the surface of a staged model with one axis is not valid.

    It is checked around the points `x`, or by default all over the box.
    """
    model, params = jax.lax.stop_gradient((model, params))
    if is_traced((model, params)):
        return
    box: Any = model.domain
    x = np.linspace(box.lower, box.upper, _N_POINTS) if x is None else x
    starts: Any = np.asarray(x, jnp.result_type(float)).reshape(-1, *point_shape(model))
    with outside_trace():
        typical = np.nanmedian(jax.vmap(diffusivity_at, (None, 0, None))(model, starts, params))
        dt = starts.dtype.type((np.ptp(x) / 20) ** 2 / (typical if typical > 0 else 1))
        _refuse_faults(AcrossSurface(Proposal(), model, dt, True, "", False), starts, params)


def _refuse_faults(diffusion: Diffusion, starts: Any, params: Any) -> None:
    surface: Any = diffusion.surface
    for each in surface.members:
        alone = replace(diffusion, model=replace(diffusion.model, surface=each))
        _refuse_faults_of_one(alone, starts, params)
    refuse_crossings(diffusion, starts, params)


def _refuse_faults_of_one(diffusion: Diffusion, starts: Any, params: Any) -> None:
    found = _survey_random_points(diffusion, starts, params, _NEARBY)
    if np.mean(~found.is_regular) > _BY_CHANCE:
        raise ValueError(
            "The gradient of the level set's function vanishes where the function is 0, as that of "
            "a square or a cube does, so the surface has no normal. Pass the function under the "
            "power."
        )
    if np.mean(~found.is_distance) > _BY_CHANCE:
        i = np.argmin(found.is_distance)
        if found.slope[i] == 0:
            raise ValueError(
                f"The gradient of the surface's distance is 0 or NaN at x = {found.x[i]}. If it "
                "takes the norm of a vector that is 0 there, write sqrt(sum(v**2) + 1e-30)."
            )
        raise ValueError(
            f"The surface's distance is no true signed distance: at x = {found.x[i]} its gradient "
            f"has length {found.slope[i]:.3g}. That must be 1, and x - distance * gradient must "
            "lie on the surface. For a sphere it is |x| - r and not x^2 - r^2. See jaxmh.shapes."
        )
    if np.mean(found.is_unsigned) > _BY_CHANCE:
        raise ValueError("The surface's distance has one sign on both sides. It must change there.")
    if np.mean(~found.is_periodic) > _BY_CHANCE:
        raise ValueError(
            f"The surface does not share the period of {diffusion.domain}. Give that period to "
            "shapes.spheres or shapes.planes, or build it into your own distance."
        )
    if (is_bad := found.is_visited & ~(found.permeability >= 0)).any():
        raise ValueError(f"permeability is {found.permeability[is_bad][0]}. It must be 0 or more.")
    if found.has_no_outside.any():
        raise ValueError(
            "rho jumps at a membrane whose inside and outside swap over one period of the Box, so "
            "its permeability is not defined. List an even number of planes."
        )


def surface_warnings(diffusion: Diffusion, starts: Any, params: Any, n_steps: int) -> Iterator[str]:
    """Yield warnings of a jump beside the surface, of coarse rounding, and of long steps."""
    found = _survey_random_points(diffusion, starts, params, math.sqrt(n_steps))
    if not found.is_visited.any():
        return
    found = _Survey(*(column[found.is_visited] for column in found))
    if np.isfinite(found.stray_jump).mean() > _COMMON:
        yield (
            f"D or rho jumps about {np.nanmedian(found.stray_jump):.1g} from the surface, and not "
            "on it, which makes large errors. Switch them by the sign of the same distance."
        )
    if found.is_blurred.mean() > _COMMON:
        yield (
            f"Near x = {found.x[found.is_blurred][0]}, {found.x.dtype} blurs the surface over more "
            f"than {_BLUR:.0%} of a step, which biases results. Move the origin closer, or use "
            "float64: jax.config.update('jax_enable_x64', True)."
        )
    step, room = found.step, found.room
    i = np.argsort(room / step)[int(_COMMON * len(room))]
    if step[i] > _LONG_STEP * room[i]:
        shorter = float(diffusion.dt) * (_SUGGESTED_STEP * room[i] / step[i]) ** 2
        yield (
            f"Steps of {step[i]:.2g} are long against a radius, or half a gap, of about "
            f"{room[i]:.2g} in the surface. rho is exact, but not times. Try dt = {shorter:.1g}."
        )


def _survey_random_points(diffusion: Diffusion, starts: Any, params: Any, spread: float) -> _Survey:
    rng = np.random.default_rng(0)
    picked = sample_of(np.asarray(starts), _N_POINTS)
    offsets = (spread * rng.normal(size=picked.shape)).astype(picked.dtype)
    reach = picked.dtype.type(_NEARBY * spread)
    return jax.device_get(_survey(diffusion, picked, offsets, reach, params))


@compiled
def _on_membrane(diffusion: Any, starts: Array, params: Any) -> Array:
    return jax.vmap(diffusion.surface.is_on_membrane, (0, None))(starts, params)


@compiled
def _survey(diffusion: Any, starts: Array, offsets: Array, reach: Array, params: Any) -> _Survey:
    surface, medium, box = diffusion.surface, diffusion.medium(params), diffusion.domain
    periods = jnp.zeros(starts.shape[1:], starts.dtype)
    if box is not None:
        periods += domain.periods(box, starts.dtype)

    def site_at(x: Point) -> Any:
        return Proposal().site(medium, medium.fold(x)[0])

    def at(start: Point, offset: Point) -> _Survey:
        scale = site_at(start).scale
        place = surface.at(medium.fold(start + scale * offset)[0], params)
        slope, sides = jnp.linalg.norm(place.normal.ravel()), jnp.array([-1, 1], start.dtype)
        beside = jax.vmap(lambda side: site_at(place.beside(scale, side)))(sides)
        step = jnp.max(jnp.where(jax.vmap(lambda site: site.is_open)(beside), beside.scale, 0))
        depths = jnp.outer(sides, step * _DEPTHS.astype(start.dtype)).ravel()
        shifts = jnp.diag(periods.ravel()).reshape(-1, *start.shape)
        # One batch holds all further points, because each use of a distance is compiled anew.
        on_normal = jax.vmap(lambda depth: place.foot + depth * place.normal)(jnp.append(depths, 0))
        points = jnp.concatenate([on_normal, place.x[None] + shifts])
        found = jax.vmap(surface.distance_at, (0, None))(points, params)
        by_depth, at_foot, shifted = jnp.split(found, [len(depths), len(depths) + 1])
        tolerance = 4 * place.tolerance(scale + jnp.max(periods))
        is_crowded = jnp.abs(by_depth - depths) > SLOPE_TOLERANCE * jnp.abs(depths) + tolerance
        is_on_surface = jnp.abs(at_foot[0]) <= SLOPE_TOLERANCE * jnp.abs(place.distance) + tolerance
        permeability = surface.permeability_at(medium.fold(place.foot)[0], params)
        jump = 0.0 if beside.log_density is None else jnp.abs(jnp.diff(beside.log_density)[0])
        swaps = jnp.any(shifted / place.distance < -0.5) & (jump > SLOPE_TOLERANCE)
        is_near = jnp.linalg.norm((place.foot - start).ravel()) < reach * scale
        is_judged = jnp.all(jnp.isfinite(place.x))  # A bad start gets an error of its own.
        is_judged &= place.has_foot
        nearest = by_depth.reshape(2, -1)[:, 0] / (step * _DEPTHS[0].item())
        along = jax.vmap(site_at)(on_normal[:-1])
        return _Survey(
            place.x,
            slope,
            (jnp.abs(slope - 1) < SLOPE_TOLERANCE) & is_on_surface | ~is_judged,
            jnp.asarray(surface.is_regular(place.x, params)),
            jnp.abs(nearest[0] * nearest[1] - 1) < SLOPE_TOLERANCE,
            jnp.all(jnp.abs(jnp.abs(shifted) - jnp.abs(place.distance)) <= tolerance) | ~is_judged,
            permeability,
            swaps & (jump < jnp.inf) & (permeability > 0) & (permeability < jnp.inf),
            is_near & place.has_foot & (step > 0) & within_walls(box, place.foot),
            step,
            jnp.min(jnp.where(is_crowded, jnp.abs(depths), jnp.inf)),
            _stray_jump(beside, along, jnp.where(is_crowded, jnp.nan, jnp.abs(depths))),
            place.rounding > _BLUR * jnp.min(jnp.where(beside.scale > 0, beside.scale, jnp.inf)),
        )

    return jax.vmap(at)(starts, offsets)


def _stray_jump(beside: Site, along: Site, depths: Array) -> Array:
    """The distance from the surface of the nearest jump in D or rho that is not on it, or NaN."""

    def logs(site: Site) -> Array:
        log_density = 0 * site.scale if site.log_density is None else site.log_density
        return jnp.stack([2 * jnp.log(site.scale), log_density]).reshape(2, 2, -1)

    changes = jnp.abs(jnp.diff(jnp.concatenate([logs(beside), logs(along)], axis=2)))
    is_jump = changes[..., :-1] > jnp.maximum(SMALLEST_JUMP, JUMP_CONTRAST * changes[..., 1:])
    is_jump = jnp.any(is_jump & (changes[..., :-1] < jnp.inf), axis=0)
    depths = depths.reshape(2, -1)
    return jnp.nanmin(jnp.where(is_jump & jnp.isfinite(depths[:, 1:]), depths[:, :-1], jnp.nan))
