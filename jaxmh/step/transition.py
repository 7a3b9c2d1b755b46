"""One step of one path: propose a move, fold it into the domain, and accept or reject it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmh._support import tensors
from jaxmh._support.derivatives import with_tangent_of
from jaxmh._support.pytrees import Pytree, all_finite, static
from jaxmh.compartments import AnySurface
from jaxmh.domain import Box, contains, reflects
from jaxmh.model import Field, Model, Point
from jaxmh.schemes.proposal import Medium, Proposal, Proposed, RestrictedProposal, Site
from jaxmh.step.acceptance import has_jacobian, hastings_ratio, inverts
from jaxmh.step.estimators import Carry, Decision, Estimator, Ride
from jaxmh.step.move import Move, Noise

_SYMMETRY_TOLERANCE = 1e-5  # How far a tensor may be from symmetric, relative to its diagonal.


class Transition(Pytree):
    """A rule that takes a path one step further. It is all that the engine knows of a scheme."""

    @property
    def name(self) -> str:
        """What messages call it."""
        raise NotImplementedError

    @property
    def time_step(self) -> Any:
        raise NotImplementedError

    @property
    def domain(self) -> Box | None:
        return None

    @property
    def surface(self) -> AnySurface | None:
        return None

    @property
    def n_uniforms(self) -> int:
        """How many uniform numbers a step takes."""
        return 2 if self.surface is not None and self.surface.kind != "wall" else 1

    @property
    def gradients(self) -> tuple[str, ...]:
        """The names of the estimators that hold for it, if the model is smooth."""
        raise NotImplementedError

    @property
    def is_restricted(self) -> bool:
        """Whether it holds for some parameters only, so that `holds` is worth asking."""
        return False

    def holds(self, params: Any) -> Any:
        """Whether it can serve these parameters, which may be traced."""
        return True

    def site(self, x: Point, params: Any) -> Site:
        """Evaluate the model at a point, with all that a step from there needs."""
        raise NotImplementedError

    def start(self, x: Point, params: Any) -> Site:
        """The site at which a path starts. If the start is not valid, x is NaN and stays so."""
        return self.site(x, params)

    def can_reach(self, x: Point, y: Point) -> Any:
        """Whether one move may lead from x to y. On an image a move stays within its run."""
        return True

    def advance(self, here: Site, noise: Any, params: Any, estimator: Estimator) -> Move:
        """One step, as a deterministic function of the site and the noise."""
        raise NotImplementedError


class Landing(NamedTuple):
    """Where a proposed move ends, once walls and surfaces have turned it back."""

    point: Point  # In the domain.
    displacement: Point  # What `Move.displacement` reports.
    reverse: Callable[[Site, Point], tuple[Point, Array]]  # `Proposal.reverse` for `there` and z.
    is_allowed: Any = True
    jacobian: Any = 1.0  # That of the mirroring in the reverse move, over that in the forward move.
    is_mirrored: Any = False  # Whether a surface has turned the move back.


def ride_through_faces(medium: Medium, y: Point, ride: Ride) -> tuple[Point, Array]:
    """`ride` for a fixed point that may lie beyond a wall or a seam, whose image in the box rides.

    That image moves with the walls and the period by itself, so y makes up the difference.
    """
    image, mirror = medium.fold(y)
    riding, log_jacobian = ride(image)
    return with_tangent_of(y, mirror * (riding - image)), log_jacobian


class Diffusion(Transition):
    """A scheme's step on a model. If it is not `adjusted`, it takes every move that is open."""

    proposal: Proposal
    model: Model
    dt: Any
    adjusted: bool = static()
    scheme_name: str = static()
    has_user_proposal: bool = static()  # A user's own proposal is checked at every step.
    # The velocities of any `with_flow` around this step. Points where one is NaN are masked.
    flows: tuple[Field, ...] = ()

    @property
    def name(self) -> str:
        return self.scheme_name

    @property
    def time_step(self) -> Any:
        return self.dt

    @property
    def domain(self) -> Box | None:
        return self.model.domain

    @property
    def gradients(self) -> tuple[str, ...]:
        """The smooth estimators need a probability of acceptance that is continuous in the move.

        As a move starts to reflect at a wall, its way back is mirrored. With a drift or a full
        tensor, that makes the probability jump. A drift's jump is of order `sqrt(dt)`, like the
        bias that the pathwise estimator has anyway, so there only the hybrid one is lost.
        """
        tested_at_wall = self.adjusted and reflects(self.domain)
        pathwise = self.proposal.continuous
        pathwise &= not (tested_at_wall and self.model.anisotropy == "full")
        hybrid = pathwise and (self.proposal.symmetric or not tested_at_wall)
        holds = {"score": self.proposal.has_density, "pathwise": pathwise, "hybrid": hybrid}
        return tuple(name for name in holds if holds[name])

    @property
    def is_restricted(self) -> bool:
        return isinstance(self.proposal, RestrictedProposal)

    def medium(self, params: Any) -> Medium:
        return Medium(self.model, params, self.dt, self.flows)

    def holds(self, params: Any) -> Any:
        if isinstance(self.proposal, RestrictedProposal):
            return self.proposal.holds(self.medium(params))
        return True

    def site(self, x: Point, params: Any) -> Site:
        return self.proposal.site(self.medium(params), x)

    def faults(self, x: Point, params: Any) -> tuple[Site, dict[str, Array]]:
        """The site at x, and which of the reasons not to start there apply."""
        medium, inside = self.medium(params), contains(self.domain, x)
        here = self.site(jnp.where(inside, x, jnp.nan), params)
        tensor, is_sound = medium.diffusivity(here.x), all_finite(here.scale)
        if tensor.ndim == 2:
            size = jnp.sqrt(tensors.diagonal(tensor))
            is_sound &= jnp.all(
                jnp.abs(tensor - tensor.T) <= _SYMMETRY_TOLERANCE * jnp.outer(size, size)
            )
            is_sound &= jnp.all(tensors.diagonal(here.scale) > 0)
        return here, {
            "outside": ~inside,
            "land": medium.is_land(here.x),
            "density": ~jnp.isfinite(medium.log_density(here.x)),
            "diffusivity": ~is_sound,
            "derivative": ~all_finite(here),
        }

    def start(self, x: Point, params: Any) -> Site:
        here, faults = self.faults(x, params)
        is_good = ~jnp.any(jnp.stack(list(faults.values()))) & (self.dt > 0) & self.holds(params)
        return here._replace(x=jnp.where(is_good, x, jnp.nan))

    def advance(self, here: Site, noise: Noise, params: Any, estimator: Estimator) -> Move:
        proposal, medium = self.proposal, self.medium(params)

        def fold(move: Proposed) -> Landing:
            y, mirror = medium.fold(move.point)
            return Landing(
                y,
                move.displacement,
                lambda there, z: proposal.reverse(
                    medium, here, there, z, move.displacement, mirror
                ),
            )

        def carry(move: Proposed, ride: Ride) -> tuple[Point, Array]:
            return ride_through_faces(medium, move.point, ride)

        return self.move(medium, here, noise, estimator, fold, carry)

    def move(
        self,
        medium: Medium,
        here: Site,
        noise: Noise,
        estimator: Estimator,
        land: Callable[[Proposed], Landing],
        carry: Carry,
    ) -> Move:
        """Propose a move, let `land` apply the walls and surfaces, and accept or reject it.

        The estimator changes derivatives only, except for the few rejections that `draw_with`
        forces.
        """
        proposal = self.proposal
        move = proposal.sample(medium, here, noise.normal, noise.uniform)
        move, z, move_weight = estimator.treat_proposal(
            proposal, medium, here, move, noise.normal, carry
        )
        landing = land(move)
        there, is_open = estimator.visit(lambda x: proposal.site(medium, x), landing.point, here)
        possible = move.exists & is_open & landing.is_allowed
        if self.adjusted:
            ratio = hastings_ratio(here, there, z, *landing.reverse(there, z)) * landing.jacobian
            ratio = jnp.where(possible, ratio, 0)
            probability = proposal.acceptance(ratio)
            drawn_with = estimator.draw_with(probability, ratio)
            accepted = noise.happens(drawn_with)
        else:  # With no test, every move that is possible is taken.
            probability = drawn_with = possible.astype(z.dtype)
            accepted = possible
        decision = Decision(here, there, move.displacement, probability, drawn_with, accepted)
        site, decision_weight = estimator.conclude(decision, proposal, medium)
        if self.has_user_proposal:
            is_sound = inverts(proposal, medium, here, move, noise.normal)
            is_sound &= has_jacobian(proposal, medium, here, move, noise.normal)
            site = site._replace(x=jnp.where(is_sound, site.x, jnp.nan))
        weight, hit_mask = move_weight * decision_weight, move.exists & ~is_open
        return Move(site, accepted, landing.displacement, hit_mask, weight, move.touches)
