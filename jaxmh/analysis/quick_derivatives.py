"""First derivatives at known values, as programs of their own.

Under `grad` alone, JAX compiles a function's forward pass again and then its backward pass, and
takes no compiler options for either. Here the value comes from a plain call. The derivative is one
linear operation, which holds no traced program, and is compiled quickly once it is applied.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.core import Tracer
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxmh._support.compiling import compiled
from jaxmh._support.derivatives import autodiff_of
from jaxmh._support.pytrees import is_float, is_traced, take_leaves
from jaxmh.engine.backend import compiled_quickly


def differentiable(
    plain: Callable[..., Any],
    function: Callable[..., Any],
    static: tuple[int, ...],
    *arguments: Any,
) -> Any:
    """`plain(*arguments)`, with the derivatives of `function`, which has the same values."""
    is_tracer = [isinstance(leaf, Tracer) for leaf in jax.tree.leaves(arguments)]
    tracers, put_back = take_leaves(arguments, is_tracer)
    value = jax.custom_jvp(lambda leaves: jax.device_put(plain(*put_back(leaves))))

    @functools.partial(value.defjvp, symbolic_zeros=True)
    def rule(primals: Any, changes: Any) -> tuple[Any, Any]:
        (leaves,), varies = primals, [not isinstance(t, SymbolicZero) for t in changes[0]]
        tangents, each = take_leaves(changes[0], varies)[0], iter(varies)
        at, varied = put_back(leaves), tuple(flag and next(each) for flag in is_tracer)
        if is_traced(leaves):  # A second derivative.
            return autodiff_of(lambda at: compiled(function, static)(*at))(at, varied, tangents)
        program = compiled_quickly(_jacobian_times, (0, 1, 2, *(4 + i for i in static)))
        results, tree = jax.tree.flatten(value(leaves))
        found = _linear_p.bind(
            *tangents,
            times=lambda vector, is_transposed: program(
                function, varied, is_transposed, vector, *at
            ),
            results=tuple(jax.typeof(result) for result in results if is_float(result)),
        )
        found = [found.pop(0) if is_float(r) else np.zeros(r.shape, jax.float0) for r in results]
        return tree.unflatten(results), tree.unflatten(found)

    return value(tracers)


def _jacobian_times(
    function: Callable[..., Any], varied: Sequence[bool], is_transposed: bool, vector: Any, *at: Any
) -> list[Any]:
    leaves, put_back = take_leaves(at, varied)

    def floats(*leaves: Any) -> list[Any]:
        return list(filter(is_float, jax.tree.leaves(function(*put_back(leaves)))))

    if is_transposed:
        return list(jax.vjp(floats, *leaves)[1](vector))
    return jax.jvp(floats, leaves, vector)[1]


def _applied(*tangents: Any, times: Callable[..., Any], results: Any) -> list[Any]:
    return times(list(tangents), False)


def _batched(tangents: Any, axes: Any, **settings: Any) -> tuple[list[Any], list[int]]:
    found = jax.vmap(functools.partial(_applied, **settings), tuple(axes))(*tangents)
    return found, [0] * len(found)


def _transposed(cotangents: Any, *_: Any, times: Callable[..., Any], results: Any) -> list[Any]:
    return times(
        [
            np.zeros(a.shape, a.dtype) if type(c) is ad.Zero else c
            for c, a in zip(cotangents, results, strict=True)
        ],
        True,
    )


_linear_p = Primitive("jaxmh_linear")
_linear_p.multiple_results = True
_linear_p.def_impl(_applied)
_linear_p.def_abstract_eval(lambda *_, times, results: results)
mlir.register_lowering(_linear_p, mlir.lower_fun(_applied))
batching.primitive_batchers[_linear_p] = _batched
ad.deflinear2(_linear_p, _transposed)
