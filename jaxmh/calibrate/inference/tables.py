"""Fitted curves as the columns of a profile, or the pixels of a map."""

from typing import Any, NamedTuple

import numpy as np

from jaxmh.calibrate.data.screening import Screened
from jaxmh.calibrate.diagnostics import camera, coverage
from jaxmh.calibrate.doubts import Doubt
from jaxmh.calibrate.inference.curves import Curves

_DRAWS = 500  # The number of plausible curves. They give the width of a rate's interval to 4%.


class Table(NamedTuple):
    """D and F at some points, with their standard errors. F's is that of F less its mean."""

    diffusivity: np.ndarray
    energy: np.ndarray
    diffusivity_stderr: np.ndarray
    energy_stderr: np.ndarray
    noise: dict[str, Any]  # The fields of a result.
    doubts: list[Doubt]


def tabulated(curves: Curves, screened: Screened, x: np.ndarray, visits: Any) -> Table:
    """The curves at x. `visits` holds positions and their shares of the data."""
    (for_d, for_f), (log_d, energy) = curves.basis.designs(x)[:2], curves.at(x)[:2]
    data = screened.data
    visited_d, visited_f = (visits[1] @ each for each in curves.basis.designs(visits[0])[:2])
    noise = camera.fitted_noise(data, curves.noise_variance, curves.noise_variance_stderr)
    # A B-spline's weights sum to those of one piece, so this counts the steps in a piece about x.
    n_steps = for_d @ visited_d * screened.pairs.points.size
    floor = (noise["noise"] or 0) ** 2 / data.lag_time
    diffusivity, error_of_log = np.exp(log_d), curves.errors(for_d).max(axis=0)
    stderr, doubts = coverage.error_of_diffusivity(diffusivity, error_of_log, n_steps, floor)
    energy_stderr = curves.errors(for_f, visited_f).max(axis=0)
    return Table(diffusivity, energy, stderr, energy_stderr, noise, doubts)


def deviations(curves: Curves, x: np.ndarray, visits: Any) -> np.ndarray:
    """Plausible joint deviations of ln D and F at x, as `[curve, draw, row]`.

    They are drawn from the posterior, and widened where the sandwich is wider.
    """
    scale = np.sqrt(np.diag(curves.covariances[0]))
    variances, axes = np.linalg.eigh(curves.covariances[0] / np.outer(scale, scale))
    root = scale[:, None] * axes * np.sqrt(np.maximum(variances, 0))
    draws, found = root @ np.random.default_rng(0).normal(size=(len(root), _DRAWS)), []
    origins = 0 * scale, visits[1] @ curves.basis.designs(visits[0])[1]
    for design, origin in zip(curves.basis.designs(x), origins, strict=True):
        errors = curves.errors(design, origin)
        found.append((design @ draws - origin @ draws).T * errors.max(axis=0) / errors[0])
    return np.array(found, np.float32)


def asymmetry(curves: Curves, screened: Screened, centre: float, x: np.ndarray) -> list[Doubt]:
    """A doubt if curves that were fitted without symmetry have none about the centre, at x."""
    box = screened.box
    x = x if box.periodic else x[(box.lower <= 2 * centre - x) & (2 * centre - x <= box.upper)]
    if not len(x):
        return []
    odd = (curves.basis.designs(x)[1] - curves.basis.designs(2 * centre - x)[1]) / 2
    return coverage.asymmetry(centre, odd @ curves.coefficients, curves.errors(odd)[0])
