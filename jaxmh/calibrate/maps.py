"""`fit_map`: from tracks in a plane to maps of D and F, with errors."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxmh._support import checks
from jaxmh.calibrate.data.outline import Outline, outline_of
from jaxmh.calibrate.data.screening import Screened, screen
from jaxmh.calibrate.data.transitions import Tracked, Transitions, checked_data
from jaxmh.calibrate.diagnostics import camera, examine
from jaxmh.calibrate.doubts import warn_of, without_false_causes
from jaxmh.calibrate.inference import first_guess, held_out, tables, two_states
from jaxmh.calibrate.inference.curves import Curves, fit_curves
from jaxmh.calibrate.inference.optimise import float64_single_thread
from jaxmh.calibrate.likelihoods import first_frames, noisy
from jaxmh.calibrate.likelihoods import states as of_states
from jaxmh.calibrate.likelihoods.total import Part
from jaxmh.calibrate.results.map import Map
from jaxmh.domain import Box

_FEWEST = 200  # The fewest steps from which a map is fitted.
_CLEAR_GAIN = 100  # In log-likelihood. The freedom of a second state alone does not give so much.


class Mapped(NamedTuple):
    """A map, with what shows how well it is known."""

    map: Map
    visits: np.ndarray  # The steps that start in each pixel.
    residuals: np.ndarray  # What the fit leaves of each step, in standard deviations.
    mean_diffusivity: tuple[float, float]  # Over the (mobile) steps, with its standard error.
    comparison: "Comparison | None" = None  # If two states were asked for.


class Comparison(NamedTuple):
    """Two states beside one."""

    held_out: held_out.Gain
    kurtosis: tuple[float, float]  # Of the residuals, with one state and with two.


def fit_map(
    data: Transitions,
    domain: Box | None = None,
    *,
    equilibrium: bool = False,
    progress: bool = False,
    states: int = 1,
) -> Map:
    """Fit smooth maps D(x, y) and F(x, y), in the data's own units, with nothing to tune.

    The fit finds the outline of the data, and the map is NaN beyond it. It runs in float64, and
    cannot be traced.

    Args:
        data: Tracks with `dim=2`, with their `noise` and `exposure`.
        domain: A box of two axes. It is needed only if an axis is periodic.
        equilibrium: Whether each track starts as a draw from rho. The first frames then enter the
            likelihood too, which matters for short tracks, whose steps say little about F.
        progress: Whether to show a count of the passes over the data.
        states: With 2, each track is either slow, with one D that may be 0, or mobile, with the
            map's D. It warns if one state suffices, or if two do not.

    Returns:
        D and F on a grid of pixels, with their standard errors and the doubts that it warned of.
    """
    from tqdm.auto import tqdm

    with tqdm(unit=" passes", disable=not progress) as bar:
        return mapped(data, domain, equilibrium, states, bar.update).map


class _Setting(NamedTuple):
    """What the fits of one state and of two have in common."""

    screened: Screened
    outline: Outline
    is_clear: np.ndarray  # For each axis and step.
    first_frames: Part | None
    on_progress: Callable[[], Any]


class _Fitted(NamedTuple):
    likelihood: noisy.Filtered
    curves: Curves
    residuals: np.ndarray


def _fitted(likelihood: noisy.Filtered, curves: Curves) -> _Fitted:
    return _Fitted(likelihood, curves, likelihood.residuals(curves.basis, curves.theta)[0])


def mapped(
    data: Transitions,
    domain: Box | None,
    equilibrium: bool,
    states: int,
    on_progress: Callable[[], Any],
) -> Mapped:
    """`fit_map` with its diagnostics. `on_progress` is called after each pass over the data."""
    (data, domain), states = _checked(data, domain), checks.count("states", states, 1, 2)
    screened = screen(data, data.links(), domain)
    if (n := len(screened.pairs.start)) < _FEWEST:
        raise ValueError(f"There are {n} steps, and a map needs {_FEWEST} or more.")
    outline, given = outline_of(screened.pairs, domain), screened
    screened = screened.within(outline.box)
    screened = of_states.in_blocks_of_tracks(screened) if states == 2 else screened
    split = two_states.split_of(screened) if states == 2 else None
    doubts = examine(given, fits_energy=True, mobile=split.mobile if split else None)[0]
    reach = noisy.reach_of(split.mobile if split else screened) + camera.margin_of(screened)
    is_clear = noisy.clear_of(outline.contains, screened, reach)
    first = first_frames.in_outline(screened, outline.eroded(reach / 2)) if equilibrium else None
    setting = _Setting(screened, outline, is_clear, first, on_progress)
    with float64_single_thread():
        found = _with_two_states(setting, split) if split else _as_map(setting, _one_state(setting))
    doubts = without_false_causes([*doubts, *found.map.doubts])
    warn_of(doubts, known=data.doubts)
    return _changed(found, doubts=tuple(doubts))


def _changed(found: Mapped, **fields: Any) -> Mapped:
    return found._replace(map=dataclasses.replace(found.map, **fields))


def _one_state(setting: _Setting) -> _Fitted:
    likelihood = noisy.likelihood(setting.screened, setting.is_clear, shared=True)
    if setting.first_frames:
        likelihood = likelihood.with_first_frames(setting.first_frames)
    guess = first_guess.for_noisy_steps(setting.screened)
    return _fitted(likelihood, fit_curves(likelihood, guess, None, setting.on_progress))


def _two_states(setting: _Setting, split: two_states.Split, one: _Fitted) -> _Fitted:
    likelihood = of_states.likelihood(setting.screened, setting.is_clear)
    if setting.first_frames:
        likelihood = likelihood.with_first_frames(of_states.among_two_states(setting.first_frames))

    def is_futile(rough: Curves) -> bool:
        """A second state that adds nothing has no sharp maximum, and the search would be long."""
        if rough.local.value - one.curves.local.value > _CLEAR_GAIN:
            return False
        gain = held_out.gain(one[:2], (likelihood, rough), split.n_tracks)
        return gain.value < gain.stderr

    guess = two_states.guess_from(setting.screened, split)
    return _fitted(likelihood, fit_curves(likelihood, guess, None, setting.on_progress, is_futile))


def _with_two_states(setting: _Setting, split: two_states.Split) -> Mapped:
    """The map of two states, or that of one if two describe held-out tracks no better."""
    screened, is_inside = setting.screened, setting.outline.is_inside
    setting = setting._replace(is_clear=of_states.counted(screened, setting.is_clear))
    one = _one_state(setting)
    two = _two_states(setting, split, one)
    gain = held_out.gain(one[:2], two[:2], split.n_tracks)
    kurtosis = noisy.kurtosis(one.residuals)[0], noisy.kurtosis(two.residuals)[0]
    if gain.is_sure:
        x = setting.outline.centres[is_inside.ravel()]
        found, slow = _as_map(setting, two), two_states.slow_state(two.curves, screened, x)
    else:
        found, slow = _as_map(setting, one), two_states.no_slow_state(gain)
    images = np.full((2, *is_inside.shape), np.nan)
    images[0, is_inside], images[1, is_inside] = slow.fraction
    return _changed(
        found._replace(comparison=Comparison(gain, kurtosis)),
        slow_diffusivity=slow.diffusivity[0],
        slow_diffusivity_stderr=slow.diffusivity[1],
        slow_share=slow.share[0],
        slow_share_stderr=slow.share[1],
        slow_fraction=images[0],
        slow_fraction_stderr=images[1],
        doubts=(*found.map.doubts, *slow.doubts),
    )


def _checked(data: Transitions, domain: Box | None) -> tuple[Tracked, Box]:
    data = checked_data(data)
    if not isinstance(data, Tracked):
        raise ValueError("fit_map needs tracks in a plane. Counts on a line go to fit_profile.")
    if data.is_biased or data.lag != 1:
        raise ValueError("fit_map takes tracks with no bias, at a lag of one frame.")
    if (data := data.with_dim(2)).dim != 2:
        raise ValueError("fit_map needs tracks in a plane: pass dim=2 to calibrate.transitions.")
    if isinstance(data.noise, str) and data.noise != "fit":
        raise ValueError('A map fits one noise for both axes: give noise="fit", or use fit.')
    if not isinstance(domain, Box | None) or (domain and np.shape(domain.lower) not in ((), (2,))):
        raise TypeError(f"domain must be a jaxmh.Box of two axes, not {domain!r}.")
    return data, domain or Box(-np.inf, np.inf)


def _as_map(setting: _Setting, fitted: _Fitted) -> Mapped:
    from scipy import sparse, special

    screened, outline, curves = setting.screened, setting.outline, fitted.curves
    visits = outline.visits(screened.pairs.start)
    is_inside = outline.is_inside
    x, shares = outline.centres[is_inside.ravel()], visits[is_inside] / visits.sum()
    table = tables.tabulated(curves, screened, x, (x, shares))
    images = np.full((4, *visits.shape), np.nan)
    images[:, is_inside] = table[:4]
    if not setting.first_frames:  # Steps say nothing of F in one part against another.
        parts = outline.parts()
        largest = np.argmax(np.bincount(parts.ravel(), visits.ravel()))
        images[3, is_inside & (parts != largest)] = np.inf
    result = Map(
        x=outline.axes[0],
        y=outline.axes[1],
        diffusivity=images[0],
        free_energy=images[1] - table.energy.min(),
        diffusivity_stderr=images[2],
        free_energy_stderr=images[3],
        periodic=outline.box.periodic,  # pyright: ignore[reportArgumentType]
        doubts=(*curves.doubts(fitted.likelihood), *table.doubts),
        **table.noise,
    )
    if curves.basis.has_states:
        shares = shares * special.expit(-curves.at(x)[2])
    weights = shares / shares.sum() * table.diffusivity
    stderr = curves.errors(sparse.csr_array(weights[None]) @ curves.basis.designs(x)[0]).max()
    return Mapped(result, visits, fitted.residuals, (float(weights.sum()), float(stderr)))
