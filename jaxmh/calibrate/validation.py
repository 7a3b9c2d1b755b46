"""A fitted model, simulated from the data's own starts and laid beside the data."""

import math
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmh._support import checks
from jaxmh.calibrate import camera, errors, memory, screening
from jaxmh.calibrate.data import (
    Counted,
    Data,
    Pairs,
    Tracked,
    Transitions,
    checked_data,
    is_biased,
    is_noisy,
    shortest,
)
from jaxmh.calibrate.likelihood import data_for
from jaxmh.calibrate.optimise import float64_single_thread
from jaxmh.calibrate.parametric import Fit
from jaxmh.calibrate.profile import Profile
from jaxmh.domain import Box
from jaxmh.engine.backend import in_float64
from jaxmh.ensemble.simulate import simulate
from jaxmh.integrators.constructors import adjusted_milstein
from jaxmh.model import diffusivity_at, log_density_at, point_shape

SINGLE_LAG = "the data give a single lag"

_PATHS = 2**16  # They give a mean squared displacement to 0.6%.
_STEPS = 2048  # The most that one path takes, unless two lags need more.
_MULTIPLES = (1, 2, 4, 8, 16)  # The multiples of the fit's lag that are checked.
_TABLE_ROWS = 2**13  # Of the table that stands for a model in the check of biased runs.
_STILL_GROWS = 1.15  # If twice the lag raises the displacements by less, they say little of D.
_MOST_REJECTED = 0.002  # The simulation's own error in the displacements is then about 1%.


class FitCheck(NamedTuple):
    """The result of `check_fit`.

    Attributes:
        lag_times: The fit's lag and multiples of it. Counted data have only their own.
        factor: By how much D must be multiplied to give the measured mean squared displacement
            at each: 1 for a diffusion. Memory or noise in the positions bends it. NaN where paths
            have all but forgotten their start.
        factor_stderr: Its standard error.
        edges: The edges of the bins of the displacement over the fit's lag.
        observed: The density of that displacement in the data.
        predicted: Its density under the model.
    """

    lag_times: np.ndarray
    factor: np.ndarray
    factor_stderr: np.ndarray
    edges: np.ndarray
    observed: np.ndarray
    predicted: np.ndarray


def check_fit(profile: Profile | Fit, data: Transitions, *, axis: int | None = None) -> FitCheck:
    """Compare the displacements that a fitted model predicts with those in the data.

    A fit matches its own lag by construction, so the real test is whether the same D holds at
    longer lags. This warns if the data allow no such test.

    Args:
        profile: The result of `fit_profile` or of `fit`, or any other `Profile`.
        data: The transitions to compare with, usually those that were fitted.
        axis: In two dimensions or more, the axis to look at. By default all are pooled.

    Returns:
        D against the lag, and the observed and predicted densities of the displacement.
    """
    check = compare(profile, data, axis)
    if reason := why_lags_are_unchecked(check):
        checks.warn(f"D against the lag could not be checked: {reason}.", UserWarning)
    return check


def why_lags_are_unchecked(check: FitCheck) -> str | None:
    """Why the check says nothing about D at longer lags, or `None` if it does."""
    if len(check.lag_times) == 1:
        return SINGLE_LAG
    if np.isfinite(check.factor).sum() < 2:
        return "paths forget their start within two lags"
    return None


def compare(
    fitted: Profile | Fit,
    data: Transitions,
    axis: int | None = None,
    lags: memory.Lags | None = None,
) -> FitCheck:
    """`check_fit`, without its warning that D against the lag could not be checked.

    For biased runs, `lags` is D against the lag if the fit has computed it already.
    """
    data, box = _data_and_box(fitted, data)
    n_axes, period = data.dim or 1, screening.periods_of(box)
    axes = slice(None) if axis is None else [checks.count("axis", axis, 0, n_axes - 1)]

    def along_axes(moves: np.ndarray) -> np.ndarray:
        moves = shortest(moves, period)
        return (moves if n_axes > 1 else moves[..., None])[..., axes]

    pairs = screening.drop_outlier_steps(data, data.pairs(), period, warn=False)
    observed = along_axes(pairs.end - pairs.start)
    weights = np.broadcast_to(pairs.weight[:, None], observed.shape)
    reach = 5 * math.sqrt(np.average(observed**2, weights=weights))
    reach = min(reach, np.max(period) / 2) if np.all(period) else reach
    width = data.width if isinstance(data, Counted) else reach / 30.5
    half = math.ceil(reach / width - 0.501)
    edges = width * (np.arange(-half, half + 2) - 0.5)

    def density(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.histogram(x, edges, weights=weights)[0] / (weights.sum() * width)

    if is_biased(data):
        fields = _fields_on_a_line(fitted, pairs, box)
        with float64_single_thread():
            if lags is None:
                lags = memory.against_the_lag(fields, data, box)
                memory.warn_if_not_level(lags, data.lag)
            expected = memory.predicted_density(fields, data, box, edges)
        return FitCheck(*lags, edges, density(observed, weights), expected)
    # The simulation's own warnings would advise a dt that is not the user's to choose.
    with warnings.catch_warnings(record=True, action="always") as caught:
        moves, multiples = _predicted_moves(fitted, data, pairs, box)
    if any(each.category is checks.AccuracyWarning for each in caught):
        checks.warn("The fit has features that its check cannot resolve, so the check is rough.")
    predicted = along_axes(moves)
    curve = np.maximum.accumulate(np.nanmean(np.sum(predicted**2, axis=2), axis=0))
    noise = exposure = 0.0
    if is_noisy(data):
        exposure, is_fitted = data.exposure, data.fits_noise and fitted.noise is not None
        noise = (fitted.noise or 0.0) if is_fitted else camera.rough_noise(data, pairs, period)
    rows = []
    for multiple in multiples:
        later = pairs
        if multiple > 1 and isinstance(data, Tracked):
            if len(np.unique((later := data.pairs(multiple)).block)) < errors.FEWEST_BLOCKS:
                break
            later = screening.drop_outlier_steps(data, later, period, warn=False)
        squares = np.sum(along_axes(later.end - later.start) ** 2, axis=1)
        squares -= 2 * noise**2 * observed.shape[1]
        seen = _blurred(curve, exposure / multiple) if exposure else curve
        rows.append([multiple * data.lag_time, *_factor(later, squares, seen, multiple)])
    seen = predicted[:, 2] * math.sqrt(1 - exposure / 3)
    seen += np.random.default_rng(1).normal(0, math.sqrt(2) * noise, seen.shape)
    expected = density(seen, np.isfinite(seen) * 1.0)
    lag_times, factor, stderr = np.array(rows).T
    return FitCheck(lag_times, factor, stderr, edges, density(observed, weights), expected)


def _fields_on_a_line(fitted: Profile | Fit, pairs: Pairs, box: Box) -> memory.Fields:
    """The fitted D and F as interpolated tables, for the check of biased runs."""
    if isinstance(fitted, Profile):
        return memory.table_of(fitted.x, fitted.diffusivity, fitted.free_energy, fitted.period)
    if pairs.start.ndim > 1:
        raise ValueError("Biased runs can be checked in one dimension only.")
    model: Any = fitted.model
    ends = np.quantile(pairs.start, [0, 1]) + np.ptp(pairs.start) * np.array([-1, 1])
    ends = (box.lower, box.upper) if box.periodic else np.clip(ends, box.lower, box.upper)
    x = np.linspace(ends[0], ends[1], _TABLE_ROWS)
    with in_float64():
        points = x.reshape(-1, *point_shape(model))
        diffusivity, log_density = (
            np.ravel(jax.vmap(lambda x, f=field: f(model, x, fitted.params))(points))
            for field in (diffusivity_at, log_density_at)
        )
    return memory.table_of(x, diffusivity, -log_density, screening.periods_of(box) or None)


def _data_and_box(fitted: Profile | Fit, data: Transitions) -> tuple[Data, Box]:
    if not isinstance(fitted, Profile | Fit) or fitted.model is None:
        raise TypeError("check_fit needs a Profile, or the result of fit with its model.")
    if isinstance(fitted, Profile) and not np.isfinite(fitted.diffusivity).all():
        raise ValueError("The profile has no D to check: the frames were uncorrelated.")
    if isinstance(fitted, Profile) and (checked_data(data).dim or 1) > 1:
        raise ValueError("A profile has a scalar x. Pick one coordinate of the tracks.")
    return data_for(fitted.model, data)


def _blurred(curve: np.ndarray, share: float) -> np.ndarray:
    """The mean squared displacements `curve`, given at equal times, as motion blur changes them.

    Both ends of a displacement are averaged over an exposure that is this share of its duration.
    """
    times, instants = np.arange(len(curve)), share * np.linspace(0, 1, 33)[1::2]
    gaps = np.subtract.outer(instants, instants).reshape(-1, 1)
    across, within = (np.interp(np.abs(each + gaps) * times, times, curve) for each in (1, 0))
    return np.maximum.accumulate(np.mean(across - within, axis=0))


def _factor(
    pairs: Pairs, squares: np.ndarray, curve: np.ndarray, multiple: int
) -> tuple[float, float]:
    """The factor on D that gives the measured `squares` at this multiple of the lag, and its error.

    It is the time at which the model's `curve`, given at every half lag, reaches their mean,
    divided by the true time. It is NaN where the curve has levelled off.
    """
    if not curve[4 * multiple] > _STILL_GROWS * curve[2 * multiple]:
        return np.nan, np.nan
    sizes, sums = (np.bincount(pairs.block, pairs.weight * each) for each in (1, squares))
    mean = sums.sum() / sizes.sum()
    stderr = np.hypot(np.linalg.norm(sums - mean * sizes) / sizes.sum(), mean * (2 / _PATHS) ** 0.5)
    times = np.arange(len(curve)) / (2 * multiple)
    low, factor, high = np.interp(mean + stderr * np.arange(-1, 2), curve, times, right=np.nan)
    return factor, (high - low) / 2


def _predicted_moves(
    fitted: Profile | Fit, data: Data, pairs: Pairs, box: Box
) -> tuple[np.ndarray, list[int]]:
    """Displacements after every half lag, as the data would show them, and the lags to check."""
    rng = np.random.default_rng(0)
    start = pairs.start[rng.choice(len(pairs.start), _PATHS, p=pairs.weight / pairs.weight.sum())]
    offset = data.width * (rng.random(_PATHS) - 0.5) if isinstance(data, Counted) else 0.0
    if isinstance(fitted, Fit):
        paths = _FitPaths(
            fitted,
            np.clip(screening.wrapped_into(box, start + offset, np.inf), box.lower, box.upper),
            data.lag_time,
        )
    else:
        is_cut = isinstance(data, Counted) and data.cut
        paths = _ProfilePaths(fitted, start + offset, data.lag_time, is_cut)
    every = paths.steps_in_half_a_lag()
    if isinstance(data, Tracked):
        multiples = [m for m in _MULTIPLES if m <= 2 or 4 * m * every <= _STEPS]
        return paths.moves(4 * multiples[-1], every), multiples
    moves = data.width * np.round((paths.moves(4, every) + np.c_[offset]) / data.width)
    end = start[:, None] + moves
    return np.where(data.cut & ((end < data.edges[0]) | (end > data.edges[-1])), np.nan, moves), [1]


class _ProfilePaths:
    """A table is simulated in units of its box and the lag, in which float32 is enough."""

    def __init__(self, profile: Profile, start: np.ndarray, lag_time: float, is_cut: bool) -> None:
        low, self.length = float(profile.domain.lower), float(np.ptp(profile.x))
        x = (profile.x - low) / self.length
        columns = profile.diffusivity * (lag_time / self.length**2), profile.free_energy
        if is_cut:  # Beyond the window the table is taken to go on as it ends.
            x, columns = np.r_[-1, x, 2], [np.pad(column, 1, "edge") for column in columns]
        period = profile.period and profile.period / self.length
        self.table = Profile(x=x, diffusivity=columns[0], free_energy=columns[1], period=period)
        x0, box = (start - low) / self.length, self.table.domain
        self.x0 = np.clip(x0 % period if period else x0, box.lower + 1e-6, box.upper - 1e-6)

    def steps_in_half_a_lag(self) -> int:
        """Enough for a step of a fiftieth of the table, and for 30 in a well's relaxation time."""
        x = self.table.x
        bend = np.abs(np.gradient(np.gradient(self.table.free_energy, x), x))
        rate = np.interp(self.x0, x, self.table.diffusivity * (15 * bend + 2250))
        return int(np.clip(np.mean(rate), 2, _STEPS // 4))

    def moves(self, n_halves: int, every: int) -> np.ndarray:
        step = adjusted_milstein(self.table.model, 0.5 / every)
        return self.length * _run(step, self.x0, self.table.params, n_halves, every)[0]


class _FitPaths:
    """Any model is simulated in its own units, in float64."""

    def __init__(self, fit: Fit, start: np.ndarray, lag_time: float) -> None:
        self.model: Any = fit.model
        self.params, self.start, self.lag_time = fit.params, start, lag_time

    def steps_in_half_a_lag(self) -> int:
        """Enough that few are rejected. At a jump that takes more than are affordable."""
        return next((n for n in (4, 16, 64) if self._run(1, n)[1] < _MOST_REJECTED), _STEPS // 16)

    def moves(self, n_halves: int, every: int) -> np.ndarray:
        return self._run(n_halves, every)[0].reshape(_PATHS, -1, *self.start.shape[1:])

    def _run(self, n_halves: int, every: int) -> tuple[np.ndarray, float]:
        x0 = self.start.reshape(_PATHS, *point_shape(self.model))
        with in_float64():
            step = adjusted_milstein(self.model, self.lag_time / (2 * every))
            return _run(step, x0, self.params, n_halves, every)


def _run(step: Any, x0: Any, params: Any, n_halves: int, every: int) -> tuple[np.ndarray, float]:
    """The displacements after every half lag, and the share of rejected steps."""
    paths = simulate(
        step, jax.random.key(0), x0, params, n_steps=n_halves * every, save_every=every
    )
    x = np.asarray(paths.trajectory, float)
    return x - x[:, :1], 1 - float(np.mean(np.asarray(paths.acceptance)))
