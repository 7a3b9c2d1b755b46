"""An expectation that is extrapolated to dt = 0, with an estimate of the error that is left."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmh._support import checks
from jaxmh.ensemble.ladder import Ladder, Scheme
from jaxmh.ensemble.sampling import Sampling
from jaxmh.model import Model


class Extrapolated(NamedTuple):
    """The result of `extrapolate`. Each field is shaped like `f`'s result.

    Attributes:
        mean: The estimate at dt = 0.
        stderr: Its standard error from sampling.
        bias: A cautious estimate of the size of the time step's error that is left. It holds
            sampling noise too, so it is seldom far below `stderr`.
    """

    mean: Any
    stderr: Any
    bias: Any


def extrapolate(
    f: Callable[[Any], Any],
    scheme: Scheme,
    model: Model,
    key: Array,
    x0: Any,
    params: Any = None,
    *,
    t: ArrayLike,
    n_steps: Sequence[int],
    n_paths: int | None = None,
    order: float | None = None,
    n_times: int | None = None,
    sampling: Sampling = "independent",
    **options: Any,
) -> Extrapolated:
    """`E f(X(t))`, extrapolated to dt = 0 from independent runs (Richardson).

    Each run after the first removes one more power of dt. One extra, coarser run tells how much
    bias is left. It can be differentiated like `expectation`, whose other arguments it takes.

    Args:
        scheme: A scheme, such as `jaxmh.metropolis`.
        t: The time.
        n_steps: Two or more numbers of steps. A ratio of 4 works well.
        order: The leading power of dt; by default the scheme's order on a smooth model. Where the
            model jumps, pass 0.5.
        n_times: If given, the results gain a first axis that holds time 0 and this many equally
            spaced times up to `t`.
        sampling: As in `expectation`.

    Returns:
        The extrapolated mean, its standard error, and an estimate of the bias that is left.

    Example:
        >>> result = jaxmh.extrapolate(
        ...     jnp.square, jaxmh.metropolis, jaxmh.Model(lambda x, p: 2 + jnp.sin(x)),
        ...     jax.random.key(0), 0.0, t=1.0, n_steps=[16, 64], n_paths=10**5,
        ... )
        >>> bool(abs(result.mean - 3.75082) < result.bias + 3 * result.stderr)
        True
    """
    ladder = Ladder(f, scheme, model, key, x0, params, t, options, n_times)
    counts = ladder.counts(n_steps)
    fewest = ladder.n_times or 1
    if counts[0] < 2 * fewest:
        raise ValueError(
            f"n_steps = {n_steps} leaves no room for a coarser run. Start from {2 * fewest}."
        )
    power = ladder.step(counts[0]).order if order is None else checks.positive("order", order)
    counts = [fewest * max(1, counts[0] ** 2 // counts[1] // fewest), *counts]
    runs = [ladder.run(n, n_paths, sampling=sampling) for n in counts[1:]]
    with checks.trial():  # The extra run is meant to be poor.
        runs.insert(0, ladder.run(counts[0], n_paths, sampling=sampling))
    fine, coarse = (
        np.append(0, richardson_weights(counts[1:], power)),
        np.append(richardson_weights(counts[:-1], power), 0),
    )
    # Whatever the true order, what is left falls at least as sqrt(dt).
    left = (fine - coarse) / (math.sqrt(min(np.divide(counts[1:], counts[:-1]))) - 1)

    def combined(weights: np.ndarray, field: str, join: Callable[[list[Array]], Array]) -> Any:
        def one(*values: Array) -> Array:
            return join([w * a for w, a in zip(weights.tolist(), values, strict=True) if w])

        return jax.tree.map(one, *(getattr(run, field) for run in runs))

    def norm(terms: list[Array]) -> Array:
        return jax.lax.stop_gradient(jnp.abs(functools.reduce(jnp.hypot, terms)))

    return Extrapolated(
        combined(fine, "mean", lambda terms: sum(terms[1:], terms[0])),
        combined(fine, "stderr", norm),
        combined(left, "mean", lambda terms: norm([sum(terms[1:], terms[0])])),
    )


def richardson_weights(counts: Sequence[int], order: float) -> np.ndarray:
    """Richardson's weights: they sum to 1, and cancel `dt^order`, `dt^(order + 1/2)` and so on."""
    if order == np.inf:
        return np.eye(len(counts))[-1]
    powers = np.append(0, order + np.arange(len(counts) - 1) / 2)
    return np.linalg.solve(np.divide(counts[0], counts) ** powers[:, None], powers == 0)
