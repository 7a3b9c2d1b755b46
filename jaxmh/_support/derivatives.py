"""Control over what JAX differentiates."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxmh._support.compiling import compiled
from jaxmh._support.pytrees import is_float, is_traced, take_leaves

_swap_tangent = jax.custom_jvp(lambda value, surrogate: value)
_swap_tangent.defjvp(lambda primals, tangents: (primals[0], tangents[1]))


def held(tree: Any) -> Any:
    """`stop_gradient`, which takes no time for the leaves that are known, and leaves them known."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, tree)


def with_tangent_of(value: Array, surrogate: Array) -> Array:
    """`value`, with the derivative of `surrogate`."""
    # Under `vmap`, JAX needs a custom rule's value to be batched wherever its tangent is.
    return _swap_tangent(jnp.where(True, value, surrogate), surrogate)


@jax.custom_jvp
def with_fallback_tangent(value: Array, fallback: Array) -> Array:
    """`value`, with the derivative of `fallback` where its own is NaN. It is for forward mode."""
    return value


with_fallback_tangent.defjvp(
    lambda primals, tangents: (primals[0], jnp.where(jnp.isnan(tangents[0]), *tangents[::-1]))
)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refuse(message: str, leaf: Array) -> Array:
    return leaf


def _refuse_rule(message: str, primals: Any, tangents: Any) -> Any:
    if not isinstance(tangents[0], SymbolicZero):
        raise ValueError(message)
    return primals[0], tangents[0]


_refuse.defjvp(_refuse_rule, symbolic_zeros=True)


def refuse_derivative(tree: Any, message: str) -> Any:
    """`tree` itself. Differentiating with respect to it raises `ValueError(message)`."""
    return jax.tree.map(
        lambda leaf: _refuse(message, leaf) if is_traced(leaf) and is_float(leaf) else leaf, tree
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refuse_second(message: str, leaf: Array) -> Array:
    return leaf


_refuse_second.defjvp(
    lambda message, primals, tangents: (refuse_derivative(primals[0], message), tangents[0])
)


def refuse_second_derivative(tree: Any, message: str) -> Any:
    """`tree` itself. Differentiating twice with respect to it raises `ValueError(message)`."""
    return jax.tree.map(
        lambda leaf: _refuse_second(message, leaf) if is_traced(leaf) and is_float(leaf) else leaf,
        tree,
    )


@compiled
def nan_gradient_where(bad: Array, outputs: Any, inputs: Any) -> Any:
    """`outputs`, with a NaN derivative in every one of `inputs` where `bad` holds.

    The axes of `bad` are the leading axes of each output.
    """

    def one(leaf: Array) -> Array:
        floats = (a for a in jax.tree.leaves(inputs) if is_float(a))
        depends_on_all = sum(jnp.sum(a).astype(leaf.dtype) for a in floats)
        factor = jnp.where(bad, jnp.nan, 0.0).reshape(bad.shape + (1,) * (leaf.ndim - bad.ndim))
        return with_tangent_of(leaf, leaf + depends_on_all * factor)

    return jax.tree.map(one, outputs)


def no_tangent(value: Any) -> Any:
    """What a rule returns for a result that has no derivative."""
    return SymbolicZero(jax.typeof(value).to_tangent_aval())


def when_differentiated(rule: Callable[[Any, list[bool]], Any], tree: Any, plain: Any) -> Any:
    """`plain`, or `rule(tree, varied)` if a derivative is taken in the `varied` leaves of `tree`.

    The result has no derivative in them, but the rule itself is differentiated for a second one.
    """
    wrapped = jax.custom_jvp(lambda tree: jax.tree.map(jnp.asarray, plain))

    def jvp(primals: Any, tangents: Any) -> Any:
        changes = jax.tree.leaves(tangents)
        result = rule(
            primals[0], [not isinstance(t, SymbolicZero) and is_float(t) for t in changes]
        )
        return result, jax.tree.map(no_tangent, result)

    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped(tree)


Rule = Callable[[Any, tuple[bool, ...], list[Array]], tuple[Any, Any]]


def with_derivative_rule(
    function: Callable[[Any], Any], rule: Rule, keeps_known: bool = True
) -> Callable[[Any], Any]:
    """`function` of one pytree, whose first derivative `rule` gives. A second one is refused.

    `rule(tree, varied, tangents)` returns the result and its tangent. `varied` says which
    leaves are differentiated, and `tangents` holds the tangents of those alone.

    Under `jit` or `scan`, JAX hands a rule even the known leaves as tracers. With `keeps_known` it
    gets their values. A function that is staged must go without, since its program is reused with
    other numbers.
    """

    def call(tree: Any) -> Any:
        known, structure = jax.tree.flatten(tree)
        known = [leaf if keeps_known and not is_traced(leaf) else None for leaf in known]
        wrapped = jax.custom_jvp(lambda tree: function(tree))

        def jvp(primals: Any, tangents: Any) -> Any:
            changes, each = (
                jax.tree.leaves(tangents),
                zip(known, jax.tree.leaves(primals), strict=True),
            )
            varied = tuple(not isinstance(t, SymbolicZero) and is_float(t) for t in changes)
            tree = refuse_derivative(
                structure.unflatten(given if own is None else own for own, given in each),
                "jaxmh estimates first derivatives only. For a second one, take finite differences "
                "of the gradient, or differentiate jaxmh.analysis.fokker_planck.",
            )
            return rule(tree, varied, take_leaves(changes, varied)[0])

        wrapped.defjvp(jvp, symbolic_zeros=True)
        return wrapped(tree)

    return call


def autodiff_of(surrogate: Callable[[Any], Any]) -> Rule:
    """The rule that differentiates `surrogate`, a function with the same values."""

    def rule(tree: Any, varied: tuple[bool, ...], tangents: list[Array]) -> tuple[Any, Any]:
        leaves, put_back = take_leaves(tree, varied)
        return jax.jvp(lambda values: surrogate(put_back(values)), (leaves,), (tangents,))

    return rule
