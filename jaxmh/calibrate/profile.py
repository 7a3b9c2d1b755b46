"""`fit_profile`: from transitions to a table of D(x) and F(x), with errors."""

import dataclasses

import numpy as np

from jaxmh._support import checks
from jaxmh.calibrate.data.screening import Screened, screened_line
from jaxmh.calibrate.data.transitions import Pairs, Transitions, checked_data
from jaxmh.calibrate.diagnostics import camera, coverage, examine, lags, windows
from jaxmh.calibrate.diagnostics.in_windows import InWindows
from jaxmh.calibrate.doubts import warn_of
from jaxmh.calibrate.inference import first_guess, tables
from jaxmh.calibrate.inference.curves import Curves, fit_curves
from jaxmh.calibrate.inference.optimise import float64_single_thread
from jaxmh.calibrate.likelihoods import choice
from jaxmh.calibrate.results.profile import Profile
from jaxmh.domain import Box

_ROWS = 200  # Of the resulting table.
_FEWEST = 30  # The fewest transitions from which a profile is fitted.
_FINE_BINS = 1000  # In which the visits are counted.
# The table of a run with a recorded force ends where visits fall below this share of their median,
# so that a far tail is not taken for the bulk.
_SELDOM = 0.2
_TAIL = 0.02  # Of a window: what lies beyond two standard deviations, where F is poorly known.


def fit_profile(
    data: Transitions,
    domain: Box | None = None,
    *,
    symmetric: bool | float = False,
    equilibrium: bool = False,
) -> Profile:
    """Fit smooth curves D(x) and F(x), in the data's own units, with nothing to tune.

    Where there are no data it warns, and the errors are infinite. If the frames are uncorrelated it
    warns, D is NaN, and `diffusivity_bound` is set. For biased runs F is without the bias, and it
    warns if D changes with the lag. The fit runs in float64, and cannot be traced.

    Args:
        data: Transitions of a scalar x.
        domain: The walls or the period, if you know them. An end that is left open is put at the
            outermost data.
        symmetric: `True` makes D and F symmetric about the middle of the domain, as for a
            bilayer. A number is the centre. It warns if the data are far from symmetric.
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
    box, centre = screened.box, _centre(symmetric, screened.box)
    if data.is_biased and centre is not None and domain is None and not box.periodic:
        # Windows often cover one half of a membrane, whose permeability is that of both.
        half = max(centre - box.lower, box.upper - centre)
        screened = screened.within(Box(centre - half, centre + half))
    doubts, bound = examine(screened)
    likelihood = choice.for_profile(screened, domain, equilibrium, camera.margin_of(screened))
    guess = (first_guess.for_noisy_steps if data.is_noisy else first_guess.on_a_line)(screened)
    with float64_single_thread():
        curves, against_lag = fit_curves(likelihood, guess), None
        if centre is not None:
            places, starts = _histogram(screened, screened.pairs.start)
            doubts += tables.asymmetry(curves, screened, centre, places[starts > 0])
            curves = fit_curves(likelihood, curves.as_guess(guess), centre)
        doubts += curves.doubts(likelihood)
        profile = _as_profile(curves, screened, _rows(screened, domain, centre), centre, bound)
        doubts += profile.doubts
        if data.is_biased and bound is None:
            against_lag = lags.against_the_lag(InWindows(profile, data, profile.domain))
            doubts += lags.memory(against_lag, data.lag)
    warn_of(doubts, known=data.doubts)
    return dataclasses.replace(profile, doubts=tuple(doubts)), against_lag


def _histogram(screened: Screened, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centres of fine bins, and the share of these starts or ends that lies in each."""
    bounds, weight = (float(screened.box.lower), float(screened.box.upper)), screened.pairs.weight
    counts, edges = np.histogram(x, _FINE_BINS, bounds, weights=weight)
    return (edges[1:] + edges[:-1]) / 2, counts / counts.sum()


def _rows(screened: Screened, domain: Box | None, centre: float | None) -> np.ndarray:
    """The positions of the table. For biased runs, an open end leaves out the far tails."""
    bounds = np.array([screened.box.lower, screened.box.upper], float)
    if screened.period:
        return np.linspace(bounds[0], bounds[1], 2 * _ROWS + 1)[1::2]
    if screened.data.is_biased:
        if screened.data.force is None:
            ends = np.ravel(
                [np.quantile(w.pairs.start, [_TAIL, 1 - _TAIL]) for w in screened.windows]
            )
        else:
            places, starts = _histogram(screened, screened.pairs.start)
            nearby = np.convolve(starts, np.ones(len(starts) // 100), "same")
            ends = places[nearby >= _SELDOM * np.median(nearby[nearby > 0])]
        ends = ends if centre is None else np.append(ends, 2 * centre - ends)
        is_open = np.isinf([domain.lower, domain.upper]) if domain else True
        bounds = np.where(is_open, [ends.min(), ends.max()], bounds)
    return np.linspace(bounds[0], bounds[1], _ROWS + 1)


def _as_profile(
    curves: Curves, screened: Screened, x: np.ndarray, centre: float | None, bound: float | None
) -> Profile:
    """The curves at x, with infinite errors and a doubt wherever the data say nothing."""
    data, box, period = screened.data, screened.box, float(screened.period) or None
    places, starts = _histogram(screened, screened.pairs.start)
    table = tables.tabulated(curves, screened, x, (places, starts))
    seen, visits = places, starts + _histogram(screened, screened.pairs.end)[1]
    if centre is not None:
        seen, visits = np.append(places, 2 * centre - places), np.tile(visits, 2)
    # Data speak for the places within a step or a bin of them, and the splines bridge a piece.
    reach = max(screened.steps.large, float(box.upper - box.lower) / 40, data.width)
    known, linked, doubts = coverage.rows_with_data(x, seen, visits, reach, period)
    has_d = known & (bound is None)
    if data.bias is not None and bound is None:
        is_uncorrelated, found = windows.uncorrelated_rows(screened, x, centre)
        has_d, doubts = has_d & ~is_uncorrelated, doubts + found
    log_d, energy = (np.interp(x, x[known], c[known], period=period) for c in curves.at(x))
    return Profile(
        x=x,
        diffusivity=np.exp(log_d) if bound is None else np.nan * x,
        free_energy=energy - energy.min(),
        period=period,
        diffusivity_stderr=np.where(has_d, table.diffusivity_stderr, np.inf),
        free_energy_stderr=np.where(linked, table.energy_stderr, np.inf),
        diffusivity_bound=bound,
        doubts=(*doubts, *table.doubts),
        _deviations=tables.deviations(curves, x, (places, starts)),
        **table.noise,
    )


def _check_arguments(pairs: Pairs, domain: Box | None) -> None:
    if pairs.start.ndim > 1:
        raise ValueError("fit_profile needs a scalar x. Pick one coordinate, or use calibrate.fit.")
    if (n := float(np.sum(pairs.weight))) < _FEWEST:
        raise ValueError(f"There are {n:g} transitions, and a profile needs {_FEWEST} or more.")
    if not isinstance(domain, Box | None) or np.ndim(domain.lower if domain else 0):
        raise TypeError(f"domain must be jaxmh.Box(lower, upper) of one axis, not {domain!r}.")


def _centre(symmetric: bool | float, box: Box) -> float | None:
    """The centre of symmetry that the argument `symmetric` asks for, or `None`."""
    if isinstance(symmetric, bool | np.bool_):
        return float(box.lower + box.upper) / 2 if symmetric else None
    centre = checks.real("symmetric", symmetric)
    if centre.shape or not (
        np.isfinite(centre) if box.periodic else box.lower < centre < box.upper
    ):
        raise ValueError(f"The centre of symmetry must be one position in {box}, not {symmetric}.")
    return float(centre)
