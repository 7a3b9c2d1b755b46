"""A mark in a traced program, which says where a function of x jumps or has a kink.

It is an operation of its own that returns its argument unchanged. So it is found in any traced
model, inside the user's own `jit` too, and nothing else can be mistaken for it.
"""

from typing import Any

from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

breakpoints_p = Primitive("jaxmh_breakpoints")
breakpoints_p.def_impl(lambda coordinate, knots, **_: coordinate)
breakpoints_p.def_abstract_eval(lambda coordinate, knots, **_: coordinate)
mlir.register_lowering(breakpoints_p, lambda context, coordinate, knots, **_: [coordinate])
ad.defjvp(breakpoints_p, lambda tangent, coordinate, knots, **_: tangent, None)


def _batched(operands: Any, axes: Any, **settings: Any) -> tuple[Array, Any]:
    return breakpoints_p.bind(*operands, **settings), axes[0]


batching.primitive_batchers[breakpoints_p] = _batched


def mark_breakpoints(coordinate: Array, knots: Array, *, jumps: bool) -> Array:
    """`coordinate`, marked as the argument of a function that is smooth between `knots`."""
    return breakpoints_p.bind(coordinate, knots, jumps=jumps)
