"""Every answer is computed at two resolutions, so that one that has not converged is noticed."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmh._support import checks
from jaxmh._support.pytrees import is_inside_trace, map_nodes, replace
from jaxmh.analysis.line import Line

N_CELLS = 4000
MOST_CELLS = 64 * N_CELLS  # The limit for a number of cells that the user has not fixed.

# Thresholds for the relative change of an answer between two resolutions.
REFINE_ABOVE = 3e-3  # Sizes that the user has not fixed are raised until the change is less.
WARN_ABOVE = 1e-2  # A larger change draws a warning.
# Under `jit` or `vmap`, which can neither refine nor warn, a larger change gives NaN.
NAN_ABOVE = 5e-2


def cell_count(n_cells: Any) -> int:
    return checks.count("n_cells", n_cells, 2, 10**7)


def halved(n_cells: int) -> int:
    return max(2, n_cells // 2)


def converged(
    name: str, compute: Callable[[Any, int], Array], inputs: Any, n_cells: int | None
) -> Array:
    """Return `compute(inputs, n_cells)`, after comparing it with the result on fewer cells.

    If `n_cells` is `None`, the cells are refined until the two agree. If they still differ, this
    warns. Inside a trace it can do neither, and a gross difference gives NaN unless `n_cells` is
    given.
    """
    n = N_CELLS if n_cells is None else cell_count(n_cells)
    values = lax.stop_gradient(inputs)  # Under `grad` alone these are concrete.
    merged = map_nodes(Line, lambda line: replace(line, is_coarse=np.True_), values)
    if is_inside_trace(values):
        value = compute(inputs, n)
        if n_cells is not None:
            return value
        change = _change(lax.stop_gradient(value), compute(merged, n))
        return value * jnp.where(change > NAN_ABOVE, jnp.nan, 1.0)
    coarse, fine = compute(merged, n), compute(values, n)
    while n_cells is None and _change(fine, coarse) > REFINE_ABOVE and n < MOST_CELLS:
        n *= 8
        coarse, fine = fine, compute(values, n)
    if _change(fine, coarse) > WARN_ABOVE:
        checks.warn(
            f"{name} has not converged: it is {fine:.4g} on {n} cells, and {coarse:.4g} on fewer. "
            "Raise n_cells, or narrow the Box. If that does not settle it, D or rho falls to 0 "
            "somewhere, and the integral may diverge."
        )
    return compute(inputs, n) if is_inside_trace(inputs) else fine


def _change(fine: Array, coarse: Array) -> Array:
    """The relative difference. With a NaN it exceeds no threshold, so the NaN is returned as is."""
    ratio = jnp.minimum(fine, coarse) / jnp.where(fine == coarse, 1, jnp.maximum(fine, coarse))
    return jnp.where(fine == coarse, 0, 1 - ratio)
