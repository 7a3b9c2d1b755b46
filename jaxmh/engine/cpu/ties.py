"""Give the `jnp.minimum` and `jnp.maximum` of users' functions the derivatives of `extremes`.

That module says why JAX's own can be lost. JAX 0.11.2 and later leave nothing here to change.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Var

from jaxmh._support.jaxprs import with_inner_jaxprs

_IS_CHOSEN = {"min": lax.le_p, "max": lax.ge_p}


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
        return eqn.replace(primitive=_IS_CHOSEN[choice.primitive.name], invars=[operand, other])

    return jaxpr.replace(eqns=list(map(compared, jaxpr.eqns)))
