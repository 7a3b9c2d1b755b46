"""The time step's error, from runs whose steps each are a quarter of the last one's.

A sequence of estimates whose error falls by a factor r at each quartering has `c / (r - 1)` to go
after a change of c. r is the ratio of the last two changes. It is at most what theory allows, and
at least 2, which is `sqrt(dt)`, unless they clearly show less. An error that is about to turn makes
c small by chance. So c is taken to be as uncertain as it differs from the change before, over r.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxmh.ensemble.extrapolation import richardson_weights

QUARTERING = 4
_SLOWEST_FALL = 2.0
_CLEAR = 3  # A change of so many standard errors is no noise.
_STALLED = 1.1  # No fall is taken to be slower.
_SAFETY = 1.25  # Errors often fall a little slower than theory says at first.


class Limit(NamedTuple):
    """A way to estimate the value at dt = 0 from the finest runs."""

    weights: np.ndarray  # For those runs, coarsest first.
    fastest_fall: float

    @property
    def n_runs(self) -> int:
        """How many runs it takes to see two changes of the estimate."""
        return len(self.weights) + 2

    def estimates(self, n_runs: int) -> np.ndarray:
        """The weights, over so many runs, of the estimate as it stood after each of them."""
        n_estimates = n_runs - len(self.weights) + 1
        return np.sum([w * np.eye(n_estimates, n_runs, i) for i, w in enumerate(self.weights)], 0)

    def combinations(self, n_runs: int) -> np.ndarray:
        """The weights of the last estimate, of its last change, and of the change before."""
        first, before, last = self.estimates(n_runs)[-3:]
        return np.array([last, last - before, before - first])

    def answers(self, n_runs: int) -> list[np.ndarray]:
        """The weights of the estimate, and of the same with what theory says is still to go."""
        estimate, last, _ = self.combinations(n_runs)
        return [estimate, estimate + last / (self.fastest_fall - 1)]


def limits_of(order: float, means: np.ndarray, noises: np.ndarray) -> list[Limit]:
    """The finest run itself, and Richardson's extrapolation, unless the runs belie the order.

    Three runs cannot tell a fast fall from two errors that cancel. So only the second estimate,
    which takes four, may have an error that falls faster than `sqrt(dt)`: as the next half power.
    """
    finest = Limit(np.ones(1), _SLOWEST_FALL)
    if order == math.inf:  # An exact scheme has no leading error to remove.
        return [finest]
    weights = finest.combinations(len(means))[1:]
    last, before = changes = weights @ means
    is_clear = np.all(abs(changes) > _CLEAR * np.sqrt(weights**2 @ noises**2), axis=0)
    is_slow = (last * before > 0) & (abs(before) < QUARTERING ** (order - 0.25) * abs(last))
    if np.any(is_clear & is_slow):
        return [finest]
    return [finest, Limit(richardson_weights([1, QUARTERING], order), QUARTERING ** (order + 0.5))]


def fall_of(last: np.ndarray, before: np.ndarray, fastest: float) -> np.ndarray:
    """The factor r, from the sizes of the last change and the one before."""
    ratio = np.divide(before, last, out=np.where(before > 0, np.inf, 0), where=last > 0)
    return np.clip(ratio, _SLOWEST_FALL, fastest)


def differences(answer: np.ndarray, limit: Limit) -> np.ndarray:
    """The weights of an answer's gap from the limit's estimate, and of that one's two changes."""
    estimate, *changes = limit.combinations(len(answer))
    return np.array([answer - estimate, *changes])


def bias_of(limit: Limit, values: np.ndarray, noises: np.ndarray) -> np.ndarray:
    """The bias of an answer, from the values and the standard errors of its three `differences`."""
    gap, last, before = values
    gap_noise, last_noise, before_noise = noises
    # A change that may be noise shows no fast fall.
    fall = fall_of(abs(last), abs(before) - before_noise, limit.fastest_fall)
    # A fall that is slower than sqrt(dt) has yet to settle, and may get as much slower again.
    is_clear = abs(last) > _CLEAR * last_noise
    slowness = (abs(before) + before_noise / 2) / (_SLOWEST_FALL * np.where(is_clear, abs(last), 1))
    is_slow = is_clear & (slowness < 1) & (last * before > 0)
    fall = np.where(is_slow, np.maximum(_SLOWEST_FALL * slowness**2, _STALLED), fall)
    doubt = abs(before / fall - last) + last_noise
    largest = np.maximum(abs(last) + last_noise, (abs(before) + before_noise) / fall)
    # The value at dt = 0 lies between the estimate plus the first of these, and plus the second.
    lower, upper = np.clip(last - doubt, -largest, 0), np.clip(last + doubt, 0, largest)
    ends = _SAFETY * np.array([lower, upper]) / (fall - 1)
    # The noise of the gap and the unknown place between those ends are independent.
    return abs(gap - ends.mean(axis=0)) + np.hypot(np.ptp(ends, axis=0) / 2, gap_noise)
