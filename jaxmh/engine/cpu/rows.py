"""Derivatives in a few directions, each as a vector over the paths.

Forward mode stacks them as the rows of one array, whose kernel XLA does not vectorise.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn

from jaxmh._support.jaxprs import bare, bind, interpret
from jaxmh.engine.cpu.components import ELEMENTWISE

_MOST_ROWS = 6


class _Rows(NamedTuple):
    rows: list[Array]


def by_rows(jaxpr: Jaxpr, n_paths: int) -> Jaxpr:
    """The same program, with arrays of the shape `(few, n_paths)` taken apart within it."""

    def run(*arguments: Any) -> list[Any]:
        return list(map(_whole, interpret(jaxpr, arguments, functools.partial(_apply, n_paths))))

    traced = jax.make_jaxpr(run)(*(variable.aval for variable in jaxpr.invars))
    return jaxpr if traced.consts else bare(traced)


def _whole(value: Any) -> Any:
    return jnp.stack(value.rows) if isinstance(value, _Rows) else value


def _row(value: Any, i: int) -> Any:
    """Row i of an operand. One that has a single row, or is a scalar, is broadcast."""
    if isinstance(value, _Rows):
        return value.rows[i % len(value.rows)]
    return value[i % len(value)] if jnp.ndim(value) else value


def _apply(n_paths: int, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
    name = eqn.primitive.name
    shape: Any = getattr(eqn.outvars[0].aval, "shape", ()) if eqn.outvars else ()
    if len(shape) == 2 and 0 < shape[0] <= _MOST_ROWS and shape[1] == n_paths:
        if name in ELEMENTWISE:
            rows = [bind(eqn, *(_row(each, i) for each in operands))[0] for i in range(shape[0])]
            return [_Rows(rows)]
        if name == "broadcast_in_dim":
            (operand,), is_by_row = operands, 0 in eqn.params["broadcast_dimensions"]
            rows = [_row(operand, i) if is_by_row else operand for i in range(shape[0])]
            return [_Rows([jnp.broadcast_to(row, n_paths) for row in rows])]
    return bind(eqn, *map(_whole, operands))
