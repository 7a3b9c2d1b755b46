"""Maximise a log-likelihood in any units, by SciPy's trust regions and Fisher's information."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxmh.calibrate.likelihoods.total import Expansion
from jaxmh.engine.backend import in_float64

_STEPS_IN_A_ROUND = 25
_SINGULAR = 1e-12  # An eigenvalue of a correlation matrix that is 0 but for rounding.


@contextlib.contextmanager
def float64_single_thread() -> Iterator[None]:
    """Compute in float64 on one BLAS thread.

    On small matrices more threads are slower: tenfold on a busy host.
    """
    import scipy.linalg  # noqa: F401  (It loads the library that is to be limited.)
    from threadpoolctl import threadpool_limits

    with in_float64(), threadpool_limits(1, "blas"):
        yield


def unit_axes(
    information: np.ndarray, singular: float = _SINGULAR
) -> tuple[np.ndarray, np.ndarray]:
    """Axes that are one standard error long, and which parameters take part in a flat direction."""
    size = np.sqrt(np.diag(information))
    unit = np.divide(1, size, out=np.zeros_like(size), where=size > 0)
    values, vectors = np.linalg.eigh(information * unit * unit[:, None])
    known = values > singular
    axes = unit[:, None] * vectors[:, known] / np.sqrt(values[known])
    return axes, np.sum(vectors[:, ~known] ** 2, axis=1) > np.sqrt(singular)


def distance_to_maximum(local: Expansion, penalty: Any = 0.0) -> float:
    """How far off the maximum is, in standard errors. `penalty` is as in `climb`."""
    axes = unit_axes(local.information + np.diag(penalty + 0 * local.theta))[0]
    return float(np.linalg.norm(axes.T @ (local.slope - penalty * local.theta)))


def climb(
    expand: Callable[[np.ndarray], Expansion],
    start: Expansion,
    tolerance: float,
    penalty: Any = 0.0,
    longest_steps: Any = np.inf,
) -> Expansion:
    """One round of trust-region steps, on axes that are one standard error long at the start.

    Args:
        expand: Gives the log-likelihood to second order about some parameters.
        start: Its result for the first guess.
        tolerance: The round ends so near the maximum, in standard errors.
        penalty: `penalty @ theta**2 / 2` is taken off the log-likelihood.
        longest_steps: For each parameter, a limit on the length of the axes.

    Returns:
        The expansion about the best parameters found.
    """
    from scipy.optimize import minimize

    stiffness = np.diag(penalty + 0 * start.theta)
    damping = np.diag(longest_steps**-2 + 0 * start.theta)
    axes = unit_axes(start.information + stiffness + damping)[0]

    @functools.cache
    def at(u: tuple[float, ...]) -> Expansion:
        return expand(start.theta + axes @ u) if any(u) else start

    def loss(u: np.ndarray) -> tuple[float, np.ndarray]:
        local = at(tuple(u))
        pull = penalty * local.theta
        return float(pull @ local.theta) / 2 - local.value, axes.T @ (pull - local.slope)

    def curvature(u: np.ndarray) -> np.ndarray:
        return axes.T @ (at(tuple(u)).information + stiffness) @ axes

    origin = np.zeros(axes.shape[1])
    options = {
        "initial_trust_radius": max(1.0, float(np.linalg.norm(loss(origin)[1]))),
        "max_trust_radius": np.inf,
        "gtol": tolerance,
        "maxiter": _STEPS_IN_A_ROUND,
    }
    top = minimize(loss, origin, method="trust-exact", jac=True, hess=curvature, options=options)
    return at(tuple(top.x))
