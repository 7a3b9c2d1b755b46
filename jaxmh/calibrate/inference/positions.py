"""Parameters that move a jump, in which the likelihood is rough.

It has a kink wherever the jump passes a cell's face, and lesser maxima all along the line. So such
a parameter is scanned, and its error comes from the whole scan, not from the curvature at the top.
"""

import itertools

import numpy as np

from jaxmh.calibrate.bases.model import ModelBasis
from jaxmh.calibrate.inference.optimise import unit_axes
from jaxmh.calibrate.likelihoods.total import Expansion, Likelihood

_NEAREST = 0.15  # A scan begins so many standard errors from its middle.
_GROWTH = 1.3  # Each of its points lies so many times as far out as the last.
_HOPELESS = 40.0  # Once the log-likelihood has fallen by so much, a local scan goes no further.
# A position is not fixed if a scan's end is within so much of the top. Where the data have no jump,
# chance makes one that gains a few units.
_STILL_LIKELY = 6.0


def spans_of(likelihood: Likelihood, basis: ModelBasis, theta: np.ndarray) -> np.ndarray:
    """For each parameter, the change that would move a jump across all the data; 0 if none does."""
    sites = [part.term.sites for part in likelihood.steps if part.term.sites.edges is not None]
    speeds = np.max([basis.speeds(theta, each) for each in sites] or [0 * theta], axis=0)
    length = np.ptp(likelihood.screened.pairs.points)
    return np.divide(length, speeds, out=np.zeros_like(speeds), where=speeds > 0)


def best_positions(
    likelihood: Likelihood, basis: ModelBasis, top: Expansion, spans: np.ndarray, is_local: bool
) -> np.ndarray:
    """The parameters, with each that moves a jump in turn put at the best point of its scan."""
    theta = top.theta
    for i in np.flatnonzero(spans):
        error = min(
            top.information[i, i] ** -0.5 if top.information[i, i] else np.inf, spans[i] / 50
        )
        way = np.eye(len(theta))[i]
        offsets, values = _scan(likelihood, basis, theta, way, (error, spans[i]), is_local)
        theta = theta + offsets[np.argmax(values)] * way
    return theta


def widened(
    likelihood: Likelihood,
    basis: ModelBasis,
    top: Expansion,
    covariance: np.ndarray,
    spans: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The covariance, with each position's variance raised to that of its scan; and which are free.

    The other parameters follow a position as the information says, and share its further variance.
    """
    axes, is_free = unit_axes(top.information)[0], np.zeros(len(spans), bool)
    expected, result = axes @ axes.T, covariance.copy()
    for i in np.flatnonzero((spans > 0) & (np.diag(expected) > 0)):
        way, error = expected[i] / expected[i, i], min(covariance[i, i] ** 0.5, spans[i] / 50)
        offsets, values = _scan(likelihood, basis, top.theta, way, (error, spans[i]), True)
        # Steps that overlap say less than the likelihood takes them to.
        falls = (values.max() - values) / max(1, covariance[i, i] / expected[i, i])
        weights = np.exp(-falls) * np.gradient(offsets)
        variance = weights @ offsets**2 / weights.sum()
        result += max(0, variance - covariance[i, i]) * np.outer(way, way)
        is_free[i] = min(falls[0], falls[-1]) < _STILL_LIKELY
    return result, is_free


def _scan(
    likelihood: Likelihood,
    basis: ModelBasis,
    theta: np.ndarray,
    way: np.ndarray,
    sizes: tuple[float, float],
    is_local: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The log-likelihood along a line, at rising offsets from a standard error out to a span."""
    error, span = sizes
    found = {0.0: likelihood.value(basis, theta)}
    for side in (-1, 1):
        for power in itertools.count():
            offset = side * min(span, _NEAREST * error * _GROWTH**power)
            with np.errstate(all="ignore"):
                found[offset] = np.nan_to_num(
                    likelihood.value(basis, theta + offset * way), nan=-1e300
                )
            if abs(offset) == span or (is_local and found[offset] < found[0.0] - _HOPELESS):
                break
    offsets, values = np.array(sorted(found.items())).T
    return offsets, values
