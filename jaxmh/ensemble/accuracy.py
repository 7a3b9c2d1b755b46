"""Expectations with an estimate of the time step's error: extrapolated, or to a tolerance."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxmh._support import checks
from jaxmh._support.pytrees import is_inside_trace
from jaxmh.engine.noise import MAX_PATHS
from jaxmh.ensemble.equilibrium import Equilibrium
from jaxmh.ensemble.ladder import Ladder, Scheme
from jaxmh.integrators.step import Step
from jaxmh.model import Model, check_point

_PILOT_PATHS = 2**15  # The fewest paths of a run.
_BIAS_SAFETY = 1.25  # Errors often fall a little slower than sqrt(dt) at first.
_THREE_RUNS = 1 + 4 + 16  # The cost of the three runs that estimate a bias, in units of the first.


class Extrapolated(NamedTuple):
    """The result of `extrapolate`. Each field is shaped like `f`'s result.

    Attributes:
        mean: The estimate at dt = 0.
        stderr: Its standard error from sampling.
        bias: A cautious estimate of the size of the time step's error that is left. It holds
            sampling noise too, so it is seldom far below `stderr`.
    """

    mean: Any
    stderr: Any
    bias: Any


class Refined(NamedTuple):
    """The result of `refine`: its last run.

    Attributes:
        mean: The estimate, shaped like `f`'s result.
        stderr: Its standard error from sampling.
        bias: A cautious estimate of the size of the time step's error; `inf` if there is none.
        converged: Whether `bias + 3 stderr` is within the tolerance.
        dt: The time step.
        n_steps: The number of steps.
        n_paths: The number of paths.
    """

    mean: Any
    stderr: Any
    bias: Any
    converged: bool
    dt: float
    n_steps: int
    n_paths: int


def extrapolate(
    f: Callable[[Any], Any],
    scheme: Scheme,
    model: Model,
    key: Array,
    x0: Any,
    params: Any = None,
    *,
    t: ArrayLike,
    n_steps: Sequence[int],
    n_paths: int | None = None,
    order: float | None = None,
    n_times: int | None = None,
    **options: Any,
) -> Extrapolated:
    """`E f(X(t))`, extrapolated to dt = 0 from independent runs (Richardson).

    Each run after the first removes one more power of dt. One extra, coarser run tells how much
    bias is left. It can be differentiated like `expectation`, whose other arguments it takes.

    Args:
        scheme: A scheme, such as `jaxmh.metropolis`.
        t: The time.
        n_steps: Two or more numbers of steps. A ratio of 4 works well.
        order: The leading power of dt; by default the scheme's order on a smooth model. Where the
            model jumps, pass 0.5.
        n_times: If given, the results gain a first axis that holds time 0 and this many equally
            spaced times up to `t`.

    Returns:
        The extrapolated mean, its standard error, and an estimate of the bias that is left.

    Example:
        >>> result = jaxmh.extrapolate(
        ...     jnp.square, jaxmh.metropolis, jaxmh.Model(lambda x, p: 2 + jnp.sin(x)),
        ...     jax.random.key(0), 0.0, t=1.0, n_steps=[16, 64], n_paths=10**5,
        ... )
        >>> bool(abs(result.mean - 3.75082) < result.bias + 3 * result.stderr)
        True
    """
    ladder = Ladder(f, scheme, model, key, x0, params, t, options, n_times)
    counts = ladder.counts(n_steps)
    fewest = ladder.n_times or 1
    if counts[0] < 2 * fewest:
        raise ValueError(
            f"n_steps = {n_steps} leaves no room for a coarser run. Start from {2 * fewest}."
        )
    power = ladder.step(counts[0]).order if order is None else checks.positive("order", order)
    counts = [fewest * max(1, counts[0] ** 2 // counts[1] // fewest), *counts]
    runs = [ladder.run(n, n_paths) for n in counts[1:]]
    with checks.trial():  # The extra run is meant to be poor.
        runs.insert(0, ladder.run(counts[0], n_paths))
    fine, coarse = (
        np.append(0, _weights(counts[1:], power)),
        np.append(_weights(counts[:-1], power), 0),
    )
    # Whatever the true order, what is left falls at least as sqrt(dt).
    left = (fine - coarse) / (math.sqrt(min(np.divide(counts[1:], counts[:-1]))) - 1)

    def combined(weights: np.ndarray, field: str, join: Callable[[list[Array]], Array]) -> Any:
        def one(*values: Array) -> Array:
            return join([w * a for w, a in zip(weights.tolist(), values, strict=True) if w])

        return jax.tree.map(one, *(getattr(run, field) for run in runs))

    def norm(terms: list[Array]) -> Array:
        return jax.lax.stop_gradient(jnp.abs(functools.reduce(jnp.hypot, terms)))

    return Extrapolated(
        combined(fine, "mean", lambda terms: sum(terms[1:], terms[0])),
        combined(fine, "stderr", norm),
        combined(left, "mean", lambda terms: norm([sum(terms[1:], terms[0])])),
    )


def _weights(counts: Sequence[int], order: float) -> np.ndarray:
    """Richardson's weights: they sum to 1, and cancel `dt^order`, `dt^(order + 1/2)` and so on."""
    if order == np.inf:
        return np.eye(len(counts))[-1]
    powers = np.append(0, order + np.arange(len(counts) - 1) / 2)
    return np.linalg.solve(np.divide(counts[0], counts) ** powers[:, None], powers == 0)


def refine(
    f: Callable[[Any], Any],
    scheme: Scheme,
    model: Model,
    key: Array,
    x0: Any,
    params: Any = None,
    *,
    t: float,
    tolerance: float,
    budget: float = 1e10,
    n_times: int | None = None,
    **options: Any,
) -> Refined:
    """`E f(X(t))` from a point or an `Equilibrium` within a tolerance: it finds dt and the paths.

    It quarters dt until the last three runs show that the error is small enough. If the budget
    runs out first, it warns and sets `converged` to false. It cannot be traced, and cannot see
    that a scheme converges to another process, as `euler_maruyama` does at a jump. Its other
    arguments are those of `expectation`.

    Args:
        scheme: A scheme, such as `jaxmh.metropolis`.
        t: The time.
        tolerance: The largest absolute error of any number that `f` returns.
        budget: The most steps to take, summed over all paths and runs.
        n_times: As in `extrapolate`.

    Returns:
        The last run's estimate with its errors and sizes, and whether it met the tolerance.

    Example:
        >>> result = jaxmh.refine(
        ...     jnp.square, jaxmh.metropolis, jaxmh.Model(lambda x, p: 2 + jnp.sin(x)),
        ...     jax.random.key(0), 0.0, t=1.0, tolerance=0.3,
        ... )
        >>> result.converged, bool(abs(result.mean - 3.75082) < 0.3)
        (True, True)
    """
    ladder = Ladder(f, scheme, model, key, x0, params, t, options, n_times)
    tolerance, budget = checks.positive("tolerance", tolerance), checks.positive("budget", budget)
    if is_inside_trace((ladder.time, tolerance, budget, key, x0, params)):
        raise TypeError("refine cannot be traced. Call it once, and pass its dt to expectation.")
    if budget < 100 * _PILOT_PATHS:
        raise ValueError(
            f"budget = {budget:g} steps is too small. Allow {100 * _PILOT_PATHS} or more."
        )
    fewest = 4 if ladder.n_times is None else ladder.n_times * -(-4 // ladder.n_times)
    if budget < fewest * _PILOT_PATHS:
        raise ValueError(f"budget = {budget:g} steps is too small for n_times = {n_times}.")
    _check_single_start(ladder, fewest)
    n_steps, n_paths, spent, means, result = fewest, _PILOT_PATHS, 0, [], None
    doubts, other_warnings, deviation = [], [], math.nan
    while spent + n_steps * n_paths <= budget and n_steps < 2**30:
        with checks.trial() as findings:
            run = ladder.run(n_steps, n_paths, repeat=n_paths)
        spent += n_steps * n_paths
        doubts = [message for message, kind in findings if kind is checks.AccuracyWarning]
        other_warnings = [each for each in findings if each[1] is not checks.AccuracyWarning]
        (mean, shaped), noise = ravel_pytree(run.mean), float(ravel_pytree(run.stderr)[0].max())
        # The paths that make the standard error a tenth of the tolerance. An f that never varied
        # may be a rare event, whose probability is then below 3 / n_paths (the rule of three).
        needed = n_paths * (10 * noise / tolerance) ** 2 if noise else 3 / tolerance
        # Paths that are stuck, or blow up, agree with each other and mean nothing.
        poor = doubts or not math.isfinite(needed)
        means = [] if poor else [*means[-2:], np.asarray(mean)]
        changes = (
            np.abs(np.diff(means, axis=0)) if len(means) == 3 else np.full((2, mean.size), np.inf)
        )
        bias = _BIAS_SAFETY * np.maximum(changes[1], changes[0] / 2)
        met = bool(bias.max() + 3 * noise <= tolerance and needed < 4 * n_paths)
        sizes = (ladder.time / n_steps, n_steps, n_paths)
        result = Refined(*run, shaped(jnp.asarray(bias, mean.dtype)), met, *sizes)
        if met:
            break
        # Paths are added only once f's standard deviation has settled: it is huge in a blow-up.
        before, deviation = deviation, noise * math.sqrt(n_paths)
        settled = not poor and before / 2 <= deviation <= before * 2
        affordable = (budget - spent) / (_THREE_RUNS * n_steps)
        wanted = min(needed, affordable, MAX_PATHS) if settled else 0
        if wanted > 2 * n_paths:  # Too noisy to compare with: run the last two again.
            means, n_steps = [], max(fewest, n_steps // 4)
        else:
            n_steps *= 4
        n_paths = max(n_paths, math.ceil(wanted))
    assert result is not None
    for other in other_warnings:  # Those of the last run. A smaller dt would not mend their cause.
        checks.warn(*other)
    if not result.converged:
        _warn_of_unmet(tolerance, budget, len(means) == 3, doubts)
    return result


def _check_single_start(ladder: Ladder, n_steps: int) -> None:
    with checks.trial():  # The runs report any doubt about their own steps.
        step = ladder.step(n_steps)
    if isinstance(step, Step) and not isinstance(ladder.x0, Equilibrium):
        remedy = ". refine takes a point or an Equilibrium: for many starts, use jaxmh.extrapolate"
        check_point(step.model, "x0", np.shape(ladder.x0), remedy)


def _warn_of_unmet(tolerance: float, budget: float, has_bias: bool, doubts: list[str]) -> None:
    errors = "The result's bias and stderr say how far off it may be."
    if not has_bias:
        errors = "Its bias is infinite, since estimating it takes three sound runs in a row."
    remedy = (
        "Raise the budget or the tolerance, or use a scheme of higher order (jaxmh.skew for layers "
        "on a line), or jaxmh.extrapolate."
    )
    unmet = f"The tolerance of {tolerance:g} was not met within the budget of {budget:g} steps."
    checks.warn(" ".join([unmet, errors, remedy, *doubts]))
