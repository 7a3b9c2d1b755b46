"""D against the lag in biased runs, which shows whether the motion has memory.

A diffusion has the same D at every lag, while molecular dynamics often does not. At each lag, the
measured mean squared displacement is compared with the one that the fitted model predicts for each
window, from the Fokker-Planck equation on a lattice.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxmh._support import checks
from jaxmh.calibrate import applied_force, bias, errors, screening, windows
from jaxmh.calibrate.data import Pairs, Tracked
from jaxmh.calibrate.steps import steps_of
from jaxmh.domain import Box

Fields = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # D and F at points of the box.

_DOUBLINGS = 10  # The lag is doubled at most so many times.
# The fewest and the most cells in a window. Within these limits a step spans four.
_CELLS = (96, 512)
_OCTAVES = 3  # The model's displacements are known from 2^-3 of a lag to 2^3 lags.
_PLATEAU = 1.15  # D is level if it surely changes by less than this factor.
_MOST_PAIRS = 2**18  # Of more pairs, an even sample is used.


class Lags(NamedTuple):
    """The factor by which D would give the measured displacements at each lag, with its error."""

    times: np.ndarray
    factor: np.ndarray
    stderr: np.ndarray


class _Prediction(NamedTuple):
    """What the model predicts for the paths of one window, from their observed starts."""

    squares: np.ndarray  # Their summed squared displacements, at each of `_times`.
    moves: np.ndarray  # The displacements over one lag that the cells allow,
    counts: np.ndarray  # and how many paths make each.


def _times() -> np.ndarray:
    """The times at which displacements are predicted, in lags.

    The first eight are equally spaced. After them the spacing doubles with every four.
    """
    octaves = 2.0 ** np.arange(-_OCTAVES, _OCTAVES)
    return np.append(octaves[0] * np.arange(1, 5) / 4, np.outer(octaves, np.arange(5, 9) / 4))


def table_of(
    x: np.ndarray, diffusivity: np.ndarray, energy: np.ndarray, period: float | None
) -> Fields:
    """D and F as linear interpolations of a table. A masked row gets D = 0 and a very high F."""
    is_open = np.isfinite(energy) & (diffusivity > 0)
    energy = np.where(is_open, energy, np.max(energy[is_open]) + windows.HIGHEST_BIAS)
    diffusivity = np.where(is_open, diffusivity, 0)
    return lambda at: (
        np.interp(at, x, diffusivity, period=period),
        np.interp(at, x, energy, period=period),
    )


def against_the_lag(fields: Fields, data: Tracked, box: Box) -> Lags:
    """The factor on D that fits the data at 1, 2, 4 and more times their lag.

    The doubling stops when too few blocks are left, when paths have forgotten their starts, or when
    a recorded force changes too much within the lag.
    """
    rows, period = [], screening.periods_of(box)
    for multiple in 2 ** np.arange(_DOUBLINGS + 1):
        pairs = data.pairs(int(multiple))
        if rows and len(np.unique(pairs.block)) < errors.FEWEST_BLOCKS:
            break
        pairs, box = _in_box(data, pairs, box)
        if rows and data.force is not None and not applied_force.is_valid(data, pairs, period):
            break
        all_windows = bias.windows_of(data, pairs, period)
        time, so_far = multiple * data.lag_time, rows[-1][1] if rows else 1.0
        curve = sum(
            each.squares for each in _predictions(fields, data, all_windows, box, so_far * time)
        )
        factor, stderr = _factor(all_windows, np.maximum.accumulate(curve) / len(pairs.start))
        if rows and not factor > 0:
            break
        rows.append([time, so_far * factor, so_far * stderr])
    return Lags(*np.array(rows).T)


def predicted_density(fields: Fields, data: Tracked, box: Box, edges: np.ndarray) -> np.ndarray:
    """The model's density of the displacement over one lag, in the bins with these edges."""
    pairs, box = _in_box(data, data.pairs(), box)
    all_windows = bias.windows_of(data, pairs, screening.periods_of(box))
    below = np.zeros(len(edges))
    for _, moves, counts in _predictions(fields, data, all_windows, box, data.lag_time):
        below += np.interp(edges, moves + (moves[1] - moves[0]) / 2, np.cumsum(counts))
    return np.diff(below) / np.diff(edges) / len(pairs.start)


def _in_box(data: Tracked, pairs: Pairs, box: Box) -> tuple[Pairs, Box]:
    """A sample of the pairs without outliers, and a box that holds them.

    A fitted table may end within its outermost window. The box is then widened, and D and F keep
    their last values there.
    """
    period = screening.periods_of(box)
    pairs = screening.drop_outlier_steps(data, pairs.thinned(_MOST_PAIRS), period, warn=False)
    if period:
        return pairs._replace(start=screening.wrapped_into(box, pairs.start)), box
    ends = np.stack([pairs.start, pairs.end])
    return pairs, Box(min(box.lower, ends.min()), max(box.upper, ends.max()))


def _predictions(
    fields: Fields, data: Tracked, all_windows: list[bias.Window], box: Box, time: float
) -> Iterator[_Prediction]:
    all_steps = steps_of(
        Pairs(*map(np.concatenate, zip(*(w.pairs for w in all_windows), strict=True))), None
    )
    for window in all_windows:
        extent = windows.extent_of(window, box, all_steps, may_close=data.force is None)
        n_cells = int(np.clip(4 * (extent.high - extent.low) / extent.steps.small, *_CELLS))
        halves = np.linspace(extent.low, extent.high, 2 * n_cells + 1)[1:]
        diffusivity, energy = fields(screening.wrapped_into(box, halves))
        energy = (energy + windows.bias_on(window, halves))[::2]
        yield _predict(window, extent, diffusivity[1::2] * time, energy)


def _predict(
    window: bias.Window, extent: windows.Extent, d_times_lag: np.ndarray, energy: np.ndarray
) -> _Prediction:
    """Evolve a window's starts on a lattice, whose cells have these energies, bias included.

    `d_times_lag` is taken at the upper face of each cell.
    """
    from scipy.linalg import expm
    from scipy.special import exprel

    n, span = len(energy), extent.high - extent.low
    hops = d_times_lag * (n / span) ** 2 * np.append(np.ones(n - 1), extent.is_ring)
    rise = np.clip(np.roll(energy, -1) - energy, -windows.HIGHEST_BIAS, windows.HIGHEST_BIAS)
    rates = np.roll(np.diag(hops / exprel(rise)), 1, 1) + np.roll(
        np.diag(hops / exprel(-rise)), 1, 0
    )
    step = expm((rates - np.diag(rates.sum(axis=1))) * _times()[0])
    offsets = np.arange(n) - np.arange(n)[:, None]
    offsets = (offsets + n // 2) % n - n // 2 if extent.is_ring else offsets
    cell = np.floor((window.pairs.start - extent.low) * (n / span)).astype(int)
    starts = np.bincount(cell % n if extent.is_ring else cell.clip(0, n - 1), minlength=n)
    joint, squares, counts = np.diag(starts).astype(float), [], np.zeros(0)
    for i, time in enumerate(_times()):
        # The propagator is squared wherever the spacing of `_times` doubles.
        step = step @ step if i >= 8 and i % 4 == 0 else step
        joint = joint @ step
        squares.append(np.sum(joint * offsets**2) * (span / n) ** 2)
        if time == 1:
            counts = np.bincount(offsets.ravel() + n, joint.ravel(), 2 * n)
    return _Prediction(np.array(squares), np.arange(-n, n) * span / n, counts)


def _factor(all_windows: list[bias.Window], curve: np.ndarray) -> tuple[float, float]:
    """The time, in lags, at which the model's `curve` reaches the measured mean squared step.

    The result is that time and its standard error. Both are NaN if the curve levels off too early
    to tell.
    """
    block = np.concatenate([window.pairs.block for window in all_windows])
    squares = np.concatenate(
        [(window.pairs.end - window.pairs.start) ** 2 for window in all_windows]
    )
    sizes, sums = np.bincount(block), np.bincount(block, squares)
    mean = squares.mean()
    between_blocks, n = np.linalg.norm(sums - mean * sizes), len(block)
    stderr = max(between_blocks, squares.std() * n**0.5) / n
    # The cells, and the smoothing of F, leave the model's displacements half a percent off.
    stderr = math.hypot(stderr, 0.005 * mean)
    levels = mean + stderr * np.array([-1, 0, 1, 3])
    low, factor, high, far = np.interp(levels, np.r_[0, curve], np.r_[0, _times()], right=np.nan)
    return (factor, (high - low) / 2) if far > 0 else (np.nan, np.nan)


def warn_if_not_level(lags: Lags, lag: int) -> None:
    """Warn if D changes with the lag, and say where a plateau begins, if there is one."""
    times, factor, stderr = (column[lags.factor > 0] for column in lags)
    low, high = factor - 3 * stderr, factor + 3 * stderr

    def is_level(first: int) -> bool:
        return bool(low[first:].max() < _PLATEAU * high[first:].min())

    if not len(times) or is_level(0):
        return
    level = next((i for i in range(1, len(times) - 2) if is_level(i)), None)
    advice = "It has no plateau, so D and all rates depend on the lag, by more than their errors."
    if level is not None and stderr[level + 2] < (_PLATEAU - 1) * factor[level + 2]:
        advice = f"Its plateau begins near lag = {lag * round(times[level] / lags.times[0])}."
    listed = ", ".join(f"{f:.2g} at {t:.3g}" for t, f in zip(times, factor, strict=True))
    checks.warn(
        f"The motion has memory: against the lag, D changes by the factors {listed}. {advice}"
    )


class Hummer(NamedTuple):
    """Hummer's `variance^2 / integral of the autocovariance`: New J. Phys. 7, 34 (2005)."""

    by_cut: np.ndarray  # With the integral cut after 1, 2, 3 and more frames.
    cut: int  # The frames after which the autocovariance first falls to 0.
    value: float  # At that cut. NaN if the frames are too far apart to show the integral.
    stderr: float


def hummer(pieces: list[np.ndarray], dt: float) -> Hummer:
    """Hummer's estimate of D from the unwrapped pieces of one window. NaN is a missing frame."""
    mean, most = np.nanmean(np.concatenate(pieces)), max(2, max(map(len, pieces)) // 10)

    def lagged_sums(x: np.ndarray) -> np.ndarray:
        return np.fft.irfft(np.abs(np.fft.rfft(x, 2 * (len(x) + most))) ** 2)[: most + 1]

    products = sum(lagged_sums(np.nan_to_num(piece - mean)) for piece in pieces)
    counts: np.ndarray = np.sum([lagged_sums(np.isfinite(piece) * 1.0) for piece in pieces], axis=0)
    covariance = products / np.maximum(counts, 1)
    integral = dt * np.cumsum(covariance[1:] + covariance[:-1]) / 2
    by_cut = covariance[0] ** 2 / np.where(integral > 0, integral, np.nan)
    cut = 1 + int(np.argmax(np.append(covariance[1:-1] <= 0, True)))
    # The trapezoid rule is 20% off at this correlation.
    value = float(by_cut[cut - 1]) if covariance[1] > 0.2 * covariance[0] else math.nan
    return Hummer(by_cut, cut, value, value * math.sqrt(4 * cut / counts[0]))
