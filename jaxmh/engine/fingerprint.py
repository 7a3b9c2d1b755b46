"""A hashable key for a traced program, equal for any two that compute the same.

The key covers every operation and constant, and the rules of custom derivatives.
"""

import weakref
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer, eval_jaxpr
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jaxmh._support.jaxprs import bare, inner_jaxprs
from jaxmh._support.marks import has_stand_in
from jaxmh._support.pytrees import is_float, take_leaves

_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
# A rule may call a function with a rule of its own, which only the next derivative meets. The
# drift takes one derivative of a model, a gradient a second, and a curvature a third.
_HIGHEST_DERIVATIVE = 3

# The program of a jitted function is the same object on every call, and so are its rules.
_known_rules: weakref.WeakKeyDictionary[Jaxpr, dict[int, Hashable]] = weakref.WeakKeyDictionary()


def fingerprint(jaxpr: Jaxpr) -> Hashable:
    return _describe(jaxpr), _describe_rules(jaxpr, _HIGHEST_DERIVATIVE)


def _describe_rules(jaxpr: Jaxpr, order: int) -> Hashable:
    """A program holds its custom rules only as Python closures, so each is traced to be seen."""
    known = _known_rules.setdefault(jaxpr, {})
    if order not in known:
        keys: list[Hashable] = []
        for eqn in jaxpr.eqns if order else ():
            if eqn.primitive.name in _CUSTOM_RULES and not _is_own_rule(eqn):
                keys.append(_describe_rule(jaxpr, eqn, order))
            else:
                keys += [_describe_rules(inner, order) for inner in inner_jaxprs(eqn)]
        known[order] = tuple(keys)
    return known[order]


def _is_own_rule(eqn: JaxprEqn) -> bool:
    """The rule of a step or a choice follows from its program, and takes long to trace."""
    return has_stand_in(bare(eqn.params["call_jaxpr"]))


def _describe_rule(jaxpr: Jaxpr, eqn: JaxprEqn, order: int) -> Hashable:
    inputs: list[Any] = list(dict.fromkeys(v for v in eqn.invars if not isinstance(v, Literal)))
    alone = jaxpr.replace(constvars=[], invars=inputs, outvars=eqn.outvars, eqns=[eqn])
    closed_over = eqn.invars[: eqn.params.get("num_consts", 0)]
    varied = [is_float(v.aval) and not any(v is c for c in closed_over) for v in inputs]

    def derivative(*arguments: Any) -> Any:
        values, put_back = take_leaves(arguments, varied)

        def call(*values: Any) -> list[Array]:
            return [r for r in eval_jaxpr(alone, [], *put_back(values)) if is_float(r)]

        if eqn.primitive.name == "custom_jvp_call":
            return jax.jvp(call, values, values)
        results, pull_back = jax.vjp(call, *values)
        return results, pull_back(results)

    shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in inputs]
    try:
        traced = jax.make_jaxpr(derivative)(*shapes)
    except Exception as error:  # A rule may refuse the derivative.
        return type(error), str(error)
    return _describe(traced), _describe_rules(bare(traced), order - 1)


def _describe(value: Any) -> Hashable:
    """A hashable description of a traced program, or of a part of one, with every constant."""
    if isinstance(bare(value), Jaxpr):
        return _describe_jaxpr(bare(value)), _describe(list(getattr(value, "consts", ())))
    if isinstance(value, Tracer):
        return object()
    if isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return _describe(jax.random.key_data(value))
    if isinstance(value, float | np.generic) or (
        hasattr(value, "__array__") and not isinstance(value, type)
    ):
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    if isinstance(value, tuple | list):
        return tuple(_describe(item) for item in value)
    return object() if type(value).__hash__ is None else value


def _describe_jaxpr(jaxpr: Jaxpr) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(variable: Any) -> Hashable:
        if isinstance(variable, Literal):
            return _describe(variable.val), variable.aval
        return numbers.setdefault(variable, len(numbers)), variable.aval

    def settings(eqn: JaxprEqn) -> Hashable:
        if eqn.primitive.name in _CUSTOM_RULES:
            return _describe(eqn.params["call_jaxpr"])
        return _describe(sorted(eqn.params.items()))

    return (
        tuple(map(name, jaxpr.constvars)),
        tuple(map(name, jaxpr.invars)),
        tuple(
            (eqn.primitive, settings(eqn), *map(name, eqn.invars), *map(name, eqn.outvars))
            for eqn in jaxpr.eqns
        ),
        tuple(map(name, jaxpr.outvars)),
    )
