"""Paths: where they end, and what they did on the way."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float

from jaxmh._support.derivatives import (
    autodiff_of,
    nan_gradient_where,
    with_derivative_rule,
    with_tangent_of,
)
from jaxmh._support.pytrees import is_traced, replace
from jaxmh._support.refused_tangent import with_refused_tangent
from jaxmh.engine.memory import reversal_of
from jaxmh.engine.run import run
from jaxmh.engine.task import Job
from jaxmh.ensemble.continuity import refuse_jumping_model
from jaxmh.ensemble.evaluations import Evaluations
from jaxmh.ensemble.observing import integral_of
from jaxmh.ensemble.recorders import EndPoint, EstimatorFailure, Frames
from jaxmh.ensemble.rejections import Acceptance
from jaxmh.ensemble.setup import Schedule, Setup
from jaxmh.ensemble.tails import warn_of_heavy_tail
from jaxmh.ensemble.walk import Recorder, Walk
from jaxmh.integrators.smoothness import differentiable
from jaxmh.integrators.step import Step
from jaxmh.step.estimators import Pathwise

_JUMPING_INTEGRAND = (
    "The integral of an integrand that jumps, as booleans and layers do, has no pathwise "
    "derivative. Smooth the jump, as in jax.nn.sigmoid(x / width), or give the integrand to "
    'jaxmh.expectation: its gradient="score" holds at a jump.'
)


class Paths(NamedTuple):
    """The result of `simulate`. What was not asked for is `None`.

    Attributes:
        x: Where each path ended.
        acceptance: The fraction of each path's steps that were accepted.
        trajectory: With `save_every`, each path from its start on.
        times: The times of the saved points.
        integral: With `integrand`, its time integral along each path.
    """

    x: Float[Array, "paths *dim"]
    acceptance: Float[Array, " paths"]
    trajectory: Float[Array, "paths saved *dim"] | None = None
    times: Float[Array, " saved"] | None = None
    integral: Any = None


def simulate(
    step: Step | Callable[..., Any],
    key: Array,
    x0: Any,
    params: Any = None,
    *,
    n_steps: int,
    n_paths: int | None = None,
    save_every: int | None = None,
    integrand: Callable[[Any, Any], Any] | None = None,
    unwrap: bool = False,
    schedule: Schedule | None = None,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> Paths:
    """Run many independent paths. Path `i` depends on the key and on `i` alone.

    Its derivative is the pathwise estimator, which holds on a model with no jump, no mask and no
    barrier, for a continuous function of the paths. For anything else, differentiate `expectation`.

    Args:
        step: A scheme's step, or your own function `step(key, x, params)`, which may return
            `Weighted`. With your own, x may be any pytree, time counts steps, and a step that
            changes x counts as accepted.
        key: A JAX key, typed or legacy.
        x0: With `n_paths`, one point. Without, its first axis runs over paths, in every leaf of a
            pytree. It sets the float type. An `Equilibrium` draws each start from rho.
        params: Any pytree, handed to the model's functions.
        n_steps: The number of steps.
        n_paths: The number of paths that start at `x0`.
        save_every: Keep the start, and the position after every so many steps.
        integrand: `g(x, params)`, any pytree, integrated over time by the trapezoid rule.
        unwrap: Whether the integrand sees x unwrapped across periodic seams.
        schedule: `schedule(t, params) -> params`. Each step uses the parameters of its mid-time,
            and so does the integrand at both ends of that step.
        progress: Show a progress bar. There is none under `jit` or with `mesh`.
        mesh: Split the paths over these devices.

    Returns:
        The end point and the acceptance rate of each path, and whatever else was asked for.

    Example:
        >>> step = jaxmh.metropolis(jaxmh.Model(lambda x, p: 2 + jnp.sin(x)), dt=0.01)
        >>> key = jax.random.key(0)
        >>> jaxmh.simulate(step, key, 0.0, n_steps=20, n_paths=8, save_every=5).trajectory.shape
        (8, 5)
    """
    setup = Setup(step, key, x0, params, n_steps, n_paths, schedule, progress, mesh)
    recorders: dict[str, Recorder] = {"x": EndPoint(), "acceptance": Acceptance()}
    n_frames, remedy = 0, "Use"
    if save_every is not None:
        save_every, n_frames = setup.frames(save_every)
        remedy = f"Raise save_every (now {save_every}), use"
        recorders["trajectory"] = Frames(save_every, n_frames)
    if (integral := integral_of(setup, integrand, unwrap)) is not None:
        recorders["integral"] = integral
    walk = setup.walk(None, **recorders)
    job = setup.job_keeping(
        n_frames + 1, 1, f"{remedy} fewer paths, or stream averages with jaxmh.expectation."
    )

    def rule(walk: Walk, varied: tuple[bool, ...], tangents: list[Array]) -> tuple[Any, Any]:
        differentiable(walk.transition, Pathwise())
        evaluations = Evaluations(walk, varied)
        if evaluations.facts_of_starts().change_density:
            raise ValueError(
                "A parameter changes the rho from which the starts are drawn, and a single path "
                "has no derivative in that. Differentiate jaxmh.expectation instead."
            )
        is_refused = jnp.isnan(refuse_jumping_model(evaluations, Pathwise()))
        rates = jax.tree.leaves(evaluations.results.integrand)
        jumps = [evaluations.integrand_jumps(rate) for rate in rates]
        found = autodiff_of(lambda walk: _pathwise(walk, job, is_refused, jumps))(
            walk, varied, tangents
        )
        warn_of_heavy_tail(walk, job, Pathwise(), varied)
        return found

    results = with_derivative_rule(lambda walk: run(walk, job).per_path, rule)(walk)
    setup.check_run(walk, results["acceptance"])
    results["x"] = setup.layout.state(results["x"])
    if save_every is not None:
        results["trajectory"] = setup.layout.state(results["trajectory"])
        steps = jnp.arange(n_frames, dtype=setup.point.dtype) * save_every
        results["times"] = steps * walk.transition.time_step
    return Paths(**results)


def _pathwise(walk: Walk, job: Job, is_refused: Any, integrand_jumps: Any) -> dict[str, Any]:
    """The same results, in a form whose derivative is the pathwise estimator.

    `is_refused` is False unless it is traced. `integrand_jumps` has a flag for each of its arrays.
    """
    estimator = Pathwise()
    watched = replace(
        walk,
        transition=differentiable(walk.transition, estimator),
        recorders=walk.recorders | {"fails": EstimatorFailure()},
        estimator=estimator,
    )
    watched = replace(watched, reversal=reversal_of(watched, job.n_steps))
    results = run(watched, job, differentiated=True).per_path
    fails = results.pop("fails")
    results = nan_gradient_where(fails | is_refused, results, walk)
    if "integral" in results:
        leaves, structure = jax.tree.flatten(results["integral"])
        results["integral"] = structure.unflatten(map(_unless_it_jumps, leaves, integrand_jumps))
    return results


def _unless_it_jumps(integral: Array, jumps: Any) -> Array:
    if is_traced(jumps):
        return with_tangent_of(integral, integral * jnp.where(jumps, jnp.nan, 1.0))
    return with_refused_tangent(integral, _JUMPING_INTEGRAND) if jumps else integral
