"""The density at a later time, by conservative finite volumes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxmh._support import checks
from jaxmh._support.derivatives import refuse_derivative, refuse_second_derivative
from jaxmh._support.pytrees import is_inside_trace, is_traced, replace
from jaxmh.analysis.arrays import as_float, constant, namespace, numpy_or_compiled
from jaxmh.analysis.generator import from_halves
from jaxmh.analysis.line import Line, checked_reactivity
from jaxmh.analysis.quadrature import equal_edges, whole
from jaxmh.analysis.resolution import N_CELLS, WARN_ABOVE, cell_count, halved
from jaxmh.analysis.riding_cells import onto_fixed_cells, onto_riding_cells
from jaxmh.analysis.solver import (
    N_STEPS,
    NARROWEST,
    Problem,
    discrepancy,
    solve_controlled,
    width_in_cells,
)
from jaxmh.engine.backend import compiled_quickly
from jaxmh.engine.staging import Staged
from jaxmh.model import Model
from jaxmh.switches.deterministic import frame_on_line
from jaxmh.switches.survey import Readings


class Density(NamedTuple):
    """A probability density on equal cells.

    Attributes:
        x: The centres of the cells.
        pdf: The mean density in each.
    """

    x: Float[Array, " cells"]
    pdf: Float[Array, " cells"]

    @property
    def mass(self) -> Array:
        """The integral of the density: below 1 if walls have absorbed some."""
        return jnp.sum(self.pdf) * (self.x[-1] - self.x[0]) / (len(self.x) - 1)

    def expect(self, f: Callable[[Any], Any]) -> Any:
        """The mean of `f(x)` over the surviving paths. f takes one point, and returns a pytree."""
        x, pdf = self.x, self.pdf
        staged = Staged("f", checks.function("f", f, "x"), jax.ShapeDtypeStruct((), x.dtype))
        if is_traced(staged):  # A parameter may move a jump of f, so the cells ride with it.
            half = (x[-1] - x[0]) / (2 * len(x) - 2)
            ends = x[0] - half, x[-1] + half
            if (frame := frame_on_line(_readings_of_f, staged, *ends)) is not None:
                x, pdf = x + frame.shifts(x), onto_riding_cells(pdf, frame, *ends)
        return jax.tree.map(lambda leaf: _mean(pdf, leaf), jax.vmap(f)(x))


def _readings_of_f(f: Staged, x: Array) -> Readings:
    return Readings(jax.tree.map(jnp.real, f(x)))


@numpy_or_compiled
@compiled_quickly
def _mean(pdf: Array, values: Array) -> Array:
    with jax.numpy_dtype_promotion("standard"):  # f may give booleans or complex numbers.
        dtype = jnp.result_type(pdf, values)
    values = values.astype(dtype)
    weights = (pdf / jnp.sum(pdf)).astype(dtype).reshape(-1, *[1] * (values.ndim - 1))
    return jnp.sum(weights * jnp.where((weights == 0) & ~jnp.isfinite(values), 0, values), 0)


def fokker_planck(
    model: Model,
    x0: ArrayLike | Density | Callable[[Any], Any],
    params: Any = None,
    *,
    t: ArrayLike,
    n_cells: int | None = None,
    n_steps: int | None = None,
    reactivity: tuple[ArrayLike, ArrayLike] | None = None,
) -> Density:
    """Solve `dp/dt = div(D rho grad(p / rho))` on the model's box, by Crank-Nicolson.

    It conserves mass and holds rho stationary. It is of second order in the cell width and the
    time step, wherever D or rho jump. It compares its answer with coarser ones: a size that you
    leave out is raised until they agree, and one that you give draws a warning if they do not.

    Args:
        model: A model of a scalar x, with a finite `Box`.
        x0: A point, or a density that need not be normalised: a function of x, a `Density`, or
            an array with a value for each cell.
        params: The model's parameters.
        t: The time.
        n_cells: The number of cells. By default the result has 4000, or as many as `x0`.
        n_steps: The number of time steps; by default 200 or more. The first two are damped, so
            that a point does not ring.
        reactivity: For the lower and the upper wall, the outward flux over the density there: 0
            reflects, and `inf` absorbs all. The result's `mass` is then the survival.

    Returns:
        The density at time `t`, on equal cells.

    Example:
        >>> model = jaxmh.Model(lambda x, p: 2 + jnp.sin(x), domain=jaxmh.Box(-15, 15))
        >>> round(float(jaxmh.analysis.fokker_planck(model, 0.0, t=1.0).expect(jnp.square)), 3)
        3.751
    """
    start: Any = x0.pdf if isinstance(x0, Density) else x0
    function = None
    if callable(x0):
        density = checks.function("x0", x0, "x")
        function = Staged("x0", lambda x: jnp.asarray(density(x), float), as_float(0))
    line, time = _fixed_line("fokker_planck", model, params, function), checks.real("t", t)
    if time.shape != () or not (is_traced(time) or 0 <= time < np.inf):
        raise ValueError(f"t must be one finite time, 0 or later, not {t}. Sweep with jax.vmap.")
    if reactivity is not None and line.periodic:
        raise ValueError("reactivity is that of the Box's two walls, but a ring has none.")
    rates = checked_reactivity(reactivity, (2,), "a pair for the two walls")
    given = None if callable(x0) or np.ndim(start) == 0 else len(start)
    n_shown = cell_count((given or N_CELLS) if n_cells is None else n_cells)
    if function is not None:
        start = function
    elif given is None:
        start = refuse_second_derivative(
            line.start(start),
            "fokker_planck shares a point between two cells, and so has no second derivative in "
            "x0. Start from a narrow density, or take finite differences of the gradient.",
        )
    elif np.shape(start) == (n_shown,):
        start = as_float(checks.real("x0", start))
    else:
        raise ValueError(
            f"x0 has shape {np.shape(start)}: give one point, or one value for each of {n_shown} "
            "cells."
        )
    problem = Problem(line, start, as_float(time), rates)
    sizes = n_shown, N_STEPS if n_steps is None else checks.count("n_steps", n_steps, least=1)
    mass = solve_controlled(problem, sizes, (n_cells is None and given is None, n_steps is None))
    result = jax.device_put(density_of(line, mass, n_shown, reactivity is None))
    if not same_cells(x0, result):
        raise ValueError(f"x0 is a Density on other cells than those of {model.domain}.")
    if given is None and not is_traced(time) and time > 0:
        _warn_if_narrow("fokker_planck", result)
    return result


def equilibrium(model: Model, params: Any = None, *, n_cells: int = N_CELLS) -> Density:
    """The equilibrium density: rho, normalised, on the cells of `fokker_planck`.

    Args:
        model: A model of a scalar x, with a finite `Box`.
        params: The model's parameters.
        n_cells: The number of cells. It warns if they do not resolve rho.

    Returns:
        The mean of the normalised rho over each cell.
    """
    line, n_cells = _fixed_line("equilibrium", model, params), cell_count(n_cells)

    def masses(n: int) -> Array:
        shares = _shares(from_halves(whole(line, 2 * n), line.periodic).log_mass)
        return onto_fixed_cells(shares, line.frame, *line.bounds)

    result = jax.device_put(density_of(line, mass := masses(n_cells), n_cells))
    if not is_inside_trace(line) and not _warn_if_narrow("equilibrium", result):
        coarse = masses(halved(n_cells))
        if (change := discrepancy(mass, coarse)) > WARN_ABOVE:
            checks.warn(
                f"equilibrium has not converged: it changes by {change:.1%} on half the cells, and "
                "its error may be many times that. Raise n_cells. If that does not settle it, "
                "rho is singular, and may have no finite integral."
            )
    return result


def _fixed_line(name: str, model: Model, params: Any, start: Staged | None = None) -> Line:
    line = Line(name, model, params, start)
    domain = refuse_derivative(
        line.model.domain,
        f"{name} has no derivative in the bounds of the Box, which move all of its cells. Rescale "
        "x so that the box is fixed and D carries the length, or use finite differences.",
    )
    return replace(line, model=replace(line.model, domain=domain))


def _warn_if_narrow(name: str, density: Density) -> bool:
    if is_traced(density):
        return False
    width = width_in_cells(density.pdf)
    if width < NARROWEST:
        checks.warn(
            f"The density from {name} is only {width:.1f} cells wide, so its moments are poor. "
            "Narrow the Box, or raise n_cells."
        )
    return bool(width < NARROWEST)


def same_cells(a: Any, b: Any) -> bool:
    """False only if both have cell centres `x`, and those are known to differ."""
    if not (hasattr(a, "x") and hasattr(b, "x")) or is_traced((a.x, b.x)):
        return True
    return a.x.shape == b.x.shape and np.allclose(a.x, b.x, rtol=0, atol=1e-5 * np.ptp(a.x))


@numpy_or_compiled
def _shares(log_mass: Array) -> Array:
    mass = namespace(log_mass).exp(log_mass - constant(log_mass).max())
    return mass / mass.sum()


def density_of(line: Line, mass: Array, n: int, is_conserved: bool = True) -> Density:
    """The `Density` of these cell masses, merged into `n` cells."""
    centres = equal_edges(*line.bounds, 2 * n)[1::2]
    return Density(centres, _pdf(mass, line.length, n, is_conserved))


@functools.partial(numpy_or_compiled, static=(2, 3))
def _pdf(mass: Array, length: Array, n: int, is_conserved: bool) -> Array:
    """Negative masses are set to 0. They are rounding errors, or have already drawn a warning."""
    mass = mass.reshape(n, -1).sum(axis=1)
    mass = namespace(mass).where(mass < 0, 0, mass)
    return mass / (mass.sum() if is_conserved else 1) * n / length
