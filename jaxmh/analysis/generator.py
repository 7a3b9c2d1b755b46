"""The finite-volume generator of a diffusion on a line or a ring, for analyses and for fits.

Cell i holds the mass `m[i]`, the integral of rho over it. The face above it has the resistance
`R[i]`, the integral of `1 / (D rho)` from its centre to the next. A path hops across that face at
the rate `1 / (R[i] m)`, with the mass of the cell that it leaves. This keeps detailed balance, and
is right across a jump in D or rho.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float


class Generator(NamedTuple):
    """The masses of the cells and the resistances of the faces between them.

    Face `i` lies above cell `i`, so the last face is a wall or the periodic seam.
    """

    log_mass: Float[Array, " cells"]  # -inf in a masked cell.
    log_resistance: Float[Array, " cells"]  # 0 at a closed face.
    closed: Bool[Array, " cells"]


def finite_volumes(
    log_mass: Array, log_resistance: Array, blocked: Array, periodic: bool | Array
) -> Generator:
    """The generator, with its faces closed at walls, beside masked cells and where `blocked`."""
    closed = blocked | jnp.isinf(log_resistance)
    closed |= jnp.isinf(log_mass) | jnp.isinf(jnp.roll(log_mass, -1))
    closed |= (jnp.arange(len(closed)) == len(closed) - 1) & ~jnp.asarray(periodic)
    return Generator(log_mass, jnp.where(closed, 0, log_resistance), closed)


def log_hops(generator: Generator, log_time: Array | float, most: float) -> tuple[Array, Array]:
    """The logarithms of the mean hops in a time, upwards and downwards across each face.

    A hop downhill is the faster one, and its logarithm is cut off at `most`. The other follows by
    detailed balance. Both are finite, and meaningless at a closed face.
    """
    below = jnp.where(jnp.isinf(generator.log_mass), 0, generator.log_mass)
    above = jnp.roll(below, -1)
    conductance = log_time - generator.log_resistance
    # Not `minimum`: where two masses tie, its second derivative would be that of their mean.
    limit = most + jnp.where(below < above, below, above)
    conductance = jnp.where(conductance > limit, limit, conductance)
    return conductance - below, conductance - above


def hops(generator: Generator, log_time: Array | float, most: float) -> tuple[Array, Array]:
    """The mean numbers of hops upwards and downwards, which are 0 at a closed face.

    The slower is computed from the faster. Rounded separately, they would break detailed balance in
    float32.
    """
    log_mass = jnp.where(jnp.isinf(generator.log_mass), 0, generator.log_mass)
    rise = jnp.roll(log_mass, -1) - log_mass
    faster = jnp.exp(jnp.where(rise > 0, *log_hops(generator, log_time, most)))
    faster, slower = jnp.where(generator.closed, 0, faster), jnp.where(rise > 0, -rise, rise)
    slower = faster * jnp.exp(slower)
    return jnp.where(rise > 0, faster, slower), jnp.where(rise > 0, slower, faster)
