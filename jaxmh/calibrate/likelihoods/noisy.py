"""Noisy tracks under the likelihood of `filtering`, which holds away from walls and jumps."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Float

from jaxmh._support import checks
from jaxmh._support.normal import Z95
from jaxmh.calibrate.data.boxes import moved_into
from jaxmh.calibrate.data.screening import Screened
from jaxmh.calibrate.doubts import Doubt
from jaxmh.calibrate.likelihoods import terms
from jaxmh.calibrate.likelihoods.filtering import Chain, Innovation, chain_of, innovations
from jaxmh.calibrate.likelihoods.gaussian import implausible_steps
from jaxmh.calibrate.likelihoods.terms import Basis, Derivatives, Jacobian, Sites, Term, Values
from jaxmh.calibrate.likelihoods.total import Likelihood, Part
from jaxmh.engine.backend import compiled_quickly

# In standard deviations of a step. From this far away, one step in 70 would cross a wall.
_REACH = 2.2
_FAST = 0.95  # The quantile of the steps that stands for the fastest place.
_LEAST_SHARE_CLEAR, _FEWEST_CLEAR = 0.05, 30  # Of the steps, which must be clear of walls.
# ln D or ln rho is taken to jump if its third difference across the reach of a step is larger. That
# of a parabola is 0.
_JUMP = 0.15
_LARGEST_CHUNK = 2**17  # In `log_likelihood`. The filter gains from many segments at once.
_MOST_CORRECTION = 0.2  # Corrections of this size within a step leave an error of 2% in D.
_ISOTROPIC = 0.1  # The logarithm of the largest ratio of the variances along two axes.
_MOST_KURTOSIS = 3.5  # Two equal groups whose D differs by a factor of 2.4 give this.


# A `Partial` of a function of `filtering`, with a chain.
Predictor = Callable[[Values], Innovation]


class NoisySteps(Term):
    """Some steps of the data, whose sites are their starts. Each axis of each is an outcome."""

    chain: Chain
    block: np.ndarray

    @property
    def predictor(self) -> Predictor:
        return Partial(innovations, self.chain)

    def log_probabilities(self, values: Values) -> Float[Array, " axes*steps"]:
        return log_densities(values, innovations(self.chain, values), jnp).ravel()

    def innovations(self, values: Values) -> Innovation:
        """In NumPy, by the code that `derivatives` compiles."""
        return jax.device_get(slopes(values, self.predictor, np.zeros(self.chain.moves.shape))[1])

    def evaluated(self, values: Values, batch: int) -> np.ndarray:
        with np.errstate(all="ignore"):
            return log_densities(values, self.innovations(values), np).ravel()

    def in_blocks(self, n_blocks: int) -> Any:
        """The sparse matrix that sums the steps of each block."""
        n = len(self.block)
        return terms.count_matrix(1.0, self.block, np.arange(n), (n_blocks, n))

    def derivatives(self, values: Values, jacobian: Jacobian, counts: Any) -> Derivatives:
        weights = counts.sum(axis=0).reshape(self.chain.moves.shape)
        in_values, found = jax.device_get(slopes(values, self.predictor, weights))
        return Derivatives(
            log_densities(values, found, np).ravel(),
            self.in_blocks(counts.shape[0]) @ jacobian.pulled_back(in_values),
            lambda: jacobian.gram(np.asarray(scores(values, self.predictor, weights)).T),
        )


def log_densities(values: Values, left: Innovation, xp: Any) -> Float[Any, "axes steps"]:
    found = -(left.residual**2 / left.variance + xp.log(2 * math.pi * left.variance)) / 2
    return xp.where(xp.isfinite(values[:1]) & ~xp.isnan(found), found, -np.inf)


@compiled_quickly
@functools.partial(jax.grad, has_aux=True)
def slopes(values: Array, predictor: Predictor, weights: Array) -> tuple[Array, Innovation]:
    """The log-likelihood's slope in each value, beside the innovations."""
    residual, variance, _ = found = predictor(values)
    return -jnp.sum(weights * (residual**2 / variance + jnp.log(variance))) / 2, found


@compiled_quickly
def scores(values: Array, predictor: Predictor, weights: Array) -> Float[Array, "rows any steps"]:
    """Slopes whose outer products sum to the Fisher information.

    They are those of the scaled innovations and of their log-variances, for a change of one row
    that is the same at the few steps which enter a prediction.
    """

    def scaled(shift: Array) -> Array:
        residual, variance, _ = predictor(values + shift[:, None])
        rows = residual * lax.stop_gradient(lax.rsqrt(variance)), jnp.log(variance) / math.sqrt(2)
        return jnp.concatenate([weights * each for each in rows])

    return jnp.moveaxis(jax.jacfwd(scaled)(jnp.zeros(len(values))), 2, 0)


class Filtered(Likelihood):
    """The filter's likelihood of the steps that are clear of walls."""

    method, is_information_costly = "filter", True

    def residuals(self, basis: Basis, theta: np.ndarray) -> tuple[np.ndarray, ...]:
        """For each counted outcome: its innovation in standard deviations, correction and axis."""
        columns = []
        for part in self.steps:
            steps: Any = part.term
            residual, variance, correction = steps.innovations(basis.values(theta, steps.sites))
            axis, step = np.nonzero(part.weights.reshape(residual.shape))
            scaled = residual[axis, step] / np.sqrt(variance[axis, step])
            columns.append((scaled, correction[axis, step], axis))
        return tuple(map(np.concatenate, zip(*columns, strict=True)))

    def misfit(self, basis: Basis, theta: np.ndarray) -> list[Doubt]:
        residuals, correction, axis, *more = self.residuals(basis, theta)
        doubts = list(_anisotropy(residuals, axis)) or self._mixed_speeds(residuals, *more)
        if np.sqrt(np.mean(correction**2)) < _MOST_CORRECTION:
            return doubts + implausible_steps(residuals)
        message = (
            "D or the force changes too much within a step for the likelihood of noisy tracks, "
            "which biases D by several percent or more. Film at a higher rate."
        )
        return [Doubt("long_lag", message), *doubts]

    def _mixed_speeds(self, residuals: np.ndarray, *_: np.ndarray) -> list[Doubt]:
        """A doubt if what the fit leaves of the steps has heavy tails."""
        value, stderr = kurtosis(residuals)
        option = checks.in_users_terms("fit_map(..., states=2)", "jaxmh map --states 2")
        message = (
            f"What the fit leaves of the steps has a kurtosis of {value:.1f}, and not 3. "
            "Particles in one place move at different speeds, D changes within a few steps, or "
            "some links are wrong. The fitted D is a mean over all that. If some molecules are "
            f"bound and others free, {option} tells them apart."
        )
        return [Doubt("heavy_tails", message)] if value - 3 * stderr > _MOST_KURTOSIS else []

    def without_jumps(self, basis: Basis, theta: np.ndarray) -> Self:
        """Without the steps that could have touched a jump or a mask of the fields."""
        box, reach = self.screened.box, reach_of(self.screened)

        def logs(x: np.ndarray) -> np.ndarray:
            return basis.values(theta, Sites(moved_into(box, x), "logs"))

        def clear_part(part: Part) -> Part:
            x = part.term.sites.x
            return part.without(np.tile(_is_near_a_jump(logs, x, reach), x.shape[1]))

        steps = list(map(clear_part, self.steps))
        # Noise may also have put a first frame on a mask.
        first = [
            p.without(~np.isfinite(self._evaluated(basis, theta, p))) for p in self.first_frames
        ]
        fewer = dataclasses.replace(self, steps=steps, first_frames=first)
        if fewer.block_sizes.sum() == self.block_sizes.sum():
            return self
        before, after = (np.concatenate([p.weights for p in own]) for own in (self.steps, steps))
        _require_enough(after[before > 0] > 0)
        return fewer


def kurtosis(residuals: np.ndarray) -> tuple[float, float]:
    """Their kurtosis, and the standard error that it would have if they were normal."""
    return float(np.mean(residuals**4) / np.mean(residuals**2) ** 2), (24 / len(residuals)) ** 0.5


def _anisotropy(residuals: np.ndarray, axis: np.ndarray) -> Iterator[Doubt]:
    """A doubt if what the fit leaves of the steps differs between the axes."""
    sizes = np.bincount(axis)
    seen = np.flatnonzero(sizes)
    variances = np.bincount(axis, residuals**2)[seen] / sizes[seen]
    extremes = np.sort([variances.argmin(), variances.argmax()])
    ratio, stderr = (
        np.divide(*variances[extremes]),
        np.sqrt(2 * kurtosis(residuals)[0] / min(sizes[seen])),
    )
    if abs(np.log(ratio)) - 4 * stderr > _ISOTROPIC:
        first, second = ("xyz"[i] if len(sizes) <= 3 else f"axis {i}" for i in seen[extremes])
        yield Doubt(
            "anisotropy",
            f"Against the fit, the steps' variance is {ratio:.2g} times as large along {first} as "
            f"along {second}. Check the size of a pixel, or fit a diagonal D.",
        )


def likelihood(screened: Screened, is_clear: np.ndarray, shared: bool) -> Filtered:
    """The filter's likelihood. `is_clear` says for each axis and step whether it counts."""
    chunks = terms.chunks(len(screened.pairs.start), shared, _LARGEST_CHUNK)
    return Filtered(screened, parts_of(screened, is_clear, chunks))


def parts_of(
    screened: Screened, is_clear: np.ndarray, chunks: Iterable[tuple[np.ndarray, np.ndarray]]
) -> list[Part]:
    """The `NoisySteps` of each chunk of the steps, with the outcomes that count."""
    pairs, parts = screened.pairs, []
    _require_enough(is_clear)
    for rows, is_real in chunks:
        sites = Sites(moved_into(screened.box, pairs.points[rows]), "curves")
        outcomes, block = np.flatnonzero(is_clear[:, rows] & is_real), pairs.block[rows]
        shape = screened.n_blocks, len(is_clear) * len(rows)
        counts = terms.count_matrix(1.0, block[outcomes % len(rows)], outcomes, shape)
        parts.append(Part(NoisySteps(sites, chain_of(screened, rows), block), counts))
    return parts


def reach_of(screened: Screened) -> float:
    """The distance from a wall or a jump beyond which a step hardly feels it."""
    data, pairs = screened.data, screened.pairs
    fast = np.quantile(np.abs(pairs.moves(screened.period).T) / data.stretches(pairs), _FAST)
    # `fast` holds 95% of the steps, and blur takes exposure / 3 off its variance.
    return float(_REACH * fast / Z95 / np.sqrt(1 - data.shutter / data.lag_time / 3))


def clear_of(is_open: Callable[[np.ndarray], Any], screened: Screened, reach: float) -> np.ndarray:
    """For each axis and start, whether the points within `reach` along that axis are all open.

    A wall does not change the motion parallel to it, so that component of a step is still used.
    With uneven times, a step that lasts longer reaches farther.
    """
    x, stretch = screened.pairs.points, screened.data.stretches(screened.pairs)[:, None]
    shifts = reach * np.eye(x.shape[1])[:, None] * np.array([-1, -0.5, 0.5, 1])[:, None]
    return np.array([np.all([is_open(x + stretch * s) for s in own], axis=0) for own in shifts])


def _require_enough(is_clear: np.ndarray) -> None:
    if is_clear.mean() < _LEAST_SHARE_CLEAR or is_clear.sum() < _FEWEST_CLEAR:
        raise ValueError(
            f"Only {is_clear.mean():.0%} of steps are clear of walls, jumps and the data's rim, "
            "where the likelihood of noisy tracks does not hold. Film at a higher rate, or fit the "
            "one coordinate along which there is room."
        )


def _is_near_a_jump(logs: Callable[[np.ndarray], Values], x: np.ndarray, reach: float) -> Any:
    """Which starts have a jump or a mask within reach, along an axis or a diagonal."""
    n_axes, is_near = x.shape[1], ~np.isfinite(logs(x)[0])
    diagonals = [(1, *signs) for signs in itertools.product((1, -1), repeat=min(n_axes, 3) - 1)]
    diagonals = np.pad(diagonals, ((0, 0), (0, max(0, n_axes - 3)))) / np.sqrt(min(n_axes, 3))
    for line in reach * np.unique(np.vstack([np.eye(n_axes), diagonals]), axis=0):
        a, b, c, d = (logs(x + share * line) for share in (-1, -1 / 3, 1 / 3, 1))
        with np.errstate(invalid="ignore"):
            is_near |= ~np.all(np.abs(a - 3 * b + 3 * c - d) < _JUMP, axis=0)
    return is_near
