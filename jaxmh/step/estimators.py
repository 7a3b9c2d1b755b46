"""How a step is differentiated through accept and reject.

A transition calls its estimator's methods at a few points of a step. The base class changes
nothing, and serves when no derivative is taken. Each subclass changes the derivatives that pass
through those points. To score a random choice is to weight the path by that choice's likelihood
ratio, whose derivative is the score function.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.lax import stop_gradient

from jaxmh._support.derivatives import with_tangent_of
from jaxmh._support.extremes import minimum
from jaxmh._support.pytrees import tree_where
from jaxmh.model import Point
from jaxmh.schemes.proposal import Medium, Proposal, Proposed, Site

# The expected number of forced rejections on a path whose every Hastings ratio is 1.
FORCED_EVENTS = 0.25
KEPT_FOR_REVERSE = "jaxmh_site"  # The name of values that reverse mode does not compute again.

# It gives a point with the frame's tangent, and the logarithm of the frame's Jacobian there.
Ride = Callable[[Point], tuple[Point, Array]]
# For a fixed move, it gives the end as it was proposed, with the tangent that lets the landed point
# ride; and the logarithm of the Jacobian of that.
Carry = Callable[[Proposed, Ride], tuple[Point, Array]]


class Decision(NamedTuple):
    """A proposed move, with the outcome of its test of acceptance."""

    here: Site
    there: Site
    displacement: Point
    probability: Array  # Of acceptance, by the scheme's rule.
    drawn_with: Array  # The probability that the decision was drawn with.
    accepted: Array


def guarded_site(
    site_at: Callable[[Point], Site], y: Point, instead: Site, is_kept: bool = False
) -> tuple[Site, Array]:
    """The site at y and whether it is open. In place of a masked one it gives `instead`.

    Reverse mode would otherwise spread the NaN derivative of a masked point that is never used. So
    the model is evaluated for the values first, and then for the derivatives where that is safe.
    If the values are kept, the way forward needs only the first, and the way back the second.
    """
    found = stop_gradient(site_at(y))
    values = tree_where(found.is_open, found, stop_gradient(instead)), found.is_open
    if is_kept:
        values = jax.tree.map(lambda a: checkpoint_name(a, KEPT_FOR_REVERSE), values)
    there, is_open = values
    return jax.tree.map(with_tangent_of, there, site_at(jnp.where(is_open, y, instead.x))), is_open


@dataclasses.dataclass(frozen=True)
class Estimator:
    """No estimator: the step's value alone."""

    name: ClassVar[str | None] = None
    needs_smooth_model: ClassVar[bool] = False

    # Whether JAX differentiates in reverse mode, where masks need a guard.
    reverse_mode: bool = True
    n_steps: Any = 1  # The length of the whole path, over which forced decisions are spread.
    ride: Ride | None = None  # That of the moving frame, if a parameter moves a switch.

    def treat_proposal(
        self, proposal: Proposal, medium: Medium, here: Site, move: Proposed, z: Point, carry: Carry
    ) -> tuple[Proposed, Point, Any]:
        """The move and its normal as they are to be differentiated, and their likelihood ratio."""
        return move, z, 1.0

    def visit(self, site_at: Callable[[Point], Site], y: Point, here: Site) -> tuple[Site, Array]:
        """The site at the proposed point, and whether it is open."""
        there = site_at(y)
        return there, there.is_open

    def draw_with(self, probability: Array, ratio: Array) -> Array:
        """The probability with which to draw the decision."""
        return probability

    def draw_exchange_with(self, probability: Array, if_open: Array) -> Array:
        """The probability with which to draw an exchange across a surface, or an absorption.

        `if_open` is what `probability` would be if the permeability or the reactivity were
        infinite.
        """
        return probability

    def weigh(self, happened: Array, probability: Array, drawn_with: Array) -> Any:
        """The likelihood ratio of a decision."""
        return 1.0

    def conclude(self, decision: Decision, proposal: Proposal, medium: Medium) -> tuple[Site, Any]:
        """Where the path is after the decision, and the decision's likelihood ratio."""
        weight = self.weigh(decision.accepted, decision.probability, decision.drawn_with)
        return tree_where(decision.accepted, decision.there, decision.here), weight


class Pathwise(Estimator):
    """Differentiate the move at fixed noise, and add the mean effect of the decision.

    A change in the probability of acceptance shifts the path by that change times the displacement.
    """

    name = "pathwise"
    needs_smooth_model = True

    def conclude(self, decision: Decision, proposal: Proposal, medium: Medium) -> tuple[Site, Any]:
        here, there, displacement, probability, _, accepted = decision
        expected = with_tangent_of(jnp.zeros_like(probability), probability)
        shift = jnp.where(accepted, displacement, 0) + expected * stop_gradient(displacement)
        x = with_tangent_of(jnp.where(accepted, there.x, here.x), medium.fold(here.x + shift)[0])
        return proposal.site(medium, x), 1.0


class Hybrid(Estimator):
    """Differentiate the move at fixed noise, and score the decision to accept or reject."""

    name = "hybrid"
    needs_smooth_model = True

    def draw_with(self, probability: Array, ratio: Array) -> Array:
        """Reject a few moves that are nearly certain to be accepted. `weigh` corrects for that.

        On a flat model the ratio is 1 and nothing is rejected, although any change of the
        parameters brings rejections. The plain score would miss their half of the gradient, and
        have a huge variance on models that are nearly flat.
        """
        most = 1 - FORCED_EVENTS / self.n_steps
        return stop_gradient(jnp.where(ratio <= 1, minimum(probability, most), probability))

    def draw_exchange_with(self, probability: Array, if_open: Array) -> Array:
        """A few paths cross a closed membrane, with weight 0, to show what opening it would do."""
        forced = if_open * self.n_steps**-0.5 * FORCED_EVENTS
        return stop_gradient(jnp.where(probability == 0, forced, probability))

    def weigh(self, happened: Array, probability: Array, drawn_with: Array) -> Any:
        true, drawn = (jnp.where(happened, p, 1 - p) for p in (probability, drawn_with))
        return true / drawn


class Score(Hybrid):
    """The proposed point is held fixed, and both its density and the decision are scored.

    If a parameter moves a switch, the point is fixed in the frame that moves with the switches.
    """

    name = "score"
    needs_smooth_model = False

    def treat_proposal(
        self, proposal: Proposal, medium: Medium, here: Site, move: Proposed, z: Point, carry: Carry
    ) -> tuple[Proposed, Point, Any]:
        # The end is fixed, but the start may still have a derivative: it does if it is x0, and
        # rejections carry that forward. The displacement then changes by the opposite amount.
        move = stop_gradient(move)
        change, log_jacobian = stop_gradient(here.x) - here.x, 0.0
        if self.ride is not None:
            end, log_jacobian = tree_where(move.exists, carry(move, self.ride), (move.point, 0.0))
            move = move._replace(point=with_tangent_of(move.point, end))
            change += move.point - stop_gradient(move.point)
        move = move._replace(displacement=move.displacement + change)
        log_q = proposal.log_q(medium, here, move) + log_jacobian
        if proposal.continuous:  # Else the move has no single normal, and no test that needs one.
            z = proposal.invert(medium, here, move.displacement)
        return move, z, with_tangent_of(jnp.ones_like(log_q), log_q)

    def visit(self, site_at: Callable[[Point], Site], y: Point, here: Site) -> tuple[Site, Array]:
        if not self.reverse_mode:
            return super().visit(site_at, y, here)
        return guarded_site(site_at, y, stop_gradient(here), is_kept=True)


NO_DERIVATIVE = Estimator()
ESTIMATORS = {kind.name: kind for kind in (Score, Pathwise, Hybrid)}
