"""The verdict on D against the lag: whether biased runs are a diffusion, and from which lag on."""

import math
from typing import NamedTuple

import numpy as np

from jaxmh._support import checks
from jaxmh.calibrate.diagnostics.lags import Lags
from jaxmh.calibrate.doubts import Doubt

_PLATEAU = 1.15  # D is level if it surely changes by less than this factor.
_MEASURED = 0.1  # A factor counts as measured if its relative error is smaller.
# Two lags alone make a check if the second is known this well, or to so many times the error of the
# first. It falls farther behind once a lag is over about 1.5 relaxation times.
_PRECISE, _FORGOTTEN = 0.06, 3
_SURE = 3  # In standard errors.


class Verdict(NamedTuple):
    """What the check found. Its errors are those of ln D, and are the same at every position."""

    doubts: list[Doubt]
    seen_error: float = 0.0  # From a change with the lag that is sure, but too small for a doubt.
    possible_error: float = 0.0  # From one that the check cannot rule out.


def verdict_on(lags: Lags, lag: int, has_diffusivity: bool = True) -> Verdict:
    """Judge the fit at the first of these lags, which is `lag` frames.

    If uncorrelated frames have given no D, only ringing can show, which no value of D explains.
    """
    if not has_diffusivity:
        return Verdict([_memory(lags, lag)] if np.isinf(lags.factor).any() else [])
    if not _is_level(lags):
        return Verdict([_memory(lags, lag)])
    if not _is_checked(lags):
        return Verdict([_unchecked(lags)])
    return Verdict([], *_errors(lags))


def _is_measured(lags: Lags) -> np.ndarray:
    return lags.stderr < _MEASURED * lags.factor


def _is_level(lags: Lags) -> bool:
    """Whether D is the same at these lags, in the whole range and in each part of it.

    A small change is allowed only if three lags show that it stays small. Where paths forget their
    starts sooner, their memory lasts as long as their relaxation, and D may be off by any factor.
    """
    if not np.all(lags.least.max(axis=0) < _PLATEAU * lags.most.min(axis=0)):
        return False
    if _is_measured(lags).sum() > 2:
        return True
    # Chance moves the factors at the first two lags together, so the first one's error is left out.
    least, most, first = lags.least[:, 0], lags.most[:, 0], lags.factor[0]
    is_off = len(least) > 1 and (first < least[1] or first > most[1])
    return bool(least.max() < most.min() and not is_off)


def _is_checked(lags: Lags) -> bool:
    """Whether twice the lag says enough. A lack of data only widens the rates' intervals."""
    if len(lags.times) < 2 or not np.isfinite(lags.factor[:2]).all():
        return False
    first, second = lags.stderr[:2] / lags.factor[:2]
    return bool(np.isfinite(lags.factor).sum() > 2 or second < max(_PRECISE, _FORGOTTEN * first))


def _errors(lags: Lags) -> tuple[float, float]:
    """How far the D of long times surely is from that of the first lag, and how far it may be.

    A short memory changes D in proportion to one over the lag. So twice the lag shows half of that
    change, and four times the lag three quarters of it.
    """
    times, factor, stderr = (column[np.isfinite(lags.factor)] for column in lags[:3])
    shown = 1 - times[0] / times[1:]
    change = np.abs(np.log(factor[1:] / factor[0])) / shown
    error = stderr[1:] / factor[1:] / shown
    best = np.argmin(error)
    seen = max(change[best] * (change[best] > _SURE * error[best]), np.max(change - _SURE * error))
    return float(seen), max(float(seen), math.hypot(change[best], error[best]))


def _lag_that_holds(lags: Lags, lag: int) -> int | None:
    """The shortest lag, in frames, from which on D is seen to be level."""
    for first in range(1, len(lags.times)):
        later = Lags(*(column[first:] for column in lags))
        if _is_level(later) and _is_checked(later) and _errors(later)[1] < _PLATEAU - 1:
            return lag * round(later.times[0] / lags.times[0])
    return None


def _memory(lags: Lags, lag: int) -> Doubt:
    is_known = np.isfinite(lags.factor)
    times, factor = lags.times[is_known], lags.factor[is_known]
    listed = ", ".join(f"{f:.2g} at {t:.3g}" for t, f in zip(times, factor, strict=True))
    seen = f"against the lag, D changes by the factors {listed}"
    if np.isinf(lags.least).any():
        when = lags.times[np.isinf(lags.least).any(axis=1)][0]
        seen = (
            f"it has inertia, and swings to the far side of its spring within a time of {when:.3g}"
        )
    elif _is_level(lags._replace(least=lags.least[:, :1], most=lags.most[:, :1])):
        seen += " on the whole, and by far more in a part of the range"
    elif lags.least[:, 0].max() < _PLATEAU * lags.most[:, 0].min():
        seen += ". That is sure, and longer lags cannot show that the change stays small"
    elif len(factor) > 1 and factor[1] > factor[0]:
        exposure = checks.in_users_terms("exposure=1", "--exposure 1")
        seen += f". Inertia does that, and so do positions that are averaged ({exposure})"
    advice = (
        "D has no plateau, so no lag gives a D or a rate. In windows, first check each spring's "
        "centre and constant, and the temperature: a wrong one looks the same, and spoils F too. "
        "Then try softer springs."
    )
    if (holds := _lag_that_holds(lags, lag)) is not None:
        advice = f"A fit would hold with {checks.in_users_terms('lag=', '--lag ')}{holds}."
    message = f"The motion has memory, and is no diffusion at this lag: {seen}. {advice}"
    return Doubt("memory", message)


def _unchecked(lags: Lags) -> Doubt:
    cause = "Paths forget their starts too soon, or are too short, to show D at twice the lag"
    if len(lags.times) == 1:
        cause = "No steps of twice the lag can be used, because of swaps, gaps or a changing bias"
    message = (
        f"{cause}. So the motion could not be checked for memory, which may bias D by any factor. "
        "A profile gives no rates then. Save frames more often, or use a shorter lag."
    )
    return Doubt("memory_unchecked", message)
