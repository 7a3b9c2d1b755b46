"""How long the steps of the data are along a line, which sets the resolution of a fit."""

import math
from typing import NamedTuple

import numpy as np

from jaxmh.calibrate.data.transitions import Pairs

# The longest step of a diffusion, in standard deviations. One in 5e8 is longer.
REACH = 6

_MOST_STRETCHES = 32
_STEPS_IN_A_STRETCH = 30  # So many give their spread to 15%.
_FEWEST_STEPS = 5  # A stretch with fewer is ignored.
_RARE = 0.005  # A stretch with a smaller share of the data does not set the resolution.


class Steps(NamedTuple):
    """The steps in each of the equal stretches of x that hold enough of them."""

    centre: np.ndarray
    share: np.ndarray  # Of the data.
    size: np.ndarray  # Their standard deviation, from the mean absolute one, which binning keeps.
    drift: np.ndarray  # Their absolute mean in units of `size`, less three standard errors.
    small: float  # `size` where it is smallest,
    large: float  # and where it is largest.

    @property
    def reach(self) -> float:
        """A length that hardly any step exceeds."""
        return REACH * self.large + np.max(self.size * self.drift, initial=0)


def steps_of(pairs: Pairs, period: float | None) -> Steps:
    """Measure the size and the drift of the steps in equal stretches of x."""
    moves, x, weight = pairs.moves(period), pairs.start, pairs.weight
    if not moves.any():
        raise ValueError("The position never changes, so the data say nothing of D.")
    n_stretches = int(np.clip(np.sum(weight) // _STEPS_IN_A_STRETCH, 1, _MOST_STRETCHES))
    stretch = ((x - x.min()) * ((n_stretches - 0.001) / (np.ptp(x) or 1))).astype(int)
    count, moved = np.bincount(stretch, weight), np.bincount(stretch, weight * (moves != 0))
    mean = np.bincount(stretch, moves * weight) / np.maximum(count, 1e-300)
    total = np.bincount(stretch, np.abs(moves - mean[stretch]) * weight) * math.sqrt(np.pi / 2)
    overall, kept = total.sum() / count.sum(), (count >= _FEWEST_STEPS) & (total > 0)
    if not overall > 1e-6 * np.abs(mean).max():
        raise ValueError("The steps have no scatter, so the data are no diffusion.")
    share, size = count[kept] / count.sum(), total[kept] / count[kept]
    drift = np.maximum(np.abs(mean[kept]) / size - 3 / np.sqrt(count[kept]), 0)
    is_sure = (moved[kept] >= _STEPS_IN_A_STRETCH) & (share >= _RARE)
    centre = x.min() + np.ptp(x) * (np.flatnonzero(kept) + 0.5) / n_stretches
    small, large = np.min(size[is_sure], initial=overall), size.max(initial=overall)
    return Steps(centre, share, size, drift, small, large)
