"""A linear map with a transpose of its own, of which only the direction in use is computed.

`jax.custom_derivatives.linear_call` traces both ways at once, and has no rule for `vmap`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Map = Callable[[list[Any], Array], Array]  # Its arguments are the fixed leaves and one vector.

_linear_p = Primitive("jaxmh_linear")


def linear_map(
    forwards: Callable[[Any, Array], Array],
    backwards: Callable[[Any, Array], Array],
    fixed: Any,
    vector: Array,
    size: int,
) -> Array:
    """`forwards(fixed, vector)`, a vector of this size. Reverse mode calls `backwards` instead."""
    leaves, structure = jax.tree.flatten(fixed)
    return _linear_p.bind(
        *leaves,
        vector,
        forwards=lambda leaves, v: forwards(structure.unflatten(leaves), v),
        backwards=lambda leaves, v: backwards(structure.unflatten(leaves), v),
        shape=(size,),
    )


def _run(*operands: Any, forwards: Map, **_: Any) -> Array:
    return forwards(list(operands[:-1]), operands[-1])


def _transpose(cotangent: Any, *operands: Any, backwards: Map, **_: Any) -> list[Any]:
    *fixed, vector = operands
    is_zero = type(cotangent) is ad.Zero
    return [None] * len(fixed) + [ad.Zero(vector.aval) if is_zero else backwards(fixed, cotangent)]


def _batched(
    operands: Any, axes: Any, *, forwards: Map, backwards: Map, shape: tuple[int, ...]
) -> tuple[Array, int]:
    (*fixed, vector), (*fixed_axes, axis) = operands, axes
    size = next(a.shape[i] for a, i in zip(operands, axes, strict=True) if i is not None)
    if axis is None:
        vector, axis = jnp.broadcast_to(vector, (size, *vector.shape)), 0
    forwards, backwards = (jax.vmap(way, (fixed_axes, 0)) for way in (forwards, backwards))
    vector, shape = jnp.moveaxis(vector, axis, 0), (size, *shape)
    return _linear_p.bind(*fixed, vector, forwards=forwards, backwards=backwards, shape=shape), 0


_linear_p.def_impl(_run)
_linear_p.def_abstract_eval(lambda *avals, shape, **_: ShapedArray(shape, avals[-1].dtype))
mlir.register_lowering(_linear_p, mlir.lower_fun(_run, multiple_results=False))
ad.primitive_transposes[_linear_p] = _transpose
batching.primitive_batchers[_linear_p] = _batched
