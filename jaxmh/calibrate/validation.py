"""A fitted profile, simulated from the data's own starts and laid beside the data."""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxmh.calibrate.data import Transitions, check_data, pairs, shortest
from jaxmh.calibrate.profile import Profile
from jaxmh.calibrate.screening import tame
from jaxmh.domain import Box
from jaxmh.ensemble.simulate import simulate
from jaxmh.integrators.constructors import adjusted_milstein

_PATHS, _STEPS = 2**16, 2048
_MULTIPLES = (1, 2, 4, 8, 16)


class FitCheck(NamedTuple):
    """The result of `check_fit`.

    Attributes:
        lag_times: The fit's lag and multiples of it. Counted data have only their own.
        factor: By how much D must be multiplied to give the measured mean squared displacement
            at each: 1 for a diffusion. Memory or noise in the positions bends it. NaN where paths
            have all but forgotten their start.
        factor_stderr: Its standard error.
        edges: Bins of the displacement over the fit's lag.
        observed: Its density in the data.
        predicted: Its density under the profile.
    """

    lag_times: np.ndarray
    factor: np.ndarray
    factor_stderr: np.ndarray
    edges: np.ndarray
    observed: np.ndarray
    predicted: np.ndarray


def check_fit(profile: Profile, data: Transitions) -> FitCheck:
    """D against the lag, and the observed displacements beside those of the simulated profile."""
    check_data(data)
    if not np.isfinite(profile.diffusivity).all():
        raise ValueError("The profile has no D to check: the frames were uncorrelated.")
    rng, period = np.random.default_rng(0), profile.period
    seen = tame(pairs(data), period, warn=False)
    start = seen.start[rng.choice(len(seen.start), _PATHS, p=seen.weight / seen.weight.sum())]
    width = 0.0 if data._edges is None else float(np.diff(data._edges)[0])
    every = _steps_in_half_a_lag(profile, start, data.lag_time)
    multiples = [m for m in _MULTIPLES if m == 1 or (not width and 4 * m * every <= _STEPS)]
    offset = width * (rng.random(_PATHS) - 0.5)
    moves = (
        _moves(profile, start + offset, data.lag_time, 2 * multiples[-1], every) + offset[:, None]
    )
    moves = shortest(width * np.round(moves / width) if width else moves, period)
    curve, times = np.maximum.accumulate(np.mean(moves**2, axis=0)), np.arange(moves.shape[1]) / 2

    rows = []
    for multiple in multiples:
        later = (
            seen if multiple == 1 else tame(pairs(data, multiple * data.lag), period, warn=False)
        )
        sizes = np.bincount(later.block, later.weight)
        if multiple > 1 and np.count_nonzero(sizes) < 5:
            break
        sums = np.bincount(
            later.block, later.weight * shortest(later.end - later.start, period) ** 2
        )
        mean = sums.sum() / sizes.sum()
        doubt = np.hypot(
            np.linalg.norm(sums - mean * sizes) / sizes.sum(), mean * (2 / _PATHS) ** 0.5
        )
        low, time, high = np.interp(mean + doubt * np.arange(-1, 2), curve, times, right=np.nan)
        grows = curve[4 * multiple] > 1.15 * curve[2 * multiple]
        rows.append([multiple * data.lag_time, *np.array([time, (high - low) / 2]) / multiple])
        rows[-1][1:] = rows[-1][1:] if grows else [np.nan] * 2

    observed = shortest(seen.end - seen.start, period)
    reach = min(5 * math.sqrt(np.average(observed**2, weights=seen.weight)), (period or np.inf) / 2)
    half = math.ceil(reach / width - 0.5) if width else 30
    edges = (width or reach / 30.5) * (np.arange(-half, half + 2) - 0.5)
    densities = (
        np.histogram(x, edges, weights=w)[0] / (w.sum() * np.diff(edges))
        for x, w in ((observed, seen.weight), (moves[:, 2], np.ones(_PATHS)))
    )
    lag_times, factor, stderr = np.array(rows).T
    return FitCheck(lag_times, factor, stderr, edges, *densities)


def _steps_in_half_a_lag(profile: Profile, start: np.ndarray, lag_time: float) -> int:
    """Enough to resolve the table, and the relaxation in its wells."""
    x = profile.x
    bend = np.abs(np.gradient(np.gradient(profile.free_energy, x), x))
    rate = np.interp(start, x, profile.diffusivity * (15 * bend + (150 / np.ptp(x)) ** 2 / 10))
    return int(np.clip(np.mean(rate) * lag_time, 2, _STEPS // 4))


def _moves(
    profile: Profile, start: np.ndarray, lag_time: float, n_lags: int, every: int
) -> np.ndarray:
    """Displacements after every half lag. It runs in units of the box and the lag."""
    box: Box = profile.domain
    low, length = float(box.lower), float(box.upper - box.lower)
    scaled = Profile(
        x=(profile.x - low) / length,
        diffusivity=profile.diffusivity * (lag_time / length**2),
        free_energy=profile.free_energy,
        period=profile.period and 1.0,
    )
    x0, inside = (start - low) / length, scaled.domain
    x0 = np.clip(x0 % 1 if profile.period else x0, inside.lower + 1e-6, inside.upper - 1e-6)
    step, sizes = adjusted_milstein(scaled.model, 0.5 / every), {"n_steps": 2 * n_lags * every}
    paths = simulate(step, jax.random.key(0), x0, scaled.params, save_every=every, **sizes)  # pyright: ignore
    x = np.asarray(paths.trajectory, float)
    return (x - x[:, :1]) * length
