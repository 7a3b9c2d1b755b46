"""Estimates of rho and D from a trajectory, with errors that allow for its autocorrelation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxmh._support import checks
from jaxmh._support.compiling import compiled
from jaxmh._support.pytrees import is_traced
from jaxmh.analysis.density import Density, same_cells

_MANY_PATHS = 30  # From here on, the scatter between paths gives the error.
_BATCHES = 256  # Else each path is summed in so many batches, whose correlation is estimated.


class Binned(NamedTuple):
    """A quantity that was estimated in bins. An empty bin of D is NaN.

    Attributes:
        edges: The edges of the bins.
        value: The estimate in each.
        stderr: Its standard error. It holds for a path that is long against its memory.
    """

    edges: Float[Array, " bins+1"]
    value: Float[Array, " bins"]
    stderr: Float[Array, " bins"]

    @property
    def x(self) -> Float[Array, " bins"]:
        """The centres of the bins."""
        return (self.edges[1:] + self.edges[:-1]) / 2


def binned_density(trajectory: ArrayLike, edges: ArrayLike) -> Binned:
    """Estimate the density from a trajectory: the share of frames in each bin, over its width.

    Args:
        trajectory: One coordinate: `(frames,)`, or `(paths, frames)` for independent paths.
        edges: The rising edges of the bins.

    Returns:
        The density in each bin, with a standard error that allows for correlation in time.
    """
    x, edges = _checked(trajectory, edges)
    return _density(x, edges)


def binned_diffusivity(
    trajectory: ArrayLike, edges: ArrayLike, *, dt: ArrayLike, period: float | None = None
) -> Binned:
    """The paper's effective D: the mean of `(X(t + dt) - X(t))^2 / (2 dt)` by the bin of `X(t)`.

    Args:
        trajectory: As in `binned_density`.
        edges: As in `binned_density`.
        dt: The time between frames.
        period: The period of a coordinate that wraps around.

    Returns:
        D in each bin, with a standard error that allows for correlation in time.
    """
    x, edges = _checked(trajectory, edges)
    period = None if period is None else checks.positive("period", period)
    return _diffusivity(x, edges, checks.positive("dt", dt), period)


def relative_entropy(p: Density | Binned | ArrayLike, q: Density | Binned | ArrayLike) -> Array:
    """The Kullback-Leibler divergence of p from q: the integral of `p ln(p / q)`.

    Args:
        p: A `Density`, a `Binned` density, or an array of weights. It is normalised here.
        q: Another, on the same cells.

    Returns:
        The divergence in nats. It is infinite if q is 0 where p is not.
    """
    a, b = _probabilities(p, q)
    terms = a * jnp.log(jnp.where(a == 0, 1, a) / jnp.where(a == 0, 1, b))
    return jnp.sum(terms + (b - a))  # The second part sums to 0, and cancels rounding errors.


def total_variation(p: Density | Binned | ArrayLike, q: Density | Binned | ArrayLike) -> Array:
    """The total variation distance: half the integral of `|p - q|`.

    Args:
        p: A `Density`, a `Binned` density, or an array of weights. It is normalised here.
        q: Another, on the same cells.

    Returns:
        The distance, between 0 and 1.

    Example:
        >>> float(jaxmh.analysis.total_variation([1, 1], [1, 3]))
        0.25
    """
    a, b = _probabilities(p, q)
    return jnp.sum(jnp.abs(a - b)) / 2


def _probabilities(p: Any, q: Any) -> list[Array]:
    results = []
    for name, given in (("p", p), ("q", q)):
        if isinstance(given, Binned):
            weights = given.value * jnp.diff(given.edges)
        else:
            weights = checks.real(name, given.pdf if isinstance(given, Density) else given)
        if not is_traced(weights) and not (np.all(weights >= 0) and 0 < weights.sum() < np.inf):
            raise ValueError(f"{name} must be finite, not negative, and not 0 everywhere.")
        results.append(jnp.where(weights >= 0, weights / weights.sum(), jnp.nan))
    if results[0].shape != results[1].shape or not same_cells(p, q):
        raise ValueError("p and q must lie on the same cells. Use the same n_cells, or bins.")
    return results


def _checked(trajectory: Any, edges: Any) -> tuple[Array, Array]:
    x, edges = checks.position("trajectory", trajectory), checks.real("edges", edges)
    if x.ndim not in (1, 2) or x.shape[-1] < 2 or x.size == 0:
        raise ValueError(
            f"trajectory has shape {x.shape}, not (frames,) or (paths, frames) with two frames or "
            "more. Pick one coordinate."
        )
    if edges.ndim != 1 or edges.size < 2 or not (is_traced(edges) or np.all(np.diff(edges) > 0)):
        raise ValueError(f"edges must be two or more rising positions, not {edges}.")
    if not is_traced(x) and not np.isfinite(x).all():
        raise ValueError("trajectory holds a value that is not finite. Cut it at its gaps.")
    return jnp.atleast_2d(x), jnp.asarray(edges, x.dtype)


def _batch_sums(x: Array, values: Array, edges: Array) -> Array:
    """Sums by path, batch and bin. The last bin takes what lies outside the edges."""
    n_paths, n_frames = x.shape
    n_batches = 1 if n_paths >= _MANY_PATHS else min(_BATCHES, n_frames)
    bins = jnp.where(x == edges[-1], len(edges) - 1, jnp.searchsorted(edges, x, "right")) - 1
    batch = jnp.arange(n_frames) // -(-n_frames // n_batches)
    sums = jnp.zeros((n_paths, n_batches, len(edges)), x.dtype)
    return sums.at[jnp.arange(n_paths)[:, None], batch, bins].add(values + 0 * x)


def _ratio_with_error(numerator: Array, denominator: Array) -> tuple[Array, Array]:
    """The ratio of two sums over paths and batches, with its error by Geyer's initial sequence."""
    n_paths, n_batches, _ = numerator.shape
    total = denominator.sum((0, 1))
    ratio = numerator.sum((0, 1)) / jnp.where(total > 0, total, 1)
    unit = jnp.where(ratio > 0, ratio, 1)[None, None]
    residual = jax.lax.stop_gradient((numerator - ratio[None, None] * denominator) / unit)
    power = jnp.abs(jnp.fft.rfft(residual, 2 * n_batches, axis=1)) ** 2
    lags = jnp.fft.irfft(power.sum(0), 2 * n_batches, axis=0)[: n_batches + n_batches % 2]
    pairs = lags[::2] + lags[1::2]
    kept = jnp.cumprod(pairs > 0, axis=0).astype(pairs.dtype)
    variance = jnp.maximum(2 * jnp.sum(kept * pairs, axis=0) - lags[0], lags[0])
    # Subtracting the mean has taken this share of the variance away.
    window = jnp.minimum(4 * jnp.sum(kept, axis=0) - 1, n_batches) / (n_paths * n_batches)
    stderr = jax.lax.stop_gradient(ratio) * jnp.sqrt(variance / (1 - window)) / total
    return jnp.where(total > 0, ratio, jnp.nan) + 0 * numerator.sum(), stderr


@compiled
def _density(x: Array, edges: Array) -> Binned:
    counts = _batch_sums(x, jnp.ones_like(x), edges)
    share, stderr = _ratio_with_error(counts, counts.sum(2, keepdims=True))
    return Binned(edges, share[:-1] / jnp.diff(edges), stderr[:-1] / jnp.diff(edges))


@compiled
def _diffusivity(x: Array, edges: Array, dt: Array, period: Array | None) -> Binned:
    moves, x = jnp.diff(x), x[:, :-1]
    if period is not None:
        moves -= period * jnp.round(moves / period)
    sums = _batch_sums(x, moves**2 / (2 * dt), edges)
    value, stderr = _ratio_with_error(sums, _batch_sums(x, jnp.ones_like(x), edges))
    return Binned(edges, value[:-1], stderr[:-1])
