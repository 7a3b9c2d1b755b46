"""The pathwise and hybrid estimators need a model and an f that are continuous along each path."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh._support import tensors
from jaxmh._support.compiling import compiled
from jaxmh._support.pytrees import is_inside_trace, nodes_of
from jaxmh.ensemble.arrival import Arrival
from jaxmh.ensemble.evaluations import Evaluations
from jaxmh.ensemble.own_step import OwnStep
from jaxmh.ensemble.unscored import refuse_unscored_jumps
from jaxmh.integrators.smoothness import jumping_model
from jaxmh.integrators.starts import diffusion_of
from jaxmh.step.estimators import Estimator
from jaxmh.step.transition import Diffusion
from jaxmh.switches import verdicts
from jaxmh.switches.probes import Surroundings, probes_around
from jaxmh.switches.survey import Subject, subject_of

_REACH = 4  # Paths get to a seam that is within so many standard deviations of the whole run.
_SMALLEST_JUMP = 1e-3  # Relative to the function's size in the box.


def refuse_jumping_model(evaluations: Evaluations, estimator: Estimator) -> Any:
    """Raise if the model jumps, and else return a factor of 1. If that is traced, it may be NaN."""
    jumps = evaluations.has_jump(evaluations.results.model, "the model")
    factor = verdicts.refusal(jumps, jumping_model(estimator))
    if isinstance(evaluations.walk.transition, OwnStep):
        factor *= refuse_unscored_jumps(evaluations)
    factor *= verdicts.refusal(
        evaluations.has_unsampled_ramp(evaluations.steepness_of_ramps(lambda switch: True)),
        f"A sigmoid is so steep that it is a jump, where the {estimator.name} gradient does not "
        'hold. Differentiate jaxmh.expectation(..., gradient="score") instead.',
    )
    verdicts.refusal(
        evaluations.facts_of_starts().move_rim,
        f"A parameter moves the region in which the paths start, and the {estimator.name} gradient "
        'does not hold in that. Differentiate jaxmh.expectation(..., gradient="score") instead.',
    )
    _warn_of_seam(evaluations, estimator)
    return factor


def refuse_jumping_f(evaluations: Evaluations, estimator: Estimator) -> Any:
    """The same for f, the integrand and an arrival."""
    results = evaluations.results

    def refuse(jumps: Any, reason: str) -> Any:
        message = f'gradient="{estimator.name}" needs a continuous f, but {reason}. '
        return verdicts.refusal(jumps, message + 'Use gradient="score".')

    refuse(bool(nodes_of(Arrival, evaluations.walk.recorders)), "an arrival is a jump")
    own = evaluations.walk.transition
    if isinstance(own, OwnStep) and own.layout.is_flattened:
        # Integers in the state change by jumps that no tangent passes through, so only a jump
        # that a parameter moves is refused.
        moving = evaluations.finder.facts((results.integrand, results.f)).jumps
        return refuse(any(map(verdicts.moves, moving)), "a parameter moves a jump of this one")
    jumps = evaluations.integrand_jumps(results.integrand)
    return refuse(jumps, "this integrand jumps") * refuse(evaluations.f_jumps(), "this f jumps")


def _warn_of_seam(evaluations: Evaluations, estimator: Estimator) -> None:
    """Warn if the paths reach a periodic seam, and something that they evaluate jumps there."""
    box, results = evaluations.walk.transition.domain, evaluations.results
    if box is None or not np.any(box.periodic) or is_inside_trace(evaluations.walk):
        return
    model = results.model and (results.model.values, results.model.log_density)
    nodes = jax.tree.leaves((model, None if evaluations.unwraps else results.integrand, results.f))
    nodes = [node for node in nodes if {"x"} <= node.arguments <= {"x", "inputs", "when"}]
    if nodes:
        place, inputs = evaluations.place, evaluations.inputs
        subject = subject_of(evaluations.finder, [], nodes, box, place.step, inputs)
        walk = evaluations.walk
        drift = _fastest_drift(diffusion_of(walk.transition), place, walk.params_at(0))
        verdicts.warn_if(
            _jumps_at_seam(subject, place, inputs, drift),
            f"The model or f is not periodic, so it jumps at the seam of {box}, and the "
            f"{estimator.name} gradient is wrong if paths cross that. Differentiate "
            'jaxmh.expectation(..., gradient="score") instead.',
        )


@compiled
def _fastest_drift(diffusion: Diffusion, place: Surroundings, params: Any) -> Array:
    """How far a flow and the force carry a path in one step, at most, along each axis."""
    medium = diffusion.medium(params)

    def at(x: Array) -> Array:
        force = jax.grad(lambda x: medium.log_density(x).astype(x.dtype))(x)
        velocity = tensors.times(medium.diffusivity(x), force)
        return jnp.abs(velocity + medium.velocity(x))

    return diffusion.dt * jnp.nanmax(jax.vmap(at)(place.starts), axis=0)


@compiled
def _jumps_at_seam(subject: Subject, place: Surroundings, inputs: Any, drift: Array) -> Array:
    box: Any = place.box
    probes, dtype = probes_around(place.starts, place.step, box, place.n_steps), place.step.dtype
    low, high = (
        jnp.broadcast_to(a, place.step.shape).astype(dtype) for a in (box.lower, box.upper)
    )
    n_steps = place.n_steps.astype(dtype)
    reach = _REACH * place.step * jnp.sqrt(n_steps) + drift * n_steps
    is_reached = (place.starts.min(0) - reach < low) | (place.starts.max(0) + reach > high)

    def along(axis: Any) -> Array:
        def at(x: Array, when: Array) -> list[Array]:
            ends = jnp.stack([jnp.where(axis, low, x), jnp.where(axis, high, x), x])
            return jax.vmap(subject.readings, (0, None))(ends, {"inputs": inputs, "when": when})

        found = [a.astype(dtype) for a in jax.vmap(at)(probes.x, probes.when)]
        sizes = [jnp.max(jnp.where(jnp.isfinite(a), jnp.abs(a), 0)) for a in found]
        steps = [jnp.nanmax(jnp.abs(a[:, 1] - a[:, 0])) for a in found]
        return jnp.any(jnp.array(steps) > _SMALLEST_JUMP * jnp.array(sizes)) & jnp.any(
            axis & is_reached
        )

    axes = np.eye(low.size, dtype=bool)[np.broadcast_to(box.periodic, low.size)]
    return jnp.any(jax.vmap(along)(axes.reshape(-1, *low.shape)))
