"""One source for a solver, which NumPy runs on known values and JAX on traced ones.

Sums over a few thousand cells take a millisecond to run, and seconds to compile. So they are
compiled only under `jit`, `vmap` or `grad`. Under `grad` alone, what has no derivative is known.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer

from jaxmh._support.compiling import compiled
from jaxmh._support.pytrees import is_inside_trace, is_traced
from jaxmh.analysis.quick_derivatives import differentiable

T = TypeVar("T")


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of the arrays is JAX's, and otherwise `numpy`."""
    return jnp if any(isinstance(each, Array) for each in arrays) else np


def numpy_or_compiled(function: Callable[..., T], static: tuple[int, ...] = ()) -> Callable[..., T]:
    """Call `function` on NumPy's arrays, or compile it if its work is being traced."""

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        leaves, tree = jax.tree.flatten(arguments)
        known = list(map(_known, leaves))
        if is_inside_trace(known):
            return compiled(function, static)(*arguments)
        if is_traced(leaves):
            return differentiable(call, function, static, *arguments)
        with np.errstate(all="ignore"):  # As in JAX, an infinity or a NaN is a value.
            return function(*tree.unflatten(known))

    return call


def as_float(value: Any) -> Array:
    """`value` in JAX's float type. It is NumPy's array unless it is traced."""
    return (jnp if is_traced(value) else np).asarray(value, jnp.result_type(float))  # pyright: ignore


def constant(tree: T) -> T:
    """`stop_gradient`, after which what is known is NumPy's."""
    return jax.tree.map(_known, tree)


def _known(leaf: Any) -> Any:
    leaf = lax.stop_gradient(leaf) if isinstance(leaf, Tracer) else leaf
    return np.asarray(leaf) if isinstance(leaf, Array) and not isinstance(leaf, Tracer) else leaf


def running_max(values: Array) -> Array:
    """The largest value so far, along the last axis."""
    if namespace(values) is np:
        return np.maximum.accumulate(values, -1)  # pyright: ignore
    return lax.cummax(values, values.ndim - 1)


def by_group(how: str, values: Array, group: Array, n_groups: int) -> Array:
    """The "add" or the "max" of each group along the last axis. Groups rise, and none is empty."""
    if len(group) == n_groups:
        return values
    if namespace(values, group) is np:
        firsts = np.flatnonzero(np.diff(group, prepend=-1))
        return (np.add if how == "add" else np.maximum).reduceat(values, firsts, -1)  # pyright: ignore
    segments = jax.ops.segment_sum if how == "add" else jax.ops.segment_max
    return segments(values.T, group, n_groups).T


def running_sum(logs: Array, factors: Any = 1.0) -> tuple[Array, Array]:
    """The sums so far of `exp(logs) factors` along the last axis, which would overflow.

    Returns:
        `scale` and `sums`, where `exp(scale) sums` is the result.
    """
    xp, scale = namespace(logs, factors), running_max(constant(logs))
    terms = xp.exp(logs - scale) * factors
    if xp is np:  # Each pass doubles the number of terms in every sum.
        for gap in 2 ** np.arange((logs.shape[-1] - 1).bit_length()):
            terms[..., gap:] += np.exp(scale[..., :-gap] - scale[..., gap:]) * terms[..., :-gap]
        return scale, terms
    decay = jnp.exp(-jnp.diff(scale, prepend=scale[..., :1]))
    add = lambda total, row: (total * row[0] + row[1],) * 2  # noqa: E731
    return scale, lax.scan(add, jnp.zeros_like(terms.T[0]), (decay.T, terms.T))[1].T
