"""Maximise a log-likelihood in any units, by SciPy's trust regions with exact derivatives."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmh._support.compiling import compiled
from jaxmh.calibrate.likelihood import Likelihood, weighted_sum
from jaxmh.engine.backend import in_float64
from jaxmh.engine.staging import Staged
from jaxmh.model import Model

TOLERANCE = 0.01  # A point this near the maximum, in standard errors, counts as the maximum.

_ROUNDS = 12  # The axes are rescaled at most so many times, since a poor guess distorts them.
_STEPS_IN_A_ROUND = 25
_SINGULAR = 1e-12  # An eigenvalue of a correlation matrix that is 0 but for rounding.
# The scores of all transitions are summed with random signs into so many rows. That keeps the
# information to 1%.
_SKETCH_ROWS = 2**14


@contextlib.contextmanager
def float64_single_thread() -> Iterator[None]:
    """Compute in float64 on one BLAS thread.

    On small matrices more threads are slower: tenfold on a busy host.
    """
    import scipy.linalg  # noqa: F401  (It loads the library that is to be limited.)
    from threadpoolctl import threadpool_limits

    with in_float64(), threadpool_limits(1, "blas"):
        yield


class Point(NamedTuple):
    """The likelihood at a vector of parameters, and its change along a direction."""

    value: float
    slope: np.ndarray
    slope_change: np.ndarray
    terms_change: np.ndarray  # Of the log-probability of each transition.


class Expansion(NamedTuple):
    """The likelihood to second order."""

    value: float
    slope: np.ndarray
    curvature: np.ndarray  # Minus the Hessian.
    scores: np.ndarray  # (rows, parameters): the sketched slopes of the single transitions.
    block_slopes: np.ndarray  # (blocks, parameters)

    @property
    def information(self) -> np.ndarray:
        """The outer product of the scores, which estimates the Fisher information.

        Unlike the curvature it is never negative. It is singular if a parameter is redundant.
        """
        return self.scores.T @ self.scores


def _total(theta: Array, weights: Array, inputs: Any) -> tuple[Array, Array]:
    transitions, model, unravel = inputs
    terms = transitions.log_probabilities(model, unravel(theta))
    return weighted_sum(weights, terms), terms


_compiled_total = compiled(_total)


@compiled
def _along(theta: Array, direction: Array, *inputs: Any) -> Any:
    with_slope = jax.value_and_grad(_total, has_aux=True)
    return jax.jvp(lambda theta: with_slope(theta, *inputs), (theta,), (direction,))


class Objective:
    """A likelihood as a function of a flat vector, in NumPy."""

    def __init__(self, likelihood: Likelihood, model: Model, unravel: Staged) -> None:
        from scipy import sparse

        self.likelihood, self.weights = likelihood, likelihood.weights
        self._inputs = jax.device_put((self.weights, (likelihood.transitions, model, unravel)))
        seen = np.flatnonzero(self.weights)
        signed = np.random.default_rng(0).choice([-1, 1], len(seen)) * np.sqrt(self.weights[seen])
        places = np.arange(len(seen)) % _SKETCH_ROWS, seen
        self._sketch = sparse.csr_array((signed, places), (places[0].max() + 1, len(self.weights)))

    def value(self, theta: np.ndarray) -> float:
        return float(_compiled_total(theta, *self._inputs)[0])

    def terms(self, theta: np.ndarray) -> np.ndarray:
        """The log-probability of each transition."""
        return np.asarray(_compiled_total(theta, *self._inputs)[1])

    def at(self, theta: np.ndarray, direction: np.ndarray | None = None) -> Point:
        direction = np.zeros_like(theta) if direction is None else direction
        ((value, _), slope), ((_, terms_change), slope_change) = jax.device_get(
            _along(theta, direction, *self._inputs)
        )
        is_sound = np.isfinite(value) and np.isfinite(slope).all()
        return Point(float(value) if is_sound else -np.inf, slope, slope_change, terms_change)

    def share_below(self, theta: np.ndarray, level: float, n_terms: int | None = None) -> float:
        """The share of the data whose log-probability is at most `level`, or is NaN.

        With `n_terms`, only that many of the first terms are looked at.
        """
        is_below = ~(self.terms(theta) > level)
        return float(np.average(is_below[:n_terms], weights=self.weights[:n_terms]))

    def expansion(self, theta: np.ndarray) -> Expansion:
        def column(direction: np.ndarray) -> tuple[np.ndarray, ...]:
            point = self.at(theta, direction)
            change = point.terms_change
            return -point.slope_change, self._sketch @ change, self.likelihood.counts @ change

        columns = zip(*map(column, np.eye(len(theta))), strict=True)
        curvature, scores, block_slopes = (np.nan_to_num(np.stack(c, axis=1)) for c in columns)
        value, slope, *_ = self.at(theta)
        return Expansion(value, slope, (curvature + curvature.T) / 2, scores, block_slopes)

    def linear_ranges(self, theta: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """For each parameter, how far it can move before its effect is no longer linear.

        The range is infinite if the effect is linear over one standard error. This limits the
        optimiser's steps: the centre of a very low bump has a huge standard error, but must not
        move by that much.
        """
        terms, ranges = self._sketch @ self.terms(theta), np.full(len(theta), np.inf)
        for i in np.flatnonzero(sizes := np.linalg.norm(scores, axis=0)):
            for shrinking in 10.0 ** -np.arange(16):
                step = shrinking / sizes[i]
                moved = self._sketch @ self.terms(theta + step * (np.arange(len(theta)) == i))
                if np.linalg.norm(moved - terms - step * scores[:, i]) < shrinking / 2:
                    break
                ranges[i] = step / 10
        return ranges


def unit_axes(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Axes that are one standard error long, and which parameters take part in a flat direction."""
    size = np.sqrt(np.diag(information))
    unit = np.divide(1, size, out=np.zeros_like(size), where=size > 0)
    values, vectors = np.linalg.eigh(information * unit * unit[:, None])
    known = values > _SINGULAR
    axes = unit[:, None] * vectors[:, known] / np.sqrt(values[known])
    return axes, np.sum(vectors[:, ~known] ** 2, axis=1) > np.sqrt(_SINGULAR)


def maximise(objective: Objective, theta: np.ndarray) -> tuple[np.ndarray, Expansion]:
    """Maximise from `theta`. Return the best parameters found, and the expansion about them."""
    local = objective.expansion(theta)
    for _ in range(_ROUNDS):
        if not np.linalg.norm(unit_axes(local.information)[0].T @ local.slope) > TOLERANCE:
            break
        ranges = objective.linear_ranges(theta, local.scores)
        better = _climb(objective, theta, unit_axes(local.information + np.diag(ranges**-2))[0])
        if np.array_equal(better, theta):
            break
        theta, local = better, objective.expansion(better)
    return theta, local


def _climb(objective: Objective, theta: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """One round of trust-region steps from `theta`, in coordinates along `axes`."""
    from scipy.optimize import minimize

    def loss(u: np.ndarray) -> tuple[float, np.ndarray]:
        point = objective.at(theta + axes @ u)
        return -point.value, -axes.T @ np.nan_to_num(point.slope)

    def curvature_times(u: np.ndarray, v: np.ndarray) -> np.ndarray:
        return -axes.T @ np.nan_to_num(objective.at(theta + axes @ u, axes @ v).slope_change)

    start = np.zeros(axes.shape[1])
    options = trust_options(
        float(np.linalg.norm(loss(start)[1])), TOLERANCE / 10, _STEPS_IN_A_ROUND
    )
    top = minimize(
        loss, start, method="trust-ncg", jac=True, hessp=curvature_times, options=options
    )
    return theta + axes @ top.x


def trust_options(distance: float, tolerance: float, most_steps: int) -> dict[str, float]:
    """SciPy's options for coordinates in standard errors, with the maximum `distance` away."""
    return {
        "initial_trust_radius": max(1.0, distance),
        "max_trust_radius": np.inf,
        "gtol": tolerance,
        "maxiter": most_steps,
    }
