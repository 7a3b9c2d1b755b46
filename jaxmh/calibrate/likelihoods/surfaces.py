"""Bins whose edges lie on a model's surface, so that no step seems to cross it that did not."""

from typing import Any

import jax
import numpy as np

from jaxmh.analysis.membranes import crossings
from jaxmh.engine.backend import in_float64
from jaxmh.model import Model, point_shape

_ALIGNED = 0.02  # In bins: how far a membrane may lie from an edge of counted data.
CANNOT_MOVE = (
    "A fit cannot move a surface that is a membrane, or one among noisy tracks, so its distance "
    "must not use params. Close over the position, and scan it yourself."
)


def edges_at_surface(
    model: Model, edges: np.ndarray, can_move: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Move the nearest edge onto each point of the model's surface.

    Without `can_move` the edges stay, and a membrane that lies inside a bin is an error.

    Returns:
        The edges, the indices of those at the surface, and for each of them a row of two points
        of the surface. The second is NaN, except at a layer that is thinner than a bin.
    """
    surface: Any = model.surface
    n_bins, is_ring = len(edges) - 1, bool(model.domain and np.all(model.domain.periodic))
    # Each edge looks after the line from the middle of the bin below to that of the bin above.
    middles = (edges[1:] + edges[:-1]) / 2
    middles = np.append(middles[-1] - np.ptp(edges), middles) if is_ring else middles
    try:
        with in_float64(), jax.ensure_compile_time_eval():
            x = jax.numpy.asarray(middles).reshape(-1, *point_shape(model))
            points, exist = jax.device_get(crossings(surface, x, None))
    except TypeError as error:
        if surface.kind == "jump":  # The likelihood finds the jumps of D and rho by itself.
            return edges, np.zeros(0, int), np.zeros((0, 2))
        raise ValueError(CANNOT_MOVE) from error
    rows = np.flatnonzero(exist.any(axis=1))
    points, faces = np.where(exist, points, np.nan)[rows], rows + (not is_ring)
    moved = edges.copy()
    moved[faces] = np.nanmean(points, axis=1)
    moved[n_bins] += (moved[0] - edges[0]) * is_ring
    if can_move:
        return moved, faces, points
    if surface.kind != "jump" and np.abs(moved - edges).max() > _ALIGNED * (edges[1] - edges[0]):
        worst = moved[np.argmax(np.abs(moved - edges))]
        raise ValueError(
            f"The membrane at x = {worst:g} lies inside a bin, so the counts do not show which "
            "paths crossed it. Count again with an edge there, or fit the tracks."
        )
    return edges, faces, points
