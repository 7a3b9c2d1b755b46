"""The one interface between the likelihoods and what supplies their fields.

A `Term` is a piece of the data, of one of a few fixed sizes. It names the `Sites` at which it needs
D and ln rho, and takes their values as one array `(rows, points)`. It never sees a model, so it is
compiled once for all. A `Basis` gives those values and their `Jacobian` in its parameters, and the
chain rule joins the two.
"""

from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple, Protocol

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxmh._support.pytrees import Pytree, static
from jaxmh.engine.backend import compiled_quickly

Values = Float[Any, "rows points"]

# Steps in one term, for few data and for many. Each size is compiled once, and the memory of its
# derivatives stays small.
_CHUNKS = (2**11, 2**14)
SEGMENT = 256  # Every chunk is a multiple of this.


class Membranes(NamedTuple):
    """Where a line meets the model's surface."""

    sites: np.ndarray  # The number of the site that stands for each membrane.
    points: Float[np.ndarray, "membranes 2"]  # One or two points of the surface, or NaN.
    width: float  # Of a cell. rho is looked up a small share of it outside the surface.


class Sites(Pytree):
    """Points, and which rows of values a term reads there. ln rho is -inf at a masked point.

    - `"logs"`: ln rho, and ln D, with a row for each axis if it differs between them. With
      `membranes`, a last row holds the logarithms of their resistances, and else -inf. With
      `edges`, a model that jumps gives the means of rho and D over each stretch, and a third row:
      the logarithm of the excess, by which the mean of `1 / (D rho)` exceeds that of those means.
    - `"curves"`: each of those, followed by its first and then its second derivative along each
      axis. A last row holds the variance of the noise, if that is fitted, and else 0. If it is
      fitted along each axis, each has such a row.
    - `"drift"`: ln rho, the drift, and the entries of D.
    - `"drift and bend"`: the same, followed by the Hessian of ln rho.
    """

    x: Float[np.ndarray, "points axes"]
    reads: Literal["logs", "curves", "drift", "drift and bend"] = static()
    membranes: Membranes | None = None
    # On a line, the ends of a stretch around each point.
    edges: Float[np.ndarray, " points+1"] | None = None


class Jacobian(Protocol):
    """The derivatives of the values at some sites, in each coefficient of a basis."""

    @property
    def directions(self) -> tuple[np.ndarray, Float[np.ndarray, "batches batch rows points"]]:
        """The coefficients that matter here, and their derivatives, padded to whole batches."""
        ...

    def pulled_back(self, slopes: Values) -> Any:
        """For a slope in each point's values, that in the coefficients: a row for each point."""
        ...

    def gram(self, slopes: Float[np.ndarray, "points any rows"]) -> np.ndarray:
        """The sum of the outer products of any number of slopes at each point, pulled back."""
        ...


class Basis(Protocol):
    """What turns a vector of parameters `theta` into values. A `rotation` gives coefficients."""

    batch: int  # Derivatives in one call. All calls have this many, and so share their code.
    rotation: Float[np.ndarray, "coefficients parameters"]

    def values(self, theta: np.ndarray, sites: Sites) -> Values: ...

    def jacobian(self, theta: np.ndarray, sites: Sites) -> Jacobian: ...


class Derivatives(NamedTuple):
    """A term's log-probabilities, and the derivatives of their sum in some coefficients."""

    log_probabilities: np.ndarray
    block_slopes: Float[np.ndarray, "blocks coefficients"]  # For each block of the data.
    information: Callable[[], np.ndarray]  # Computes Fisher's, which may cost more than the rest.
    coefficients: np.ndarray | None = None  # Which these are, if not all.


class Term(Pytree):
    """The probabilities of some outcomes, such as the steps that start in a window."""

    sites: Sites

    def log_probabilities(self, values: Values) -> Float[Array, " outcomes"]:
        """The log-probability of each outcome, in JAX. It is -inf from or to a masked place."""
        raise NotImplementedError

    def evaluated(self, values: Values, batch: int) -> np.ndarray:
        """`log_probabilities` in NumPy, by the code that `derivatives` has compiled if it can."""
        return _along(self, values, np.zeros((batch, *values.shape)))[0][0]

    def derivatives(self, values: Values, jacobian: Jacobian, counts: Any) -> Derivatives:
        """`counts` is sparse, and says how often each block of the data holds each outcome."""
        raise NotImplementedError

    def differentiated(self, values: Values) -> Float[Array, "rows outcomes"]:
        """What `slopes_along` differentiates. The first row must be `log_probabilities`."""
        return self.log_probabilities(values)[None]

    def slopes_along(self, values: Values, jacobian: Jacobian) -> Iterator[tuple[np.ndarray, ...]]:
        """For each batch of the Jacobian's directions: `differentiated`, and its derivatives."""
        coefficients, batches = jacobian.directions
        for i, batch in enumerate(batches):
            found, slopes = _along(self, values, batch)
            yield found, slopes[: len(coefficients) - i * len(batch)]


def _along(term: Term, values: Values, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return jax.device_get(_compiled_along(term, values, directions))


@compiled_quickly
def _compiled_along(term: Term, values: Array, directions: Array) -> tuple[Array, Array]:
    def along(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(term.differentiated, (values,), (direction,))

    if len(directions) > 1:
        return jax.vmap(along, out_axes=(None, 0))(directions)
    found, slopes = along(directions[0])  # Without `vmap` it is traced sooner.
    return found, slopes[None]


def chunks(
    n_points: int, shared: bool, largest: int = _CHUNKS[1]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Equal chunks of the indices below `n_points`, and which entries of each are not padding.

    With `shared`, the chunks have a size that other data have too. Otherwise they fit these, and
    are no larger than `largest`.
    """
    size = _CHUNKS[n_points > _CHUNKS[1]] if shared else largest
    n_chunks = -(-n_points // size)
    size = size if shared else SEGMENT * -(-n_points // (n_chunks * SEGMENT))
    for rows in np.arange(n_chunks * size).reshape(n_chunks, size):
        yield np.minimum(rows, n_points - 1), rows < n_points


def chunks_of_whole(edges: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Shared `chunks` that cut no group of indices. The groups lie between these `edges`."""
    longest, start = int(np.diff(edges).max()), 0
    size = max(_CHUNKS[int(edges[-1] > _CHUNKS[1])], 1 << (longest - 1).bit_length())
    while start < edges[-1]:
        rows, stop = (
            start + np.arange(size),
            edges[np.searchsorted(edges, start + size, "right") - 1],
        )
        yield np.minimum(rows, stop - 1), rows < stop
        start = stop


def count_matrix(weight: Any, block: np.ndarray, outcome: Any, shape: tuple[int, int]) -> Any:
    """A sparse matrix: how often each block of the data holds each outcome."""
    from scipy import sparse

    return sparse.csr_array((np.broadcast_to(weight, len(block)), (block, outcome)), shape, float)
