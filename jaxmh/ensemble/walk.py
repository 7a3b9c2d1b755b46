"""One block of paths through time. Paths lie along the last axis, where they vectorise."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmh import _noise
from jaxmh._pytree import Node
from jaxmh._staging import Staged
from jaxmh.ensemble.components import LONGEST, apart, by_components, together
from jaxmh.ensemble.moments import Moments
from jaxmh.schemes import start
from jaxmh.schemes.base import Step
from jaxmh.schemes.state import Estimator, Move, Site

SCHEDULE_PROBES = 9  # Times at which a scheme is asked whether it can serve the parameters.
_FORCED_REJECTIONS = 0.25  # On a path whose every step is a tie; see `estimators.decide`.


class State(NamedTuple):
    site: Site
    accepted: Array  # A count.
    weight: Array | None  # Only under an estimator: the likelihood ratio, or NaN if it fails.
    record: Any  # Whatever the kind of ensemble keeps.


def over_paths(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.vmap(function, in_axes=-1, out_axes=-1)


class Walk(Node):
    """All that an ensemble's paths depend on. Each kind of ensemble says what it keeps of them."""

    _static = ("many", "estimator", "fixed_steps")
    resumable: ClassVar[bool] = True  # Whether `run` is `begin`, `advance` and `finish`.

    step: Step
    words: Array  # The key.
    purpose: Any  # Picks one of the key's independent sets of paths.
    x0: Array
    many: bool  # Whether x0 holds a start for each path.
    params: list[Array]
    schedule: Staged | None
    n_paths: Any  # Leaves, so that other counts reuse the compiled code.
    n_steps: Any
    estimator: Estimator | None = None
    fixed_steps: int = 0  # `n_steps` again, under an estimator: reverse mode needs it static.

    # A kind of ensemble defines these.

    def open_record(self, site: Site) -> Any:
        return None

    def keep(self, state: State, move: Move, n: Array, paths: Array) -> Any:
        """The record after step `n`, counted from 0."""
        return state.record

    def finish(self, state: State, live: Array) -> tuple[Any, Moments | None]:
        """Results for each path (along the first axis), and moments over the live ones."""
        raise NotImplementedError

    def is_over(self, state: State) -> Any:
        return False

    # The walk itself.

    def params_at(self, n: Any) -> list[Array]:
        """The parameters after `n` steps, which need not be a whole number."""
        if self.schedule is None:
            return self.params
        return self.schedule(jnp.asarray(n, self.x0.dtype) * self.step.dt, self.params)

    def indices(self, first: Array, block: int) -> tuple[Array, Array]:
        """The paths of a block, and which exist. The rest repeat the last one, and are dropped."""
        paths = first + jnp.arange(block, dtype=np.uint32)
        return jnp.minimum(paths, self.n_paths - 1), paths < self.n_paths

    def begin(self, paths: Array, shift: Any = 0.0) -> State:
        if self.many:
            x = jnp.moveaxis(self.x0[paths], 0, -1)
        else:
            x = jnp.broadcast_to(self.x0[..., None], self.x0.shape + paths.shape)
        if self.schedule is not None:
            times = self.n_steps * np.linspace(0, 1, SCHEDULE_PROBES, dtype=x.dtype)
            sound = jax.vmap(lambda n: self.step._sound(self.params_at(n)))(times)
            x = jnp.where(jnp.all(sound), x, jnp.nan)
        site = over_paths(lambda x: start.site(self.step, x, self.params_at(0)))(x + shift)
        weight = None if self.estimator is None else jnp.ones(paths.shape, x.dtype)
        return State(site, jnp.zeros(paths.shape, np.int32), weight, self.open_record(site))

    def advance(self, state: State, paths: Array, first: Any, last: Any, window: int) -> State:
        """Take the steps from `first` up to `last`, drawing noise a window ahead."""
        keys = self._keys()
        split = self.estimator is None and 0 < math.prod(state.site.x.shape[:-1]) <= LONGEST
        split &= state.site.x.ndim > 1

        def one_window(carry: tuple[Array, State]) -> tuple[Array, State]:
            n, state = carry
            packed = self._draw(keys, paths, n, window)

            def one_step(i: Array, state: State) -> State:
                rows = [lax.dynamic_index_in_dim(a, i, keepdims=False) for a in packed]
                return self._move(state, rows, n + i, paths, split)

            steps = jnp.minimum(window, last - n)
            return n + steps, lax.fori_loop(np.int32(0), steps, one_step, state)

        _, state = lax.while_loop(
            lambda carry: (carry[0] < last) & ~jnp.asarray(self.is_over(carry[1])),
            one_window,
            (
                jnp.asarray(first, np.int32),
                state._replace(site=apart(state.site, 1)) if split else state,
            ),
        )
        return together(state)

    def advance_reversibly(self, state: State, paths: Array, longest: float = math.inf) -> State:
        """Take all steps in segments that reverse mode recomputes: memory grows as their root."""
        keys, n_steps = self._keys(), self.fixed_steps

        def segment(state: State, n: Array, length: int) -> State:
            steps = n + jnp.arange(length, dtype=np.int32)
            return lax.scan(
                lambda state, row: (self._move(state, row[0], row[1], paths), None),
                state,
                (self._draw(keys, paths, n, length), steps),
            )[0]

        # A length that divides `n_steps` spares the compiler a second copy of the loop.
        ideal = int(min(longest, max(1, 2 * math.isqrt(n_steps))))
        length = next((k for k in range(ideal, ideal // 4, -1) if n_steps % k == 0), ideal)
        whole = jax.checkpoint(
            lambda state, n: (segment(state, n, length), None), prevent_cse=False
        )
        state = lax.scan(whole, state, length * jnp.arange(n_steps // length, dtype=np.int32))[0]
        if rest := n_steps % length:
            state = segment(state, jnp.asarray(n_steps - rest, np.int32), rest)
        return state

    def run(self, first: Array, block: int, window: int) -> tuple[Any, Moments | None]:
        paths, live = self.indices(first, block)
        if self.estimator is None:
            return self.finish(
                self.advance(self.begin(paths), paths, 0, self.n_steps, window), live
            )
        return jax.checkpoint(
            lambda: self.finish(self.advance_reversibly(self.begin(paths), paths), live)
        )()

    def _keys(self) -> Array:
        return _noise.streams(self.words, self.step._draws(self.x0.dtype).n_streams, self.purpose)

    def _draw(self, keys: Array, paths: Array, n: Array, length: int) -> list[Array]:
        """Packed noise for `length` steps from `n` on: steps along the first axis."""
        steps = (n + jnp.arange(length, dtype=np.int32)).astype(np.uint32)

        def hashed(streams: int | slice) -> tuple[Array, Array]:
            if isinstance(streams, int):
                return _noise.threefry(keys[:, streams], paths[None, :], steps[:, None])
            key = keys[:, None, streams, None]
            return _noise.threefry(key, paths[None, None, :], steps[:, None, None])

        return self.step._draws(self.x0.dtype).pack(hashed)

    def _move(
        self, state: State, packed: list[Array], n: Array, paths: Array, split: bool = False
    ) -> State:
        """One step. With `split`, the state's site is in components."""
        step, params, estimator = self.step, self.params_at(n + 0.5), self.estimator
        if estimator is not None:
            n_steps = jnp.maximum(self.n_steps, 1).astype(self.x0.dtype)
            estimator = estimator._replace(floor=_FORCED_REJECTIONS / n_steps)

        def one(here: Site, packed: list[Array]) -> Move:
            if self.schedule is not None:  # What was carried belongs to the model of a step ago.
                here = step._site(here.x, params)
            z, u = step._draws(here.x.dtype).unpack(packed)
            return step._advance(here, z, u, params, estimator)

        update = functools.partial(by_components, one) if split else one
        moved = over_paths(update)(state.site, packed)
        move, weight = together(moved), state.weight
        if estimator is not None and weight is not None:
            weight = weight * move.weight
            if estimator.name != "score":
                weight = jnp.where(move.masked, jnp.nan, weight)
        record = self.keep(together(state), move, n, paths)
        return State(moved.site, state.accepted + move.accepted.astype(np.int32), weight, record)


def is_lost(site: Site) -> Array:
    """Which paths of a block are NaN, because something traced was not valid."""
    return jnp.any(jnp.isnan(site.x), axis=tuple(range(site.x.ndim - 1)))


def acceptance(state: State, n_steps: Any) -> Array:
    """The accepted fraction of each path's steps: 1 if it took none."""
    dtype = state.site.x.dtype
    rejected = (n_steps - state.accepted).astype(dtype) / jnp.maximum(n_steps, 1).astype(dtype)
    return jnp.where(is_lost(state.site), jnp.nan, 1 - rejected)
