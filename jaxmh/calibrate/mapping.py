"""`fit_map`: from tracks in a plane to maps of D and F, with errors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxmh.calibrate import camera, first_frames, noisy_splines, penalised, screening, smoothness
from jaxmh.calibrate.data import Pairs, Tracked, Transitions, checked_data
from jaxmh.calibrate.first_frames import FirstFrames
from jaxmh.calibrate.maps import Map
from jaxmh.calibrate.noisy_splines import NoisyFit, NoisyProblem
from jaxmh.calibrate.optimise import float64_single_thread
from jaxmh.calibrate.outline import Outline, outline_of
from jaxmh.domain import Box

_FEWEST = 200  # The fewest steps from which a map is fitted.


class Mapped(NamedTuple):
    """A map, with what shows how well it is known."""

    map: Map
    visits: np.ndarray  # The steps that start in each pixel.
    residuals: np.ndarray  # What the fit leaves of each step, in standard deviations.
    mean_diffusivity: tuple[float, float]  # Over the steps, with its standard error.


def fit_map(
    data: Transitions,
    domain: Box | None = None,
    *,
    equilibrium: bool = False,
    progress: bool = False,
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

    Returns:
        D and F on a grid of pixels, with their standard errors.
    """
    from tqdm.auto import tqdm

    with tqdm(unit=" passes", disable=not progress) as bar:
        return mapped(data, domain, equilibrium, bar.update).map


def mapped(
    data: Transitions, domain: Box | None, equilibrium: bool, on_progress: Callable[[], Any]
) -> Mapped:
    """`fit_map` with its diagnostics. `on_progress` is called after each pass over the data."""
    data, domain = _checked(data, domain)
    pairs = screening.screen(data, data.links(), domain).pairs
    if len(pairs.start) < _FEWEST:
        raise ValueError(f"There are {len(pairs.start)} steps, and a map needs {_FEWEST} or more.")
    outline = outline_of(pairs, domain)
    is_clear, reach = noisy_splines.clear_steps(data, pairs, outline.box, outline.contains)
    first = _first_frames(data, pairs, outline.eroded(reach / 2)) if equilibrium else None
    visits = outline.visits(pairs.start)
    with float64_single_thread():
        found = noisy_splines.fit_noisy(
            NoisyProblem(data, pairs, outline.box, is_clear, first, on_progress)
        )
        noisy_splines.warn_of_misfit(found, "fit_map")
        covariances = smoothness.covariances(found.curves.local, found.curves.smoothness)
        values, stderr, mean = _on_pixels(found, covariances, outline, visits)
    if not equilibrium:
        parts = outline.parts()
        main = np.argmax(np.bincount(parts.ravel(), visits.ravel()))
        stderr[1][outline.is_inside & (parts != main)] = np.inf
    diffusivity = found.typical_diffusivity * np.exp(values[0])
    result = Map(
        x=outline.axes[0],
        y=outline.axes[1],
        diffusivity=diffusivity,
        free_energy=values[1] - np.nanmin(values[1]),
        diffusivity_stderr=diffusivity * stderr[0],
        free_energy_stderr=stderr[1],
        periodic=outline.box.periodic,  # pyright: ignore[reportArgumentType]
        **camera.fitted_noise(data, *found.noise_variance(covariances[0])),
    )
    return Mapped(result, visits, found.residuals, mean)


def _checked(data: Transitions, domain: Box | None) -> tuple[Tracked, Box]:
    data = checked_data(data)
    if not isinstance(data, Tracked) or (data := data.with_dim(2)).dim != 2:
        raise ValueError("fit_map needs tracks in a plane: pass dim=2 to calibrate.transitions.")
    if data.is_biased or data.lag != 1:
        raise ValueError("fit_map takes tracks with no bias, at a lag of one frame.")
    if not isinstance(domain, Box | None) or np.shape(domain.lower if domain else 0) not in (
        (),
        (2,),
    ):
        raise TypeError(f"domain must be a jaxmh.Box of two axes, not {domain!r}.")
    return data, domain or Box(-np.inf, np.inf)


def _first_frames(data: Tracked, pairs: Pairs, region: Outline) -> FirstFrames:
    first = first_frames.first_pairs(data, pairs)
    first = first.take(region.contains(first.start))
    if not len(first.start):
        raise ValueError(
            "No track starts clear of the data's rim, so equilibrium=True cannot be used."
        )
    return FirstFrames(first.start, first.block, region.centres[region.is_inside.ravel()], 0.0)


def _on_pixels(
    found: NoisyFit, covariances: tuple[np.ndarray, ...], outline: Outline, visits: np.ndarray
) -> tuple[np.ndarray, np.ndarray, tuple[float, float]]:
    """ln D and F, their standard errors, and the mean of D over the steps with its own."""
    curves, inside = found.curves, np.flatnonzero(outline.is_inside)
    x, shares = outline.centres[inside], visits.ravel()[inside] / visits.sum()
    bases = curves.bases(x)
    bases[1] -= shares @ bases[1]  # F is counted from its mean.
    values, stderr = np.full((2, 2, outline.is_inside.size), np.nan)
    values[:, inside] = bases @ curves.local.theta
    stderr[:, inside] = penalised.widest_errors(bases, covariances)
    weights = shares * found.typical_diffusivity * np.exp(values[0, inside])
    mean = float(weights.sum()), float(penalised.widest_errors(weights @ bases[0], covariances))
    return values.reshape(2, *visits.shape), stderr.reshape(2, *visits.shape), mean
