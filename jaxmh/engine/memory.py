"""The memory that one path of a walk needs while it runs, from which blocks get their size."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmh._support.compiling import from_shapes
from jaxmh._support.jaxprs import all_equations, bare, inner_jaxprs
from jaxmh._support.pytrees import is_float
from jaxmh.engine.backend import Plan
from jaxmh.engine.cpu.components import MOST_AXES

_PROBE = 1021  # A prime number of paths, by which the arrays that grow with a block are told.
_LIVE_COPIES = 4  # So many of a step's largest arrays are held at once.
_KEPT_SHARE = 0.5  # The share of a step's numbers that reverse mode needs again, at most.
_KEPT_SITES = 5  # To take a step again, it needs as much as so many sites.
_LIGHT_STEP = 256  # Up to so many numbers, a step is kept sooner than it is taken again.
_LONGEST_RETAKEN = 1024  # A run with more steps takes them all once more, to save memory.


class Reversal(NamedTuple):
    """How reverse mode goes back through a walk."""

    n_steps: int  # It needs to know the length of its loop.
    segment: int  # So many steps are kept at a time. Of the others only checkpoints are.
    retakes_steps: bool  # Whether only a step's start is kept, from which it is taken again.
    kept: int  # The numbers that one path keeps for each step of a segment.
    width: int  # Those that it has in the largest array of a step, as in a network's layer.


class _Sizes(NamedTuple):
    """The numbers of one path in the arrays of floats that a step computes."""

    largest: int
    total: int
    site: int


def reversal_of(walk: Any, n_steps: int) -> Reversal:
    sizes = _sizes_in_a_step(walk)
    # The score evaluates the model twice in a step, and only once if it can take that step again.
    retakes = sizes.total > _LIGHT_STEP or (
        walk.estimator.name == "score" and n_steps <= _LONGEST_RETAKEN
    )
    segment = max(2 * math.isqrt(n_steps), _LONGEST_RETAKEN * retakes)
    kept = _KEPT_SITES * sizes.site if retakes else int(_KEPT_SHARE * sizes.total)
    return Reversal(n_steps, max(1, min(n_steps, segment)), retakes, kept, sizes.largest)


def bytes_per_path(walk: Any, platform: str) -> int:
    """An estimate from one traced step. It errs on the large side."""
    if (reversal := walk.reversal) is not None:
        numbers = _LIVE_COPIES * reversal.width + reversal.kept * reversal.segment
    elif platform == "cpu" and math.prod(walk.point_shape) <= MOST_AXES:
        return 0  # A CPU's block of such points is always small, so the step is not traced again.
    else:
        numbers = _LIVE_COPIES * _sizes_in_a_step(walk).largest
    return numbers * walk.x0.dtype.itemsize


@from_shapes
def _sizes_in_a_step(walk: Any) -> _Sizes:
    def block_of(walk: Any) -> Any:
        return walk.block(np.uint32(0), Plan(_PROBE, 1, 1, 1, "cpu"))

    state = jax.eval_shape(lambda walk: walk.begin(block_of(walk)), walk)
    traced = jax.make_jaxpr(lambda walk, state: walk.take_step(state, block_of(walk), walk.n_steps))
    arrays: list[Any] = [
        result.aval
        for eqn in all_equations(bare(traced(walk, state)))
        if not inner_jaxprs(eqn) and eqn.primitive.name != "dynamic_update_slice"  # It is in place.
        for result in eqn.outvars
    ]
    # The integers are nearly all inside the hash of the noise, and are not kept.
    sizes = [a.size // _PROBE for a in arrays if is_float(a) and a.size % _PROBE == 0]
    site = sum(a.size for a in jax.tree.leaves(state.site)) // _PROBE
    return _Sizes(max(sizes), sum(sizes), site)
