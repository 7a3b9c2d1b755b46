"""A function of one path with many axes, applied to a block whose paths stay along the last axis.

`vmap` moves the paths to the front at every broadcast. The CPU then vectorises over the few axes of
one point, and not over the many paths.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxmh._support.jaxprs import bind, interpret
from jaxmh.engine.cpu.components import ELEMENTWISE, REDUCING

_LONGEST_SUM = 64  # A sum of up to so many terms is written out.


class _OfPaths(NamedTuple):
    """A value that differs between the paths, which lie along its last axis."""

    array: Array


def over_paths_last(function: Callable[..., Any], *arguments: Any) -> Any:
    """`jax.vmap(function, -1, -1)(*arguments)`. Custom derivative rules are dropped."""
    leaves = jax.tree.leaves(arguments)
    examples = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), arguments)
    traced, out = jax.make_jaxpr(function, return_shape=True)(*examples)
    n_paths = leaves[0].shape[-1]
    results = interpret(traced, list(map(_OfPaths, leaves)), functools.partial(_apply, n_paths))
    return jax.tree.structure(out).unflatten(_with_path_axis(result, n_paths) for result in results)


def _with_path_axis(value: Any, n_paths: int) -> Array:
    if isinstance(value, _OfPaths):
        return value.array
    return lax.broadcast_in_dim(value, (*jnp.shape(value), n_paths), range(jnp.ndim(value)))


def _apply(n_paths: int, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
    axes = [-1 if isinstance(operand, _OfPaths) else None for operand in operands]
    if not any(axes):
        return bind(eqn, *operands)
    written_out = _written_out(eqn, [_with_path_axis(operand, n_paths) for operand in operands])
    if written_out is not None:
        return [_OfPaths(written_out)]
    arrays = [each.array if isinstance(each, _OfPaths) else each for each in operands]
    return list(map(_OfPaths, jax.vmap(functools.partial(bind, eqn), tuple(axes), -1)(*arrays)))


def _written_out(eqn: JaxprEqn, arrays: list[Array]) -> Array | None:
    """The result, if this is one of the operations at which `vmap` would move the paths."""
    name, params, first = eqn.primitive.name, eqn.params, arrays[0]
    if len(eqn.outvars) != 1:
        return None
    result: Any = eqn.outvars[0].aval
    if name in ELEMENTWISE or name == "broadcast_in_dim":
        shape = (*result.shape, first.shape[-1])
        kept = params.get("broadcast_dimensions")
        broadcast = [
            lax.broadcast_in_dim(a, shape, (*(kept or range(a.ndim - 1)), result.ndim))
            for a in arrays
        ]
        return broadcast[0] if name == "broadcast_in_dim" else bind(eqn, *broadcast)[0]
    if name == "concatenate":
        return lax.concatenate(arrays, params["dimension"])
    if result.shape or not 0 < math.prod(first.shape[:-1]) <= _LONGEST_SUM:
        return None
    if name == "dot_general" and first.ndim == 2:
        first, name = first.astype(result.dtype) * arrays[1].astype(result.dtype), "reduce_sum"
    if name not in REDUCING:
        return None
    return functools.reduce(REDUCING[name], first.reshape(-1, first.shape[-1]))
