"""Cubic splines on equal pieces, with a measure of their roughness.

The knots are equally spaced. If they followed the density of the data, they would be sparsest on a
barrier, where detail matters most.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmh.domain import Box

# The four B-splines of a piece, as polynomials in the share of it, lowest power first.
_CUBICS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_VAGUE = 1e-4  # Keeps a curve through some points finite where there are none.
_ROUNDING = 1e-10  # Relative. A smaller singular value is 0.


class Splines:
    """A basis for curves on a box, in which a curve's roughness is `sum(roughness * c**2)`.

    Args:
        box: The walls, or the period.
        n_pieces: The number of cubic pieces.
        order: The roughness sums the squares of the B-spline coefficients' differences of this
            order, as in Eilers and Marx, Stat. Sci. 11, 89 (1996).
        centre: If given, all curves are symmetric about it.
    """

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
        group = np.unique(kinds, return_inverse=True)[1]
        joined = np.eye(group.max() + 1)[group]
        differences = np.diff(joined, order, axis=0)[: n_pieces if self.periodic else None]
        _, sizes, rotation = np.linalg.svd(differences)
        sizes = np.pad(sizes, (0, len(rotation) - len(sizes)))
        self.coefficients = joined @ rotation.T
        self.roughness = np.where(sizes > _ROUNDING * sizes[0], sizes**2, 0)

    def local(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The indices of the four B-splines at each point, and their derivatives of order 0 to 2.

        Beyond a wall they keep the values that they have at the wall.
        """
        share = (x - self.low) / self.length
        place = self.n_pieces * (share % 1 if self.periodic else np.clip(share, 0, 1))
        piece = np.minimum(place.astype(int), self.n_pieces - 1)
        polynomial = np.polynomial.polynomial
        cubics = (polynomial.polyder(_CUBICS, n, self.n_pieces / self.length) for n in range(3))
        values = np.array([polynomial.polyval(place - piece, each) for each in cubics])
        return piece[None] + np.arange(4)[:, None], values

    def at(self, x: np.ndarray) -> np.ndarray:
        """Each basis function at each point."""
        splines, values = self.local(np.ravel(x))
        return _sparse(splines, values[0], len(self.coefficients)) @ self.coefficients

    def sparse_at(self, x: np.ndarray) -> Any:
        from scipy import sparse

        return sparse.csr_array(self.at(x))


class TensorSplines:
    """Products of `Splines` along each axis, whose roughness is the sum of theirs."""

    def __init__(
        self, box: Box, pieces: Sequence[int] | Any, order: int, centre: float | None
    ) -> None:
        sides = zip(
            *np.broadcast_arrays(*map(np.ravel, (box.lower, box.upper, box.periodic))), strict=True
        )
        self.axes = [
            Splines(Box(*side), n, order, centre) for side, n in zip(sides, pieces, strict=True)
        ]
        self.coefficients = functools.reduce(np.kron, [axis.coefficients for axis in self.axes])
        self.roughness = functools.reduce(
            np.add.outer, [axis.roughness for axis in self.axes]
        ).ravel()

    def with_derivatives(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `Splines.local`: the value, then the first and then the second derivatives by axis."""
        n_axes, splines = len(self.axes), np.zeros((1, len(x)), int)
        orders = np.vstack([np.zeros(n_axes), np.eye(n_axes), 2 * np.eye(n_axes)]).astype(int)
        values = np.ones((len(orders), 1, len(x)))
        for axis, along, order in zip(self.axes, x.T, orders.T, strict=True):
            own, factors = axis.local(along)
            splines = (splines[:, None] * len(axis.coefficients) + own[None]).reshape(-1, len(x))
            values = (values[:, :, None] * factors[order, None]).reshape(len(orders), -1, len(x))
        return splines, values

    def design(self, x: np.ndarray) -> Any:
        """The B-splines at each point, as a sparse matrix."""
        splines, values = self.with_derivatives(x.reshape(len(x), -1))
        return _sparse(splines, values[0], len(self.coefficients))

    def at(self, x: np.ndarray) -> np.ndarray:
        """Each basis function at each point."""
        return self.design(x) @ self.coefficients

    def nearest(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The coefficients of a smooth curve that is close to these values."""
        basis, stiffness = self.at(x), self.roughness + _VAGUE
        return np.linalg.solve(basis.T @ basis + np.diag(stiffness), values @ basis)


def _sparse(splines: np.ndarray, values: np.ndarray, n_splines: int) -> Any:
    from scipy import sparse

    starts = len(splines) * np.arange(splines.shape[1] + 1)
    return sparse.csr_array(
        (values.T.ravel(), splines.T.ravel(), starts), (len(starts) - 1, n_splines)
    )
