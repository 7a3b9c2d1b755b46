"""The parameters of any model, by maximum likelihood, with errors and a verdict."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh._support import checks
from jaxmh._support.pytrees import is_traced
from jaxmh.calibrate.bases.jumps import checked_derivatives
from jaxmh.calibrate.bases.model import ModelBasis, total
from jaxmh.calibrate.data.boxes import moved_into
from jaxmh.calibrate.data.screening import Screened, data_for, screen
from jaxmh.calibrate.data.transitions import Transitions, checked_data
from jaxmh.calibrate.diagnostics import camera, drifting, examine, in_windows, lags, memory
from jaxmh.calibrate.doubts import Doubt, has_code, warn_of
from jaxmh.calibrate.inference.optimise import float64_single_thread
from jaxmh.calibrate.inference.parameters import best_parameters, places_of
from jaxmh.calibrate.inference.verdict import covariance_and_doubts
from jaxmh.calibrate.likelihoods import choice, gaussian
from jaxmh.calibrate.likelihoods.batches import batches_of, drawn
from jaxmh.calibrate.likelihoods.terms import Sites
from jaxmh.calibrate.likelihoods.total import Likelihood
from jaxmh.calibrate.results.fit import FATAL, Fit, judged
from jaxmh.engine.contexts import outside_trace
from jaxmh.engine.noise import key_words
from jaxmh.engine.staging import split_params, stage_fields
from jaxmh.integrators.surface_checks import check_line
from jaxmh.model import Model, point_shape

# The first guess of the noise's variance, as a share of the median squared step.
_FIRST_NOISE = 0.1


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
        `converged` is false, and `reason` says why. `doubts` holds all that it has warned of.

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
        if checked_data(data).has_frames:
            raise ValueError("cells_per_bin is for counted data. Tracks get bins of their own.")
    screened, doubts = _screened(model, data)
    data, sample = screened.data, screened.thinned(gaussian.SAMPLE)
    likelihood = choice.for_model(model, screened, cells_per_bin, equilibrium, shared=True)
    rough = gaussian.likelihood(sample, model.log_density is None, shared=True)
    first_variance = _FIRST_NOISE * float(np.median(sample.pairs.moves(sample.period) ** 2))
    with float64_single_thread():
        basis = ModelBasis(model, params, [first_variance] * data.n_fitted_noises)
        if model.surface is not None and not data.is_noisy:
            check_line(basis.model, basis.unpack(basis.first_guess)[0], sample.pairs.start)
        basis.refuse_what_moves_in(likelihood)
        likelihood, top = best_parameters(likelihood, rough, basis)
        covariance, found = covariance_and_doubts(likelihood, basis, top)
        found += likelihood.misfit(basis, top.theta)
        doubts += _error_of_drift(likelihood, basis, top.theta)
        best = basis.vector.params(top.theta)
        if screened.windows and not has_code(doubts + found, *FATAL):
            doubts += _memory(model, best, screened)
    reason, doubts = judged("fit", doubts + likelihood.doubts, found)
    warn_of(doubts, known=data.doubts)
    stderr = basis.vector.floats_alone(np.sqrt(np.diag(covariance)))
    n_own = len(top.theta) - data.n_fitted_noises
    own, of_noise = slice(n_own), slice(n_own, None)
    return Fit(best, stderr, top.value + likelihood.offset, not reason)._replace(
        reason=reason,
        doubts=tuple(doubts),
        covariance=covariance[own, own],
        method=likelihood.method,
        model=model,
        **camera.fitted_noise(data, top.theta[of_noise], np.sqrt(np.diag(covariance)[of_noise])),
    )


def log_likelihood(
    model: Model, data: Transitions, *, equilibrium: bool = False, batch_size: int | None = None
) -> Callable[..., Array]:
    """Build the log-likelihood of the data, as a pure function of `params`.

    This is what `fit` maximises: the log-probability of each transition's end given its start,
    summed over the transitions. The data are screened once, in this call.

    Transitions count as independent. With `lag` above 1 they overlap, and a posterior is then too
    narrow, by up to `sqrt(lag)`: thin the tracks instead.

    For noisy tracks, the steps near the model's walls and its surface are left out, so walls must
    be declared. Unlike `fit`, this function does not look for other jumps in D or rho.

    Args:
        model: The model, with any walls that confine the tracks.
        data: The result of `transitions`, `transitions_from_counts` or `io.read_counts`.
        equilibrium: Whether each track starts as a draw from rho. The first frames then enter the
            likelihood too.
        batch_size: If given, the function also takes `key=`, and returns an unbiased estimate from
            so many random transitions. With noise it draws stretches of tracks, which hold so many
            tracks on average. On a line without noise the whole sum is as cheap, and is returned.

    Returns:
        A function `f(params)`, or `f(params, noise)` if the noise is fitted: one number, or for
        `"fit-axes"` one for each axis. It needs x64, and works under `jit`, `grad`, `hessian` and
        `vmap`. Its value is -inf if D is not positive or rho is 0 at some of the data. On a line, a
        mask may reach one cell into them.

    Example:
        >>> data = jaxmh.calibrate.transitions(np.cumsum(np.resize([1.0, 1, -1], 99)), dt=0.5)
        >>> f = jaxmh.calibrate.log_likelihood(jaxmh.Model(lambda x, p: p["D"]), data)
        >>> with jax.enable_x64(True):
        ...     bool(f({"D": 1.0}) > f({"D": 2.0}))
        True
    """
    if batch_size is not None:
        batch_size = checks.count("batch_size", batch_size, least=1)
    with outside_trace():  # The data are laid out at once, even under the user's `jit`.
        screened, doubts = _screened(model, data)
        likelihood = choice.for_model(model, screened, None, equilibrium, shared=False)
    stacks, offset, n_noises = likelihood.stacks, likelihood.offset, screened.data.n_fitted_noises
    warn_of(doubts + likelihood.doubts, known=data.doubts)

    batches = batch_size and batches_of(likelihood, batch_size)

    @functools.cache
    def on_device() -> Any:
        with outside_trace():
            return jax.device_put(batches)

    def of_params(params: Any, noise: Any = None, *, key: Any = None) -> Array:
        if jnp.result_type(float) != np.float64:
            raise ValueError(
                "log_likelihood needs float64, because float32 cannot resolve a sum over many "
                "steps. Call jax.config.update('jax_enable_x64', True) first."
            )
        if (key is None) != (batch_size is None):
            raise TypeError(
                "The likelihood is f(params, key=key) if it was built with batch_size, and else "
                "takes no key."
            )
        if (noise is not None) != bool(n_noises):
            raise TypeError(
                'The likelihood is f(params, noise) with noise="fit", and else f(params).'
            )
        words = None if key is None else key_words(key)
        used = [drawn(on_device(), words), *stacks[1:]] if batches else stacks
        split = split_params(params, np.float64)
        variance = 0.0 if noise is None else jnp.asarray(noise, np.float64) ** 2
        if noise is not None and (np.size(variance) != n_noises or np.ndim(variance) > 1):
            raise ValueError(
                f"noise has shape {np.shape(variance)}, but with noise={data.noise!r} it is "
                f"{'one number' if n_noises == 1 else f'{n_noises} numbers, one for each axis'}."
            )
        staged = stage_fields(model, np.zeros(point_shape(model)), split)
        factor = checked_derivatives(likelihood, staged, split.leaves)
        return (total(used, staged, split.leaves, variance) + offset) * factor

    return of_params


def _error_of_drift(likelihood: Likelihood, basis: ModelBasis, theta: np.ndarray) -> list[Doubt]:
    def logs(x: np.ndarray) -> np.ndarray:
        return basis.values(theta, Sites(moved_into(likelihood.screened.box, x), "logs"))

    return drifting.felt_by(logs, places_of(likelihood).x, likelihood.screened.data)


def _memory(model: Model, params: Any, screened: Screened) -> list[Doubt]:
    """The doubts from D against the lag, for biased runs on a line."""
    data, box = screened.data, screened.box
    table = in_windows.as_table(model, params, screened.pairs, box)
    found = lags.against_the_lag(in_windows.InWindows(table, data, box))
    other_cause = " A model whose rho is wrong looks the same: compare it with fit_profile."
    return [
        Doubt(code, message + other_cause * (code == "memory"))
        for code, message in memory.verdict_on(found, data.lag).doubts
    ]


def _screened(model: Model, data: Transitions) -> tuple[Screened, list[Doubt]]:
    data, box = data_for(model, data)
    screened = screen(data, data.steps(), box)
    return screened, examine(screened)[0]
