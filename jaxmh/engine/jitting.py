"""`jaxmh.jit`: JAX's, with this platform's compiler options, for any pytree."""

import dataclasses
import functools
import inspect
import numbers
from collections.abc import Callable
from typing import Any

import jax

from jaxmh.engine.backend import compiler_options, platform_of


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    """A leaf that JAX takes for a part of the tree's structure."""

    value: Any
    kind: type


def jit(function: Callable[..., Any] | None = None, /, **settings: Any) -> Any:
    """`jax.jit`, with the compiler options that jaxmh's own calls use on this platform.

    JAX takes options for the outermost `jit` only. So put this one outermost, around any `grad` or
    `vmap`, and use `jax.jit` inside it.

    Leaves that are neither arrays nor numbers are static, in arguments and in results. So an
    equinox module passes, with its activation functions. Such a leaf must not be changed in place.

    Args:
        function: What to compile. Without it the result is a decorator.
        **settings: Those of `jax.jit`. Your own `compiler_options` take precedence.

    Returns:
        The compiled function.

    Example:
        >>> step = jaxmh.metropolis(jaxmh.Model(lambda x, p: p), dt=0.1)
        >>> ends = jaxmh.jit(lambda key, d: jaxmh.simulate(step, key, 0.0, d, n_steps=9, n_paths=5))
        >>> ends(jax.random.key(0), 1.0).x.shape
        (5,)
    """
    if function is None:
        return functools.partial(jit, **settings)
    ours = compiler_options(platform_of()) or {}
    options = ours | (settings.pop("compiler_options", None) or {})
    jitted = jax.jit(_with_static_leaves(function), compiler_options=options or None, **settings)
    declared = _declared_static(function, settings)

    def hiding(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            n = len(arguments)
            placed = [a if {i, i - n} & declared else _hidden(a) for i, a in enumerate(arguments)]
            named = {k: a if k in declared else _hidden(a) for k, a in keywords.items()}
            return _shown(method(*placed, **named))

        return call

    compiled: Any = functools.update_wrapper(hiding(jitted), function, updated=())
    compiled.clear_cache = jitted.clear_cache  # pyright: ignore[reportAttributeAccessIssue]
    for name in ("lower", "trace", "eval_shape"):
        setattr(compiled, name, hiding(getattr(jitted, name)))
    return compiled


def _with_static_leaves(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function, updated=())
    def call(*arguments: Any, **keywords: Any) -> Any:
        named = {name: _shown(value) for name, value in keywords.items()}
        return _hidden(function(*map(_shown, arguments), **named))

    return call


def _declared_static(function: Callable[..., Any], settings: dict[str, Any]) -> set[int | str]:
    """The positions and names of the arguments that the user has made static as a whole."""
    given = (settings.get(name) for name in ("static_argnums", "static_argnames"))
    declared = {
        each
        for own in given
        if own is not None
        for each in ([own] if isinstance(own, int | str) else own)
    }
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return declared
    pairs = list(enumerate(p.name for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD))
    return declared.union(*(pair for pair in pairs if declared & set(pair)))


def _is_dynamic(leaf: Any) -> bool:
    is_array = hasattr(leaf, "__jax_array__") or (hasattr(leaf, "shape") and hasattr(leaf, "dtype"))
    return isinstance(leaf, numbers.Number) or (is_array and not isinstance(leaf, type | str))


def _hidden(tree: Any) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    if all(map(_is_dynamic, leaves)):
        return tree
    return structure.unflatten(leaf if _is_dynamic(leaf) else _as_static(leaf) for leaf in leaves)


def _as_static(leaf: Any) -> _Static:
    try:
        hash(leaf)
    except TypeError:
        raise TypeError(
            f"jaxmh.jit got a {type(leaf).__name__}, which is neither a pytree of arrays nor "
            "hashable. Put its numbers in a dict, or register it as a pytree."
        ) from None
    return _Static(leaf, type(leaf))


def _shown(tree: Any) -> Any:
    leaves, structure = jax.tree.flatten(tree, is_leaf=lambda node: isinstance(node, _Static))
    if not any(isinstance(leaf, _Static) for leaf in leaves):
        return tree
    return structure.unflatten(a.value if isinstance(a, _Static) else a for a in leaves)
