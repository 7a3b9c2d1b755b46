"""Switches in an answer that has no paths, such as a quadrature or a likelihood.

Such an answer is differentiated by JAX itself, which says only later in what. So the switches are
found for all that is traced, and are judged when a derivative is taken.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmh._support.derivatives import refuse_derivative, when_differentiated, with_tangent_of
from jaxmh._support.field import Point
from jaxmh._support.pytrees import is_traced, replace, take_leaves
from jaxmh.domain import Box
from jaxmh.engine.staging import as_written
from jaxmh.switches import conflicts, verdicts
from jaxmh.switches.facts import Switch, in_order
from jaxmh.switches.finder import Finder
from jaxmh.switches.frame import Frame, frame_of
from jaxmh.switches.probes import Surroundings
from jaxmh.switches.ramps import STEEP, UNSAMPLED, steepness_of
from jaxmh.switches.survey import Readings, subject_of
from jaxmh.switches.verdicts import Judged

# The frame of a line dies away over this share of it. A kink, or a switch that is no jump, has this
# small weight in it, and so gives way to a jump in the same place.
_REACH, _WEAK = 0.1, 1e-3
_STEPS_IN_A_LINE, _N_STARTS = 300, 64  # A survey takes the line to have so many steps and starts.

SECOND_DERIVATIVE = (
    "A second derivative in a parameter that moves a jump, or the grid of fields.interpolate, "
    "would be wrong. Take finite differences of the gradient."
)

Reader = Callable[[Any, Point], Readings]


class Switches:
    """The switches of `read(tree, x)`.

    Attributes:
        inputs: The traced leaves of `tree`. A derivative may be taken after the present trace has
            ended, so nothing else here is traced.
    """

    def __init__(self, read: Reader, tree: Any, x: Any) -> None:
        self.inputs, put_back = take_leaves(tree, list(map(is_traced, jax.tree.leaves(tree))))
        self.finder = Finder(
            lambda x, inputs, when: read(as_written(put_back(inputs)), x),
            x=x,
            inputs=lax.stop_gradient(self.inputs),
            when=np.zeros((), x.dtype),
        )
        self.facts = self.finder.facts(self.finder.graph.results)

    def moved_by(self, varied: list[bool]) -> set[Switch]:
        """Those that depend on some of the inputs."""
        nodes = set(take_leaves(self.finder.graph.arguments["inputs"], varied)[0])
        return {s for s in self.facts.switches | self.facts.ramps if s.facts.smooth_in & nodes}

    def judged(
        self, inputs: Any, moved: set[Switch], place: Surroundings, in_doubt: bool
    ) -> Judged:
        """The verdicts that matter if these switches move. `in_doubt` is that on a steep ramp."""
        finder, inputs = self.finder, lax.stop_gradient(inputs)
        limit = STEEP if in_doubt else UNSAMPLED
        steepness = steepness_of(finder, moved & self.facts.ramps, place, inputs)
        found = verdicts.steeper_than(limit, steepness)
        if moved & (self.facts.jumps | self.facts.masks):
            return found.beside(
                verdicts.judged(finder, finder.graph.results, place, inputs, in_doubt)
            )
        return found

    def without_second_derivative(self, inputs: Any, varied: list[bool], jumps: Any) -> Array:
        """1, whose derivative is refused if a table moves or `jumps` holds; or NaN, if traced."""
        leaves = take_leaves(inputs, varied)[0]
        if jumps is True or any(s.declared for s in self.moved_by(varied)):
            leaves = refuse_derivative(leaves, SECOND_DERIVATIVE)
        total = sum(jnp.sum(leaf).astype(float) for leaf in leaves)
        return with_tangent_of(jnp.ones(()), total * jnp.where(jumps, jnp.nan, 0.0))


def frame_on_line(read: Reader, tree: Any, low: Any, high: Any, params: Any = ()) -> Frame | None:
    """The frame in which a quadrature's nodes ride, or None if no switch can move.

    `params` is the part of `tree` that holds the user's parameters.
    """
    if not is_traced(tree):
        return None
    x = jax.ShapeDtypeStruct((), low.dtype)
    found = Switches(read, tree, x)
    if not found.moved_by([True] * len(found.inputs)):
        return None
    used = [
        switch
        for switch in in_order(found.facts.switches | found.facts.ramps)
        if switch.formula is not None
    ]
    ends = lax.stop_gradient((low, high))
    frame = frame_of(found.finder, used, found.inputs, _REACH * (ends[1] - ends[0]))
    is_param = [any(leaf is each for each in params) for leaf in found.inputs]
    without_inputs = replace(frame, inputs=None, reach=None)

    def strengths(given: Any, varied: list[bool]) -> list[Array]:
        (inputs, (low, high)), varied = given, varied[:-2]  # The last two are the line's ends.
        moved = found.moved_by(varied)
        if not moved:
            return [jnp.zeros((), x.dtype)] * len(used)
        place = _along_line(low, high)
        judged = found.judged(inputs, moved, place, in_doubt=True)
        jumps = judged.any(moved.__contains__)
        factor = verdicts.refuse_hidden_jumps(judged, jumps, moved.__contains__)
        factor *= found.without_second_derivative(inputs, varied, jumps)
        flags = dict(zip(*judged, strict=True))
        # What only feeds a jump, as the kink of `abs(x) < a` does, gives way too.
        result = [jnp.where(flags.get(s, False), 1, _WEAK).astype(x.dtype) for s in used]
        if jumps is not False:
            fixed = lax.stop_gradient(inputs)
            own = replace(
                without_inputs, inputs=fixed, reach=_REACH * (high - low), strengths=result
            )
            subject = subject_of(found.finder, used, None, place.box, place.step, fixed)
            are_free = all(take_leaves(is_param, varied)[0])
            direction = conflicts.trial_direction(fixed, varied, are_free, place.step)
            conflicts.warn_if_coinciding(subject, own, place, direction, 0.0)
        return [each * factor for each in result]

    plain = [np.zeros((), x.dtype)] * len(used)
    return replace(frame, strengths=when_differentiated(strengths, (found.inputs, ends), plain))


def _along_line(low: Array, high: Array) -> Surroundings:
    starts = low + (high - low) * np.linspace(0, 1, _N_STARTS, dtype=low.dtype)
    box = replace(Box(0, 1), lower=low, upper=high)
    return Surroundings(starts, (high - low) / _STEPS_IN_A_LINE, np.int32(1), box)
