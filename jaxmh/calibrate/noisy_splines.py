"""ln D and F as penalised splines in one or two dimensions, under the likelihood of `filtering`."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh._support import checks
from jaxmh._support.compiling import compiled
from jaxmh.calibrate import camera, errors, filtering, penalised
from jaxmh.calibrate.data import Pairs, Tracked
from jaxmh.calibrate.filtering import Chain, Innovation
from jaxmh.calibrate.first_frames import FirstFrames, OnSplines
from jaxmh.calibrate.noisy import clear_of, doubt_about_corrections, local_from_logs, require_enough
from jaxmh.calibrate.penalised import RULES, Curves
from jaxmh.calibrate.screening import periods_of
from jaxmh.calibrate.smoothness import Quadratic
from jaxmh.calibrate.splines import TensorSplines
from jaxmh.domain import Box

_CHUNK = 2**14  # Steps in one call, so that all data share their compiled code.
# In step lengths. On shorter pieces, the filter's first-order treatment of D would fail.
_SHORTEST_PIECE = 2.5
# By dimension, the number of pieces in the box: the least, the most at first, and the most.
_PIECES = {1: (8, 40, 100), 2: (36, 200, 500)}
_STEPS_IN_A_PIECE = 100  # This sets the number of pieces with which a fit starts.
_ISOTROPIC = 0.1  # The logarithm of the largest ratio of the variances along two axes.
_MOST_KURTOSIS = 3.5  # Two equal groups whose D differs by a factor of 2.4 give this.
# Of more steps, an even sample gives the Fisher information to a few percent.
_MOST_FOR_INFORMATION = 2**18
_NEIGHBOURS = 64  # So many steps give a first guess of D to 20%.
_STALE = 0.05  # The information is computed anew once ln D or the noise has changed by so much.


class NoisyProblem(NamedTuple):
    """The data of a spline fit under the filter's likelihood."""

    data: Tracked
    pairs: Pairs
    box: Box
    is_clear: np.ndarray  # For each axis and step, whether it enters the likelihood.
    first: FirstFrames | None
    on_progress: Callable[[], Any] = lambda: None


class _Chunk(NamedTuple):
    chain: Chain
    weights: np.ndarray  # (axes, steps)
    block: np.ndarray
    splines: np.ndarray  # (splines at a point, steps): the numbers of those that are not 0,
    values: np.ndarray  # and (derivatives, splines at a point, steps): their values.


class NoisyFit(NamedTuple):
    curves: Curves
    typical_diffusivity: float  # ln D is counted from this,
    unit_variance: float  # and the noise's variance is in this unit.
    innovation: Innovation  # Of the steps that count,
    axis: np.ndarray  # and the axis of each.

    @property
    def residuals(self) -> np.ndarray:
        """The innovations, in units of their standard deviations."""
        return np.asarray(self.innovation.residual) / np.sqrt(self.innovation.variance)

    def noise_variance(self, covariance: np.ndarray) -> tuple[float, float]:
        """The noise's fitted variance and its standard error, given the covariance of `theta`."""
        i = self.curves.smoothness.priors[0].part.stop - 1
        found = float(self.curves.local.theta[i]), math.sqrt(covariance[i, i])
        return found[0] * self.unit_variance, found[1] * self.unit_variance


def fit_noisy(noisy: NoisyProblem, centre: float | None = None) -> NoisyFit:
    """Fit both curves, and refit with more pieces while the data determine most coefficients."""
    chain = filtering.chain_of(noisy.data, noisy.pairs, periods_of(noisy.box))
    lengths, step = np.ravel(noisy.box.upper - noisy.box.lower), float(np.std(chain.moves))
    least, first, most = _PIECES[len(lengths)]

    def pieces(total: float) -> np.ndarray:
        side = max((np.prod(lengths) / total) ** (1 / len(lengths)), _SHORTEST_PIECE * step)
        return np.clip(np.round(lengths / side), 3, most // 3 ** (len(lengths) - 1)).astype(int)

    total = np.clip(len(chain.duration) / _STEPS_IN_A_PIECE, least, first)
    guess = _first_guess(noisy, chain)
    while True:
        splines = [TensorSplines(noisy.box, pieces(total), rule.order, centre) for rule in RULES]
        fits = _Fitter(noisy, splines, step**2).fits(*guess)
        found = next(fits)
        finer = min(total * penalised.FINER, most)
        if not penalised.saturated(found.curves).any() or np.all(pieces(finer) == pieces(total)):
            return [found, *fits][-1]
        total, guess = finer, _guess_from(found, noisy)


def warn_of_misfit(found: NoisyFit, name: str) -> None:
    """Warn of no convergence, of steps that are too long, of anisotropy, or of heavy tails."""
    if not found.curves.converged:
        checks.warn(f"{name} did not converge, so do not trust it. The data may be no diffusion.")
    if reason := doubt_about_corrections(np.asarray(found.innovation.correction)):
        checks.warn(reason)
    squares = found.residuals**2
    kurtosis, stderr = np.mean(squares**2) / np.mean(squares) ** 2, (24 / len(squares)) ** 0.5
    sizes = np.bincount(found.axis)
    by_axis = np.bincount(found.axis, squares)[sizes > 0] / sizes[sizes > 0]
    ratio = by_axis[0] / by_axis[-1]
    if abs(np.log(ratio)) - 4 * np.sqrt(2 * kurtosis / sizes[sizes > 0].min()) > _ISOTROPIC:
        checks.warn(
            f"The steps' variance is {ratio:.2g} times as large along x as along y, but a map "
            "has one D for both. Check the size of a pixel, or fit a diagonal D."
        )
    elif kurtosis - 3 * stderr > _MOST_KURTOSIS:
        checks.warn(
            f"What the fit leaves of the steps has a kurtosis of {kurtosis:.1f}, and not 3. "
            "Particles in one place move at different speeds, D changes within a few steps, or "
            "some links are wrong. The fitted D is a mean over all that."
        )


def _sample(noisy: NoisyProblem) -> np.ndarray:
    start = noisy.pairs.thinned(2**12).start
    return start.reshape(len(start), -1)


def _first_guess(noisy: NoisyProblem, chain: Chain) -> tuple[np.ndarray, np.ndarray, float]:
    """ln D and F at `_sample`, from the steps around each point; and the noise's variance."""
    from scipy.spatial import KDTree

    start = noisy.pairs.start.reshape(len(chain.duration), -1)
    near = KDTree(start).query(_sample(noisy), min(_NEIGHBOURS, len(start)))[1]
    rates = np.mean(chain.moves**2, axis=0) / (2 * chain.duration)
    local = np.maximum(rates[near].mean(axis=1), rates.mean() / 100)
    return np.log(local), np.zeros(len(local)), float(local.min() * noisy.data.lag_time / 4)


def _guess_from(found: NoisyFit, noisy: NoisyProblem) -> tuple[np.ndarray, np.ndarray, float]:
    log_diffusivity, energy = found.curves.bases(_sample(noisy)) @ found.curves.local.theta
    variance = found.noise_variance(np.eye(len(found.curves.local.theta)))[0]
    return log_diffusivity + math.log(found.typical_diffusivity), energy, variance


class _Fitter:
    """The likelihood and its derivatives on one set of splines.

    `theta` holds coefficients in the basis that makes the roughness diagonal. `to_raw` turns it
    into the raw ones: the B-spline coefficients of ln D, the noise's variance, and those of F.
    """

    def __init__(
        self, noisy: NoisyProblem, splines: list[TensorSplines], step_variance: float
    ) -> None:
        from scipy.linalg import block_diag

        self.noisy, self.splines, self.size = noisy, splines, len(splines[0].coefficients)
        self.typical = step_variance / (2 * noisy.data.lag_time)
        self.unit = step_variance * noisy.data.fits_noise
        self.to_raw = np.asarray(
            block_diag(splines[0].coefficients, self.unit, splines[1].coefficients)
        )
        self.n_blocks, self.chunks = int(noisy.pairs.block.max()) + 1, list(self._chunks())
        self.sizes = np.bincount(noisy.pairs.block, noisy.is_clear.sum(axis=0))
        self.first = noisy.first and OnSplines(noisy.first, splines[1].design, self.n_blocks)
        self._cached: tuple[np.ndarray, np.ndarray] | None = None

    def _chunks(self) -> Iterator[_Chunk]:
        data, pairs, box, is_clear, *_ = self.noisy
        n = len(pairs.start)
        for i, rows in enumerate(filtering.padded_rows(n, _CHUNK).reshape(-1, _CHUNK)):
            weights = is_clear[:, rows] & (i * _CHUNK + np.arange(_CHUNK) < n)
            local = self.splines[0].with_derivatives(pairs.start[rows].reshape(_CHUNK, -1))
            chain = filtering.chain_of(data, pairs, periods_of(box), rows)
            yield _Chunk(chain, weights * 1.0, pairs.block[rows], *local)

    def fits(
        self, log_diffusivity: np.ndarray, energy: np.ndarray, variance: float
    ) -> Iterator[NoisyFit]:
        x, curves = _sample(self.noisy), (log_diffusivity - math.log(self.typical), energy)
        for_d, for_f = (
            each.nearest(x, curve) for each, curve in zip(self.splines, curves, strict=True)
        )
        theta = np.concatenate([for_d, [variance / self.unit if self.unit else 0], for_f])
        axis = np.concatenate([np.nonzero(chunk.weights)[0] for chunk in self.chunks])
        others = np.ones(1), np.zeros(0)
        for curves in penalised.fits(self.expansion, theta, self.splines, others, (1.0, 1.0)):
            yield NoisyFit(
                curves, self.typical, self.unit, self._innovation(curves.local.theta), axis
            )

    def _inputs(self, raw: np.ndarray, chunk: _Chunk) -> tuple[np.ndarray, np.ndarray]:
        """ln D and F with their derivatives, and the noise's variance, at each step."""
        both = np.stack([raw[: self.size] + math.log(self.typical), raw[-self.size :]])
        fields = np.einsum("kin,cin->ckn", chunk.values, both[:, chunk.splines])
        return fields, np.full((1, _CHUNK), raw[self.size])

    def _innovation(self, theta: np.ndarray) -> Innovation:
        raw = self.to_raw @ theta
        parts = [
            np.array(_compiled_innovations(*self._inputs(raw, c), c.chain))[:, c.weights > 0]
            for c in self.chunks
        ]
        return Innovation(*np.hstack(parts))

    def expansion(self, theta: np.ndarray) -> Quadratic:
        raw, value = self.to_raw @ theta, 0.0
        slopes = np.zeros((self.n_blocks, len(raw)))
        for chunk in self.chunks:
            own, (by_field, by_noise) = _value_and_slopes(
                *self._inputs(raw, chunk), chunk.chain, chunk.weights
            )
            places = (chunk.block[None] * len(raw) + chunk.splines).ravel()
            by_spline = np.einsum("kin,ckn->cin", chunk.values, np.asarray(by_field))
            for first, each in zip((0, self.size + 1), by_spline, strict=True):
                slopes += np.bincount(places + first, each.ravel(), slopes.size).reshape(
                    slopes.shape
                )
            slopes[:, self.size] += np.bincount(chunk.block, np.asarray(by_noise)[0], self.n_blocks)
            value += float(own)
        is_sound = bool(np.isfinite(value) and np.isfinite(slopes).all())
        information = self._information(raw, is_sound).copy()
        if self.first:
            value += self.first.add_to(raw, slopes, information)
        slopes = np.nan_to_num(slopes, posinf=0, neginf=0) @ self.to_raw
        self.noisy.on_progress()
        return Quadratic(
            theta,
            np.zeros(0),
            value if is_sound else -np.inf,
            slopes.sum(axis=0),
            self.to_raw.T @ information @ self.to_raw,
            errors.block_scatter(self.sizes, slopes),
        )

    def _information(self, raw: np.ndarray, is_sound: bool) -> np.ndarray:
        """The Fisher information in the raw coefficients, cached while ln D and the noise stay put.

        Each spline is taken as constant over the few steps that enter one prediction.
        """
        log_diffusivity = self._inputs(raw, self.chunks[0])[0][0, 0]
        marks = np.append(log_diffusivity, 2 * raw[self.size] / (self.unit or 1))
        if self._cached and (
            not is_sound or np.quantile(np.abs(marks - self._cached[0]), 0.99) < _STALE
        ):
            return self._cached[1]
        total = np.zeros((len(raw), len(raw)))
        stride = -(-len(self.noisy.pairs.start) // _MOST_FOR_INFORMATION)
        for chunk in self.chunks:
            scores = _scores(*self._inputs(raw, chunk), chunk.chain, chunk.weights)
            order = np.argsort(chunk.splines[0], kind="stable")[::stride]
            by_field, by_noise = (np.asarray(each)[order] for each in scores)
            values, splines = chunk.values.transpose(2, 0, 1)[order], chunk.splines.T[order]
            for_d, for_f = (by_field[:, :, i] @ values for i in (0, 1))
            rows = np.concatenate([for_d, by_noise[..., None], for_f], axis=2)
            cuts = np.flatnonzero(np.diff(splines[:, 0])) + 1
            for own, part in zip(splines[np.append(0, cuts)], np.split(rows, cuts), strict=True):
                places, flat = (
                    np.r_[own, self.size, self.size + 1 + own],
                    part.reshape(-1, part.shape[2]),
                )
                total[np.ix_(places, places)] += stride * (flat.T @ flat)
        self._cached = marks, total
        return total


def _innovations(fields: Array, variance: Array, chain: Chain) -> Innovation:
    """`fields` holds ln D and F, each as its value, its slopes and its second derivatives."""
    slopes, bends = jnp.split(jnp.stack([-fields[1, 1:], fields[0, 1:]]), 2, axis=1)
    return filtering.innovations(chain, local_from_logs(fields[0, :1], slopes, bends), variance)


_compiled_innovations = compiled(_innovations)


@compiled
@functools.partial(jax.value_and_grad, argnums=(0, 1))
def _value_and_slopes(fields: Array, variance: Array, chain: Chain, weights: Array) -> Array:
    return jnp.sum(weights * _innovations(fields, variance, chain).log_density)


@compiled
def _scores(fields: Array, variance: Array, chain: Chain, weights: Array) -> tuple[Array, Array]:
    """For each step, rows whose outer products sum to the Fisher information.

    They are the derivatives of its scaled residual and log-variance, for a change of the fields or
    of the noise that is the same at every step.
    """
    found = _innovations(fields, variance, chain)

    def standardised(by_field: Array, by_noise: Array) -> Array:
        moved = _innovations(fields + by_field[..., None], variance + by_noise, chain)
        rows = moved.residual / jnp.sqrt(found.variance), jnp.log(moved.variance) / math.sqrt(2)
        return (jnp.stack(rows) * weights[None]).reshape(-1, weights.shape[1])

    by_field, by_noise = jax.jacfwd(standardised, (0, 1))(jnp.zeros(fields.shape[:2]), 0.0)
    return jnp.swapaxes(by_field, 0, 1), by_noise.T


def clear_steps(
    data: Tracked, pairs: Pairs, box: Box, is_open: Callable[[np.ndarray], Any]
) -> tuple[np.ndarray, float]:
    """For each axis and step, whether it is clear of the data's rim; and the margin used."""
    chain = filtering.chain_of(data, pairs, periods_of(box))
    # Noise puts the rim of the data beyond a wall.
    reach = camera.reach_of(chain.moves, data.exposure)
    reach += 2 * camera.rough_noise(data, pairs, periods_of(box))
    is_clear = clear_of(is_open, pairs.start.reshape(len(pairs.start), -1), reach)
    return require_enough(is_clear), reach
