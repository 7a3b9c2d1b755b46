"""`fit_profile`: from transitions to a table of D(x) and F(x), with errors."""

import dataclasses

import numpy as np

from jaxmh._support import checks
from jaxmh.calibrate.data.screening import Screened, screened_line
from jaxmh.calibrate.data.transitions import Pairs, Transitions, checked_data
from jaxmh.calibrate.diagnostics import camera, examine, lags, memory
from jaxmh.calibrate.diagnostics.in_windows import InWindows
from jaxmh.calibrate.doubts import NO_DIFFUSIVITY, Doubt, has_code, warn_of, without_false_causes
from jaxmh.calibrate.inference import first_guess, profile_table, tables
from jaxmh.calibrate.inference.curves import fit_curves
from jaxmh.calibrate.inference.optimise import float64_single_thread
from jaxmh.calibrate.likelihoods import choice
from jaxmh.calibrate.results.profile import Profile
from jaxmh.domain import Box

_FEWEST = 30  # The fewest transitions from which a profile is fitted.


def fit_profile(
    data: Transitions,
    domain: Box | None = None,
    *,
    symmetric: bool | float = False,
    equilibrium: bool = False,
) -> Profile:
    """Fit smooth curves D(x) and F(x), in the data's own units, with nothing to tune.

    Where there are no data it warns, and the errors are infinite. If the frames are uncorrelated it
    warns, D is NaN, and `diffusivity_bound` is set. For biased runs F is without the bias, and D is
    NaN if it changes with the lag. The fit runs in float64, and cannot be traced.

    Args:
        data: Transitions of a scalar x.
        domain: The walls or the period, if you know them. An end that is left open is put at the
            outermost data.
        symmetric: `True` makes D and F symmetric about the middle of the domain, as for a
            bilayer. A number is the centre, and x may then be a distance from it. It warns if the
            data are far from symmetric.
        equilibrium: Whether each track starts as a draw from rho. The first frames then enter the
            likelihood too, which matters for short tracks, whose steps say little about F.

    Returns:
        A table of D and F with their standard errors, and with the doubts that it warned of.
    """
    return profile_and_lags(data, domain, symmetric, equilibrium)[0]


def profile_and_lags(
    data: Transitions, domain: Box | None, symmetric: bool | float, equilibrium: bool
) -> tuple[Profile, lags.Lags | None]:
    """The result of `fit_profile`, and D against the lag if the fit computed it (biased runs)."""
    data = checked_data(data)
    _check_arguments(pairs := data.steps(), domain)
    screened = screened_line(data, pairs, domain)
    centre = _centre(symmetric, screened.box, domain)
    screened = screened.within(_box_about(centre, screened, domain))
    is_folded = not screened.period and centre in (screened.box.lower, screened.box.upper)
    doubts, bound = examine(screened, centre, fits_energy=True)
    likelihood = choice.for_profile(screened, domain, equilibrium, camera.margin_of(screened))
    guess = (first_guess.for_noisy_steps if data.is_noisy else first_guess.on_a_line)(screened)
    with float64_single_thread():
        curves, against_lag = fit_curves(likelihood, guess, centre if is_folded else None), None
        if centre is not None and not is_folded:
            places, starts = profile_table.histogram(screened, screened.pairs.start)
            doubts += tables.asymmetry(curves, screened, centre, places[starts > 0])
            curves = fit_curves(likelihood, curves.as_guess(guess), centre)
        rows = profile_table.rows_of(screened, domain, centre)
        profile = profile_table.as_profile(curves, screened, rows, centre)
        fitted = profile_table.as_fitted(curves, screened)
        doubts += [*curves.doubts(likelihood), *profile.doubts]
        if data.is_biased and not has_code(doubts, "only_swaps"):
            against_lag = lags.against_the_lag(InWindows(fitted, data, fitted.domain))
            verdict = memory.verdict_on(against_lag, data.lag, has_diffusivity=bound is None)
            profile, doubts = _widened(profile, verdict), doubts + verdict.doubts
    doubts = without_false_causes(doubts)
    warn_of(doubts, known=data.doubts)
    profile = _with_doubts(profile, doubts, bound)
    if (data.is_biased or is_folded) and not has_code(doubts, "uncorrelated", "only_swaps"):
        object.__setattr__(profile, "_as_fitted", fitted)
    return profile, against_lag


def _box_about(centre: float | None, screened: Screened, domain: Box | None) -> Box:
    """The box in which the paths move, if D and F are symmetric about this centre."""
    box = screened.box
    if centre is None or box.periodic:
        return box
    if not box.lower < centre < box.upper:  # A distance is reflected at its centre.
        return Box(min(centre, box.lower), max(centre, box.upper))
    if screened.data.is_biased and domain is None:
        # Windows often cover one half of a membrane, whose permeability is that of both.
        half = max(centre - box.lower, box.upper - centre)
        return Box(centre - half, centre + half)
    return box


def _widened(profile: Profile, verdict: memory.Verdict) -> Profile:
    """The profile, with errors that allow for a memory which is too weak to withhold D."""
    assert profile._deviations is not None
    assert profile.diffusivity_stderr is not None
    deviations = profile._deviations.copy()
    shared = np.random.default_rng(1).normal(size=(deviations.shape[1], 1))
    deviations[0] += verdict.possible_error * shared
    stderr = np.hypot(profile.diffusivity_stderr, verdict.seen_error * profile.diffusivity)
    return dataclasses.replace(profile, diffusivity_stderr=stderr, _deviations=deviations)


def _with_doubts(profile: Profile, doubts: list[Doubt], bound: float | None) -> Profile:
    """The profile with its doubts, and without its D if they leave that unknown."""
    result = dataclasses.replace(profile, doubts=tuple(doubts))
    if bound is None and not has_code(doubts, *NO_DIFFUSIVITY):
        return result
    return dataclasses.replace(
        result,
        diffusivity=np.nan * profile.x,
        diffusivity_stderr=np.full(len(profile.x), np.inf),
        diffusivity_bound=bound if has_code(doubts, "uncorrelated") else None,
    )


def _check_arguments(pairs: Pairs, domain: Box | None) -> None:
    if pairs.start.ndim > 1:
        raise ValueError("fit_profile needs a scalar x. Pick one coordinate, or use calibrate.fit.")
    if (n := float(np.sum(pairs.weight))) < _FEWEST:
        raise ValueError(f"There are {n:g} transitions, and a profile needs {_FEWEST} or more.")
    if not isinstance(domain, Box | None) or np.ndim(domain.lower if domain else 0):
        raise TypeError(f"domain must be jaxmh.Box(lower, upper) of one axis, not {domain!r}.")


def _centre(symmetric: bool | float, box: Box, domain: Box | None) -> float | None:
    """The centre of symmetry that the argument `symmetric` asks for, or `None`.

    It may lie a little beyond the data, which are in `box`, but not beyond a wall of `domain`.
    """
    if isinstance(symmetric, bool | np.bool_):
        return float(box.lower + box.upper) / 2 if symmetric else None
    centre, walls = checks.real("symmetric", symmetric), domain or Box(-np.inf, np.inf)
    room = (box.upper - box.lower) / 2
    low, high = max(walls.lower, box.lower - room), min(walls.upper, box.upper + room)
    if centre.shape or not (np.isfinite(centre) if box.periodic else low <= centre <= high):
        raise ValueError(
            f"The centre of symmetry must be one position in {box} or near it, not {symmetric}."
        )
    return float(centre)
