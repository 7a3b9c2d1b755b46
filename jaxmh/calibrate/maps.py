"""`fit_map`: from tracks in a plane to maps of D and F, with errors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxmh.calibrate.data.outline import Outline, outline_of
from jaxmh.calibrate.data.screening import Screened, screen
from jaxmh.calibrate.data.transitions import Tracked, Transitions, checked_data
from jaxmh.calibrate.diagnostics import camera, examine
from jaxmh.calibrate.doubts import Doubt, warn_of
from jaxmh.calibrate.inference import first_guess, tables
from jaxmh.calibrate.inference.curves import Curves, fit_curves
from jaxmh.calibrate.inference.optimise import float64_single_thread
from jaxmh.calibrate.likelihoods import first_frames, noisy
from jaxmh.calibrate.results.map import Map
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
        D and F on a grid of pixels, with their standard errors and the doubts that it warned of.
    """
    from tqdm.auto import tqdm

    with tqdm(unit=" passes", disable=not progress) as bar:
        return mapped(data, domain, equilibrium, bar.update).map


def mapped(
    data: Transitions, domain: Box | None, equilibrium: bool, on_progress: Callable[[], Any]
) -> Mapped:
    """`fit_map` with its diagnostics. `on_progress` is called after each pass over the data."""
    data, domain = _checked(data, domain)
    screened = screen(data, data.links(), domain)
    if (n := len(screened.pairs.start)) < _FEWEST:
        raise ValueError(f"There are {n} steps, and a map needs {_FEWEST} or more.")
    doubts, outline = examine(screened)[0], outline_of(screened.pairs, domain)
    screened = screened.within(outline.box)
    reach = noisy.reach_of(screened) + camera.margin_of(screened)
    likelihood = noisy.likelihood(screened, noisy.clear_of(outline.contains, screened, reach), True)
    if equilibrium:
        first = first_frames.in_outline(screened, outline.eroded(reach / 2))
        likelihood = likelihood.with_first_frames(first)
    with float64_single_thread():
        curves = fit_curves(likelihood, first_guess.for_noisy_steps(screened), None, on_progress)
        doubts += curves.doubts(likelihood)
        residuals = likelihood.residuals(curves.basis, curves.theta)[0]
        found = _on_pixels(curves, screened, outline, equilibrium, doubts)
    warn_of(found.map.doubts, known=data.doubts)
    return found._replace(residuals=residuals)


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


def _on_pixels(
    curves: Curves, screened: Screened, outline: Outline, equilibrium: bool, doubts: list[Doubt]
) -> Mapped:
    """The map, with the visits to its pixels and its mean D, but no residuals."""
    from scipy import sparse

    visits, is_inside = outline.visits(screened.pairs.start), outline.is_inside
    x, shares = outline.centres[is_inside.ravel()], visits[is_inside] / visits.sum()
    table, images = (
        tables.tabulated(curves, screened, x, (x, shares)),
        np.full((4, *visits.shape), np.nan),
    )
    images[:, is_inside] = table[:4]
    if not equilibrium:  # Steps say nothing of F in one part against another.
        parts = outline.parts()
        images[3, is_inside & (parts != np.argmax(np.bincount(parts.ravel(), visits.ravel())))] = (
            np.inf
        )
    result = Map(
        x=outline.axes[0],
        y=outline.axes[1],
        diffusivity=images[0],
        free_energy=images[1] - table.energy.min(),
        diffusivity_stderr=images[2],
        free_energy_stderr=images[3],
        periodic=outline.box.periodic,  # pyright: ignore[reportArgumentType]
        doubts=(*doubts, *table.doubts),
        **table.noise,
    )
    weights = shares * table.diffusivity
    stderr = curves.errors(sparse.csr_array(weights[None]) @ curves.basis.designs(x)[0]).max()
    return Mapped(result, visits, np.zeros(0), (float(weights.sum()), float(stderr)))
