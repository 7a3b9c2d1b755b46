"""The weak error of a scheme over a ladder of time steps."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmh._support import checks
from jaxmh._support.compiling import compiled
from jaxmh.ensemble.ladder import Ladder, Scheme
from jaxmh.model import Model

_RESOLVED = 3  # An error counts as resolved if it exceeds so many standard errors.
# The least relative uncertainty of a point in the fit. Higher orders of dt bend the line, however
# small the sampling error is.
_CURVATURE = 0.03


class Convergence(NamedTuple):
    """A convergence study. After the axis of `dt` come the axes of `f`'s result.

    Attributes:
        dt: The time steps.
        error: The estimate minus the exact value, or minus the estimate at `dt / 2`.
        stderr: The standard error of `error`.
        resolved: Which errors exceed three standard errors. Only those are fitted.
        order: The slope of `ln |error|` against `ln dt`. NaN with fewer than two resolved points,
            or if they differ in sign.
        order_stderr: Its uncertainty from sampling, or from the points' scatter if that is larger.
    """

    dt: Array
    error: Array
    stderr: Array
    resolved: Array
    order: Array
    order_stderr: Array


def convergence(
    f: Callable[[Any], Any],
    scheme: Scheme,
    model: Model,
    key: Array,
    x0: ArrayLike,
    params: Any = None,
    *,
    t: float,
    n_steps: Sequence[int],
    n_paths: int | None = None,
    exact: ArrayLike | None = None,
    **options: Any,
) -> Convergence:
    """Measure the error in `E f(X(t))` at several time steps, each with its own paths.

    Args:
        f: A function of one point that returns a number or an array.
        scheme: A scheme, such as `jaxmh.metropolis`.
        model: The model.
        key: As in `simulate`.
        x0: As in `simulate`.
        params: As in `simulate`.
        t: The time.
        n_steps: The numbers of steps into which `t` is divided.
        n_paths: As in `simulate`.
        exact: The true value. Without it each run is compared with one of twice the steps.
        **options: Passed to `expectation`.

    Returns:
        The error at each time step, and the weak order that is fitted to those errors.

    Example:
        >>> study = jaxmh.analysis.convergence(
        ...     jnp.square, jaxmh.metropolis, jaxmh.Model(lambda x, p: 2 + jnp.sin(x)),
        ...     jax.random.key(0), 0.0, t=1.0, n_steps=[16, 64], n_paths=10**6, exact=3.75082,
        ... )
        >>> bool(0.35 < study.order < 0.55)
        True
    """
    ladder = Ladder(f, scheme, model, key, x0, params, t, options)
    counts = ladder.counts(n_steps)
    levels = counts if exact is not None else sorted({*counts, *(2 * n for n in counts)})
    runs = [ladder.run(n, n_paths) for n in levels]
    if not isinstance(runs[0].mean, Array):
        raise TypeError("f must return one array. Join several results with jnp.stack.")
    mean, stderr = (jnp.stack(part) for part in zip(*runs, strict=True))
    truth = 0.0 if exact is None else checks.real("exact", exact)
    if exact is not None and np.shape(truth) != mean.shape[1:]:
        raise ValueError(f"exact has shape {np.shape(truth)}, but f returns {mean.shape[1:]}.")
    # Each error is a combination of the runs, so errors that share a run are correlated.
    mixing = np.equal.outer(counts, levels) * 1.0
    if exact is None:
        mixing -= np.equal.outer(2 * np.array(counts), levels)
    dt = ladder.time / jnp.asarray(counts, mean.dtype)
    columns = (a.reshape(len(levels), -1) for a in (mean - jnp.full_like(mean, truth), stderr))
    fits = _fit(jnp.log(dt), jnp.asarray(mixing, mean.dtype), *columns)
    return Convergence(dt, *(a.reshape(a.shape[:-1] + mean.shape[1:]) for a in fits))


@compiled
@functools.partial(jax.vmap, in_axes=(None, None, 1, 1), out_axes=-1)
def _fit(log_dt: Array, mixing: Array, mean: Array, stderr: Array) -> tuple[Array, ...]:
    """Weighted least squares for one value of f. `mixing` has a row for each error."""
    error = jnp.sum(mixing * mean[None], axis=1)
    shares = mixing * stderr[None]  # What each run adds to the noise of each error.
    noise = stderr.max() * jnp.linalg.norm(shares / stderr.max(), axis=1)
    resolved = jnp.abs(error) > _RESOLVED * noise
    safe, n = jnp.where(resolved, error, 1), jnp.sum(resolved).astype(error.dtype)
    weight = jnp.where(resolved, 1 / ((noise / safe) ** 2 + _CURVATURE**2), 0)
    x, y = (a - jnp.sum(weight * a) / jnp.sum(weight) for a in (log_dt, jnp.log(jnp.abs(safe))))
    moment = jnp.sum(weight * x * x)
    order = jnp.sum(weight * x * y) / moment
    sampling = jnp.sum(jnp.sum((weight * x / moment / safe)[:, None] * shares, axis=0) ** 2)
    scatter = jnp.sum(weight * (y - order * x) ** 2) / jnp.maximum(n - 2, 1) / moment
    has_one_sign = jnp.abs(jnp.sum(jnp.where(resolved, jnp.sign(error), 0))) == n
    uncertainty = jnp.sqrt(jnp.maximum(sampling, scatter))
    fitted = (jnp.where((n >= 2) & has_one_sign, a, jnp.nan) for a in (order, uncertainty))
    return error, noise, resolved, *fitted
