"""A refusal of the gradients of a user's own step that would miss a jump.

A comparison in the step is harmless unless a differentiated parameter moves one of its sides: by
itself, or through a part of the state that has a tangent. Such a part is said to ride. Scored moves
give their points none, but a plain step or a shift by a parameter does. Where the program alone
does not tell, the step is surveyed along a random direction of those parameters and parts.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmh._support.compiling import compiled
from jaxmh._support.pytrees import is_float, is_traced, nodes_of, replace
from jaxmh.engine import noise
from jaxmh.engine.backend import Plan
from jaxmh.ensemble.arrival import Arrival
from jaxmh.ensemble.evaluations import Evaluations, f_of_state
from jaxmh.ensemble.following import PathState
from jaxmh.ensemble.recorders import Integral
from jaxmh.ensemble.walk import Walk
from jaxmh.switches import verdicts
from jaxmh.switches.facts import Switch, in_order
from jaxmh.switches.finder import Finder
from jaxmh.switches.graph import Node
from jaxmh.switches.probes import Surroundings, coin_of
from jaxmh.switches.sketch import Sketch
from jaxmh.switches.survey import Readings, seen_at

_N_STATES, _LONGEST_TRIAL = 512, 1000  # The survey starts from so many states, up to so many steps.
_SHARE = 0.1  # By so much of itself a parameter changes, in one unit of the survey's line.
_NOT_MULTIPLYING = ("reduce_sum", "reduce_min", "reduce_max", "integer_pow", "square", "sqrt")
_WORDS = jax.ShapeDtypeStruct((2,), np.uint32)

_UNSCORED = (
    "The step's result jumps with a differentiated parameter, by a comparison that nothing scores, "
    "so the gradient would miss that jump. Draw each random decision with jaxmh.choose, make each "
    "move with jaxmh.scored, and return jaxmh.Weighted. No gradient of a composed step follows a "
    "threshold that a parameter moves: smooth it, or take finite differences."
)
_JUMPING_F = (
    "f, the integrand or the target jumps, and the step shifts the state by a differentiated "
    "parameter or start, which nothing scores. Make each move with jaxmh.scored and give it any "
    "drift by jaxmh.with_flow, or smooth the jump, as with jax.nn.sigmoid."
)
_DROPPED = (
    "The step drops the weight of a scored move or of a choice, so the gradient would miss its "
    "part. Return jaxmh.Weighted(state, the product of all weights)."
)
_NO_PRODUCT = (
    "The step's weight must be the product of all weights, each taken once, and not their mean or "
    "the like. Use * and jnp.prod, and jnp.where to choose between two."
)


def refuse_unscored_jumps(evaluations: Evaluations) -> Any:
    """Raise if the gradient would miss a jump, and else return 1. If traced, that may be NaN."""
    own: Any = evaluations.walk.transition

    def step(state: list[Array], inputs: Any, words: Array, when: Array) -> Any:
        return _step(evaluations.walk_with(inputs), state, words, when)

    when = jax.ShapeDtypeStruct((), own.layout.dtype)
    examples = {"state": own.layout.examples, "words": _WORDS, "when": when}
    finder = Finder(step, ("state", "inputs"), Sketch, inputs=evaluations.inputs, **examples)
    (state, weight), weights = finder.graph.results, _weights_in(finder)
    kept = finder.graph.needed(jax.tree.leaves(weight))
    is_dropped = any("inputs" in node.arguments and node not in kept for node in weights)
    verdicts.refusal(is_dropped, _DROPPED)
    verdicts.refusal(_is_no_product([n for n in finder.graph.nodes if n in kept]), _NO_PRODUCT)

    changing = _changing(finder, state, evaluations.starts_vary)
    rides = [node in changing for node in finder.graph.arguments["state"]]
    facts = finder.facts((state, weight, weights))
    suspects = [s for s in facts.jumps if s.facts.smooth_in & changing and _is_random(s)]
    verdicts.refusal(any(_tests_a_draw(finder, switch) for switch in suspects), _UNSCORED)
    results = evaluations.results
    is_f_suspect = any(rides) and bool(
        evaluations.finder.facts((results.f, results.integrand, results.boundaries)).jumps
    )
    if not (suspects or is_f_suspect):
        return 1.0
    line = _Line(evaluations, rides)
    factor = _refusal(line.has_jump(line.step), _UNSCORED) if suspects else 1.0
    return factor * (_refusal(line.has_jump(line.watched), _JUMPING_F) if is_f_suspect else 1.0)


def _refusal(is_wrong: Any, message: str) -> Any:
    if is_traced(is_wrong):
        verdicts.warn_if(is_wrong, f"The gradient is NaN. {message}")
    return verdicts.refusal(is_wrong, message)


def _step(walk: Walk, state: list[Array], words: Array, when: Array) -> Any:
    own: Any = walk.transition
    return own.function(words, state, walk.params_at(when * walk.n_steps.astype(when.dtype)))


def _weights_in(finder: Finder) -> list[Node]:
    return [node for node in finder.graph.nodes if node.name == "weight"]


def _is_no_product(nodes: list[Node]) -> bool:
    """Whether the operations that make the step's weight add, compare or square its parts."""
    weighted: set[Node] = set()
    for node in nodes:
        parts = [operand for operand in node.operands if operand in weighted]
        if node.name == "weight" or (parts and node.name != "log"):  # Logarithms may be added.
            weighted.add(node)
        is_joined = node.name in ("add", "min", "max") and len(parts) > 1
        is_square = node.name == "mul" and len(parts) > len(set(parts))
        if is_joined or is_square or (parts and node.name in _NOT_MULTIPLYING):
            return True
    return False


def _changing(finder: Finder, state: list[Node], starts_vary: bool) -> set[str | Node]:
    """The inputs, and the leaves of the state that come to ride in any number of steps."""
    before = finder.graph.arguments["state"]
    changing: set[str | Node] = {
        "inputs",
        *(node for node in before if node.is_float * starts_vary),
    }
    for _ in before:
        pairs = zip(before, state, strict=True)
        changing |= {old for old, new in pairs if finder.facts(new).smooth_in & changing}
    return changing


def _is_random(switch: Switch) -> bool:
    """A comparison of parameters alone is the same on all paths, and hides nothing."""
    return bool(switch.arguments & {"state", "words"})


def _tests_a_draw(finder: Finder, switch: Switch) -> bool:
    """Whether it compares a random number that serves nothing else, as `bernoulli` does."""
    draws = [node for node in switch.operands if node.arguments == {"words"}]
    uses = [node for node in finder.graph.nodes if set(draws) & set(node.operands)]
    return switch.kind == "step" and bool(uses) and all(node.dtype == bool for node in uses)


class _Line:
    """A line x through the parameters and the riding state. Each `when` gives another line."""

    def __init__(self, evaluations: Evaluations, rides: list[bool]) -> None:
        self._evaluations, self._rides = evaluations, rides
        self._states, self._lengths = _trial(replace(evaluations.walk, recorders={}, averaged=None))

    def has_jump(self, function: Any) -> Any:
        inputs, zero = self._evaluations.inputs, np.zeros((), self._states.dtype)
        like = jax.ShapeDtypeStruct((), zero.dtype)
        finder = Finder(function, ("x",), Sketch, x=like, inputs=inputs, when=like)
        scored = [operand for node in _weights_in(finder) for operand in node.operands]
        readings = Readings([finder.graph.results, [node for node in scored if node.arguments]])
        switches = [s for s in in_order(finder.facts(readings).jumps) if "when" in s.arguments]
        if not switches:
            return False
        place = Surroundings(zero[None], zero + 1, np.int32(1), None)  # pyright: ignore
        verdicts.warn_of_hidden_comparisons(switches)
        return seen_at(finder, switches, readings, place, inputs).jumps.any()

    def step(self, x: Array, inputs: Any, when: Array) -> Any:
        walk = self._evaluations.walk_with(verdicts.nudged(inputs, _SHARE * x))
        return _step(walk, self._state(x, when), _words(when), when)

    def watched(self, x: Array, inputs: Any, when: Array) -> Any:
        walk: Any = self._evaluations.walk_with(inputs)
        point = walk.transition.layout.joined(self._state(x, when))
        time = when * walk.n_steps.astype(when.dtype)
        params, start = walk.params_at(time), walk.first_start
        rates = [each.integrand(point, params) for each in nodes_of(Integral, walk.recorders)]
        integral = jax.tree.map(lambda a: a.astype(x.dtype) * time, rates[0]) if rates else None
        arrived = coin_of(when)
        f = f_of_state(walk, PathState(point, start, point - start, integral, arrived, time))
        gaps = [each.target(point, params) for each in nodes_of(Arrival, walk.recorders)]
        return f, rates, [gap > 0 for gap in gaps]

    def _state(self, x: Array, when: Array) -> list[Array]:
        own: Any = self._evaluations.walk.transition
        row = (when * _N_STATES).astype(np.int32)
        shape = self._states.shape
        directions = np.random.default_rng(1).normal(size=shape).astype(self._states.dtype)
        still = own.layout.leaves(jnp.asarray(self._states)[row])
        along = own.layout.leaves(jnp.asarray(directions)[row] * self._lengths, as_floats=True)
        each = zip(still, along, self._rides, strict=True)
        return [a + x * change if rides and is_float(a) else a for a, change, rides in each]


def _words(when: Array) -> Array:
    counter = (when * 2**24).astype(np.uint32)
    return jnp.stack(noise.threefry(np.zeros(2, np.uint32), counter, counter))


@compiled
def _trial(walk: Walk) -> tuple[Array, Array]:
    """States from all times of a trial run, and about how far a step changes each entry."""
    n_starts = len(walk.x0) if walk.per_path_starts else _N_STATES
    walk = replace(walk, n_paths=np.uint32(n_starts))
    block = walk.block(jnp.zeros((), np.uint32), Plan(_N_STATES, 1, 1, 1, "cpu"))
    n_steps = jnp.clip(walk.n_steps, 1, _LONGEST_TRIAL)
    stops = jnp.arange(_N_STATES, dtype=np.int32) * n_steps // _N_STATES

    def one_step(n: Array, carry: Any) -> Any:
        before, kept, travelled = carry
        after = walk.take_step(before, block, n)
        kept = jnp.where(jnp.broadcast_to(n <= stops, kept.shape), before.site.x, kept)
        return after, kept, travelled + jnp.nanmean(jnp.abs(after.site.x - before.site.x), axis=-1)

    x = (first := walk.begin(block)).site.x
    _, kept, travelled = lax.fori_loop(np.int32(0), n_steps, one_step, (first, x, 0 * x[..., 0]))
    lengths = travelled / n_steps.astype(x.dtype)
    return jnp.moveaxis(kept, -1, 0), jnp.where(lengths > 0, lengths, 1)
