"""`check_fit`: the displacements that a fitted model predicts, laid beside those of the data."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxmh._support import checks
from jaxmh.calibrate.data.boxes import periods_of
from jaxmh.calibrate.data.outliers import without_outliers
from jaxmh.calibrate.data.screening import data_for
from jaxmh.calibrate.data.transitions import Transitions, checked_data
from jaxmh.calibrate.diagnostics.in_windows import InWindows, as_table
from jaxmh.calibrate.diagnostics.lags import Lags, against_the_lag
from jaxmh.calibrate.diagnostics.memory import verdict_on
from jaxmh.calibrate.diagnostics.simulated import Simulated, along_axes
from jaxmh.calibrate.doubts import Doubt, warn_of, without_false_causes
from jaxmh.calibrate.inference.optimise import float64_single_thread
from jaxmh.calibrate.results.fit import Fit
from jaxmh.calibrate.results.profile import Profile
from jaxmh.domain import Box

SINGLE_LAG, UNEVEN = "the data give a single lag", "the times are uneven"


class FitCheck(NamedTuple):
    """The result of `check_fit`.

    Attributes:
        lag_times: The fit's lag and multiples of it. Counted data have only their own.
        factor: By how much D must be multiplied to give the measured mean squared displacement
            at each: 1 for a diffusion. Memory or noise in the positions bends it. NaN where paths
            have all but forgotten their start, and infinite where they go farther than with any D.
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
    if (reason := why_lags_are_unchecked(check)) and not data.is_biased:  # That is a doubt.
        checks.warn(f"D against the lag could not be checked: {reason}.", UserWarning)
    return check


def can_check(profile: Profile) -> bool:
    """Whether the profile has a D, even if only one that was withheld."""
    return bool(np.isfinite((profile._as_fitted or profile).diffusivity).all())


def why_lags_are_unchecked(check: FitCheck) -> str | None:
    """Why the check says nothing about D at longer lags, or `None` if it does."""
    if len(check.lag_times) == 1:
        return SINGLE_LAG
    if np.isfinite(check.factor).sum() < 2 and not np.isinf(check.factor).any():
        return "paths forget their start within two lags"
    return None


def compare(
    fitted: Profile | Fit, data: Transitions, axis: int | None = None, lags: Lags | None = None
) -> tuple[FitCheck, list[Doubt]]:
    """`check_fit` with its doubts. `lags` is D against the lag, if the fit has computed that."""
    known, fitted = getattr(fitted, "doubts", ()), getattr(fitted, "_as_fitted", None) or fitted
    data, box = _data_and_box(fitted, data)
    axes = slice(None) if axis is None else [checks.count("axis", axis, 0, (data.dim or 1) - 1)]
    period = periods_of(box)
    pairs, doubts = without_outliers(data, data.pairs(), period)
    moves = along_axes(pairs.end - pairs.start, data, box, axes)
    weights = np.broadcast_to(pairs.weight[:, None], moves.shape)
    reach = 5 * math.sqrt(np.average(moves**2, weights=weights))
    reach = min(reach, np.max(period) / 2) if np.all(period) else reach
    width = data.width or reach / 30.5  # One bin around 0, and 30 on either side.
    half = math.ceil(reach / width - 0.501)
    edges = width * (np.arange(-half, half + 2) - 0.5)
    observed = np.histogram(moves, edges, weights=weights)[0] / (weights.sum() * width)
    predictor = None if data.is_biased else Simulated(fitted, data, box, pairs, axes)
    with float64_single_thread():
        if predictor is None:
            model: Any = fitted.model
            table = (
                as_table(model, fitted.params, pairs, box) if isinstance(fitted, Fit) else fitted
            )
            predictor = InWindows(table, data, box)
        lags, predicted = lags or against_the_lag(predictor), predictor.density(pairs, edges)
    doubts += predictor.doubts
    shown = len(lags.times)
    if data.is_biased:
        doubts += verdict_on(lags, data.lag).doubts
        # Of the last lags, at which paths have forgotten their starts, none need be shown.
        shown = max(2, 1 + np.max(np.flatnonzero(lags.factor > 0), initial=0))
    real = without_false_causes([*known, *doubts])
    times, factor, stderr = (column[:shown] for column in lags[:3])
    check = FitCheck(times, factor, stderr, edges, observed, predicted)
    return check, [doubt for doubt in doubts if doubt in real]


def _data_and_box(fitted: Profile | Fit, data: Transitions) -> tuple[Transitions, Box]:
    if not isinstance(fitted, Profile | Fit) or fitted.model is None:
        raise TypeError("check_fit needs a Profile, or the result of fit with its model.")
    if isinstance(fitted, Profile) and not can_check(fitted):
        raise ValueError(
            "The profile has no D to check: the frames were uncorrelated, or its doubts say why."
        )
    if isinstance(fitted, Profile) and (checked_data(data).dim or 1) > 1:
        raise ValueError("A profile has a scalar x. Pick one coordinate of the tracks.")
    if checked_data(data).is_uneven:
        raise ValueError(f"check_fit compares whole lags, but {UNEVEN}.")
    return data_for(fitted.model, data)
