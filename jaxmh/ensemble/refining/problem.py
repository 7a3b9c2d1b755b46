"""What the traced problem says, before any run, of how far the runs can be trusted."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh._support.compiling import compiled
from jaxmh.domain import reflects
from jaxmh.engine.even import MOST_EVEN_AXES
from jaxmh.ensemble.hazards.probe import has_switches
from jaxmh.ensemble.ladder import Ladder
from jaxmh.ensemble.refining.bias import QUARTERING
from jaxmh.ensemble.setup import Setup
from jaxmh.ensemble.walk import Walk
from jaxmh.integrators.step import Step
from jaxmh.model import n_axes
from jaxmh.step.transition import Diffusion

_FINE_TIMES = 2**17  # A schedule is compared with its values at so many times, or a few more.
_OFF_CENTRE = 0.382  # Where in its interval each of those lies: at no step's middle or end.
_MOST_ENTRIES = 16  # Of a longer array of parameters, one random sum of its entries is followed.


class Problem:
    """The problem of a ladder, whose coarsest run has `fewest` steps.

    Attributes:
        order: The scheme's order if the problem is smooth throughout, and otherwise 1/2.
        can_be_even: Whether it allows even sampling.
    """

    def __init__(self, step: Any, ladder: Ladder, fewest: int) -> None:
        self.order, self.can_be_even, self._timed = 0.5, False, None
        if not isinstance(step, Step):
            return
        self.can_be_even, self._fewest = n_axes(step.model) <= MOST_EVEN_AXES, fewest
        schedule = ladder.options.get("schedule")

        def setup() -> Setup:
            call = step, ladder.key, ladder.x0, ladder.params
            return Setup(*call, fewest, 1, schedule, progress=False, mesh=None)

        if schedule is not None:
            self._timed = setup().walk()
        elif ladder.options.get("target") is None and _may_keep_its_order(step):
            is_smooth = step.order == math.inf or not _has_switches(setup())
            self.order = step.order if is_smooth else 0.5

    def shows_schedule(self, n_steps: int) -> bool:
        """Whether three runs up to `n_steps` differ by as much as the last one misses a schedule.

        All of them may skip a pulse, or meet a cycle in the same phase, and would then agree. What
        is compared is the integral of each parameter over time.
        """
        if self._timed is None or QUARTERING * n_steps > _FINE_TIMES:
            return True
        n_fine = n_steps * QUARTERING ** math.ceil(math.log(_FINE_TIMES / n_steps, QUARTERING))
        counts = n_steps // QUARTERING**2, n_steps // QUARTERING, n_steps
        times = [(np.arange(n) + 0.5) / n for n in counts]
        times = np.concatenate([*times, (np.arange(n_fine) + _OFF_CENTRE) / n_fine])
        steps = (self._fewest * times).astype(self._timed.x0.dtype)
        batches = np.resize(steps, (-(-len(steps) // 2**12), 2**12))
        values = np.concatenate([_scheduled(self._timed, batch) for batch in batches], dtype=float)
        parts = np.split(values[: len(steps)], np.cumsum(counts))
        integrals = [np.cumsum(np.repeat(a, n_fine // len(a), axis=0), axis=0) for a in parts]
        before, last, missed = np.abs(np.diff(integrals, axis=0)).max(axis=1)
        unresolved = 2 * np.ptp(parts[-1], axis=0)  # By the fine times themselves.
        return not np.any(missed > np.maximum(last, before / 2) + unresolved)


def _may_keep_its_order(step: Step) -> bool:
    model = step.model
    has_tensor_at_wall = reflects(model.domain) and model.anisotropy == "full"
    is_plain = isinstance(step.transition, Diffusion) and model.surface is None
    return step.order > 0.5 and is_plain and not has_tensor_at_wall


def _has_switches(setup: Setup) -> bool:
    return has_switches(setup.transition, setup.params.leaves, setup.point)


@compiled
def _scheduled(walk: Walk, steps: Array) -> Array:
    """A row of the parameters for each of these times, which are counted in the walk's steps."""

    def entries(leaf: Array) -> Array:
        flat = leaf.ravel().astype(steps.dtype)
        if flat.size <= _MOST_ENTRIES:
            return flat
        return jnp.sum(flat * np.random.default_rng(0).random(flat.size).astype(flat.dtype))[None]

    def row(n: Array) -> Array:
        return jnp.concatenate([jnp.zeros(1, n.dtype), *map(entries, walk.params_at(n))])

    return jax.vmap(row)(steps)
