"""A base class for objects that pass through `jit` and `vmap`, and helpers for pytrees."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import Tracer

T = TypeVar("T")


class Node:
    """A pytree whose attributes are its children, except those that `_static` names."""

    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        def flatten(node: Node) -> tuple[list[Any], Any]:
            state = vars(node)
            names = tuple(sorted(name for name in state if name not in cls._static))
            static = tuple((name, state[name]) for name in cls._static if name in state)
            return [state[name] for name in names], (names, static)

        def unflatten(aux: Any, children: Sequence[Any]) -> Node:
            node = object.__new__(cls)  # JAX passes placeholders, which `__init__` would refuse.
            vars(node).update(aux[1])
            vars(node).update(zip(aux[0], children, strict=True))
            return node

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)


def replace(node: T, **changes: Any) -> T:
    """A copy of `node` with some attributes changed."""
    result = copy.copy(node)
    vars(result).update(changes)
    return result


def select(condition: Array, if_true: Any, if_false: Any) -> Any:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def is_traced(tree: Any) -> bool:
    """Whether some leaf has no value yet, as under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_float(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def pick(tree: Any, chosen: Sequence[bool]) -> tuple[list[Any], Callable[[Sequence[Any]], Any]]:
    """The chosen leaves, and a function that puts others in their place."""
    leaves, structure = jax.tree.flatten(tree)

    def put(values: Sequence[Any]) -> Any:
        rest = iter(values)
        merged = [next(rest) if c else leaf for leaf, c in zip(leaves, chosen, strict=True)]
        return structure.unflatten(merged)

    return [leaf for leaf, c in zip(leaves, chosen, strict=True) if c], put
