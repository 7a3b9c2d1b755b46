"""Control over what JAX differentiates."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxmh._pytree import is_float, is_traced, pick

_graft = jax.custom_jvp(lambda value, surrogate: value)
_graft.defjvp(lambda primals, tangents: (primals[0], tangents[1]))


def graft(value: Array, surrogate: Array) -> Array:
    """`value`, with the derivative of `surrogate`."""
    # Under `vmap`, JAX needs a custom rule's value to be batched wherever its tangent is.
    return _graft(jnp.where(True, value, surrogate), surrogate)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refuse(message: str, leaf: Array) -> Array:
    return leaf


def _refuse_rule(message: str, primals: Any, tangents: Any) -> Any:
    if not isinstance(tangents[0], SymbolicZero):
        raise ValueError(message)
    return primals[0], tangents[0]


_refuse.defjvp(_refuse_rule, symbolic_zeros=True)


def refuse(tree: Any, message: str) -> Any:
    """`tree` itself. Differentiating with respect to it raises `ValueError(message)`."""
    return jax.tree.map(
        lambda leaf: _refuse(message, leaf) if is_traced(leaf) and is_float(leaf) else leaf, tree
    )


def spoil(outputs: Any, bad: Array, inputs: Any) -> Any:
    """`outputs`, with a NaN derivative in every one of `inputs` where `bad` holds.

    The axes of `bad` are the leading axes of each output.
    """
    anchor = sum(jnp.sum(leaf) for leaf in jax.tree.leaves(inputs) if is_float(leaf))
    poison = anchor * jnp.where(bad, jnp.nan, 0.0)

    def one(leaf: Array) -> Array:
        shaped = poison.reshape(poison.shape + (1,) * (leaf.ndim - poison.ndim))
        return graft(leaf, leaf + shaped.astype(leaf.dtype))

    return jax.tree.map(one, outputs)


Rule = Callable[[Any, tuple[bool, ...], list[Array]], tuple[Any, Any]]


def with_rule(function: Callable[[Any], Any], rule: Rule) -> Callable[[Any], Any]:
    """`function` of one pytree, whose first derivative `rule` gives. A second one is refused.

    `rule(tree, moving, tangents)` returns the result and its tangent. `moving` says which
    leaves are differentiated, and `tangents` holds the tangents of those alone.
    """
    wrapped = jax.custom_jvp(lambda tree: function(tree))

    def jvp(primals: Any, tangents: Any) -> Any:
        leaves = jax.tree.leaves(tangents)
        moving = tuple(not isinstance(t, SymbolicZero) and t.dtype.kind == "f" for t in leaves)
        tree = refuse(
            primals[0],
            "jaxmh estimates first derivatives only. For a second one, take finite differences "
            "of the gradient, or differentiate jaxmh.analysis.fokker_planck.",
        )
        return rule(tree, moving, pick(leaves, moving)[0])

    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped


def autodiff_of(surrogate: Callable[[Any], Any]) -> Rule:
    """The rule that differentiates `surrogate`, a function with the same values."""

    def rule(tree: Any, moving: tuple[bool, ...], tangents: list[Array]) -> tuple[Any, Any]:
        leaves, put = pick(tree, moving)
        return jax.jvp(lambda values: surrogate(put(values)), (leaves,), (tangents,))

    return rule
