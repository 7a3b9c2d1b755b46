"""What noisy Jacobians of a curve say about the parameters."""

import dataclasses
from typing import Self

import numpy as np

from jaxmh.calibrate.inference.optimise import unit_axes
from jaxmh.calibrate.matching.runs import Runs

# A parameter's slopes count as seen if noise makes up no more than this share of their squares.
# A combination of parameters needs less, since each of them has passed that test.
_NOISE_IN_A_COLUMN, _NOISE_IN_A_COMBINATION = 0.1, 0.5
_COLUMN_WEIGHT = _NOISE_IN_A_COMBINATION / _NOISE_IN_A_COLUMN
_SINGULAR = 1e-8  # An eigenvalue of a correlation matrix that is 0 but for rounding in float32.


@dataclasses.dataclass(frozen=True)
class Directions:
    """The directions in which the curve is seen to change, each about one standard error long.

    The fit makes the misfit orthogonal to `shapes`. Noise in those leaves it unbiased, because the
    misfit's paths are other ones. It only widens the errors, and `covariance` includes that.
    """

    shapes: np.ndarray  # (points, directions): how the curve changes along each, of length 1.
    gains: np.ndarray  # (parameters, directions): the moves that take up a unit of each shape.
    is_unseen: np.ndarray  # Which parameters take part in a direction that is not among these.
    strengths: np.ndarray  # How fast the curve changes with each parameter alone.
    noise_share: float  # The largest in any direction's squared slopes, with a column's weighted.
    shape_scatter: np.ndarray  # (runs, points, directions), as `Runs.scatter`.

    @classmethod
    def of(cls, slopes: Runs, most_in_a_column: float = _NOISE_IN_A_COLUMN) -> Self:
        """Noise inflates the square of a Jacobian, so `gains` has only products of two runs."""
        mean, scatter = slopes.mean, slopes.scatter
        squares, noises = np.sum(mean**2, axis=0), np.sum(scatter**2, axis=(0, 1))
        own_shares = np.divide(noises, squares, out=np.zeros_like(noises), where=squares > 0)
        mean = mean * (own_shares <= most_in_a_column)
        axes, is_unseen = unit_axes(mean.T @ mean, _SINGULAR)
        along = scatter @ axes
        shares, turn = np.linalg.eigh(np.einsum("rpi,rpj->ij", along, along))
        axes, is_seen = axes @ turn, shares <= _NOISE_IN_A_COMBINATION
        is_unseen |= np.sum(axes[:, ~is_seen] ** 2, axis=1) > np.sum(axes**2, axis=1) / 2
        axes, worst = axes[:, is_seen], float(np.max([*shares, *(_COLUMN_WEIGHT * own_shares)]))
        gains = axes / (1 - shares[is_seen])
        return cls(mean @ axes, gains, is_unseen, np.sqrt(squares), worst, scatter @ axes)

    @property
    def covariance(self) -> np.ndarray:
        """That which the measurement's errors give the parameters."""
        return self.gains @ self.gains.T

    @property
    def errors(self) -> np.ndarray:
        return np.linalg.norm(self.gains, axis=1)

    def shift(self, misfit: np.ndarray) -> np.ndarray:
        """The change of the parameters that best takes up a misfit, or each row of several."""
        return misfit @ self.shapes @ self.gains.T

    def in_errors(self, misfit: np.ndarray) -> np.ndarray:
        """`shift`, in units of each parameter's standard error."""
        shift, errors = self.shift(misfit), self.errors
        return np.divide(shift, errors, out=np.zeros_like(shift), where=errors > 0)

    def noise(self, *runs: Runs) -> np.ndarray:
        """The noise of `in_errors`, for the sum or the difference of these runs' means."""
        return np.linalg.norm(self.in_errors(np.vstack([each.scatter for each in runs])), axis=0)

    def distance(self, misfits: Runs) -> tuple[float, float]:
        """How many standard errors the best parameters are away along an axis, and its noise."""
        from_shapes = self.left_of(misfits.mean) @ self.shape_scatter
        scatter = np.vstack([misfits.scatter @ self.shapes, from_shapes])
        each = np.abs(misfits.mean @ self.shapes), np.linalg.norm(scatter, axis=0)
        return float(np.max(each[0], initial=0)), float(np.max(each[1], initial=0))

    def left_of(self, misfit: np.ndarray) -> np.ndarray:
        """What no change of the parameters takes up."""
        return misfit - misfit @ self.shapes @ self.shapes.T
