"""The top of a log-likelihood, and how well it is known, in any units."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]  # The value and its gradient.

FLAT = 1e-4  # At the top, a Newton step would gain less: it is a hundredth of a standard error.
_SINGULAR = 1e-8


@functools.cache
def _lbfgs() -> tuple[Any, Any]:
    import optax  # Here, to keep `import jaxmh` quick.

    directions = optax.scale_by_lbfgs(20, scale_init_precond=False)
    return jax.jit(directions.init), jax.jit(directions.update)


def climb(objective: Objective, theta: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """L-BFGS, in coordinates in which `curvature` is the identity.

    The line search runs in Python, so that the likelihood compiles once, and may be NaN.
    """
    axes, (init, update) = whitening(curvature)[0], _lbfgs()
    u, (value, slope) = np.zeros(len(theta)), objective(theta)
    state = init(u)
    for _ in range(60):
        rise = axes.T @ slope
        with jax.numpy_dtype_promotion("standard"):  # optax mixes int32 and int64.
            direction, state = update(-rise, state, u)
        direction = -np.asarray(direction)
        if rise @ rise < FLAT / 10 or not rise @ direction > 0:
            break
        for share in 3.0 ** -np.arange(25):
            trial, trial_slope = objective(theta + axes @ (u + share * direction))
            if trial > value + 1e-4 * share * rise @ direction and np.isfinite(trial_slope).all():
                u, value, slope = u + share * direction, trial, trial_slope
                break
        else:
            break
    return theta + axes @ u


def whitening(curvature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Axes that are one standard error long, and which parameters the data leave undetermined."""
    size = np.sqrt(np.abs(np.diag(curvature)))
    unit = np.divide(1, size, out=np.zeros_like(size), where=size > 0)
    values, vectors = np.linalg.eigh(curvature * unit * unit[:, None])
    known = np.abs(values) > _SINGULAR
    lengths = np.where(known, np.maximum(np.abs(values), _SINGULAR) ** -0.5, 0)
    return unit[:, None] * vectors * lengths, np.sum(vectors[:, values < _SINGULAR] ** 2, 1) > 1e-4


def curvature_at(
    objective: Objective, theta: np.ndarray, steps: np.ndarray | None = None
) -> np.ndarray:
    """Minus the Hessian, from differences of the gradient.

    Without `steps` they are central, and about a hundredth of a standard error long.
    """
    slope, rows = objective(theta)[1], []
    for i, axis in enumerate(np.eye(len(theta))):
        if steps is not None:
            rows.append((slope - objective(theta + steps[i] * axis)[1]) / steps[i])
            continue
        step, row, longest = 1e-5 * abs(theta[i]) or 1e-5, 0 * axis, 1e3 * max(1, abs(theta[i]))
        for _ in range(10):
            ahead, behind = (objective(theta + sign * step * axis)[1] for sign in (1, -1))
            change = abs(behind[i] - ahead[i]) * step / 2
            if 1e-8 < change < 1 and np.isfinite(behind - ahead).all():
                row = (behind - ahead) / (2 * step)
                break
            step *= np.clip(1e-2 / np.sqrt(change + 1e-300), 1e-4, 1e3) if change < np.inf else 1e-4
            if step > longest:  # The data say nothing of this parameter.
                break
        rows.append(row)
    matrix = np.array(rows)
    matrix *= matrix.any(axis=1)
    return (matrix + matrix.T) / 2


def score_covariance(
    slopes: np.ndarray, sizes: np.ndarray, curvature: np.ndarray, lag: int
) -> np.ndarray:
    """The covariance of the gradient, from the gradients of independent blocks of these sizes.

    With few blocks their scatter says little. It is then pooled with what overlapping windows
    give a Markov process, `(2 lag^2 + 1) / (3 lag)` times the curvature.
    """
    centred, n = slopes - np.outer(sizes / sizes.sum(), slopes.sum(axis=0)), len(slopes)
    scatter, markov = centred.T @ centred * n / max(n - 1, 1), (2 * lag**2 + 1) / (3 * lag)
    if n >= 10:
        return scatter
    axes = whitening(curvature)[0]
    values, vectors = np.linalg.eigh(axes.T @ scatter @ axes)
    back = curvature @ axes @ vectors
    return back * np.maximum(values, markov) @ back.T
