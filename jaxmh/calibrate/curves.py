"""Fit ln D and F as penalised splines under the propagator's likelihood, refining as needed."""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh._support.compiling import compiled
from jaxmh.calibrate import errors, penalised
from jaxmh.calibrate.first_frames import FirstFrames, OnSplines
from jaxmh.calibrate.likelihood import Likelihood
from jaxmh.calibrate.penalised import RULES, Curves
from jaxmh.calibrate.propagated import Grid
from jaxmh.calibrate.smoothness import Quadratic
from jaxmh.calibrate.splines import Splines
from jaxmh.calibrate.steps import Steps
from jaxmh.calibrate.windows import WindowGrids
from jaxmh.domain import Box

# Where counts were cut, F outside the bins is a jump and a slope. These are the prior standard
# deviations of the jump, and of the change over one step, in kT.
_BEYOND_THE_CUT = (3.0, 1.0)
# The range of the first number of spline pieces, which grows as the cube root of the count.
_FIRST_PIECES = (8, 40)
_MOST_PIECES = 100  # A piece spans two rows of the table.
_SHORTEST_PIECE = 0.75  # For ln D, in step lengths: the steps average over anything finer.
_ILL_POSED = 1e-3  # A relative singular value: the first guess leaves out splines it hardly sees.
_DIRECTIONS = 8  # Derivatives in one call. A fixed number lets every basis share compiled code.
# A combination of splines counts as 0 on a grid if its relative squared norm there is smaller.
_UNSEEN = 1e-13
_NEGLIGIBLE = 1e-7  # A transition this unlikely adds nothing to the information.


class Problem(NamedTuple):
    """The data of a spline fit under the propagator's likelihood."""

    likelihood: Likelihood
    box: Box
    steps: Steps
    lag: int
    typical_diffusivity: float  # ln D is counted from this.
    rough_energy: tuple[np.ndarray, np.ndarray] | None = None  # Positions and F, if it is biased.
    first: FirstFrames | None = None

    @property
    def grids(self) -> list[Grid]:
        transitions = self.likelihood.transitions
        return (
            transitions.grids if isinstance(transitions, WindowGrids) else [cast(Grid, transitions)]
        )

    @property
    def points(self) -> np.ndarray:
        return np.concatenate([cells.points.ravel() for cells in self.grids])


class _Part(NamedTuple):
    """One grid, with the few combinations of spline coefficients that affect it."""

    cells: Grid
    counts: Any
    directions: np.ndarray  # (combinations, ln D and F at its points)
    combinations: np.ndarray  # (combinations, coefficients)


def fit_curves(
    problem: Problem, centre: float | None = None, start: Curves | None = None
) -> Curves:
    """Fit both curves, and refit with more pieces while the data determine most coefficients.

    With `centre`, the curves are symmetric about it. `start` is an earlier fit to begin from.
    """
    length, points = float(problem.box.upper - problem.box.lower), problem.points
    # The density shows F in any detail. D shows only through steps.
    finest = round(length / (_SHORTEST_PIECE * problem.steps.small))
    most = np.array([np.clip(finest, _FIRST_PIECES[0], _MOST_PIECES), _MOST_PIECES])
    first = int(np.clip(1.5 * problem.likelihood.counts.sum() ** (1 / 3), *_FIRST_PIECES))
    pieces = np.minimum(first, most)
    guess = _first_guess(problem) if start is None else start.bases(points) @ start.local.theta
    while True:
        for_d, for_f = (
            Splines(problem.box, n, rule.order, centre)
            for n, rule in zip(pieces, RULES, strict=True)
        )
        fits = _fits_on(problem, (for_d, for_f), guess)
        curves = next(fits)
        needs_more = penalised.saturated(curves) & (pieces < most)
        if not needs_more.any():
            return [curves, *fits][-1]
        finer = np.minimum(np.ceil(penalised.FINER * pieces).astype(int), most)
        pieces = np.where(needs_more, finer, pieces)
        guess = curves.bases(points) @ curves.local.theta


def _first_guess(problem: Problem) -> np.ndarray:
    """ln D from the size of the steps, and F from the density if that is likelier than flat."""
    grids, steps, points = problem.grids, problem.steps, problem.points
    if not len(steps.centre):
        return np.zeros((2, points.size))
    log_d = np.log(steps.size**2 / (2 * grids[0].lag_time * problem.typical_diffusivity))
    from_density = steps.centre, np.log(steps.share.max() / steps.share)
    log_d = np.interp(points, steps.centre, log_d)
    energy, weights = (
        np.interp(points, *problem.rough_energy or from_density),
        problem.likelihood.weights,
    )

    def value(curves: np.ndarray) -> float:
        each = zip(grids, np.split(curves, len(grids), axis=1), strict=True)
        terms = [_along(problem, g, c.ravel(), np.zeros((1, c.size)))[0] for g, c in each]
        return float(weights @ np.concatenate(terms))

    return max(np.stack([log_d, 0 * energy]), np.stack([log_d, energy]), key=value)


def _fits_on(
    problem: Problem, splines: tuple[Splines, Splines], guess: np.ndarray
) -> Iterator[Curves]:
    """Yield successively better fits on these splines, starting from the curves `guess`."""
    x = problem.points
    outside, outside_spreads = _beyond_the_cut(problem)
    bases = splines[0].at(x), np.hstack([splines[1].at(x), outside])
    least = errors.least_inflation(problem.likelihood.block_sizes, problem.lag)
    nearest = (np.linalg.lstsq(b, c, _ILL_POSED)[0] for b, c in zip(bases, guess, strict=True))
    n_blocks = problem.likelihood.counts.shape[0]
    first = problem.first and OnSplines(problem.first, splines[1].sparse_at, n_blocks)
    expand = functools.partial(_expansion, problem, list(_parts(problem, bases)), first)
    theta, others = np.concatenate(list(nearest)), (np.zeros(0), outside_spreads)
    return penalised.fits(expand, theta, splines, others, least)


def _beyond_the_cut(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Basis functions for F outside the counted bins, and their prior standard deviations."""
    cells, step = problem.grids[0], problem.steps.large
    if cells.is_counted is None:
        return np.zeros((problem.points.size, 0)), np.zeros(0)
    counted = np.flatnonzero(cells.is_counted)
    low, high = cells.edges[[counted[0], counted[-1] + 1]]
    depth = np.maximum(
        np.column_stack([low - cells.points.ravel(), cells.points.ravel() - high]), 0
    )
    return np.hstack([depth > 0, depth / step]), np.repeat(_BEYOND_THE_CUT, 2)


@compiled
def _slopes(cells: Grid, curves: Array, directions: Array) -> tuple[Array, Array]:
    """The log-probabilities for ln D and F at the cells' points, and their derivatives."""

    def log_probabilities(curves: Array) -> Array:
        log_diffusivity, energy = curves.reshape(2, *cells.points.shape)
        return cells.log_probabilities_of(-energy, jnp.exp(log_diffusivity))

    def along(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(log_probabilities, (curves,), (direction,))

    return jax.vmap(along, out_axes=(None, 0))(directions)


def _along(
    problem: Problem, cells: Grid, curves: np.ndarray, directions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`_slopes` for up to `_DIRECTIONS` directions, with ln D counted from the typical one."""
    origin = np.repeat([math.log(problem.typical_diffusivity), 0], len(curves) // 2)
    padded = np.pad(directions, ((0, _DIRECTIONS - len(directions)), (0, 0)))
    terms, slopes = jax.device_get(_slopes(cells, origin + curves, padded))
    return terms, slopes[: len(directions)]


def _parts(problem: Problem, bases: tuple[np.ndarray, ...]) -> Iterator[_Part]:
    """For each grid, the combinations of coefficients along which it must be differentiated.

    A window overlaps few splines, so its cost does not grow with their total number.
    """
    from scipy.linalg import block_diag

    def seen(basis: np.ndarray) -> np.ndarray:
        squares, axes = np.linalg.eigh(basis.T @ basis)
        return axes[:, squares > _UNSEEN * squares.max()].T

    grids, counts = problem.grids, problem.likelihood.counts.tocsc()
    size = counts.shape[1] // len(grids)
    for i, own in enumerate(zip(*(np.split(basis, len(grids)) for basis in bases), strict=True)):
        combinations = np.asarray(block_diag(*map(seen, own)))
        directions = combinations @ np.asarray(block_diag(*own)).T
        yield _Part(grids[i], counts[:, i * size : (i + 1) * size], directions, combinations)


def _expansion(
    problem: Problem, parts: list[_Part], first: OnSplines | None, theta: np.ndarray
) -> Quadratic:
    """The log-likelihood to second order about `theta`, summed over the grids."""
    terms, values, block_slopes, information = zip(
        *(_expansion_of_part(problem, part, theta) for part in parts), strict=True
    )
    value, block_slopes = float(np.sum(values)), np.sum(block_slopes, axis=0)
    information = np.sum(information, axis=0)
    if first:
        value += first.add_to(theta, block_slopes, information)
    return Quadratic(
        theta,
        np.concatenate(terms),
        value if np.isfinite(value) else -np.inf,
        block_slopes.sum(axis=0),
        information,
        errors.block_scatter(problem.likelihood.block_sizes, block_slopes),
    )


def _expansion_of_part(problem: Problem, part: _Part, theta: np.ndarray) -> tuple[Any, ...]:
    """One grid's log-probabilities, log-likelihood, gradient by block and Fisher information."""
    cells, counts, directions, combinations = part
    weights, curves = counts.sum(axis=0), (combinations @ theta) @ directions
    cuts = np.arange(_DIRECTIONS, len(directions), _DIRECTIONS)
    batches = (_along(problem, cells, curves, each) for each in np.split(directions, cuts))
    terms, first = next(batches)
    starts = np.repeat(weights.reshape(cells.n_bins, -1).sum(axis=1), len(cells.moves))
    used = np.flatnonzero((weights > 0) | (starts > 0) & (terms > math.log(_NEGLIGIBLE)))
    slopes = np.vstack([first[:, used], *(batch[:, used] for _, batch in batches)])
    slopes = np.where(np.isfinite(slopes), slopes, 0)
    block_slopes = (counts[:, used] @ slopes.T) @ combinations
    slopes *= np.sqrt(np.nan_to_num(starts[used] * np.exp(terms[used])))
    information = combinations.T @ (slopes @ slopes.T) @ combinations
    return terms, weights[used] @ terms[used], block_slopes, information
