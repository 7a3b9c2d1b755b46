"""The errors of a parametric fit, and whether its maximum can be trusted."""

from collections.abc import Callable

import numpy as np

from jaxmh.calibrate.bases.model import ModelBasis
from jaxmh.calibrate.bases.vector import listed
from jaxmh.calibrate.doubts import Doubt
from jaxmh.calibrate.inference import parameters, positions
from jaxmh.calibrate.inference.covariance import sandwich
from jaxmh.calibrate.inference.optimise import unit_axes
from jaxmh.calibrate.inference.parameters import TOLERANCE, places_of
from jaxmh.calibrate.likelihoods.total import Expansion, Likelihood
from jaxmh.calibrate.results.fit import mark_as_free

# Two standard errors from its maximum, a quadratic log-likelihood has fallen by 2. If it falls by
# less than this, the parameter is not fixed.
_LEAST_FALL = 0.5
# The curvature is the change of the exact slope over this share of a standard error, or of a
# parameter's linear range.
_DIFFERENCE = 1e-4
_MANY = 12  # With more parameters, those slopes are worth compiling in reverse mode.

Value = Callable[[np.ndarray], float]


def covariance_and_doubts(
    likelihood: Likelihood, basis: ModelBasis, top: Expansion
) -> tuple[np.ndarray, list[Doubt]]:
    """The covariance of the parameters, and why they are no maximum that fixes them all."""

    def value(theta: np.ndarray) -> float:
        return likelihood.value(basis, theta)

    spans = positions.spans_of(likelihood, basis, top.theta)
    is_smooth = spans == 0
    axes, is_redundant, is_maximum = _examine(likelihood, basis, top, is_smooth)
    is_free = is_redundant & is_smooth | _is_unconstrained(value, top, axes @ axes.T)
    if not is_maximum:  # A parameter whose effect saturates is free only if the others stay.
        is_free |= _is_unconstrained(value, top, np.diag(np.sum(axes**2, axis=1)))
    of_d_alone = parameters.acts_on_d_alone(basis.jacobian(top.theta, places_of(likelihood)).slopes)
    if spans.any():  # A rough likelihood has no curvature but the expected one.
        axes, is_redundant = unit_axes(top.information)
    covariance = sandwich(top, axes, of_d_alone, likelihood.screened.data.lag)
    covariance, is_anywhere = positions.widened(likelihood, basis, top, covariance, spans)
    is_free |= is_redundant | is_anywhere
    doubts = []
    if (is_stepwise := _is_stepwise(value, top)).any():
        message = (
            f"The likelihood has no derivative in {listed(basis.names, is_stepwise)}, as if it "
            "moved a jump. Scan it yourself, or smooth the jump."
        )
        doubts.append(Doubt("no_derivative", message))
    # A parameter that runs off to where it has no effect has no maximum, but the others may.
    elif not (is_maximum or _examine(likelihood, basis, top, is_smooth & ~is_free)[2]):
        message = (
            "It stopped at a limit of the model, or off the top. Try another first guess, fewer "
            "parameters, or logarithms for positive ones."
        )
        doubts.append(Doubt("not_converged", message))
    elif is_free.any():
        message = (
            f"The data do not fix {listed(basis.names, is_free)}, whose error is infinite. Close "
            "over what is to stay fixed, get data where it matters, or try a nearer first guess."
        )
        doubts.append(Doubt("not_fixed", message))
    mark_as_free(covariance, is_free)
    return covariance, doubts


def _examine(
    likelihood: Likelihood, basis: ModelBasis, top: Expansion, varied: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Axes of one standard error, which parameters are redundant, and whether this is a maximum.

    Only the parameters that `varied` marks are considered. The axes follow the curvature that is
    observed, which differs from the expected one if the model is not exact.
    """
    axes, is_redundant = unit_axes(top.information * np.outer(varied, varied))
    ranges, changes = parameters.linear_ranges(likelihood, basis, top), np.zeros_like(axes)
    for axis, change in zip(axes.T, changes.T, strict=True):
        step = _DIFFERENCE / max(1, np.max(np.abs(axis) / ranges))
        step *= -1 if axis @ top.slope > 0 else 1  # Downhill, away from any limit of the model.
        moved = top.theta + step * axis
        if len(moved) > _MANY:
            slope = basis.slope_of(likelihood, moved)
        else:
            slope = likelihood.expansion(basis, moved, near=top).slope
        change[:] = np.nan_to_num(top.slope - slope) / step
    bends, turns = np.linalg.eigh((axes.T @ changes + changes.T @ axes) / 2)
    axes = axes @ turns / np.sqrt(np.maximum(np.abs(bends), np.finfo(float).eps))
    is_level = np.linalg.norm(axes.T @ top.slope) < 10 * TOLERANCE
    return axes, is_redundant, bool(is_level and np.all(bends > 0) and top.value > -np.inf)


def _is_unconstrained(value: Value, top: Expansion, covariance: np.ndarray) -> np.ndarray:
    """Which parameters can move by two standard errors at little cost, if the others follow."""
    flags = np.zeros(len(top.theta), bool)
    for i in np.flatnonzero(np.diag(covariance)):
        step = 2 * covariance[i] / np.sqrt(covariance[i, i])
        best = max(value(top.theta + s) for s in (step, -step))
        flags[i] = abs(best - top.value) < _LEAST_FALL
    return flags


def _is_stepwise(value: Value, top: Expansion) -> np.ndarray:
    """Which parameters have no slope, and yet change the likelihood when they move by a tenth."""
    theta = top.theta
    flags, steps = np.zeros(len(theta), bool), np.diag(np.where(theta == 0, 1, theta) / 10)
    for i in np.flatnonzero((np.diag(top.information) == 0) & (top.value > -np.inf)):
        values = np.array([value(theta + s) for s in (steps[i], -steps[i])])
        flags[i] = not np.allclose(values, top.value, 0, TOLERANCE)
    return flags
