"""A loop over blocks of paths on one device."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmh._support.compiling import compiled_for_each
from jaxmh.engine.backend import Plan
from jaxmh.engine.moments import merge
from jaxmh.engine.task import Output, Task


def run_blocks(task: Task, first: Any, n_blocks: Any, plan: Plan, capacity: int) -> Output:
    """Run `n_blocks` blocks from path `first` on. The results have room for `capacity` blocks.

    `n_blocks` may be traced, so that calls with different counts share their compiled code.
    """
    run_block = jax.jit(lambda task, first: task.run_block(first, plan))
    first = jnp.asarray(first, np.uint32)
    shapes = jax.eval_shape(run_block, task, first)
    empty = Output(
        jax.tree.map(lambda a: lax.broadcast(jnp.zeros_like(a), (capacity,)), shapes.per_path),
        jax.tree.map(jnp.zeros_like, shapes.moments),
    )

    def add_block(i: Array, total: Output) -> Output:
        new = run_block(task, first + jnp.asarray(i, np.uint32) * plan.block_size)
        per_path = jax.tree.map(
            lambda a, b: lax.dynamic_update_index_in_dim(a, b, i, 0), total.per_path, new.per_path
        )
        return Output(per_path, total.moments and merge(total.moments, new.moments))

    per_path, moments = lax.fori_loop(0, n_blocks, add_block, empty)
    n_rows = capacity * plan.block_size
    return Output(jax.tree.map(lambda a: a.reshape(n_rows, *a.shape[2:]), per_path), moments)


@compiled_for_each(1, 2)
def run_all_blocks(task: Task, plan: Plan, n_paths: int) -> Output:
    """Run all paths in one compiled call."""
    n_blocks = -(-n_paths // plan.block_size)
    return first_paths(run_blocks(task, 0, n_blocks, plan, n_blocks), n_paths)


def first_paths(output: Output, n_paths: int) -> Output:
    """`output`, without the paths that only fill the last block."""
    return output._replace(per_path=jax.tree.map(lambda a: a[:n_paths], output.per_path))
