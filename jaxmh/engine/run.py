"""Where a task runs: over a mesh, in threads, or inside the user's own trace."""

from collections.abc import Callable
from typing import Any

import jax

from jaxmh._support.pytrees import is_inside_trace
from jaxmh.engine.backend import outermost_jit
from jaxmh.engine.blocks import run_all_blocks
from jaxmh.engine.contexts import inputs_mesh, outside_trace
from jaxmh.engine.mesh import run_on_mesh
from jaxmh.engine.task import Job, Output, Task
from jaxmh.engine.threads import run_in_threads


def run(task: Task, job: Job, *, differentiated: bool = False) -> Output:
    """The output of all paths. With `differentiated`, JAX itself differentiates this call."""
    traced, job = is_inside_trace(task), job.needing(task.bytes_per_path(job.platform))
    if job.mesh is not None:
        plan = job.plan(threaded=False)
        launch = outermost_jit(run_on_mesh, None if traced else plan.platform, (1, 2, 3))
        return launch(task, plan, job.n_paths, job.mesh)
    if not traced:
        with outside_trace():  # Under a `vmap`, as in `jacfwd`, JAX would compile it all again.
            return run_in_threads(task, job)
    with inputs_mesh(task):
        if differentiated:  # A custom rule for `vmap` has no reverse mode.
            return run_all_blocks(task, job.plan(threaded=False), job.n_paths)
        return _run_in_trace(task, job)


def _run_in_trace(task: Task, job: Job) -> Output:
    def for_sweep(size: int) -> Callable[[Task], Output]:
        plan = job.plan(threaded=False, sweep_size=size)
        return lambda task: run_all_blocks(task, plan, job.n_paths)

    run_task = jax.custom_batching.custom_vmap(for_sweep(1))

    @run_task.def_vmap
    def run_sweep(size: int, batched: list[Any], task: Task) -> tuple[Output, Any]:
        """The members of a sweep share a block, so each gets fewer paths of it."""
        flags = jax.tree.leaves(batched)
        axes = jax.tree.structure(task).unflatten(0 if flag else None for flag in flags)
        output = jax.vmap(for_sweep(size), (axes,))(task)
        return output, jax.tree.map(lambda _: True, output)

    return run_task(task)
