"""A step on a model with a surface: an exchange, and then a move that stays in its cell.

The scheme proposes y'. If that lies on the other side, its mirror image `y = M(y')` is proposed
instead, where `M(x) = x - 2 g n`. The way back then leads to M(x), and the ratio is

    rho(y) q(y, M(x)) |det(I - 2 g H)(x)|  /  ( rho(x) q(x, y') |det(I - 2 g H)(y)| )

Every rule by which a move is rejected reads the same from both of its ends.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh._support.pytrees import tree_where
from jaxmh.compartments import AnySurface
from jaxmh.model import Point
from jaxmh.schemes.proposal import Medium, Proposal, Proposed, Site, way_back
from jaxmh.step.estimators import Estimator, Ride
from jaxmh.step.exchange import coincide, exchange, within_walls
from jaxmh.step.move import Move, Noise
from jaxmh.step.transition import Diffusion, Landing, ride_through_faces
from jaxmh.surface import Place

SLOPE_TOLERANCE = 0.01  # How far the gradient of a distance may be from length 1.
# Starts are often points of symmetry, where a distance has a kink. So its gradient is checked at
# this offset from the start, in step lengths. The numbers are arbitrary, but small and unequal.
_OFF_CENTRE = (0.037, 0.061, 0.083)


def honours_surfaces(proposal: Proposal) -> bool:
    """Whether a proposal can be used on a model with a surface.

    The exchange assumes accepted moves that are close to `Normal(0, 2 D dt)`, and the ratio of a
    mirrored move needs `invert`.
    """
    return proposal.has_density and proposal.variance == 2 and proposal.ideal_acceptance == 1


class AcrossSurface(Diffusion):
    """A scheme's step on a model with a surface."""

    # In a first passage, the target: see `exchange`.
    target: Callable[[Point, Any], Array] | None = None

    @property
    def surface(self) -> AnySurface:
        assert self.model.surface is not None
        return self.model.surface

    @property
    def gradients(self) -> tuple[str, ...]:
        return ("score",)

    def start(self, x: Point, params: Any) -> Site:
        here = super().start(x, params)
        aside = np.array(_OFF_CENTRE, x.dtype)[: x.size].reshape(x.shape)
        nearby = jax.lax.stop_gradient(x + aside * here.scale)
        normal = self.surface.at(nearby, params).normal
        slope = jnp.sqrt(jnp.sum(normal * normal))
        is_no_distance = (jnp.abs(slope - 1) > SLOPE_TOLERANCE) & (slope > 0)
        is_good = ~is_no_distance & self.surface.is_sound(x, params)
        is_good &= self.surface.is_regular(nearby, params)
        return here._replace(x=jnp.where(is_good, here.x, jnp.nan))

    def advance(self, here: Site, noise: Noise, params: Any, estimator: Estimator) -> Move:
        medium, place = self.medium(params), self.surface.at(here.x, params)
        site, weight = here, 1.0
        if noise.for_exchange is not None:
            site, place, weight = exchange(
                self.proposal, medium, here, place, noise.for_exchange, estimator, self.target
            )
        land = functools.partial(self._land, medium, site, place)
        carry = functools.partial(self._carry, medium, site, place)
        move, shift = self.move(medium, site, noise, estimator, land, carry), place.x - here.x
        return move._replace(
            displacement=shift + move.displacement, weight=weight * move.weight, exchange=shift
        )

    def _land(self, medium: Medium, here: Site, place: Place, move: Proposed) -> Landing:
        """Mirror a move that would cross the surface, and decide whether it is allowed.

        The end point is wrapped last, because a periodic seam would part a point from its image.
        """
        box, at = self.domain, functools.partial(self.surface.at, params=medium.params)
        aim = place.x + move.displacement
        folded, mirror = medium.fold(aim)
        tried = at(aim if box is None else jnp.where(np.asarray(box.periodic), aim, folded))
        is_mirrored = tried.is_inside != place.is_inside
        turned, image = at(tried.mirrored), at(place.mirrored)
        tolerance = 4 * tried.tolerance(here.scale)
        can_mirror = coincide(turned.mirrored, tried.x, tolerance)
        can_mirror &= coincide(image.mirrored, place.x, tolerance)
        can_mirror &= jnp.any(place.normal != 0) & within_walls(box, aim, turned.x, image.x)
        end = tree_where(is_mirrored, turned, tried)
        is_allowed = place.shares_cell_with(end) & (can_mirror | ~is_mirrored)
        back = jnp.where(is_mirrored, image.x - end.x, -mirror * move.displacement)
        forth_area, back_area = (
            jnp.where(is_mirrored & is_allowed, each.area_ratio(2), 1) for each in (end, place)
        )
        return Landing(
            medium.fold(end.x)[0],
            jnp.where(is_mirrored, tried.foot - place.x, move.displacement),
            lambda there, z: way_back(self.proposal, medium, here, there, move.displacement, back),
            is_allowed,
            jnp.abs(back_area / forth_area),
            is_mirrored & is_allowed,
        )

    def _carry(
        self, medium: Medium, here: Site, place: Place, move: Proposed, ride: Ride
    ) -> tuple[Point, Array]:
        """Let the landed point ride. If it was mirrored, its image moves with the mirror."""
        still, at_rest, fixed = jax.lax.stop_gradient((medium, here, place))
        is_mirrored = self._land(still, at_rest, fixed, move).is_mirrored
        aim = fixed.x + move.displacement
        end = jnp.where(is_mirrored, self.surface.at(aim, still.params).mirrored, aim)
        end, log_jacobian = ride_through_faces(medium, end, ride)
        landed = self.surface.at(end, medium.params)
        log_jacobian += jnp.log(jnp.abs(jnp.where(is_mirrored, landed.area_ratio(2), 1)))
        # An exchange may have left `place` a period away from `here`.
        return jnp.where(is_mirrored, landed.mirrored, end) + (here.x - place.x), log_jacobian
