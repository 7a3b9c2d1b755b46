"""Helpers for running inside the user's own JAX transformations and device meshes."""

import contextlib
from typing import Any

import jax
from jax.core import eval_context
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmh._support.pytrees import is_traced


def outside_trace(unless_traced: Any = ()) -> contextlib.AbstractContextManager[Any]:
    """A context in which concrete values are computed at once, even under the user's `jit`.

    `jax.ensure_compile_time_eval` would also run the branch that a `cond` does not take, and with
    it the error of `equinox.error_if`.
    """
    return contextlib.nullcontext() if is_traced(unless_traced) else eval_context()


def outside_mesh() -> contextlib.AbstractContextManager[Any]:
    """A context that hides the user's `jax.set_mesh`, so that what is traced can run anywhere."""
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


def inputs_mesh(tree: Any) -> contextlib.AbstractContextManager[Any]:
    """A context in which new arrays lie on the same mesh as the inputs, as explicit axes demand."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree))
    mesh = next((mesh for mesh in meshes if not mesh.empty), None)
    if mesh is None or not jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(mesh)


def replicated(array: Any) -> Any:
    """The array, whole on each device. JAX cannot index one that is split over explicit axes."""
    sharding = jax.typeof(array).sharding
    if not any(sharding.spec):
        return array
    mesh = sharding.mesh if is_traced(array) else array.sharding.mesh
    return jax.sharding.reshard(array, NamedSharding(mesh, PartitionSpec()))


def mesh_of(array: Any) -> Mesh | None:
    """The devices over which an array is split, if it is, and if it is concrete."""
    if is_traced(array) or array.is_fully_replicated:
        return None
    return getattr(array.sharding, "mesh", None)
