"""One path's short vectors and small matrices, taken apart into scalars.

Over a block of paths each scalar is one contiguous vector. XLA's CPU back end fuses and
vectorises those, but not a sum, a product or a concatenation over an axis of length 3.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxmh._support.jaxprs import bind, interpret, scan_sizes
from jaxmh._support.pytrees import Pytree, static

MOST_AXES = 4  # The most axes of a point that is taken apart.
_MOST_SELECTED = 16  # The most entries of a table that is read by comparisons.

ELEMENTWISE = {
    *("abs", "add", "add_any", "and", "atan", "atan2", "clamp", "convert_element_type", "copy"),
    *("cosh", "div", "eq", "erf", "exp", "expm1", "floor", "ge", "gt", "imag", "integer_pow"),
    *("is_finite", "le", "log", "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg"),
    *("not", "or", "pow", "real", "rem", "round", "rsqrt", "select_n", "sign", "sinh", "sqrt"),
    *("square", "stop_gradient", "sub", "tan", "tanh", "xor"),
}
REARRANGING = {
    *("broadcast_in_dim", "concatenate", "pad", "reshape", "rev", "slice", "split", "squeeze"),
    *("stack", "transpose", "unstack"),
}
REDUCING = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_prod": lax.mul,
    "reduce_sum": lax.add,
}


class Parts(Pytree):
    """An array as a list of its entries, in row-major order. Each may have an axis of paths."""

    entries: list[Any]
    shape: tuple[int, ...] = static()


def _is_parts(node: Any) -> bool:
    return isinstance(node, Parts)


def apart(tree: Any, trailing: int = 0) -> Any:
    """Each array as `Parts`, with its last `trailing` axes kept whole."""

    def one(array: Any) -> Parts:
        if _is_parts(array):
            return array
        shape = np.shape(array)[: np.ndim(array) - trailing]
        return Parts([array[i] if i else array for i in np.ndindex(shape)], shape)

    return jax.tree.map(one, tree, is_leaf=_is_parts)


def together(tree: Any) -> Any:
    """Each `Parts` as an array again."""

    def one(parts: Any) -> Array:
        if not _is_parts(parts):
            return parts
        if not parts.shape:
            return parts.entries[0]
        return jnp.stack(parts.entries).reshape(parts.shape + np.shape(parts.entries[0]))

    return jax.tree.map(one, tree, is_leaf=_is_parts)


def by_components(function: Callable[..., Any], *arguments: Any, **rules: Any) -> Any:
    """`function(*together(arguments))`, as `Parts`. Custom derivative rules are dropped.

    `rules` replace those by which `interpret` carries the operations out.
    """
    examples = jax.eval_shape(together, arguments)
    closed, out = jax.make_jaxpr(function, return_shape=True)(*examples)
    leaves = jax.tree.leaves(arguments, is_leaf=_is_parts)
    results = interpret(closed, leaves, rules.pop("apply", apply), **rules)
    return jax.tree.structure(out).unflatten(apart(results))


def apply(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
    """Carry out one operation entry by entry, or on whole arrays if it is unknown or large."""
    name = eqn.primitive.name
    variables: list[Any] = [*eqn.invars, *eqn.outvars]
    shapes = [variable.aval.shape for variable in variables]
    if name == "dynamic_slice" and 0 < math.prod(shapes[0]) <= _MOST_SELECTED and shapes[0]:
        return [_selected(*apart(operands), shape=shapes[-1])]
    if name == "scan" and _is_plain_loop(eqn, shapes):
        return _looped(eqn, operands)
    known = name in ELEMENTWISE | REARRANGING | REDUCING.keys() | {"dot_general"}
    if not (known and all(0 < math.prod(shape) <= MOST_AXES**3 for shape in shapes)):
        return bind(eqn, *together(operands))

    # Each operand becomes an array of numbers into `pool`, on which NumPy does the bookkeeping.
    pool: list[Any] = []
    slots = []
    for parts in apart(operands):
        slots.append(len(pool) + np.arange(len(parts.entries), dtype=np.int32).reshape(parts.shape))
        pool += parts.entries
    if name in REARRANGING:
        moved = _rearranged(eqn, slots)
        return [Parts([pool[i] for i in numbers.flat], numbers.shape) for numbers in moved]
    if name in ELEMENTWISE:
        entries = [bind(eqn, *(pool[i] for i in row))[0] for row in np.broadcast(*slots)]
    elif name in REDUCING:
        rows = _grouped(slots[0], (), eqn.params["axes"])[0]
        entries = [functools.reduce(REDUCING[name], [pool[i] for i in row]) for row in rows]
    else:
        summed, batch = eqn.params["dimension_numbers"]
        pool = [jnp.asarray(entry, variables[-1].aval.dtype) for entry in pool]
        entries = [
            functools.reduce(jnp.add, [pool[i] * pool[j] for i, j in zip(a, b, strict=True)])
            for left, right in zip(*map(_grouped, slots, batch, summed), strict=True)
            for a in left
            for b in right
        ]
    return [Parts(entries, shapes[-1])]


def _is_plain_loop(eqn: JaxprEqn, shapes: list[tuple[int, ...]]) -> bool:
    """Whether a scan only carries a few short vectors of numbers, as Newton's method does."""
    n_fixed, n_carried = scan_sizes(eqn)
    results: list[Any] = [result.aval for result in eqn.outvars]
    return (
        len(eqn.invars) - n_fixed == len(results) == n_carried
        and all(0 < math.prod(shape) <= MOST_AXES for shape in shapes[n_fixed:])
        and not any(jnp.issubdtype(result.dtype, jax.dtypes.extended) for result in results)
    )


def _looped(eqn: JaxprEqn, operands: list[Any]) -> list[Parts]:
    """Such a scan, with its body in components too."""
    n_fixed = scan_sizes(eqn)[0]

    def body(carry: list[Parts], _: None) -> tuple[list[Parts], None]:
        return apart(interpret(eqn.params["jaxpr"], [*operands[:n_fixed], *carry], apply)), None

    return lax.scan(body, apart(operands[n_fixed:]), None, eqn.params["length"])[0]


def _selected(table: Parts, *starts: Parts, shape: tuple[int, ...]) -> Parts:
    """A slice of a small table, by comparisons. A look-up for each path would not vectorise."""
    entries = np.fromiter(table.entries, object).reshape(table.shape)
    for axis, (start, size) in enumerate(zip(starts, shape, strict=True)):
        index, rows = start.entries[0], np.moveaxis(entries, axis, 0)
        chosen = rows[:size].copy()
        for first in range(1, len(rows) - size + 1):
            for place in np.ndindex(chosen.shape):
                chosen[place] = lax.select(index >= first, rows[first:][place], chosen[place])
        entries = np.moveaxis(chosen, 0, axis)
    return Parts(list(entries.flat), shape)


def _grouped(slots: np.ndarray, batch: Sequence[int], summed: Sequence[int]) -> np.ndarray:
    """`slots` with three axes: the batch, the free and the summed ones."""
    free = [axis for axis in range(slots.ndim) if axis not in (*batch, *summed)]
    sizes = [math.prod(slots.shape[axis] for axis in group) for group in (batch, free, summed)]
    return slots.transpose(*batch, *free, *summed).reshape(sizes)


def _rearranged(eqn: JaxprEqn, slots: list[np.ndarray]) -> list[np.ndarray]:
    """What an operation that only moves entries does to `slots`, with nothing compiled."""
    name, params, first = eqn.primitive.name, eqn.params, slots[0]
    out: Any = eqn.outvars[0].aval
    match name:
        case "broadcast_in_dim":
            sizes = dict(zip(params["broadcast_dimensions"], first.shape, strict=True))
            expanded = first.reshape([sizes.get(axis, 1) for axis in range(out.ndim)])
            return [np.broadcast_to(expanded, out.shape)]
        case "concatenate":
            return [np.concatenate(slots, params["dimension"])]
        case "stack":
            return [np.stack(slots, params["axis"])]
        case "unstack":
            return [np.asarray(row) for row in np.moveaxis(first, params["axis"], 0)]
        case "split":
            return np.split(first, np.cumsum(params["sizes"])[:-1], params["axis"])
        case "rev":
            return [np.flip(first, params["dimensions"])]
        case "transpose":
            return [first.transpose(params["permutation"])]
        case "slice":
            strides = params["strides"] or [1] * first.ndim
            cuts = map(slice, params["start_indices"], params["limit_indices"], strides)
            return [np.asarray(first[tuple(cuts)])]
        case "pad":
            padded = np.full(out.shape, slots[1])
            for index in np.ndindex(first.shape):
                widths = zip(index, params["padding_config"], strict=True)
                place = tuple(low + i * (gap + 1) for i, (low, _, gap) in widths)
                if all(0 <= i < n for i, n in zip(place, out.shape, strict=True)):
                    padded[place] = first[index]
            return [padded]
        case _:
            order = params["dimensions"] if name == "reshape" else None
            return [(first if order is None else first.transpose(order)).reshape(out.shape)]
