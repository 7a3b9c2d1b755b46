"""What the first frame of each track says of rho, if tracks start in equilibrium.

Only the frames within some region count, given that they lie there. The region keeps clear of the
rim of the data, which noise blurs, and beyond which a camera may see nothing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxmh._support.pytrees import Pytree
from jaxmh.calibrate.data import Data, Pairs, Tracked
from jaxmh.calibrate.masks import open_points
from jaxmh.domain import Box
from jaxmh.model import Model, log_density_at, point_shape

_RIM = 0.01  # The share of the frames, at each end of each axis, that lies outside the region.
_NODES = {1: 2**13, 2: 2**8, 3: 2**6}  # Along each axis. They give the area of a disk to 0.1%.


class FirstFrames(NamedTuple):
    """The first frames within a region, and the quadrature nodes that normalise rho over it."""

    x: Float[np.ndarray, "tracks axes"]
    block: np.ndarray
    nodes: Float[np.ndarray, "nodes axes"]  # They fill the region evenly.
    log_volume: float  # Of each node's share of it.

    def counts(self, n_blocks: int) -> Any:
        """A sparse matrix: which block of the data holds each frame."""
        from scipy import sparse

        n = len(self.block)
        return sparse.csr_array((np.ones(n), (self.block, np.arange(n))), (n_blocks, n))


def first_pairs(data: Data, pairs: Pairs) -> Pairs:
    """The first pair of each track."""
    if not isinstance(data, Tracked) or data.is_biased:
        raise ValueError("equilibrium=True is for the first frames of tracks that have no bias.")
    return pairs.take(np.diff(data.track[pairs.first], prepend=-1) > 0)


def in_box(data: Data, pairs: Pairs, box: Box) -> FirstFrames:
    """The first frames that lie in a box just inside the rim of the data."""
    first, points = first_pairs(data, pairs), pairs.start.reshape(len(pairs.start), -1)
    if points.shape[1] not in _NODES:
        raise ValueError(f"equilibrium=True needs at most three axes, not {points.shape[1]}.")
    ends = np.quantile(points, [_RIM, 1 - _RIM], axis=0)
    low, high = (
        np.where(box.periodic, own, end)
        for own, end in zip((box.lower, box.upper), ends, strict=True)
    )
    n, x = _NODES[len(low)], first.start.reshape(len(first.start), -1)
    axes = np.linspace(low, high, 2 * n + 1)[1::2].T
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(low))
    is_inside = np.all((x >= low) & (x <= high), axis=1)
    return FirstFrames(
        x[is_inside], first.block[is_inside], nodes, float(np.log((high - low) / n).sum())
    )


class WithFirstFrames(Pytree):
    """The log-probabilities of the steps, and after them those of the first frames."""

    steps: Any
    first: FirstFrames

    def log_probabilities(self, model: Model, params: Any) -> Array:
        def log_density(points: np.ndarray) -> Array:
            x, is_open = open_points(model, params, jnp.asarray(points))
            value = jax.vmap(lambda x: log_density_at(model, x.reshape(point_shape(model)), params))
            return jnp.where(is_open, value(x), -jnp.inf)

        total = jax.nn.logsumexp(log_density(self.first.nodes)) + self.first.log_volume
        return jnp.append(
            self.steps.log_probabilities(model, params), log_density(self.first.x) - total
        )


class OnSplines:
    """The log-likelihood of the first frames, for an F that is a sum of splines.

    `design(x)` gives the value of each spline at each point, as a sparse matrix.
    """

    def __init__(self, first: FirstFrames, design: Any, n_blocks: int) -> None:
        in_blocks = first.counts(n_blocks)
        self._sums, self._sizes = (in_blocks @ design(first.x)).toarray(), in_blocks.sum(axis=1)
        self._nodes = design(first.nodes)

    def add_to(self, theta: np.ndarray, block_slopes: np.ndarray, curvature: np.ndarray) -> float:
        """Add its gradient and curvature to the two arrays, in place, and return its value.

        F's coefficients are the last entries of `theta`.
        """
        from scipy.special import logsumexp

        own, n = slice(len(theta) - self._sums.shape[1], None), self._sizes.sum()
        log_density = -(self._nodes @ theta[own])
        total: Any = logsumexp(log_density)
        shares = np.exp(log_density - total)
        mean, second = shares @ self._nodes, self._nodes.T @ (self._nodes * shares[:, None])
        block_slopes[:, own] += np.outer(self._sizes, mean) - self._sums
        curvature[own, own] += n * (second.toarray() - np.outer(mean, mean))
        return float(-self._sums.sum(axis=0) @ theta[own] - n * total)
