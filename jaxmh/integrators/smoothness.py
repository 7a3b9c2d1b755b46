"""Whether a model is smooth enough for the estimators that differentiate along a path."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmh._support import tensors
from jaxmh._support.compiling import compiled
from jaxmh._support.derivatives import refuse_derivative
from jaxmh._support.pytrees import is_inside_trace, map_nodes
from jaxmh.domain import Box, clip, is_beyond_faces
from jaxmh.engine.staging import as_written
from jaxmh.integrators.starts import diffusion_of
from jaxmh.model import Point
from jaxmh.step.estimators import Estimator
from jaxmh.step.transition import Transition
from jaxmh.switches import verdicts
from jaxmh.switches.facts import Switch, in_order
from jaxmh.switches.finder import Finder
from jaxmh.switches.probes import Surroundings
from jaxmh.switches.ramps import UNSAMPLED_BY_ONE_MOVE
from jaxmh.switches.survey import Readings, Seen, Subject, subject_of

_OUT_OF_REACH = 40.0  # In kT above the highest start. No path meets a jump that lies so high.

MOVES_IN_COMPOSED_STEP = (
    "A differentiated parameter moves a jump, a mask, a wall, a surface or a target, and a "
    "composed step has no gradient in that. Close over that parameter, and take finite differences "
    "in it. With a scheme's own step, jaxmh.expectation has its gradient."
)


def differentiable(staged: Transition, estimator: Estimator) -> Transition:
    """Raise if the estimator does not hold for this kind of transition, and else return that.

    Unless the estimator is the score, the result refuses derivatives in the bounds of its box.
    """
    if estimator.name not in staged.gradients:
        others = " or ".join(f'gradient="{other}"' for other in staged.gradients)
        raise ValueError(
            f'gradient="{estimator.name}" does not hold for {staged.name} on this model. '
            f"Differentiate jaxmh.expectation with {others or 'the scheme jaxmh.metropolis'}."
        )
    if not estimator.needs_smooth_model:
        return staged
    message = (
        f"The {estimator.name} gradient does not hold in the bounds of a Box. Differentiate "
        'jaxmh.expectation(..., gradient="score") instead.'
    )
    return map_nodes(Box, lambda box: refuse_derivative(box, message), staged)


def readings_of(transition: Transition, x: Point, params: Any) -> Readings:
    """All that a step evaluates at a point. With a drift, that includes the slopes of D and rho."""
    diffusion = diffusion_of(as_written(transition))
    proposal, medium = diffusion.proposal, diffusion.medium(params)
    tensor = medium.diffusivity(x)
    values = [tensor, proposal.evaluated(medium, x), [flow.at(x, params) for flow in medium.flows]]
    if diffusion.has_user_proposal:
        values.append(proposal.propose(medium, proposal.site(medium, x), jnp.zeros_like(x)))
    if not diffusion.adjusted:  # No test keeps its paths from the zeros of D, where a mask begins.
        values = [jnp.ones((), x.dtype), jnp.sqrt(tensors.diagonal(tensor)), *values]
    return Readings(values, medium.log_density(x))


@compiled
def surroundings_of(
    transition: Transition, starts: Array, params: Any, n_steps: Any
) -> Surroundings:
    """Where the paths from these starts may go. The first of them sets the length of a step."""
    site = transition.site(starts[0], params)
    step = jnp.broadcast_to(tensors.diagonal(site.scale), site.x.shape)
    lowest = -jnp.inf
    if site.log_density is not None:
        at_starts = jax.vmap(diffusion_of(transition).medium(params).log_density)(starts)
        lowest = jnp.nanmin(at_starts) - _OUT_OF_REACH
    return Surroundings(starts, step, n_steps, transition.domain, lowest)


def jumping_model(estimator: Estimator) -> str:
    """The message that refuses the estimator."""
    return (
        f"The {estimator.name} gradient does not hold where the model jumps, as this one does. "
        "(For a scheme with a drift, a kink is a jump too.) Differentiate "
        'jaxmh.expectation(..., gradient="score") instead.'
    )


def check_of_one_step(
    put_back: Callable[[Any], tuple[Transition, Point, Any]], inputs: Any, estimator: Estimator
) -> Callable[[Point], Any]:
    """Raise if the model of a single step jumps. `put_back(inputs)` gives that step's arguments.

    Inside a trace only a sure jump can be refused. For the others, the result is a function that
    tells whether a displacement has crossed one.
    """
    transition, start, params = put_back(inputs := lax.stop_gradient(inputs))

    def evaluated(x: Point, inputs: Any, when: Array) -> Readings:
        transition, _, params = put_back(inputs)
        return readings_of(transition, x, params)

    finder = Finder(evaluated, x=start, inputs=inputs, when=jnp.zeros((), start.dtype))
    readings, message = finder.graph.results, jumping_model(estimator)
    verdicts.refusal(bool(finder.sure_jumps(readings)), message)
    if not (doubtful := in_order(finder.facts(readings).jumps)):
        return lambda displacement: False
    place = surroundings_of(transition, start[None], params, 1)
    if not is_inside_trace((place, inputs)):
        verdicts.refusal(verdicts.has_jump(finder, readings, place, inputs, "the model"), message)
        return lambda displacement: False
    return _watch(
        finder, doubtful, readings, place, inputs, lambda *move: _seen_between(*move).jumps
    )


def boundaries_of(transition: Transition, x: Point, params: Any) -> tuple[list[Any], list[Any]]:
    """The distance to each surface, and its permeability at the foot of x."""
    members = () if transition.surface is None else transition.surface.members
    rates = [each.permeability_at(each.at(x, params).foot, params) for each in members]
    return [each.distance_at(x, params) for each in members], rates


def check_of_scored_step(
    put_back: Callable[[Any], tuple[Transition, Point, Any]], inputs: Any
) -> Callable[[Point], Any]:
    """Like `check_of_one_step`, for the jumps, masks and boundaries that the inputs move."""
    transition, start, params = put_back(inputs := lax.stop_gradient(inputs))

    def evaluated(x: Point, inputs: Any, when: Array) -> Any:
        transition, _, params = as_written(put_back(inputs))
        distances, rates = boundaries_of(transition, x, params)
        sides = [each < 0 for each in distances] + is_beyond_faces(transition.domain, x)
        return readings_of(transition, x, params), (sides, rates)

    finder = Finder(evaluated, x=start, inputs=inputs, when=jnp.zeros((), start.dtype))
    readings, boundaries = finder.graph.results
    sure = finder.sure_jumps(readings, with_masks=True) | finder.facts(boundaries).jumps
    verdicts.refusal(any(map(verdicts.moves, sure)), MOVES_IN_COMPOSED_STEP)
    facts = finder.facts(readings)
    moving = in_order(filter(verdicts.moves, facts.jumps | facts.masks | facts.ramps))
    if not moving:
        return lambda displacement: False
    place, tests = surroundings_of(transition, start[None], params, 1), {}
    for switch in moving:
        test = {"edge": _crosses_any, "ramp": _crosses_steep}.get(switch.kind, _crosses_rim_or_jump)
        tests.setdefault(test, []).append(switch)
    watches = [_watch(finder, own, readings, place, inputs, test) for test, own in tests.items()]
    return lambda displacement: verdicts.any_of(each(displacement) for each in watches)


def _watch(
    finder: Finder,
    switches: list[Switch],
    readings: Any,
    place: Surroundings,
    inputs: Any,
    test: Any,
) -> Callable[[Point], Any]:
    """`test(subject, others, start, end)` of these switches, as a function of a displacement."""
    verdicts.warn_of_hidden_comparisons(switches)
    if not (visible := [switch for switch in switches if switch.formula is not None]):
        return lambda displacement: False
    subject, x = (
        subject_of(finder, visible, readings, place.box, place.step, inputs),
        place.starts[0],
    )
    others = {"inputs": inputs, "when": jnp.zeros((), x.dtype)}
    return lambda displacement: test(
        subject, others, x, clip(place.box, x + lax.stop_gradient(displacement), seams=True)
    )


@compiled
def _seen_between(subject: Subject, others: Any, x: Point, y: Point) -> Seen:
    return subject.read(subject.foot_between(x, y, others), others)


def _crosses_rim_or_jump(subject: Subject, others: Any, x: Point, y: Point) -> Array:
    seen = _seen_between(subject, others, x, y)
    return seen.jumps | seen.masks


@compiled
def _crosses_any(subject: Subject, others: Any, x: Point, y: Point) -> Array:
    return jnp.any(jnp.abs(subject.sides(x, others)[1] - subject.sides(y, others)[1]) > 0)


@compiled
def _crosses_steep(subject: Subject, others: Any, x: Point, y: Point) -> Array:
    before, after = subject.sides(x, others)[0], subject.sides(y, others)[0]
    return jnp.any((before * after < 0) & (jnp.abs(after - before) > UNSAMPLED_BY_ONE_MOVE))
