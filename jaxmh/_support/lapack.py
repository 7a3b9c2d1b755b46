"""Keep batches of matrices from deadlocking XLA's threads on the CPU.

jaxlib 0.9.1 to 0.11.0 splits a large batch of LAPACK calls over XLA's pool of threads, and waits
for the parts on one of those very threads. If every thread waits so at once, none is left to do
the work (`ParallelBatchMap` in jaxlib's `lapack_kernels.cc`). A small batch is never split. So we
hand each batch over in small pieces, whether the call is ours or is in a user's function.

Batches are made by `vmap`, and further calls by differentiation, either of which a user may apply
after us. So the whole program becomes one operation, which passes each transformation on to the
program inside it. The batches are cut up only when that is compiled.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array, lax
from jax.core import eval_jaxpr
from jax.extend.core import Jaxpr, JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir

from jaxmh._support.jaxprs import all_equations, bind, with_inner_jaxprs, without_constants
from jaxmh._support.pytrees import is_float, take_leaves

_ROUTINES = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"),
    *("ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"),
}
# jaxlib splits a batch from 200,000 operations on. It counts at most 10 n^3 of them for a real
# matrix whose longer side is n, and 30 n^3 for a complex one.
_MOST_CUBES = 6_000

_program_p = Primitive("jaxmh_with_lapack")  # A program that calls LAPACK somewhere.
_in_pieces_p = Primitive("jaxmh_in_pieces")  # One such call. It exists only during compilation.
_program_p.multiple_results = _in_pieces_p.multiple_results = True


def is_called_by(jaxpr: Jaxpr) -> bool:
    return any(eqn.primitive.name in _ROUTINES for eqn in all_equations(jaxpr))


def without_deadlock(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, in a form that hands LAPACK small batches only."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    operands = *traced.consts, *jax.tree.leaves(arguments)
    results = _program_p.bind(*operands, program=without_constants(traced))
    return jax.tree.structure(shapes).unflatten(results)


def _as_function(program: Jaxpr) -> Callable[..., list[Any]]:
    return lambda *operands: eval_jaxpr(program, [], *operands)


def _batched(operands: Sequence[Any], axes: Sequence[Any], *, program: Jaxpr) -> Any:
    results = without_deadlock(jax.vmap(_as_function(program), tuple(axes)), *operands)
    return results, [0] * len(results)


def _derivative(operands: Sequence[Any], tangents: Sequence[Any], *, program: Jaxpr) -> Any:
    """The results and their tangents come from two calls, so that the second is linear."""
    results = _program_p.bind(*operands, program=program)
    is_varied = [type(tangent) is not ad.Zero for tangent in tangents]
    has_tangent = list(map(is_float, results))

    def changes(operands: list[Any], tangents: list[Any]) -> list[Any]:
        varied, put_back = take_leaves(operands, is_varied)
        _, found = jax.jvp(lambda v: _as_function(program)(*put_back(v)), (varied,), (tangents,))
        return [change for change, has in zip(found, has_tangent, strict=True) if has]

    given = [tangent for tangent, varies in zip(tangents, is_varied, strict=True) if varies]
    found = iter(without_deadlock(changes, list(operands), given))
    return results, [
        next(found) if has else ad.Zero(jax.typeof(result).to_tangent_aval())
        for result, has in zip(results, has_tangent, strict=True)
    ]


def _transposed(cotangents: Sequence[Any], *operands: Any, program: Jaxpr) -> list[Any]:
    is_linear = list(map(ad.is_undefined_primal, operands))
    is_given = [type(cotangent) is not ad.Zero for cotangent in cotangents]
    shapes = [operand.aval for operand in operands if ad.is_undefined_primal(operand)]

    def pulled_back(fixed: list[Any], cotangents: list[Any]) -> Any:
        def linear(*values: Any) -> list[Any]:
            sources = iter(fixed), iter(values)
            results = _as_function(program)(*(next(sources[each]) for each in is_linear))
            return take_leaves(results, is_given)[0]

        return jax.linear_transpose(linear, *shapes)(cotangents)

    fixed = [operand for operand in operands if not ad.is_undefined_primal(operand)]
    given = [cotangent for cotangent in cotangents if type(cotangent) is not ad.Zero]
    found = iter(without_deadlock(pulled_back, fixed, given))
    return [next(found) if each else None for each in is_linear]


def _with_pieces(program: Jaxpr) -> Jaxpr:
    def changed(eqn: JaxprEqn) -> JaxprEqn:
        if eqn.primitive.name in _ROUTINES:
            return eqn.replace(primitive=_in_pieces_p, params={"call": _Call(eqn)})
        return with_inner_jaxprs(eqn, _with_pieces)

    return program.replace(eqns=list(map(changed, program.eqns)))


class _Call:
    """One call of LAPACK. Its operands and its results all begin with the axes of the batch."""

    def __init__(self, eqn: JaxprEqn) -> None:
        self._eqn, self.results = eqn, [variable.aval for variable in eqn.outvars]

    def whole(self, *operands: Array) -> list[Array]:
        return bind(self._eqn, *operands)

    def in_pieces(self, *operands: Array) -> list[Array]:
        shape = max((operand.shape for operand in operands), key=len)
        batch, side = shape[:-2], max(max(a.shape[len(shape) - 2 :]) for a in operands)
        size = max(1, _MOST_CUBES // max(1, side) ** 3)
        if math.prod(batch) <= size:
            return self.whole(*operands)
        rows = [a.reshape(-1, *a.shape[len(batch) :]) for a in operands]
        results = lax.map(lambda row: self.whole(*row), rows, batch_size=size if size > 1 else None)
        return [result.reshape(batch + result.shape[1:]) for result in results]


def _run(*operands: Any, program: Jaxpr) -> list[Any]:
    return _as_function(_with_pieces(program))(*operands)


_program_p.def_impl(lambda *operands, program: _as_function(program)(*operands))
_program_p.def_effectful_abstract_eval(
    lambda *_, program: ([variable.aval for variable in program.outvars], program.effects)
)
mlir.register_lowering(_program_p, mlir.lower_fun(_run))
batching.primitive_batchers[_program_p] = _batched
ad.primitive_jvps[_program_p] = _derivative
ad.primitive_transposes[_program_p] = _transposed

_in_pieces_p.def_abstract_eval(lambda *_, call: call.results)
mlir.register_lowering(_in_pieces_p, mlir.lower_fun(lambda *a, call: call.whole(*a)))
mlir.register_lowering(_in_pieces_p, mlir.lower_fun(lambda *a, call: call.in_pieces(*a)), "cpu")
