"""Advection around any transition, by Strang splitting: half the flow, the step, the other half."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.lax import bitcast_convert_type, stop_gradient

from jaxmh.compartments import AnySurface
from jaxmh.domain import Box, clip, fold
from jaxmh.model import Field, Point
from jaxmh.schemes.proposal import Site
from jaxmh.step.estimators import Estimator, guarded_site
from jaxmh.step.move import Move, Noise
from jaxmh.step.transition import Transition

_DITHER_SHIFT = 2.0**10  # It shifts out the ten leading bits of a uniform, and leaves a new one.


def _float_spacing(x: Point) -> Point:
    """The spacing of floats at x, from its exponent's bits."""
    kind = jnp.finfo(x.dtype)
    bits = bitcast_convert_type(stop_gradient(jnp.abs(x)), f"int{kind.bits}")
    return bitcast_convert_type(bits >> kind.nmant << kind.nmant, x.dtype) * kind.eps


class WithFlow(Transition):
    """A transition with half a step of the flow `velocity` before it, and half a step after."""

    inner: Transition
    velocity: Field

    @property
    def name(self) -> str:
        return f"with_flow of {self.inner.name}"

    @property
    def time_step(self) -> Any:
        return self.inner.time_step

    @property
    def domain(self) -> Box | None:
        return self.inner.domain

    @property
    def surface(self) -> AnySurface | None:
        return self.inner.surface

    @property
    def gradients(self) -> tuple[str, ...]:
        return self.inner.gradients

    @property
    def is_restricted(self) -> bool:
        return self.inner.is_restricted

    def holds(self, params: Any) -> Any:
        return self.inner.holds(params)

    def site(self, x: Point, params: Any) -> Site:
        return self.inner.site(x, params)

    def start(self, x: Point, params: Any) -> Site:
        return self.inner.start(x, params)

    def advance(self, here: Site, noise: Noise, params: Any, estimator: Estimator) -> Move:
        # The uniform's low bits hardly affect acceptance, so they can drive the random rounding.
        dither = noise.uniform * _DITHER_SHIFT % 1 - 0.5
        before = self._half_step(here, params, dither)
        move = self.inner.advance(before.site, noise, params, estimator)
        after = self._half_step(move.site, params, -dither)
        # A mask that stops the flow is a jump, which a smooth estimator must be told of.
        stopped = (before.hit_mask | after.hit_mask) & estimator.needs_smooth_model
        advection = before.displacement + after.displacement
        return move._replace(
            site=after.site,
            displacement=before.displacement + move.displacement + after.displacement,
            hit_mask=move.hit_mask | stopped,
            advection=advection if move.advection is None else advection + move.advection,
        )

    def _half_step(self, here: Site, params: Any, dither: Array) -> Move:
        """Advect for `dt / 2` by RK4. A path slides along a wall or membrane; a mask stops it."""
        box, h = self.domain, self.time_step / 2

        def velocity(offset: Any) -> Point:
            return self.velocity.at(fold(box, clip(box, here.x + offset))[0], params)

        k1 = velocity(0)
        k2 = velocity(h / 2 * k1)
        k3 = velocity(h / 2 * k2)
        shift = h / 6 * (k1 + 2 * k2 + 2 * k3 + velocity(h * k3))
        # A slow flow moves less than the last digit of x. Rounded to the nearest, it would be lost
        # or doubled at every step. Rounded at random, it is right on average.
        end = clip(
            box, here.x + (shift + jnp.where(shift == 0, 0, dither * _float_spacing(here.x)))
        )
        if self.surface is not None and self.surface.kind != "jump":
            end = _held_back(self.surface, box, here, end, params)
        there, is_open = guarded_site(lambda x: self.site(x, params), fold(box, end)[0], here)
        return Move(there, is_open, jnp.where(is_open, end - here.x, 0), ~is_open)


def _held_back(surface: AnySurface, box: Box | None, here: Site, end: Point, params: Any) -> Point:
    """Keep the flow from carrying a path through a membrane.

    The result is `end`, or if that lies beyond a membrane, the nearest point of the path's own
    cell.
    """
    own, there = surface.at(here.x, params), surface.at(end, params)
    slid = clip(box, there.beside(here.scale, own.side))
    held = jnp.where(own.shares_cell_with(surface.at(slid, params)), slid, here.x)
    is_plain = surface.permeability_at(fold(box, clip(box, own.foot))[0], params) == jnp.inf
    return jnp.where(is_plain | own.shares_cell_with(there), end, held)
