"""Maximum likelihood for any model."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmh._support import checks, tensors
from jaxmh._support.pytrees import is_float, is_traced, take_leaves
from jaxmh.calibrate import grid, optimise, propagator
from jaxmh.calibrate.data import Pairs, Transitions, check_data, pairs, shortest
from jaxmh.calibrate.likelihood import Likelihood, precise
from jaxmh.calibrate.screening import diffusivity_bound, tame
from jaxmh.domain import Box
from jaxmh.engine.staging import Staged, split_params, stage_fields
from jaxmh.model import (
    Model,
    check_model,
    check_point,
    diffusivity_at,
    drift_at,
    log_density_at,
    point_shape,
)

_IMPOSSIBLE = math.log(10 * propagator.FLOOR)


class Fit(NamedTuple):
    """The result of `fit`.

    Attributes:
        params: The best parameters, with float64 NumPy leaves.
        stderr: Their standard errors, from the scatter between blocks of the data; `inf` for a
            parameter that the data do not determine, and `None` for a leaf that is not a float.
        log_likelihood: At the best parameters.
        converged: Whether the optimiser reached a maximum that can be trusted. If not, it warns.
    """

    params: Any
    stderr: Any
    log_likelihood: float
    converged: bool


def fit(model: Model, params: Any, data: Transitions, *, cells_per_bin: int | None = None) -> Fit:
    """Fit every float in `params` by maximum likelihood. It warns if it does not converge.

    For a scalar x the likelihood is the Fokker-Planck propagator, which holds at any lag. In more
    dimensions it is the Gaussian of one Euler step, which needs steps that are short against
    changes of the model and the distance to a wall. It runs in float64, and cannot be traced.

    Args:
        model: The model.
        params: The first guess. Close over whatever is to stay fixed.
        data: The transitions.
        cells_per_bin: For counted data, use the plain nearest-neighbour lattice with so many cells
            in each bin; mcdiff's has 1. By default the width of a bin leaves no bias in D,
            though bins wider than a step bias a force in data far from equilibrium.

    Example:
        >>> track = jnp.cumsum(jax.random.normal(jax.random.key(0), (5000,)))
        >>> data = jaxmh.calibrate.transitions(track, dt=0.1)
        >>> result = jaxmh.calibrate.fit(jaxmh.Model(lambda x, p: p["D"]), {"D": 1.0}, data)
        >>> bool(abs(result.params["D"] - 5) < 3 * result.stderr["D"])
        True
    """
    check_model(model)
    check_data(data)
    if is_traced((model, params)):
        raise TypeError("fit cannot be traced: call it outside jit, vmap and grad.")
    if cells_per_bin is not None:
        cells_per_bin = checks.count("cells_per_bin", cells_per_bin, 1, 64)
        if data._counts is None:
            raise ValueError("cells_per_bin is for counted data. Tracks get bins of their own.")
    data, box = _for_model(data, model)
    seen = pairs(data)
    check_point(model, "a point of the data", seen.start.shape[1:], ", or pick one coordinate")
    if model.dim is None:
        seen = tame(seen, float(box.upper - box.lower) if box.periodic else None)
    seen = placed(seen, box)
    with precise():
        leaves, restore = split = split_params(params, np.float64)
        floats, put = take_leaves(leaves, [is_float(leaf) for leaf in leaves])
        if not floats:
            raise ValueError(f"params = {params!r} holds no float to fit. Write 1.0 for 1.")
        theta = np.concatenate([np.ravel(leaf) for leaf in floats])
        cuts = np.cumsum([leaf.size for leaf in floats])[:-1]

        def unravel(theta: Any, xp: Any = jnp) -> list[Any]:
            parts = zip(xp.split(theta, cuts), floats, strict=True)
            return [part.reshape(leaf.shape)[()] for part, leaf in parts]

        staged = stage_fields(model, np.zeros(point_shape(model)), split)
        both = staged, Staged("params", lambda theta: put(unravel(theta)), theta)
        theta, stderr, value, converged = _solve(both, theta, data, seen, box, cells_per_bin)
    blank = restore(put(unravel(stderr, np)))
    errors = jax.tree.map(lambda a: a if isinstance(a, np.ndarray | np.floating) else None, blank)
    return Fit(restore(put(unravel(theta, np))), errors, value, converged)


def _for_model(data: Transitions, model: Model) -> tuple[Transitions, Box]:
    frames, dim = data._frames, model.dim
    if dim and frames is not None and frames.ndim == 1 and len(frames) % (dim + 1) == 0:
        rows = frames.reshape(-1, dim + 1)
        if np.isnan(rows[:, -1]).all():  # The model declares that the array was (frames, dim).
            data = dataclasses.replace(data, _frames=rows[:, :-1])
    box = model.domain or Box(-np.inf, np.inf)
    check_period(data, box)
    return data, box


def check_period(data: Transitions, box: Box) -> None:
    if data._edges is not None and data.period is None and np.any(box.periodic):
        raise ValueError(f"The counts are not periodic, but the domain is {box}.")
    if data.period is not None and not (
        np.all(box.periodic) and np.allclose(box.upper - box.lower, data.period, 1e-4, 0)
    ):
        raise ValueError(f"The data have the period {data.period:g}, but the domain is {box}.")


def placed(seen: Pairs, box: Box) -> Pairs:
    """The pairs, wrapped into the box. A point behind a wall is an error."""
    low, high = np.asarray(box.lower), np.asarray(box.upper)
    slack = 1e-6 * np.abs(seen.start).max(axis=0)  # Positions may have been rounded to float32.

    def one(x: np.ndarray) -> np.ndarray:
        if np.any(box.periodic):
            origin, period = np.where(box.periodic, low, 0), np.where(box.periodic, high - low, 1)
            x = np.where(box.periodic, origin + (x - origin) % period, x)
        for index in np.argwhere((x < low - slack) | (x > high + slack))[:1]:
            raise ValueError(f"The data reach {x[index[0]]}, outside the domain, {box}.")
        return np.clip(x, low, high)

    return seen._replace(start=one(seen.start), end=one(seen.end))


def _solve(
    both: Any, theta: np.ndarray, data: Transitions, seen: Pairs, box: Box, per_bin: int | None
) -> tuple[np.ndarray, np.ndarray, float, bool]:
    from scipy import sparse

    period = np.where(box.periodic, np.subtract(box.upper, box.lower), 0)

    def gaussian(seen: Pairs) -> Likelihood:
        counts = sparse.csr_array((seen.weight, (seen.block, np.arange(len(seen.block)))))
        moves = shortest(seen.end - seen.start, period)
        return Likelihood(_gaussian, (*both, seen.start, moves, data.lag_time), counts)

    likelihood, offset, level, sound = None, 0.0, -1e300, True
    if both[0].dim is None:
        turn, bounds = float(period) or None, (float(box.lower), float(box.upper))
        steps, sound = grid.steps_of(seen, turn), diffusivity_bound(data, seen, turn) is None
        cells, counts, shift = grid.count(data, seen, bounds, bool(turn), steps, 5, per_bin)
        # Over a range of thousands of steps no cells resolve them, and the Gaussian is better.
        if data._counts is not None or cells.width < steps.large:
            cells.points = placed(seen._replace(start=cells.points, end=cells.points), box).start
            likelihood = Likelihood(_propagated, (*both, cells), counts)
            offset, level = shift, _IMPOSSIBLE
            if grid.is_coarse(steps, cells.width):
                sound = False
                checks.warn(grid.COARSE)
    rough = gaussian(Pairs(*(a[:: -(-len(seen.start) // 10**4)] for a in seen)))
    likelihood = likelihood or gaussian(seen)
    if (share := rough.share_below(theta, -1e300)) == 0:
        # Far from its top the propagator's likelihood is flat, and the Gaussian's is not.
        near = _maximise(rough, theta)[0]
        theta = near if likelihood(near)[0] > likelihood(theta)[0] else theta
    elif likelihood.share_below(theta, level) > 0:
        raise ValueError(
            f"With the first guess of params, D is not positive or rho is 0 at {share:.1%} of "
            "the data. Change params, or the model."
        )

    theta, curvature, converged = _maximise(likelihood, theta)
    if (share := likelihood.share_below(theta, level)) > 1e-2 or not converged:
        converged = False
        checks.warn(
            "fit did not converge, so its parameters and errors are not to be trusted. "
            + (f"The model cannot make {share:.0%} of the steps. " if share > 1e-2 else "")
            + "Try another first guess, fewer parameters, or logarithms for positive ones."
        )
    axes, unknown = optimise.whitening(curvature)
    inverse, scatter = axes @ axes.T, likelihood.score_covariance(theta, curvature, data.lag)
    variance = np.maximum(np.diag(inverse @ scatter @ inverse), np.diag(inverse))
    stderr = np.where(unknown, np.inf, np.sqrt(variance))
    value = likelihood(theta)[0]
    flat = np.diag(np.where(theta == 0, 0.1, theta / 10))[np.diag(curvature) == 0]
    if converged and any(
        abs(likelihood(theta + nudge)[0] - value) > 0.01 for nudge in [*flat, *-flat]
    ):
        sound = False
        checks.warn(
            "fit did not converge: a parameter has no derivative, as if it moved a jump. Scan it "
            "yourself, or smooth the jump."
        )
    return theta, stderr, value + offset, converged and sound


def _maximise(likelihood: Likelihood, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    curvature = optimise.curvature_at(likelihood, theta)
    for _ in range(12):
        before, theta = theta, optimise.climb(likelihood, theta, curvature)
        curvature = optimise.curvature_at(likelihood, theta)
        axes, slope = optimise.whitening(curvature)[0], likelihood(theta)[1]
        # A parameter with a slope and no curvature has run into a limit, such as D = 0.
        stuck = np.abs(slope * theta)[np.diag(curvature) == 0].sum() > 1e-3
        if np.sum((axes.T @ slope) ** 2) < 10 * optimise.FLAT and not stuck:
            return theta, curvature, bool(np.linalg.eigvalsh(axes.T @ curvature @ axes)[0] > -0.5)
        if np.array_equal(before, theta):
            break
    return theta, curvature, False


def _propagated(theta: Array, model: Model, unravel: Staged, cells: grid.Grid) -> Array:
    def at(x: Array, theta: Array) -> list[Array]:
        params = unravel(theta)
        fields = log_density_at, diffusivity_at
        return [jnp.vectorize(lambda x, f=f: f(model, x, params))(x) for f in fields]

    x = jnp.asarray(cells.points)
    log_density, diffusivity = at(x, lax.stop_gradient(theta))
    free = jnp.isfinite(log_density) & (diffusivity > 0) & (diffusivity < jnp.inf)
    # The model is differentiated at no masked point, whose NaN would spread.
    values = at(jnp.where(free, x, x.ravel()[jnp.argmax(free)]), theta)
    return propagator.log_probabilities(cells, values[0], values[1], free)


def _gaussian(
    theta: Array, model: Model, unravel: Staged, start: Array, moves: Array, lag_time: Array
) -> Array:
    params = unravel(theta)

    def one(pair: tuple[Array, Array]) -> Array:
        x, move = pair
        root = tensors.square_root(2 * lag_time * diffusivity_at(model, x, params))
        z = tensors.solve(root, move - lag_time * drift_at(model, x, params))
        log_q = -jnp.sum(z * z / 2 + jnp.log(tensors.diagonal(root) * math.sqrt(2 * math.pi)))
        return jnp.where(jnp.isfinite(log_density_at(model, x, params)), log_q, -jnp.inf)

    if len(start) <= 2**18:
        return jax.vmap(one)((start, moves))
    return lax.map(jax.checkpoint(one), (start, moves), batch_size=2**16)
