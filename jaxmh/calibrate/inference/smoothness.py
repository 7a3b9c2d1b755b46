"""How smooth ln D and F are, and errors that allow for not knowing it.

Each curve is drawn from a Gaussian prior whose roughness has an unknown size. The likelihood is
taken to be quadratic about the present fit, so the evidence for each size has a closed form. The
errors are averaged over the sizes that the data allow: they do not collapse if the best is 0.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmh.calibrate.likelihoods.total import Expansion

_SIZES = np.logspace(-7, 0.75, 63)  # Of the roughness, in units of the largest plausible one.
_ROUNDING = 1e-11  # By so much, a correlation matrix may fail to be positive.
_MANY = 400  # With more coefficients, every third quantile is enough for the errors.
_QUANTILES = (np.arange(9) + 0.5) / 9  # These stand for the posterior of each size.


class Prior(NamedTuple):
    """What is known of one curve's coefficients before the fit."""

    part: slice  # Of theta.
    roughness: np.ndarray  # In units of the largest plausible one.
    vague: np.ndarray  # The precision that keeps the curve finite where there are no data.
    undersmoothing: float  # Raises the size of the roughness above what the evidence favours.
    least_inflation: float

    def precision(self, size: float | np.ndarray) -> np.ndarray:
        return self.roughness / size**2 + self.vague


class Smoothness(NamedTuple):
    """For each curve: the plausible sizes of its roughness, and the inflation of its variance."""

    priors: Sequence[Prior]
    sizes: Sequence[np.ndarray]
    inflation: Sequence[float]  # The scatter of the slope over the information.

    def penalty(self, sizes: Sequence[float] | None = None) -> np.ndarray:
        """The diagonal of the quadratic form to subtract: by default, that of the median sizes."""
        sizes = sizes or [float(np.median(each)) for each in self.sizes]
        each = zip(self.priors, sizes, self.inflation, strict=True)
        return np.concatenate([factor * prior.precision(size) for prior, size, factor in each])


def inverse_of(information: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    """The inverse of `information + diag(penalty)`.

    The matrix is scaled to a unit diagonal first, because a penalty may span twenty decades.
    """
    unit = (np.diag(information) + penalty) ** -0.5
    scale = np.outer(unit, unit)
    return np.linalg.inv((information + np.diag(penalty)) * scale) * scale


def hat_matrix(local: Expansion, smoothness: Smoothness) -> np.ndarray:
    """Its diagonal, in any basis, is the share in which the data and not the penalty decide."""
    return inverse_of(local.information, smoothness.penalty()) @ local.information


def updated(local: Expansion, smoothness: Smoothness) -> Smoothness:
    """The smoothness that this likelihood supports, found for one curve at a time."""
    for index in 2 * list(range(len(smoothness.priors))):
        prior, penalty = smoothness.priors[index], smoothness.penalty()
        sizes, inflation = list(smoothness.sizes), list(smoothness.inflation)
        inverse = inverse_of(local.information, penalty)[prior.part]
        seen, expected = (
            np.sum(inverse * m[prior.part]) for m in (local.scatter, local.information)
        )
        inflation[index] = max(prior.least_inflation, seen / max(expected, np.finfo(float).tiny))
        sizes[index] = _plausible_sizes(local, penalty, prior, inflation[index])
        smoothness = Smoothness(smoothness.priors, sizes, inflation)
    return smoothness


def _plausible_sizes(
    local: Expansion, penalty: np.ndarray, prior: Prior, inflation: float
) -> np.ndarray:
    """Quantiles of the size's posterior, under a half-normal prior, with the other curves free."""
    from scipy.linalg import eigh

    own, matrix = prior.part, local.information
    other = np.delete(np.arange(len(penalty)), own)
    pull = matrix @ local.theta + local.slope
    coupling = matrix[own, other] @ inverse_of(matrix[np.ix_(other, other)], penalty[other])
    information = (matrix[own, own] - coupling @ matrix[other, own]) / inflation
    pull = (pull[own] - coupling @ pull[other]) / inflation

    # In these axes the precision of the coefficients is diagonal, for every size.
    both = (information + information.T) / 2 + np.diag(prior.vague)
    unit = np.diag(both) ** -0.5
    both = both * np.outer(unit, unit) + _ROUNDING * np.eye(len(unit))
    ratios, axes = eigh(np.diag(prior.roughness * unit**2), both)
    ratios[: np.count_nonzero(prior.roughness == 0)] = 0
    precision = 1 + np.maximum(ratios, 0) / _SIZES[:, None] ** 2
    fit = np.sum((unit * pull @ axes) ** 2 / precision - np.log(precision), axis=1)
    log_evidence = (fit + np.log(prior.precision(_SIZES[:, None])).sum(axis=1)) / 2
    log_weights = log_evidence + np.log(_SIZES) - _SIZES**2 / 2
    weights = np.exp(log_weights - log_weights.max())
    cumulative = (np.cumsum(weights) - weights / 2) / weights.sum()
    return prior.undersmoothing * np.exp(np.interp(_QUANTILES, cumulative, np.log(_SIZES)))


def covariances(local: Expansion, smoothness: Smoothness) -> tuple[np.ndarray, np.ndarray]:
    """Two estimates of the coefficients' covariance: the posterior, and the sandwich.

    The sandwich is the wider one where the data scatter more in some places than in others.
    """
    lengths = [len(prior.roughness) for prior in smoothness.priors]
    widening = np.sqrt(np.outer(*[np.repeat(smoothness.inflation, lengths)] * 2))

    def second_moment(sizes: Sequence[float]) -> np.ndarray:
        penalty = smoothness.penalty(sizes)
        inverse = inverse_of(local.information, penalty)
        shift = inverse @ (local.slope - penalty * local.theta)
        return inverse * widening + np.outer(shift, shift)

    chosen = slice(1, None, 3) if len(local.theta) > _MANY else slice(None)
    first, second, *further = (each[chosen] for each in smoothness.sizes)
    # A Latin square: the sizes of a further curve meet those of each other curve once.
    pairs = [
        (first[i], second[j], *(own[(i + j) % len(own)] for own in further))
        for i, j in itertools.product(range(len(first)), range(len(second)))
    ]
    penalty = smoothness.penalty()
    inverse = inverse_of(local.information, penalty)
    sandwich = inverse @ (local.scatter + np.diag(penalty * np.diag(widening))) @ inverse
    return np.asarray(sum(map(second_moment, pairs))) / len(pairs), sandwich
