"""Exact draws from a density in a box, by rejection under an envelope that is constant in cells.

The envelope of a cell is a little above the highest value that was seen in it or beside it. The
density is read at random points of every cell, and on both sides of its own comparisons, which
finds an inclusion however small. The grid is then narrowed where the mass lies, and read again.
Half of the last readings test the envelope that the other half gives.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxmh.engine import noise

LEAST_ACCEPTANCE = 1e-3
_MOST_TRIES = 40 / LEAST_ACCEPTANCE  # So many all fail once in 1e17 paths.
_CELLS_ALONG = {1: 1024, 2: 64, 3: 24}
_MOST_CELLS, _N_READINGS, _N_GRIDS = 2**14, 2**16, 4
_MARGIN = math.log(1.25)
_EVEN_SHARE = 0.4  # This share of the cells along each axis ignores where the mass lies.
# A cell is drawn by lot. It holds a whole number of these tickets, so its chance is exact.
_TICKETS = 2**31

LogDensity = Callable[[Array], Array]  # It takes one point with one axis, and is never NaN.


class Envelope(NamedTuple):
    """A function above the density, from which points are easy to draw."""

    edges: Array  # A row for each axis.
    last_tickets: Array  # For each cell in the order of `ravel`, the number of tickets up to it.
    log_heights: Array
    acceptance: Array  # The share of the tries that succeed. It is 0 if no mass was found.
    lost: Array  # The share of the mass that seems to lie above the envelope.


def envelope_of(
    log_density: LogDensity, lower: Array, upper: Array, hints: Array, bound: LogDensity | None
) -> Envelope:
    """The envelope in a box. `hints` are further points to read, one in each row.

    If the density is too fine for any grid, `bound` is a plainer function above it.
    """
    n_axes, dtype = len(lower), lower.dtype
    along = _CELLS_ALONG.get(n_axes) or int(_MOST_CELLS ** (1 / n_axes))
    n_cells = along**n_axes
    per_cell = 2 * max(4, _N_READINGS // n_cells // 2)
    cells, at_hints = jnp.arange(n_cells, dtype=np.int32), jax.vmap(bound or log_density)(hints)

    def read_grid(edges: Array, turn: Array) -> tuple[Array, Envelope]:
        counters = jnp.arange(per_cell * n_cells, dtype=np.uint32)
        keys = noise.stream_keys(np.zeros(2, np.uint32), n_axes, 0)
        points = _points_in(
            edges, jnp.tile(cells, per_cell), _uniforms(keys, counters, turn, dtype)
        )
        readings = jax.vmap(log_density, 1)(points).reshape(2, -1, n_cells)
        first, second = jax.vmap(bound, 1)(points).reshape(readings.shape) if bound else readings
        highest = first.max(axis=0).at[_cells_of(edges, hints)].max(at_hints)
        trial = _widened(highest, along, n_axes) + _MARGIN
        log_heights = _widened(jnp.maximum(highest, second.max(axis=0)), along, n_axes) + _MARGIN
        low, high = _corners(edges, cells)
        log_volumes = jnp.sum(jnp.log((high - low) / (upper - lower)[:, None]), axis=0)
        log_total = logsumexp(log_heights + log_volumes)

        def mass(log_values: Array) -> Array:
            return jnp.exp(log_values + log_volumes - log_total)

        found = jax.vmap(mass)(readings[1])
        acceptance = jnp.nan_to_num(jnp.sum(found.mean(axis=0)))
        lost = jnp.sum(jnp.maximum(found - mass(trial)[None], 0).mean(axis=0)) / acceptance
        shares, scale = jnp.nan_to_num(mass(log_heights)), 0.99 * _TICKETS
        tickets = jnp.where(log_volumes > -jnp.inf, jnp.floor(shares * scale) + 1, 0)
        log_heights = jnp.log(tickets / scale) + log_total - log_volumes
        own = Envelope(edges, jnp.cumsum(tickets.astype(np.uint32)), log_heights, acceptance, lost)
        return _narrowed(edges, shares), own

    even = jnp.linspace(lower, upper, along + 1, axis=1, dtype=dtype)
    grids = lax.scan(read_grid, even, jnp.arange(_N_GRIDS, dtype=np.uint32))[1]
    return jax.tree.map(lambda each: each[-1], grids)


def draw(envelope: Envelope, log_density: LogDensity, key: Array, indices: Array) -> Array:
    """A point for each index, which depends on it and the key alone.

    Points lie along the last axis. They are NaN if too few tries succeed.
    """
    n_axes, dtype = len(envelope.edges), envelope.edges.dtype
    keys = noise.stream_keys(key, n_axes + 2, 0)

    def try_once(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        turn, found = carry
        ticket = noise.threefry(keys[:, -1], indices, turn)[0] % np.uint32(_TICKETS)
        cells = jnp.searchsorted(envelope.last_tickets, ticket, side="right").astype(np.int32)
        uniforms = _uniforms(keys[:, :-1], indices, turn, dtype)
        tried = _points_in(envelope.edges, cells, uniforms[:-1])
        log_chance = jax.vmap(log_density, 1)(tried) - envelope.log_heights.at[cells].get(
            mode="clip"
        )
        is_taken = (uniforms[-1] < jnp.exp(log_chance)) & (ticket < envelope.last_tickets[-1])
        return turn + 1, jnp.where((is_taken & jnp.isnan(found[0]))[None], tried, found)

    def goes_on(carry: tuple[Array, Array]) -> Array:
        is_hopeful = (carry[0] < int(_MOST_TRIES)) & (envelope.acceptance >= LEAST_ACCEPTANCE)
        return is_hopeful & jnp.any(jnp.isnan(carry[1][0]))

    nothing = jnp.full((n_axes, len(indices)), jnp.nan, dtype)
    return lax.while_loop(goes_on, try_once, (jnp.zeros((), np.uint32), nothing))[1]


def _uniforms(keys: Array, counters: Array, turn: Array, dtype: Any) -> Array:
    """A row for each key, and a column for each counter."""
    return noise.uniform(*noise.threefry(keys[:, :, None], counters[None], turn), dtype)


def _corners(edges: Array, cells: Array) -> tuple[Array, Array]:
    """The lower and the upper corner of each cell, with a row for each axis."""
    along = edges.shape[1] - 1
    strides = along ** np.arange(len(edges), dtype=np.int32)[::-1]
    places = cells[None] // strides[:, None] % along
    return jnp.take_along_axis(edges, places, 1), jnp.take_along_axis(edges, places + 1, 1)


def _points_in(edges: Array, cells: Array, uniforms: Array) -> Array:
    low, high = _corners(edges, cells)
    return jnp.minimum(low + uniforms * (high - low), high)


def _cells_of(edges: Array, points: Array) -> Array:
    along = edges.shape[1] - 1
    places = jax.vmap(jnp.searchsorted, (0, 1))(edges[:, 1:-1], points).astype(np.int32)
    strides = along ** np.arange(len(edges), dtype=np.int32)[::-1]
    return jnp.sum(places * strides[:, None], axis=0)


def _widened(values: Array, along: int, n_axes: int) -> Array:
    """For each cell, the highest of the values in it and in the cells that touch it."""
    for axis in range(n_axes if along > 1 else 0):
        rows = values.reshape(along**axis, along, -1)
        padded = jnp.pad(rows, ((0, 0), (1, 1), (0, 0)), mode="edge")
        values = jnp.maximum(rows, jnp.maximum(padded[:, 2:], padded[:, :-2])).ravel()
    return values


def _narrowed(edges: Array, shares: Array) -> Array:
    """Edges between which there is about equal mass along each axis."""
    along, rows = edges.shape[1] - 1, []
    for axis, row in enumerate(edges if along > 1 else ()):
        masses = shares.reshape(along**axis, along, -1).sum(axis=(0, 2))
        mixed = (1 - _EVEN_SHARE) * masses + _EVEN_SHARE * jnp.diff(row) / (row[-1] - row[0])
        so_far = jnp.cumsum(jnp.pad(mixed, (1, 0)))
        inner = jnp.interp(np.arange(1, along, dtype=row.dtype) / along * so_far[-1], so_far, row)
        rows.append(lax.cummax(jnp.concatenate([row[:1], jnp.minimum(inner, row[-1]), row[-1:]])))
    return jnp.stack(rows) if rows else edges
