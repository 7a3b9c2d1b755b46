"""The keyword `sampling`: its checks, and the stretch of a run that even sampling covers."""

import math
from typing import Any, Literal, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh._support.compiling import compiled
from jaxmh._support.derivatives import held
from jaxmh._support.pytrees import nodes_of, replace
from jaxmh.engine import even, noise
from jaxmh.engine.contexts import outside_trace
from jaxmh.engine.even import EvenNoise
from jaxmh.engine.run import run
from jaxmh.engine.task import Job
from jaxmh.ensemble.arrival import Arrival
from jaxmh.ensemble.states import State
from jaxmh.ensemble.walk import Averaged, Walk

Sampling = Literal["independent", "sobol"]

_PILOT_PATHS = 256
_SHORT_RUN = 64  # So few steps are spanned whole, since a pilot would not repay its compilation.
_MEAN_TIMES = 2  # Within so many mean passage times, six paths in seven have arrived, or more.


def check_sampling(sampling: Any) -> None:
    if not (isinstance(sampling, str) and sampling in get_args(Sampling)):
        raise ValueError(f"sampling must be one of {get_args(Sampling)}, not {sampling!r}.")


def sampled(walk: Walk, job: Job, sampling: Sampling) -> tuple[Walk, Job]:
    """A walk of independent paths and its job, changed to this way of sampling."""
    check_sampling(sampling)
    if sampling == "independent":
        return walk, job
    layout = walk.source.layout
    if isinstance(layout, noise.KeyLayout):
        raise ValueError(
            'sampling="sobol" needs a scheme\'s step. A step of your own draws its noise from a '
            "key, which cannot be spread evenly. Leave sampling out."
        )
    if (n_axes := math.prod(layout.shape)) > even.MOST_EVEN_AXES:
        raise ValueError(
            f'sampling="sobol" takes up to {even.MOST_EVEN_AXES} axes, not {n_axes}. Leave it out.'
        )
    # The scramblings take the paths in turn, so a pattern in the order of the starts would distort
    # the standard error. They are shuffled.
    if walk.per_path_starts:
        with outside_trace(unless_traced=walk.x0):
            walk = replace(walk, x0=walk.x0[np.random.default_rng(0).permutation(job.n_paths)])
    source = EvenNoise.over(layout, job.n_steps)
    if job.n_steps > _SHORT_RUN and (arrivals := nodes_of(Arrival, walk.recorders)):
        source = _until_most_have_arrived(source, walk, job, arrivals[0])
    job = job.holding(even.N_STRETCHES * n_axes, layout.dtype)
    return replace(walk, source=source), job._replace(block_multiple=source.n_groups)


class _StepsTaken(Averaged):
    def rows(self, walk: Walk, results: dict[str, Any], state: State) -> Array:
        steps = results["arrival"][0] / walk.transition.time_step
        return jnp.fmin(steps, walk.n_steps.astype(steps.dtype))[None]


def _until_most_have_arrived(
    source: EvenNoise, walk: Walk, job: Job, arrival: Arrival
) -> EvenNoise:
    """With a target, `n_steps` may be a mere cap. So a few paths are sent ahead.

    They have noise of their own, and any span gives each path its law. So this adds no bias.
    """
    n_paths = min(job.n_paths, _PILOT_PATHS)
    pilot = replace(
        walk,
        key_words=np.zeros(2, np.uint32),
        stream_id=noise.PILOT_STREAM,
        n_paths=np.uint32(n_paths),
        recorders={"arrival": arrival},
        averaged=_StepsTaken(),
    )
    pilot = held(pilot)
    with outside_trace(unless_traced=pilot):
        taken: Any = run(pilot, Job(n_paths, job.n_steps, False, job.mesh)).moments
        return _shortened(source, taken.mean)


@compiled
def _shortened(source: EvenNoise, mean_steps: Array) -> EvenNoise:
    return source.shortened_to(_MEAN_TIMES * mean_steps[0])
