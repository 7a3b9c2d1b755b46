"""The recorder of when each path first reaches a target, also between two steps."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh.engine import noise
from jaxmh.engine.staging import Staged
from jaxmh.ensemble.bridge import Gap, touch_probability
from jaxmh.ensemble.over_paths import is_nan, over_paths
from jaxmh.ensemble.own_step import OwnStep
from jaxmh.ensemble.states import Event, State
from jaxmh.ensemble.walk import Recorder, Walk
from jaxmh.model import Point
from jaxmh.schemes.proposal import Site
from jaxmh.step.move import Move


class Arrived(NamedTuple):
    time: Array  # Infinite while the path is on its way.
    x: Array


class Arrival(Recorder):
    """Records when and where each path arrives. `target(x, params)` is positive until it has.

    The target's value at a point is called the gap there.
    """

    target: Staged
    ends_before_move: ClassVar[bool] = False

    @property
    def may_end_paths(self) -> bool:
        return True

    def has_arrived_at_start(self, gap: Array) -> Array:
        return gap <= 0

    def probabilities(self, walk: Walk, event: Event) -> tuple[Array, Array]:
        """Each path's probability of arriving in this step, and that with infinite reactivity.

        The two differ only for a `Reaction`.
        """
        params = walk.params_at(event.n, 0.5)
        chance = over_paths(lambda *step: self._touch_probability(walk, params, *step))(
            event.before, event.move._replace(weight=None)
        )
        return chance, chance

    def begin(self, walk: Walk, site: Site) -> Arrived:
        gap = over_paths(lambda x: self.target(x, walk.params_at(0)))(site.x)
        is_invalid = is_nan(site.x) | jnp.isnan(gap)
        time = jnp.where(self.has_arrived_at_start(gap), 0, jnp.inf)
        return Arrived(jnp.where(is_invalid, jnp.nan, time).astype(site.x.dtype), site.x)

    def decide(self, walk: Walk, record: Arrived, event: Event) -> tuple[Arrived, Any]:
        """The record after this step, and the likelihood ratio of the decision."""
        stream = noise.BRIDGE_STREAM + (walk.stream_id - noise.PATH_STREAM)
        key = noise.stream_keys(walk.key_words, 1, stream)[:, 0]
        words = noise.threefry(key, event.indices, event.n.astype(np.uint32))
        u = noise.uniform(*words, record.x.dtype)
        probability, if_absorbing = self.probabilities(walk, event)
        estimator = walk.estimator_at(event.n)
        drawn_with = estimator.draw_exchange_with(probability, if_absorbing)
        arrives, waiting = u < drawn_with, record.time == jnp.inf
        middle = (event.n.astype(record.x.dtype) + 0.5) * walk.transition.time_step
        time = jnp.where(jnp.isnan(probability), jnp.nan, jnp.where(arrives, middle, jnp.inf))
        x = jnp.where(jnp.broadcast_to(waiting, record.x.shape), event.move.site.x, record.x)
        if self.ends_before_move:
            x = jnp.where(jnp.broadcast_to(waiting & arrives, x.shape), event.before.x, x)
        weight = estimator.weigh(arrives, probability, drawn_with)
        return Arrived(jnp.where(waiting, time, record.time), x), weight

    def update(self, walk: Walk, record: Arrived, event: Event) -> Arrived:
        return self.decide(walk, record, event)[0]

    def has_ended(self, record: Arrived) -> Array:
        return record.time != jnp.inf

    def result(self, walk: Walk, record: Arrived, state: State) -> tuple[Array, Array, Array]:
        """The time, the position, and whether the path has arrived."""
        return record.time, record.x, jnp.isfinite(record.time)

    def _touch_probability(self, walk: Walk, params: Any, here: Site, move: Move) -> Array:
        def gap_at(x: Point) -> Array:
            return self.target(x, params).astype(x.dtype)

        if isinstance(walk.transition, OwnStep):
            return _without_bridge(walk.transition, gap_at, here, move)
        return touch_probability(walk, params, gap_at, here, move)


def _without_bridge(step: OwnStep, gap_at: Gap, here: Site, move: Move) -> Array:
    """A step of the user's own has no D, so only its two ends count."""
    end = gap_at(move.site.x)
    is_invalid = jnp.isnan(end) | jnp.any(jnp.isnan(move.site.x)) & step.stays_invalid
    arrives = (gap_at(here.x) <= 0) | (end <= 0)
    return jnp.where(is_invalid, jnp.nan, arrives.astype(end.dtype))
