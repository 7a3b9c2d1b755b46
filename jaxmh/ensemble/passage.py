"""When paths first reach a target."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxmh._support import checks
from jaxmh._support.derivatives import refuse_derivative
from jaxmh._support.pytrees import is_traced
from jaxmh.engine.run import run
from jaxmh.ensemble.observing import arrival_of, with_target_told_to_surface
from jaxmh.ensemble.reaction import NAN_REACTION_WARNING
from jaxmh.ensemble.rejections import Acceptance
from jaxmh.ensemble.setup import Schedule, Setup
from jaxmh.integrators.step import Step


class Passage(NamedTuple):
    """The result of `first_passage`.

    Attributes:
        time: The middle of the step in which each path arrived, 0 if it started there, and `inf`
            if it never did. So the mean is infinite unless all have arrived.
        x: Where each path was at the end of that step, or of the run. If it touched the target
            within the step and came back, that is a little short of the target.
        arrived: Which paths arrived.
    """

    time: Float[Array, " paths"]
    x: Float[Array, "paths *dim"]
    arrived: Bool[Array, " paths"]


def first_passage(
    step: Step | Callable[..., Any],
    key: Array,
    x0: Any,
    params: Any = None,
    *,
    target: Callable[..., Any],
    n_steps: int,
    n_paths: int | None = None,
    reactivity: ArrayLike | Callable[[Any, Any], Any] | None = None,
    schedule: Schedule | None = None,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> Passage:
    """Follow the paths of `simulate` until each has reached a target.

    A crossing within a step from x to y is caught by the Brownian bridge, with probability
    `exp(-g(x) g(y) / (dt grad g . D grad g))`, where `1 / sqrt(D)` is averaged between the path and
    the target, so that D may jump there. It stops when all have arrived, so a generous
    `n_steps` costs nothing. The arguments not listed here are those of `simulate`.

    A target that begins at a model's surface is reached by touching the surface. One that begins
    behind it, however closely, is reached only by crossing.

    Args:
        target: A smooth function `g(x)` or `g(x, params)`, positive until the path has arrived.
        n_steps: The most steps to take.
        reactivity: A number, or a function of `(x, params)`. The target then lies on a wall of
            the `Box` or on a closed surface, and absorbs the flux `reactivity c`. `target` only
            selects the part of the wall that absorbs: where it is 0 or less.

    Returns:
        For each path, the time of its arrival, its last position, and whether it arrived.

    Example:
        >>> step = jaxmh.metropolis(jaxmh.Model(lambda x, p: 0.5), dt=0.01)
        >>> passage = jaxmh.first_passage(
        ...     step, jax.random.key(0), 0.0, target=lambda x: 1 - x**2, n_steps=10**6, n_paths=9999
        ... )
        >>> round(float(passage.time.mean()), 1)
        1.0
    """
    setup = Setup(step, key, x0, params, n_steps, n_paths, schedule, progress, mesh)
    arrival = arrival_of(setup, target, reactivity)
    walk = refuse_derivative(
        with_target_told_to_surface(arrival, setup.walk(arrival=arrival, acceptance=Acceptance())),
        "A sampled passage time is a step function of the parameters, with derivative 0. "
        "Differentiate jaxmh.expectation(lambda s: s.time, ..., target=target) instead, or "
        "jaxmh.analysis.mean_first_passage_time.",
    )
    results = run(walk, setup.job_keeping(1, 3, "Use fewer paths.")).per_path
    setup.check_run(walk, results["acceptance"])
    time, x, arrived = results["arrival"]
    passage = Passage(time, setup.layout.state(x), arrived)
    if not is_traced(passage.time) and not passage.time.any():
        checks.warn(
            "Every path starts arrived, so all times are 0: target is not positive at x0. It must "
            "be positive until the path has arrived. Change its sign, or the start."
        )
    if reactivity is not None and not is_traced(passage.time) and jnp.isnan(passage.time).any():
        checks.warn(NAN_REACTION_WARNING)
    return passage
