"""Ramps, such as sigmoids, which are smooth but may be so steep that they act as jumps.

A ramp's steepness is the number of times that its width goes into a step. The limits below differ
since their verdicts do: the first only chooses the better of two right methods, and the others
refuse a gradient, which a smooth model must keep.
"""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmh._support.field import Point
from jaxmh._support.pytrees import is_traced
from jaxmh.engine.backend import compiled_quickly
from jaxmh.switches.facts import Switch, in_order
from jaxmh.switches.finder import Finder
from jaxmh.switches.probes import Probes, Surroundings, probes_around
from jaxmh.switches.survey import Subject, subject_of

STEEP = 50  # From here on, a ramp rides in the frame as a jump does, which has less variance.
UNSAMPLED = 1000  # From here on, a few paths or a likelihood's points may all miss its slope.
# A single move is judged by its own length, and the longest span four step lengths.
UNSAMPLED_BY_ONE_MOVE = 4 * UNSAMPLED
_NEARBY = 3  # In step lengths. A ramp's steepness is measured so near to its middle.


def steepness_of(
    finder: Finder, ramps: Iterable[Switch], place: Surroundings, inputs: Any
) -> dict[Switch, Any]:
    """For each ramp, how many times its width goes into a step. It is NumPy's unless traced."""
    if not (ramps := in_order(ramps)):
        return {}
    subject = subject_of(finder, ramps, None, place.box, place.step, inputs)
    found = _steepness(subject, *lax.stop_gradient((place, inputs)))
    return dict(zip(ramps, found if is_traced(found) else np.asarray(found), strict=True))


@compiled_quickly
def _steepness(subject: Subject, place: Surroundings, inputs: Any) -> Array:
    def at(probe: Probes) -> Array:
        def g(x: Point) -> tuple[Array, Array]:
            return (subject.sides(x, {"inputs": inputs, "when": probe.when})[0],) * 2

        slopes, values = jax.jacfwd(g, has_aux=True)(probe.x)
        rises = jnp.abs(slopes.reshape(len(values), -1) * place.step.reshape(1, -1)).max(axis=1)
        return jnp.where(jnp.abs(values) < _NEARBY * rises, rises, 0)

    found = jax.vmap(at)(probes_around(place.starts, place.step, place.box, place.n_steps))
    return jnp.stack([each.max() for each in jnp.split(found, np.cumsum(subject.sizes)[:-1], 1)])
