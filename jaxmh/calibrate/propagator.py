"""The probability of each transition, by the Fokker-Planck equation on a grid."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.nn import logsumexp

from jaxmh.calibrate.grid import Grid

FLOOR = 1e-11  # Added to every probability: rounding errors swamp a smaller one.
_NOTHING = -1e4  # ln rho at a masked point.


@jax.custom_jvp
def _exponential(symmetric: Array) -> Array:
    values, vectors = jnp.linalg.eigh(symmetric)
    return (vectors * jnp.exp(values)[None]) @ vectors.T


@_exponential.defjvp
def _exponential_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """By divided differences, which stay finite where eigenvalues coincide, as on a flat ring."""
    values, vectors = jnp.linalg.eigh(primals[0])
    gap = jnp.maximum(jnp.abs(values[:, None] - values[None]), 1e-100)
    slopes = jnp.exp(jnp.maximum(values[:, None], values[None])) * -jnp.expm1(-gap) / gap
    change = vectors @ (slopes * (vectors.T @ tangents[0] @ vectors)) @ vectors.T
    return (vectors * jnp.exp(values)[None]) @ vectors.T, change


def binned_hops(h: Array) -> Array:
    """The lattice's `D t / width^2` that best fits a diffusion with `h`, seen through cells.

    It goes from the chance of crossing a face, `sqrt(h / pi)`, to Sheppard's `h + 1/12`. In
    between it is a fit to the maximum of the expected likelihood, good to 0.1%.
    """
    r = jnp.sqrt(h)
    above = 1 / jnp.pi + 1.4374 * r + 1.58037 * h + 16.2628 / 6 * h * h
    return jnp.sqrt(h * h + h * above / (1 + 3.36841 * r + 3.80826 * h + 16.2628 * h * h))


def _cells(grid: Grid, log_density: Array, diffusivity: Array, free: Array) -> tuple[Array, Array]:
    """The logarithms of each cell's mass, and of the conductance to the cell above."""
    log_density = jnp.where(free, log_density, _NOTHING)
    hops = diffusivity * (grid.lag_time / grid.width**2)
    if grid.plain:
        mass = log_density[:, 0]
        return mass, jnp.log(hops[:, 1]) + (mass + jnp.roll(mass, -1)) / 2
    resistance = (-log_density - jnp.log(binned_hops(hops))).ravel()
    between = jnp.roll(resistance, -2).reshape(-1, 4)
    return logsumexp(log_density, axis=1), jnp.log(16) - logsumexp(between, axis=1)


def log_probabilities(grid: Grid, log_density: Array, diffusivity: Array, free: Array) -> Array:
    """Of each distinct transition's end bin, given its start bin. The model is at `grid.points`."""

    def window(mass: Array, link: Array) -> tuple[Array, Array]:
        n, above = len(mass), jnp.roll(mass, -1)
        link = jnp.minimum(link, jnp.minimum(mass, above) + 20)  # Faster is as good as instant.
        is_open = ((jnp.arange(n) < n - 1) | grid.ring) & (jnp.minimum(mass, above) > _NOTHING / 2)
        is_open = is_open.astype(link.dtype)
        up, down, both = (is_open * jnp.exp(link - m) for m in (mass, above, (mass + above) / 2))
        upper = jnp.roll(jnp.diag(both), 1, axis=1)
        spread = _exponential(upper + upper.T - jnp.diag(up + jnp.roll(down, 1)))
        if grid.per_bin == 1:
            return spread, mass
        mass = mass.reshape(-1, grid.per_bin)
        root = jnp.exp(jax.nn.log_softmax(mass, axis=1) / 2)
        spread = jnp.einsum("ai,aibj,bj->ab", root, spread.reshape(2 * mass.shape), root)
        return spread, logsumexp(mass, axis=1)

    cells = _cells(grid, log_density, diffusivity, free)
    spread, mass = jax.vmap(window)(*(values[grid.cells] for values in cells))
    which, end, start = grid.seen
    tilt = jnp.exp(jnp.minimum((mass[which, end] - mass[which, start]) / 2, 20))
    return jnp.log(jnp.maximum(spread[which, end, start], 0) * tilt + FLOOR)
