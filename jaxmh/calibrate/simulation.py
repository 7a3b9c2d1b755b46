"""The parameters of a simulation, from a measured curve, with errors and a verdict."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmh._support import checks
from jaxmh._support.pytrees import is_traced
from jaxmh.calibrate.bases.vector import ParameterVector
from jaxmh.calibrate.doubts import warn_of
from jaxmh.calibrate.matching.descent import descend
from jaxmh.calibrate.matching.gauss_newton import LEAST_BUDGET, Search
from jaxmh.calibrate.matching.runs import Measurement, Simulation
from jaxmh.calibrate.matching.verdict import outcome_of
from jaxmh.calibrate.results.fit import Fit, judged


def fit_simulation(
    predict: Callable[[Any, Any, int, int], Any],
    params: Any,
    measured: Any,
    stderr: Any,
    key: Any,
    *,
    optimiser: Any = None,
    progress: bool = False,
    n_updates: int = 300,
    budget: int = 2**28,
) -> Fit:
    """Fit every float in `params` so that a simulated curve matches a measured one.

    The fit is least squares. It takes more paths and shorter time steps until neither the
    simulation's noise nor its step moves a parameter by a third of its error, and counts what is
    left of both in the errors. It cannot be traced.

    Args:
        predict: `predict(params, key, n_paths, fineness)` returns an `Estimate` shaped like
            `measured`, from time steps that are `fineness` times shorter than your longest. That is
            one of the Python integers 1, 4, 16 and so on. JAX must be able to differentiate it.
        params: The first guess. Close over whatever is to stay fixed.
        measured: An array, or a dict of arrays.
        stderr: The errors of its points, which are taken to be independent: one number, or shaped
            like `measured`. A point whose error is `inf` is left out.
        key: A JAX key.
        optimiser: An optax optimiser, for many parameters, such as a network's. The result then has
            no errors. The default is the method of Gauss and Newton.
        progress: Whether to show a count of the paths.
        n_updates: How many updates the `optimiser` makes.
        budget: The most that one curve may take of paths times fineness.

    Returns:
        The best parameters, their standard errors, and `chi_square`. If the model does not fit or
        a parameter is not fixed, it warns, `converged` is false, and `reason` says why.

    Example:
        >>> def predict(params, key, n_paths, fineness):
        ...     step = jaxmh.metropolis(jaxmh.Model(lambda x, p: p["D"]), dt=0.5 / fineness)
        ...     sizes = {"n_steps": 2 * fineness, "n_paths": n_paths, "save_every": fineness}
        ...     return jaxmh.expectation(jnp.square, step, key, 0.0, params, **sizes)
        >>> spread, key = [0.0, 2.1, 3.9], jax.random.key(0)
        >>> result = jaxmh.calibrate.fit_simulation(predict, {"D": 1.0}, spread, 0.2, key)
        >>> print(f"{result.params['D']:.1f} +- {result.stderr['D']:.1f}")
        2.0 +- 0.1
    """
    from tqdm.auto import tqdm

    if is_traced((params, measured, stderr, key)):
        raise TypeError("fit_simulation cannot be traced: call it outside jit, vmap and grad.")
    if optimiser is not None and not (hasattr(optimiser, "init") and hasattr(optimiser, "update")):
        raise TypeError(f"optimiser must be one of optax's, as optax.adam(0.1), not {optimiser!r}.")
    n_updates = checks.count("n_updates", n_updates, least=1)
    budget = checks.count("budget", budget, least=LEAST_BUDGET)
    vector, data = ParameterVector(params, jnp.result_type(float)), Measurement(measured, stderr)
    with tqdm(unit=" paths", unit_scale=True, disable=not progress) as bar:
        simulation = Simulation(predict, vector, data, key, bar)
        simulation.check_first_guess()
        if optimiser is None:
            search = Search(simulation, budget)
            search.run()
            theta, covariance, chi_square, found = outcome_of(search)
        else:
            theta, covariance, chi_square, found = descend(simulation, optimiser, n_updates, budget)
    reason, doubts = judged("fit_simulation", [], found)
    warn_of(doubts)
    errors = None if covariance is None else vector.floats_alone(np.sqrt(np.diag(covariance)))
    log_likelihood = -chi_square / 2 - float(np.sum(np.log(np.sqrt(2 * np.pi) * data.errors)))
    return Fit(vector.params(theta), errors, log_likelihood, not reason)._replace(
        reason=reason,
        doubts=tuple(doubts),
        covariance=covariance,
        method="simulation",
        chi_square=chi_square,
    )
