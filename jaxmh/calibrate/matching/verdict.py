"""The last step of a fit to a curve, its errors, and whether they can be trusted."""

from typing import NamedTuple

import numpy as np

from jaxmh.calibrate.bases.vector import listed
from jaxmh.calibrate.doubts import Doubt
from jaxmh.calibrate.matching.gauss_newton import SLOPE_NOISE, TOLERATED, Search, beyond_noise
from jaxmh.calibrate.matching.probes import Probe
from jaxmh.calibrate.matching.runs import Runs
from jaxmh.calibrate.results.fit import mark_as_free

_PROBING = 1.5  # With so many times the paths of the last run, the errors are good to about 5%.
_RARE = 1e-3  # A right model draws the doubt of a poor fit so often.


class Outcome(NamedTuple):
    theta: np.ndarray
    covariance: np.ndarray | None
    chi_square: float
    doubts: list[Doubt]


def outcome_of(search: Search) -> Outcome:
    """Take the last step of a search that has ended, and judge the result."""
    misfits, simulation = search.misfits(), search.simulation
    directions = search.directions
    ahead = search.theta + directions.shift(misfits.mean)
    has_settled = search.has_settled and simulation.misfits_if_valid(ahead, 0, 1) is not None
    looks_ahead = has_settled and search.has_differences  # The score's slopes foresee too roughly.
    sizes = _PROBING * search.n_paths, search.fineness
    probe = Probe(simulation, search.theta, misfits.mean, *sizes, looks_ahead)
    found, seems_flat = probe.refined(directions)
    directions = found or directions
    is_free = directions.is_unseen | (seems_flat and probe.free_parameters(directions))
    theta = search.theta + directions.shift(misfits.mean) * has_settled

    left, its_noise = search.step_error(directions)
    errors, bias = directions.errors, beyond_noise(directions.in_errors(left), its_noise)
    further = np.vstack([directions.shift(misfits.scatter), bias * errors])
    covariance = directions.covariance + further.T @ further
    mark_as_free(covariance, is_free)

    kept = directions.left_of if has_settled else lambda misfit: misfit
    chi_square = max(0.0, np.sum(kept(misfits.mean) ** 2) - np.sum(kept(misfits.scatter) ** 2))
    if_finer = chi_square + np.sum(kept(misfits.mean - left) ** 2 - kept(misfits.mean) ** 2)
    n_free = len(misfits.mean) - directions.gains.shape[1]
    doubts = poor_fit(min(chi_square, if_finer), n_free, "The model is wrong, or stderr too small")
    if not (has_settled or doubts):
        message = (
            "It stopped at a limit of the model, or off the best fit. Try another first guess, or "
            "logarithms for positive parameters."
        )
        doubts.append(Doubt("not_converged", message))
    if is_free.any():
        message = (
            f"The curve does not fix {listed(simulation.vector.names, is_free)}, whose error is "
            "infinite. Close over what is to stay fixed, measure more, or try a nearer first guess."
        )
        if search.directions.noise_share > SLOPE_NOISE:
            message += " A slope that is lost in the simulation's noise needs a larger budget."
        doubts.append(Doubt("not_fixed", message))
    if search.is_out_of_budget:
        doubts += _over_budget(directions.noise(misfits)[~is_free], bias[~is_free])
    doubts += of_runs(misfits, search.misfits(1))
    return Outcome(theta, covariance, float(chi_square), doubts)


def poor_fit(chi_square: float, n_free: int, causes: str) -> list[Doubt]:
    from scipy.special import chdtrc

    if n_free < 1 or chdtrc(n_free, chi_square) >= _RARE:
        return []
    message = (
        f"Chi-square is {chi_square:.4g}, where about {n_free} is expected. {causes}, or the fit "
        "has found a false minimum. Plot the misfit, and try another first guess."
    )
    return [Doubt("poor_fit", message)]


def of_runs(fine: Runs, coarse: Runs) -> list[Doubt]:
    """What the simulation itself has warned of, and whether `predict` heeds its fineness."""
    doubts = [Doubt("simulation", message) for message, _ in fine.findings]
    if fine.scatter.any() and np.array_equal(fine.results[0], coarse.results[0]):
        message = (
            "The curve is the same at every fineness, so the error of the time step is unknown. In "
            "predict, divide dt by fineness, and multiply n_steps and save_every by it."
        )
        doubts.append(Doubt("time_step", message))
    return doubts


def _over_budget(noise: np.ndarray, bias: np.ndarray) -> list[Doubt]:
    sizes = {"simulation_noise": ("noise", noise), "time_step": ("time step", np.abs(bias))}
    message = (
        "Within the budget, the simulation's {} still moves a parameter by {:.2g} times the error "
        "that the measurement gives it. That is counted in stderr. A larger budget would lessen it."
    )
    return [
        Doubt(code, message.format(cause, size.max()))
        for code, (cause, size) in sizes.items()
        if np.any(size > TOLERATED)
    ]
