"""The rates of a profile, each with an interval, or with the reason why it is withheld."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmh import analysis
from jaxmh._support import checks
from jaxmh._support.normal import Z95
from jaxmh.analysis import steady
from jaxmh.analysis.generator import Pieces, from_halves
from jaxmh.calibrate import doubts
from jaxmh.calibrate.results.bulk import (
    doubt_about_the_lower_end,
    doubt_about_the_reach,
    ends_on_a_slope,
)
from jaxmh.calibrate.results.draws import Table, curves_at, half_cells, is_fitted
from jaxmh.engine.backend import in_float64

# The ratio of the ends of the widest interval. With less data the smoothing decides a rate.
_WIDEST = 5
_VAGUEST = 0.5  # In kT. With a larger typical error, the smoothing can hide a whole barrier.


class Interval(NamedTuple):
    """A positive number with its 95% interval. All three are NaN if the data do not fix it.

    Attributes:
        value: The number.
        low: The lower end of the interval, or NaN for a table that states no errors.
        high: Its upper end.
    """

    value: float
    low: float
    high: float

    @property
    def stderr(self) -> float:
        """The standard error that this interval stands for."""
        return self.value * math.log(self.high / self.low) / (2 * Z95) if self.low else math.nan


class Rate(NamedTuple):
    """A rate or a time with its interval, or the reason why the data do not give one."""

    interval: Interval
    withheld: str | None = None  # The reason, if it is.


def _withheld(reason: str) -> Rate:
    return Rate(Interval(math.nan, math.nan, math.nan), reason)


def _data_needed(excess: float) -> str:
    """Advice for an error that is `excess` times too large, and falls as the root of the data."""
    if not math.isfinite(excess):
        return ""
    return f"; expect to need {math.ceil(excess**2):,} times as much, or more"


def permeability(profile: Table, reference: float | None) -> Rate:
    """The permeability, with the bulk at `reference`, or by default at the lower end.

    It warns if the lower end does not look like a bulk, or if a fit ends far above the given one.
    """
    bulk = checks.real("reference", profile.domain.lower if reference is None else reference)
    low, high = float(profile.domain.lower), float(profile.domain.upper)
    slack = np.inf if profile.period else 1e-9 * (high - low)
    if bulk.shape or not (np.isfinite(bulk) and low - slack <= bulk <= high + slack):
        raise ValueError(f"reference = {reference} lies outside the domain, {profile.domain}.")
    bulk = np.asarray(
        np.clip(low + (bulk - low) % profile.period if profile.period else bulk, low, high)
    )

    def of_draws(halves: Pieces) -> Any:
        return steady.permeability(halves, -curves_at(profile, bulk[None])[1, :, 0], high - low)

    rate = _rate(profile, lambda *both: analysis.permeability(*both, reference=bulk), of_draws)
    if rate.withheld:
        return rate
    if reference is not None:
        doubt = doubt_about_the_reach(profile, float(bulk))
    elif ends_on_a_slope(profile):
        return _withheld("F rises at an end, which is then no bulk: give a reference")
    else:
        doubt = doubt_about_the_lower_end(profile)
    if doubt:
        checks.warn(doubt)
    return rate


def relaxation_time(profile: Table) -> Rate:
    """The slowest relaxation time, one over the spectral gap."""

    def of_draws(halves: Pieces) -> Any:
        length = profile.domain.upper - profile.domain.lower
        return 1 / steady.gap(from_halves(halves, profile.period is not None), length)

    return _rate(profile, lambda *both: 1 / analysis.spectral_gap(*both), of_draws)


def passage_time(profile: Table, start: float, end: float) -> Rate:
    """The mean first passage time from `start` to `end`."""

    def of_model(model: Any, params: Any) -> Any:
        return analysis.mean_first_passage_time(model, start, params, target=end)

    return _rate(profile, of_model, None)


def _rate(
    profile: Table, of_model: Callable[..., Any], of_draws: Callable[[Pieces], Any] | None
) -> Rate:
    """A rate with its interval, unless the profile is too uncertain to give one.

    A fitted profile uses `of_draws`, which gives the rate of each plausible curve. Any other table,
    or a rate with no `of_draws`, uses `of_model(model, params)` and the worst case of the errors.
    """
    reasons = doubts.NO_DIFFUSIVITY | doubts.UNSURE_ENERGY | doubts.UNSURE_DIFFUSIVITY
    if grave := [code for code in reasons if doubts.has_code(profile.doubts, code)]:
        return _withheld(reasons[grave[0]])
    if profile.diffusivity_bound is not None:
        return _withheld("the frames are uncorrelated, so D is unknown")
    errors = {"diffusivity": profile.diffusivity_stderr, "free_energy": profile.free_energy_stderr}
    errors = {name: error for name, error in errors.items() if error is not None}
    if errors and (unknown := np.isinf(list(errors.values())).any(axis=0)).any():
        first = profile.x[unknown][0]
        return _withheld(f"no data fix the profile in {unknown.sum()} rows, from x = {first:.4g}")
    if (typical := float(np.median(errors.get("free_energy", 0)))) > _VAGUEST:
        reason = f"the data are too few, so the error of F is mostly over {_VAGUEST} kT"
        return _withheld(reason + _data_needed(typical / _VAGUEST))
    if of_draws and is_fitted(profile):
        with np.errstate(all="ignore"):
            values = of_draws(half_cells(profile))
            changes = np.nan_to_num(np.abs(np.log(values[1:] / values[0])), nan=np.inf)
        value, half_width = float(values[0]), float(np.quantile(changes, 0.95, method="higher"))
        widest = _WIDEST
    else:
        value, half_width = _with_worst_case(profile, of_model, errors)
        widest = _WIDEST**2  # The worst case is about twice the true error.
    if 2 * half_width > math.log(widest):
        reason = f"the data are too few, so its interval spans over a factor of {widest}"
        return _withheld(reason + _data_needed(2 * half_width / math.log(widest)))
    return Rate(Interval(value, value * math.exp(-half_width), value * math.exp(half_width)))


def _with_worst_case(
    profile: Table, of_model: Callable[..., Any], errors: dict[str, Any]
) -> tuple[float, float]:
    """A table's rate, and the change of its logarithm if all rows err in the worst direction.

    A table does not say how its rows are correlated, and no correlation gives more than this.
    """
    with in_float64():
        params = jax.tree.map(lambda column: np.asarray(column, float), profile.params)
        if not errors:
            return float(of_model(profile.model, params)), math.nan
        value, slopes = jax.device_get(jax.value_and_grad(of_model, 1)(profile.model, params))
    if not 0 < value < math.inf:
        return float(value), math.nan
    change = sum(np.abs(slopes[name]) @ errors[name] for name in errors)
    return float(value), float(Z95 * change / value)
