"""Warnings about features of the model that a run's steps would get wrong.

The model is sampled on lines through the start, along each axis, as far as the paths can reach.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmh._support import checks
from jaxmh._support.pytrees import is_traced
from jaxmh.engine.contexts import outside_trace
from jaxmh.engine.staging import has_jumps
from jaxmh.ensemble.hazards.jumps import jump_warnings
from jaxmh.ensemble.hazards.thin_features import LEAP, Feature, feature_warning, thin_feature
from jaxmh.ensemble.hazards.transect import Transect, sample_line
from jaxmh.ensemble.hazards.walls import wall_warnings
from jaxmh.integrators.starts import diffusion_of
from jaxmh.integrators.surface_checks import surface_warnings
from jaxmh.step.transition import Diffusion, Transition

_MOST_AXES = 3
_REACH = 6  # The lines extend this many standard deviations of the whole run's displacement.


def warn_of_hazards(
    transition: Transition, x0: Array, per_path: bool, params: list[Array], n_steps: int
) -> None:
    """Warn of the first hazard that is found. Nothing is checked if the inputs are traced."""
    diffusion, x0, params = jax.lax.stop_gradient((diffusion_of(transition), x0, params))
    if is_traced((diffusion, x0, params)) or not x0.is_fully_addressable or n_steps == 0:
        return
    message = None
    # The model may raise at a point that no path visits, as `equinox.error_if` does.
    with outside_trace(), contextlib.suppress(jax.errors.JaxRuntimeError, ValueError):
        starts = np.asarray(x0 if per_path else x0[None])
        with np.errstate(all="ignore"), jax.debug_nans(False):
            message = next(_hazards(diffusion, starts, params, n_steps), None)
    if message is not None:
        checks.warn(message)


def _hazards(diffusion: Diffusion, starts: np.ndarray, params: Any, n_steps: int) -> Iterator[str]:
    if diffusion.surface is not None:
        yield from surface_warnings(diffusion, starts, params, n_steps)
    origin, dt = np.asarray(starts[len(starts) // 2]), float(diffusion.dt)
    points, box = starts.reshape(len(starts), -1), diffusion.domain
    lower = np.broadcast_to(-np.inf if box is None else box.lower, origin.shape).ravel()
    upper = np.broadcast_to(np.inf if box is None else box.upper, origin.shape).ravel()
    for axis in range(min(origin.size, _MOST_AXES)):

        def sample(ends: Any, shift: Any = 0.0, axis: int = axis) -> Transect:
            through = np.clip(origin.ravel() + shift, lower, upper).reshape(origin.shape)
            is_along = (np.arange(origin.size) == axis).reshape(origin.shape)
            line = through.astype(origin.dtype), is_along, np.asarray(ends, origin.dtype)
            found = jax.device_get(sample_line(diffusion, *line, params))
            return Transect(*(np.asarray(column, float) for column in found))

        start = Transect(*(column[0] for column in sample([origin.ravel()[axis]] * 2)))
        spread = math.sqrt(2 * start.diffusivity * dt * n_steps)
        reach = _REACH * spread + abs(start.velocity) * dt * n_steps
        ends = points[:, axis].min() - reach, points[:, axis].max() + reach
        wraps = box is not None and np.broadcast_to(box.periodic, origin.size)[axis]
        if not reach > 0:
            return
        # On a ring the line runs on past the seam, so that a feature there has two sides.
        overlap = (upper[axis] - lower[axis]) / 2 if wraps else 0
        ends = np.clip(ends, lower[axis] - overlap, upper[axis] + overlap)
        line, step = sample(ends), spread / math.sqrt(n_steps)
        explored = min(2 * spread, ends[1] - ends[0])
        where = "x" if origin.ndim == 0 else f"x[{axis}]"

        def beside(ends: Any = ends, axis: int = axis, step: float = step) -> Iterator[Transect]:
            """Parallel lines. A feature that they miss is a small inclusion or a grazed curve."""
            for other in (i for i in range(min(origin.size, _MOST_AXES)) if i != axis):
                for side in (-1, 1):
                    yield sample(ends, side * LEAP * step * (np.arange(origin.size) == other))

        def thin(line: Transect, start: Any = start, explored: float = explored) -> Feature | None:
            return thin_feature(line, start.log_density, dt, explored, has_jumps(diffusion))

        # A restricted scheme, such as `skew`, has a rule of its own for thin layers.
        feature = None if diffusion.is_restricted else thin(line)
        if feature is not None and all(map(thin, beside())):
            if wraps:
                position = lower[axis] + (feature.position - lower[axis]) % (2 * overlap)
                feature = feature._replace(position=position)
            yield feature_warning(feature, where, dt, origin.ndim == 0 and has_jumps(diffusion))
        yield from jump_warnings(diffusion, line, beside, where)
        if not wraps:
            yield from wall_warnings(line, (lower[axis], upper[axis]), dt, where)
