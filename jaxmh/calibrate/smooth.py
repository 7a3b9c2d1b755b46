"""`fit_profile`: from transitions to a table of D(x) and F(x), with errors."""

import numpy as np

from jaxmh._support import checks
from jaxmh.calibrate import (
    camera,
    first_frames,
    memory,
    profile_fits,
    screening,
    window_checks,
    windows,
)
from jaxmh.calibrate.bias import Window
from jaxmh.calibrate.data import (
    Counted,
    Data,
    Pairs,
    Transitions,
    checked_data,
    is_biased,
    is_noisy,
    shortest,
)
from jaxmh.calibrate.likelihood import checked_windows
from jaxmh.calibrate.optimise import float64_single_thread
from jaxmh.calibrate.profile import Profile
from jaxmh.calibrate.steps import steps_of
from jaxmh.domain import Box

_ROWS = 200  # Of the resulting table.
_FEWEST = 30  # The fewest transitions from which a profile is fitted.
_FINE_BINS = 1000  # In which the visits are counted.
_DRAWS = 500  # The number of plausible curves. They give the width of a rate's interval to 4%.
# The table of a run with a recorded force ends where visits fall below this share of their median,
# so that a far tail is not taken for the bulk.
_SELDOM = 0.2
_ASYMMETRY = 1.0  # In kT. F is not symmetric if it surely differs by more from its symmetric part.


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
        A table of D and F with their standard errors.
    """
    return profile_and_lags(data, domain, symmetric, equilibrium)[0]


def profile_and_lags(
    data: Transitions, domain: Box | None, symmetric: bool | float, equilibrium: bool
) -> tuple[Profile, memory.Lags | None]:
    """The result of `fit_profile`, and D against the lag if the fit computed it (biased runs)."""
    data = checked_data(data)
    pairs = data.steps()
    _check_arguments(pairs, domain)
    screened = _screened(data, pairs, domain)
    centre = _centre(symmetric, screened.box)
    if is_biased(data) and centre is not None and domain is None and not screened.box.periodic:
        # Windows often cover one half of a membrane, whose permeability is that of both.
        half = max(centre - screened.box.lower, screened.box.upper - centre)
        screened = screened._replace(box=Box(centre - half, centre + half))
    pairs, box, bound, _ = screened
    period, bounds = screening.periods_of(box) or None, (float(box.lower), float(box.upper))
    steps = steps_of(pairs, period)
    all_windows = checked_windows(data, screened)[0] if is_biased(data) else []
    starts, edges = np.histogram(pairs.start, _FINE_BINS, bounds, weights=pairs.weight)
    places = (edges[1:] + edges[:-1]) / 2
    first = first_frames.in_box(data, pairs, box) if equilibrium else None

    is_umbrella = is_biased(data) and data.force is None
    shown = bounds
    if is_biased(data) and not period:
        ends = windows.sampled_ends(all_windows) if is_umbrella else _well_visited(places, starts)
        ends = ends if centre is None else np.append(ends, 2 * centre - ends)
        is_open = np.isinf([domain.lower, domain.upper]) if domain else True
        shown = np.where(is_open, [ends.min(), ends.max()], bounds).tolist()
    x = (
        np.linspace(*bounds, 2 * _ROWS + 1)[1::2]
        if period
        else np.linspace(shown[0], shown[1], _ROWS + 1)
    )
    visits = starts + np.histogram(pairs.end, edges, weights=pairs.weight)[0]
    # Data speak for the places within a step or a bin of them, and the splines bridge a piece.
    reach = max(steps.large, np.ptp(bounds) / 40, data.width if isinstance(data, Counted) else 0)
    with float64_single_thread():
        if is_noisy(data):
            fit_about = profile_fits.filtered(data, screened, first)
        else:
            fit_about = profile_fits.propagated(data, screened, domain, steps, all_windows, first)
        found = fit_about(None, None)
        if centre is not None:
            _warn_of_asymmetry(found, centre, places[starts > 0], box)
            found = fit_about(centre, found.curves)
        found.warn()
        values, stderr, deviations = _tabulated(found, x, (places, starts))
    if centre is not None:
        places, visits = np.append(places, 2 * centre - places), np.tile(visits, 2)
    known, linked = _rows_with_data(x, places, visits, reach, period)
    log_d, energy = (np.interp(x, x[known], curve[known], period=period) for curve in values)
    diffusivity = found.typical_diffusivity * np.exp(log_d)
    has_d = known & (bound is None)
    if is_umbrella and bound is None:
        has_d &= ~_uncorrelated_rows(x, all_windows, data.lag, period, centre)
    profile = Profile(
        x=x,
        diffusivity=diffusivity if bound is None else np.nan * x,
        free_energy=energy - energy.min(),
        period=period and float(period),
        diffusivity_stderr=np.where(has_d, diffusivity * stderr[0], np.inf),
        free_energy_stderr=np.where(linked, stderr[1], np.inf),
        diffusivity_bound=bound,
        _deviations=deviations,
        **camera.fitted_noise(data, *found.noise_variance),
    )
    if not is_biased(data) or bound is not None:
        return profile, None
    with float64_single_thread():
        fields = memory.table_of(x, diffusivity, energy, period)
        lags = memory.against_the_lag(fields, data, profile.domain)
    memory.warn_if_not_level(lags, data.lag)
    return profile, lags


def _well_visited(places: np.ndarray, visits: np.ndarray) -> np.ndarray:
    """The places that are visited at least `_SELDOM` as often as is usual."""
    nearby = np.convolve(visits, np.ones(len(visits) // 100), "same")
    return places[nearby >= _SELDOM * np.median(nearby[nearby > 0])]


def _uncorrelated_rows(
    x: np.ndarray, all_windows: list[Window], lag: int, period: float | None, centre: float | None
) -> np.ndarray:
    """Which rows are nearest to a window whose frames are uncorrelated. It warns if any are."""
    moments = list(map(window_checks.moments_of, all_windows))
    means, _, correlations, sizes = np.array(moments).T
    is_uncorrelated = screening.is_uncorrelated(sizes, correlations, lag)
    if centre is not None:
        means, is_uncorrelated = np.append(means, 2 * centre - means), np.tile(is_uncorrelated, 2)
    flags = is_uncorrelated[np.argmin(np.abs(shortest(x[:, None] - means, period)), axis=1)]
    if flags.any():
        checks.warn(
            f"The frames are uncorrelated in the windows from x = {_flagged_ranges(x, flags)}, so "
            "D is unknown there. Save frames more often, or use a shorter lag."
        )
    return flags


def _flagged_ranges(x: np.ndarray, flags: np.ndarray) -> str:
    """The ranges of x over which `flags` is true, as text for a warning."""
    first, stop = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2).T
    return screening.listed_ranges(np.column_stack([x[first], x[stop - 1]]))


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


def _screened(data: Data, pairs: Pairs, domain: Box | None) -> screening.Screened:
    """The screened data. Each open end of their box is closed at the outermost data that remain."""
    if domain is None and data.period is None:
        screening.refuse_undeclared_seam(data, pairs)
    if domain is None and data.period is not None:
        origin = _origin_of_ring(data, pairs, data.period)
        domain = Box(origin, origin + data.period, periodic=True)
    screened = screening.screen(data, pairs, domain or Box(-np.inf, np.inf))
    pairs, box = screened.pairs, screened.box
    ends = min(pairs.start.min(), pairs.end.min()), max(pairs.start.max(), pairs.end.max())
    if ends[0] == ends[1]:
        raise ValueError("The position never changes, so the data say nothing of D.")
    given = np.array([box.lower, box.upper])
    if isinstance(data, Counted):
        ends, given = data.edges[[0, -1]], np.full(2, np.inf) if data.cut else given
    ends = np.where(np.isfinite(given), given, ends)
    return screened._replace(box=Box(*ends, periodic=box.periodic))


def _origin_of_ring(data: Data, pairs: Pairs, period: float) -> float:
    """The lower end of the box into which the data were wrapped, or in which they began."""
    x = screening.drop_outlier_steps(data, pairs, period, warn=False).start
    low, high = data.edges[[0, -1]] if isinstance(data, Counted) else (x.min(), x.max())
    if high - low > (1 + 2 * screening.SPILL) * period:  # They were not wrapped.
        firsts = pairs.start[np.diff(pairs.piece, prepend=-1) > 0]
        is_in_first_period = (
            np.all((firsts >= 0) & (firsts <= period)) and firsts.max() > period / 2
        )
        return 0.0 if is_in_first_period else -period / 2
    spill, origin = min((max(a - low, high - a - period, 0), -a) for a in (0.0, -period / 2))
    if spill > (1e-4 if isinstance(data, Counted) else screening.SPILL) * period:
        return float(low + high - period) / 2
    return -origin + 0.0


def _warn_of_asymmetry(
    found: profile_fits.CurveFit, centre: float, x: np.ndarray, box: Box
) -> None:
    """Warn if a fit without symmetry has an F that is clearly not symmetric about the centre."""
    curves = found.curves
    if not box.periodic:
        x = x[(box.lower <= 2 * centre - x) & (2 * centre - x <= box.upper)]
    odd = (curves.bases(x)[1] - curves.bases(2 * centre - x)[1]) / 2
    size = np.abs(odd @ curves.local.theta)
    stderr = np.sqrt(np.sum(odd @ found.covariances[0] * odd, 1))
    if np.any(size - 3 * stderr > _ASYMMETRY):
        checks.warn(
            f"The data are not symmetric about x = {centre:.6g}: F differs by "
            f"{2 * size[np.argmax(size - 3 * stderr)]:.2g} kT between the two sides. Give the "
            "centre, or leave the symmetry out."
        )


def _tabulated(
    found: profile_fits.CurveFit, x: np.ndarray, visits: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """ln D and F at x, their standard errors, and draws of their joint deviations.

    `visits` holds positions and their weights, over which the mean of F is set to 0.
    """
    curves, (posterior, sandwich) = found.curves, found.covariances
    bases = curves.bases(x)
    bases[1] -= np.average(curves.bases(visits[0])[1], axis=0, weights=visits[1])  # From F's mean.
    stderrs = [np.sqrt(np.abs(np.sum(bases @ m * bases, axis=2))) for m in (posterior, sandwich)]
    scale = np.sqrt(np.diag(posterior))
    variances, axes = np.linalg.eigh(posterior / np.outer(scale, scale))
    root = scale[:, None] * axes * np.sqrt(np.maximum(variances, 0))
    draws = bases @ (root @ np.random.default_rng(0).normal(size=(len(root), _DRAWS)))
    stderr = np.maximum(*stderrs)
    draws *= (stderr / stderrs[0])[..., None]
    return bases @ curves.local.theta, stderr, draws.swapaxes(1, 2).astype(np.float32)


def _rows_with_data(
    x: np.ndarray, places: np.ndarray, visits: np.ndarray, reach: float, period: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Which rows have data near them, and which are linked by data to the best sampled row."""
    gaps = np.abs(shortest(x[:, None] - places, period))
    nearby = (gaps <= reach) @ visits
    known, piece = nearby > 0, np.cumsum(nearby == 0)
    if period is not None:
        piece[piece == piece[-1]] = 0
    if not known.all():
        checks.warn(
            f"There are no data from x = {_flagged_ranges(x, ~known)}. The profile is only "
            "filled in there, and its errors are infinite."
        )
    return known, known & (piece == piece[np.argmax(nearby)])
