"""`check_fit`: the displacements that a fitted model predicts, laid beside those of the data."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmh._support import checks
from jaxmh.calibrate.data.boxes import periods_of
from jaxmh.calibrate.data.outliers import without_outliers
from jaxmh.calibrate.data.screening import data_for
from jaxmh.calibrate.data.transitions import Pairs, Transitions, checked_data
from jaxmh.calibrate.diagnostics.in_windows import InWindows
from jaxmh.calibrate.diagnostics.lags import Lags, against_the_lag, memory
from jaxmh.calibrate.diagnostics.simulated import Simulated, along_axes
from jaxmh.calibrate.doubts import Doubt, warn_of
from jaxmh.calibrate.inference.optimise import float64_single_thread
from jaxmh.calibrate.results.fit import Fit
from jaxmh.calibrate.results.profile import Profile
from jaxmh.domain import Box
from jaxmh.model import diffusivity_at, log_density_at, point_shape

SINGLE_LAG = "the data give a single lag"

_TABLE_ROWS = 2**13  # Of the table that stands for a model in the check of biased runs.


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
    check, doubts = compare(profile, data, axis)
    warn_of(doubts, known=profile.doubts)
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
    fitted: Profile | Fit, data: Transitions, axis: int | None = None, lags: Lags | None = None
) -> tuple[FitCheck, list[Doubt]]:
    """`check_fit` with its doubts. `lags` is D against the lag, if the fit has computed that."""
    data, box = _data_and_box(fitted, data)
    axes = slice(None) if axis is None else [checks.count("axis", axis, 0, (data.dim or 1) - 1)]
    period = periods_of(box)
    pairs, doubts = without_outliers(data, data.pairs(), period)
    moves = along_axes(pairs.end - pairs.start, data, box, axes)
    weights = np.broadcast_to(pairs.weight[:, None], moves.shape)
    reach = 5 * math.sqrt(np.average(moves**2, weights=weights))
    reach = min(reach, np.max(period) / 2) if np.all(period) else reach
    width = data.width or reach / 30.5
    half = math.ceil(reach / width - 0.501)
    edges = width * (np.arange(-half, half + 2) - 0.5)
    observed = np.histogram(moves, edges, weights=weights)[0] / (weights.sum() * width)
    predictor = None if data.is_biased else Simulated(fitted, data, box, pairs, axes)
    with float64_single_thread():
        predictor = predictor or InWindows(_as_table(fitted, pairs, box), data, box)
        lags, predicted = lags or against_the_lag(predictor), predictor.density(pairs, edges)
    doubts += predictor.doubts + memory(lags, data.lag) * data.is_biased
    return FitCheck(*lags, edges, observed, predicted), doubts


def _as_table(fitted: Profile | Fit, pairs: Pairs, box: Box) -> Profile:
    """The fitted D and F as a table, for the check of biased runs."""
    if isinstance(fitted, Profile):
        return fitted
    if pairs.start.ndim > 1:
        raise ValueError("Biased runs can be checked in one dimension only.")
    model: Any = fitted.model
    ends = np.quantile(pairs.start, [0, 1]) + np.ptp(pairs.start) * np.array([-1, 1])
    ends = (box.lower, box.upper) if box.periodic else np.clip(ends, box.lower, box.upper)
    x = np.linspace(ends[0], ends[1], _TABLE_ROWS)
    points = x.reshape(-1, *point_shape(model))
    diffusivity, log_density = (
        np.ravel(jax.vmap(lambda x, f=field: f(model, x, fitted.params))(points))
        for field in (diffusivity_at, log_density_at)
    )
    period = float(periods_of(box)) or None
    return Profile(x=x, diffusivity=diffusivity, free_energy=-log_density, period=period)


def _data_and_box(fitted: Profile | Fit, data: Transitions) -> tuple[Transitions, Box]:
    if not isinstance(fitted, Profile | Fit) or fitted.model is None:
        raise TypeError("check_fit needs a Profile, or the result of fit with its model.")
    if isinstance(fitted, Profile) and not np.isfinite(fitted.diffusivity).all():
        raise ValueError("The profile has no D to check: the frames were uncorrelated.")
    if isinstance(fitted, Profile) and (checked_data(data).dim or 1) > 1:
        raise ValueError("A profile has a scalar x. Pick one coordinate of the tracks.")
    return data_for(fitted.model, data)
