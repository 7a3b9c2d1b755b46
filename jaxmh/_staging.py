"""Users' functions as data, so that compiled code is cached by what a function computes.

`jit` keys its cache on a function's identity: a fresh lambda compiles anew, and one whose
closure has changed does not. Here a function is traced on every call. The arrays that it closes
over become leaves of a pytree, and the traced program, compared by content, is the static part.
"""

import numbers
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer, eval_jaxpr
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jaxmh._pytree import Node, is_float, pick
from jaxmh._vector_math import with_vector_waves

Rebuild = Callable[[Sequence[Array]], Any]

_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")


def split_params(params: Any, dtype: Any) -> tuple[list[Array], Rebuild]:
    """The numeric leaves of `params`, floats as `dtype`, and the function that restores the tree.

    Other leaves, such as strings and functions, stay inside that function.
    """
    kinds = (Array, np.ndarray, np.number, np.bool_, numbers.Number)
    leaves, rebuild = pick(params, [isinstance(leaf, kinds) for leaf in jax.tree.leaves(params)])
    with jax.ensure_compile_time_eval():
        return [jnp.asarray(leaf, dtype if is_float(leaf) else None) for leaf in leaves], rebuild


def bare(traced: Any) -> Jaxpr:
    """A traced function without its constants' wrapper, which newer JAX has merged with it."""
    return getattr(traced, "jaxpr", traced)


class Program:
    """A traced function that equals any other with the same operations and constants."""

    def __init__(self, jaxpr: Jaxpr, out_tree: Any, rules: Hashable) -> None:
        self.jaxpr, self.out_tree = jaxpr, out_tree
        self._key = (_describe(jaxpr), out_tree, rules)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key


class Staged(Node):
    """`function`, traced for arguments shaped like `examples`, as a callable pytree."""

    _static = ("program",)

    def __init__(self, name: str, function: Callable[..., Any], *examples: Any) -> None:
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), examples)
        try:
            closed, out = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*shapes)
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise TypeError(
                f"{name} cannot be traced by JAX. Use jax.numpy instead of numpy or math, and "
                f"jnp.where instead of `if`. JAX says: {str(error).splitlines()[0]}"
            ) from error
        self.closure = [c if isinstance(c, Array) else np.array(c) for c in closed.consts]
        jaxpr = bare(closed)
        jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
        self.program = Program(jaxpr, jax.tree.structure(out), _describe_rules(jaxpr))

    def __call__(self, *arguments: Any) -> Any:
        jaxpr, leaves = with_vector_waves(self.program.jaxpr), jax.tree.leaves(arguments)
        return self.program.out_tree.unflatten(eval_jaxpr(jaxpr, [], *self.closure, *leaves))

    @property
    def results(self) -> list[Any]:
        """The shape and type of each leaf of the result."""
        return [variable.aval for variable in self.program.jaxpr.outvars]

    def calls(self, name: str) -> bool:
        """Whether the function calls a jitted function of this name."""
        return any(eqn.params.get("name") == name for eqn in _equations(self.program.jaxpr))


def _equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for eqn in jaxpr.eqns:
        yield eqn
        for value in jax.tree.leaves(eqn.params):
            if isinstance(bare(value), Jaxpr):
                yield from _equations(bare(value))


def _describe_rules(jaxpr: Jaxpr) -> Hashable:
    """A key for custom derivative rules, which a traced program holds only as Python closures."""
    if not any(eqn.primitive.name in _CUSTOM_RULES for eqn in _equations(jaxpr)):
        return None

    def pull_back(*arguments: Any) -> Any:
        results, back = jax.vjp(
            lambda *a: [r for r in eval_jaxpr(jaxpr, [], *a) if is_float(r)], *arguments
        )
        return [leaf for leaf in jax.tree.leaves(back(results)) if leaf.dtype.kind == "f"]

    variables: list[Any] = list(jaxpr.invars)
    shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in variables]
    try:
        return _describe(jax.make_jaxpr(pull_back)(*shapes))
    except Exception as error:  # The rule may refuse, or the function have no reverse mode.
        return type(error), str(error)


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
