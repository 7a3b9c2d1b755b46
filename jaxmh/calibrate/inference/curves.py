"""Fit ln D and F as penalised splines, whose smoothness and number of pieces are fitted too."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxmh.calibrate.bases.curves import CurveBasis
from jaxmh.calibrate.bases.splines import Splines
from jaxmh.calibrate.data.screening import Screened
from jaxmh.calibrate.diagnostics import drifting
from jaxmh.calibrate.doubts import Doubt
from jaxmh.calibrate.inference import smoothness
from jaxmh.calibrate.inference.covariance import least_inflation
from jaxmh.calibrate.inference.first_guess import PIECES, Guess
from jaxmh.calibrate.inference.optimise import climb, distance_to_maximum
from jaxmh.calibrate.inference.smoothness import Prior, Smoothness
from jaxmh.calibrate.likelihoods.total import Expansion, Likelihood


class _Rule(NamedTuple):
    """How a curve is smoothed."""

    order: int  # Of the derivative that is penalised: a straight ln D and a harmonic F are free.
    roughest: float  # The largest plausible size of that derivative, over one piece.
    spread: float  # The standard deviation of a vague prior, which only keeps the curve finite.
    # The marginal likelihood favours a smoothness that suits the curve on average, which flattens
    # the peaks that rates depend on. The roughness is therefore raised by this factor, chosen so
    # that the intervals of rates cover the truth on synthetic data.
    undersmoothing: float


# For ln D, for F, and for the logit of the share of slow tracks.
_RULES = _Rule(2, 1.0, 5.0, 2.0), _Rule(3, 5.0, 100.0, 3.0), _Rule(2, 2.0, 5.0, 2.0)
_FIRST_SIZE = 0.1  # The first guess of each roughness, in units of the largest plausible one.
_SATURATED = 0.7  # If the data decide this share of a curve's coefficients, it needs more.
# So it does if they decide this share of those where most of them lie, however few those are.
_SATURATED_AT_THE_DATA = 0.95
_FINER = 2.5  # It then gets so many times as many.
# Within so many standard errors of its maximum, the likelihood is quadratic enough to choose the
# smoothness.
_QUADRATIC = 5.0
_TOLERANCE = 0.2  # A fit ends so near the maximum, in standard errors over all coefficients.
_ALL_PIECES = 0.9  # Of the most. Rounding the number along each axis may take off the rest.
_FEWEST_OCCUPIED = 4  # Of the finest pieces. One B-spline spans so many.
_SAMPLE = 2**12  # So many positions show where the data lie.
_STALE = 0.05  # Costly information is computed anew once ln D or the noise has changed by so much.
_ROUNDS = 6  # Of choosing the smoothness, and fitting with it. Two or three are usual.


class Curves:
    """A fit, from which ln D and F follow at any points, with their errors."""

    def __init__(self, basis: CurveBasis, smooth: Smoothness, local: Expansion) -> None:
        self.basis, self.smooth, self.local, self.theta = basis, smooth, local, local.theta
        self.coefficients = basis.rotation @ local.theta
        self.distance = distance_to_maximum(local, smooth.penalty())

    @functools.cached_property
    def covariances(self) -> list[np.ndarray]:
        """Of the coefficients: the posterior, and the sandwich."""
        turn = self.basis.rotation
        return [turn @ each @ turn.T for each in smoothness.covariances(self.local, self.smooth)]

    def at(self, x: np.ndarray) -> np.ndarray:
        """ln D and F at these points, and with two states the logit of the slow share."""
        log_d, *others = (design @ self.coefficients for design in self.basis.designs(x))
        return np.stack([log_d + math.log(self.basis.scales.diffusivity), *others])

    def errors(self, design: Any, origin: Any = 0.0) -> np.ndarray:
        """The standard errors of `(design - origin) @ coefficients`, by each of the covariances.

        `design` is sparse, and `origin` is one dense row. Report the larger of the two errors.
        """
        origin = origin + 0 * self.coefficients
        variances = [
            (design * (design @ c)).sum(axis=1) - 2 * design @ (c @ origin) + origin @ c @ origin
            for c in self.covariances
        ]
        return np.sqrt(np.abs(variances))

    @property
    def noise_variance(self) -> float:
        return self.coefficients[self.basis.noise_index] * self.basis.scales.noise_variance

    @property
    def noise_variance_stderr(self) -> float:
        i = self.basis.noise_index
        return math.sqrt(self.covariances[0][i, i]) * self.basis.scales.noise_variance

    @property
    def slow_diffusivity(self) -> tuple[float, float]:
        """With two states: the slow D, which may be negative by chance, and its standard error."""
        unit, variance = self.basis.scales.diffusivity, max(c[-1, -1] for c in self.covariances)
        return float(self.coefficients[-1] * unit), math.sqrt(variance) * unit

    def saturation(self, likelihood: Likelihood) -> tuple[np.ndarray, np.ndarray]:
        """Whether each curve needs more pieces: on the whole, and where the data lie."""
        turn, sample = self.basis.rotation, likelihood.screened.pairs.thinned(_SAMPLE)
        shares = np.sum(turn @ smoothness.hat_matrix(self.local, self.smooth) * turn, axis=1)
        each = zip(self.basis.parts, self.basis.splines, strict=True)
        overall = np.array([shares[part].sum() / len(own.roughness) for part, own in each])
        weights = sample.weight / sample.weight.sum()
        local = np.abs([weights @ design @ shares for design in self.basis.designs(sample.start)])
        return overall > _SATURATED, local > _SATURATED_AT_THE_DATA

    def as_guess(self, first: Guess) -> Guess:
        slow = self.coefficients[-1] * self.basis.scales.diffusivity * self.basis.has_states
        curves, noise = [self.at(first.x)], self.noise_variance
        return first._replace(curves=curves, noise_variance=noise, slow_diffusivity=slow)

    def doubts(self, likelihood: Likelihood) -> list[Doubt]:
        message = (
            "The fit did not converge, so do not trust its curves. The data may be no diffusion "
            "at this lag: try a longer one."
        )
        own = [] if self.distance < 3 * _TOLERANCE else [Doubt("not_converged", message)]
        box, pieces = likelihood.screened.box, np.array([s.pieces for s in self.basis.splines])
        has_most = pieces.prod(axis=1) > _ALL_PIECES * PIECES[pieces.shape[1]][2]
        side = np.max((box.upper - box.lower) / pieces.max(axis=0))
        own += drifting.smearing(likelihood.screened.data, side)
        if np.any(self.saturation(likelihood)[1] & has_most) or _is_crowded(likelihood.screened):
            message = (
                f"Where the data lie, pieces of {side:.3g} are too coarse for them, and the errors "
                "do not cover finer detail. Fit each region by itself, or a model of your own."
            )
            own.append(Doubt("unresolved", message))
        return likelihood.doubts + own + likelihood.misfit(self.basis, self.theta)


def _is_crowded(screened: Screened) -> bool:
    """Whether nearly all the data lie in a few of even the finest pieces, as distant islands do."""
    sample, box = screened.pairs.thinned(_SAMPLE), screened.box
    n_axes = sample.points.shape[1]
    place = (
        (sample.points - box.lower) / (box.upper - box.lower) * PIECES[n_axes][2] ** (1 / n_axes)
    )
    piece = np.unique(place.astype(int), axis=0, return_inverse=True)[1].ravel()
    counts = np.bincount(piece, sample.weight)
    return screened.data.has_frames and counts.sum() ** 2 < _FEWEST_OCCUPIED * counts @ counts


def fit_curves(
    likelihood: Likelihood,
    guess: Guess,
    centre: float | None = None,
    on_progress: Callable[[], Any] = lambda: None,
    is_futile: Callable[[Curves], bool] = lambda _: False,
) -> Curves:
    """Fit the curves, and refit with more pieces while the data determine most coefficients.

    With `centre`, the curves are symmetric about it. `on_progress` is called after each pass over
    the data. A rough fit that `is_futile` is returned as it is.
    """
    box = likelihood.screened.box
    lengths, totals = np.ravel(box.upper - box.lower), np.array(guess.n_pieces, float)
    if centre is not None and not box.periodic and centre in (box.lower, box.upper):
        lengths = 2 * lengths  # The splines cover the mirror image of a distance too.
    most = PIECES[len(lengths)][2]

    def pieces(totals: np.ndarray) -> np.ndarray:
        """For each curve, about so many square pieces, counted along each axis."""
        sides = np.maximum((np.prod(lengths) / totals) ** (1 / len(lengths)), guess.shortest_pieces)
        return np.clip(np.round(lengths / sides[:, None]), 3, most // 3 ** (len(lengths) - 1))

    while True:
        each = zip(pieces(totals).astype(int), _RULES, strict=False)
        basis = CurveBasis([Splines(box, n, rule.order, centre) for n, rule in each], guess.scales)
        fits = _better_fits(likelihood, basis, guess, on_progress)
        if is_futile(curves := next(fits)):
            return curves
        needs_more = np.any(curves.saturation(likelihood), axis=0)
        finer = np.where(needs_more, np.minimum(_FINER * totals, most), totals)
        if np.array_equal(pieces(finer), pieces(totals)):
            return [curves, *fits][-1]
        totals, guess = finer, curves.as_guess(guess)


def _better_fits(
    likelihood: Likelihood, basis: CurveBasis, guess: Guess, on_progress: Callable[[], Any]
) -> Iterator[Curves]:
    """Yield successively better fits, by choosing the smoothness and the coefficients in turn."""
    design, informed = basis.designs(guess.x)[0], list[Expansion]()

    def expand(theta: np.ndarray) -> Expansion:
        on_progress()
        if informed and informed[0].value > -np.inf and likelihood.is_information_costly:
            change = basis.rotation @ (theta - informed[0].theta)
            of_noise = 2 * change[basis.noise_index] * bool(guess.scales.noise_variance)
            if max(np.quantile(np.abs(design @ change), 0.99), abs(of_noise)) < _STALE:
                return likelihood.expansion(basis, theta, near=informed[0])
        informed[:] = [likelihood.expansion(basis, theta)]
        return informed[0]

    least = least_inflation(likelihood.block_sizes, likelihood.screened.data.lag)
    least = (*least, 1.0)[: len(basis.splines)]
    priors = list(map(_prior, basis.splines, basis.other_spreads, basis.parts, _RULES, least))
    smooth = Smoothness(priors, [np.array([_FIRST_SIZE])] * len(priors), least)
    numbers = guess.noise_variance, guess.slow_diffusivity
    theta, *others = (basis.nearest(guess.x, each, *numbers) for each in guess.curves)
    theta = max(theta, *others, key=functools.partial(likelihood.value, basis)) if others else theta
    local = expand(theta)
    for tolerance in [_QUADRATIC] + [_TOLERANCE] * (_ROUNDS - 1):
        local = climb(expand, local, tolerance, smooth.penalty())
        smooth = smoothness.updated(local, smooth)
        yield (curves := Curves(basis, smooth, local))
        if curves.distance < _TOLERANCE:
            return


def _prior(splines: Splines, spreads: np.ndarray, part: slice, rule: _Rule, least: float) -> Prior:
    """The prior of one curve's coefficients, and of the others, whose `spreads` are given."""
    n = len(splines.roughness)
    vague = np.append(np.full(n, 1 / (n * rule.spread**2)), spreads**-2)
    roughness = np.pad(splines.roughness / rule.roughest**2, (0, len(spreads)))
    return Prior(part, roughness, vague, rule.undersmoothing, least)
