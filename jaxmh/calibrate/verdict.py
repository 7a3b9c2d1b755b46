"""The errors of a parametric fit, and whether its maximum can be trusted."""

import math
from typing import Any

import jax
import numpy as np

from jaxmh.calibrate import errors
from jaxmh.calibrate.optimise import TOLERANCE, Expansion, Objective, unit_axes
from jaxmh.calibrate.parameter_vector import Vector
from jaxmh.calibrate.propagated import FLOOR
from jaxmh.model import diffusivity_at, log_density_at

# A step is impossible if the propagator's floor is a tenth of its probability or more.
_IMPOSSIBLE = math.log(10 * FLOOR)
_MOST_IMPOSSIBLE = 0.01  # Stray frames explain this share of impossible steps at most.
# Two standard errors from its maximum, a quadratic log-likelihood has fallen by 2. If it falls by
# less than this, the parameter is not fixed.
_LEAST_FALL = 0.5
_NAMES_SHOWN = 6
_ADVICE = "Try another first guess, fewer parameters, or logarithms for positive ones."


def covariance_and_doubt(
    objective: Objective, vector: Vector, theta: np.ndarray, local: Expansion, lag: int, x: Any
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
    objective: Objective, vector: Vector, theta: np.ndarray, directions: Any, lag: int, x: Any
) -> np.ndarray:
    """The square root of `errors.least_inflation`, as a matrix on the axes of one standard error.

    Column i of `directions` is parameter i on those axes. D's bound holds along the parameters that
    act on D alone, and a force's bound in all other directions.
    """
    for_d, for_force = np.sqrt(errors.least_inflation(objective.likelihood.block_sizes, lag))
    least = for_force * np.eye(len(directions))
    if for_d == for_force:
        return least

    def fields(theta: Any, point: Any) -> Any:
        at = vector.model, point, vector.leaves(theta)
        return diffusivity_at(*at), log_density_at(*at)

    slopes = jax.jit(jax.vmap(jax.jacfwd(fields), (None, 0)))(theta, x)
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
