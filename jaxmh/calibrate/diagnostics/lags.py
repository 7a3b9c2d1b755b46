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
# The relative error of a predicted mean square: that of a simulation's sample, or of the cells and
# the smoothing of F.
_MODEL_ERROR = 0.005
_PLATEAU = 1.15  # D is level if it surely changes by less than this factor.


class Lags(NamedTuple):
    """The factor by which D would give the measured displacements at each lag, with its error."""

    times: np.ndarray
    factor: np.ndarray
    stderr: np.ndarray


class Comparison(NamedTuple):
    """The squared displacements over one lag, and the mean that the model gives them."""

    pairs: Pairs
    squares: np.ndarray  # Of each pair.
    times: np.ndarray  # In units of that lag, from 0.
    predicted: np.ndarray  # At each of those times.


class Predictor(Protocol):
    """A fitted model's displacements, from the data's own starts."""

    data: Transitions
    box: Box
    multiples: Sequence[int]  # Of the data's lag, which it can predict.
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
    biased runs that is once paths have forgotten their starts.
    """
    data, rows = predictor.data, []
    for multiple in predictor.multiples:
        pairs = data.pairs(multiple)
        if rows and len(np.unique(pairs.block)) < _FEWEST_BLOCKS:
            break
        pairs = without_outliers(data, pairs, periods_of(predictor.box))[0]
        found = predictor.compare(multiple, pairs, rows[-1][1] if rows else 1.0)
        factor, stderr = _factor(found) if found else (np.nan, np.nan)
        if rows and data.is_biased and not factor > 0:
            break
        rows.append([multiple * data.lag_time, factor, stderr])
    return Lags(*np.array(rows).T)


def _factor(found: Comparison) -> tuple[float, float]:
    """The time, in lags, at which the predicted mean square reaches the measured one.

    The result is that time and its standard error. Both are NaN if the prediction levels off too
    early to tell.
    """
    block, weight = found.pairs.block, found.pairs.weight
    sizes, sums = np.bincount(block, weight), np.bincount(block, weight * found.squares)
    mean = sums.sum() / sizes.sum()
    if_independent = math.sqrt(weight @ (found.squares - mean) ** 2)
    stderr = max(np.linalg.norm(sums - mean * sizes), if_independent) / sizes.sum()
    levels = mean + math.hypot(stderr, _MODEL_ERROR * mean) * np.array([-1, 0, 1, 3])
    curve = np.maximum.accumulate(found.predicted)
    low, factor, high, far = np.interp(levels, curve, found.times, right=np.nan)
    return (factor, (high - low) / 2) if far > 0 else (np.nan, np.nan)


def memory(lags: Lags, lag: int) -> list[Doubt]:
    """A doubt if D changes with the lag. It says where a plateau begins, if there is one."""
    times, factor, stderr = (column[lags.factor > 0] for column in lags)
    low, high = factor - 3 * stderr, factor + 3 * stderr

    def is_level(first: int) -> bool:
        return bool(low[first:].max() < _PLATEAU * high[first:].min())

    if not len(times) or is_level(0):
        return []
    level = next((i for i in range(1, len(times) - 2) if is_level(i)), None)
    advice = "It has no plateau, so D and all rates depend on the lag, by more than their errors."
    if level is not None and stderr[level + 2] < (_PLATEAU - 1) * factor[level + 2]:
        advice = f"Its plateau begins near lag = {lag * round(times[level] / lags.times[0])}."
    listed = ", ".join(f"{f:.2g} at {t:.3g}" for t, f in zip(times, factor, strict=True))
    message = f"The motion has memory: against the lag, D changes by the factors {listed}. {advice}"
    return [Doubt("memory", message)]
