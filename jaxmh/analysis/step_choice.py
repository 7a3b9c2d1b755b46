"""The scheme and the step that meet a tolerance, found by trial runs against the exact moments."""

import functools
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxmh
from jaxmh._support import checks
from jaxmh.analysis.arrays import as_float
from jaxmh.analysis.density import Density, density_of
from jaxmh.analysis.line import Line
from jaxmh.analysis.resolution import refine
from jaxmh.analysis.solver import Problem
from jaxmh.engine.backend import in_float64
from jaxmh.model import Model

# What a step costs on a table, in steps of `metropolis`. Both keep rho exact: the first has the
# higher order, and the second copes better with a steep table.
CANDIDATES = {"adjusted_milstein": 2, "metropolis": 1}

_FEWEST_STEPS = 16  # With fewer, two moments may be right by chance while the density is not.
# The exact answer has r^2 times these cells and r times these steps. The refinement r doubles, up
# to the finest, until the moments change by less than this share of the tolerance.
_CELLS, _STEPS, _FINEST, _EXACT_SHARE = 2000, 100, 8, 1 / 20
_FEWEST_PATHS = 2**12
MOST_PATHS = 2**30  # A trial grows fourfold, and four times this is more than one key allows.
_CONFIDENCE = 3  # Standard errors by which a trial must pass or fail.
# A trial that is still undecided counts as failed once its standard error is this share of the
# tolerance.
_FINEST_NOISE = 1 / 8
_BUDGET, _BUDGET_TOLERANCE = 1e10, 0.01  # Steps of all trials at this tolerance: a minute or two.
_KEY_OF_TRIALS = 1  # Folded into the key, so that the trials share no path with the final run.


class Exact(NamedTuple):
    """A problem and its Fokker-Planck answer, with the errors of the mean and the second moment."""

    model: Model
    x0: float
    params: Any
    time: float
    density: Density
    moments: np.ndarray
    errors: np.ndarray
    deviation: float

    @property
    def scales(self) -> np.ndarray:
        """What a tolerance is relative to: the standard deviation, and the second moment."""
        return np.array([self.deviation, self.moments[1]])

    @property
    def spread(self) -> float:
        """The standard deviation of one path, relative to its scale, for the noisier moment."""
        x, pdf = map(np.asarray, self.density)
        return math.sqrt(max(1, np.average((x * x / self.moments[1] - 1) ** 2, weights=pdf)))


class Choice(NamedTuple):
    """A scheme and its number of steps. If no trial met the tolerance, these are the best's."""

    error: float  # The most that the trial leaves possible, relative to the scales of `Exact`.
    scheme: str
    n_steps: int


def solve(model: Model, x0: float, params: Any, time: float, tolerance: float) -> Exact:
    """Refine the cells and the time steps until the moments are well within the tolerance."""

    @functools.cache
    def at(refinement: int) -> Exact:
        mass = masses(n_cells := _CELLS * refinement**2, _STEPS * refinement)
        x, pdf = density = density_of(line, mass, n_cells)
        moments = np.average([x, x * x], axis=1, weights=pdf)
        deviation = math.sqrt(np.average((x - moments[0]) ** 2, weights=pdf))
        errors = np.abs(moments - (at(refinement // 2).moments if refinement > 1 else np.inf))
        return Exact(model, x0, params, time, density, moments, errors, deviation)

    with in_float64(), np.errstate(divide="ignore", invalid="ignore"):
        line = Line("fokker_planck", model, params)
        masses = Problem(line, line.start(x0), as_float(time)).solver()
        allowed = _EXACT_SHARE * tolerance
        return at(refine(lambda r: max(at(r).errors / at(r).scales), 2, _FINEST, 2, allowed)[0])


def precision_for(typical: float, reach: float, dt: float) -> AbstractContextManager[Any]:
    """Compute in float32, unless that would overflow, underflow or fail to resolve a step.

    `typical` is a typical D, and `reach` the largest `|x|`.
    """
    in_range = all(1e-30 < value < 1e30 for value in (typical, dt, typical * dt))
    is_resolved = in_range and math.sqrt(typical * dt) > 1e-4 * reach
    return jax.enable_x64(False) if is_resolved else in_float64()


def finest_tolerance(spread: float) -> float:
    """The least that even a perfect step could be shown to meet, with the `spread` of `Exact`."""
    return _CONFIDENCE * spread / math.sqrt(MOST_PATHS)


def budget(tolerance: float) -> float:
    """The steps of all trials, after which the search gives up."""
    finer = max(1, _BUDGET_TOLERANCE / tolerance)
    return _BUDGET * finer * finer  # A power would raise an error where this gives infinity.


def choose(
    exact: Exact,
    tolerance: float,
    key: jax.Array,
    schemes: Sequence[str] = tuple(CANDIDATES),
    precision: Callable[[float], AbstractContextManager[Any]] = lambda dt: in_float64(),
    before_trial: Callable[[str, int], None] = lambda scheme, n_steps: None,
) -> Choice:
    """The cheapest of `schemes`, and its number of steps, that is shown to meet the tolerance.

    A trial runs under `precision(dt)`. `before_trial` may report it, or raise to end the search.
    """
    left = budget(tolerance)
    trials = sorted(
        ((name, _FEWEST_STEPS * 2**k) for name in schemes for k in range(26)),
        key=lambda trial: trial[1] * CANDIDATES.get(trial[0], 1),
    )
    best = Choice(math.inf, *trials[0])
    for number, (name, n_steps) in enumerate(trials):
        before_trial(name, n_steps)
        own_key = jax.random.fold_in(jax.random.fold_in(key, _KEY_OF_TRIALS), number)
        n_paths = _FEWEST_PATHS
        while (left := left - n_paths * n_steps) > 0:
            with precision(exact.time / n_steps):
                error, noise = _trial(exact, name, n_steps, n_paths, own_key)
            best = min(best, Choice(float(np.max(error + _CONFIDENCE * noise)), name, n_steps))
            if best.error <= tolerance:
                return best
            failed = not np.all(error - _CONFIDENCE * noise <= tolerance)
            if failed or noise.max() < _FINEST_NOISE * tolerance or n_paths >= MOST_PATHS:
                break
            n_paths *= 4
        if left <= 0:
            break
    return best


def _trial(
    exact: Exact, scheme: str, n_steps: int, n_paths: int, key: jax.Array
) -> tuple[np.ndarray, np.ndarray]:
    """The relative errors of both moments, and their standard errors."""
    (mean, second), (deviation, _) = exact.moments.tolist(), exact.scales.tolist()
    with checks.trial():  # Most trials are meant to be poor.
        estimate = jaxmh.expectation(
            lambda x: jnp.stack([(x - mean) / deviation, (x / math.sqrt(second)) ** 2 - 1]),
            getattr(jaxmh, scheme)(exact.model, exact.time / n_steps),
            key,
            exact.x0,
            exact.params,
            n_steps=n_steps,
            n_paths=n_paths,
        )
    error = np.abs(np.asarray(estimate.mean, float)) + exact.errors / exact.scales
    return error, np.asarray(estimate.stderr, float)
