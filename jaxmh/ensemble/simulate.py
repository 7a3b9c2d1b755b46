"""Paths: where they end, and what they did on the way."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxmh import _checks
from jaxmh._derivatives import autodiff_of, spoil, with_rule
from jaxmh._pytree import is_float, replace
from jaxmh._staging import Staged
from jaxmh.ensemble.run import check_memory, run
from jaxmh.ensemble.setup import Schedule, Setup, warn_if_rarely_accepted
from jaxmh.ensemble.walk import State, Walk, acceptance, is_lost, over_paths
from jaxmh.schemes import estimators
from jaxmh.schemes.base import Step
from jaxmh.schemes.state import Estimator, Move, Site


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


class Recording(Walk):
    """Its record is the saved points, and the integral with its rounding error."""

    _static = (*Walk._static, "save_every", "n_saved")

    save_every: int | None
    n_saved: int
    integrand: Staged | None

    def _rate(self, x: Array, n: Any) -> Any:
        integrand = self.integrand
        if integrand is None:
            return None
        rate = over_paths(lambda x: integrand(x, self.params_at(n)))(x)
        return jax.tree.map(lambda a: a.astype(x.dtype) * self.step.dt, rate)

    def open_record(self, site: Site) -> Any:
        saved = None
        if self.save_every:  # The spare last row takes the steps after the last save.
            saved = jnp.broadcast_to(site.x, (self.n_saved + 1, *site.x.shape))
        total = jax.tree.map(lambda a: a / 2, self._rate(site.x, 0))  # The trapezoid rule.
        return saved, total, jax.tree.map(jnp.zeros_like, total)

    def keep(self, state: State, move: Move, n: Array, paths: Array) -> Any:
        saved, total, lost = state.record
        if self.save_every:
            saved = lax.dynamic_update_index_in_dim(saved, move.site.x, n // self.save_every + 1, 0)
        term = jax.tree.map(jnp.add, self._rate(move.site.x, n + 1), lost)
        new = jax.tree.map(jnp.add, total, term)
        return saved, new, jax.tree.map(lambda t, a, b: t - (b - a), term, total, new)

    def finish(self, state: State, live: Array) -> tuple[Any, None]:
        saved, total, _ = state.record
        lost = is_lost(state.site)
        integral = jax.tree.map(
            lambda a, end: jnp.where(lost, jnp.nan, a - end / 2),
            total,
            self._rate(state.site.x, self.n_steps),
        )
        trajectory = None if saved is None else saved[:-1]
        paths = Paths(state.site.x, acceptance(state, self.n_steps), trajectory, None, integral)
        failed = None if state.weight is None else lost | jnp.isnan(state.weight)
        return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), (paths, failed)), None


def simulate(
    step: Step | Callable[..., Any],
    key: Array,
    x0: ArrayLike,
    params: Any = None,
    *,
    n_steps: int,
    n_paths: int | None = None,
    save_every: int | None = None,
    integrand: Callable[[Any, Any], Any] | None = None,
    schedule: Schedule | None = None,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> Paths:
    """Run many independent paths. Path `i` depends on the key and on `i` alone.

    Its derivative is the pathwise estimator, which holds on a model with no jump and no mask,
    for a continuous function of the paths. For anything else, differentiate `expectation`.

    Args:
        step: A scheme's step, or your own function `step(key, x, params)`. With your own, time
            counts steps, and a step that changes x counts as accepted.
        key: A JAX key, typed or legacy.
        x0: With `n_paths`, one point. Without, its first axis runs over paths. It sets the float
            type.
        params: Any pytree, handed to the model's functions.
        n_steps: The number of steps.
        n_paths: The number of paths that start at `x0`.
        save_every: Keep the start, and the position after every so many steps.
        integrand: `g(x, params)`, any pytree, integrated over time by the trapezoid rule.
        schedule: `schedule(t, params) -> params`. Each step uses the parameters of its mid-time.
        progress: Show a progress bar. There is none under `jit` or with `mesh`.
        mesh: Split the paths over these devices.

    Example:
        >>> step = jaxmh.metropolis(jaxmh.Model(lambda x, p: 2 + jnp.sin(x)), dt=0.01)
        >>> key = jax.random.key(0)
        >>> jaxmh.simulate(step, key, 0.0, n_steps=20, n_paths=8, save_every=5).trajectory.shape
        (8, 5)
    """
    setup = Setup(step, key, x0, params, n_steps, n_paths, schedule, progress, mesh)
    if save_every is not None:
        save_every = _checks.count("save_every", save_every, 1, 2**31 - 1)
    n_saved = setup.job.n_steps // save_every + 1 if save_every else 0
    staged = None if integrand is None else setup.stage("integrand", integrand, with_params=True)
    walk = setup.walk(Recording, save_every=save_every, n_saved=n_saved, integrand=staged)
    numbers = (n_saved + 1) * math.prod(setup.point.shape) + 1
    job = setup.job._replace(path_bytes=numbers * setup.point.dtype.itemsize)
    remedy = f"Raise save_every (now {save_every}), use" if save_every else "Use"
    check_memory(job, f"{remedy} fewer paths, or stream averages with jaxmh.expectation.")

    def pathwise(walk: Recording) -> Paths:
        step = estimators.checked(walk.step, "pathwise")
        changes = {"step": step, "estimator": Estimator("pathwise"), "fixed_steps": job.n_steps}
        paths, failed = run(replace(walk, **changes), job)[0]
        smooth = staged is None or (
            all(map(is_float, staged.results)) and not staged.calls("_layers")
        )
        paths = spoil(paths, failed, walk)
        return paths if smooth else paths._replace(integral=spoil(paths.integral, ~failed, walk))

    paths = with_rule(lambda walk: run(walk, job)[0][0], autodiff_of(pathwise))(walk)
    warn_if_rarely_accepted(walk.step, paths.acceptance)
    if save_every:
        counts = jnp.arange(n_saved, dtype=setup.point.dtype) * save_every
        paths = paths._replace(times=counts * walk.step.dt)
    return paths
