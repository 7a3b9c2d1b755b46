"""The time step's error, from runs whose steps each are a quarter of the last one's.

A sequence of estimates whose error falls by a factor r at each quartering has `c / (r - 1)` to go
after a change of c. r is the ratio of the last two changes, but at least 2, which is `sqrt(dt)`,
and at most what theory allows. An error that is about to turn makes c small by chance. So c is
taken to be as uncertain as it differs from the change before, divided by r.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxmh.ensemble.extrapolation import richardson_weights

QUARTERING = 4
_SLOWEST_FALL = 2.0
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


def limits_of(order: float) -> list[Limit]:
    """The finest run itself, and Richardson's extrapolation, which leaves the next half power.

    Three runs cannot tell a fast fall from two errors that cancel. So only the second estimate,
    which takes four, may have an error that falls faster than `sqrt(dt)`.
    """
    finest = Limit(np.ones(1), _SLOWEST_FALL)
    if order == math.inf:  # An exact scheme has no leading error to remove.
        return [finest]
    extrapolated = richardson_weights([1, QUARTERING], order)
    return [finest, Limit(extrapolated, QUARTERING ** (order + 0.5))]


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
    doubt = abs(before / fall - last) + last_noise
    largest = np.maximum(abs(last) + last_noise, (abs(before) + before_noise) / fall)
    # The value at dt = 0 lies between the estimate plus the first of these, and plus the second.
    lower, upper = np.clip(last - doubt, -largest, 0), np.clip(last + doubt, 0, largest)
    ends = _SAFETY * np.array([lower, upper]) / (fall - 1)
    # The noise of the gap and the unknown place between those ends are independent.
    return abs(gap - ends.mean(axis=0)) + np.hypot(np.ptp(ends, axis=0) / 2, gap_noise)
