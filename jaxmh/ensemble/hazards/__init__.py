"""Warnings about features of the model that a run's steps would get wrong.

`probe.py` evaluates the model. `transect.py` lays lines through the starts, on which
`thin_features.py`, `jumps.py` and `walls.py` each look for one hazard. `regions.py` lays grids
around the starts, on which `pinches.py` looks for another, with the topology of `necks.py`.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmh._support import checks
from jaxmh._support.pytrees import is_traced
from jaxmh.engine.contexts import outside_trace
from jaxmh.ensemble.hazards.jumps import jump_warnings
from jaxmh.ensemble.hazards.pinches import pinch_warnings
from jaxmh.ensemble.hazards.probe import Probe, is_uniform
from jaxmh.ensemble.hazards.thin_features import thin_feature_warnings
from jaxmh.ensemble.hazards.transect import transects_through_starts
from jaxmh.ensemble.hazards.walls import wall_warnings
from jaxmh.integrators.starts import diffusion_of
from jaxmh.integrators.surface_checks import surface_warnings
from jaxmh.step.transition import Diffusion, Transition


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
    if is_uniform(diffusion):
        return
    probe = Probe(diffusion, starts, params, n_steps)
    # A pinch comes first, because the shorter step that mends a thin barrier would not mend it.
    yield from pinch_warnings(probe, len(starts))
    transects = transects_through_starts(probe)
    yield from thin_feature_warnings(probe, transects)
    for transect in transects:
        yield from jump_warnings(probe, transect)
        yield from wall_warnings(probe, transect)
