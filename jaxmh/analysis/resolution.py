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
    answer = functools.cache(functools.partial(compute, inputs))

    @functools.cache
    def both(n: int) -> tuple[Array, Array]:
        """An integral that diverges slowly shows best over the whole stride of a refinement."""
        coarse = compute(values, halved(n)) if n == first else answer(n // _MOST_GROWTH)
        return constant((answer(n), coarse))

    if is_inside_trace(values):
        is_poor = n_cells is None and _change(*both(first)) > NAN_ABOVE
        return answer(first) * jnp.where(is_poor, jnp.nan, 1.0)
    most = MOST_CELLS if n_cells is None else first
    n, change = refine(lambda n: _change(*both(n)), first, most, _MOST_GROWTH)
    if change > WARN_ABOVE:
        fine, coarse = both(n)
        checks.warn(
            f"{name} has not converged: it is {fine:.4g} on {n} cells, and {coarse:.4g} on fewer. "
            "Raise n_cells, or narrow the Box. If that does not settle it, D or rho falls to 0 "
            "somewhere, and the integral may diverge."
        )
    return jnp.asarray(answer(n), float)


@numpy_or_compiled
def _change(fine: Array, coarse: Array) -> Array:
    """The relative difference. With a NaN it exceeds no threshold, so the NaN is returned as is."""
    xp = namespace(fine, coarse)
    ratio = xp.minimum(fine, coarse) / xp.where(fine == coarse, 1, xp.maximum(fine, coarse))
    return xp.where(fine == coarse, 0, 1 - ratio)
