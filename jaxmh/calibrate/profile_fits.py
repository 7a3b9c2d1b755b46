"""The two likelihoods under which `fit_profile` finds its curves, behind one interface."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmh._support import checks
from jaxmh.calibrate import grid, noisy, noisy_splines, screening, smoothness, windows
from jaxmh.calibrate.bias import Window
from jaxmh.calibrate.curves import Problem, fit_curves
from jaxmh.calibrate.data import Counted, Data, Tracked, is_biased
from jaxmh.calibrate.first_frames import FirstFrames
from jaxmh.calibrate.likelihood import biased_likelihood, propagated_likelihood
from jaxmh.calibrate.penalised import Curves
from jaxmh.calibrate.steps import Steps
from jaxmh.domain import Box


class CurveFit(NamedTuple):
    """Fitted curves, from either likelihood."""

    curves: Curves
    covariances: tuple[np.ndarray, np.ndarray]  # Of the coefficients: posterior, and sandwich.
    typical_diffusivity: float  # ln D is counted from this.
    warn: Callable[[], None]  # Issues the warnings about this fit, once it is known to be the last.
    noise_variance: tuple[float, float] = (0.0, 0.0)  # With its standard error.


# A function that fits, given a centre of symmetry and an earlier fit to start from, or `None`.
FitAbout = Callable[[float | None, Curves | None], CurveFit]


def propagated(
    data: Data,
    screened: screening.Screened,
    domain: Box | None,
    steps: Steps,
    all_windows: list[Window],
    first: FirstFrames | None,
) -> FitAbout:
    """The function that fits the curves under the propagator's likelihood."""
    # The lattice's bias falls as the square of this, and stays below the statistical error.
    per_step = float(np.clip(np.sum(screened.pairs.weight) ** 0.25 / 6, 3, 5))
    box, rough_energy = screened.box, None
    if is_biased(data):
        likelihood = biased_likelihood(data, screened, all_windows, per_step)
        rough_energy = windows.rough_energy(all_windows, box)
    else:
        room = (domain or Box(-np.inf, np.inf)) if isinstance(data, Counted) and data.cut else box
        within = screened._replace(box=room)
        cells = grid.grid_for(data, within, steps, per_step)
        likelihood = propagated_likelihood(data, within, cells, grid.is_coarse(steps, cells.width))
    typical = steps.small * steps.large / (2 * data.lag_time)
    problem = Problem(likelihood, box, steps, data.lag, typical, rough_energy, first)

    def warn(curves: Curves) -> None:
        if not curves.converged:
            checks.warn(
                "fit_profile did not converge, so its curves are not to be trusted. The data may "
                "be no diffusion at this lag: try a longer one."
            )
        likelihood.warn_of_unlikely_steps(curves.local.terms)

    def fit_about(centre: float | None, start: Curves | None) -> CurveFit:
        curves = fit_curves(problem, centre, start)
        covariances = smoothness.covariances(curves.local, curves.smoothness)
        return CurveFit(curves, covariances, typical, lambda: warn(curves))

    return fit_about


def filtered(data: Tracked, screened: screening.Screened, first: FirstFrames | None) -> FitAbout:
    """The function that fits the curves under the filter's likelihood, for noisy tracks."""
    pairs, box = screened.pairs, screened.box
    is_clear = noisy_splines.clear_steps(data, pairs, box, noisy.within(box))[0]

    def fit_about(centre: float | None, start: Curves | None) -> CurveFit:
        found = noisy_splines.fit_noisy(
            noisy_splines.NoisyProblem(data, pairs, box, is_clear, first), centre
        )
        covariances = smoothness.covariances(found.curves.local, found.curves.smoothness)
        warn = functools.partial(noisy_splines.warn_of_misfit, found, "fit_profile")
        noise_variance = found.noise_variance(covariances[0])
        return CurveFit(found.curves, covariances, found.typical_diffusivity, warn, noise_variance)

    return fit_about
