"""A traced function as one flat graph of operations, of which any part can be evaluated.

Calls are written out, short loops are unrolled, and a `cond` becomes a selection among all of its
branches. Equal operations on equal operands are merged, so a formula that stands in D, rho and f is
one node.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jax.extend.core import JaxprEqn, Literal

from jaxmh._support.jaxprs import (
    CALLS,
    all_equations,
    bare,
    bind,
    inner_jaxprs,
    interpret,
    scan_sizes,
    with_program,
)
from jaxmh._support.marks import mark_p, with_plain_signs

LONGEST_UNROLLED = 64  # Iterations. A search among 2^64 knots takes no more.
_LARGEST_COMPARED = 64  # Constants with so many entries are merged if their values are equal.
_OTHER_CALLS = {"remat2": "jaxpr", "checkpoint": "jaxpr", "closed_call": "call_jaxpr"}
CALLBACKS = ("pure_callback", "io_callback")


@dataclasses.dataclass(eq=False)
class Node:
    """One array of a program."""

    name: str  # The operation, or "argument" or "constant".
    operands: tuple["Node", ...]
    shape: tuple[int, ...]
    dtype: Any
    number: int  # It is higher than those of the operands.
    arguments: frozenset[str]  # The function's arguments on which it depends in any way.
    compute: Callable[..., Sequence[Any]] | None = None  # It gives all results of the operation.
    result: int = 0  # Which of those this is.
    eqn: JaxprEqn | None = None
    value: Any = None  # That of a constant, which may be traced; or the example of an argument.

    @property
    def is_float(self) -> bool:
        return jnp.issubdtype(self.dtype, jnp.inexact)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))


class Graph:
    """`function(**examples)`, written out.

    No `stop_gradient` hides a slope in the arguments that `coordinates` names.

    Attributes:
        nodes: Every node, after its operands.
        arguments: The nodes of each argument's arrays.
        results: The function's result, with a node for each array.
    """

    def __init__(
        self, function: Callable[..., Any], coordinates: frozenset[str], examples: dict[str, Any]
    ) -> None:
        self.nodes: list[Node] = []
        self._coordinates = coordinates
        self._merged: dict[Hashable, Any] = {}
        traced, shapes = jax.make_jaxpr(lambda named: function(**named), return_shape=True)(
            examples
        )
        self.arguments = {
            name: [
                self._add("argument", (), leaf, arguments=frozenset([name]), value=leaf)
                for leaf in jax.tree.leaves(examples[name])
            ]
            for name in sorted(examples)
        }
        inputs = [node for nodes in self.arguments.values() for node in nodes]
        results = self._call(with_program(traced, with_plain_signs), inputs)
        self.results = jax.tree.structure(shapes).unflatten(results)

    def needed(self, wanted: Iterable[Node]) -> set[Node]:
        """These nodes, and all that they are computed from."""
        needed, waiting = set[Node](), list(wanted)
        while waiting:
            if (node := waiting.pop()) not in needed:
                needed.add(node)
                waiting += node.operands
        return needed

    def evaluate(
        self,
        wanted: Iterable[Node],
        arguments: Mapping[str, Any],
        adjusted: Callable[[Node, list[Any]], list[Any]] = lambda node, operands: operands,
    ) -> dict[Node, Any]:
        """The values of these nodes and of all that they need. `adjusted` may change operands."""
        values: dict[Node, Any] = {}
        for name, tree in arguments.items():
            values.update(zip(self.arguments[name], jax.tree.leaves(tree), strict=True))
        computed: dict[Any, Sequence[Any]] = {}
        for node in sorted(self.needed(wanted) - values.keys(), key=lambda node: node.number):
            if node.name == "argument":
                raise KeyError(f"The argument {min(node.arguments)} is needed, but was not given.")
            if node.compute is None:
                values[node] = node.value
                continue
            if node.compute not in computed:
                operands = adjusted(node, [values[operand] for operand in node.operands])
                computed[node.compute] = node.compute(*operands)
            values[node] = computed[node.compute][node.result]
        return values

    def _add(self, name: str, operands: Sequence[Node], like: Any, **fields: Any) -> Node:
        fields.setdefault("arguments", frozenset().union(*(each.arguments for each in operands)))
        kind = like if hasattr(like, "shape") else jax.typeof(like)
        node = Node(name, tuple(operands), kind.shape, kind.dtype, len(self.nodes), **fields)
        self.nodes.append(node)
        return node

    def _node_of(self, value: Any) -> Node:
        if isinstance(value, Node):
            return value
        key: Hashable = id(value)
        if is_known(value) and np.size(value) <= _LARGEST_COMPARED:
            key = jax.typeof(value), np.asarray(value).tobytes()
        if key not in self._merged:
            self._merged[key] = self._add("constant", (), jax.typeof(value), value=value)
        return self._merged[key]

    def _call(self, traced: Any, operands: Sequence[Any]) -> list[Node]:
        return list(map(self._node_of, interpret(traced, operands, self._apply)))

    def _traced(self, function: Callable[..., Any], *operands: Node) -> list[Node]:
        """The nodes of a small function of our own."""
        shapes = (jax.ShapeDtypeStruct(node.shape, node.dtype) for node in operands)
        return self._call(jax.make_jaxpr(function)(*shapes), operands)

    def _apply(self, eqn: JaxprEqn, values: list[Any]) -> list[Any]:
        name, operands = eqn.primitive.name, list(map(self._node_of, values))
        if name == "stop_gradient" and operands[0].arguments & self._coordinates:
            return operands
        if eqn.primitive is mark_p and eqn.params["mark"] == "nearly":
            return operands[1:]
        if name in _OTHER_CALLS:
            return self._call(eqn.params[_OTHER_CALLS[name]], operands)
        if name == "call_hi_primitive":  # Newer JAX keeps some calls whole, as `searchsorted`.
            written_out = functools.partial(eqn.primitive.to_lojax, **eqn.params)  # pyright: ignore
            return self._traced(written_out, *operands)
        if name == "cond":
            return self._selected(eqn, operands)
        if name == "scan" and 0 < eqn.params["length"] <= LONGEST_UNROLLED:
            return self._unrolled(eqn, operands, eqn.params["length"])
        key = eqn.primitive, _settings(eqn), *operands
        if key not in self._merged:
            compute = functools.partial(bind, eqn)
            self._merged[key] = [
                self._add(name, operands, result.aval, compute=compute, result=i, eqn=eqn)
                for i, result in enumerate(eqn.outvars)
            ]
        return self._merged[key]

    def _selected(self, eqn: JaxprEqn, operands: list[Node]) -> list[Node]:
        """All branches, of which the index selects one. A branch that only raises is left out."""
        index, *rest = operands
        branches = [each for each in eqn.params["branches"] if not _raises(each)]
        if len(branches) == 1 or "branches_platforms" in eqn.params:
            return self._call(branches[-1], rest)
        cases = zip(*(self._call(each, rest) for each in eqn.params["branches"]), strict=True)
        return [self._traced(lax.select_n, index, *each)[0] for each in cases]

    def _unrolled(self, eqn: JaxprEqn, operands: list[Node], n_turns: int) -> list[Node]:
        """The first turns of a scan. If there are more, the last of these stands for them."""
        body, length = eqn.params["jaxpr"], eqn.params["length"]
        n_fixed, n_carried = scan_sizes(eqn)
        fixed, carry = operands[:n_fixed], operands[n_fixed : n_fixed + n_carried]
        rows, stacked = {}, operands[n_fixed + n_carried :]
        for i in (turns := range(length)[:: -1 if eqn.params["reverse"] else 1][:n_turns]):
            row = functools.partial(lax.index_in_dim, index=i, keepdims=False)
            results = self._call(
                body, [*fixed, *carry, *(self._traced(row, a)[0] for a in stacked)]
            )
            carry, rows[i] = results[:n_carried], results[n_carried:]
        columns = zip(*(rows.get(i, rows[turns[-1]]) for i in range(length)), strict=True)
        return [*carry, *(self._traced(lambda *a: jnp.stack(a), *each)[0] for each in columns)]


def is_known(value: Any) -> bool:
    """Whether this is an array or a number whose entries can be read now."""
    if isinstance(value, Tracer | jax.ShapeDtypeStruct | Literal):
        return False
    is_key = jnp.issubdtype(jax.typeof(value).dtype, jax.dtypes.extended)
    return not is_key and getattr(value, "is_fully_addressable", True)


def operations_within(eqn: JaxprEqn) -> list[JaxprEqn]:
    """All operations of the programs that this one calls, but for the calls themselves."""
    inner = (each for jaxpr in inner_jaxprs(eqn) for each in all_equations(jaxpr))
    return [each for each in inner if each.primitive.name not in CALLS]


def _settings(eqn: JaxprEqn) -> Hashable:
    try:
        return hash(settings := tuple(sorted(eqn.params.items()))), settings
    except TypeError:
        return object()


def _raises(branch: Any) -> bool:
    """Whether it calls back to Python with no float, as `equinox.error_if` does to raise."""
    return any(
        eqn.primitive.name in CALLBACKS
        and not any(jnp.issubdtype(each.aval.dtype, jnp.inexact) for each in eqn.invars)  # pyright: ignore
        for eqn in all_equations(bare(branch))
    )
