"""Rejected steps: how many there were, and whether that makes a run's times wrong.

A path stands still during a rejected step, so its clock runs slow by about their share.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh._support import checks
from jaxmh._support.pytrees import is_traced
from jaxmh.engine.task import Job
from jaxmh.ensemble.states import Event, State
from jaxmh.ensemble.walk import Recorder, Walk
from jaxmh.integrators.own_proposal import inverse_error
from jaxmh.integrators.starts import diffusion_of
from jaxmh.schemes.proposal import Site
from jaxmh.step.transition import Transition

# Shares of the steps that the scheme would accept as dt falls to 0, and that were lost.
_TOO_MANY = 0.2
_FEW = 0.1  # The suggested dt aims at this share.
_BY_CHANCE = 4  # Standard errors by which a short run may lose more than it would on average.


class _Counts(NamedTuple):
    rejected: Array
    taken: Array  # One number for all paths, unless they can end early.


class Acceptance(Recorder):
    """The accepted fraction of each path's steps, up to any arrival: 1 if it took none."""

    def begin(self, walk: Walk, site: Site) -> _Counts:
        zeros = jnp.zeros(site.x.shape[-1], np.int32)
        return _Counts(zeros, zeros if walk.may_end_paths else jnp.zeros((), np.int32))

    def update(self, walk: Walk, record: _Counts, event: Event) -> _Counts:
        is_rejected = ~event.move.accepted & event.is_on_the_way
        return _Counts(
            record.rejected + is_rejected.astype(np.int32),
            record.taken + event.is_on_the_way.astype(np.int32),
        )

    def result(self, walk: Walk, record: _Counts, state: State) -> Array:
        rejected, taken = (count.astype(walk.x0.dtype) for count in record)
        if walk.may_end_paths:  # A path arrives at the rim of a mask by a step that is rejected.
            rejected = jnp.maximum(rejected - walk.has_ended(state).astype(rejected.dtype), 0)
        return jnp.where(state.is_invalid, jnp.nan, 1 - rejected / jnp.maximum(taken, 1))


def check_acceptance(transition: Transition, acceptance: Any, job: Job) -> None:
    """Warn if many steps were rejected, and raise if a user's proposal has made a path NaN."""
    if is_traced((acceptance, transition.time_step)):
        return
    diffusion = diffusion_of(transition)
    rate = float(np.mean(acceptance) if acceptance.is_fully_addressable else jnp.mean(acceptance))
    if math.isnan(rate) and diffusion.has_user_proposal:
        raise inverse_error(diffusion.name, "somewhere along the paths")
    ideal = diffusion.proposal.ideal_acceptance
    lost, healthy = 1 - rate / ideal, ideal * (1 - _FEW)
    stderr = math.sqrt(healthy * (1 - healthy) / max(1, job.n_paths * job.n_steps))
    if lost >= _TOO_MANY and rate < healthy - _BY_CHANCE * stderr:
        # On a Gaussian rho the rate is (2 / pi) atan(c / sqrt(dt)).
        factor = (math.tan(math.pi / 2 * _FEW) / math.tan(math.pi / 2 * min(lost, 0.999))) ** 2
        against = "" if ideal == 1 else f", where short steps of {diffusion.name} have {ideal:.0%}"
        checks.warn(
            f"Only about {rate:.0%} of the steps were accepted{against}. So paths move too slowly, "
            f"and times run slow by about {lost:.0%}. "
            f"Try dt = {float(transition.time_step) * factor:.0e}."
        )
