"""A path's state at many times, up to its arrival: what `expectation` averages a function of."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmh._support.pytrees import static
from jaxmh.ensemble.arrival import Arrival
from jaxmh.ensemble.over_paths import over_paths, where
from jaxmh.ensemble.recorders import Integral, Observable, periods_of, turns_in
from jaxmh.ensemble.states import Event, State
from jaxmh.ensemble.walk import Recorder, Walk
from jaxmh.schemes.proposal import Site


class PathState(NamedTuple):
    """What `f` is given by `expectation` with `state`, `integrand` or `target`.

    It is frozen once the path has arrived.

    Attributes:
        x: The position.
        start: The position at time 0.
        displacement: From the start, unwrapped across periodic seams.
        integral: The time integral of `integrand`, or `None` without one.
        arrived: Whether the path has reached the target.
        time: That of the arrival, or else the present.
        params: The parameters as they were passed, whatever a schedule makes of them.
    """

    x: Any
    start: Any
    displacement: Any
    integral: Any
    arrived: Any
    time: Any


class _StateWithParams(PathState):
    """A state that still unpacks into its six fields."""

    params: Any

    def _replace(self, /, **changes: Any) -> PathState:  # pyright: ignore
        return with_params(super()._replace(**changes), self.params)


def with_params(state: PathState, params: Any) -> PathState:
    """The state, with the attribute `params`."""
    result = _StateWithParams(*state)
    result.params = params
    return result


class _Snapshot(NamedTuple):
    """A block of paths at one time."""

    x: Array
    turns: Array | None  # How often each periodic seam was crossed, upwards less downwards.
    integral: Any
    arrival_time: Array | None  # Infinite on the way.
    weight: Array | None  # The likelihood ratio of the steps up to now, and of no later one.


class _Record(NamedTuple):
    start: Array
    now: _Snapshot
    frames: _Snapshot | None
    n_taken: Array
    integral: Any  # The records of the two recorders inside.
    arrival: Any


class Following(Recorder):
    """Records each path's `PathState` every `save_every` steps, or else at the last step alone."""

    integral: Integral | None
    arrival: Arrival | None
    save_every: Any  # None, or a leaf, so that shorter steps reuse the compiled code.
    n_frames: int = static()

    @property
    def may_end_paths(self) -> bool:
        return self.arrival is not None

    def begin(self, walk: Walk, site: Site) -> _Record:
        integral = self.integral and self.integral.begin(walk, site)
        arrival = self.arrival and self.arrival.begin(walk, site)
        now = _Snapshot(
            site.x,
            None if periods_of(walk) is None else jnp.zeros_like(site.x),
            integral and integral.total,
            arrival and arrival.time,
            jnp.ones(site.x.shape[-1], site.x.dtype) if walk.estimator.name else None,
        )
        frames = None
        if (
            self.save_every is not None
        ):  # Each step overwrites the next frame. A spare one takes the rest.
            frames = jax.tree.map(lambda a: jnp.broadcast_to(a, (self.n_frames + 1, *a.shape)), now)
        return _Record(site.x, now, frames, jnp.zeros((), np.int32), integral, arrival)

    def update(self, walk: Walk, record: _Record, event: Event) -> _Record:
        before, move, integral, arrival = record.now, event.move, None, None
        now = before._replace(x=move.site.x)
        if before.turns is not None:
            now = now._replace(turns=before.turns + turns_in(walk, event))
        if before.weight is not None:
            fails = move.hit_mask & walk.estimator.needs_smooth_model
            now = now._replace(weight=jnp.where(fails, jnp.nan, before.weight * move.weight))
        if self.integral is not None:
            integral = self.integral.update(walk, record.integral, event)
            now = now._replace(integral=integral.total)
        if self.arrival is not None:
            arrival, weight = self.arrival.decide(walk, record.arrival, event)
            last = before if self.arrival.ends_before_move else now
            if self.integral is not None:  # An arrival counts as being in the middle of its step.
                so_far = self.integral.up_to_middle(walk, record.integral, event)
                last = last._replace(integral=so_far)
            now = where(arrival.time == jnp.inf, now, last)._replace(arrival_time=arrival.time)
            if now.weight is not None:
                now = now._replace(weight=now.weight * weight)
            now = where(record.arrival.time == jnp.inf, now, before)
        frames = record.frames
        if self.save_every is not None:
            index = event.n // self.save_every + 1
            frames = jax.tree.map(
                lambda each, one: lax.dynamic_update_index_in_dim(each, one, index, 0), frames, now
            )
        return _Record(record.start, now, frames, event.n + 1, integral, arrival)

    def has_ended(self, record: _Record) -> Any:
        return self.arrival is not None and self.arrival.has_ended(record.arrival)

    def result(self, walk: Walk, record: _Record, state: State) -> tuple[PathState, Array | None]:
        """The states and their weights, with a first axis of times."""
        snapshots, steps = jax.tree.map(lambda a: a[None], record.now), walk.n_steps[None]
        if self.save_every is not None:
            steps = np.arange(self.n_frames, dtype=np.int32) * self.save_every

            def filled(each: Array, last: Array) -> Array:
                """If the walk stopped early, the frames that it did not reach hold the last."""
                is_taken = (steps <= record.n_taken).reshape(-1, *[1] * (each.ndim - 1))
                return jnp.where(is_taken, each[:-1], last)

            snapshots = jax.tree.map(filled, record.frames, snapshots)
        x, start = snapshots.x, jnp.broadcast_to(record.start, snapshots.x.shape)
        periods = periods_of(walk)
        displacement = x - start if periods is None else x - start + snapshots.turns * periods[None]
        present = jnp.asarray(steps, x.dtype)[:, None] * walk.transition.time_step
        arrival_time = jnp.full((len(x), x.shape[-1]), jnp.inf, x.dtype)
        arrival_time = arrival_time if self.arrival is None else snapshots.arrival_time
        time = jnp.where(arrival_time == jnp.inf, present, arrival_time)
        states = PathState(x, start, displacement, snapshots.integral, arrival_time < jnp.inf, time)
        return states, snapshots.weight


class ObservableInTime(Observable):
    """The values of f at each saved time, with a row for each number and time.

    Two rows of diagnostics follow: whether a path has yet to arrive, and its acceptance rate.
    """

    n_times: int = static()
    takes_state: bool = static()

    @property
    def n_values(self) -> int:
        return self.n_times * super().n_values

    def values(self, walk: Walk, results: dict[str, Any], state: State) -> Array:
        states, n_paths = results["path"][0], state.site.x.shape[-1]
        of_path = over_paths(lambda s: self.f(s if self.takes_state else s.x, walk.params))
        found = walk.observed(jax.vmap(of_path), states)
        is_invalid = jnp.isnan(states.time) | jnp.isnan(states.x).reshape(
            self.n_times, -1, n_paths
        ).any(axis=1)
        rows = [leaf.reshape(self.n_times, -1, n_paths) for leaf in jax.tree.leaves(found)]
        rows = [jnp.where(is_invalid[:, None], jnp.nan, a) for a in rows]
        return jnp.concatenate([a.reshape(-1, n_paths) for a in rows])

    def weights(self, results: dict[str, Any], state: State) -> Array:
        sizes = [int(np.prod(result.shape)) for result in self.f.results]
        return jnp.concatenate([jnp.repeat(results["path"][1], size, axis=0) for size in sizes])

    def diagnostics(self, results: dict[str, Any]) -> list[Array]:
        states = results["path"][0]
        on_the_way = jnp.where(
            jnp.isnan(states.time[-1]), states.time[-1], jnp.where(states.arrived[-1], 0, 1)
        )
        return [on_the_way, results["acceptance"]]
