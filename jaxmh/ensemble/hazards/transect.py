"""The model, sampled along a line through a point.

The first samples are even. More follow, beside each edge of `fields.layers` and knot of a table.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh._support import tensors
from jaxmh._support.compiling import compiled
from jaxmh.engine import breakpoints
from jaxmh.step.transition import Diffusion

SAMPLES = 4096


class Transect(NamedTuple):
    """The model along one line. A masked sample has NaN for D."""

    t: np.ndarray  # The coordinate along the axis.
    diffusivity: np.ndarray  # The component of D along the axis.
    log_density: np.ndarray
    log_anisotropy: np.ndarray  # The logarithm of that over the geometric mean of D's diagonal.
    velocity: np.ndarray  # The component of any flow along the axis.
    distance: np.ndarray  # From the surface: infinite if there is none.


@compiled
def sample_line(
    diffusion: Diffusion, through: Array, is_along: Array, ends: Array, params: Any
) -> tuple[Array, ...]:
    """The columns of a `Transect` through a point, on the axis `is_along`, between two `ends`."""
    medium = diffusion.medium(params)

    def point(t: Array) -> Array:
        return medium.fold(jnp.where(is_along, t, through))[0]

    def along(vector: Array) -> Array:
        return jnp.sum(jnp.where(is_along, vector, 0))

    def at(t: Array) -> tuple[Array, ...]:
        x = point(t)
        diagonal, log_density = tensors.diagonal(medium.diffusivity(x)), medium.log_density(x)
        is_open = jnp.isfinite(log_density) & jnp.all((diagonal > 0) & (diagonal < jnp.inf))
        anisotropy = jnp.log(along(diagonal)) - jnp.mean(jnp.log(diagonal))
        velocity = sum((along(flow.at(x, params)) for flow in medium.flows), 0 * t)
        surface, diffusivity = diffusion.surface, jnp.where(is_open, along(diagonal), jnp.nan)
        distance = t + jnp.inf if surface is None else surface.distance.at(x, params)
        return t, diffusivity, log_density, anisotropy, velocity, distance

    shares = jnp.linspace(0, 1, SAMPLES, dtype=ends.dtype)
    grid = jnp.clip(ends[0] * (1 - shares) + ends[1] * shares, ends[0], ends[1])
    known = breakpoints.locate(lambda t: breakpoints.marks(diffusion.model, point(t), params), grid)
    if known.size:
        # A sample on either side of each breakpoint makes the trapezoid rule exact for layers.
        near = 4 * jnp.finfo(ends.dtype).eps * (jnp.abs(known) + (grid[1] - grid[0]))
        sides = jnp.clip(jnp.concatenate([known - near, known + near]), ends[0], ends[1])
        grid = jnp.concatenate([grid, sides])
    return jax.vmap(at)(grid)
