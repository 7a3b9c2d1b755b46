"""What `x0` may be: a point, a start for each path, a pytree of either, or an `Equilibrium`."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh._support import checks
from jaxmh._support.layout import Layout, arrays_of, reads_as_array
from jaxmh._support.pytrees import is_float, is_traced, map_nodes
from jaxmh.engine.contexts import outside_trace
from jaxmh.ensemble.equilibrium import Equilibrium, check_box
from jaxmh.integrators.step import Step
from jaxmh.model import Model, check_point, users_shape


class Origin(NamedTuple):
    """`x0` as one array of floats."""

    x0: Array  # It holds zeros in the place of an `Equilibrium`.
    layout: Layout
    equilibria: list[tuple[Equilibrium, int]]  # Each with the number of its first entry.


def origin_of(step: Any, x0: Any, per_path: bool) -> Origin:
    """Check `x0`. With `per_path`, its first axis runs over the paths."""
    is_drawn = lambda node: isinstance(node, Equilibrium)  # noqa: E731
    parts = jax.tree.leaves(x0, is_leaf=lambda node: is_drawn(node) or reads_as_array(node))
    if per_path and any(map(is_drawn, parts)):
        raise ValueError("An Equilibrium needs n_paths, the number of starts to draw.")
    if any(map(is_drawn, parts)):
        x0 = map_nodes(Equilibrium, lambda start: np.zeros(users_shape(_model_of(step, start))), x0)
        if len(jax.tree.leaves(x0, is_leaf=reads_as_array)) != len(parts):
            raise TypeError(
                "x0 holds an Equilibrium in a list or a tuple, which counts as one array. Put it "
                "in a dict or a named tuple."
            )
    is_tree = jax.tree.structure(x0, is_leaf=reads_as_array).num_nodes > 1
    if is_tree and isinstance(step, Step) and not isinstance(x0, list | tuple):
        raise TypeError(
            f"x0 is a pytree, but {step!r} moves a position alone. Call it inside a step of your "
            "own, which takes and returns the whole state."
        )
    read = _of_tree if is_tree and not isinstance(step, Step) else _of_array
    x, layout = read(step, x0, per_path, [not is_drawn(part) for part in parts])
    offsets = np.cumsum([0, *map(math.prod, layout.shapes)]).tolist()
    return Origin(
        x, layout, [each for each in zip(parts, offsets, strict=False) if is_drawn(each[0])]
    )


def _model_of(step: Any, start: Equilibrium) -> Model:
    if isinstance(step, Step) and start.model is not None and not _is_like(start.model, step.model):
        raise ValueError(
            "With a scheme's step, Equilibrium draws from that step's own model, so leave model "
            "out. To start from another rho, change the parameters with a schedule."
        )
    if (model := step.model if isinstance(step, Step) else start.model) is None:
        raise ValueError(
            "With a step of your own, say whose rho to draw: Equilibrium(model=model)."
        )
    check_box(model)
    return model


def _is_like(first: Model, second: Model) -> bool:
    """Whether they are one model. JAX rebuilds a model whenever it passes through."""
    (own, structure), (other, other_structure) = map(jax.tree.flatten, (first, second))
    pairs = zip(own, other, strict=False)
    return structure == other_structure and all(
        is_traced(pair) or np.array_equal(*pair) for pair in pairs
    )


def _of_array(step: Any, x0: Any, per_path: bool, are_given: list[bool]) -> tuple[Array, Layout]:
    x = checks.position("x0", x0)
    shape = _shape_of_one("x0", x, per_path)
    if isinstance(step, Step) and per_path:
        check_point(step.model, "each row of x0", shape, ", or pass n_paths if x0 is one point")
    elif isinstance(step, Step):
        check_point(step.model, "x0", shape, ", or leave out n_paths if x0 holds many starts")
    layout = Layout.of_array(shape, x.dtype, isinstance(step, Step) and len(shape) > 1)
    with outside_trace(unless_traced=x):
        return layout.joined([x]), layout


def _of_tree(step: Any, x0: Any, per_path: bool, are_given: list[bool]) -> tuple[Array, Layout]:
    leaves, structure = arrays_of("x0", x0)
    if not leaves:
        raise ValueError(f"x0 = {x0!r} holds no number.")
    # As for an array, float32 stays. A Python float or an `Equilibrium` takes the others' type.
    each = zip(leaves, are_given, strict=True)
    types = {a.dtype for a, is_given in each if is_given and is_float(a) and not a.weak_type}
    dtype = np.dtype(np.float32) if types == {np.dtype(np.float32)} else jnp.result_type(float)
    names = Layout(structure, ((),) * len(leaves), (), dtype).names
    shapes = tuple(_shape_of_one(f"x0{n}", a, per_path) for n, a in zip(names, leaves, strict=True))
    if per_path and len(counts := {len(leaf) for leaf in leaves}) > 1:
        raise ValueError(
            f"Without n_paths, the first axis of every leaf of x0 runs over the paths, but they "
            f"have the lengths {sorted(counts)}. Pass n_paths if x0 is one state."
        )
    layout = Layout(
        structure, shapes, tuple(dtype if is_float(a) else a.dtype for a in leaves), dtype
    )
    with outside_trace(unless_traced=leaves):
        for leaf, name in zip(leaves, names, strict=True):
            layout.check_integers(f"x0{name}", leaf)
        return layout.joined(leaves), layout


def _shape_of_one(name: str, x: Array, per_path: bool) -> tuple[int, ...]:
    if per_path and x.ndim == 0:
        raise ValueError(
            f"{name} is one point: pass n_paths, or give {name} a first axis that runs over paths."
        )
    return x.shape[1:] if per_path else x.shape
