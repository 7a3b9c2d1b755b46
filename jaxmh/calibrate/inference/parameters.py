"""The best parameters of a user's model, from a first guess that may be far off."""

import functools
from typing import Any

import numpy as np

from jaxmh.calibrate.bases.model import ModelBasis
from jaxmh.calibrate.inference import positions
from jaxmh.calibrate.inference.optimise import climb, distance_to_maximum
from jaxmh.calibrate.likelihoods.terms import Sites
from jaxmh.calibrate.likelihoods.total import Expansion, Likelihood

TOLERANCE = 0.01  # A point this near the maximum, in standard errors, counts as the maximum.

_ROUNDS = 12  # The axes are rescaled at most so many times, since a poor guess distorts them.
_SEARCHES_FOR_JUMPS = 2
_WIDE_SCANS = 2  # So many scans of a jump's position span all the data.
_PLACES = 2**11  # So many positions show how a parameter acts on D and rho.


def best_parameters(
    likelihood: Likelihood, rough: Likelihood, basis: ModelBasis
) -> tuple[Likelihood, Expansion]:
    """The likelihood without the steps that the model's jumps spoil, and its maximum.

    Far from its maximum the propagator's likelihood is flat. So the first guess is improved under
    `rough`, the Gaussian likelihood of a sample, which is not flat and is cheap. A jump may appear
    only as the parameters are fitted, so the search for jumps is repeated.
    """
    theta = basis.first_guess
    likelihood = likelihood.without_jumps(basis, theta)
    if not (value := likelihood.value(basis, theta)) > -np.inf:
        share = likelihood.share_below(basis, theta, -np.inf, likelihood.parts)
        raise ValueError(
            f"With the first guess of params, D is not positive or rho is 0 at {share:.1%} of "
            "the data. Change params, or the model."
        )
    near = _maximise(rough, basis, _to_scale(rough, basis, theta)).theta
    theta = near if likelihood.value(basis, near) > value else theta
    spans = positions.spans_of(likelihood, basis, theta)
    top = (
        _with_positions(likelihood, basis, theta, spans)
        if spans.any()
        else _maximise(likelihood, basis, theta)
    )
    for _ in range(_SEARCHES_FOR_JUMPS):
        if (fewer := likelihood.without_jumps(basis, top.theta)) is likelihood:
            break
        likelihood, top = fewer, _maximise(fewer, basis, top.theta)
    return likelihood, top


def _to_scale(likelihood: Likelihood, basis: ModelBasis, theta: np.ndarray) -> np.ndarray:
    """If D is proportional to the parameters that act on it alone, scale those to the steps.

    Shrinking a tensor by many decades in linear steps would leave it all but singular.
    """
    screened, places = likelihood.screened, places_of(likelihood)
    log_d, slopes = basis.values(theta, places)[1:], basis.jacobian(theta, places).slopes
    is_scaled = acts_on_d_alone(slopes)
    seen = np.mean(screened.pairs.moves(screened.period) ** 2) / (2 * screened.data.lag_time)
    with np.errstate(all="ignore"):
        log_factor = np.log(seen) - np.mean(log_d)
        is_proportional = np.allclose(
            np.tensordot(theta * is_scaled, slopes[:, 1:], 1), 1, 1e-12, 0
        )
    if not (is_proportional and np.isfinite(log_factor)):
        return theta
    scaled = theta * np.exp(log_factor * is_scaled)
    return max(theta, scaled, key=functools.partial(likelihood.value, basis))


def acts_on_d_alone(slopes: np.ndarray) -> np.ndarray:
    """Which parameters change D and not rho, by the derivatives of the values at `places_of`."""
    return slopes[:, 1:].any(axis=(1, 2)) & (np.ptp(slopes[:, 0], axis=1) == 0)


def _with_positions(
    likelihood: Likelihood, basis: ModelBasis, theta: np.ndarray, spans: np.ndarray
) -> Expansion:
    """Scan the parameters that move jumps, and fit the others, in turn."""
    top = likelihood.expansion(basis, theta)
    for turn in range(_ROUNDS):
        before = top.value
        theta = positions.best_positions(
            likelihood, basis, top, spans, is_local=turn >= _WIDE_SCANS
        )
        # Both kinds may have to move together, which is possible as far as the next kink.
        top = _maximise(
            likelihood, basis, _maximise(likelihood, basis, theta, 1).theta, held=spans > 0
        )
        if turn >= _WIDE_SCANS - 1 and top.value - before < TOLERANCE:
            break
    return top


def _maximise(
    likelihood: Likelihood,
    basis: ModelBasis,
    theta: np.ndarray,
    n_rounds: int = _ROUNDS,
    held: Any = False,
) -> Expansion:
    """The maximum near `theta`, in the parameters that are not `held`."""

    def expand(theta: np.ndarray) -> Expansion:
        return likelihood.expansion(basis, theta).without(held)

    local = expand(theta)
    for _ in range(n_rounds):
        if not distance_to_maximum(local) > TOLERANCE:
            break
        longest = linear_ranges(likelihood, basis, local) / 10
        before, local = local, climb(expand, local, TOLERANCE / 10, longest_steps=longest)
        if local is before:
            break
    return likelihood.expansion(basis, local.theta) if np.any(held) else local


def places_of(likelihood: Likelihood) -> Sites:
    """An even sample of the data's positions, always of one size."""
    x = likelihood.screened.pairs.thinned(_PLACES).points
    return Sites(np.resize(x, (_PLACES, x.shape[1])), "logs")


def linear_ranges(likelihood: Likelihood, basis: ModelBasis, local: Expansion) -> np.ndarray:
    """For each parameter, how far it can move before its effect on ln D and ln rho is not linear.

    The range is infinite if the effect is linear over one standard error. This limits the
    optimiser's steps: the centre of a very low bump has a huge standard error, but must not move by
    that much.
    """
    theta, places, sizes = local.theta, places_of(likelihood), np.sqrt(np.diag(local.information))
    values, slopes = basis.values(theta, places), basis.jacobian(theta, places).slopes
    is_open, ranges = np.isfinite(values[0]), np.full(len(theta), np.inf)
    for i in np.flatnonzero((sizes > 0) & slopes.any(axis=(1, 2))):
        for step in 10.0 ** -np.arange(16) / sizes[i]:
            moved = basis.values(theta + step * basis.rotation[i], places)[:, is_open]
            expected = step * slopes[i][:, is_open]
            if np.abs(moved - values[:, is_open] - expected).max() < np.abs(expected).max() / 2:
                break
            ranges[i] = step
    return ranges
