"""Cubic splines on equal pieces along one or two axes, with a measure of their roughness.

The knots are equally spaced. If they followed the density of the data, they would be sparsest on a
barrier, where detail matters most.
"""

import functools
from typing import Any

import numpy as np

from jaxmh.calibrate.bases.jacobians import sparse_rows
from jaxmh.domain import Box

# The four B-splines of a piece, as polynomials in the share of it, lowest power first.
_CUBICS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_VAGUE = 1e-4  # Keeps a curve through some points finite where there are none.
_ROUNDING = 1e-10  # Relative. A smaller singular value is 0.


class _Axis:
    """The splines along one axis. The arguments are those of `Splines`."""

    def __init__(self, box: Box, n_pieces: int, order: int, centre: float | None) -> None:
        self.low, self.length = float(box.lower), float(box.upper - box.lower)
        self.periodic, self.n_pieces = bool(box.periodic), n_pieces
        if centre is not None:
            reach = max(centre - self.low, self.low + self.length - centre)
            self.length = self.length if self.periodic else 2 * reach
            self.low = centre - self.length / 2
        # A ring joins the last three B-splines to the first. Symmetry joins each to its mirror.
        index = np.arange(n_pieces + 3)
        own, mirror = (each % n_pieces if self.periodic else each for each in (index, index[::-1]))
        kinds = own if centre is None else np.minimum(own, mirror)
        self.coefficient = np.unique(kinds, return_inverse=True)[1]  # Of each B-spline.
        joined = np.eye(self.coefficient.max() + 1)[self.coefficient]
        differences = np.diff(joined, order, axis=0)[: n_pieces if self.periodic else None]
        _, sizes, rotation = np.linalg.svd(differences)
        sizes, self.rotation = np.pad(sizes, (0, len(rotation) - len(sizes))), rotation.T
        self.roughness = np.where(sizes > _ROUNDING * sizes[0], sizes**2, 0)

    def local(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of the four B-splines at each point, and their derivatives up to two.

        Beyond a wall they keep the values that they have at the wall.
        """
        share = (x - self.low) / self.length
        place = self.n_pieces * (share % 1 if self.periodic else np.clip(share, 0, 1))
        piece = np.minimum(place.astype(int), self.n_pieces - 1)
        powers, scale = np.vander(place - piece, 4, increasing=True), self.n_pieces / self.length
        cubics = (np.polynomial.polynomial.polyder(_CUBICS, n, scale) for n in range(3))
        values = np.stack([powers[:, : len(each)] @ each for each in cubics], axis=1)
        return self.coefficient[piece[:, None] + np.arange(4)], values


class Splines:
    """Products of B-splines along each axis of a box.

    A curve's coefficients are `rotation @ theta`, and its roughness is `roughness @ theta**2`.

    Args:
        box: The walls, or the period.
        pieces: The number of cubic pieces along each axis.
        order: The roughness sums the squares of the coefficients' differences of this order along
            each axis, as in Eilers and Marx, Stat. Sci. 11, 89 (1996).
        centre: If given, all curves are symmetric about it.
    """

    def __init__(self, box: Box, pieces: Any, order: int, centre: float | None) -> None:
        sides = np.broadcast_arrays(*map(np.ravel, (box.lower, box.upper, box.periodic)), pieces)
        self._axes = [_Axis(Box(*side), n, order, centre) for *side, n in zip(*sides, strict=True)]
        self.pieces = tuple(pieces)
        self.rotation = functools.reduce(np.kron, [axis.rotation for axis in self._axes])
        self.roughness = np.ravel(functools.reduce(np.add.outer, [a.roughness for a in self._axes]))

    def local(self, x: np.ndarray, with_derivatives: bool) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients that act at each point, and their B-splines: `[point, derivative, few]`.

        The value may be followed by the first and then the second derivative along each axis.
        """
        x, unit = x.reshape(len(x), -1), np.eye(len(self._axes), dtype=int)
        orders = np.vstack([0 * unit[0], unit, 2 * unit])[: None if with_derivatives else 1]
        index, values = np.zeros((len(x), 1), np.int32), np.ones((len(x), len(orders), 1))
        for axis, along, order in zip(self._axes, x.T, orders.T, strict=True):
            own, factors = axis.local(along)
            index = (index[:, :, None] * len(axis.rotation) + own[:, None]).reshape(len(x), -1)
            values = (values[..., None] * factors[:, order, None]).reshape(len(x), len(orders), -1)
        return index.astype(np.int32), values

    def design(self, x: np.ndarray) -> Any:
        """The sparse matrix that turns coefficients into the curve at these points."""
        return sparse_rows(*self.local(x, False), len(self.rotation))

    def nearest(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The `theta` of a smooth curve that is close to these values."""
        design, turn = self.design(x), self.rotation
        normal = turn.T @ (design.T @ design @ turn) + np.diag(self.roughness + _VAGUE)
        return np.linalg.solve(normal, values @ design @ turn)
