"""What the first frame of each track says of rho, if tracks start in equilibrium.

Only the frames within some region count, given that they lie there. The region keeps clear of the
rim of the data, which noise blurs, and beyond which a camera may see nothing.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxmh._support.pytrees import static
from jaxmh.calibrate.data import Pairs
from jaxmh.calibrate.data.outline import Outline
from jaxmh.calibrate.data.screening import Screened
from jaxmh.calibrate.likelihoods import terms
from jaxmh.calibrate.likelihoods.terms import Derivatives, Jacobian, Sites, Term, Values
from jaxmh.calibrate.likelihoods.total import Part

_RIM = 0.01  # The share of the frames, at each end of each axis, that lies outside the region.
_NODES = {1: 2**13, 2: 2**8, 3: 2**6}  # Along each axis. They give the area of a disk to 0.1%.


class FirstFrames(Term):
    """Its sites are quadrature nodes that fill a region evenly, and then the frames within it."""

    log_volume: float  # Of each node's share of the region.
    n_nodes: int = static()
    has_states: bool = static(default=False)  # Whether the last row is the slow share's logit.

    def _normalised(self, values: Values, xp: Any) -> tuple[Any, Any]:
        """The logarithms of each node's share of rho, and of the density at each frame."""
        # rho is the density of the mobile tracks, to which the slow ones add.
        logs = values[0] + xp.logaddexp(0, values[-1]) if self.has_states else values[0]
        logs = logs - logs[: self.n_nodes].max()
        logs = logs - xp.log(xp.exp(logs[: self.n_nodes]).sum())
        return logs[: self.n_nodes], logs[self.n_nodes :] - self.log_volume

    def log_probabilities(self, values: Values) -> Float[Array, " frames"]:
        return self._normalised(values, jnp)[1]

    def evaluated(self, values: Values, batch: int) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self._normalised(values, np)[1]

    def derivatives(self, values: Values, jacobian: Jacobian, counts: Any) -> Derivatives:
        """One frame's information is the covariance of the slopes of ln rho over the region."""
        log_shares, found = self._normalised(values, np)
        shares, sizes = np.pad(np.exp(log_shares), (0, len(found))), counts.sum(axis=1)
        of_density = np.zeros_like(values)
        of_density[0] = 1
        if self.has_states:
            of_density[-1] = np.exp(-np.logaddexp(0, -values[-1]))
        slopes = jacobian.pulled_back(of_density)
        mean, second = shares @ slopes, jacobian.gram((of_density * np.sqrt(shares)).T[:, None])
        block_slopes = counts @ slopes[self.n_nodes :] - np.outer(sizes, mean)
        return Derivatives(
            found, block_slopes, lambda: sizes.sum() * (second - np.outer(mean, mean))
        )


def in_box(screened: Screened) -> Part:
    """The first frames that lie in a box just inside the rim of the data."""
    first, points, box = _first_pairs(screened), screened.pairs.points, screened.box
    if points.shape[1] not in _NODES:
        raise ValueError(f"equilibrium=True needs at most three axes, not {points.shape[1]}.")
    ends = zip((box.lower, box.upper), np.quantile(points, [_RIM, 1 - _RIM], axis=0), strict=True)
    low, high = (np.where(box.periodic, own, end) for own, end in ends)
    n = _NODES[len(low)]
    axes = np.linspace(low, high, 2 * n + 1)[1::2].T
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(low))
    is_inside = np.all((first.points >= low) & (first.points <= high), axis=1)
    return _part(screened, first, is_inside, nodes, float(np.log((high - low) / n).sum()))


def in_outline(screened: Screened, region: Outline) -> Part:
    """The first frames that lie in this region of the plane."""
    first, nodes = _first_pairs(screened), region.centres[region.is_inside.ravel()]
    if not (is_inside := region.contains(first.points)).any():
        raise ValueError(
            "No track starts clear of the data's rim, so equilibrium=True cannot be used."
        )
    return _part(screened, first, is_inside, nodes, 0.0)


def _first_pairs(screened: Screened) -> Pairs:
    """The first pair of each track."""
    if not screened.data.has_frames or screened.data.is_biased:
        raise ValueError("equilibrium=True is for the first frames of tracks that have no bias.")
    return screened.pairs.take(np.diff(screened.tracks.track[screened.pairs.first], prepend=-1) > 0)


def _part(
    screened: Screened, first: Pairs, is_inside: np.ndarray, nodes: np.ndarray, log_volume: float
) -> Part:
    rows, is_real = map(np.concatenate, zip(*terms.chunks(len(is_inside), True), strict=True))
    outcomes = np.flatnonzero(is_inside[rows] & is_real)
    shape = screened.n_blocks, len(rows)
    counts = terms.count_matrix(1.0, first.block[outcomes], outcomes, shape)
    sites = Sites(np.vstack([nodes, first.points[rows]]), "logs")
    return Part(FirstFrames(sites, log_volume, len(nodes)), counts)
