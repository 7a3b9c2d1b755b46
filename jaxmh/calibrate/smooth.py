"""D(x) and F(x) as penalised splines, with their smoothness chosen on held-out data."""

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh._support import checks
from jaxmh.calibrate import grid, optimise, propagator
from jaxmh.calibrate.data import Pairs, Transitions, check_data, pairs, shortest
from jaxmh.calibrate.likelihood import Likelihood, precise
from jaxmh.calibrate.parametric import check_period, placed
from jaxmh.calibrate.profile import Profile
from jaxmh.calibrate.screening import check_seam, diffusivity_bound, tame
from jaxmh.calibrate.splines import Splines
from jaxmh.domain import Box

_ROWS = 200  # Of the resulting table.
_FEWEST = 30  # Transitions.
_STRENGTHS = 10.0 ** np.arange(-1, 8.1, 0.5)  # Of each penalty.
_VAGUE = (5.0, 100.0)  # Prior spreads of ln D and F, which only keep the fit finite.


def fit_profile(data: Transitions, domain: Box | None = None) -> Profile:
    """Smooth D(x) and F(x) with their errors, in the data's own units, with nothing to tune.

    Where there are no data it warns, and the errors are infinite. If the frames are uncorrelated
    it warns, D is NaN, and `diffusivity_bound` is set. It runs in float64, and cannot be traced.

    Args:
        data: Transitions of a scalar x.
        domain: Walls or a period, if you know them. An end that is left open is put at the last
            data.
    """
    check_data(data)
    seen = pairs(data)
    if seen.start.ndim > 1:
        raise ValueError("fit_profile needs a scalar x. Pick one coordinate, or use calibrate.fit.")
    if (n := float(np.sum(seen.weight))) < _FEWEST:
        raise ValueError(f"There are {n:g} transitions, and a profile needs {_FEWEST} or more.")
    if not isinstance(domain, Box | None) or np.ndim(domain.lower if domain else 0):
        raise TypeError(f"domain must be jaxmh.Box(lower, upper) of one axis, not {domain!r}.")
    period = float(domain.upper - domain.lower) if domain and domain.periodic else data.period
    if period is None and domain is None:
        check_seam(seen)
    seen = tame(seen, period)
    box = _domain(data, seen, domain)
    seen, bounds, periodic = placed(seen, box), (float(box.lower), float(box.upper)), bool(period)
    *_, small, large = steps = grid.steps_of(seen, period)
    cells, counts, _ = grid.count(data, seen, bounds, periodic, steps, 3)
    if grid.is_coarse(steps, cells.width):
        checks.warn(grid.COARSE)
    bound = diffusivity_bound(data, seen, period)
    length, pieces = bounds[1] - bounds[0], int(np.clip(1.5 * n ** (1 / 3), 8, 40))
    splines = [Splines(seen.start, seen.weight, *bounds, periodic, pieces)] * 2
    if (resolved := round(length / (1.5 * small))) < pieces:
        # The density shows F in any detail. Detail in D that is finer than a step would only be
        # deconvolved from the ways in which the data are no diffusion.
        splines[0] = Splines(None, None, *bounds, periodic, max(8, resolved))
    x = np.linspace(*bounds, 2 * _ROWS + 1)[1::2] if periodic else np.linspace(*bounds, _ROWS + 1)
    visits, edges = np.histogram(seen.start, 1000, bounds, weights=seen.weight)
    centres, unit = (edges[1:] + edges[:-1]) / 2, small * large / (2 * data.lag_time)
    # The curvature at a short lag, which is near enough to start with.
    rows = splines[0].at(centres), splines[1].at(centres, 1) * (small * large / 2) ** 0.5 / length
    with precise():
        likelihood = Likelihood(
            _terms, (cells, [s.at(cells.points) for s in splines], unit), counts
        )
        guess = _blocks(*((b.T * visits) @ b / 2 for b in rows))
        theta, covariance = _solve(likelihood, splines, guess, data.lag)

    parts, bases = (
        (slice(splines[0].size), slice(splines[0].size, None)),
        [s.at(x) for s in splines],
    )
    bases[1] -= np.average(splines[1].at(centres), axis=0, weights=visits)  # F, from its mean.
    errors = [
        np.sqrt(np.max([np.sum(basis @ c[part, part] * basis, axis=1) for c in covariance], axis=0))
        for basis, part in zip(bases, parts, strict=True)
    ]
    reach = max(large, length / 40, 0 if data._edges is None else np.diff(data._edges)[0])
    arrivals = np.histogram(seen.end, edges, weights=seen.weight)[0]
    known, linked = _support(x, centres, visits + arrivals, reach, period)
    log_d, energy = (
        np.interp(x, x[known], basis[known] @ theta[part], period=period)
        for basis, part in zip(bases, parts, strict=True)
    )
    diffusivity = unit * np.exp(log_d)
    return Profile(
        x=x,
        diffusivity=diffusivity if bound is None else np.nan * x,
        free_energy=energy - energy.min(),
        period=period,
        diffusivity_stderr=np.where(known & (bound is None), diffusivity * errors[0], np.inf),
        free_energy_stderr=np.where(linked, errors[1], np.inf),
        diffusivity_bound=bound,
    )


def _domain(data: Transitions, seen: Pairs, domain: Box | None) -> Box:
    low, high = min(seen.start.min(), seen.end.min()), max(seen.start.max(), seen.end.max())
    if data._edges is not None:
        low, high = data._edges[[0, -1]]
    if low == high:
        raise ValueError("The position never changes, so the data say nothing of D.")
    if domain is not None:
        check_period(data, domain)
        ends = np.array([domain.lower, domain.upper])
        return Box(*np.where(np.isfinite(ends), ends, (low, high)), periodic=domain.periodic)
    if (period := data.period) is None:
        return Box(low, high)
    origins = (0, -period / 2, (low + high - period) / 2)
    slack = 1e-4 * period
    origin = next(
        (a for a in origins if a - slack <= low and high <= a + period + slack), origins[1]
    )
    return Box(origin, origin + period, periodic=True)


def _terms(theta: Array, cells: grid.Grid, bases: list[Array], unit: Array) -> Array:
    log_d, energy = map(jnp.matmul, bases, jnp.split(theta, [bases[0].shape[-1]]))
    return propagator.log_probabilities(cells, -energy, unit * jnp.exp(log_d), jnp.asarray(True))


def _blocks(for_d: np.ndarray, for_f: np.ndarray) -> np.ndarray:
    corner = np.zeros((len(for_d), len(for_f)))
    return np.block([[for_d, corner], [corner.T, for_f]])


def _solve(
    likelihood: Likelihood, splines: list[Splines], curvature: np.ndarray, lag: int
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The coefficients of ln D and of F, and two estimates of their covariance."""
    # A straight ln D and a harmonic F cost nothing.
    rough, k = (splines[0].roughness(2), splines[1].roughness(3)), len(curvature)
    vague = _blocks(
        *(np.eye(s.size) / (s.size * v**2) for s, v in zip(splines, _VAGUE, strict=True))
    )

    def penalty_of(a: float, b: float) -> np.ndarray:
        return _blocks(a * rough[0], b * rough[1]) + vague

    def climb(theta: np.ndarray, penalty: np.ndarray, curvature: np.ndarray) -> tuple[Any, float]:
        def objective(theta: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = likelihood(theta)
            return value - float(theta @ penalty @ theta) / 2, slope - penalty @ theta

        theta = optimise.climb(objective, theta, curvature + penalty)
        return theta, np.sum(
            (optimise.whitening(curvature + penalty)[0].T @ objective(theta)[1]) ** 2
        )

    theta, penalty = np.zeros(k), penalty_of(100, 1)
    scatter = curvature
    for _ in range(2):
        theta = climb(theta, penalty, curvature)[0]
        curvature = _positive(optimise.curvature_at(likelihood, theta, np.full(k, 1e-5)), penalty)
        scatter, slope = likelihood.score_covariance(theta, curvature, lag), likelihood(theta)[1]
        penalties = itertools.starmap(penalty_of, itertools.product(_STRENGTHS, repeat=2))
        scores = [(_held_out(theta, slope, curvature, scatter, p), p) for p in penalties]
        penalty = max(scores, key=lambda pair: pair[0])[1]
    theta, left = climb(theta, penalty, curvature)
    if not left < 0.1:
        checks.warn("fit_profile did not converge, so its curves are not to be trusted.")
    # The penalty counts as a prior, which allows for the bias that smoothing brings.
    inverse = np.linalg.inv(curvature + penalty)
    inflation = max(1, np.sum(inverse * scatter) / np.sum(inverse * curvature))
    return theta, [inverse @ (scatter + inflation * penalty) @ inverse, inflation * inverse]


def _positive(curvature: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    """Without the directions in which sparse data bend the likelihood the wrong way."""
    unit = np.sqrt(np.abs(np.diag(curvature)) + np.diag(penalty))
    values, vectors = np.linalg.eigh(curvature / unit / unit[:, None])
    return (vectors * np.maximum(values, 0)) @ vectors.T * unit * unit[:, None]


def _held_out(
    theta: np.ndarray, slope: np.ndarray, curvature: np.ndarray, scatter: np.ndarray, penalty: Any
) -> float:
    """The log-likelihood of each block under the fit to all others, summed, up to a constant.

    Each such fit is one Newton step from `theta`, so the sum needs only the blocks' scatter.
    """
    inverse = np.linalg.inv(curvature + penalty)
    step = inverse @ (slope - penalty @ theta)
    return slope @ step - step @ curvature @ step / 2 - np.sum(inverse * scatter)


def _support(
    x: np.ndarray, centres: np.ndarray, visits: np.ndarray, reach: float, period: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Which rows have data near them, and which are linked by data to the best sampled row."""
    gaps = np.abs(shortest(x[:, None] - centres, period))
    nearby = (gaps <= reach) @ visits
    known, piece = nearby > 0, np.cumsum(nearby == 0)
    if period is not None:
        piece[piece == piece[-1]] = 0
    if not known.all():
        ends = np.flatnonzero(np.diff(~known, prepend=False, append=False)).reshape(-1, 2)
        listed = ", ".join(f"{x[a]:.4g} to {x[b - 1]:.4g}" for a, b in ends[:4])
        checks.warn(
            f"There are no data from x = {listed}{', ...' * (len(ends) > 4)}. The profile is only "
            "filled in there, and its errors are infinite."
        )
    return known, known & (piece == piece[np.argmax(nearby)])
