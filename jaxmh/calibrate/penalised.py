"""Maximise a likelihood over two penalised splines, ln D and F, whose smoothness is fitted too."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmh.calibrate import smoothness
from jaxmh.calibrate.optimise import trust_options
from jaxmh.calibrate.smoothness import Prior, Quadratic, Smoothness
from jaxmh.calibrate.splines import Splines, TensorSplines


class _Rule(NamedTuple):
    """How a curve is smoothed."""

    order: int  # Of the derivative that is penalised: a straight ln D and a harmonic F are free.
    roughest: float  # The largest plausible size of that derivative, over one piece.
    spread: float  # The standard deviation of a vague prior, which only keeps the curve finite.
    # The marginal likelihood favours a smoothness that suits the curve on average, which flattens
    # the peaks that rates depend on. The roughness is therefore raised by this factor, chosen so
    # that the intervals of rates cover the truth on synthetic data.
    undersmoothing: float


RULES = _Rule(2, 1.0, 5.0, 2.0), _Rule(3, 5.0, 100.0, 3.0)  # For ln D, and for F.
_FIRST_SIZE = 0.1  # The first guess of each roughness, in units of the largest plausible one.
_SATURATED = 0.7  # If the data decide this share of a curve's coefficients, it needs more.
FINER = 2.5  # It then gets so many times as many.
# Within so many standard errors of its maximum, the likelihood is quadratic enough to choose the
# smoothness.
_QUADRATIC = 5.0
_TOLERANCE = 0.2  # A fit ends so near the maximum, in standard errors over all coefficients.
_ROUNDS = 6  # Of choosing the smoothness, and fitting with it. Two or three are usual.
_STEPS_IN_A_ROUND = 15


class Curves(NamedTuple):
    """A fit. `local.theta` holds the coefficients of ln D, then those of F."""

    splines: Sequence[Splines | TensorSplines]
    smoothness: Smoothness
    local: Quadratic
    converged: bool

    def bases(self, x: np.ndarray) -> np.ndarray:
        """`bases(x) @ theta` is ln D and F at x."""
        bases = np.zeros((2, len(x), len(self.local.theta)))
        for basis, splines, prior in zip(bases, self.splines, self.smoothness.priors, strict=True):
            basis[:, prior.part][:, : len(splines.roughness)] = splines.at(x)
        return bases


def fits(
    expand: Callable[[np.ndarray], Quadratic],
    theta: np.ndarray,
    splines: Sequence[Splines | TensorSplines],
    other_spreads: Sequence[np.ndarray],
    least_inflation: Sequence[float],
) -> Iterator[Curves]:
    """Yield successively better fits, by choosing the smoothness and the coefficients in turn.

    Args:
        expand: Gives the log-likelihood to second order about a vector of coefficients.
        theta: The first guess of that vector.
        splines: The bases of ln D and of F.
        other_spreads: For each curve, the prior standard deviations of any further coefficients
            that follow its own in `theta`.
        least_inflation: For each curve, the bound from `errors.least_inflation`.
    """
    priors: list[Prior] = []
    for each in zip(splines, RULES, least_inflation, other_spreads, strict=True):
        priors.append(_prior(priors[-1].part.stop if priors else 0, *each))
    smooth = Smoothness(priors, [np.array([_FIRST_SIZE])] * 2, least_inflation)
    local = _climb(expand, expand(theta), smooth.penalty(), _QUADRATIC)
    for _ in range(_ROUNDS):
        smooth = smoothness.updated(local, smooth)
        distance = _distance_to_maximum(local, smooth)
        yield Curves(splines, smooth, local, distance < 3 * _TOLERANCE)
        if distance < _TOLERANCE:
            return
        local = _climb(expand, local, smooth.penalty(), _TOLERANCE)


def saturated(curves: Curves) -> np.ndarray:
    """Whether each curve needs more pieces."""
    used = smoothness.degrees_of_freedom(curves.local, curves.smoothness)
    return used > _SATURATED * np.array([len(each.roughness) for each in curves.splines])


def widest_errors(basis: np.ndarray, covariances: Sequence[np.ndarray]) -> Any:
    """The standard error of `basis @ theta`, by whichever covariance makes it larger."""
    return np.sqrt(np.max([np.sum(basis @ each * basis, axis=-1) for each in covariances], axis=0))


def _prior(
    first: int,
    splines: Splines | TensorSplines,
    rule: _Rule,
    least_inflation: float,
    other_spreads: np.ndarray,
) -> Prior:
    """The prior of one curve's coefficients, which start at index `first`, and of its extras."""
    n = len(splines.roughness)
    vague = np.append(np.full(n, 1 / (n * rule.spread**2)), other_spreads**-2)
    roughness = np.pad(splines.roughness / rule.roughest**2, (0, len(other_spreads)))
    part = slice(first, first + len(vague))
    return Prior(part, roughness, vague, rule.undersmoothing, least_inflation)


def _distance_to_maximum(local: Quadratic, smooth: Smoothness) -> float:
    """The distance from the maximum of the penalised likelihood, in standard errors."""
    penalty = smooth.penalty()
    slope = local.slope - penalty * local.theta
    return math.sqrt(abs(slope @ smoothness.inverse_of(local.information, penalty) @ slope))


def _climb(expand: Any, start: Quadratic, penalty: np.ndarray, tolerance: float) -> Quadratic:
    """One round of trust-region steps on the penalised likelihood, with the penalty held fixed."""
    from scipy.optimize import minimize

    axes = np.linalg.inv(np.linalg.cholesky(start.information + np.diag(penalty))).T

    @functools.cache
    def at(u: tuple[float, ...]) -> Quadratic:
        return expand(start.theta + axes @ u) if any(u) else start

    def loss(u: np.ndarray) -> tuple[float, np.ndarray]:
        local = at(tuple(u))
        pull = penalty * local.theta
        return float(pull @ local.theta) / 2 - local.value, axes.T @ (pull - local.slope)

    def curvature(u: np.ndarray) -> np.ndarray:
        return axes.T @ (at(tuple(u)).information + np.diag(penalty)) @ axes

    origin = np.zeros(len(penalty))
    options = trust_options(float(np.linalg.norm(loss(origin)[1])), tolerance, _STEPS_IN_A_ROUND)
    top = minimize(loss, origin, method="trust-exact", jac=True, hess=curvature, options=options)
    return at(tuple(top.x))
