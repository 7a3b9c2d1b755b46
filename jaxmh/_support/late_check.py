"""A check of a traced number, made when the number has been computed.

That takes a call from the device back to Python, which cannot be stored. So a program that is
exported leaves the check out.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

Check = Callable[[Any], None]

_check_p = Primitive("jaxmh_late_check")
_check_p.multiple_results = True


def check_when_known(check: Check, value: Array) -> None:
    """Call `check(value)`, at once if that can be done. Under `vmap` it gets the whole batch."""
    _check_p.bind(jax.lax.stop_gradient(value), check=check)


def _now(value: Array, *, check: Check) -> list[Any]:
    check(value)
    return []


def _by_callback(value: Array, *, check: Check) -> list[Any]:
    jax.debug.callback(check, value)
    return []


def _results_and_effects(value: Any, *, check: Check) -> tuple[list[Any], Any]:
    return [], jax.make_jaxpr(lambda: _by_callback(jax.numpy.zeros(()), check=check))().effects


def _lowered(context: Any, value: Any, *, check: Check) -> Any:
    if context.module_context.lowering_parameters.for_export:
        return []
    return mlir.lower_fun(_by_callback)(context, value, check=check)


_check_p.def_impl(_now)
_check_p.def_effectful_abstract_eval(_results_and_effects)
mlir.register_lowering(_check_p, _lowered, cacheable=False)
batching.primitive_batchers[_check_p] = lambda values, _, check: (
    _check_p.bind(*values, check=check),
    [],
)
