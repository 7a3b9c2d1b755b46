"""Times and rates of a model on a line."""

from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jaxmh._support.derivatives import refuse_second_derivative
from jaxmh.analysis import steady
from jaxmh.analysis.arrays import namespace
from jaxmh.analysis.generator import from_halves
from jaxmh.analysis.line import Line, checked_reactivity, log_wall_resistance
from jaxmh.analysis.quadrature import pieces, whole
from jaxmh.analysis.resolution import converged
from jaxmh.engine.backend import compiled_quickly
from jaxmh.model import Model

_logs_at = compiled_quickly(Line.at)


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
    rate = checked_reactivity(reactivity, (), "one number")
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
    return converged("spectral_gap", _gap, line, n_cells)


def _permeability(inputs: tuple[Line, Array], n: int) -> Array:
    line, bulk = inputs
    return steady.permeability(whole(line, n), _logs_at(line, bulk)[0], line.length) + 0 * bulk


def _effective(line: Line, n: int) -> Array:
    low, high = line.bounds
    return steady.effective_diffusivity(whole(line, n), (high - low) / line.length)


def _gap(line: Line, n: int) -> Array:
    return steady.gap(from_halves(whole(line, 2 * n), line.periodic), line.length)


def _passage_time(inputs: tuple[Line, Array, Array, Array | None], n: int) -> Array:
    line, x0, target, reactivity = inputs
    low, high = line.bounds
    xp = namespace(x0, target, low, high)
    if line.periodic:
        behind = target + xp.where(target > x0, low - high, high - low)
    else:
        behind = xp.where((target > x0) | (x0 == target) & (x0 == high), low, high)

    def end_resistance(end: Array) -> Any:
        if reactivity is None:
            return -xp.inf
        return log_wall_resistance(line, end, xp.where(end == x0, behind, x0), reactivity)

    sides = pieces(line, (x0, target, n), (x0, behind, n))
    at_ends = end_resistance(target), end_resistance(behind) if line.periodic else xp.inf
    has_arrived = (x0 == target) & (reactivity is None)
    return steady.passage_time(sides, at_ends, has_arrived, line.length) + 0 * (x0 + target)
