"""Times and rates by quadrature. Sums run over logarithms, so high barriers do not overflow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp
from jax.typing import ArrayLike

from jaxmh._support.compiling import compiled, compiled_for_each
from jaxmh._support.derivatives import refuse_second_derivative
from jaxmh.analysis.line import Lattice, Line, checked_reactivity, lattice
from jaxmh.analysis.resolution import converged
from jaxmh.model import Model

_LOG_ZERO = -1e30  # It stands in for -inf, which would put NaN into derivatives.
_MODES, _MOST_SWEEPS = 4, 500  # Of the subspace iteration.


def mean_first_passage_time(
    model: Model,
    x0: ArrayLike,
    params: Any = None,
    *,
    target: ArrayLike,
    reactivity: ArrayLike | None = None,
    n_cells: int | None = None,
) -> Array:
    """The mean time from `x0` to the position `target`; on a periodic box, by either way round.

    Args:
        model: A model of a scalar x, with a finite `Box`.
        x0: The starting point.
        params: The model's parameters.
        target: The position to be reached.
        reactivity: If given, the target is a wall that absorbs the flux `reactivity c`, where c is
            the concentration there. By default it absorbs every path that reaches it.
        n_cells: The number of cells of the quadrature. By default it is raised from 4000 until the
            answer has converged.

    Returns:
        The mean time. It is infinite if a mask is in the way, or a zero of D that no path reaches.

    Example:
        >>> model = jaxmh.Model(lambda x, p: 0.5, domain=jaxmh.Box(0, 1))
        >>> round(float(jaxmh.analysis.mean_first_passage_time(model, 0.0, target=1.0)), 4)
        1.0
    """
    line = Line("mean_first_passage_time", model, params)
    start, end = line.start(x0), line.point("target", target, masked=True)
    rate = None if reactivity is None else checked_reactivity(reactivity, (), "one number")
    return converged("mean_first_passage_time", _passage_time, (line, start, end, rate), n_cells)


def permeability(
    model: Model,
    params: Any = None,
    *,
    reference: ArrayLike | None = None,
    n_cells: int | None = None,
) -> Array:
    """The permeability of the whole box: `1 / integral of rho(reference) / (rho D)`.

    This is the inhomogeneous solubility-diffusion model. Any membranes add their resistance in
    series.

    Args:
        model: A model of a scalar x, with a finite `Box`.
        params: The model's parameters.
        reference: A position in the bulk. By default it is the lower end of the box.
        n_cells: As in `mean_first_passage_time`.

    Returns:
        The permeability, a length over a time. It is 0 if no path can cross the box.
    """
    line = Line("permeability", model, params)
    bulk = line.point("reference", line.bounds[0] if reference is None else reference)
    return converged("permeability", _permeability, (line, bulk), n_cells)


def effective_diffusivity(model: Model, params: Any = None, *, n_cells: int | None = None) -> Array:
    """The long-time D in a medium of which the box is one period (Lifson and Jackson).

    Args:
        model: A model of a scalar x, with a finite `Box`.
        params: The model's parameters.
        n_cells: As in `mean_first_passage_time`.

    Returns:
        `1 / (mean(rho) mean(1 / (rho D)))`, with any membranes in series. It is 0 if no path can
        cross the box.

    Example:
        >>> model = jaxmh.Model(
        ...     lambda x, p: 1.0, lambda x, p: -jnp.cos(x), jaxmh.Box(0, 2 * jnp.pi, periodic=True)
        ... )
        >>> round(float(jaxmh.analysis.effective_diffusivity(model)), 4)
        0.6239
    """
    line = Line("effective_diffusivity", model, params)
    return converged("effective_diffusivity", _effective, line, n_cells)


def spectral_gap(model: Model, params: Any = None, *, n_cells: int | None = None) -> Array:
    """The slowest rate at which a density relaxes to equilibrium.

    Where two modes share that rate, as on a flat ring, the derivative is that of one of them. A
    second derivative is refused.

    Args:
        model: A model of a scalar x, with a finite `Box`.
        params: The model's parameters.
        n_cells: As in `mean_first_passage_time`.

    Returns:
        The rate, which is 0 if a mask cuts the box in two.
    """
    line = refuse_second_derivative(
        Line("spectral_gap", model, params),
        "spectral_gap has first derivatives only, because it holds the slowest mode fixed. For a "
        "second one, take finite differences of the gradient.",
    )
    return converged("spectral_gap", lambda line, n: _gap(lattice(line, n)), line, n_cells)


def _floored(logs: Array) -> Array:
    return jnp.where(logs == -jnp.inf, _LOG_ZERO, logs)


def _log_cumsum(logs: Array, reverse: bool = False) -> Array:
    """`lax.cumlogsumexp` along the last axis, in a form whose derivative compiles quickly."""
    top = lax.stop_gradient(lax.cummax(logs, logs.ndim - 1, reverse))

    def add(carry: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[Any, Array]:
        total = carry[0] * jnp.exp(carry[1] - row[1]) + jnp.exp(row[0] - row[1])
        return (total, row[1]), total

    first = jnp.zeros_like(top[..., 0]), top[..., -1 if reverse else 0]
    return jnp.log(lax.scan(add, first, (logs.T, top.T), reverse=reverse)[1].T) + top


def _totals(line: Line, n: int) -> tuple[Array, Array, Array]:
    """The logarithms of the box's mass and resistance, and whether no path crosses it."""
    nodes = line.nodes(*line.bounds, n)
    mass, resistance = (
        logsumexp(_floored(a)) for a in (nodes.integral(nodes.log_density), nodes.resistance())
    )
    return mass, resistance, jnp.any(nodes.impassable)


@compiled_for_each(1)
def _permeability(inputs: tuple[Line, Array], n: int) -> Array:
    line, bulk = inputs
    _, resistance, blocked = _totals(line, n)
    value = jnp.exp(-resistance - line.at(bulk)[0] - jnp.log(line.length))
    return jnp.where(blocked, 0, value) + 0 * bulk


@compiled_for_each(1)
def _effective(line: Line, n: int) -> Array:
    mass, resistance, blocked = _totals(line, n)
    stretch = (line.bounds[1] - line.bounds[0]) / line.length
    return jnp.where(blocked, 0, stretch**2 * jnp.exp(-mass - resistance))


@compiled_for_each(1)
def _passage_time(inputs: tuple[Line, Array, Array, Array | None], n: int) -> Array:
    """The mean time: the mass that is visited, over the conductance from x0 to the target.

    Both are summed over the two sides of x0.
    """
    line, x0, target, reactivity = inputs
    low, high = line.bounds
    if line.periodic:
        behind = target + jnp.where(target > x0, low - high, high - low)
    else:
        behind = jnp.where((target > x0) | (x0 == target) & (x0 == high), low, high)

    def side(end: Array, absorbs: Array) -> tuple[Array, Array]:
        nodes = line.nodes(x0, end, n)
        mass = _floored(nodes.integral(nodes.log_density))
        resistance = _floored(nodes.resistance())
        at_wall = jnp.asarray(_LOG_ZERO, resistance.dtype)
        if reactivity is not None:
            at_wall = line.log_wall_resistance(end, jnp.where(end == x0, behind, x0), reactivity)
            absorbs &= at_wall != jnp.inf
            at_wall = jnp.where(jnp.isinf(at_wall), _LOG_ZERO, at_wall)
        beyond = _log_cumsum(jnp.append(resistance, at_wall), reverse=True)
        # The chance of getting back to x0 before the end, from the middle of each piece.
        back = jnp.logaddexp(beyond[:-1], beyond[1:]) - np.log(2) - beyond[0]
        walled = jnp.cumsum(nodes.blocked) > 0
        absorbs &= ~jnp.any(nodes.impassable)
        back = jnp.where(absorbs, back, jnp.where(walled, _LOG_ZERO, 0))
        return logsumexp(mass + back), jnp.where(absorbs, -beyond[0], _LOG_ZERO)

    visited, conductance = jax.vmap(side)(
        jnp.stack([target, behind]), jnp.array([True, line.periodic])
    )
    time = jnp.exp(logsumexp(visited) - logsumexp(conductance) + 2 * jnp.log(line.length))
    return jnp.where((x0 == target) & (reactivity is None), 0, time) + 0 * (x0 + target)


class _Iteration(NamedTuple):
    """The state of the subspace iteration that finds the slowest mode."""

    subspace: Array  # Its rows span the subspace.
    mode: Array
    residual: Array
    n_sweeps: Any


@compiled
def _gap(cells: Lattice) -> Array:
    """One over the top eigenvalue of the Green's function on faces, which is well conditioned.

    Between walls that is `G[j, k] = sqrt(R[j] R[k]) below[j] above[k]` for `j <= k`, with R a
    face's resistance and the shares of the mass on either side. A ring is cut at its hardest
    face, and the flux that runs all the way round is projected out.
    """
    mass, resistance, closed = cells.generator
    n = len(mass)
    shift = n - 1 - jnp.argmax(jnp.where(closed, jnp.inf, resistance))
    mass, resistance, closed = (jnp.roll(a, shift) for a in (_floored(mass), resistance, closed))
    total = logsumexp(mass)
    below = _log_cumsum(mass - total)
    above = jnp.append(_log_cumsum(mass - total, reverse=True)[1:], _LOG_ZERO)
    severed = jnp.any(closed & (below > _LOG_ZERO / 2) & (above > _LOG_ZERO / 2))
    resistance = jnp.where(closed, _LOG_ZERO, resistance)
    scale = lax.stop_gradient(jnp.max(resistance + below + above))
    a, b = ((resistance - scale) / 2 + share for share in (below, above))
    loop = jnp.where(closed[-1], 0, jnp.exp((resistance - logsumexp(resistance)) / 2))

    def green(v: Array, a: Array, b: Array, loop: Array) -> Array:
        v = v - loop * jnp.sum(loop * v)
        parts = jnp.stack([v, -v])
        logs = jnp.where(parts > 0, jnp.log(jnp.where(parts > 0, parts, 1)), _LOG_ZERO)
        sums = jnp.exp(b[None] + _log_cumsum(a[None] + logs))
        sums += jnp.exp(a[None] + _log_cumsum(b[None] + logs, reverse=True))
        w = sums[0] - sums[1] - jnp.exp(a + b) * v
        return w - loop * jnp.sum(loop * w)

    def sweep(state: _Iteration) -> _Iteration:
        basis = jnp.linalg.qr(state.subspace.T)[0].T
        image = jax.vmap(lambda v: green(v, *lax.stop_gradient((a, b, loop))))(basis)
        values, vectors = jnp.linalg.eigh(jnp.matmul(basis, image.T, precision="highest"))
        mode, mapped = (jnp.sum(vectors[:, -1:] * rows, axis=0) for rows in (basis, image))
        residual = jnp.linalg.norm(mapped / values[-1] - mode)
        return _Iteration(image, mode, residual, state.n_sweeps + 1)

    def goes_on(state: _Iteration) -> Array:
        # The eigenvalue's error is of the order of the residual's square.
        return (state.residual**2 > jnp.finfo(a.dtype).eps / 10) & (state.n_sweeps < _MOST_SWEEPS)

    start = jnp.asarray(np.random.default_rng(0).normal(size=(min(_MODES, n), n)), float)
    mode = lax.while_loop(goes_on, sweep, _Iteration(start, start[0], jnp.ones(()), 0)).mode
    slowest = jnp.sum(mode * green(mode, a, b, loop)) / jnp.sum(mode * mode)
    gap = jnp.exp(-jnp.log(slowest) - scale - total - 2 * jnp.log(cells.length))
    return jnp.where(severed, 0, gap)
