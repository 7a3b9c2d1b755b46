"""Runs outside any trace. One XLA call leaves cores idle, so each core gets a Python thread."""

import collections
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmh._support.compiling import compiled
from jaxmh.engine.backend import MIN_BLOCK, Plan, outermost_jit
from jaxmh.engine.blocks import run_blocks
from jaxmh.engine.joining import collector_for
from jaxmh.engine.moments import Moments, merge
from jaxmh.engine.task import Job, Output, Resumable, Task

# In path-steps. That is some 50 ms, which keeps the progress bar moving and Ctrl-C answered.
_WORK_PER_CALL = 2**24
# In a shorter call, the cost of starting it shows. An eighth of this is not worth a thread.
_LEAST_WORK_PER_CALL = 2**22
_CHUNKS_PER_THREAD = 8  # Enough that the threads finish at about the same time.

_merge = compiled(merge)
# Pools are kept, by process id and size: starting threads would take a sixth of a short call.
_idle_pools: dict[tuple[int, int], ThreadPoolExecutor] = {}


def run_in_threads(task: Task, job: Job) -> Output:
    """Split the blocks into chunks, run those in threads, and join their results in order."""
    plan = job.plan(threaded=True)
    n_blocks = -(-job.n_paths // plan.block_size)
    # A step costs at least what `MIN_BLOCK` paths do, and starting a block what 8 steps do.
    step_work = max(plan.block_size, MIN_BLOCK)
    block_work = step_work * (job.n_steps + 8)
    whole_share = -(-n_blocks // plan.threads)
    worth_a_call = _LEAST_WORK_PER_CALL // block_work
    least = max(min(whole_share, worth_a_call), worth_a_call // 8)
    fair_share = max(-(-whole_share // _CHUNKS_PER_THREAD), least)
    chunk_size = max(1, min(plan.capacity, _WORK_PER_CALL // block_work, fair_share))
    # A long walk returns to Python now and then, for the progress bar and Ctrl-C. Its records are
    # copied at every pause, so large ones pause less often.
    pause_every = max(8 * _WORK_PER_CALL // step_work, 64 * job.path_bytes)
    pauses = isinstance(task, Resumable) and job.n_steps > pause_every
    task, stop, bar = jax.device_put(task), threading.Event(), _progress_bar(job)
    x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # pyright: ignore
    per_path = collector_for(plan.platform, job.n_paths)

    def run_with_pauses(first: Any, n_paths: int) -> Output:
        state = outermost_jit(_begin, plan.platform, (2,))(task, first, plan)
        for n in range(0, job.n_steps, pause_every):
            steps = np.int32(n), np.int32(min(n + pause_every, job.n_steps))
            resume = outermost_jit(_resume, plan.platform, (4,))
            state, is_over = resume(task, state, first, steps, plan)
            if is_over or stop.is_set():
                break
            bar.update(n_paths * int(steps[1] - n))
        return outermost_jit(_finish, plan.platform, (3,))(task, state, first, plan)

    def run_at_once(first: int, count: int) -> Output:
        call = outermost_jit(run_blocks, plan.platform, (3, 4))
        return call(task, np.uint32(first), np.int32(count), plan, plan.capacity)

    def run_chunk(block: int) -> Moments | None:
        first, count = block * plan.block_size, min(chunk_size, n_blocks - block)
        n_paths = min(count * plan.block_size, job.n_paths - first)
        with jax.enable_x64(x64), jax.default_device(device):  # These settings are per thread.
            if pauses:
                output = jax.block_until_ready(run_with_pauses(np.uint32(first), n_paths))
            else:
                output = jax.block_until_ready(run_at_once(first, count))
                bar.update(n_paths * job.n_steps)
            per_path.add(first, output.per_path, n_paths)
            return output.moments

    total = None
    try:
        if not pauses and n_blocks > chunk_size:
            run_at_once(0, 0)  # Compile once, not in every thread.
        for moments in _in_order(run_chunk, range(0, n_blocks, chunk_size), plan.threads):
            total = moments if total is None or moments is None else _merge(total, moments)
    finally:
        stop.set()
        bar.close()
    return Output(per_path.result(), total)


def _begin(task: Resumable, first: Array, plan: Plan) -> Any:
    return task.begin(task.block(first, plan))


def _resume(
    task: Resumable, state: Any, first: Array, steps: tuple[Array, Array], plan: Plan
) -> tuple[Any, Array]:
    state = task.advance(state, task.block(first, plan), *steps)
    return state, task.is_over(state)


def _finish(task: Resumable, state: Any, first: Array, plan: Plan) -> Output:
    return task.finish(state, task.block(first, plan))


def _in_order(work: Callable[[int], Any], items: range, threads: int) -> Iterator[Any]:
    """`map(work, items)` in threads, with few results waiting at any time."""
    if len(items) == 1:
        yield work(items[0])
        return
    kind, waiting = (os.getpid(), threads), collections.deque[Future[Any]]()
    pool = _idle_pools.pop(kind, None) or ThreadPoolExecutor(threads)
    try:
        for item in items:
            waiting.append(pool.submit(work, item))
            if len(waiting) > 4 * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    except BaseException:
        pool.shutdown(wait=False, cancel_futures=True)
        raise
    _idle_pools[kind] = pool


def _progress_bar(job: Job) -> Any:
    from tqdm.auto import tqdm  # Here, to keep `import jaxmh` quick.

    total = job.n_paths * job.n_steps
    return tqdm(total=total, unit="step", unit_scale=True, disable=not job.progress)
