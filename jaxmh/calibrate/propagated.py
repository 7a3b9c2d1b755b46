"""The probability of each transition along a line, by the Fokker-Planck equation."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxmh._support.pytrees import Pytree, static
from jaxmh.analysis import membranes
from jaxmh.analysis.generator import Generator, finite_volumes
from jaxmh.analysis.propagator import upward_band
from jaxmh.calibrate.masks import open_points
from jaxmh.model import Model, diffusivity_at, log_density_at, point_shape

FLOOR = 1e-11  # Added to every probability: the propagator's error swamps a smaller one.
_STEEPEST = 20.0  # The logarithm of the most by which a fall of F may magnify that error.


class Grid(Pytree):
    """Bins of about one width, divided into cells. A transition is a bin and a move in bins."""

    points: Float[np.ndarray, "cells points"]  # With `plain`, a cell's centre and upper face.
    edges: Float[np.ndarray, " bins+1"]
    lag_time: float
    periodic: bool
    is_counted: Bool[np.ndarray, " bins"] | None  # If transitions to some bins were dropped.
    # The faces that are membranes, and one or two points of the surface, or NaN, for each.
    crossings: tuple[np.ndarray, Float[np.ndarray, "faces 2"]] | None
    bias: Float[np.ndarray, "cells points"] | None  # A known energy that adds to the model's.
    reach: int = static()  # The longest move.
    per_bin: int = static()
    plain: bool = static()  # The nearest-neighbour lattice, with no allowance for a cell's width.

    @property
    def n_bins(self) -> int:
        return len(self.points) // self.per_bin

    @property
    def width(self) -> Any:
        """The mean width of a cell."""
        return (self.edges[-1] - self.edges[0]) / len(self.points)

    @property
    def moves(self) -> np.ndarray:
        """The possible moves, in bins. Indices wrap round as on a ring, even between walls."""
        return np.arange(-self.reach, self.reach + 1)[: self.n_bins]

    def ends(self, xp: Any = np) -> Any:
        """The bin in which each move from each bin ends."""
        return (xp.arange(self.n_bins)[:, None] + self.moves[None]) % self.n_bins

    def log_probabilities(self, model: Model, params: Any) -> Float[Array, " bins*moves"]:
        """The log-probability of each move from each bin. It is -inf from or to a masked place."""
        fields, log_membrane = _fields(model, params, jnp.asarray(self.points)), None
        if self.crossings is not None:
            faces, points = map(jnp.asarray, self.crossings)
            logs = membranes.log_resistances(model, params, points, ~jnp.isnan(points), self.width)
            fields = *fields[:2], fields[2] & ~jnp.isnan(logs).any()  # It masks the whole model.
            logs = jnp.where(jnp.isnan(logs), 0, logs + jnp.log(self.width / self.lag_time))
            log_membrane = jnp.full(len(self.points), -jnp.inf).at[faces].set(logs)
        return self.log_probabilities_of(*fields, log_membrane)

    def log_probabilities_of(
        self,
        log_density: Array,
        diffusivity: Array,
        free: Array | None = None,
        log_membrane: Array | None = None,
    ) -> Float[Array, " bins*moves"]:
        """`log_probabilities` for these values at `points`, of which `free` are not masked."""
        free = jnp.ones(self.points.shape, bool) if free is None else free
        log_density = log_density if self.bias is None else log_density - self.bias
        generator = self._generator(log_density, diffusivity, free)
        if log_membrane is not None:
            log_resistance = membranes.log_sum(generator.log_resistance, log_membrane)
            generator = finite_volumes(generator.log_mass, log_resistance, generator.closed, True)
        has_mass = jnp.isfinite(generator.log_mass).reshape(-1, self.per_bin).any(axis=1)
        end = self.ends(jnp)
        chance = self._chances(generator, end) * (has_mass[:, None] & has_mass[end]).astype(float)
        if self.is_counted is not None:
            chance = jnp.where(jnp.asarray(self.is_counted)[end], chance, 0)
            chance /= jnp.sum(chance, axis=1, keepdims=True) + FLOOR
        # The points may miss the open sliver of a bin at the rim of a mask.
        is_open = has_mass | jnp.roll(has_mass, 1) | jnp.roll(has_mass, -1)
        return jnp.where(is_open[:, None] & is_open[end], jnp.log(chance + FLOOR), -jnp.inf).ravel()

    def _generator(self, log_density: Array, diffusivity: Array, free: Array) -> Generator:
        """The finite-volume generator on the cells, in units of one cell and one lag."""
        widths = jnp.repeat(jnp.diff(self.edges) / self.per_bin, self.per_bin)[:, None]
        hops = diffusivity * (self.lag_time / widths**2)
        log_density += jnp.log(widths / self.width)
        if self.plain:
            centre = log_density[:, 0]
            log_resistance = -jnp.log(hops[:, 1]) - (centre + jnp.roll(centre, -1)) / 2
            log_mass = jnp.where(free[:, 0], centre, -jnp.inf)
            return finite_volumes(log_mass, log_resistance, ~free[:, 1], self.periodic)

        def about_faces(values: Array) -> Array:
            return jnp.roll(values.ravel(), -2).reshape(-1, 4)

        def is_free_within_a_cell(side: int) -> Array:
            shifted = (jnp.roll(free.ravel(), side * n) for n in (1, 2, 3))
            return functools.reduce(jnp.logical_or, shifted)

        # A thin mask blocks its face. The rim of a wide one does so only if it covers the face.
        is_thin_mask = ~free.ravel() & is_free_within_a_cell(1) & is_free_within_a_cell(-1)
        blocked = about_faces(is_thin_mask).any(axis=1) | ~about_faces(free)[:, 1:3].all(axis=1)
        log_resistance = about_faces(-log_density - jnp.log(binned_hops(hops)))
        return finite_volumes(
            _log_mean(log_density, free),
            _log_mean(log_resistance, about_faces(free)),
            blocked,
            self.periodic,
        )

    def _chances(self, generator: Generator, end: Array) -> Float[Array, "bins moves"]:
        """The probability of each move from each bin, which ends in the bin that `end` gives.

        By detailed balance it is a symmetric matrix times `sqrt(end's mass / start's mass)`.
        """
        n_cells, per_bin = len(self.points), self.per_bin
        n_offsets = n_cells if len(self.moves) == self.n_bins else (self.reach + 1) * per_bin
        band = jnp.pad(upward_band(generator, 0.0, n_offsets), ((0, 1), (0, 0)))

        def upwards(i: Array, j: Array) -> Array:
            return band[jnp.minimum((j - i) % n_cells, n_offsets), i]

        cells = jnp.arange(n_cells).reshape(-1, per_bin)
        i, j = jnp.broadcast_arrays(cells[:, None, :, None], cells[end][:, :, None, :])
        symmetric = upwards(i, j) + upwards(j, i)
        log_mass = generator.log_mass.reshape(-1, per_bin)
        has_mass = jnp.isfinite(log_mass)
        log_mass = jnp.where(has_mass, log_mass, 0)
        if per_bin > 1:  # A path starts in each cell of its bin in proportion to the cell's mass.
            log_mean = _log_mean(log_mass, has_mass)[:, None]
            log_mean = jnp.where(jnp.isfinite(log_mean), log_mean, 0)
            root = jnp.where(has_mass, jnp.exp((log_mass - log_mean) / 2), 0)
            symmetric *= root[:, None, :, None] * root[end][:, :, None, :] / per_bin
            log_mass = log_mean
        tilt = jnp.exp(jnp.minimum((log_mass[end, 0] - log_mass) / 2, _STEEPEST))
        return jnp.maximum(jnp.sum(symmetric, axis=(2, 3)), 0) * tilt


def _fields(model: Model, params: Any, points: Array) -> tuple[Array, Array, Array]:
    """ln rho and D at the points, and which are free. A masked one gets a free one's values."""

    def at(x: Array) -> tuple[Array, Array]:
        point = x.reshape(point_shape(model))
        return log_density_at(model, point, params), diffusivity_at(model, point, params).sum()

    x, free = open_points(model, params, points.reshape(-1, 1))
    log_density, diffusivity = jax.vmap(jax.vmap(at))(x.reshape(points.shape))
    return log_density, diffusivity, free.reshape(points.shape)


def _log_mean(logs: Array, where: Array) -> Array:
    """The logarithm of each row's mean, in which the entries that are left out count as 0."""
    top = lax.stop_gradient(jnp.max(jnp.where(where, logs, -jnp.inf), axis=1))
    mean = jnp.mean(jnp.exp(jnp.where(where, logs - top[:, None], -jnp.inf)), axis=1)
    return top + jnp.log(jnp.where(mean > 0, mean, 1))


def binned_hops(h: Array) -> Array:
    """The lattice's hopping rate that best fits a diffusion whose positions are known only by cell.

    Both `h` and the result are `D t / width^2`. For small `h` the result is the chance of crossing
    a face, `sqrt(h / pi)`, and for large `h` it is Sheppard's correction, `h + 1/12`. In between,
    the coefficients are a fit to the maximum of the expected likelihood, good to 0.1%.
    """
    r = jnp.sqrt(h)
    above = 1 / jnp.pi + 1.4374 * r + 1.58037 * h + 16.2628 / 6 * h * h
    return jnp.sqrt(h * h + h * above / (1 + 3.36841 * r + 3.80826 * h + 16.2628 * h * h))
