"""A minimum and a maximum whose derivatives do not depend on how a value was rounded.

Before 0.11.2, JAX finds which operand was chosen by testing it for equality with the result. Two
kernels that each compute an operand may round it differently, as when only one fuses a product with
a sum. Neither operand then equals a result that the other kernel stored, and the derivative is
silently lost. These compare the two operands instead, and split the derivative evenly at a tie.

They are for whatever a gradient passes through. `engine.cpu.ties` mends users' own functions.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxmh._support.derivatives import no_tangent

_OfTwo = Callable[[ArrayLike, ArrayLike], Array]


def _with_compared_operands(choose: _OfTwo, is_preferred: _OfTwo) -> _OfTwo:
    chosen = jax.custom_jvp(lambda a, b: choose(a, b))

    def rule(operands: Any, tangents: Any) -> tuple[Array, Any]:
        result = chosen(*operands)
        none, half, whole = (jnp.asarray(share, result.dtype) for share in (0, 0.5, 1))
        if_not_preferred = jnp.where(operands[0] == operands[1], half, none)
        terms = [
            tangent * jnp.where(is_preferred(own, other), whole, if_not_preferred)
            for tangent, own, other in zip(tangents, operands, operands[::-1], strict=True)
            if not isinstance(tangent, SymbolicZero)
        ]
        return result, functools.reduce(jnp.add, terms) if terms else no_tangent(result)

    chosen.defjvp(rule, symbolic_zeros=True)
    return chosen


minimum = _with_compared_operands(jnp.minimum, jnp.less)
maximum = _with_compared_operands(jnp.maximum, jnp.greater)


def clamp(x: ArrayLike, lowest: ArrayLike, highest: ArrayLike) -> Array:
    """`jnp.clip`, from the two above."""
    return minimum(highest, maximum(lowest, x))
