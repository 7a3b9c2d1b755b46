"""A mark in a traced program, by which jaxmh's own functions say what their comparisons mean.

The finder of switches needs none to be right. But a table's search for its cell looks like a jump,
and a large pack's search for its nearest sphere like thousands. A mark says better:

- `"layers"`: the value jumps wherever the comparisons that made it change.
- `"table"`: it has only kinks there. In a `"table with gaps"`, masks may begin there too.
- A function: the value is a shape's signed distance, or a label of its parts. The function takes
  the mark's sources, of which the first is x, and gives the `Clearance` there.
- `"stand-in"`: the value is the result of a step or a choice, whose derivative rule allows for its
  comparisons. The one source is a smooth value of the same shape, with the same tangents.
- `"weight"`: the value is a likelihood ratio, and the sources are what it scores.

The mark is an operation of its own that returns the value unchanged. So it is found inside the
user's own `jit` too, and nothing else can be mistaken for it.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir

from jaxmh._support.jaxprs import CALLS, all_equations, bare, with_inner_jaxprs


class Clearance(NamedTuple):
    """Two lengths that are continuous in x, where a shape's distance may not be smooth."""

    to_kink: Array  # It is 0 wherever the distance is not smooth, and positive on the surface.
    room: Array  # About the distance from the surface to the nearest such place.


Mark = (
    Literal["layers", "table", "table with gaps", "stand-in", "weight"] | Callable[..., Clearance]
)

mark_p = Primitive("jaxmh_mark")
mark_p.def_impl(lambda value, *sources, mark: value)
mark_p.def_abstract_eval(lambda value, *sources, mark: value)
mlir.register_lowering(mark_p, lambda context, value, *sources, mark: [value])
ad.primitive_jvps[mark_p] = lambda values, tangents, mark: (marked(mark, *values), tangents[0])


def _batched(operands: Any, axes: Any, mark: Mark) -> tuple[Array, Any]:
    """A clearance is that of one point, so a batch of points goes without it."""
    if mark == "stand-in":
        pairs = list(zip(operands, axes, strict=True))
        size = next(each.shape[axis] for each, axis in pairs if axis is not None)
        aligned = [
            lax.broadcast(a, (size,)) if i is None else jnp.moveaxis(a, i, 0) for a, i in pairs
        ]
        return marked(mark, *aligned), 0
    return operands[0] if callable(mark) else marked(mark, *operands), axes[0]


batching.primitive_batchers[mark_p] = _batched


def without_marks(jaxpr: Jaxpr) -> Jaxpr:
    """The program with a plain copy for each mark, whose sources then need not be computed."""

    def plain(eqn: JaxprEqn) -> JaxprEqn:
        if eqn.primitive is mark_p:
            return eqn.replace(primitive=lax.copy_p, params={}, invars=eqn.invars[:1])
        return with_inner_jaxprs(eqn, without_marks) if eqn.primitive.name in CALLS else eqn

    if not any(eqn.primitive is mark_p for eqn in all_equations(jaxpr)):
        return jaxpr
    return jaxpr.replace(eqns=list(map(plain, jaxpr.eqns)))


def has_stand_in(jaxpr: Jaxpr) -> bool:
    """Whether this is the program of a step or a choice, as their derivative rules wrap it."""
    return any(
        has_stand_in(bare(eqn.params["jaxpr"]))
        if eqn.primitive.name == "jit"
        else eqn.primitive is mark_p and eqn.params["mark"] == "stand-in"
        for eqn in jaxpr.eqns
    )


def marked(mark: Mark, value: Array, *sources: Any) -> Array:
    """`value`, with a mark on the operations that made it from `sources`."""
    return mark_p.bind(value, *sources, mark=mark)
