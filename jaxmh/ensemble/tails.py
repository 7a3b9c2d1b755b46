"""A warning of pathwise and hybrid gradients that rest on paths too rare to be sampled.

Both follow how a small change moves each path. On top of a barrier such a change grows
exponentially, so the few paths that linger there carry much of the gradient. A sample that lacks
them has a wrong mean and a small standard error, and looks sound.

So a pilot run pushes its paths a little at every step, and records the largest response of each.
That sees a path which was on a barrier at any time, and not only at the end. If the share of the
responses above r falls as `r^(-1 / index)`, an index of 1/2 or more means an infinite variance.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmh._support import checks
from jaxmh._support.point_sample import sample_of
from jaxmh._support.pytrees import is_inside_trace, replace
from jaxmh.engine.backend import Plan
from jaxmh.engine.run import run
from jaxmh.engine.staging import equations_of
from jaxmh.engine.task import Job, Output, Task
from jaxmh.ensemble.over_paths import over_paths
from jaxmh.ensemble.walk import Walk
from jaxmh.step.estimators import Estimator

# The pilot has about as many paths as the run, within these limits, so that it meets the barriers
# that the run does. If it is cheap, with so many steps of a scalar in all, it has more.
_FEWEST_PATHS, _MOST_PATHS = 256, 2**16
_CHEAP_STEPS, _MOST_CHEAP_PATHS = 2**22, 2048
_N_LARGEST = 32  # So many of the largest responses give the index, to a sixth of itself.
_HEAVY = 0.42  # One such error below 1/2. Coarse steps in a single well give up to about 0.4.


class _Pilot(Task):
    """The largest response of each coordinate of each path to a steady push."""

    walk: Walk

    def bytes_per_path(self, platform: str) -> int:
        return 2 * self.walk.bytes_per_path(platform)

    def run_block(self, first: Array, plan: Plan) -> Output:
        walk, block = self.walk, self.walk.block(first, plan)
        start = walk.begin(block)
        x = start.site.x
        # The same push on all axes would only shift a chain of beads as a whole.
        push = np.random.default_rng(0).normal(size=(*x.shape[:-1], 1)).astype(x.dtype)
        # A `custom_vjp` has no forward mode. The transposed step stretches by as much.
        transposes = any(eqn.primitive.name == "custom_vjp_call" for eqn in equations_of(walk))

        def one_step(n: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            def moved(x: Array) -> Array:
                site = over_paths(lambda x: walk.transition.site(x, walk.params_at(n)))(x)
                return walk.take_step(start._replace(site=site), block, n).site.x

            x, response, largest = carry
            if transposes:
                x, pull_back = jax.vjp(moved, x)
                (response,) = pull_back(response + push)
            else:
                x, response = jax.jvp(moved, (x,), (response + push,))
            return x, response, jnp.fmax(largest, jnp.abs(response))

        zeros = jnp.zeros_like(x)
        largest = lax.fori_loop(np.int32(0), walk.n_steps, one_step, (x, zeros, zeros))[2]
        return Output(largest.reshape(-1, plan.block_size).T, None)


def warn_of_heavy_tail(walk: Walk, job: Job, estimator: Estimator, varied: Sequence[bool]) -> None:
    """Warn if a derivative in the `varied` leaves may have an infinite variance.

    Nothing is checked if the walk is traced.
    """
    moves_paths = np.any(
        np.array(varied) & walk.leaves_in("transition", "x0", "params", "schedule")
    )
    if not (estimator.needs_smooth_model and moves_paths) or is_inside_trace(walk):
        return
    if walk.x0.is_fully_addressable and _tail_index(walk, job, estimator) > _HEAVY:
        checks.warn(
            f"The {estimator.name} gradient rests on rare paths, along which a small change grows "
            "exponentially, as it does on top of a barrier. Most samples miss them, so the "
            "gradient may be off by many times its standard error. Differentiate "
            'jaxmh.expectation with gradient="score" instead.'
        )


def _tail_index(walk: Walk, job: Job, estimator: Estimator) -> float:
    """Hill's estimate of the index, on the axis where it is largest."""
    cost = max(1, job.n_steps) * math.prod(walk.point_shape) ** 3  # As for a full tensor.
    wanted = max(job.n_paths, min(_CHEAP_STEPS / cost, _MOST_CHEAP_PATHS))
    n_paths = 2 ** round(math.log2(np.clip(wanted, _FEWEST_PATHS, _MOST_PATHS)))
    walk = jax.device_get(walk)  # The pilot runs on one device, wherever the inputs lie.
    pilot = replace(
        walk,
        key_words=np.zeros(2, np.uint32),  # So the verdict is the same for every key.
        x0=sample_of(np.asarray(walk.x0), n_paths) if walk.per_path_starts else walk.x0,
        n_paths=np.uint32(n_paths),
        recorders={},
        averaged=None,
        estimator=estimator,
    )
    largest = np.asarray(run(_Pilot(pilot), Job(n_paths, job.n_steps, False, None)).per_path)
    if np.isinf(largest).any():
        return np.inf
    top = np.log(
        np.sort(np.maximum(largest, np.finfo(largest.dtype).tiny), axis=0)[-_N_LARGEST - 1 :]
    )
    return float(np.max(np.mean(top[1:] - top[0], axis=0)))
