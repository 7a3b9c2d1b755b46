"""The parameters of any model, by maximum likelihood, with errors and a verdict."""

import dataclasses
import math
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmh._support import checks
from jaxmh._support.pytrees import is_float, is_traced, take_leaves
from jaxmh.calibrate import camera, errors
from jaxmh.calibrate.data import Counted, Transitions, checked_data, is_noisy
from jaxmh.calibrate.likelihood import (
    Likelihood,
    gaussian_likelihood,
    likelihood_for,
    screened_for,
    with_noise,
    without_jumps,
)
from jaxmh.calibrate.optimise import (
    TOLERANCE,
    Expansion,
    Objective,
    float64_single_thread,
    maximise,
    unit_axes,
)
from jaxmh.calibrate.propagated import FLOOR
from jaxmh.engine.staging import Staged, split_params, stage_fields
from jaxmh.integrators.surface_checks import check_line
from jaxmh.model import Model, diffusivity_at, log_density_at, point_shape

_SAMPLE = 2**13  # A sample of so many steps improves the first guess, and tests the Gaussian.
# A step is impossible if the propagator's floor is a tenth of its probability or more.
_IMPOSSIBLE = math.log(10 * FLOOR)
_MOST_IMPOSSIBLE = 0.01  # Stray frames explain this share of impossible steps at most.
# Two standard errors from its maximum, a quadratic log-likelihood has fallen by 2. If it falls by
# less than this, the parameter is not fixed.
_LEAST_FALL = 0.5
# The first guess of the noise's variance, as a share of the median squared step.
_FIRST_NOISE = 0.1
_SEARCHES_FOR_JUMPS = 2
_PLACES = 256  # So many positions show whether a parameter acts on D or on rho.
_NAMES_SHOWN = 6
_ADVICE = "Try another first guess, fewer parameters, or logarithms for positive ones."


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
        vector = _flatten(model, params, first_variance)
        if model.surface is not None and not is_noisy(data):
            check_line(
                vector.model, vector.leaves(vector.theta), screened.pairs.thinned(_SAMPLE).start
            )
        objective, theta, local = _maximise_clear_of_jumps(likelihood, sample, vector)
        places = screened.pairs.thinned(_PLACES).start
        covariance, reason = _covariance_and_doubt(
            objective, vector, theta, local, data.lag, places
        )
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


@dataclasses.dataclass
class _Vector:
    """The floats in `params` as one vector `theta`, with the functions that unpack it."""

    theta: np.ndarray
    names: list[str]
    model: Model  # Staged: it takes `leaves(theta)`.
    leaves: Staged
    params: Callable[[np.ndarray], Any]


def _flatten(model: Model, params: Any, noise_variance: Any) -> _Vector:
    """Flatten `params`. If the noise is fitted, its variance is the vector's last entry."""
    split = split_params(params, np.float64)
    if noise_variance is not None:
        split = with_noise(split, jnp.asarray(noise_variance, np.float64))
    leaves, rebuild = split
    floats, put_back = take_leaves(leaves, [is_float(leaf) for leaf in leaves])
    if len(floats) == (noise_variance is not None):
        raise ValueError(f"params = {params!r} holds no float to fit. Write 1.0 for 1.")
    theta = np.concatenate([np.ravel(leaf) for leaf in floats])
    cuts = np.cumsum([leaf.size for leaf in floats])[:-1]

    def unravel(theta: Any, xp: Any) -> list[Any]:
        parts = zip(xp.split(theta, cuts), floats, strict=True)
        return put_back([part.reshape(leaf.shape)[()] for part, leaf in parts])

    for path, leaf in jax.tree.leaves_with_path(params):
        if type(leaf) is int and isinstance(params, dict | list | tuple):
            checks.warn(
                f"params{jax.tree_util.keystr(path)} = {leaf} is an integer, so it is held fixed. "
                f"To fit it, write {leaf}.0. To keep it fixed without this warning, close over it.",
                UserWarning,
            )
    names = [
        f"params{jax.tree_util.keystr(path)}{list(index) if index else ''}"
        for path, leaf in jax.tree.leaves_with_path(rebuild(leaves))
        if any(leaf is each for each in floats)
        for index in np.ndindex(leaf.shape)
    ]
    return _Vector(
        theta,
        names + ["the noise"] * (noise_variance is not None),
        stage_fields(model, np.zeros(point_shape(model)), split),
        Staged("params", lambda theta: unravel(theta, jnp), theta),
        lambda theta: rebuild(unravel(theta, np)),
    )


def _maximise_clear_of_jumps(
    likelihood: Likelihood, sample: Likelihood, vector: _Vector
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


def _covariance_and_doubt(
    objective: Objective, vector: _Vector, theta: np.ndarray, local: Expansion, lag: int, x: Any
) -> tuple[np.ndarray, str | None]:
    """The covariance, and why the fit cannot be trusted, if it cannot. `x` samples the data."""
    names = vector.names
    axes, is_redundant, is_maximum = _examine_maximum(local, np.ones(len(theta), bool))
    is_free = is_redundant | _is_unconstrained(objective, theta, local.value, axes @ axes.T)
    reason = None
    # A parameter that runs off to where it has no effect has no maximum, but the others may.
    if not (is_maximum or _examine_maximum(local, ~is_free)[2]):
        reason = f"It stopped at a limit of the model, or off the top. {_ADVICE}"
    elif is_free.any():
        reason = (
            f"The data do not fix {_listed(names, is_free)}, whose error is infinite. Close over "
            "what is to stay fixed, or get data where it matters."
        )
    if (is_stepwise := _is_stepwise(objective, theta, local)).any():
        reason = (
            f"The likelihood has no derivative in {_listed(names, is_stepwise)}, as if it moved a "
            "jump. Scan it yourself, or smooth the jump."
        )
    if objective.likelihood.method == "propagator":
        share = objective.share_below(theta, _IMPOSSIBLE, objective.likelihood.n_step_terms)
        if share > _MOST_IMPOSSIBLE:
            reason = f"The model cannot make {share:.0%} of the steps. {_ADVICE}"

    # The sandwich covariance, but in no direction narrower than a correct model would give.
    scatter = errors.block_scatter(objective.likelihood.block_sizes, local.block_slopes)
    least = _root_of_least_inflation(objective, vector, theta, axes.T @ local.curvature, lag, x)
    against_least = np.linalg.solve(least, axes.T)
    inflation, turns = np.linalg.eigh(against_least @ scatter @ against_least.T)
    root = axes @ least @ turns * np.sqrt(np.maximum(inflation, 1))
    covariance = np.where(is_free | is_free[:, None], np.nan, root @ root.T)
    covariance[is_free, is_free] = np.inf
    return covariance, reason


def _root_of_least_inflation(
    objective: Objective, vector: _Vector, theta: np.ndarray, directions: Any, lag: int, x: Any
) -> np.ndarray:
    """The square root of `errors.least_inflation`, as a matrix on the axes of one standard error.

    Column i of `directions` is parameter i on those axes. D's bound holds along the parameters that
    act on D alone, and a force's bound in all other directions.
    """
    for_d, for_force = np.sqrt(errors.least_inflation(objective.likelihood.block_sizes, lag))
    least = for_force * np.eye(len(directions))
    if for_d == for_force:
        return least

    def fields(theta: Any) -> Any:
        at = vector.model, vector.leaves(theta)
        return jax.vmap(
            lambda y: (diffusivity_at(at[0], y, at[1]), log_density_at(at[0], y, at[1]))
        )(x)

    slopes = jax.jit(jax.jacfwd(fields))(theta)
    of_d, of_log_density = (np.reshape(each, (-1, len(theta))) for each in slopes)
    along = directions[:, of_d.any(axis=0) & (np.ptp(of_log_density, axis=0) == 0)]
    along = along / np.maximum(np.linalg.norm(along, axis=0), np.finfo(float).tiny)
    return least + (for_d - for_force) * along @ np.linalg.pinv(along)


def _examine_maximum(local: Expansion, varied: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """Axes of one standard error, which parameters are redundant, and whether this is a maximum.

    Only the parameters that `varied` marks are considered.
    """
    axes, is_redundant = unit_axes(local.information * np.outer(varied, varied))
    bends, turns = np.linalg.eigh(axes.T @ local.curvature @ axes)
    axes = axes @ turns / np.sqrt(np.maximum(np.abs(bends), np.finfo(float).eps))
    is_level = np.linalg.norm(axes.T @ local.slope) < 10 * TOLERANCE
    return axes, is_redundant, bool(is_level and np.all(bends > 0) and local.value > -np.inf)


def _is_unconstrained(
    objective: Objective, theta: np.ndarray, top: float, covariance: np.ndarray
) -> np.ndarray:
    """Which parameters can move by two standard errors at little cost, if the others follow."""
    flags = np.zeros(len(theta), bool)
    for i in np.flatnonzero(np.diag(covariance)):
        step = 2 * covariance[i] / np.sqrt(covariance[i, i])
        best = max(objective.value(theta + s) for s in (step, -step))
        flags[i] = abs(best - top) < _LEAST_FALL
    return flags


def _is_stepwise(objective: Objective, theta: np.ndarray, local: Expansion) -> np.ndarray:
    """Which parameters have no slope, and yet change the likelihood when they move by a tenth."""
    flags, steps = np.zeros(len(theta), bool), np.diag(np.where(theta == 0, 1, theta) / 10)
    for i in np.flatnonzero(~local.scores.any(axis=0)):
        values = np.array([objective.value(theta + s) for s in (steps[i], -steps[i])])
        flags[i] = not np.allclose(values, local.value, 0, TOLERANCE)
    return flags


def _listed(names: list[str], chosen: np.ndarray) -> str:
    picked = [name for name, flag in zip(names, chosen, strict=True) if flag]
    more = len(picked) - _NAMES_SHOWN
    return ", ".join(picked[:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")
