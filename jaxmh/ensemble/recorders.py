"""What an ensemble can keep of its paths. The time of arrival has a file of its own."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmh._support.pytrees import static
from jaxmh.engine.staging import Staged
from jaxmh.ensemble.walk import Averaged, Event, Recorder, State, Walk, over_paths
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


class _Sum(NamedTuple):
    total: Any
    remainder: Any  # What rounding has dropped from `total` (Kahan).
    half: Any  # The first half of the next step's term. With a schedule it is not yet known.


class Integral(Recorder):
    """The time integral of `integrand(x, params)` along each path.

    A step adds dt times the mean of the integrand at its two ends. Both get the parameters of the
    step itself, so that the integral sees the same schedule as the paths do.
    """

    integrand: Staged

    def begin(self, walk: Walk, site: Site) -> _Sum:
        half = self._half(walk, site.x, 0)
        zeros = jax.tree.map(jnp.zeros_like, half)
        return _Sum(zeros, zeros, half if walk.schedule is None else None)

    def update(self, walk: Walk, record: _Sum, event: Event) -> _Sum:
        first = self._first_half(walk, record, event)
        second = self._half(walk, event.move.site.x, event.n)
        term = jax.tree.map(lambda a, b, lost: a + b + lost, first, second, record.remainder)
        total = jax.tree.map(jnp.add, record.total, term)
        lost = jax.tree.map(lambda t, old, new: t - (new - old), term, record.total, total)
        return _Sum(total, lost, second if walk.schedule is None else None)

    def up_to_middle(self, walk: Walk, record: _Sum, event: Event) -> Any:
        """The integral up to the middle of a step, from the record before that step."""
        return jax.tree.map(jnp.add, record.total, self._first_half(walk, record, event))

    def result(self, walk: Walk, record: _Sum, state: State) -> Any:
        return jax.tree.map(
            lambda a: jnp.where(jnp.broadcast_to(state.is_invalid, a.shape), jnp.nan, a),
            record.total,
        )

    def _first_half(self, walk: Walk, record: _Sum, event: Event) -> Any:
        return record.half if walk.schedule is None else self._half(walk, event.before.x, event.n)

    def _half(self, walk: Walk, x: Array, n: Any) -> Any:
        """dt / 2 times the integrand at x, with the parameters of step `n`."""
        rate = over_paths(lambda x: self.integrand(x, walk.params_at(n, 0.5)))(x)
        return jax.tree.map(lambda a: a.astype(x.dtype) * (walk.transition.time_step / 2), rate)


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

    def values(self, results: dict[str, Any], state: State) -> Array:
        x = results["x"]
        leaves = jax.tree.leaves(over_paths(self.f)(x))
        rows = jnp.concatenate([leaf.reshape(-1, x.shape[-1]).astype(x.dtype) for leaf in leaves])
        return jnp.where(state.is_invalid[None], jnp.nan, rows)

    def weights(self, results: dict[str, Any], state: State) -> Array:
        """Under an estimator, the likelihood ratio that goes with each value."""
        assert state.weight is not None
        return state.weight[None]

    def diagnostics(self, results: dict[str, Any]) -> list[Array]:
        return [results["acceptance"]]

    def rows(self, results: dict[str, Any], state: State) -> Array:
        return jnp.concatenate([self.values(results, state), jnp.stack(self.diagnostics(results))])
