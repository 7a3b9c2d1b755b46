"""A log-likelihood that is a weighted sum of terms, as a function of a flat vector."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh.calibrate.optimise import score_covariance


@contextlib.contextmanager
def precise() -> Iterator[None]:
    """float64, and one LAPACK thread: on small matrices more are slower, tenfold on a busy host."""
    import scipy.linalg  # noqa: F401  (It loads the library that JAX calls.)
    from threadpoolctl import threadpool_limits

    with jax.enable_x64(True), threadpool_limits(1, "blas"):
        yield


class Likelihood:
    """`terms(theta, *inputs)` gives the terms. `counts` is sparse, with a row for each block."""

    def __init__(self, terms: Callable[..., Array], inputs: tuple[Any, ...], counts: Any) -> None:
        self.terms, self.inputs = terms, jax.device_put(inputs)
        self.counts = counts[np.flatnonzero(counts.sum(axis=1))]
        self.weights = jax.device_put(self.counts.sum(axis=0))

    def _at(self, theta: np.ndarray, weights: Any) -> Any:
        return jax.device_get(_weighted(self.terms, theta, weights, self.inputs))

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        (value, _), slope = self._at(theta, self.weights)
        return float(value), slope

    def share_below(self, theta: np.ndarray, level: float) -> float:
        """The share of the data whose term is under `level`, or NaN."""
        (_, terms), _ = self._at(theta, self.weights)
        return float(np.average(~(terms >= level), weights=np.asarray(self.weights)))

    def score_covariance(self, theta: np.ndarray, curvature: np.ndarray, lag: int) -> np.ndarray:
        rows = (self.counts[[i]].toarray()[0] for i in range(self.counts.shape[0]))
        slopes = np.array([self._at(theta, row)[1] for row in rows])
        return score_covariance(slopes, self.counts.sum(axis=1), curvature, lag)


@jax.jit(static_argnums=0)
def _weighted(terms: Callable[..., Array], theta: Array, weights: Array, inputs: Any) -> Any:
    def total(theta: Array) -> tuple[Array, Array]:
        values = terms(theta, *inputs)
        return jnp.sum(weights * values), values

    return jax.value_and_grad(total, has_aux=True)(theta)
