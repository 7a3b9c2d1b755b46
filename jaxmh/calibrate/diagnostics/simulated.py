"""The displacements that a fitted model predicts, by simulating it from the data's own starts."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxmh._support import checks
from jaxmh.calibrate.data.boxes import moved_into, periods_of
from jaxmh.calibrate.data.transitions import Counted, Pairs, Transitions, shortest
from jaxmh.calibrate.diagnostics import camera
from jaxmh.calibrate.diagnostics.lags import Comparison
from jaxmh.calibrate.doubts import Doubt
from jaxmh.calibrate.results.fit import Fit
from jaxmh.calibrate.results.profile import Profile
from jaxmh.domain import Box
from jaxmh.engine.backend import in_float64
from jaxmh.ensemble.simulate import simulate
from jaxmh.integrators.constructors import adjusted_milstein
from jaxmh.model import point_shape

_PATHS = 2**16  # They give a mean squared displacement to 0.6%.
_STEPS = 2048  # The most that one path takes, unless two lags need more.
_MULTIPLES = (1, 2, 4, 8, 16)  # The multiples of the fit's lag that are checked.
_MOST_REJECTED = 0.002  # The simulation's own error in the displacements is then about 1%.


class Simulated:
    """A `Predictor` for unbiased data. It sees paths as the camera or the bins did, on `axes`."""

    error = 0.005  # That of its sample.

    def __init__(
        self, fitted: Profile | Fit, data: Transitions, box: Box, pairs: Pairs, axes: Any
    ) -> None:
        self.data, self.box, self._axes = data, box, axes
        self.multiples: Sequence[int]
        with checks.trial() as findings:
            moves, self.multiples = _predicted_moves(fitted, data, pairs, box)
        message = "The fit has features that its check cannot resolve, so the check is rough."
        is_rough = any(kind is checks.AccuracyWarning for _, kind in findings)
        self.doubts = [Doubt("rough_check", message)] if is_rough else []
        self._moves = along_axes(moves, data, box, axes)
        self._curve = np.maximum.accumulate(np.nanmean(np.sum(self._moves**2, axis=2), axis=0))
        is_fitted = data.fits_noise and fitted.noise is not None
        rough = camera.rough_noise(data, pairs, periods_of(box))
        given = data.noise if isinstance(data.noise, tuple) else rough
        self._noise = np.broadcast_to(fitted.noise if is_fitted else given, data.dim or 1)[axes]  # pyright: ignore

    def compare(self, multiple: int, pairs: Pairs, expected: float) -> Comparison:
        moves = along_axes(pairs.end - pairs.start, self.data, self.box, self._axes)
        share = self.data.exposure
        squares = np.sum(moves**2 - 2 * self._noise**2, axis=1)
        curve = _blurred(self._curve, share / multiple) if share else self._curve
        return Comparison(pairs, squares, np.arange(len(curve)) / (2 * multiple), curve)

    def density(self, pairs: Pairs, edges: np.ndarray) -> np.ndarray:
        seen = self._moves[:, 2] * math.sqrt(1 - self.data.exposure / 3)
        seen += np.random.default_rng(1).normal(0, math.sqrt(2) * self._noise, seen.shape)
        return np.histogram(seen, edges)[0] / (np.isfinite(seen).sum() * np.diff(edges))


def along_axes(moves: np.ndarray, data: Transitions, box: Box, axes: Any) -> np.ndarray:
    """Displacements by the shorter way round, with a last axis for the chosen coordinates."""
    moves = shortest(moves, periods_of(box))
    return (moves if (data.dim or 1) > 1 else moves[..., None])[..., axes]


def _blurred(curve: np.ndarray, share: float) -> np.ndarray:
    """The mean squared displacements `curve`, given at equal times, as motion blur changes them.

    Both ends of a displacement are averaged over an exposure that is this share of its duration.
    """
    times, instants = np.arange(len(curve)), share * np.linspace(0, 1, 33)[1::2]
    gaps = np.subtract.outer(instants, instants).reshape(-1, 1)
    across, within = (np.interp(np.abs(each + gaps) * times, times, curve) for each in (1, 0))
    return np.maximum.accumulate(np.mean(across - within, axis=0))


def _predicted_moves(
    fitted: Profile | Fit, data: Transitions, pairs: Pairs, box: Box
) -> tuple[np.ndarray, list[int]]:
    """Displacements after every half lag, as the data would show them, and the lags to check."""
    rng = np.random.default_rng(0)
    start = pairs.start[rng.choice(len(pairs.start), _PATHS, p=pairs.weight / pairs.weight.sum())]
    offset = data.width * (rng.random(_PATHS) - 0.5) if data.width else 0.0
    if isinstance(fitted, Fit):
        paths = _FitPaths(fitted, moved_into(box, start + offset), data.time_of_diffusion)
    else:
        paths = _ProfilePaths(fitted, start + offset, data.time_of_diffusion, data.cut)
    every = paths.steps_in_half_a_lag()
    if not isinstance(data, Counted):
        multiples = [m for m in _MULTIPLES if m <= 2 or 4 * m * every <= _STEPS]
        return paths.moves(4 * multiples[-1], every), multiples
    moves = data.width * np.round((paths.moves(4, every) + np.c_[offset]) / data.width)
    end = start[:, None] + moves
    return np.where(data.cut & ((end < data.edges[0]) | (end > data.edges[-1])), np.nan, moves), [1]


class _ProfilePaths:
    """A table is simulated in units of its box and the lag, in which float32 is enough."""

    def __init__(self, profile: Profile, start: np.ndarray, lag_time: float, is_cut: bool) -> None:
        low, self.length = float(profile.domain.lower), float(np.ptp(profile.x))
        x = (profile.x - low) / self.length
        columns = profile.diffusivity * (lag_time / self.length**2), profile.free_energy
        if is_cut:  # Beyond the window the table is taken to go on as it ends.
            x, columns = np.r_[-1, x, 2], [np.pad(column, 1, "edge") for column in columns]
        period = profile.period and profile.period / self.length
        self.table = Profile(x=x, diffusivity=columns[0], free_energy=columns[1], period=period)
        x0, box = (start - low) / self.length, self.table.domain
        self.x0 = np.clip(x0 % period if period else x0, box.lower + 1e-6, box.upper - 1e-6)

    def steps_in_half_a_lag(self) -> int:
        """Enough for a step of about 1/50 of the table, and for 30 in a well's relaxation."""
        x, diffusivity, energy = self.table.x, self.table.diffusivity, self.table.free_energy
        with np.errstate(invalid="ignore"):  # At a mask F is infinite, and is no well.
            bend = np.nan_to_num(np.abs(np.gradient(np.gradient(energy, x), x)), posinf=0)
        # n steps in half a lag are sqrt(D / n) long, and a well relaxes in 1 / (D bend) lags.
        rate = np.interp(self.x0, x, diffusivity * (15 * bend + 2250))
        return int(np.clip(np.mean(rate), 2, _STEPS // 4))

    def moves(self, n_halves: int, every: int) -> np.ndarray:
        step = adjusted_milstein(self.table.model, 0.5 / every)
        return self.length * _run(step, self.x0, self.table.params, n_halves, every)[0]


class _FitPaths:
    """Any model is simulated in its own units, in float64."""

    def __init__(self, fit: Fit, start: np.ndarray, lag_time: float) -> None:
        self.model: Any = fit.model
        self.params, self.start, self.lag_time = fit.params, start, lag_time

    def steps_in_half_a_lag(self) -> int:
        """Enough that few are rejected. At a jump that takes more than are affordable."""
        return next((n for n in (4, 16, 64) if self._run(1, n)[1] < _MOST_REJECTED), _STEPS // 16)

    def moves(self, n_halves: int, every: int) -> np.ndarray:
        return self._run(n_halves, every)[0].reshape(_PATHS, -1, *self.start.shape[1:])

    def _run(self, n_halves: int, every: int) -> tuple[np.ndarray, float]:
        x0 = self.start.reshape(_PATHS, *point_shape(self.model))
        with in_float64():
            step = adjusted_milstein(self.model, self.lag_time / (2 * every))
            return _run(step, x0, self.params, n_halves, every)


def _run(step: Any, x0: Any, params: Any, n_halves: int, every: int) -> tuple[np.ndarray, float]:
    """The displacements after every half lag, and the share of rejected steps."""
    paths = simulate(
        step, jax.random.key(0), x0, params, n_steps=n_halves * every, save_every=every
    )
    x = np.asarray(paths.trajectory, float)
    return x - x[:, :1], 1 - float(np.mean(np.asarray(paths.acceptance)))
