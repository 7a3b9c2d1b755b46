"""The slopes of a curve from differences, and whether it stops changing to one side.

Differences over a few standard errors are less noisy than the score, whose cost grows as the square
of the number of steps. So they can afford the short time steps that right errors need.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxmh.calibrate.matching.directions import Directions
from jaxmh.calibrate.matching.runs import FEWEST_CURVES, Runs, Simulation

_REACH = 2.0  # In standard errors. The curve is run so far to either side of the parameters.
_LEAST_SHARE = 0.2  # Of the paths, for any axis.
_MOST_REPEATS = 2
_AGREEMENT = 0.4  # A probe is repeated if its errors differ by this share from those foreseen.
_OFF_CENTRE = 0.5  # In standard errors. Further from the best fit, the slopes may be others.
# A side is flat if the curve changes by less than this share of the other side's change, or of what
# was foreseen. For exp(-p), that is when p has an error of 0.6, and may as well be infinite.
_FLAT = 0.3


class Probe(NamedTuple):
    """Runs around `theta`. All have the same keys, which cancels some of their noise."""

    simulation: Simulation
    theta: np.ndarray
    misfit: np.ndarray  # That at `theta`.
    n_paths: float
    fineness: int
    looks_ahead: bool = False  # Whether they lie around the best fit that is foreseen from there.

    def refined(self, directions: Directions) -> tuple[Directions | None, bool]:
        """`along_axes`, taken again if the errors or the best fit are far from those foreseen."""
        found, seems_flat = self.along_axes(directions)
        for _ in range(_MOST_REPEATS):
            if found is None or self._agree(found, directions):
                break
            directions, (found, seems_flat) = found, self.along_axes(found)
            if found is None:
                return directions, True
        return found, seems_flat

    def along_axes(self, directions: Directions) -> tuple[Directions | None, bool]:
        """New directions from the principal axes of these, and whether some side seems flat.

        There are none if the differences are lost in noise.
        """
        if not directions.gains.size:
            return None, False
        _, lengths, axes = np.linalg.svd(_unit_rows(directions.gains), full_matrices=False)
        moves, shares = directions.gains @ axes[::-1].T, lengths[::-1] ** 2 / np.sum(lengths**2)
        # An axis gets paths by its part in the parameters' errors. The best known comes first.
        sides = self._secants(directions, moves, np.maximum(shares, _LEAST_SHARE))
        found = Directions.of(Runs(0, list(sides.mean(axis=0))), most_in_a_column=1)
        if found.is_unseen.any():
            return None, True
        # What each axis adds to those before it.
        shapes, triangle = np.linalg.qr(sides.mean(axis=(0, 1)))
        seems_flat = _is_flat(sides, shapes * np.sign(np.diag(triangle))).any()
        kept = {"is_unseen": directions.is_unseen, "strengths": directions.strengths}
        return dataclasses.replace(found, gains=moves @ found.gains, **kept), bool(seems_flat)

    def free_parameters(self, directions: Directions) -> np.ndarray:
        """Which have a flat side, if the others follow so as to keep the fit."""
        units = _unit_rows(directions.gains).T
        sides = self._secants(directions, directions.gains @ units, np.full(units.shape[1], 0.5))
        return _is_flat(sides, directions.shapes @ units)

    def _centre(self, directions: Directions) -> tuple[np.ndarray, np.ndarray]:
        """The parameters around which the runs lie, and the misfit there."""
        if not self.looks_ahead:
            return self.theta, self.misfit
        return self.theta + directions.shift(self.misfit), directions.left_of(self.misfit)

    def _agree(self, found: Directions, foreseen: Directions) -> bool:
        moved = np.abs(self._centre(found)[0] - self._centre(foreseen)[0])
        is_centred = np.all(moved <= _OFF_CENTRE * found.errors)
        return bool(is_centred and np.allclose(found.errors, foreseen.errors, _AGREEMENT, 0))

    def _secants(self, directions: Directions, moves: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The curve's slopes along each column of `moves`: (two sides, runs, points, columns).

        A side that the model refuses is replaced by the other.
        """
        centre, misfit = self._centre(directions)
        slopes = np.zeros((2, FEWEST_CURVES, len(misfit), len(shares)))
        for i in np.flatnonzero(moves.any(axis=0)):
            sizes, found = (shares[i] * self.n_paths, self.fineness), []
            for reach in (-_REACH, _REACH):
                there = self.simulation.misfits_if_valid(centre + reach * moves[:, i], *sizes)
                found += [(misfit - there.in_groups()) / reach] if there else []
            slopes[..., i] = found or 0
        return slopes


def _unit_rows(matrix: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    return np.divide(matrix, lengths, out=np.zeros_like(matrix), where=lengths > 0)


def _is_flat(sides: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """For each column of the secants, which is foreseen to be that of `shapes`."""
    responses = np.einsum("spd,pd->sd", sides.mean(axis=1), shapes)
    return responses.min(axis=0) < _FLAT * np.maximum(responses.max(axis=0), 1)
