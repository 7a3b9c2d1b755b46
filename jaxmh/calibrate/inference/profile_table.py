"""Fitted curves as a `Profile`: its rows, and where the data leave its errors infinite."""

import numpy as np

from jaxmh.calibrate.data.screening import Screened
from jaxmh.calibrate.diagnostics import coverage, gaps, windows
from jaxmh.calibrate.inference import tables
from jaxmh.calibrate.inference.curves import Curves
from jaxmh.calibrate.results.profile import Profile
from jaxmh.domain import Box

_ROWS = 200
_FINE_BINS = 1000  # In which the visits are counted.
# The table of a run with a recorded force ends where visits fall below this share of their median,
# so that a far tail is not taken for the bulk.
_SELDOM = 0.2
_TAIL = 0.02  # Of a window: what lies beyond two standard deviations, where F is poorly known.


def histogram(screened: Screened, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centres of fine bins, and the share of these starts or ends that lies in each."""
    bounds, weight = (float(screened.box.lower), float(screened.box.upper)), screened.pairs.weight
    counts, edges = np.histogram(x, _FINE_BINS, bounds, weights=weight)
    return (edges[1:] + edges[:-1]) / 2, counts / counts.sum()


def rows_of(screened: Screened, domain: Box | None, centre: float | None) -> np.ndarray:
    """The positions of the table. For biased runs, an open end leaves out the far tails.

    For a distance from the centre of symmetry, the table has both sides.
    """
    bounds = np.array([screened.box.lower, screened.box.upper], float)
    if screened.period:
        return np.linspace(bounds[0], bounds[1], 2 * _ROWS + 1)[1::2]
    if screened.data.is_biased:
        if screened.data.force is None:
            starts = (window.pairs.start for window in screened.windows)
            ends = np.ravel([np.quantile(x, [_TAIL, 1 - _TAIL]) for x in starts])
        else:
            places, starts = histogram(screened, screened.pairs.start)
            nearby = np.convolve(starts, np.ones(len(starts) // 100), "same")
            ends = places[nearby >= _SELDOM * np.median(nearby[nearby > 0])]
        ends = ends if centre is None else np.append(ends, 2 * centre - ends)
        is_open = np.isinf([domain.lower, domain.upper]) if domain else True
        bounds = np.where(is_open, [ends.min(), ends.max()], bounds)
    if centre is not None and centre in (screened.box.lower, screened.box.upper):
        bounds = centre + np.abs(bounds - centre).max() * np.array([-1, 1])
    return np.linspace(bounds[0], bounds[1], _ROWS + 1)


def as_fitted(curves: Curves, screened: Screened) -> Profile:
    """The curves over the whole box in which the paths moved, and without errors."""
    box, period = screened.box, float(screened.period) or None
    x = np.linspace(box.lower, box.upper, _FINE_BINS, endpoint=period is None)
    log_d, energy = curves.at(x)
    return Profile(x=x, diffusivity=np.exp(log_d), free_energy=energy, period=period)


def as_profile(curves: Curves, screened: Screened, x: np.ndarray, centre: float | None) -> Profile:
    """The curves at x, with infinite errors and a doubt wherever the data say nothing."""
    data, box, period = screened.data, screened.box, float(screened.period) or None
    places, starts = histogram(screened, screened.pairs.start)
    seen, visits = places, starts + histogram(screened, screened.pairs.end)[1]
    if centre is not None:
        seen, visits = np.append(places, 2 * centre - places), np.tile(visits, 2)
    # Data speak for the places within a step or a bin of them, and the splines bridge a piece.
    reach = max(screened.steps.large, float(box.upper - box.lower) / 40, data.width)
    between = gaps.gaps_in(screened, centre) if screened.windows else np.zeros((0, 2))
    is_gap = gaps.rows_in(between, x, period)
    known, linked, doubts = coverage.rows_with_data(x, seen, visits, reach, period, is_gap)
    if centre is not None:
        linked |= known & ~is_gap & (np.interp(2 * centre - x, x, linked, 0, 0, period) > 0.5)
    if (own := starts * (np.interp(places, x, linked, period=period) > 0.5)).any():
        starts = own / own.sum()  # F is counted from its mean over the data that it is linked to.
    table, has_d = tables.tabulated(curves, screened, x, (places, starts)), known
    if data.bias is not None:
        is_uncorrelated, found = windows.uncorrelated_rows(screened, x, centre)
        has_d, doubts = has_d & ~is_uncorrelated, doubts + found
    log_d, energy = (np.interp(x, x[known], c[known], period=period) for c in curves.at(x))
    return Profile(
        x=x,
        diffusivity=np.exp(log_d),
        free_energy=energy - energy.min(),
        period=period,
        diffusivity_stderr=np.where(has_d, table.diffusivity_stderr, np.inf),
        free_energy_stderr=np.where(linked, table.energy_stderr, np.inf),
        doubts=(*doubts, *table.doubts),
        _deviations=tables.deviations(curves, x, (places, starts)),
        **table.noise,
    )
