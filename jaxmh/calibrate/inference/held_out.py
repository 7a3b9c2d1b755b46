"""Which of two fits describes better the data that it was not fitted to.

The blocks of the data are dealt into folds. One Newton step from the whole fit gives the fit
without a fold, at the same smoothness, and the fold's own likelihood is then computed exactly.
"""

from typing import NamedTuple

import numpy as np

from jaxmh.calibrate.inference.curves import Curves
from jaxmh.calibrate.inference.smoothness import inverse_of
from jaxmh.calibrate.likelihoods.total import Likelihood

_FOLDS = 5
_SURE = 3  # A gain of so many standard errors is not chance.
_LEAST_GAIN = 10  # In all. Two fits of one model can differ by a few, through their smoothness.
_HALVINGS = 8  # Of a Newton step that does not improve the fit to the other folds.


class Gain(NamedTuple):
    """The held-out log-likelihood for each track, of a first fit and of a second."""

    first: float
    second: float
    stderr: float  # Of their difference.
    n_tracks: int

    @property
    def value(self) -> float:
        return self.second - self.first

    @property
    def is_sure(self) -> bool:
        return self.value > max(_SURE * self.stderr, _LEAST_GAIN / self.n_tracks)


def gain(
    first: tuple[Likelihood, Curves], second: tuple[Likelihood, Curves], n_tracks: int
) -> Gain:
    """Compare two fits to the same steps."""
    before, after, sizes = _by_block(*first), _by_block(*second), first[0].block_sizes
    scatter = after - before - sizes / sizes.sum() * np.sum(after - before)
    n_blocks = np.count_nonzero(sizes)
    stderr = np.sqrt(scatter @ scatter * n_blocks / max(n_blocks - 1, 1))
    a, b, error = (float(each / n_tracks) for each in (before.sum(), after.sum(), stderr))
    return Gain(a, b, error, n_tracks)


def _by_block(likelihood: Likelihood, curves: Curves) -> np.ndarray:
    """The log-likelihood of each block, under the fit without its fold."""
    local, penalty = curves.local, curves.smooth.penalty()
    inverse = inverse_of(local.information * (1 - 1 / _FOLDS), penalty)
    whole = likelihood.value_by_block(curves.basis, local.theta)
    found, fold = whole.copy(), np.arange(len(whole)) % _FOLDS
    for is_held in fold == np.arange(_FOLDS)[:, None]:
        step = inverse @ (local.block_slopes[~is_held].sum(axis=0) - penalty * local.theta)
        before = whole[~is_held].sum() - penalty @ local.theta**2 / 2
        for theta in local.theta + 0.5 ** np.arange(_HALVINGS)[:, None] * step:
            values = likelihood.value_by_block(curves.basis, theta)
            if values[~is_held].sum() - penalty @ theta**2 / 2 > before and values.min() > -np.inf:
                found[is_held] = values[is_held]
                break
    return found
