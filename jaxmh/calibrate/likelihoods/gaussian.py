"""The density of each step in any dimension, as a Gaussian, and whether that is good enough.

D is held at its value at the start of a step, and the force is taken as linear in x. The step is
then that of an Ornstein-Uhlenbeck process, with Pade's (2, 2) approximant for the exponential.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxmh._support.pytrees import replace
from jaxmh.calibrate.data.bias import force_at_starts
from jaxmh.calibrate.data.boxes import is_within, moved_into
from jaxmh.calibrate.data.screening import Screened
from jaxmh.calibrate.doubts import Doubt
from jaxmh.calibrate.likelihoods import terms
from jaxmh.calibrate.likelihoods.terms import Basis, Derivatives, Jacobian, Sites, Term, Values
from jaxmh.calibrate.likelihoods.total import Likelihood, Part

SAMPLE = 2**13  # So many steps improve a first guess, and test the Gaussian.

_MOST_BIAS = 0.02  # Relative, in D.
_IMPLAUSIBLE = 7  # Standard deviations. One step in 4e11 is longer.


class Pull(NamedTuple):
    """A known force on each step, as a linear function of x about its start.

    Here and below the steps lie along the last axis, because only that one is vectorised.
    """

    force: Float[Any, "axes steps"]
    slope: Float[Any, "axes axes steps"]

    def after(self, move: Float[Any, "axes steps"]) -> "Pull":
        return Pull(self.force + _product(self.slope, move[:, None])[:, 0], self.slope)


class _Law(NamedTuple):
    """`narrowing @ move - drift` is normal, with mean 0 and this covariance."""

    log_density: Float[Any, " steps"]  # ln rho at the start.
    drift: Float[Any, "axes steps"]
    covariance: Float[Any, "axes axes steps"]
    narrowing: Float[Any, "axes axes steps"]
    log_narrowing: Any  # For each axis, its share of the logarithm of that matrix's determinant.
    error: Any  # The relative error of Pade's approximant.

    def standardised(self, move: Any, xp: Any) -> tuple[Any, Any, Any]:
        """The move's log-density, the normal numbers that it stands for, and their log-scales."""
        residual = _product(self.narrowing, move[:, None])[:, 0] - self.drift
        z, log_variances = _whitened(self.covariance, residual, xp)
        log_scales = self.log_narrowing - log_variances / 2
        by_axis = log_scales - (z * z + math.log(2 * math.pi)) / 2
        return functools.reduce(xp.add, by_axis), z, log_scales

    def move(self, z: Float[np.ndarray, "axes steps"]) -> np.ndarray:
        """The move that the standard normal numbers `z` stand for."""
        root = np.linalg.cholesky(np.moveaxis(self.covariance, 2, 0))
        free = self.drift.T[..., None] + root @ z.T[..., None]
        return np.linalg.solve(np.moveaxis(self.narrowing, 2, 0), free)[..., 0].T


def _product(a: Any, b: Any) -> Any:
    """The matrix product over the first two axes, for each step along the last."""
    return sum((a[:, k, None] * b[None, k] for k in range(1, len(b))), a[:, :1] * b[None, 0])


def _whitened(matrix: Any, vector: Any, xp: Any) -> tuple[Any, Any]:
    """The vector divided by the matrix's Cholesky factor, and the logarithms of the pivots."""
    z, log_pivots = [], []
    for _ in range(len(vector)):
        scale = 1 / xp.sqrt(matrix[0, 0])
        z.append(vector[0] * scale)
        log_pivots.append(xp.log(matrix[0, 0]))
        column = matrix[1:, 0] * scale[None]
        vector = vector[1:] - column * z[-1][None]
        matrix = matrix[1:, 1:] - column[:, None] * column[None]
    return xp.stack(z), xp.stack(log_pivots)


class GaussianSteps(Term):
    """Some steps of the data, whose sites are their starts."""

    moves: Float[np.ndarray, "axes steps"]
    lag_time: float
    pull: Pull | None

    def law(self, values: Values, xp: Any) -> _Law:
        """The Gaussian law of each step. `xp` is `jax.numpy`, or NumPy, which compiles nothing."""
        n_axes, n_steps = self.moves.shape
        n_bends = n_axes**2 * (self.sites.reads == "drift and bend")
        identity = xp.broadcast_to(xp.eye(n_axes)[..., None], (n_axes, n_axes, n_steps))
        drift = self.lag_time * values[1 : 1 + n_axes]
        two_d_t = 2 * self.lag_time * values[1 + n_axes : len(values) - n_bends]
        is_full = len(two_d_t) > n_axes
        two_d_t = two_d_t.reshape(identity.shape) if is_full else identity * two_d_t[None]
        if not n_bends:
            return _Law(values[0], drift, two_d_t, identity, 0.0, 0.0)
        bend = values[-n_bends:].reshape(identity.shape)
        if self.pull is not None:
            drift = drift + _product(two_d_t, self.pull.force[:, None])[:, 0] / 2
            bend = bend + self.pull.slope
        growth = _product(two_d_t, bend) / 2  # Of a small displacement, over the lag.
        square = _product(growth, growth)
        narrowing = identity - growth / 2 + square / 12
        narrowed = _whitened(_product(narrowing, two_d_t), drift, xp)[1]
        plain = _whitened(two_d_t, drift, xp)[1]
        covariance = two_d_t + _product(square, two_d_t) / 12
        error = xp.trace(_product(square, square)) / 720
        return _Law(values[0], drift, covariance, narrowing, narrowed - plain, error)

    def differentiated(self, values: Values) -> Float[Array, "rows steps"]:
        """The log-densities, and rows whose squared slopes estimate the Fisher information."""
        value, z, log_scales = self.law(values, jnp).standardised(self.moves, jnp)
        value = jnp.where(jnp.isfinite(values[0]) & ~jnp.isnan(value), value, -jnp.inf)
        return jnp.concatenate([value[None], z, log_scales])

    def log_probabilities(self, values: Values) -> Float[Array, " steps"]:
        return self.differentiated(values)[0]

    def derivatives(self, values: Values, jacobian: Jacobian, counts: Any) -> Derivatives:
        found, batches = zip(*self.slopes_along(values, jacobian), strict=True)
        slopes = np.concatenate(batches)
        rows = (slopes[:, 1:] * np.sqrt(counts.sum(axis=0))).reshape(len(slopes), -1)
        block_slopes = counts @ slopes[:, 0].T
        return Derivatives(found[0][0], block_slopes, lambda: rows @ rows.T, jacobian.directions[0])


class Gaussian(Likelihood):
    """The Gaussian likelihood of all steps."""

    method = "gaussian"

    def misfit(self, basis: Basis, theta: np.ndarray) -> list[Doubt]:
        is_flat, rng = self.steps[0].term.sites.reads == "drift", np.random.default_rng(0)
        sample = likelihood(self.screened.thinned(SAMPLE), is_flat, shared=True).steps
        with np.errstate(all="ignore"):
            each = [self._defects(basis, theta, p.term, rng)[:, p.weights > 0] for p in sample]
        bias, longest = np.hstack(each)
        if np.mean(bias) <= _MOST_BIAS:
            return implausible_steps(longest)
        message = (
            "The steps are too long for a Gaussian likelihood, which may bias D by "
            f"{np.fmin(np.mean(bias), 1):.0%}, and by more in places: D or the force changes "
            "within a step, or paths meet a wall. Use a shorter lag, or fit one coordinate."
        )
        return [Doubt("long_lag", message)]

    def _defects(self, basis: Basis, theta: np.ndarray, steps: Any, rng: Any) -> np.ndarray:
        """For each step, the relative error of its Gaussian, and its length in standard deviations.

        The true propagator has detailed balance, so a Metropolis test would reject none of its
        moves. The squared chance that it rejects the Gaussian's is of the order of the bias in D.
        """
        box, period, x = self.screened.box, self.screened.period, steps.sites.x

        def law_after(move: np.ndarray) -> _Law:
            sites = replace(steps.sites, x=moved_into(box, x + move.T))
            moved = replace(steps, pull=steps.pull and steps.pull.after(move))
            return moved.law(basis.values(theta, sites), np)

        there = law_after(0 * steps.moves)
        move = there.move(rng.normal(size=steps.moves.shape))
        back, opposite = law_after(move), law_after(-move)
        log_ratio = back.standardised(-move, np)[0] + back.log_density
        log_ratio -= there.standardised(move, np)[0] + there.log_density
        if steps.pull is not None:
            log_ratio += np.sum(steps.pull.after(move / 2).force * move, axis=0)
        is_short = np.all((period == 0) | (2 * np.abs(move.T) < period), axis=1)
        is_possible = is_within(box, x + move.T) & is_short & ~np.isnan(log_ratio)
        bias = np.where(is_possible, np.expm1(np.minimum(log_ratio, 0)) ** 2, 1)
        # The Gaussian also misses how D bends within a step, which keeps detailed balance.
        sides = (np.diagonal(back.covariance) + np.diagonal(opposite.covariance)) / 2
        bend = np.max(np.abs(sides / np.diagonal(there.covariance) - 1), axis=1)
        bias += np.minimum(1.5 * np.nan_to_num(bend), 1) + np.minimum(there.error, 1)
        return np.stack([bias, np.abs(there.standardised(steps.moves, np)[1]).max(axis=0)])


def implausible_steps(lengths: np.ndarray) -> list[Doubt]:
    """A doubt if any of these lengths, in standard deviations, is too great for chance."""
    count = np.count_nonzero(np.abs(lengths) > _IMPLAUSIBLE)
    message = (
        f"Of {len(lengths):,} steps that were checked, {count} are over {_IMPLAUSIBLE} times as "
        "long as the model's, and they raise D. If they are errors of tracking, mark those frames "
        "with NaN."
    )
    return [Doubt("implausible_steps", message)] if count else []


def likelihood(screened: Screened, is_flat: bool, shared: bool) -> Gaussian:
    """The Gaussian likelihood, with the force of any bias. `is_flat` says that rho is uniform."""
    data, pairs, parts, pull = screened.data, screened.pairs, [], None
    moves = pairs.moves(screened.period).reshape(pairs.points.shape).T
    if data.is_biased:
        known = force_at_starts(screened.tracks, pairs, screened.period)
        pull = [np.moveaxis(each, 0, -1) for each in known]
    for rows, is_real in terms.chunks(len(pairs.start), shared):
        sites = Sites(pairs.points[rows], "drift" if is_flat and not pull else "drift and bend")
        own = Pull(*(each[..., rows] for each in pull)) if pull else None
        weight, shape = pairs.weight[rows] * is_real, (screened.n_blocks, len(rows))
        counts = terms.count_matrix(weight, pairs.block[rows], np.arange(len(rows)), shape)
        steps = GaussianSteps(sites, moves[:, rows], data.time_of_diffusion, own)
        parts.append(Part(steps, counts))
    return Gaussian(screened, parts)
