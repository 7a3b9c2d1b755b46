"""The probability of each transition along a line, by the Fokker-Planck equation."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxmh._support.extremes import maximum, minimum
from jaxmh._support.pytrees import static
from jaxmh.analysis import membranes
from jaxmh.analysis.generator import Generator, finite_volumes
from jaxmh.analysis.propagator import upward_band
from jaxmh.calibrate.doubts import Doubt
from jaxmh.calibrate.likelihoods.terms import Basis, Derivatives, Jacobian, Term, Values
from jaxmh.calibrate.likelihoods.total import Likelihood

_FLOOR = 1e-11  # Added to every probability: the propagator's error swamps a smaller one.
_STEEPEST = 20.0  # The logarithm of the most by which a fall of F may magnify that error.
_NEGLIGIBLE = 1e-7  # A transition this unlikely adds nothing to the information.
_UNLIKELY = -16.0  # The log-probability of a cell that is five steps away.
# Two shares of such steps. With the shorter stray steps that come with them, the first raises D by
# about 1%. Stray frames explain the second at most.
_SOME_UNLIKELY, _MOST_UNLIKELY = 5e-4, 0.01


class Grid(Term):
    """Bins on a line or a ring, divided into cells. A transition is a bin and a move in bins.

    The sites are four points in each cell, or with `plain` its centre and its upper face.
    """

    edges: Float[np.ndarray, " bins+1"]
    lag_time: float
    periodic: bool
    bias: Float[np.ndarray, "cells points"]  # A known energy that adds to F. inf masks a point.
    reach: int = static()  # The longest move.
    per_bin: int = static(default=1)
    # The nearest-neighbour lattice, with no allowance for a cell's width.
    plain: bool = static(default=False)
    is_counted: Bool[np.ndarray, " bins"] | None = None  # If some bins' transitions were dropped.

    @property
    def n_bins(self) -> int:
        return len(self.bias) // self.per_bin

    @property
    def width(self) -> Any:
        """The mean width of a cell."""
        return (self.edges[-1] - self.edges[0]) / len(self.bias)

    @property
    def moves(self) -> np.ndarray:
        """The possible moves, in bins. Indices wrap round as on a ring, even between walls."""
        return np.arange(-self.reach, self.reach + 1)[: self.n_bins]

    def ends(self, xp: Any = np) -> Any:
        """The bin in which each move from each bin ends."""
        return (xp.arange(self.n_bins)[:, None] + self.moves[None]) % self.n_bins

    def log_probabilities(self, values: Values) -> Float[Array, " bins*moves"]:
        log_density, log_diffusivity, *others = values.reshape(-1, *self.bias.shape)
        log_density -= self.bias
        free = jnp.isfinite(log_density)
        diffusivity = jnp.exp(jnp.where(free, log_diffusivity, 0))
        has_excess = len(others) > (self.sites.membranes is not None)
        log_excess = others[0] if has_excess else 0.0
        generator = self._generator(jnp.where(free, log_density, 0), diffusivity, log_excess, free)
        if self.sites.membranes is not None:
            log_membrane = others[-1][:, 0] + jnp.log(self.width / self.lag_time)
            log_resistance = membranes.log_sum(generator.log_resistance, log_membrane)
            generator = finite_volumes(generator.log_mass, log_resistance, generator.closed, True)
        has_mass = jnp.isfinite(generator.log_mass).reshape(-1, self.per_bin).any(axis=1)
        end = self.ends(jnp)
        chance = self._chances(generator, end) * (has_mass[:, None] & has_mass[end]).astype(float)
        if self.is_counted is not None:
            chance = jnp.where(jnp.asarray(self.is_counted)[end], chance, 0)
            chance /= jnp.sum(chance, axis=1, keepdims=True) + _FLOOR
        # The points may miss the open sliver of a bin at the rim of a mask.
        is_open = has_mass | jnp.roll(has_mass, 1) | jnp.roll(has_mass, -1)
        is_possible = is_open[:, None] & is_open[end]
        return jnp.where(is_possible, jnp.log(chance + _FLOOR), -jnp.inf).ravel()

    def derivatives(self, values: Values, jacobian: Jacobian, counts: Any) -> Derivatives:
        """A window overlaps few splines, so its cost does not grow with their total number."""
        weights, batches = counts.sum(axis=0), self.slopes_along(values, jacobian)
        (found,), first = next(batches)
        starts = np.repeat(weights.reshape(self.n_bins, -1).sum(axis=1), len(self.moves))
        used = np.flatnonzero((weights > 0) | (starts > 0) & (found > math.log(_NEGLIGIBLE)))
        slopes = np.vstack([first[:, 0, used], *(batch[:, 0, used] for _, batch in batches)])
        block_slopes = counts[:, used] @ slopes.T
        slopes *= np.sqrt(starts[used] * np.exp(found[used]))
        return Derivatives(found, block_slopes, lambda: slopes @ slopes.T, jacobian.directions[0])

    def _generator(
        self, log_density: Array, diffusivity: Array, log_excess: Any, free: Array
    ) -> Generator:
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
        log_resistance = about_faces(log_excess - log_density - jnp.log(binned_hops(hops)))
        log_resistance = _log_mean(log_resistance, about_faces(free))
        return finite_volumes(_log_mean(log_density, free), log_resistance, blocked, self.periodic)

    def _chances(self, generator: Generator, end: Array) -> Float[Array, "bins moves"]:
        """The probability of each move from each bin, which ends in the bin that `end` gives.

        By detailed balance it is a symmetric matrix times `sqrt(end's mass / start's mass)`.
        """
        n_cells, per_bin = len(self.bias), self.per_bin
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
        tilt = jnp.exp(minimum((log_mass[end, 0] - log_mass) / 2, _STEEPEST))
        return maximum(jnp.sum(symmetric, axis=(2, 3)), 0) * tilt


class Propagated(Likelihood):
    """The likelihood of transitions between the bins of one grid, or of one for each window."""

    method = "propagator"

    def misfit(self, basis: Basis, theta: np.ndarray) -> list[Doubt]:
        """Doubt a fit under which too many steps are all but impossible.

        Stray frames within the range of the data make steps of all lengths, and only the longest of
        those can be recognised.
        """
        share = self.share_below(basis, theta, _UNLIKELY, self.steps)
        count = round(share * sum(part.weights.sum() for part in self.steps))
        if count <= 2 or share <= _SOME_UNLIKELY:  # One stray frame makes two such steps.
            return []
        if share > _MOST_UNLIKELY:
            message = (
                f"The model cannot make {share:.0%} of the steps, which are all but impossible "
                "under it. Check the tracks for stray frames, or try another model or first guess."
            )
            return [Doubt("impossible_steps", message)]
        message = (
            f"{count} steps are all but impossible under the fit. If they come from stray frames, "
            "such as lost ones written as 0, others like them have raised D: mark those frames "
            "with NaN."
        )
        return [Doubt("unlikely_steps", message)]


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
