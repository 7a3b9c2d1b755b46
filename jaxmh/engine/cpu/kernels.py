"""Choose where XLA's CPU kernels are split, so that a step computes nothing twice.

A kernel of XLA's has one result, and repeats all the cheap operations that lead to it. A step has
many results, which share long chains of such operations. Here a barrier is put behind each chain
that is shared and long, so that its end is stored. A look-up in a table gets a kernel of its own,
because it would keep its neighbours from vectorising. No value changes.

The barriers hold only with `backend.compiler_options`. Otherwise XLA drops them before it fuses.
So derivatives in several directions stay in one array. Taken apart they run at most 13% faster,
and under a plain `jax.jit` several times slower, since each then repeats the whole chain.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.core import eval_jaxpr
from jax.extend.core import Jaxpr, JaxprEqn, Var

from jaxmh._support.jaxprs import bare, inlined, with_inner_jaxprs
from jaxmh.engine.cpu import rewriting
from jaxmh.engine.cpu.ties import with_operands_compared

T = TypeVar("T")

_WORTH_STORING = 6  # One more kernel costs about as much as this many additions.
_SMALLEST_STORED = 256  # In a smaller array, starting a kernel costs more than it saves.
_LOOPS = ("while", "scan")
_CALLS = ("jit", "checkpoint", "remat2")
_FREE = ("broadcast_in_dim", "reshape", "squeeze", "stop_gradient", "copy", "slice", "iota")
# XLA never repeats these: it stores their result for several kernels of its own accord.
_COSTLY = {"div", "sqrt", "rsqrt", "exp", "log", "log1p", "expm1", "tanh", "logistic", "pow"}
_UNFUSED = {*_LOOPS, "cond", "dot_general", "optimization_barrier", "custom_vmap_call"}


def with_stored_results(function: Callable[[], T]) -> T:
    """`function()`, with barriers in its loops. Custom derivative rules in them are dropped."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()

    def run(jaxpr: Jaxpr) -> T:
        return jax.tree.structure(shapes).unflatten(eval_jaxpr(jaxpr, traced.consts))

    def in_loops(jaxpr: Jaxpr) -> Jaxpr:
        def rewritten(eqn: JaxprEqn) -> JaxprEqn:
            if eqn.primitive.name in _LOOPS:
                return with_inner_jaxprs(eqn, loop_body)
            return with_inner_jaxprs(eqn, in_loops) if eqn.primitive.name in _CALLS else eqn

        return jaxpr.replace(eqns=list(map(rewritten, jaxpr.eqns)))

    def loop_body(jaxpr: Jaxpr) -> Jaxpr:
        return with_barriers_throughout(in_loops(inlined(jaxpr)))

    def with_barriers_throughout(jaxpr: Jaxpr) -> Jaxpr:
        """Also within the calls that hold constants, which cannot be written out.

        A scored move is one. With a membrane and no barriers, XLA takes over 10 GB to compile it.
        """

        def rewritten(eqn: JaxprEqn) -> JaxprEqn:
            if eqn.primitive.name != "jit":
                return eqn
            return with_inner_jaxprs(eqn, lambda called: with_barriers_throughout(inlined(called)))

        jaxpr = jaxpr.replace(eqns=list(map(rewritten, jaxpr.eqns)))
        return _with_barriers(jaxpr, _worth_storing(jaxpr))

    plain = bare(traced)
    return rewriting.with_fallback(
        lambda: run(in_loops(with_operands_compared(plain))), lambda: run(plain)
    )


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def _large_variables(atoms: Any) -> list[Var]:
    return [atom for atom in atoms if isinstance(atom, Var) and _size(atom) >= _SMALLEST_STORED]


def _shared(jaxpr: Jaxpr) -> set[Var]:
    """The values that would be computed more than once, assuming that all of them are stored.

    Such a value is needed by several kernels, or is broadcast within one.
    """
    kernels: dict[Var, set[Any]] = {result: {result} for result in _large_variables(jaxpr.outvars)}
    shared: set[Var] = set()
    for eqn in reversed(jaxpr.eqns):
        shared.update(v for v in eqn.outvars if len(kernels.get(v, ())) > 1)
        own = set().union(*({v} if v in shared else kernels.get(v, ()) for v in eqn.outvars))
        if eqn.primitive.name in _UNFUSED | {"gather"} or not _large_variables(eqn.outvars):
            own = {id(eqn)}
        for operand in _large_variables(eqn.invars) if own else ():
            kernels.setdefault(operand, set()).update(own)
            if eqn.primitive.name not in _UNFUSED and _size(operand) < _size(eqn.outvars[0]):
                shared.add(operand)
    return shared


def _worth_storing(jaxpr: Jaxpr) -> set[Var]:
    """The values to put a barrier behind: ends of long shared chains, and table look-ups."""
    shared, stored = _shared(jaxpr), set[Var]()
    chains: dict[Var, set[int]] = {}  # The operations that lead to a value from stored ones.
    for number, eqn in enumerate(jaxpr.eqns):
        name, results = eqn.primitive.name, _large_variables(eqn.outvars)
        if name == "gather" and results:
            stored.update(_large_variables(eqn.invars[1:]), results)
        elif name not in _UNFUSED:
            chain = set().union(
                *(chains.get(operand, ()) for operand in _large_variables(eqn.invars))
            )
            chain |= set() if name in _FREE else {number}
            for result in results:
                if result in shared and name in _COSTLY:
                    continue
                if result in shared and len(chain) >= _WORTH_STORING:
                    stored.add(result)
                else:
                    chains[result] = chain
    return stored


def _with_barriers(jaxpr: Jaxpr, stored: set[Var]) -> Jaxpr:
    (barrier,) = jax.make_jaxpr(lax.optimization_barrier)(0.0).eqns
    eqns = []
    for eqn in jaxpr.eqns:
        before = {result: Var(result.aval) for result in eqn.outvars if result in stored}
        eqns.append(eqn.replace(outvars=[before.get(result, result) for result in eqn.outvars]))
        eqns += [barrier.replace(invars=[new], outvars=[old]) for old, new in before.items()]
    return jaxpr.replace(eqns=eqns)
