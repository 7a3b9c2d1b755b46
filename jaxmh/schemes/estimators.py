"""One step, written three ways whose derivatives are right through accept and reject."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmh._derivatives import graft, refuse
from jaxmh._pytree import replace, select
from jaxmh._staging import Staged
from jaxmh.domain import fold
from jaxmh.model import Point
from jaxmh.schemes.state import Estimator, Move, Site, usable

NAMES = ("score", "pathwise", "hybrid")


def has_layers(tree: Any) -> bool:
    """Whether a traced function in `tree` calls `fields.layers`."""
    parts = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Staged))
    return any(isinstance(part, Staged) and part.calls("_layers") for part in parts)


def checked(step: Any, name: str) -> Any:
    """`step`, if the estimator holds for it as far as can be known beforehand."""
    if name not in (sound := step._estimators()):
        others = " or ".join(f'gradient="{other}"' for other in sound)
        raise ValueError(
            f'gradient="{name}" does not hold for {step._name} on this model. Differentiate '
            f"jaxmh.expectation with {others or 'the scheme jaxmh.metropolis'}."
        )
    if name != "score" and has_layers(step):
        raise ValueError(
            f"The {name} gradient does not hold where the model jumps, as fields.layers does. "
            'Differentiate jaxmh.expectation(..., gradient="score") instead.'
        )
    if step.model is None:
        return step
    domain = refuse(
        step.model.domain,
        "The bounds of a Box cannot be differentiated: no estimator sees a wall move. Rescale x "
        "so that the box is fixed and D carries the length, or use finite differences.",
    )
    return replace(step, model=replace(step.model, domain=domain))


def advance(step: Any, here: Site, z: Point, u: Array, params: Any, estimator: Estimator) -> Move:
    """`step._advance`, for differentiation."""
    domain, allowed = step.model.domain, step._allowed(here, z)
    delta = step._propose(here, z, params)
    if estimator.name == "score":
        # The proposed point is held fixed, and its density moves instead. The start still
        # moves if it is x0, or has been since: a rejection passes its derivative on.
        y, sign = fold(domain, stop_gradient(here.x + delta))
        delta = stop_gradient(delta) - (here.x - stop_gradient(here.x))
        log_q = step._log_proposal(here, z, delta, params)
        likelihood, drawn = graft(jnp.ones_like(log_q), log_q), None
    else:
        y, sign = fold(domain, here.x + delta)
        likelihood, drawn = 1.0, z

    if estimator.name == "score" and estimator.reverse:
        free = usable(stop_gradient(step)._site(y, stop_gradient(params)))
        there = step._site(jnp.where(free, y, stop_gradient(here.x)), params)
    else:
        there = step._site(y, params)
        free = usable(there)
    ratio = jnp.where(allowed & free, step._ratio(here, there, drawn, delta, sign), 0)
    alpha, masked = step._rule(ratio), allowed & ~free

    if estimator.name == "pathwise":
        # A rejection costs the displacement. The value takes it or not; the derivative also
        # takes the change in its probability.
        accepted = u < alpha
        shift = graft(jnp.zeros_like(alpha), alpha) * stop_gradient(delta)
        x, _ = fold(domain, here.x + jnp.where(accepted, delta, 0) + shift)
        x = graft(jnp.where(accepted, y, here.x), x)
        return Move(step._site(x, params), accepted, delta, masked)
    accepted, weight = decide(alpha, ratio, u, estimator.floor)
    return Move(select(accepted, there, here), accepted, delta, masked, likelihood * weight)


def decide(alpha: Array, ratio: Array, u: Array, floor: float) -> tuple[Array, Array]:
    """Accept or reject, and the likelihood ratio of that decision.

    On a flat model the ratio is 1 and nothing is rejected, although any change of the parameters
    brings rejections. The plain score misses their half of the gradient, and has a huge variance
    close by. So such moves are rejected with probability `floor`, and weighted back.
    """
    chance = stop_gradient(jnp.where(ratio <= 1, jnp.minimum(alpha, 1 - floor), alpha))
    accepted = u < chance
    return accepted, jnp.where(accepted, alpha, 1 - alpha) / jnp.where(accepted, chance, 1 - chance)
