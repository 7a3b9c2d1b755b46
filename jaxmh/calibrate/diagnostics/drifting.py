"""A drift of the sample that was not declared, or one that was fitted and is too uncertain."""

from collections.abc import Callable, Iterator

import numpy as np

from jaxmh._support import checks
from jaxmh.calibrate.data import drift
from jaxmh.calibrate.data.outliers import axes_of
from jaxmh.calibrate.data.screening import Screened
from jaxmh.calibrate.data.transitions import Pairs, Transitions
from jaxmh.calibrate.diagnostics import camera
from jaxmh.calibrate.doubts import Doubt

_SURE = 5  # In standard errors.
_FEWEST_STEPS = 100
_TILT = 2.0  # In kT across the data. A flow that would pass for less is not worth a doubt.
_PARTS = 3  # Of the range, in each of which a drift must show.
_SHARED = 0.03  # Of the steps' variance. A drift that adds so much biases D.
_MANY_BLOCKS = 50  # The scatter of so many is a sure measure of the error.
_FELT = 0.1  # A change of ln D or ln rho by so much matters to a fit.


def undeclared(screened: Screened, fits_energy: bool) -> list[Doubt]:
    """A doubt if all tracks move together, steadily or from moment to moment.

    A steady flow is a doubt only for a camera's tracks, or with `fits_energy`, which says that F is
    a free curve. A user's own model may well hold a uniform force.
    """
    data, pairs = screened.data, screened.pairs.thinned(2**20)
    if data.drift is not None or len(pairs.start) < _FEWEST_STEPS:
        return []
    names = [" along " + name for name in "xyz"] if data.dim in (2, 3) else []
    option = checks.in_users_terms('times= and drift="fit"', "--drift fit")
    flows, shared = [], 0.0
    for i, (axis, period) in enumerate(axes_of(pairs, screened.period)):
        where = names[i] if names else f" along axis {i}" * bool(data.dim)
        if fits_energy or data.is_noisy:
            flows += [said + where for said in _steady_flow(data, axis, period)]
        if screened.tracks.times is not None:
            shared = max(shared, _shared_variance(screened, axis, period))
    if flows:
        message = (
            f"All tracks flow one way, at {' and '.join(flows)}. If the stage or the sample "
            f"drifts, that passes for a slope of F, and raises D, a slow D most: give {option}. A "
            "true uniform force looks the same, and the tracks cannot tell which it is."
        )
    else:
        message = (
            f"Tracks that are seen at the same time share {shared:.0%} of their steps' variance, "
            "as if the stage or the sample drifted or shook. That raises D, and may distort F: "
            f"give {option}. A true uniform force that changes in time looks the same."
        )
    return [Doubt("undeclared_drift", message)] if flows or shared > _SHARED else []


def _steady_flow(data: Transitions, axis: Pairs, period: float) -> Iterator[str]:
    """The mean velocity as text, if it is sure, matters, and is alike all along the axis.

    Slow tracks count for more. Neither their weights nor the middle of a step change if time runs
    backwards, so in equilibrium each part's mean velocity is 0.
    """
    moves, durations = axis.moves(period), data.durations(axis)
    weights = camera.evening_weights(moves**2 / durations, axis.piece)
    velocity, time = weights @ moves / (weights @ durations), weights @ durations
    left = moves - velocity * durations
    sums = np.bincount(axis.block, weights * left)
    floor = 0 if np.count_nonzero(sums) >= _MANY_BLOCKS else np.linalg.norm(weights * left)
    stderr = max(np.linalg.norm(sums), floor) / time
    if not abs(velocity) > _SURE * stderr > 0:
        return
    diffusivity = weights @ left**2 / (2 * time)
    length = np.ptp(np.quantile(axis.start, [0.02, 0.98]))
    parts = np.array_split(np.argsort(axis.start + moves / 2), _PARTS)
    each = np.array([weights[own] @ moves[own] / (weights[own] @ durations[own]) for own in parts])
    is_uniform = np.min(each / velocity) > 0.5 - 2 * _PARTS**0.5 * stderr / abs(velocity)
    if is_uniform and abs(velocity) * length / diffusivity > _TILT:
        yield f"{velocity:.3g} +- {stderr:.2g}"


def _shared_variance(screened: Screened, axis: Pairs, period: float) -> float:
    """The share of the steps' variance that steps at one time have in common, if it is sure.

    What their positions explain is taken off first, since tracks that relax from one start also
    move together. Products of different tracks' steps have a mean of 0 if the tracks are
    independent.
    """
    _, pairs, index = drift.intervals_of(screened.tracks, axis)
    n, moves = len(index), pairs.moves(period)
    place = np.argsort(np.argsort(pairs.start)) * max(1, n // camera.STEPS_IN_A_BIN) // n
    left = moves - (np.bincount(place, moves) / np.bincount(place))[place]
    groups, group = np.unique(
        index * np.int64(pairs.piece.max() + 1) + pairs.piece, return_inverse=True
    )
    interval = groups // (pairs.piece.max() + 1)

    def over_pairs(values: np.ndarray) -> float:
        return float(np.sum(np.bincount(interval, values) ** 2) - values @ values)

    sums = np.bincount(group, left)
    total, stderr = over_pairs(sums), np.sqrt(2 * max(over_pairs(sums**2), 0))
    if not total > _SURE * stderr > 0:
        return 0.0
    return total / over_pairs(np.bincount(group).astype(float)) / float(np.mean(left**2))


def smearing(data: Transitions, piece: float) -> list[Doubt]:
    """A doubt if the fitted drift's errors add up to more than a curve's finest `piece`."""
    spread = data.smear_of_drift
    message = (
        f"The errors of the fitted drift add up, and move the tracks against each other by about "
        f"{spread:.2g} over the movie. Detail of D and F is smeared by that much, and the errors "
        "do not cover it. Take the drift out with fixed beads, or fit a shorter stretch of the "
        "movie."
    )
    return [Doubt("uncertain_drift", message)] if spread > piece / 2 else []


def felt_by(
    logs: Callable[[np.ndarray], np.ndarray], x: np.ndarray, data: Transitions
) -> list[Doubt]:
    """A doubt if the fitted drift's error matters to a model, whose ln rho and ln D are `logs`."""
    if data.drift_stderr is None:
        return []
    errors, here = np.ravel(data.drift_stderr[-1]), logs(x)
    with np.errstate(invalid="ignore"):
        changes = [
            np.nan_to_num(logs(x + shift) - here, posinf=1, neginf=1) for shift in np.diag(errors)
        ]
    message = (
        f"The errors of the fitted drift add up to {errors.max():.2g} over the movie, which the "
        "model feels. Its features are shifted and smeared by up to that much, and the errors do "
        "not cover it. Take the drift out with fixed beads, or fit a shorter stretch of the movie."
    )
    is_felt = np.mean(np.square(changes), axis=-1).max() > _FELT**2
    return [Doubt("uncertain_drift", message)] if is_felt else []
