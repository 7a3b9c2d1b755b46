"""Users' functions as data, so that compiled code is cached by what a function computes.

`jit` keys its cache on a function's identity: a fresh lambda compiles anew, and one whose
closure has changed does not. Here a function is traced on every call. The arrays that it closes
over and the floats in it become leaves of a pytree, and the traced program, compared by content, is
the static part.
"""

import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import eval_jaxpr
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from jaxmh._support.jaxprs import all_equations, without_constants
from jaxmh._support.marks import with_plain_signs, without_marks
from jaxmh._support.pytrees import (
    Pytree,
    is_float,
    map_nodes,
    nodes_of,
    replace,
    static,
    take_leaves,
)
from jaxmh.engine.contexts import outside_mesh, replicated
from jaxmh.engine.cpu import rewriting
from jaxmh.engine.cpu.vector_math import vectorised
from jaxmh.engine.fingerprint import fingerprint
from jaxmh.model import Field

T = TypeVar("T")

_NUMBERS = (Array, np.ndarray, np.number, np.bool_, numbers.Number)


class Params(NamedTuple):
    """A user's parameters, split into their numbers and the rest."""

    leaves: list[Array]
    rebuild: Callable[[Sequence[Array]], Any]  # Gives the user's tree, with these numbers in it.


def split_params(params: Any, dtype: Any) -> Params:
    """The numeric leaves of `params`, with floats as `dtype`.

    Strings and functions stay behind. So do the Python integers and booleans in an object such as
    a neural network, whose code takes them for sizes and switches.
    """

    def is_object(node: Any) -> bool:
        return not isinstance(node, dict | list | tuple | None)

    is_number = [
        isinstance(leaf, _NUMBERS) and (leaf is part or not isinstance(leaf, int))
        for part in jax.tree.leaves(params, is_leaf=is_object)
        for leaf in jax.tree.leaves(part)
    ]
    leaves, rebuild = take_leaves(params, is_number)
    with jax.ensure_compile_time_eval():
        leaves = [jnp.asarray(leaf, dtype if is_float(leaf) else None) for leaf in leaves]
    return Params(list(map(replicated, leaves)), rebuild)


class Program:
    """A traced function that equals any other with the same operations and constants."""

    def __init__(self, jaxpr: Jaxpr, out_tree: Any) -> None:
        self.jaxpr, self.out_tree, self.is_rewritten = jaxpr, out_tree, rewriting.is_on()
        self._key = (fingerprint(jaxpr), out_tree, self.is_rewritten)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and (self._hash, self._key) == (other._hash, other._key)


class Staged(Pytree):
    """`function`, traced for arguments shaped like `examples`, as a callable pytree."""

    arrays: list[Any]  # Those that the function closes over.
    numbers: list[Any]  # The floats that are written in it, as one array for each float type.
    program: Program = static()

    def __init__(self, name: str, function: Callable[..., Any], *examples: Any) -> None:
        shapes = jax.tree.map(_abstract, examples)
        try:
            with outside_mesh():
                traced, out = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*shapes)
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise TypeError(
                f"{name} cannot be traced by JAX. Use jax.numpy instead of numpy or math, and "
                f"jnp.where instead of `if`. JAX says: {str(error).splitlines()[0]}"
            ) from error
        self.arrays = [c if isinstance(c, Array) else np.array(c) for c in traced.consts]
        jaxpr, self.numbers = _with_numbers_as_inputs(with_plain_signs(without_constants(traced)))
        self.program = Program(jaxpr, jax.tree.structure(out))

    @property
    def closure(self) -> list[Any]:
        """The program's inputs that come before the function's own arguments."""
        return [*(row[i] for row in self.numbers for i in range(len(row))), *self.arrays]

    def __call__(self, *arguments: Any) -> Any:
        def run(jaxpr: Jaxpr) -> Any:
            results = eval_jaxpr(jaxpr, [], *self.closure, *jax.tree.leaves(arguments))
            return self.program.out_tree.unflatten(results)

        plain = self.program.jaxpr
        if not self.program.is_rewritten:
            return run(plain)
        return rewriting.with_fallback(
            lambda: run(vectorised(without_marks(plain))), lambda: run(plain)
        )

    def reads(self, leaf: int) -> bool:
        """Whether the function reads this leaf of its arguments. -1 is the last."""
        jaxpr = self.program.jaxpr
        arguments = jaxpr.invars[sum(map(len, self.numbers)) + len(self.arrays) :]
        read = [*(v for eqn in jaxpr.eqns for v in eqn.invars), *jaxpr.outvars]
        return any(variable is arguments[leaf] for variable in read)

    @property
    def results(self) -> list[Any]:
        """The shape and type of each leaf of the result."""
        return [variable.aval for variable in self.program.jaxpr.outvars]


def _with_numbers_as_inputs(jaxpr: Jaxpr) -> tuple[Jaxpr, list[np.ndarray]]:
    """The program with its floats as first inputs, and their values. Others then share its code.

    An exponent stays, because XLA has faster code for some. So do 0, infinities and NaN, by which a
    mask is told from a jump, and a leaky ReLU from a step.
    """
    found: dict[Any, dict[Var, Any]] = {}

    def lifted(atom: Any) -> Any:
        kind = atom.aval
        if not (isinstance(atom, Literal) and is_float(kind) and not kind.shape):
            return atom
        if not 0 < abs(atom.val) < np.inf:
            return atom
        found.setdefault(kind.dtype, {})[variable := Var(kind)] = atom.val
        return variable

    eqns = [
        eqn if eqn.primitive.name == "pow" else eqn.replace(invars=list(map(lifted, eqn.invars)))
        for eqn in jaxpr.eqns
    ]
    results = list(map(lifted, jaxpr.outvars))
    inputs = [*(variable for each in found.values() for variable in each), *jaxpr.invars]
    values = [np.array(list(each.values()), dtype) for dtype, each in found.items()]
    return jaxpr.replace(invars=inputs, eqns=eqns, outvars=results), values


def _abstract(example: Any) -> jax.ShapeDtypeStruct:
    """A Python integer stays weakly typed, so that it mixes with floats under strict promotion."""
    example = example if hasattr(example, "shape") else jax.typeof(example)
    is_weak = getattr(example, "weak_type", False) and not is_float(example)
    return jax.ShapeDtypeStruct(example.shape, example.dtype, weak_type=is_weak)


def stage_fields(tree: T, x: Any, params: Params) -> T:
    """`tree`, with every function of `(x, params)` in it traced. They then take `params.leaves`."""

    def stage(field: Field) -> Field:
        def at(x: Array, leaves: list[Array]) -> Array:
            return field.at(x, params.rebuild(leaves))

        return replace(field, function=Staged(field.name, at, x, params.leaves), point=None)

    return map_nodes(Field, stage, tree)


def equations_of(tree: Any) -> Iterator[JaxprEqn]:
    """All operations of the traced functions in `tree`."""
    for staged in nodes_of(Staged, tree):
        yield from all_equations(staged.program.jaxpr)


def as_written(tree: T) -> T:
    """`tree`, whose traced functions are not rewritten for speed: that would add comparisons."""
    return map_nodes(
        Staged, lambda each: replace(each, program=replace(each.program, is_rewritten=False)), tree
    )
