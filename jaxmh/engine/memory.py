"""The memory that one path of a walk needs while it runs, from which blocks get their size."""

import math
from typing import Any

import jax
import numpy as np

from jaxmh._support.compiling import from_shapes
from jaxmh._support.jaxprs import all_equations, bare, inner_jaxprs
from jaxmh._support.pytrees import is_float
from jaxmh.engine.backend import Plan
from jaxmh.engine.cpu.components import MOST_AXES

_PROBE = 1021  # A prime number of paths, by which the arrays that grow with a block are told.
_LIVE_COPIES = 4  # So many of a step's largest arrays are held at once.
_KEPT_SITES = 4  # For each step, reverse mode keeps as much as so many sites, and some numbers.
_KEPT_NUMBERS = 4


def bytes_per_path(walk: Any, platform: str) -> int:
    """An estimate from one traced step. It errs on the large side."""
    if not walk.static_n_steps and platform == "cpu" and math.prod(walk.point_shape) <= MOST_AXES:
        return 0  # A CPU's block of such points is always small, so the step is not traced again.
    largest, site = _sizes_in_a_step(walk)
    kept = (_KEPT_SITES * site + _KEPT_NUMBERS) * walk.ideal_segment if walk.static_n_steps else 0
    return (_LIVE_COPIES * largest + kept) * walk.x0.dtype.itemsize


def width_of(walk: Any) -> int:
    """How many numbers one path has in the largest array of a step, as in a network's layer."""
    return _sizes_in_a_step(walk)[0]


@from_shapes
def _sizes_in_a_step(walk: Any) -> tuple[int, int]:
    """The numbers that one path has in the largest array of floats of a step, and in its site."""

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
    return max(sizes), sum(a.size for a in jax.tree.leaves(state.site)) // _PROBE
