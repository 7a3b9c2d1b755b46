"""An expectation to a tolerance.

`bias.py` estimates the time step's error from some runs, `plans.py` chooses what to run next, and
`search.py` makes the runs. `problem.py` says how far they can be trusted.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxmh._support import checks
from jaxmh._support.pytrees import is_inside_trace
from jaxmh.ensemble.equilibrium import Equilibrium
from jaxmh.ensemble.ladder import Ladder, Scheme
from jaxmh.ensemble.refining.plans import FEWEST_PATHS, N_ERRORS
from jaxmh.ensemble.refining.problem import Problem
from jaxmh.ensemble.refining.search import Outcome, Search
from jaxmh.ensemble.sampling import Sampling, check_sampling
from jaxmh.integrators.step import Step
from jaxmh.model import Model, check_point

_WORTH_NAMING = 2  # Even sampling is a remedy if it lowers the variance so many times.


class Refined(NamedTuple):
    """The result of `refine`. If it is extrapolated, the sizes are those of the finest run.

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
    sampling: Sampling = "independent",
    extrapolate: bool = False,
    **options: Any,
) -> Refined:
    """`E f(X(t))` from a point or an `Equilibrium` within a tolerance: it finds dt and the paths.

    It quarters dt and adds paths, whichever is forecast to be cheaper, until the runs show that the
    error is small enough. If the budget does not suffice, it warns and sets `converged` to false.
    It cannot be traced, and cannot see that a scheme converges to another process, as
    `euler_maruyama` does at a jump. Its other arguments are those of `expectation`.

    Args:
        scheme: A scheme, such as `jaxmh.metropolis`.
        t: The time.
        tolerance: The largest absolute error of any number that `f` returns.
        budget: The most steps to take, summed over all paths and runs.
        n_times: As in `extrapolate`.
        sampling: As in `expectation`. If long work lies ahead that `"sobol"` would shorten much,
            a warning says so.
        extrapolate: Whether the result may be extrapolated to dt = 0 from the two finest runs.
            Otherwise it is one run at its `dt`.

    Returns:
        The estimate with its errors and sizes, and whether it met the tolerance.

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
    check_sampling(sampling)
    if not isinstance(extrapolate, bool | np.bool_):
        raise TypeError(f"extrapolate must be True or False, not {extrapolate!r}.")
    fewest = _fewest_steps(ladder, budget)
    with checks.trial():  # The runs report any doubt about their own steps.
        step = ladder.step(fewest)
        _check_single_start(step, x0)
        problem = Problem(step, ladder, fewest)
    search = Search(ladder, problem, sampling, bool(extrapolate))
    outcome = search.until(tolerance, budget, fewest)
    run, bias = outcome.run, outcome.bias
    doubts = [message for message, kind in search.findings if kind is checks.AccuracyWarning]
    for message, kind in search.findings:
        if kind is not checks.AccuracyWarning:  # A smaller dt would not mend its cause.
            checks.warn(message, kind)
    converged = bool(bias.max() + N_ERRORS * run.noise.max() <= tolerance)
    if not converged:
        remedies = _remedies(outcome, search, sampling, extrapolate, problem.order)
        unmet = f"The tolerance of {tolerance:g} was not met within the budget of {budget:g} steps."
        checks.warn(" ".join([unmet, *remedies, *doubts]))
    mean, stderr, bias = map(search.shaped, (run.mean, run.stderr, bias))
    sizes = ladder.time / run.n_steps, run.n_steps, run.n_paths
    return Refined(mean, stderr, bias, converged, *sizes)


def _fewest_steps(ladder: Ladder, budget: float) -> int:
    if budget < 100 * FEWEST_PATHS:
        raise ValueError(
            f"budget = {budget:g} steps is too small. Allow {100 * FEWEST_PATHS} or more."
        )
    fewest = 4 if ladder.n_times is None else ladder.n_times * -(-4 // ladder.n_times)
    if budget < fewest * FEWEST_PATHS:
        raise ValueError(f"budget = {budget:g} steps is too small for n_times = {ladder.n_times}.")
    return fewest


def _check_single_start(step: Any, x0: Any) -> None:
    if isinstance(step, Step) and not isinstance(x0, Equilibrium):
        remedy = ". refine takes a point or an Equilibrium: for many starts, use jaxmh.extrapolate"
        check_point(step.model, "x0", np.shape(x0), remedy)


def _remedies(
    outcome: Outcome, search: Search, sampling: Sampling, extrapolate: bool, order: float
) -> list[str]:
    """Sentences on how far off an unconverged result is, and on what to pass instead."""
    if not np.isfinite(outcome.run.mean).all():
        return [
            f"The mean is not finite, even with {outcome.run.n_steps} steps. Check that f is "
            "defined wherever the paths go. If they blow up instead, use jaxmh.metropolis."
        ]
    if np.isinf(outcome.bias).any():
        return [
            "Its bias is infinite: to estimate it takes three time steps in a row that are short "
            "enough to draw no warning, and to follow a schedule if there is one. Raise the budget."
        ]
    keywords = []
    if sampling == "independent" and search.gain >= _WORTH_NAMING:
        keywords.append(f'sampling="sobol", which has about {search.gain:.0f} times less variance')
    if not extrapolate and order < math.inf:
        keywords.append("extrapolate=True, which needs fewer steps")
    needed = 2 * (search.spent + outcome.cost_to_go)  # A forecast from afar is rough.
    keywords.append(f"budget={needed:.0e}" if needed < 1e15 else "a far larger budget")
    scheme = "A scheme of higher order may help too, as jaxmh.skew does for layers on a line."
    return [
        "The result's bias and stderr say how far off it may be.",
        f"Raise the tolerance, or pass {', or '.join(keywords)}.",
        *([scheme] if order <= 0.5 else []),
    ]
