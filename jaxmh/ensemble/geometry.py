"""The frame in which the score is taken, if a parameter moves a jump, a boundary or a target."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh._support.compiling import compiled
from jaxmh._support.pytrees import is_traced, nodes_of, replace
from jaxmh.engine.staging import as_written
from jaxmh.ensemble.arrival import Arrival
from jaxmh.ensemble.evaluations import Evaluations
from jaxmh.ensemble.own_step import OwnStep
from jaxmh.integrators.smoothness import MOVES_IN_COMPOSED_STEP
from jaxmh.integrators.starts import diffusion_of
from jaxmh.switches import conflicts, verdicts
from jaxmh.switches.facts import Switch, in_order
from jaxmh.switches.finder import Finder
from jaxmh.switches.frame import Frame, frame_of
from jaxmh.switches.probes import Surroundings
from jaxmh.switches.ramps import STEEP
from jaxmh.switches.survey import subject_of
from jaxmh.switches.verdicts import Judged, any_of, both, moves

_OF_STATE = {"start", "displacement", "integral", "arrived", "time"}
# In steps. With a target `n_steps` may be a mere cap, and no frame needs more.
_LONGEST_RUN = 10**4
# Two switches are too close if fewer paths than this end between them.
_FEWEST_BETWEEN = 10
_MOVES_ON_IMAGE = (
    "On an image there is no gradient in a parameter that moves a target, the region of the "
    "starts, or a jump of f or of the integrand. Take finite differences in it."
)
_STARTS_ON_SWITCH = (
    "The paths start exactly on a jump or a wall that a parameter moves. The mean may jump "
    "there, so the gradient in that parameter holds for one side at most. Move the start a little."
)


class Geometry(NamedTuple):
    """How the score deals with a walk's switches."""

    frame: Frame | None = None
    is_needed: Array | None = None  # If that is not known yet, a traced flag.
    factor: Any = 1.0  # NaN if something traced turns out to be refused.


def geometry_of(evaluations: Evaluations) -> Geometry:
    """The frame for the score, if anything moves. It raises if no frame would be right."""
    finder, results = evaluations.finder, evaluations.results
    rest = finder.facts((results.boundaries, results.rates, results.integrand, results.f)).jumps
    of_state = {switch for switch in rest if switch.arguments & _OF_STATE}
    rest, of_model = rest - of_state, finder.facts(results.model)
    if evaluations.walk.drawn is not None:  # The starts ride, so f's jumps in them join the frame.
        of_state -= _in_only("start", of_state)
        rest |= _in_only("x", finder.facts(results.f_of_start).jumps)
    if isinstance(evaluations.walk.transition, OwnStep):
        steepness = evaluations.steepness_of_ramps(moves)
        is_moved = any(map(moves, rest)) or evaluations.facts_of_starts().move_rim
        is_moved = any_of([is_moved, evaluations.has_unsampled_ramp(steepness)])
        factor = verdicts.refusal(is_moved, MOVES_IN_COMPOSED_STEP)
        return Geometry(factor=factor * _refuse_jumps_of_state(evaluations, of_state, False))
    ramps, factor = _ramps_as_jumps(evaluations)
    if not any(map(moves, of_model.jumps | of_model.masks | rest)) and not ramps.any(moves):
        return Geometry(factor=factor * _refuse_jumps_of_state(evaluations, of_state, False))

    found = verdicts.judged(
        finder, results.model, evaluations.place, evaluations.inputs, in_doubt=True
    )
    # The rest count as jumps, because f may show one in only a few states.
    flags = [switch.kind != "opaque" or evaluations.hides_jump(switch) for switch in in_order(rest)]
    found = Judged(in_order(rest), flags).beside(found).beside(ramps)
    is_needed = found.any(moves)
    factor *= _refuse_jumps_of_state(evaluations, of_state, is_needed)
    factor *= _refuse_what_no_frame_follows(evaluations, found, is_needed)
    if is_needed is False:
        return Geometry(factor=factor)
    # Such edges are seldom jumps. Under `jit`, a frame for them would slow many a first call.
    is_rare = all(switch.kind in ("edge", "opaque") for switch in filter(moves, found.switches))
    if evaluations.walk.transition.is_restricted or (is_rare and is_traced(is_needed)):
        message = (
            f"{evaluations.walk.transition.name} has no gradient in a parameter that moves a "
            "jump or a target. Use jaxmh.metropolis, with a Surface at the interfaces."
        )
        if diffusion_of(evaluations.walk.transition).model.image is not None:
            message = _MOVES_ON_IMAGE
        return Geometry(factor=factor * verdicts.refusal(is_needed, message))
    frame = _checked_frame(evaluations, found.beside(_still_ramps(evaluations)))
    return Geometry(frame, None if is_needed is True else is_needed, factor)


def _in_only(name: str, switches: Iterable[Switch]) -> set[Switch]:
    """Those that have a formula, and read only this part of the path's state."""
    return {s for s in switches if s.formula and s.arguments - {"inputs"} == {name}}


def _ramps_as_jumps(evaluations: Evaluations) -> tuple[Judged, Any]:
    """The moving sigmoids that are so steep that they ride in the frame, and a factor of 1.

    Under `jit` none rides, since every network would then compile a frame. The plain score is
    right for a sigmoid as long as enough paths land on it, and otherwise the factor is NaN.
    """
    steepness = evaluations.steepness_of_ramps(moves)
    if not is_traced(list(steepness.values())):
        return verdicts.steeper_than(STEEP, steepness), 1.0
    return Judged([], []), jnp.where(evaluations.has_unsampled_ramp(steepness), jnp.nan, 1.0)


def _still_ramps(evaluations: Evaluations) -> Judged:
    """The steep sigmoids that stand still, which a frame must not carry paths across."""
    steepness = evaluations.steepness_of_ramps(lambda switch: not moves(switch))
    return verdicts.steeper_than(STEEP, steepness)


def _refuse_what_no_frame_follows(evaluations: Evaluations, found: Judged, is_needed: Any) -> Any:
    """A factor of 1, unless a jump is hidden, is moved by a schedule, or lies within a move."""
    factor = verdicts.refuse_hidden_jumps(found, is_needed, moves)
    factor *= verdicts.refusal(
        both(is_needed, found.any(lambda switch: "when" in switch.arguments)),
        "The schedule moves a jump or a target, and then there is no gradient in where anything "
        "lies. If it only changes other entries of the same array, give each its own leaf of "
        "params.",
    )
    of_integrand = evaluations.finder.facts(evaluations.results.integrand).jumps
    factor *= verdicts.refusal(
        both(is_needed, evaluations.unwraps and bool(of_integrand)),
        "With unwrap, the integrand may not jump once a parameter moves anything. Smooth the jump.",
    )
    diffusion = diffusion_of(evaluations.walk.transition)
    return factor * verdicts.refusal(
        both(is_needed, diffusion.has_user_proposal and _jumps_within_a_move(evaluations)),
        f"{diffusion.name}.invert evaluates the model where it jumps, away from the site, so there "
        "is no gradient in where anything lies. Evaluate the model in prepare.",
    )


def _jumps_within_a_move(evaluations: Evaluations) -> bool:
    """Whether a proposal's `invert` looks at the model at a point that depends on the move."""
    walk = as_written(evaluations.walk)
    diffusion, x = diffusion_of(walk.transition), walk.first_start

    def z(x: Array, site: Any, model: Any) -> Array:
        medium = diffusion.medium(model[1])._replace(model=model[0])
        return diffusion.proposal.invert(medium, site, x)

    model = diffusion.model, walk.params_at(0)
    finder = Finder(z, x=x, site=diffusion.site(x, model[1]), model=model)
    return any("model" in switch.arguments for switch in finder.facts(finder.graph.results).jumps)


def _refuse_jumps_of_state(evaluations: Evaluations, switches: set[Switch], is_needed: Any) -> Any:
    """A factor of 1, unless f has a jump in a part of the state that cannot ride in a frame."""
    walk, results = evaluations.walk, evaluations.results
    changing = {"inputs"}
    if "inputs" in evaluations.finder.facts((results.integrand, results.time_step)).smooth_in:
        changing.add("integral")
    if evaluations.starts_vary:
        changing |= {"start", "displacement"}
    # A part that takes only a few values has no paths near a jump.
    spread = {"start"} if walk.per_path_starts or walk.drawn else set()
    spread |= {"time"} if nodes_of(Arrival, walk.recorders) else set()
    message = (
        "f jumps in a part of the path's state besides x, and a parameter moves that jump or "
        "another one. No gradient follows that. Smooth the jump in f, as with jax.nn.sigmoid, or "
        "take finite differences."
    )
    along = {s for s in switches if s.facts.smooth_in & {"x", "displacement", "integral"}}
    verdicts.refusal(
        any(moves(s) and s.facts.smooth_in & spread for s in switches - along), message
    )
    rides = walk.drawn is not None and any("start" in s.facts.smooth_in for s in switches - along)
    factor = verdicts.refusal(both(is_needed, rides), message)
    matters = any_of([is_needed, any(s.facts.smooth_in & changing for s in along)])
    if not along or matters is False:
        return factor
    return factor * verdicts.refusal(both(matters, evaluations.f_jumps()), message)


def _checked_frame(evaluations: Evaluations, found: Judged) -> Frame:
    """The frame of the jumps and of all switches that feed them. It warns if any two conflict."""
    flags: dict[Switch, list[Any]] = {}
    for switch, flag in zip(*found, strict=True):
        for each in (switch, *switch.facts.switches):
            flags.setdefault(each, []).append(flag)
    used = {s: any_of(flags[s]) for s in in_order(flags) if s.formula}
    used = {switch: flag for switch, flag in used.items() if flag is not False}
    place, inputs = evaluations.place, evaluations.inputs
    frame = frame_of(evaluations.finder, list(used), inputs, place.step * _n_steps_in_reach(place))
    frame = replace(
        frame, strengths=[jnp.asarray(flag, place.step.dtype) for flag in used.values()]
    )
    subject = subject_of(evaluations.finder, list(used), None, place.box, place.step, inputs)
    n_paths = evaluations.walk.n_paths.astype(place.step.dtype)
    gap = _FEWEST_BETWEEN * _n_steps_in_reach(place) / n_paths
    are_free = evaluations.are_params
    direction = conflicts.trial_direction(inputs, [True] * len(inputs), are_free, place.step.min())
    conflicts.warn_if_coinciding(subject, frame, place, direction, gap)
    if not (evaluations.starts_vary or evaluations.walk.drawn):
        is_step = np.repeat([switch.kind == "step" for switch in used], subject.sizes)
        verdicts.warn_if(
            conflicts.starts_on_switch(subject, place, inputs, direction, is_step),
            _STARTS_ON_SWITCH,
        )
    return frame


@compiled
def _n_steps_in_reach(place: Surroundings) -> Array:
    """The distance that a path travels in the whole run, in step lengths."""
    return jnp.sqrt(jnp.clip(place.n_steps, 1, _LONGEST_RUN).astype(place.step.dtype))
