"""Localisation noise and motion blur, as the covariance of successive steps shows them.

For free diffusion with a noise s and an exposure that is a share e of the frame time t, that
covariance is `D t e / 3 - s^2`. It needs no fit, so it can check what the user declared.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxmh._support import checks
from jaxmh.calibrate.data import Pairs, Transitions
from jaxmh.calibrate.data.screening import Screened
from jaxmh.calibrate.doubts import Doubt

_NOTICEABLE = 0.03  # A correlation of successive steps that biases D by 6%.
_SURE = 4  # An excess of so many standard errors is not chance.
STEPS_IN_A_BIN = 200  # With fewer, taking off their mean would itself make them correlated.
_MOST_STEPS = 2**20  # Of more steps, an even sample is used.
_FEWEST_SUCCESSIVE = 10
_WILD = 10  # An error that is so many times the usual ones marks a spot that was not located.
_LONGEST_EXPOSURE = 1.1  # A whole frame, and the error of its estimate.


class Successive(NamedTuple):
    """The moments of two successive steps along one axis, with the local drift taken off."""

    variance: float
    covariance: float
    stderr: float  # Of the covariance.
    exposure: float  # As declared, in a share of the shortest step.
    in_shortest_steps: float  # Their mean duration.
    known_noise: float  # The declared variance of the position that they share.

    @property
    def d_times_lag(self) -> float:
        """D times the lag. Noise and blur cancel in this combination."""
        return self.variance / 2 + self.covariance

    @property
    def excess(self) -> float:
        """The covariance that the declared noise and exposure do not explain."""
        blur = self.d_times_lag * self.exposure / self.in_shortest_steps / 3
        return self.covariance + self.known_noise - blur

    def exceeds(self, excess: float, variance: float | None = None) -> bool:
        """Whether an excess of covariance both matters for D and is statistically significant."""
        return excess > max(_NOTICEABLE * (variance or self.variance), _SURE * self.stderr)


def successive_steps(data: Transitions, pairs: Pairs, period: Any) -> list[Successive]:
    """The moments of successive steps: as they are, and with the tracks scaled to one size of step.

    The second shows noise in slow tracks that fast ones would drown. There are none if too few
    steps follow another. Each step is first regressed, within bins, on the position that the two
    share. A diffusion is Markovian, so a trap or a wall then leaves no covariance.
    """
    pairs = pairs.take((pairs.last - pairs.first == data.lag) & (data.stretches(pairs) < 2))
    if len(pairs.start) < STEPS_IN_A_BIN:
        return []
    later = np.flatnonzero(np.isin(pairs.first, pairs.last, kind="table"))
    if len(later) < STEPS_IN_A_BIN:
        return []
    later = later[:: -(-len(later) // _MOST_STEPS)]
    both = pairs.take(np.searchsorted(pairs.last, pairs.first[later])), pairs.take(later)
    moves = [each.moves(period).reshape(len(later), -1) for each in both]
    x, n, track = both[1].points, len(later), both[1].piece
    n_bins = int((n / STEPS_IN_A_BIN) ** (1 / x.shape[1]))
    ranks = [np.argsort(np.argsort(axis)) * n_bins // n for axis in x.T]
    label = np.unique(np.ravel_multi_index(ranks, [n_bins] * len(ranks)), return_inverse=True)[1]
    duration = float(np.mean(data.durations(both[1]))) / (data.shortest_step or data.lag_time)
    noise = data.noise
    noise = (
        noise[both[1].first].reshape(n, -1) if isinstance(noise, np.ndarray) else given_noise(data)
    )

    def moments(weights: np.ndarray) -> Successive:
        def in_bins(values: np.ndarray) -> np.ndarray:
            sums = [np.bincount(label, weights * axis) for axis in values.T]
            return np.transpose(sums / np.bincount(label, weights))[label]

        apart = x - in_bins(x)
        # Rounded positions may fill a bin with one value, and leave only rounding to regress on.
        size = in_bins(apart**2) + 1e-12 * np.mean(squares) + np.finfo(float).tiny
        first, second = (m - in_bins(m) - apart * in_bins(apart * m) / size for m in moves)
        shares = weights[:, None] / weights.mean()
        variance, covariance, known = (
            float(np.mean(shares * each)) for each in (second**2, first * second, noise**2)
        )
        stderr = np.std(shares * (first * second - covariance)) * np.sqrt(data.lag / first.size)
        return Successive(variance, covariance, float(stderr), data.exposure, duration, known)

    squares = np.mean(moves[0] ** 2 + moves[1] ** 2, axis=1)
    is_located = np.max(noise + np.zeros((n, 1)), axis=1) <= _WILD * given_noise(data)
    return [moments(1.0 * is_located), moments(is_located * evening_weights(squares, track))]


def evening_weights(squares: np.ndarray, track: np.ndarray) -> np.ndarray:
    """A weight for each step, which scales all but the very slowest tracks to one mean square."""
    own = np.bincount(track, squares)[track] / np.bincount(track)[track]
    return 1 / (own + (np.median(own) or np.mean(own) or 1) / 4)


def unfixed_noise(screened: Screened) -> list[Doubt]:
    """A doubt if the noise is to be fitted, and nothing tells it from motion."""
    data, pairs = screened.data, screened.pairs
    if not data.fits_noise or np.ptp(data.durations(pairs)) > data.lag_time / 2:
        return []
    message = (
        "Hardly a track has two steps in a row, so the noise cannot be told from the motion, and "
        "neither is known. Give the noise as a number."
    )
    is_fixed = np.count_nonzero(pairs.first[1:] == pairs.last[:-1]) >= _FEWEST_SUCCESSIVE
    return [] if is_fixed else [Doubt("noise_not_fixed", message)]


def doubts(screened: Screened) -> Iterator[Doubt]:
    """A doubt if the declared noise and exposure do not explain the covariance of the steps."""
    data, fit_noise = screened.data, checks.in_users_terms('noise="fit"', "--noise fit")
    if not (both := successive_steps(data, screened.pairs, screened.period)):
        return
    found = both[0]
    if found.exceeds(found.excess):
        needed = data.exposure + 3 * found.excess / found.d_times_lag * found.in_shortest_steps
        noise = "" if data.noise is not None else f", and {fit_noise}"
        remedy = f"Give {checks.in_users_terms('exposure=', '--exposure')}{noise}."
        if needed > _LONGEST_EXPOSURE:
            overstated = ", or the noise is overstated" if found.known_noise else ""
            remedy += f" But none is that long: the motion may have memory{overstated}."
        yield Doubt(
            "undeclared_blur",
            f"{_correlated(found)}, which asks for an exposure of at least {needed:.2f}, and not "
            f"{data.exposure:g}. D is biased. {remedy}",
        )
        return
    # A noise that was declared need only be right against the steps as a whole.
    variance = None if data.noise is None else found.variance
    noisier = [each for each in both if each.exceeds(-each.excess, variance)]
    if noisier and not data.fits_noise:
        found = noisier[0]
        yield Doubt(
            "undeclared_noise",
            f"{_correlated(found)}{' in a typical track' * (found is both[1])}, as by a noise of "
            f"about {np.sqrt(found.known_noise - found.excess):.2g} in the positions, and not "
            f"{np.sqrt(found.known_noise):.2g}. D is biased. Give {fit_noise} with the "
            "exposure, or if the motion has memory, a longer lag.",
        )


def _correlated(found: Successive) -> str:
    return f"Successive steps are correlated by {found.covariance / found.variance:.2f}"


def given_noise(data: Transitions) -> float:
    """The root mean square of the declared noise, or 0. A few wild errors do not count."""
    if data.noise is None or isinstance(data.noise, str):
        return 0.0
    errors = np.ravel(data.noise)
    errors = errors[~np.isnan(errors)]
    usual = errors[errors <= _WILD * (np.quantile(errors, 0.9) or np.inf)]
    return float(np.sqrt(np.mean(usual**2)))


def rough_noise(data: Transitions, pairs: Pairs, period: Any) -> float:
    """The declared noise, or if it is to be fitted, an estimate from successive steps."""
    if not data.fits_noise:
        return given_noise(data)
    found = successive_steps(data, pairs, period)
    return max(-found[0].excess, 0) ** 0.5 if found else 0.0


def check_noise(screened: Screened) -> None:
    """Raise if the declared noise is far larger than the steps, as in another unit it may be."""
    noise, step = given_noise(screened.data), np.std(screened.pairs.moves(screened.period))
    if noise > _WILD * step:
        raise ValueError(
            f"The noise is given as {noise:.3g}, but the steps, which hold it, are only {step:.3g} "
            "long. Give it in the unit of the positions."
        )


def margin_of(screened: Screened) -> float:
    """How far noise, and the error of a fitted drift, put the rim of the data beyond a wall."""
    noise = rough_noise(screened.data, screened.pairs, screened.period)
    return 2 * float(np.hypot(noise, screened.data.smear_of_drift))


def fitted_noise(data: Transitions, variance: Any, stderr: Any) -> dict[str, Any]:
    """The fields `noise` and `noise_stderr` of a result, from a fitted variance and its error.

    The variance may be negative by chance, and the noise is then 0. If it is an array, a noise
    for each axis stays one for each.
    """
    if data.noise is None:
        return {"noise": None, "noise_stderr": None}
    if not data.fits_noise:
        noise = (
            np.array(data.noise)
            if isinstance(data.noise, tuple) and np.ndim(variance)
            else given_noise(data)
        )
        return {"noise": noise, "noise_stderr": 0 * noise}
    noise = np.sqrt(np.maximum(variance, 0))
    as_result = np.asarray if np.size(noise) > 1 else np.ndarray.item
    each = {"noise": noise, "noise_stderr": np.sqrt(noise**2 + stderr) - noise}
    return {name: as_result(np.asarray(value)) for name, value in each.items()}
