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
_STEPS_IN_A_BIN = 200  # With fewer, taking off their mean would itself make them correlated.
_MOST_STEPS = 2**20  # Of more steps, an even sample is used.
_LONGEST_EXPOSURE = 1.1  # A whole frame, and the error of its estimate.


class Successive(NamedTuple):
    """The moments of two successive steps along one axis, with the local drift taken off."""

    variance: float
    covariance: float
    stderr: float  # Of the covariance.

    @property
    def d_times_lag(self) -> float:
        """D times the lag. Noise and blur cancel in this combination."""
        return self.variance / 2 + self.covariance

    def exceeds(self, excess: float) -> bool:
        """Whether an excess of covariance both matters for D and is statistically significant."""
        return excess > max(_NOTICEABLE * self.variance, _SURE * self.stderr)


def successive_steps(data: Transitions, pairs: Pairs, period: Any) -> Successive | None:
    """The moments of successive steps, or `None` if too few steps follow another.

    Each step is first regressed, within bins, on the position that the two share. A diffusion is
    Markovian, so a trap or a wall then leaves no covariance.
    """
    pairs = pairs.take(pairs.last - pairs.first == data.lag)
    later = np.flatnonzero(np.isin(pairs.first, pairs.last, kind="table"))
    if len(later) < _STEPS_IN_A_BIN:
        return None
    later = later[:: -(-len(later) // _MOST_STEPS)]
    both = pairs.take(np.searchsorted(pairs.last, pairs.first[later])), pairs.take(later)
    moves = [each.moves(period).reshape(len(later), -1) for each in both]
    x, n = both[1].points, len(later)
    n_bins = int((n / _STEPS_IN_A_BIN) ** (1 / x.shape[1]))
    ranks = [np.argsort(np.argsort(axis)) * n_bins // n for axis in x.T]
    label = np.unique(np.ravel_multi_index(ranks, [n_bins] * len(ranks)), return_inverse=True)[1]

    def in_bins(values: np.ndarray) -> np.ndarray:
        means = [np.bincount(label, axis) / np.bincount(label) for axis in values.T]
        return np.transpose(means)[label]

    x = x - in_bins(x)
    size = np.maximum(in_bins(x * x), np.finfo(float).tiny)
    first, second = (each - in_bins(each) - x * in_bins(x * each) / size for each in moves)
    stderr = np.std(first * second) * np.sqrt(data.lag / first.size)
    return Successive(float(np.mean(second**2)), float(np.mean(first * second)), float(stderr))


def doubts(screened: Screened) -> Iterator[Doubt]:
    """A doubt if the declared noise and exposure do not explain the covariance of the steps."""
    data, fit_noise = screened.data, checks.in_users_terms('noise="fit"', "--noise fit")
    if (found := successive_steps(data, screened.pairs, screened.period)) is None:
        return
    said = f"Successive steps are correlated by {found.covariance / found.variance:.2f}"
    known = 0.0 if data.fits_noise else _given_noise(data) ** 2
    excess = found.covariance + known - found.d_times_lag * data.exposure / 3
    if found.exceeds(excess):
        needed = 3 * (found.covariance + known) / found.d_times_lag
        noise = "" if data.noise is not None else f", and {fit_noise}"
        remedy = f"Give {checks.in_users_terms('exposure=', '--exposure')}{noise}."
        if needed > _LONGEST_EXPOSURE:
            overstated = ", or the noise is overstated" if known else ""
            remedy += f" But none is that long: the motion may have memory{overstated}."
        yield Doubt(
            "undeclared_blur",
            f"{said}, which asks for an exposure of at least {needed:.2f}, and not "
            f"{data.exposure:g}. D is biased. {remedy}",
        )
    elif found.exceeds(-excess) and not data.fits_noise:
        yield Doubt(
            "undeclared_noise",
            f"{said}, as by a noise of about {np.sqrt(known - excess):.2g} in the positions, and "
            f"not {np.sqrt(known):.2g}. D is biased. Give {fit_noise} with the "
            "exposure, or if the motion has memory, a longer lag.",
        )


def _given_noise(data: Transitions) -> float:
    """The root mean square of the declared noise, or 0."""
    return float(np.sqrt(np.nanmean(np.square(0.0 if data.noise is None else data.noise))))


def rough_noise(data: Transitions, pairs: Pairs, period: Any) -> float:
    """The declared noise, or if it is to be fitted, an estimate from successive steps."""
    if not data.fits_noise:
        return _given_noise(data)
    found = successive_steps(data, pairs, period)
    variance = 0.0 if found is None else found.d_times_lag * data.exposure / 3 - found.covariance
    return max(variance, 0) ** 0.5


def margin_of(screened: Screened) -> float:
    """How far noise puts the rim of the data beyond a wall."""
    return 2 * rough_noise(screened.data, screened.pairs, screened.period)


def fitted_noise(data: Transitions, variance: float, stderr: float) -> dict[str, Any]:
    """The fields `noise` and `noise_stderr` of a result, from a fitted variance and its error.

    The variance may be negative by chance, and the noise is then 0.
    """
    if data.noise is None:
        return {"noise": None, "noise_stderr": None}
    if not data.fits_noise:
        return {"noise": _given_noise(data), "noise_stderr": 0.0}
    noise = float(np.sqrt(max(variance, 0)))
    return {"noise": noise, "noise_stderr": float(np.sqrt(noise**2 + stderr) - noise)}
