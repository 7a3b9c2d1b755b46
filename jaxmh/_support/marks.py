"""A mark in a traced program, by which jaxmh's own functions say what their comparisons mean.

The finder of switches needs none to be right. But a table's search for its cell looks like a jump,
and a large pack's search for its nearest sphere like thousands. A mark says better:

- `"layers"`: the value jumps wherever the comparisons that made it change.
- `"table"`: it has only kinks there. In a `"table with gaps"`, masks may begin there too.
- `"spline"`: the value is smooth in its sources.
- `"level"`: the value is a level set's distance, which may jump far from the surface. The one
  source is a smooth value of the same sign.
- `"nearly"`: the one source is a smooth value, which near a level set may stand for this one.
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
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Primitive, Var
from jax.extend.core import Literal as LiteralAtom
from jax.interpreters import ad, batching, mlir

from jaxmh._support.jaxprs import CALLS, all_equations, bare, with_inner_jaxprs, without_unused


class Clearance(NamedTuple):
    """Two lengths that are continuous in x, where a shape's distance may not be smooth."""

    to_kink: Array  # It is 0 wherever the distance is not smooth, and positive on the surface.
    room: Array  # About the distance from the surface to the nearest such place.


Mark = (
    Literal["layers", "table", "table with gaps", "spline", "level", "nearly", "stand-in", "weight"]
    | Callable[..., Clearance]
)

mark_p = Primitive("jaxmh_mark")
mark_p.def_impl(lambda value, *sources, mark: value)
mark_p.def_abstract_eval(lambda value, *sources, mark: value)
mlir.register_lowering(mark_p, lambda context, value, *sources, mark: [value])
ad.primitive_jvps[mark_p] = lambda values, tangents, mark: (marked(mark, *values), tangents[0])


def _batched(operands: Any, axes: Any, mark: Mark) -> tuple[Array, Any]:
    """A clearance is that of one point, so a batch of points goes without it."""
    if mark in ("stand-in", "level", "nearly"):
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


def with_plain_signs(jaxpr: Jaxpr) -> Jaxpr:
    """The program, in which a level set's distance is compared with 0 by way of its source.

    That spares the search for a foot, and shows the finder a smooth switch.
    """
    of_same_sign: dict[Any, Any] = {}

    def plain(atom: Any) -> Any:
        return atom if isinstance(atom, LiteralAtom) else of_same_sign.get(atom, atom)

    eqns = []
    for eqn in jaxpr.eqns:
        name, operands = eqn.primitive.name, list(map(plain, eqn.invars))
        if eqn.primitive is mark_p and eqn.params["mark"] == "level":
            of_same_sign[eqn.outvars[0]] = eqn.invars[1]
        elif name == "neg" and operands[0] is not eqn.invars[0]:
            negated = of_same_sign[eqn.outvars[0]] = Var(eqn.outvars[0].aval)
            eqns.append(eqn.replace(invars=operands, outvars=[negated]))
        elif name in ("lt", "le", "gt", "ge", "eq", "ne") and any(map(_is_zero, operands)):
            eqn = eqn.replace(invars=operands)
        eqns.append(eqn)
    return without_unused(jaxpr.replace(eqns=eqns)) if of_same_sign else jaxpr


def _is_zero(atom: Any) -> bool:
    return isinstance(atom, LiteralAtom) and not np.any(atom.val)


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
