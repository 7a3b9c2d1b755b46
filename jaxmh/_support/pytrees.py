"""A base class for objects that pass through `jit` and `vmap`, and helpers for pytrees."""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import Tracer

T = TypeVar("T")


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare a field that is part of a pytree's structure, so that a new value compiles anew."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(eq_default=False, field_specifiers=(static,))
class Pytree:
    """A dataclass whose fields are its children, except those that are declared `static()`.

    Unlike an equinox module it is compared and hashed by identity. Programs rely on that to use a
    model or a step as a dictionary's key, or as a static argument.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, eq=False, repr=False, init="__init__" not in vars(cls))  # pyright: ignore
        fields = dataclasses.fields(cls)  # pyright: ignore
        children = [field.name for field in fields if not field.metadata.get("static")]
        statics = [field.name for field in fields if field.metadata.get("static")]
        declared = {*children, *statics}

        def flatten(node: Pytree) -> tuple[list[Any], tuple[Any, ...]]:
            if undeclared := vars(node).keys() - declared:
                raise TypeError(
                    f"{cls.__name__} has the attribute {min(undeclared)!r}, which JAX would lose. "
                    f"Declare it in the class, as in `{min(undeclared)}: float`."
                )
            return [getattr(node, n) for n in children], tuple(getattr(node, n) for n in statics)

        def unflatten(static_values: tuple[Any, ...], values: Sequence[Any]) -> Pytree:
            node = object.__new__(cls)  # JAX passes placeholders, which `__init__` might refuse.
            vars(node).update(zip([*statics, *children], [*static_values, *values], strict=True))
            return node

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)


def replace(node: T, **changes: Any) -> T:
    """A copy of `node` with some fields changed. Its `__init__` does not run again."""
    result = copy.copy(node)
    vars(result).update(changes)
    return result


def nodes_of(kind: type[T], tree: Any) -> list[T]:
    """The parts of `tree` that are of this class."""
    parts = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [part for part in parts if isinstance(part, kind)]


def map_nodes(kind: type[T], function: Callable[[T], Any], tree: Any) -> Any:
    """`tree`, with `function` applied to each part that is of this class."""
    return jax.tree.map(
        lambda node: function(node) if isinstance(node, kind) else node,
        tree,
        is_leaf=lambda node: isinstance(node, kind),
    )


def tree_where(condition: Array, if_true: Any, if_false: Any) -> Any:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def all_finite(tree: Any) -> Array:
    """Whether no leaf holds an infinity or a NaN."""
    first, *others = [jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(tree)]
    for other in others:
        first &= other
    return first


def is_traced(tree: Any) -> bool:
    """Whether some leaf has no value yet, as under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_inside_trace(arguments: Any) -> bool:
    """Whether work on `arguments` would be traced. Under `jit` even work on constants is."""
    return is_traced((arguments, jax.device_put(0)))


def is_float(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype if hasattr(leaf, "dtype") else type(leaf), jnp.floating)


def take_leaves(
    tree: Any, chosen: Sequence[bool]
) -> tuple[list[Any], Callable[[Sequence[Any]], Any]]:
    """The chosen leaves, and a function that returns the tree with others in their place."""
    leaves, structure = jax.tree.flatten(tree)

    def put_back(values: Sequence[Any]) -> Any:
        rest = iter(values)
        merged = [next(rest) if c else leaf for leaf, c in zip(leaves, chosen, strict=True)]
        return structure.unflatten(merged)

    return [leaf for leaf, c in zip(leaves, chosen, strict=True) if c], put_back
