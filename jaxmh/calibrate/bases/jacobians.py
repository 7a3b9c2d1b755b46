"""The `Jacobian` of a model, whose parameters act everywhere, and of splines, which act nearby."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmh.calibrate.likelihoods.terms import Jacobian, Values


class Dense(NamedTuple):
    """Every derivative of every value."""

    slopes: Float[np.ndarray, "coefficients rows points"]

    @property
    def directions(self) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(len(self.slopes)), self.slopes[:, None]

    def pulled_back(self, slopes: Values) -> np.ndarray:
        return np.einsum("rp,crp->pc", slopes, self.slopes)

    def gram(self, slopes: Float[np.ndarray, "points any rows"]) -> np.ndarray:
        rows = (slopes @ self.slopes.T).reshape(-1, len(self.slopes))
        return rows.T @ rows


class Band(NamedTuple):
    """How some rows of values depend on the few coefficients that act at each point."""

    rows: slice
    coefficients: Int[np.ndarray, "points few"]
    slopes: Float[np.ndarray, "points rows few"]


class Banded(Jacobian):
    """A sum of bands. `shape` counts the rows of values and the coefficients."""

    def __init__(self, bands: list[Band], shape: tuple[int, int], batch: int) -> None:
        self._bands, self._shape, self._batch = bands, shape, batch
        self._coefficients = np.hstack([band.coefficients for band in bands], dtype=np.int32)
        self._patches: dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    def times(self, coefficients: np.ndarray) -> Values:
        values = np.zeros((self._shape[0], len(self._coefficients)))
        for band in self._bands:
            values[band.rows] += np.einsum(
                "prc,pc->rp", band.slopes, coefficients[band.coefficients]
            )
        return values

    @functools.cached_property
    def directions(self) -> tuple[np.ndarray, np.ndarray]:  # pyright: ignore
        used, shape = np.unique(self._coefficients), (self._shape[0], len(self._coefficients))
        slopes = np.zeros((len(used) + -len(used) % self._batch, *shape))
        for row, unit in enumerate(np.eye(shape[0])):
            own = self.pulled_back(np.broadcast_to(unit[:, None], shape))
            slopes[: len(used), row] = own[:, used].toarray().T
        return used, slopes.reshape(-1, self._batch, *shape)

    def pulled_back(self, slopes: Values) -> Any:
        chained = [np.einsum("rp,prc->pc", slopes[band.rows], band.slopes) for band in self._bands]
        return sparse_rows(self._coefficients, np.hstack(chained), self._shape[1])

    def _patches_of(self, bands: list[Band]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The points sorted by their coefficients, where each patch starts, and its own."""
        if len(bands) not in self._patches:
            order = np.lexsort([band.coefficients[:, 0] for band in bands])
            own = np.hstack([band.coefficients for band in bands], dtype=np.int32)[order]
            starts = np.flatnonzero(np.diff(own, axis=0, prepend=-1).any(axis=1))
            self._patches[len(bands)] = order, starts, own[starts]
        return self._patches[len(bands)]

    def gram(self, slopes: Float[np.ndarray, "points any rows"]) -> np.ndarray:
        """The points of one patch share their coefficients, so each patch is one dense product.

        The last rows may be left out of `slopes`, if they are 0.
        """
        bands = [band for band in self._bands if band.rows.start < slopes.shape[2]]
        (order, starts, own), n = self._patches_of(bands), self._shape[1]
        chained = np.concatenate([slopes[..., b.rows] @ b.slopes for b in bands], axis=2)
        patches = np.split(chained[order].reshape(-1, own.shape[1]), starts[1:] * slopes.shape[1])
        grams, places = [rows.T @ rows for rows in patches], own[:, :, None] * n + own[:, None]
        return np.bincount(places.ravel(), np.ravel(grams), n * n).reshape(n, n)


def sparse_rows(columns: np.ndarray, entries: np.ndarray, n_columns: int) -> Any:
    """A sparse matrix with equally many entries in each row. Those in one column add up."""
    from scipy import sparse

    starts = columns.shape[1] * np.arange(len(columns) + 1)
    return sparse.csr_array((entries.ravel(), columns.ravel(), starts), (len(columns), n_columns))
