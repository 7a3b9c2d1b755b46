"""Blocks of paths on the hardware: in threads, inside a user's trace, or over a mesh."""

import collections
import functools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxmh._pytree import is_traced
from jaxmh.ensemble import backend
from jaxmh.ensemble.backend import Plan
from jaxmh.ensemble.moments import Moments, merge
from jaxmh.ensemble.walk import Walk

Result = tuple[Any, Moments | None]

_CALL = 2**24  # Path-steps in one call: some 50 ms, which keeps a bar moving and Ctrl-C answered.


class Job(NamedTuple):
    """What the host knows of a run, as plain Python values."""

    n_paths: int
    n_steps: int
    progress: bool
    mesh: Mesh | None
    path_bytes: int = 4  # The size of one path's results.
    most: float = np.inf  # The most paths in a block.


def plan_for(job: Job, threaded: bool, members: int = 0) -> Plan:
    platform = backend.platform_of(job.mesh)
    workers = backend.n_cores() if threaded and platform == "cpu" else 1
    if job.mesh is not None:
        workers = job.mesh.size
    return backend.plan(
        platform,
        job.n_paths,
        workers=workers,
        members=members,
        path_bytes=job.path_bytes,
        most=job.most,
    )


def check_memory(job: Job, remedy: str) -> None:
    size, platform = job.n_paths * job.path_bytes, backend.platform_of(job.mesh)
    memory = backend.memory_bytes(platform)
    if job.mesh is not None:
        memory *= jax.process_count() if platform == "cpu" else job.mesh.size
    if 2 * size > memory:  # Joining the chunks takes a second copy.
        raise ValueError(
            f"The result would take {size / 1e9:,.1f} GB, and twice that while it is assembled, "
            f"but there are {memory / 1e9:,.1f} GB of memory. {remedy}"
        )


def run(walk: Walk, job: Job) -> Result:
    """The results of all paths, and their merged moments."""
    # Under `jit` even an operation on constants is traced.
    traced = is_traced((walk, jax.device_put(0)))
    if job.mesh is not None:
        plan = plan_for(job, threaded=False)
        launch = _jit(_sharded, None if traced else plan.platform, (1, 2, 3))
        return launch(walk, plan, job.n_paths, job.mesh)
    if not traced:
        return _in_threads(walk, job)
    if walk.estimator is not None and walk.resumable:  # JAX differentiates this call itself.
        return _whole(walk, plan_for(job, threaded=False), job.n_paths)
    return _in_trace(walk, job)


@functools.cache
def _jit(function: Callable[..., Any], platform: str | None, static: tuple[int, ...]) -> Any:
    """`function`, jitted. Only the outermost `jit` may have a platform's compiler options."""
    options = backend.compiler_options(platform) if platform else None
    return jax.jit(function, static_argnums=static, compiler_options=options)


def _blocks(walk: Walk, first: Any, n_blocks: Any, plan: Plan, capacity: int) -> Result:
    """`n_blocks` blocks from path `first` on, in room for `capacity`."""
    one_block = jax.jit(lambda walk, first: walk.run(first, plan.block, plan.window))
    first = jnp.asarray(first, np.uint32)
    rows, total = jax.eval_shape(one_block, walk, first)
    rows = jax.tree.map(lambda a: jnp.zeros((capacity, *a.shape), a.dtype), rows)
    total = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), total)

    def body(i: Array, carry: Result) -> Result:
        row, moments = one_block(walk, first + jnp.asarray(i, np.uint32) * plan.block)
        rows = jax.tree.map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, i, 0), carry[0], row)
        return rows, carry[1] and merge(carry[1], moments)

    rows, total = lax.fori_loop(0, n_blocks, body, (rows, total))
    return jax.tree.map(lambda a: a.reshape(capacity * plan.block, *a.shape[2:]), rows), total


@jax.jit(static_argnums=(1, 2))
def _whole(walk: Walk, plan: Plan, n_paths: int) -> Result:
    n_blocks = -(-n_paths // plan.block)
    rows, total = _blocks(walk, 0, n_blocks, plan, n_blocks)
    return jax.tree.map(lambda a: a[:n_paths], rows), total


def _in_trace(walk: Walk, job: Job) -> Result:
    def among(members: int) -> Callable[[Walk], Result]:
        plan = plan_for(job, threaded=False, members=members)
        return lambda walk: _whole(walk, plan, job.n_paths)

    whole = jax.custom_batching.custom_vmap(among(1))

    @whole.def_vmap
    def sweep(size: int, batched: list[Any], walk: Walk) -> tuple[Result, Any]:
        """The members of a sweep share a block, so each gets fewer paths of it."""
        flags = jax.tree.leaves(batched)
        axes = jax.tree.structure(walk).unflatten(0 if flag else None for flag in flags)
        result = jax.vmap(among(size), (axes,))(walk)
        return result, jax.tree.map(lambda _: True, result)

    return whole(walk)


def _sharded(walk: Walk, plan: Plan, n_paths: int, mesh: Mesh) -> Result:
    """Each device walks a range of paths. Only their moments are exchanged."""
    axes = mesh.axis_names
    mesh = Mesh(mesh.devices, axes)  # With automatic axes, which can be sliced unevenly.
    n_blocks = -(-n_paths // (plan.block * mesh.size))

    def on_device(walk: Walk) -> Result:
        first = lax.axis_index(axes).astype(np.uint32) * np.uint32(n_blocks * plan.block)
        rows, total = _blocks(walk, first, n_blocks, plan, n_blocks)
        if total is not None:
            totals, empty = lax.all_gather(total, axes), jax.tree.map(jnp.zeros_like, total)
            total = lax.scan(lambda a, b: (merge(a, b), None), empty, totals)[0]
        return rows, total

    specs = (PartitionSpec(axes), PartitionSpec())
    rows, total = jax.shard_map(
        on_device, mesh=mesh, in_specs=PartitionSpec(), out_specs=specs, check_vma=False
    )(walk)
    return jax.tree.map(lambda a: a[:n_paths], rows), total


def _begin(walk: Walk, first: Array, plan: Plan) -> Any:
    return walk.begin(walk.indices(first, plan.block)[0])


def _resume(walk: Walk, state: Any, first: Array, steps: tuple[Array, Array], plan: Plan) -> Any:
    state = walk.advance(state, walk.indices(first, plan.block)[0], *steps, plan.window)
    return state, walk.is_over(state)


def _finish(walk: Walk, state: Any, first: Array, plan: Plan) -> Result:
    return walk.finish(state, walk.indices(first, plan.block)[1])


def _in_threads(walk: Walk, job: Job) -> Result:
    """One XLA call leaves cores idle, so chunks of paths go to a thread for each core."""
    plan = plan_for(job, threaded=True)
    n_blocks = -(-job.n_paths // plan.block)
    step_work = max(plan.block, 16)
    block_work = step_work * (job.n_steps + 8)
    share = max(-(-n_blocks // (8 * plan.threads)), _CALL // 32 // block_work)
    per_call = max(1, min(plan.capacity, _CALL // block_work, share))
    # Long walks pause now and then. A large record would be copied at every pause.
    stride = max(8 * _CALL // step_work, 64 * job.path_bytes)
    paused = walk.resumable and job.n_steps > stride
    walk, stop, bar = jax.device_put(walk), threading.Event(), _progress_bar(job)
    x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # pyright: ignore

    def in_pauses(first: Any, size: int) -> Any:
        state = _jit(_begin, plan.platform, (2,))(walk, first, plan)
        for n in range(0, job.n_steps, stride):
            steps = np.int32(n), np.int32(min(n + stride, job.n_steps))
            state, over = _jit(_resume, plan.platform, (4,))(walk, state, first, steps, plan)
            if over or stop.is_set():
                break
            bar.update(size * int(steps[1] - n))
        return _jit(_finish, plan.platform, (3,))(walk, state, first, plan)

    def launch(first: int, count: int) -> Any:
        call = _jit(_blocks, plan.platform, (3, 4))
        return call(walk, np.uint32(first), np.int32(count), plan, plan.capacity)

    def chunk(block: int) -> Result:
        first, count = block * plan.block, min(per_call, n_blocks - block)
        size = min(count * plan.block, job.n_paths - first)
        with jax.enable_x64(x64), jax.default_device(device):  # These settings are per thread.
            result = in_pauses(np.uint32(first), size) if paused else launch(first, count)
            rows, moments = jax.block_until_ready(result)
            if not paused:
                bar.update(size * job.n_steps)
            return jax.tree.map(lambda a: xp.array(xp.asarray(a)[:size]), rows), moments

    xp = np if plan.platform == "cpu" else jnp  # NumPy joins them with nothing to compile.
    parts, total = [], None
    try:
        if not paused and n_blocks > per_call:
            launch(0, 0)  # Compile once, not in every thread.
        for rows, moments in _in_order(chunk, range(0, n_blocks, per_call), plan.threads):
            if rows is not None:
                parts.append(rows)
            total = moments if total is None or moments is None else _merge(total, moments)
    finally:
        stop.set()
        bar.close()
    if not parts:
        return None, total
    joined = jax.tree.map(lambda *pieces: xp.concatenate(pieces), *parts)
    parts.clear()
    return jax.device_put(joined), total


_merge = jax.jit(merge)


def _in_order(work: Callable[[int], Result], items: range, threads: int) -> Iterator[Result]:
    """`map(work, items)` in threads, with few results waiting at any time."""
    if len(items) == 1:
        yield work(items[0])
        return
    pool, waiting = ThreadPoolExecutor(threads), collections.deque[Future[Result]]()
    try:
        for item in items:
            waiting.append(pool.submit(work, item))
            if len(waiting) > 4 * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _progress_bar(job: Job) -> Any:
    from tqdm.auto import tqdm  # Here, to keep `import jaxmh` quick.

    total = job.n_paths * job.n_steps
    return tqdm(total=total, unit="step", unit_scale=True, disable=not job.progress)
