"""D against the lag, which shows whether the motion has memory.

A diffusion has the same D at every lag, while molecular dynamics often does not. At each lag, the
measured mean squared displacement is compared with the one that the fitted model predicts from the
same starts.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from jaxmh.calibrate.data.boxes import periods_of
from jaxmh.calibrate.data.outliers import without_outliers
from jaxmh.calibrate.data.transitions import Pairs, Transitions
from jaxmh.calibrate.doubts import Doubt
from jaxmh.domain import Box

_FEWEST_BLOCKS = 5  # A longer lag is checked only if it leaves so many blocks to give its error.
# The relative error of a predicted mean square in a part of the range. There the smoothing of F
# matters, which cancels in the whole.
_ERROR_IN_A_PART = 0.01
_SURE, _SURE_IN_A_PART = 3, 4  # In standard errors. The parts are several, so chance goes farther.
# Paths that ring are uncorrelated at some lags, and not at twice those. So the doubling goes on
# until so many lags in a row have shown nothing.
_BLANK_LAGS = 2


class Lags(NamedTuple):
    """The factor by which D would give the measured displacements at each lag, with its error."""

    times: np.ndarray
    factor: np.ndarray  # NaN once paths have forgotten their starts, and inf if no D would do.
    stderr: np.ndarray
    # The least and the most that the factor can be, as [lag, part]. Part 0 is the whole range.
    least: np.ndarray
    most: np.ndarray


class Comparison(NamedTuple):
    """The squared displacements over one lag, and the mean that the model gives them."""

    pairs: Pairs
    squares: np.ndarray  # Of each pair.
    times: np.ndarray  # In units of that lag, from 0.
    predicted: np.ndarray  # At each of those times.
    # For each part of the range: which pairs start there, and the prediction for those.
    parts: Sequence[tuple[np.ndarray, np.ndarray]] = ()


class Predictor(Protocol):
    """A fitted model's displacements, from the data's own starts."""

    data: Transitions
    box: Box
    multiples: Sequence[int]  # Of the data's lag, which it can predict.
    error: float  # The relative error of its mean squares.
    doubts: list[Doubt]

    def compare(self, multiple: int, pairs: Pairs, expected: float) -> Comparison | None:
        """`None` if it cannot predict these pairs. `expected` is the factor at the last lag."""
        ...

    def density(self, pairs: Pairs, edges: np.ndarray) -> np.ndarray:
        """That of the displacement over the data's own lag, in the bins with these edges."""
        ...


def against_the_lag(predictor: Predictor) -> Lags:
    """The factor on D that fits the data at 1, 2, 4 and more times their lag.

    The doubling stops when too few blocks are left, or when the predictor can go no further. For
    biased runs it also stops once paths have forgotten their starts.
    """
    data, rows, expected, n_blank = predictor.data, [], 1.0, 0
    for multiple in predictor.multiples:
        pairs = data.pairs(multiple)
        if rows and len(np.unique(pairs.block)) < _FEWEST_BLOCKS:
            break
        pairs = without_outliers(data, pairs, periods_of(predictor.box))[0]
        if (found := predictor.compare(multiple, pairs, expected)) is None:
            break
        whole = _factor(found, predictor.error, _SURE)
        parts = [_factor(part, _ERROR_IN_A_PART, _SURE_IN_A_PART) for part in _parts(found)]
        least, most = np.transpose([whole, *parts])[2:]
        rows.append((multiple * data.lag_time, *whole[:2], least, most))
        expected = whole[0] if 0 < whole[0] < np.inf else expected
        n_blank = n_blank + 1 if np.isnan(whole[0]) else 0
        if data.is_biased and n_blank >= _BLANK_LAGS and len(rows) > _BLANK_LAGS:
            break
    return Lags(*map(np.array, zip(*rows, strict=True)))


def _parts(found: Comparison) -> list[Comparison]:
    return [
        Comparison(found.pairs.take(own), found.squares[own], found.times, predicted)
        for own, predicted in found.parts
    ]


def _factor(found: Comparison, model_error: float, sure: float) -> tuple[float, ...]:
    """The time, in lags, at which the predicted mean square reaches the measured one.

    Returns:
        That time, its standard error, and its limits `sure` errors to either side. The first two
        are NaN if the prediction levels off too early to tell. The time is infinite if paths go
        farther than the model lets them in any time.
    """
    block, weight = found.pairs.block, found.pairs.weight
    sizes, sums = np.bincount(block, weight), np.bincount(block, weight * found.squares)
    if not len(block):
        return np.nan, np.nan, 0.0, np.inf
    mean = sums.sum() / sizes.sum()
    if_independent = math.sqrt(weight @ (found.squares - mean) ** 2)
    stderr = max(np.linalg.norm(sums - mean * sizes), if_independent) / sizes.sum()
    levels = mean + math.hypot(stderr, model_error * mean) * np.array([-sure, -1, 0, 1, sure])
    curve = np.maximum.accumulate(found.predicted)
    least, low, factor, high, most = np.interp(levels, curve, found.times, right=np.inf)
    if np.count_nonzero(sizes) < _FEWEST_BLOCKS:
        least = 0.0  # The error is itself too uncertain to rule anything out.
    if most == np.inf:
        return np.inf if least == np.inf else np.nan, np.nan, least, most
    return factor, (high - low) / 2, least, most if least else np.inf
