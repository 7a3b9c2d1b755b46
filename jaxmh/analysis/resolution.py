"""Every answer is computed at two resolutions, so that one that has not converged is noticed."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmh._support import checks
from jaxmh._support.pytrees import is_inside_trace
from jaxmh.analysis.arrays import constant, namespace, numpy_or_compiled

N_CELLS = 4000
MOST_CELLS = 64 * N_CELLS  # The limit for a number of cells that the user has not fixed.
_MOST_GROWTH = 8  # Of a size in one refinement. A large error says little of the size it needs.

# Thresholds for the relative change of an answer between two resolutions.
REFINE_ABOVE = 3e-3  # Sizes that the user has not fixed are raised until the change is less.
WARN_ABOVE = 1e-2  # A larger change draws a warning.
# Under `jit` or `vmap`, which can neither refine nor warn, a larger change gives NaN.
NAN_ABOVE = 5e-2


def cell_count(n_cells: Any) -> int:
    return checks.count("n_cells", n_cells, 2, 10**7)


def halved(size: int, least: int = 2) -> int:
    """The size to compare with: half of this one, or twice if that would be too few."""
    return size // 2 if size // 2 >= least else 2 * size


def refine(
    error_at: Callable[[int], Any],
    size: int,
    most: float,
    growth: int | None = None,
    tolerance: float = REFINE_ABOVE,
) -> tuple[int, float]:
    """Raise a size, to `most` at most, until its error is within the tolerance. Return both.

    By default it grows by the power of two that should suffice for an error of second order.
    """
    while (error := float(error_at(size))) > tolerance:
        factor = growth or 2 ** math.ceil(math.log2(min(error / tolerance, _MOST_GROWTH**2)) / 2)
        if size * factor > most:
            break
        size *= factor
    return size, error


def converged(
    name: str, compute: Callable[[Any, int], Array], inputs: Any, n_cells: int | None
) -> Array:
    """Return `compute(inputs, n_cells)`, after comparing it with the result on fewer cells.

    If `n_cells` is `None`, the cells are refined until the two agree. If they still differ, this
    warns. Inside a trace it can do neither, and a gross difference gives NaN unless `n_cells` is
    given.
    """
    first = N_CELLS if n_cells is None else cell_count(n_cells)
    values = constant(inputs)  # Under `grad` alone these are concrete.
    if is_inside_trace(values):
        value = compute(inputs, first)
        if n_cells is not None:
            return value
        change = _change(constant(value), compute(values, halved(first)))
        return value * jnp.where(change > NAN_ABOVE, jnp.nan, 1.0)
    on = functools.cache(functools.partial(compute, values))

    def before(n: int) -> int:
        """An integral that diverges slowly shows only over a long stride, so none is halved."""
        return halved(n) if n == first else n // _MOST_GROWTH

    most = MOST_CELLS if n_cells is None else first
    n, change = refine(lambda n: _change(on(n), on(before(n))), first, most, _MOST_GROWTH)
    if change > WARN_ABOVE:
        checks.warn(
            f"{name} has not converged: it is {on(n):.4g} on {n} cells, and {on(before(n)):.4g} on "
            f"{before(n)}. Raise n_cells, or narrow the Box. If that does not settle it, D or rho "
            "falls to 0 somewhere, and the integral may diverge."
        )
    return compute(inputs, n) if is_inside_trace(inputs) else jnp.asarray(on(n), float)


@numpy_or_compiled
def _change(fine: Array, coarse: Array) -> Array:
    """The relative difference. With a NaN it exceeds no threshold, so the NaN is returned as is."""
    xp = namespace(fine, coarse)
    ratio = xp.minimum(fine, coarse) / xp.where(fine == coarse, 1, xp.maximum(fine, coarse))
    return xp.where(fine == coarse, 0, 1 - ratio)
