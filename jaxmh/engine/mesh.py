"""Paths over many devices. Each walks a range of paths, and only their moments are exchanged."""

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jaxmh.engine.backend import Plan
from jaxmh.engine.blocks import first_paths, run_blocks
from jaxmh.engine.moments import merge_all
from jaxmh.engine.task import Output, Task


def run_on_mesh(task: Task, plan: Plan, n_paths: int, mesh: Mesh) -> Output:
    axes = mesh.axis_names
    is_set = not jax.sharding.get_abstract_mesh().empty  # By the user's `jax.set_mesh`.
    if not is_set:
        mesh = Mesh(mesh.devices, axes)  # With automatic axes, which can be sliced unevenly.
    n_blocks = -(-n_paths // (plan.block_size * mesh.size))

    def on_device(task: Task) -> Output:
        first = lax.axis_index(axes).astype(np.uint32) * np.uint32(n_blocks * plan.block_size)
        per_path, moments = run_blocks(task, first, n_blocks, plan, n_blocks)
        if moments is not None:
            moments = merge_all(lax.all_gather(moments, axes))
        return Output(per_path, moments)

    specs = Output(PartitionSpec(axes), PartitionSpec())  # pyright: ignore
    sharded = jax.shard_map(
        on_device, mesh=mesh, in_specs=PartitionSpec(), out_specs=specs, check_vma=False
    )
    output = sharded(task)
    if not (is_set and mesh.explicit_axes) or output.per_path is None:
        return first_paths(output, n_paths)
    # With explicit axes, the paths stay split only if the devices can share them evenly.
    spec = PartitionSpec(mesh.explicit_axes if n_paths % mesh.size == 0 else None)
    cut = jax.sharding.auto_axes(lambda a: a[:n_paths], out_sharding=spec)
    return output._replace(per_path=jax.tree.map(cut, output.per_path))
