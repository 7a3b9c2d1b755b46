"""Warnings about features of the model that a run's steps would get wrong.

`probe.py` evaluates the model. `transect.py` lays lines through the starts, on which
`thin_features.py`, `jumps.py` and `walls.py` each look for one hazard. `regions.py` lays grids
around the starts, on which `pinches.py` looks for another, with the topology of `necks.py`.
`narrow_box.py` and `targets.py` compare the steps with the box, and with the target that
`target_view.py` evaluates. `images.py` compares them with the runs of an image.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmh._support import checks
from jaxmh._support.compiling import from_values
from jaxmh._support.derivatives import held
from jaxmh._support.pytrees import is_traced, nodes_of, replace
from jaxmh.engine.contexts import outside_trace
from jaxmh.ensemble.arrival import Arrival
from jaxmh.ensemble.hazards.images import image_warnings, mirror_warnings
from jaxmh.ensemble.hazards.jumps import closed_jump_warnings, jump_warnings
from jaxmh.ensemble.hazards.narrow_box import integrand_in_box_warnings, model_in_box_warnings
from jaxmh.ensemble.hazards.pinches import pinch_warnings
from jaxmh.ensemble.hazards.probe import Probe, is_uniform
from jaxmh.ensemble.hazards.targets import target_warnings
from jaxmh.ensemble.hazards.thin_features import thin_feature_warnings
from jaxmh.ensemble.hazards.transect import transects_through_starts
from jaxmh.ensemble.hazards.walls import wall_warnings
from jaxmh.ensemble.recorders import Integral
from jaxmh.ensemble.walk import Walk
from jaxmh.integrators.starts import diffusion_of
from jaxmh.integrators.surface_checks import surface_warnings
from jaxmh.step.transition import Diffusion


def warn_of_hazards(walk: Walk, params: list[Array], n_steps: int) -> None:
    """Warn of the first hazard that is found, with the model's `params` of time 0.

    Nothing is checked if the inputs are traced.
    """
    # The memory below holds one small model. A fit's repeats are spared whatever their size.
    if checks.is_repeat.get():
        return
    # No hazard depends on the noise, so a call that differs in its key alone is not searched again.
    walk, params = held((replace(walk, key_words=None), params))
    diffusion, x0 = diffusion_of(walk.transition), walk.x0
    if is_traced((diffusion, x0, params)) or not x0.is_fully_addressable or n_steps == 0:
        return
    is_known = not is_traced(walk) and all(map(_is_local, jax.tree.leaves((walk, params))))
    search = _remembered_hazard if is_known else _first_hazard
    if (message := search(walk, params, n_steps)) is not None:
        checks.warn(message)


def _is_local(leaf: Any) -> bool:
    return getattr(leaf, "is_fully_addressable", True)


def _first_hazard(walk: Walk, params: Any, n_steps: int) -> str | None:
    try:
        with outside_trace(), np.errstate(all="ignore"), jax.debug_nans(False):
            starts = np.asarray(walk.starts)
            found = itertools.chain(
                _hazards(diffusion_of(walk.transition), starts, params, n_steps),
                _hazards_of_what_is_watched(walk, starts, params),
            )
            return next(found, None)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        # The model may raise at a point that no path visits, as `equinox.error_if` does.
        if "callback" in str(error).lower():
            return None
        return f"The steps could not be checked against the model, and may be too long: {error}"


_remembered_hazard = from_values(_first_hazard)


def _hazards(diffusion: Diffusion, starts: np.ndarray, params: Any, n_steps: int) -> Iterator[str]:
    if diffusion.model.image is not None:
        yield from image_warnings(diffusion, params)
        return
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
        yield from closed_jump_warnings(probe, transect)
        yield from wall_warnings(probe, transect)
    yield from model_in_box_warnings(probe)


def _hazards_of_what_is_watched(walk: Walk, starts: np.ndarray, params: Any) -> Iterator[str]:
    """Those of a target or an integrand. A schedule is followed, as it may lengthen the steps."""
    if is_traced((walk.recorders, walk.schedule, walk.params)):
        return
    diffusion, n_steps = diffusion_of(walk.transition), int(walk.n_steps)
    arrivals, integrals = nodes_of(Arrival, walk.recorders), nodes_of(Integral, walk.recorders)
    later = () if walk.schedule is None or not (arrivals or integrals) else (0.5, 1)
    for each in [params, *(walk.params_at(share * (n_steps - 1), 0.5) for share in later)]:
        for arrival in arrivals:
            if diffusion.model.image is not None:
                yield from mirror_warnings(diffusion, arrival, starts[0], each)
            yield from target_warnings(diffusion, arrival, starts, each, n_steps)
        for integral in integrals if diffusion.domain is not None else ():
            probe = Probe(diffusion, starts, each, n_steps)
            yield from integrand_in_box_warnings(probe, integral.integrand, walk)
