"""A result whose derivative is wrong, beside others whose derivatives are right.

Reverse mode shows whether that result is used, and then raises. Forward mode does not show it, so
there the tangent is NaN, with a warning.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxmh._support import checks


def _forwards(tangent: Array, *, message: str) -> Array:
    checks.warn(message)
    return jnp.full_like(tangent, jnp.nan)


def _backwards(cotangent: Any, tangent: Any, *, message: str) -> list[Any]:
    if type(cotangent) is not ad.Zero:
        raise ValueError(message)
    return [ad.Zero(tangent.aval)]


_refused_p = Primitive("jaxmh_refused_tangent")
_refused_p.def_impl(_forwards)
_refused_p.def_abstract_eval(lambda tangent, **_: tangent)
mlir.register_lowering(_refused_p, mlir.lower_fun(_forwards, multiple_results=False))
ad.primitive_transposes[_refused_p] = _backwards
batching.defvectorized(_refused_p)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def with_refused_tangent(value: Array, message: str) -> Array:
    """`value` itself. Using its derivative raises `ValueError(message)`."""
    return value


with_refused_tangent.defjvp(
    lambda message, primals, tangents: (primals[0], _refused_p.bind(tangents[0], message=message))
)
