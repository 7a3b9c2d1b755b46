"""What an ensemble can keep of its paths. The time of arrival has a file of its own."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmh import domain
from jaxmh._support.pytrees import static
from jaxmh.engine.staging import Staged
from jaxmh.ensemble.over_paths import over_paths, where
from jaxmh.ensemble.states import Event, State
from jaxmh.ensemble.walk import Averaged, Recorder, Walk
from jaxmh.schemes.proposal import Site


class EndPoint(Recorder):
    """Where each path ends."""

    def result(self, walk: Walk, record: None, state: State) -> Array:
        return state.site.x


class Frames(Recorder):
    """The start of each path, and its position after every so many steps."""

    save_every: int = static()
    n_frames: int = static()

    def begin(self, walk: Walk, site: Site) -> Array:
        # Each step overwrites the next frame. A spare row takes the steps after the last one.
        return jnp.broadcast_to(site.x, (self.n_frames + 1, *site.x.shape))

    def update(self, walk: Walk, record: Array, event: Event) -> Array:
        frame = event.n // self.save_every + 1
        return lax.dynamic_update_index_in_dim(record, event.move.site.x, frame, 0)

    def result(self, walk: Walk, record: Array, state: State) -> Array:
        return record[:-1]


def periods_of(walk: Walk) -> Array | None:
    """The period of each axis or 0, to go with a block of points; None if there is no seam."""
    box, dtype = walk.transition.domain, walk.x0.dtype
    if box is None or not np.any(box.periodic):
        return None
    return jnp.broadcast_to(domain.periods(box, dtype), walk.point_shape)[..., None]


def turns_in(walk: Walk, event: Event) -> Array:
    """How often a step has crossed each periodic seam, upwards less downwards."""
    move, periods = event.move, periods_of(walk)
    assert periods is not None
    if_rejected = 0 * move.displacement if move.advection is None else move.advection
    unwrapped = event.before.x + where(move.accepted, move.displacement, if_rejected)
    turns = (unwrapped - move.site.x) / jnp.where(periods > 0, periods, jnp.inf)
    return lax.stop_gradient(jnp.round(turns))


class _Sum(NamedTuple):
    total: Any
    remainder: Any  # What rounding has dropped from `total` (Kahan).
    half: Any  # The first half of the next step's term. With a schedule it is not yet known.
    turns: Array | None  # Those of the path so far, if the integrand sees x unwrapped.


class Integral(Recorder):
    """The time integral of `integrand(x, params)` along each path.

    A step adds dt times the mean of the integrand at its two ends. Both get the parameters of the
    step itself, so that the integral sees the same schedule as the paths do.
    """

    integrand: Staged
    unwraps: bool = static(default=False)

    def begin(self, walk: Walk, site: Site) -> _Sum:
        half = self._half(walk, site.x, None, 0)
        zeros = jax.tree.map(jnp.zeros_like, half)
        turns = jnp.zeros_like(site.x) if self.unwraps and periods_of(walk) is not None else None
        return _Sum(zeros, zeros, half if walk.schedule is None else None, turns)

    def update(self, walk: Walk, record: _Sum, event: Event) -> _Sum:
        first = self._first_half(walk, record, event)
        turns = None if record.turns is None else record.turns + turns_in(walk, event)
        second = self._half(walk, event.move.site.x, turns, event.n)
        term = jax.tree.map(lambda a, b, lost: a + b + lost, first, second, record.remainder)
        total = jax.tree.map(jnp.add, record.total, term)
        lost = jax.tree.map(lambda t, old, new: t - (new - old), term, record.total, total)
        return _Sum(total, lost, second if walk.schedule is None else None, turns)

    def up_to_middle(self, walk: Walk, record: _Sum, event: Event) -> Any:
        """The integral up to the middle of a step, from the record before that step."""
        return jax.tree.map(jnp.add, record.total, self._first_half(walk, record, event))

    def result(self, walk: Walk, record: _Sum, state: State) -> Any:
        return jax.tree.map(
            lambda a: jnp.where(jnp.broadcast_to(state.is_invalid, a.shape), jnp.nan, a),
            record.total,
        )

    def _first_half(self, walk: Walk, record: _Sum, event: Event) -> Any:
        if walk.schedule is None:
            return record.half
        return self._half(walk, event.before.x, record.turns, event.n)

    def _half(self, walk: Walk, x: Array, turns: Any, n: Any) -> Any:
        """dt / 2 times the integrand at x, with the parameters of step `n`."""
        x = x if turns is None else x + turns * periods_of(walk)
        rate = walk.observed(over_paths(lambda x: self.integrand(x, walk.params_at(n, 0.5))), x)
        return jax.tree.map(lambda a: a * (walk.transition.time_step / 2), rate)


class EstimatorFailure(Recorder):
    """Which paths the gradient estimator does not hold for, as when one has met a mask."""

    def result(self, walk: Walk, record: None, state: State) -> Array:
        assert state.weight is not None
        return state.is_invalid | jnp.isnan(state.weight)


class Observable(Averaged):
    """A row for each number that f returns at the end point, and a last one for the acceptance."""

    f: Staged

    @property
    def n_values(self) -> int:
        return sum(math.prod(result.shape) for result in self.f.results)

    def values(self, walk: Walk, results: dict[str, Any], state: State) -> Array:
        x = results["x"]
        leaves = jax.tree.leaves(walk.observed(over_paths(lambda x: self.f(x, walk.params)), x))
        rows = jnp.concatenate([leaf.reshape(-1, x.shape[-1]) for leaf in leaves])
        return jnp.where(state.is_invalid[None], jnp.nan, rows)

    def weights(self, results: dict[str, Any], state: State) -> Array:
        """Under an estimator, the likelihood ratio that goes with each value."""
        assert state.weight is not None
        return state.weight[None]

    def diagnostics(self, results: dict[str, Any]) -> list[Array]:
        return [results["acceptance"]]

    def rows(self, walk: Walk, results: dict[str, Any], state: State) -> Array:
        return jnp.concatenate(
            [self.values(walk, results, state), jnp.stack(self.diagnostics(results))]
        )
