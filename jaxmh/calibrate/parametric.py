"""The parameters of any model, by maximum likelihood, with errors and a verdict."""

import math
import pickle
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmh._support import checks
from jaxmh._support.pytrees import is_traced
from jaxmh.calibrate import camera
from jaxmh.calibrate.data import Counted, Transitions, checked_data, is_noisy
from jaxmh.calibrate.likelihood import (
    Likelihood,
    gaussian_likelihood,
    likelihood_for,
    screened_for,
    without_jumps,
)
from jaxmh.calibrate.optimise import Expansion, Objective, float64_single_thread, maximise
from jaxmh.calibrate.parameter_vector import Vector, flatten
from jaxmh.calibrate.verdict import covariance_and_doubt
from jaxmh.integrators.surface_checks import check_line
from jaxmh.model import Model

_SAMPLE = 2**13  # A sample of so many steps improves the first guess, and tests the Gaussian.
# The first guess of the noise's variance, as a share of the median squared step.
_FIRST_NOISE = 0.1
_SEARCHES_FOR_JUMPS = 2
_PLACES = 256  # So many positions show whether a parameter acts on D or on rho.


class _FitFields(NamedTuple):
    params: Any
    stderr: Any
    log_likelihood: float
    converged: bool


class Fit(_FitFields):
    """The result of `fit`. It unpacks as `params, stderr, log_likelihood, converged`.

    Attributes:
        params: The best parameters, with float64 NumPy leaves.
        stderr: Their standard errors, from the scatter between blocks of the data; `inf` for a
            parameter that the data do not fix, and `None` for a leaf that is not a float.
        log_likelihood: The log-likelihood at the best parameters.
        converged: Whether this is a maximum that can be trusted, and fixes every parameter.
        reason: Why the fit has not converged, or `None`. `fit` has also warned of it.
        covariance: The covariance of the floats in `params`, in the order of `ravel_pytree`.
        method: The likelihood: `"propagator"`, `"gaussian"` or `"filter"`.
        noise: The standard deviation of a position's error, if it was given or fitted.
        noise_stderr: Its standard error: 0 if it was given.
        model: The model. A pickle leaves out one that cannot be pickled, as with a `lambda`.
    """

    reason: str | None = None
    covariance: np.ndarray | None = None
    method: str | None = None
    model: Model | None = None
    noise: float | None = None
    noise_stderr: float | None = None

    def _replace(self, **changes: Any) -> "Fit":  # pyright: ignore[reportIncompatibleMethodOverride]
        changed = Fit(*super()._replace(**changes))
        vars(changed).update(vars(self))
        return changed

    def __getstate__(self) -> dict[str, Any]:
        try:
            pickle.dumps(self.model)
        except (pickle.PicklingError, AttributeError, TypeError):
            return vars(self) | {"model": None}
        return vars(self)


def fit(
    model: Model,
    params: Any,
    data: Transitions,
    *,
    cells_per_bin: int | None = None,
    equilibrium: bool = False,
) -> Fit:
    """Fit every float in `params` to the data by maximising `log_likelihood`.

    On a line the likelihood is the Fokker-Planck propagator, which holds at any lag. In more
    dimensions it is a Gaussian, which needs steps that are short against changes of D and the
    distance to a wall. With noise or blur it is a filter along each track, which leaves out the
    steps near walls and jumps. The fit runs in float64, and cannot be traced.

    Walls must be declared in the model's domain, since `fit` does not look for them in the data.
    If noisy tracks are confined by walls that the model lacks, D can be off by several percent,
    and there is no warning.

    Args:
        model: The model, with any walls that confine the tracks.
        params: The first guess. Close over whatever is to stay fixed.
        data: The result of `transitions`, `transitions_from_counts` or `io.read_counts`.
        cells_per_bin: For counted data, use the plain nearest-neighbour lattice with this many
            cells in each bin; mcdiff uses 1. The default corrects D for the width of a bin. Bins
            wider than a step can still bias the force, if the data are far from equilibrium.
        equilibrium: Whether each track starts as a draw from rho. The first frames then enter the
            likelihood too, which matters for short tracks, whose steps say little about rho.

    Returns:
        The best parameters and their standard errors. If they cannot be trusted, `fit` warns,
        `converged` is false, and `reason` says why.

    Example:
        >>> track = jnp.cumsum(jax.random.normal(jax.random.key(0), (5000,)))
        >>> data = jaxmh.calibrate.transitions(track, dt=0.1)
        >>> result = jaxmh.calibrate.fit(jaxmh.Model(lambda x, p: p["D"]), {"D": 1.0}, data)
        >>> bool(abs(result.params["D"] - 5) < 3 * result.stderr["D"])
        True
    """
    if is_traced((model, params)):
        raise TypeError("fit cannot be traced: call it outside jit, vmap and grad.")
    if cells_per_bin is not None:
        cells_per_bin = checks.count("cells_per_bin", cells_per_bin, 1, 64)
        if not isinstance(checked_data(data), Counted):
            raise ValueError("cells_per_bin is for counted data. Tracks get bins of their own.")
    data, screened = screened_for(model, data)
    likelihood = likelihood_for(model, data, screened, cells_per_bin, equilibrium)
    sample = gaussian_likelihood(data, screened.pairs.thinned(_SAMPLE), screened.box)
    fits_noise = is_noisy(data) and data.fits_noise
    with float64_single_thread():
        first_variance = _FIRST_NOISE * np.median(sample.steps.moves**2) if fits_noise else None
        vector = flatten(model, params, first_variance)
        if model.surface is not None and not is_noisy(data):
            check_line(
                vector.model, vector.leaves(vector.theta), screened.pairs.thinned(_SAMPLE).start
            )
        objective, theta, local = _maximise_clear_of_jumps(likelihood, sample, vector)
        places = screened.pairs.thinned(_PLACES).start
        covariance, reason = covariance_and_doubt(objective, vector, theta, local, data.lag, places)
        fitted = vector.model, vector.leaves(theta)
        if reason is None and likelihood.method == "gaussian":
            reason = sample.steps.doubt(*fitted, screened.box)
        elif reason is None and likelihood.method == "filter":
            reason = likelihood.steps.doubt(*fitted, objective.weights[: likelihood.n_step_terms])
        elif reason is None:
            likelihood.warn_of_unlikely_steps(objective.terms(theta))
    if reason:
        checks.warn(f"fit did not converge, so do not trust its numbers. {reason}")
    reason = screened.doubt or reason or likelihood.doubt
    stderr = jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, np.ndarray | np.floating) else None,
        vector.params(np.sqrt(np.diag(covariance))),
    )
    result = Fit(vector.params(theta), stderr, local.value + likelihood.offset, reason is None)
    own = slice(len(theta) - fits_noise)
    result.reason, result.covariance = reason, covariance[own, own]
    vars(result).update(camera.fitted_noise(data, theta[-1], math.sqrt(covariance[-1, -1])))
    result.method, result.model = likelihood.method, model
    return result


def _maximise_clear_of_jumps(
    likelihood: Likelihood, sample: Likelihood, vector: Vector
) -> tuple[Objective, np.ndarray, Expansion]:
    """Maximise the likelihood, leaving out the noisy steps that start near a jump of the model.

    A jump may appear only as the parameters are fitted, so the search for jumps is repeated.
    """
    theta, is_filter = vector.theta, likelihood.method == "filter"

    def clearer(likelihood: Likelihood) -> Likelihood | None:
        return without_jumps(likelihood, vector.model, vector.leaves(theta)) if is_filter else None

    def objective_of(likelihood: Likelihood) -> Objective:
        return Objective(likelihood, vector.model, vector.leaves)

    objective = objective_of(clearer(likelihood) or likelihood)
    theta, local = maximise(objective, _first_guess(objective, objective_of(sample), theta))
    for _ in range(_SEARCHES_FOR_JUMPS):
        if (fewer := clearer(objective.likelihood)) is None:
            break
        theta, local = maximise(objective := objective_of(fewer), theta)
    return objective, theta, local


def _first_guess(objective: Objective, rough: Objective, theta: np.ndarray) -> np.ndarray:
    """Improve the user's guess by maximising `rough`, the Gaussian likelihood of a sample.

    Far from its maximum the propagator's likelihood is flat. The Gaussian is not, and is cheap.
    """
    if (share := objective.share_below(theta, -np.inf)) > 0:
        raise ValueError(
            f"With the first guess of params, D is not positive or rho is 0 at {share:.1%} of "
            "the data. Change params, or the model."
        )
    is_small = objective.likelihood.method == "gaussian" and len(objective.weights) < 8 * _SAMPLE
    if is_small or rough.at(theta).value == -np.inf:
        return theta
    near = maximise(rough, theta)[0]
    return near if objective.value(near) > objective.value(theta) else theta
