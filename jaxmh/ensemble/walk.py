"""One block of paths through time. Paths lie along the last axis, where they vectorise."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmh._support.derivatives import with_fallback_tangent
from jaxmh._support.pytrees import Pytree, replace, static
from jaxmh.engine import memory
from jaxmh.engine.backend import Plan
from jaxmh.engine.cpu import components, kernels, rewriting
from jaxmh.engine.noise import PATH_STREAM, START_STREAM, KeyLayout, stream_keys
from jaxmh.engine.sources import Block, NoiseSource
from jaxmh.engine.staging import Staged
from jaxmh.engine.task import Output, Task
from jaxmh.ensemble.equilibrium import Drawn
from jaxmh.ensemble.over_paths import (
    OverBlock,
    fastest_for,
    in_components,
    in_components_and_words,
    over_paths,
    vmapped,
)
from jaxmh.ensemble.states import Event, State
from jaxmh.schemes.proposal import Site
from jaxmh.step.estimators import KEPT_FOR_REVERSE, NO_DERIVATIVE, Estimator
from jaxmh.step.move import Move
from jaxmh.step.transition import Transition
from jaxmh.surface import off_membranes
from jaxmh.switches.frame import Frame

T = TypeVar("T")

SCHEDULE_PROBES = 9  # Times at which a restricted scheme is asked whether it holds.


class Recorder(Pytree):
    """Something that is kept of every path. Any set of recorders can watch one walk."""

    @property
    def may_end_paths(self) -> bool:
        """Whether a path's record can be final before the last step, as at an arrival."""
        return False

    def begin(self, walk: "Walk", site: Site) -> Any:
        """The record before the first step: a pytree with paths along the last axis."""
        return None

    def update(self, walk: "Walk", record: Any, event: Event) -> Any:
        """The record after one more step."""
        return record

    def has_ended(self, record: Any) -> Any:
        """Which paths have a final record. The walk stops early when all have."""
        return False

    def result(self, walk: "Walk", record: Any, state: State) -> Any:
        """What is reported of each path, with paths along the last axis."""
        raise NotImplementedError


class Averaged(Pytree):
    """Numbers made from the recorders' results, of which only the moments over paths are kept."""

    def rows(self, walk: "Walk", results: dict[str, Any], state: State) -> Array:
        """An array of shape (numbers, paths)."""
        raise NotImplementedError


class Walk(Task):
    """All that an ensemble's paths depend on, and what is kept of them."""

    transition: Transition
    key_words: Array
    stream_id: Any  # Picks one of the key's independent sets of paths.
    x0: Array
    params: list[Array]
    schedule: Staged | None
    n_paths: Any  # These two are leaves, so that other counts reuse the compiled code.
    n_steps: Any
    recorders: dict[str, Recorder]
    averaged: Averaged | None
    source: NoiseSource
    per_path_starts: bool = static()
    rewrites: bool = static()
    estimator: Estimator = static(default=NO_DERIVATIVE)
    reversal: memory.Reversal | None = static(default=None)  # Only in reverse mode.
    frame: Frame | None = None  # The score's, if a parameter moves a switch.
    drawn: Drawn | None = None  # With an `Equilibrium`, in whose place x0 holds one example.

    @property
    def starts(self) -> Array:
        """All starts along the first axis, or examples of them, for checks."""
        if self.drawn is not None:
            return self.drawn.examples
        return self.x0 if self.per_path_starts else self.x0[None]

    @property
    def first_start(self) -> Array:
        """The start of path 0, for checks that need only one point."""
        return self.x0[0] if self.per_path_starts else self.x0

    @property
    def point_shape(self) -> tuple[int, ...]:
        return self.x0.shape[1:] if self.per_path_starts else self.x0.shape

    @property
    def may_end_paths(self) -> bool:
        return any(recorder.may_end_paths for recorder in self.recorders.values())

    def leaves_in(self, *fields: str) -> list[bool]:
        """For each leaf of the walk, whether it belongs to one of these fields."""
        marked = {name: jax.tree.map(lambda _: True, getattr(self, name)) for name in fields}
        return jax.tree.leaves(replace(jax.tree.map(lambda _: False, self), **marked))

    def shared_among_paths(self, leaves: Sequence[bool]) -> tuple[bool, ...]:
        """These flags for the walk's leaves, but false for x0 if each path has its own start."""
        each = zip(leaves, self.leaves_in("x0"), strict=True)
        return tuple(flag and not (is_start and self.per_path_starts) for flag, is_start in each)

    def bytes_per_path(self, platform: str) -> int:
        return memory.bytes_per_path(self, platform)

    def run_block(self, first: Array, plan: Plan) -> Output:
        block = self.block(first, plan)
        if self.estimator is NO_DERIVATIVE:
            return self.finish(self.advance(self.begin(block), block, 0, self.n_steps), block)
        return jax.checkpoint(
            lambda: self.finish(self.advance_reversibly(self.begin(block), block), block)
        )()

    def block(self, first: Array, plan: Plan, stride: int = 1) -> Block:
        """The block of paths that begins with path number `first`."""
        return self.source.block(self.key_words, self.stream_id, first, self.n_paths, plan, stride)

    def params_at(self, n: Any, fraction: float = 0.0) -> list[Array]:
        """The parameters after `n` steps and a fraction of the next."""
        if self.schedule is None:
            return self.params
        steps = jnp.asarray(n, self.x0.dtype) + fraction
        return self.schedule(steps * self.transition.time_step, self.params)

    def estimator_at(self, n: Array) -> Estimator:
        """The estimator for step `n`, given the length of a path, over which it spreads decisions.

        If paths can arrive, `n_steps` is only an upper bound, and may be huge. The length is then
        guessed as a multiple of the steps taken so far.
        """
        n_steps = jnp.maximum(self.n_steps, 1).astype(self.x0.dtype)
        if self.may_end_paths:
            n_steps = jnp.minimum(n_steps, 4 * (n.astype(n_steps.dtype) + 16))
        return dataclasses.replace(
            self.estimator, n_steps=n_steps, ride=self.frame and self.frame.ride
        )

    def observed(self, function: Callable[[Any], Any], state: Any) -> Any:
        """A user's function of the paths' state, as floats.

        In a frame, a path that is still at its start has the tangent 0. Forward mode would make NaN
        of that where the function has no slope, as the distance from the start has none.
        """

        def of(state: Any) -> Any:
            return jax.tree.map(lambda a: a.astype(self.x0.dtype), function(state))

        if self.frame is None or self.estimator.reverse_mode:
            return of(state)
        return jax.tree.map(with_fallback_tangent, of(state), of(lax.stop_gradient(state)))

    def begin(self, block: Block, shift: Any = 0.0) -> State:
        """The state before the first step.

        `shift` is added to the starts. It is 0, and is there to be differentiated in.
        """
        if self.per_path_starts:
            x = jnp.moveaxis(self.x0[block.indices], 0, -1)
        else:
            x = off_membranes(self.transition.surface, self.x0, self.params_at(0))
            x = jnp.broadcast_to(x[..., None], self.x0.shape + block.indices.shape)
        start_weight = None
        if self.drawn is not None:
            stream = START_STREAM + (self.stream_id - PATH_STREAM)
            key = stream_keys(self.key_words, 1, stream)[:, 0]
            setting = self.transition, self.params_at(0), self.estimator_at(jnp.zeros((), np.int32))
            x, start_weight = self.drawn.starts(x, *setting, key, block.indices)
        if self.schedule is not None and self.transition.is_restricted:
            probes = self.n_steps.astype(x.dtype) * np.linspace(
                0, 1, SCHEDULE_PROBES, dtype=x.dtype
            )
            holds = jax.vmap(lambda n: self.transition.holds(self.params_at(n)))(probes)
            x = jnp.where(jnp.all(holds), x, jnp.nan)
        site = over_paths(lambda x: self.transition.start(x, self.params_at(0)))(x + shift)
        weight = None if self.estimator is NO_DERIVATIVE else jnp.ones(x.shape[-1], x.dtype)
        records = {k: r.begin(self, site) for k, r in self.recorders.items()}
        return State(site, weight, records, start_weight, self.source.begin(block))

    def advance(self, state: State, block: Block, first: Any, last: Any) -> State:
        """Take the steps from `first` up to `last`, drawing noise a window ahead."""
        window = block.plan.window

        def loop(state: State, apply: OverBlock) -> State:
            def one_window(carry: tuple[Array, State]) -> tuple[Array, State]:
                n, state = carry
                packed = self.source.draw(block, n, window)

                def one_step(i: Array, state: State) -> State:
                    noise = [lax.dynamic_index_in_dim(a, i, keepdims=False) for a in packed]
                    return self._step(state, block, noise, n + i, apply)

                n_taken = jnp.minimum(window, last - n)
                return n + n_taken, lax.fori_loop(np.int32(0), n_taken, one_step, state)

            def goes_on(carry: tuple[Array, State]) -> Array:
                return (carry[0] < last) & ~self.is_over(carry[1])

            if apply in (in_components, in_components_and_words):
                site, kept = components.apart((state.site, state.noise), trailing=1)
                state = state._replace(site=site, noise=kept)
            _, state = lax.while_loop(goes_on, one_window, (jnp.asarray(first, np.int32), state))
            return components.together(state)

        # The rewrites drop custom derivative rules.
        if not self.rewrites or self.estimator is not NO_DERIVATIVE:
            return loop(state, vmapped)
        hashes_on_cpu = isinstance(self.source.layout, KeyLayout) and block.plan.platform == "cpu"
        return rewriting.with_fallback(
            lambda: self.with_tuned_kernels(
                lambda: loop(state, fastest_for(state.site, hashes_on_cpu)), block.plan
            ),
            lambda: loop(state, vmapped),
        )

    def take_step(self, state: State, block: Block, n: Array) -> State:
        """Step number `n` alone, for checks. Its noise is independent of the steps before."""
        walk = replace(self, source=NoiseSource(self.source.layout))
        packed = [each[0] for each in walk.source.draw(block, n, 1)]
        return walk._step(state, block, packed, n)._replace(noise=state.noise)

    def with_tuned_kernels(self, function: Callable[[], T], plan: Plan) -> T:
        """`function()`, with its kernels split to suit the CPU. JAX must not differentiate this."""
        if self.rewrites and plan.platform == "cpu":
            return kernels.with_stored_results(function)
        return function()

    def advance_reversibly(self, state: State, block: Block) -> State:
        """Take all steps in segments, so that reverse mode needs little memory."""
        assert self.reversal is not None
        n_steps, ideal = self.reversal.n_steps, self.reversal.segment

        def step(state: State, row: tuple[list[Array], Array]) -> tuple[State, None]:
            return self._step(state, block, *row), None

        policy = jax.checkpoint_policies.save_only_these_names(KEPT_FOR_REVERSE)
        retaken = jax.checkpoint(step, prevent_cse=False, policy=policy)
        body = retaken if self.reversal.retakes_steps else step

        def segment(state: State, n: Array, length: int) -> State:
            steps = self.source.draw(block, n, length), n + jnp.arange(length, dtype=np.int32)
            return lax.scan(body, state, steps)[0]

        # A length that divides `n_steps` spares the compiler a second copy of the loop.
        shortest = math.isqrt(n_steps) // 2
        length = next((k for k in range(ideal, shortest, -1) if n_steps % k == 0), ideal)
        done = 0 if n_steps <= ideal else n_steps - n_steps % length
        if done:
            again = jax.checkpoint(lambda s, n: (segment(s, n, length), None), prevent_cse=False)
            state = lax.scan(again, state, jnp.arange(0, done, length, dtype=np.int32))[0]
        if done < n_steps:
            state = segment(state, jnp.asarray(done, np.int32), n_steps - done)
        return state

    def has_ended(self, state: State) -> Array:
        """Which paths have ended, as by arriving. If none can, that is one value for all."""
        ended = (r.has_ended(state.records[name]) for name, r in self.recorders.items())
        return jnp.asarray(functools.reduce(lambda a, b: a | b, ended, False))

    def is_over(self, state: State) -> Array:
        """Whether the walk may stop early, because all paths have ended."""
        return jnp.all(self.has_ended(state))

    def results(self, state: State) -> dict[str, Any]:
        """What each recorder reports, with paths along the last axis."""
        return {k: r.result(self, state.records[k], state) for k, r in self.recorders.items()}

    def finish(self, state: State, block: Block) -> Output:
        """The block's output: the results of each path, or only their moments."""
        results = self.results(state)
        if self.averaged is not None:
            return Output(
                None, self.source.moments(self.averaged.rows(self, results, state), block)
            )
        return Output(jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), results), None)

    def _step(
        self,
        state: State,
        block: Block,
        packed: list[Array],
        n: Array,
        apply: OverBlock = vmapped,
    ) -> State:
        """One step of all paths. The state's site is in components if `apply` takes it so."""
        params, estimator = self.params_at(n, 0.5), self.estimator_at(n)
        before = state.site
        if self.schedule is not None:  # The site was evaluated with the last step's params.
            before = apply(lambda here: self.transition.site(here.x, params), before)

        def one_path(here: Site, packed: list[Array], goal: Any, kept: Any) -> tuple[Move, Any]:
            noise, kept = self.source.unpack(packed, n, goal, kept)
            return self.transition.advance(here, noise, params, estimator), kept

        moved, kept = apply(one_path, before, packed, self.source.goal_at(block, n), state.noise)
        move, weight = components.together(moved), state.weight
        if weight is not None:
            weight = weight * move.weight
            if estimator.needs_smooth_model:
                weight = jnp.where(move.hit_mask, jnp.nan, weight)
        event = Event(n, block.indices, components.together(before), move, ~self.has_ended(state))
        records = {k: r.update(self, state.records[k], event) for k, r in self.recorders.items()}
        return State(moved.site, weight, records, state.start_weight, kept)
