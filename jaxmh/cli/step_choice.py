"""The scheme and the step that meet a tolerance, found by trial runs against the exact moments."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxmh
from jaxmh import analysis
from jaxmh._support import checks
from jaxmh.analysis.density import solve_at_sizes
from jaxmh.calibrate import Profile
from jaxmh.cli import cost, plain_table
from jaxmh.cli.messages import say
from jaxmh.engine.backend import in_float64

# What a step costs on a table, in steps of `metropolis`. Both keep rho exact: the first has the
# higher order, and the second copes better with a steep table.
CANDIDATES = {"adjusted_milstein": 2, "metropolis": 1}

_FEWEST_STEPS = 16  # With fewer, two moments may be right by chance while the density is not.
_FINEST = 8  # The last refinement of the Fokker-Planck solution: 128,000 cells and 800 time steps.
_FEWEST_PATHS = 2**12
_MOST_PATHS = 2**30  # A trial grows fourfold, and four times this is more than one key allows.
_CONFIDENCE = 3  # Standard errors by which a trial must pass or fail.
# A trial that is still undecided counts as failed once its standard error is this share of the
# tolerance.
_FINEST_NOISE = 1 / 8
_BUDGET, _BUDGET_TOLERANCE = 1e10, 0.01  # Steps of all trials at this tolerance: a minute or two.
_TRIALS = 1  # Folded into the key, so that the trials share no path with the final run.


class Exact(NamedTuple):
    """The Fokker-Planck answer. Its errors are those of the mean and of the second moment."""

    density: analysis.Density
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


def solve(profile: Profile, x0: float, time: float, tolerance: float) -> Exact:
    """Refine the cells and the time steps until the moments are well within the tolerance."""
    previous, refinement = np.full(2, np.inf), 1
    while True:
        sizes = 2000 * refinement**2, 100 * refinement
        if plain_table.is_plain(profile) and profile.domain.lower <= x0 <= profile.domain.upper:
            density = plain_table.solve(profile, x0, time, *sizes)
        else:
            with in_float64():
                density = solve_at_sizes(profile.model, x0, profile.params, time, *sizes)
        x, pdf = density = jax.device_get(density)
        moments = np.average([x, x * x], axis=1, weights=pdf)
        deviation = math.sqrt(np.average((x - moments[0]) ** 2, weights=pdf))
        exact = Exact(density, moments, np.abs(moments - previous), deviation)
        if np.all(exact.errors <= tolerance / 20 * exact.scales) or refinement == _FINEST:
            return exact
        previous, refinement = moments, 2 * refinement


def precision_for(profile: Profile, dt: float) -> AbstractContextManager[Any]:
    """Compute in float32, unless that would overflow, underflow or fail to resolve a step."""
    typical, reach = float(np.median(profile.diffusivity)), np.abs(profile.x).max()
    in_range = all(1e-30 < value < 1e30 for value in (typical, dt, typical * dt))
    is_resolved = in_range and math.sqrt(typical * dt) > 1e-4 * reach
    return jax.enable_x64(False) if is_resolved else in_float64()


def check_tolerance(tolerance: float, spread: float = 1.0) -> None:
    """Refuse a tolerance that even a perfect step could not be shown to meet.

    `spread` is that of `Exact`. It is at least 1, which serves until the equation is solved.
    """
    finest = _CONFIDENCE * spread / math.sqrt(_MOST_PATHS)
    if tolerance < finest:
        raise ValueError(
            f"--tolerance {tolerance:g} cannot be met: the largest trial, of {_MOST_PATHS:.2g} "
            f"paths, shows no error below {finest:.2g}, so the search for a step would take "
            f"{cost.in_words(cost.seconds_for(_budget(tolerance)))} and then fail. Raise "
            "--tolerance, or give --dt."
        )


def announce_search(tolerance: float) -> None:
    """Say how long the search may take, if that is long."""
    longest = cost.seconds_for(_budget(tolerance))
    if longest > cost.LONG:
        say(
            "note",
            f"The search for a step that meets --tolerance {tolerance:g} may take up to "
            f"{cost.in_words(longest)} on this machine. Twice the tolerance takes a quarter of "
            "that, and --dt needs no search.",
        )


def _budget(tolerance: float) -> float:
    """The steps of all trials, after which the search gives up."""
    finer = max(1, _BUDGET_TOLERANCE / tolerance)
    return _BUDGET * finer * finer  # A power would raise an error where this gives infinity.


def choose(
    profile: Profile,
    x0: float,
    time: float,
    exact: Exact,
    tolerance: float,
    schemes: Sequence[str],
    seed: int,
    n_final_paths: int,
    show: Callable[[str], None],
) -> tuple[str, int]:
    """The cheapest of `schemes`, and its number of steps, that is shown to meet the tolerance.

    The search ends as soon as the final run could not afford the step that is next to be tried.
    """
    budget = _budget(tolerance)
    trials = sorted(
        ((name, _FEWEST_STEPS * 2**k) for name in schemes for k in range(26)),
        key=lambda trial: trial[1] * CANDIDATES.get(trial[0], 1),
    )
    best = (math.inf, *trials[0])
    for number, (name, n_steps) in enumerate(trials):
        cost.check_run(n_final_paths, n_steps, "raise --tolerance")
        show(f"trying {name} with {n_steps:,} steps")
        key = jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), _TRIALS), number)
        n_paths = _FEWEST_PATHS
        while (budget := budget - n_paths * n_steps) > 0:
            error, noise = _trial(profile, x0, time, exact, name, n_steps, n_paths, key)
            most = float(np.max(error + _CONFIDENCE * noise))
            if most <= tolerance:
                return name, n_steps
            best = min(best, (most, name, n_steps))
            failed = not np.all(error - _CONFIDENCE * noise <= tolerance)
            if failed or noise.max() < _FINEST_NOISE * tolerance or n_paths >= _MOST_PATHS:
                break
            n_paths *= 4
        if budget <= 0:
            break
    raise ValueError(
        f"No step was found that meets the tolerance of {tolerance:g}. The best, {best[1]} with "
        f"dt = {time / best[2]:.3g}, may be off by {best[0]:.2g}. Raise --tolerance, shorten "
        "--time, or give --dt."
    )


def _trial(
    profile: Profile,
    x0: float,
    time: float,
    exact: Exact,
    scheme: str,
    n_steps: int,
    n_paths: int,
    key: jax.Array,
) -> tuple[np.ndarray, np.ndarray]:
    """The relative errors of both moments, and their standard errors."""
    (mean, second), (deviation, _) = exact.moments.tolist(), exact.scales.tolist()
    with warnings.catch_warnings(), precision_for(profile, time / n_steps):
        warnings.simplefilter("ignore", checks.AccuracyWarning)  # Most trials are meant to be poor.
        estimate = jaxmh.expectation(
            lambda x: jnp.stack([(x - mean) / deviation, (x / math.sqrt(second)) ** 2 - 1]),
            getattr(jaxmh, scheme)(profile.model, time / n_steps),
            key,
            x0,
            profile.params,
            n_steps=n_steps,
            n_paths=n_paths,
        )
    error = np.abs(np.asarray(estimate.mean, float)) + exact.errors / exact.scales
    return error, np.asarray(estimate.stderr, float)
