"""The finite-volume generator of a diffusion on a line or a ring, for analyses and for fits.

Cell i holds the mass `m[i]`, the integral of rho over it. The face above it has the resistance
`R[i]`, the integral of `1 / (D rho)` from its centre to the next. A path hops across that face at
the rate `1 / (R[i] m)`, with the mass of the cell that it leaves. This keeps detailed balance, and
is right across a jump in D or rho.
"""

from typing import NamedTuple

from jax import Array
from jaxtyping import Bool, Float

from jaxmh.analysis.arrays import namespace, numpy_or_compiled
from jaxmh.analysis.membranes import log_sum


class Pieces(NamedTuple):
    """All that a solver knows of a model: its integrals over equal pieces of a line.

    Their unit of length is that of the whole box. In NumPy, leading axes may hold several models.
    """

    log_mass: Float[Array, " pieces"]  # Of rho; -inf where masked.
    log_resistance: Float[Array, " pieces"]  # Of 1 / (D rho), with the membranes.
    blocked: Bool[Array, " pieces"]  # Whether a mask, a wall or a zero of D parts the line there.
    impassable: Bool[Array, " pieces"]  # Whether the piece is blocked, or ends in such a zero.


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
    xp, n_cells = namespace(log_mass, log_resistance, blocked, periodic), log_mass.shape[-1]
    closed = blocked | xp.isinf(log_resistance)
    closed |= xp.isinf(log_mass) | xp.isinf(xp.roll(log_mass, -1, -1))
    closed |= (xp.arange(n_cells) == n_cells - 1) & ~xp.asarray(periodic)
    return Generator(log_mass, xp.where(closed, 0, log_resistance), closed)


@numpy_or_compiled
def from_halves(halves: Pieces, periodic: bool) -> Generator:
    """The generator whose cells are pairs of these pieces."""
    xp = namespace(*halves)
    # A face joins the upper half of one cell to the lower half of the next.
    resistance, blocked = (xp.roll(a, -1, -1) for a in (halves.log_resistance, halves.blocked))
    mass, resistance = (log_sum(a[..., ::2], a[..., 1::2]) for a in (halves.log_mass, resistance))
    return finite_volumes(mass, resistance, blocked[..., ::2] | blocked[..., 1::2], periodic)


def log_hops(generator: Generator, log_time: Array | float, most: float) -> tuple[Array, Array]:
    """The logarithms of the mean hops in a time, upwards and downwards across each face.

    A hop downhill is the faster one, and its logarithm is cut off at `most`. The other follows by
    detailed balance. Both are finite, and meaningless at a closed face.
    """
    xp = namespace(*generator, log_time)
    below = xp.where(xp.isinf(generator.log_mass), 0, generator.log_mass)
    above = xp.roll(below, -1)
    conductance = log_time - generator.log_resistance
    # Not `minimum`: where two masses tie, its second derivative would be that of their mean.
    limit = most + xp.where(below < above, below, above)
    conductance = xp.where(conductance > limit, limit, conductance)
    return conductance - below, conductance - above


def hops(generator: Generator, log_time: Array | float, most: float) -> tuple[Array, Array]:
    """The mean numbers of hops upwards and downwards, which are 0 at a closed face.

    The slower is computed from the faster. Rounded separately, they would break detailed balance in
    float32.
    """
    xp = namespace(*generator, log_time)
    log_mass = xp.where(xp.isinf(generator.log_mass), 0, generator.log_mass)
    rise = xp.roll(log_mass, -1) - log_mass
    faster = xp.exp(xp.where(rise > 0, *log_hops(generator, log_time, most)))
    faster, slower = xp.where(generator.closed, 0, faster), xp.where(rise > 0, -rise, rise)
    slower = faster * xp.exp(slower)
    return xp.where(rise > 0, faster, slower), xp.where(rise > 0, slower, faster)
