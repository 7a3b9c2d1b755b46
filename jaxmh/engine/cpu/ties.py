"""Keep the derivatives of `minimum` and `maximum` from depending on how a value was rounded.

JAX finds which operand was chosen by testing it for equality with the result. Two kernels that each
compute an operand may round it differently, as when only one fuses a product with a sum. Neither
operand then equals a result that the other kernel stored, and the derivative is silently lost.
To compare the two operands gives the same answer, and no rounding changes that but at a tie.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Var

from jaxmh._support.jaxprs import with_inner_jaxprs

_IS_CHOSEN = {"min": lax.le, "max": lax.ge}


def _is_real_choice(eqn: JaxprEqn) -> bool:
    results: list[Any] = [result.aval for result in eqn.outvars]
    return eqn.primitive.name in _IS_CHOSEN and jnp.issubdtype(results[0].dtype, jnp.floating)


def with_operands_compared(jaxpr: Jaxpr) -> Jaxpr:
    """The program with each `a == min(a, b)` as `a <= b`, and likewise for the maximum."""
    choices = {eqn.outvars[0]: eqn for eqn in jaxpr.eqns if _is_real_choice(eqn)}

    def compared(eqn: JaxprEqn) -> JaxprEqn:
        if eqn.primitive.name != "eq":
            return with_inner_jaxprs(eqn, with_operands_compared)
        operand, result = eqn.invars
        choice = choices.get(result) if isinstance(result, Var) else None
        if choice is None or not any(operand is each for each in choice.invars):
            return eqn
        other = choice.invars[operand is choice.invars[0]]
        (comparison,) = jax.make_jaxpr(_IS_CHOSEN[choice.primitive.name])(0.0, 0.0).eqns
        return eqn.replace(primitive=comparison.primitive, invars=[operand, other])

    return jaxpr.replace(eqns=list(map(compared, jaxpr.eqns)))
