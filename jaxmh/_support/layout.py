"""How a user's state, which may be any pytree, lies in the one array of floats that paths have."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh._support.pytrees import is_float, is_traced


def reads_as_array(node: Any) -> bool:
    """Whether this is a list or tuple of numbers with one shape, which stands for an array."""
    if type(node) not in (list, tuple):
        return False
    try:
        return np.asarray(jax.tree.map(_as_numpy, node)).dtype.kind in "biuf"
    except (TypeError, ValueError):
        return False


def _as_numpy(leaf: Any) -> Any:
    return np.zeros(leaf.shape, leaf.dtype) if is_traced(leaf) else leaf


def arrays_of(name: str, state: Any) -> tuple[list[Array], Any]:
    """The leaves of a state as JAX arrays, and its structure."""
    found, structure = jax.tree.flatten_with_path(state, is_leaf=reads_as_array)

    def as_array(path: Any, leaf: Any) -> Array:
        try:
            with jax.ensure_compile_time_eval():
                array = jnp.asarray(leaf)
            if is_float(array) or jnp.issubdtype(array.dtype, jnp.integer) or array.dtype == bool:
                return array
        except (TypeError, ValueError, OverflowError):
            pass
        raise TypeError(
            f"{name}{jax.tree_util.keystr(path)} is {leaf!r}, but a state holds only floats, "
            "integers and booleans. Put other things in params."
        )

    return [as_array(*each) for each in found], structure


@dataclasses.dataclass(frozen=True)
class Layout:
    """The leaves of a state, one after another along one axis. Integers are held as floats."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]  # Those of the leaves. All floats have the array's own.
    dtype: Any
    is_flattened: bool = True  # If not, the state is the array itself, whatever its shape.

    @classmethod
    def of_array(cls, shape: tuple[int, ...], dtype: Any, is_flattened: bool = False) -> "Layout":
        return cls(jax.tree.structure(0), (shape,), (dtype,), dtype, is_flattened)

    @property
    def point(self) -> jax.ShapeDtypeStruct:
        """The shape and the float type of one path's array."""
        shape = (sum(map(math.prod, self.shapes)),) if self.is_flattened else self.shapes[0]
        return jax.ShapeDtypeStruct(shape, self.dtype)

    @property
    def examples(self) -> list[jax.ShapeDtypeStruct]:
        return list(map(jax.ShapeDtypeStruct, self.shapes, self.dtypes))

    @property
    def names(self) -> list[str]:
        """How each leaf is reached, as in `['x']`."""
        leaves = jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.shapes))))
        return [jax.tree_util.keystr(path) for path, _ in leaves]

    @property
    def largest_integer(self) -> int:
        """Up to this, the floats hold every integer."""
        return 2 ** (jnp.finfo(self.dtype).nmant + 1) - 1

    def check_integers(self, name: str, leaf: Any) -> None:
        """Raise if a leaf that is not traced holds too large an integer."""
        is_known_integer = not is_traced(leaf) and np.issubdtype(leaf.dtype, np.integer)
        if is_known_integer and np.any(np.abs(np.asarray(leaf, float)) > self.largest_integer):
            raise ValueError(
                f"{name} is {leaf}, but a state's integers may be {self.largest_integer} at most. "
                "For more, use float64: jax.config.update('jax_enable_x64', True)."
            )

    def joined(self, leaves: Sequence[Array]) -> Array:
        """The array of these leaves, which may share leading axes. Too large an integer is NaN."""
        if not self.is_flattened:
            return leaves[0]

        def row(leaf: Array, shape: tuple[int, ...]) -> Array:
            flat = leaf.reshape(*leaf.shape[: leaf.ndim - len(shape)], math.prod(shape))
            flat = flat.astype(self.dtype)
            if is_float(leaf) or leaf.dtype == bool:
                return flat
            return jnp.where(jnp.abs(flat) <= float(self.largest_integer), flat, jnp.nan)

        return jnp.concatenate(list(map(row, leaves, self.shapes)), axis=-1)

    def leaves(self, x: Array, as_floats: bool = False) -> list[Array]:
        """The inverse of `joined`."""
        if not self.is_flattened:
            return [x]
        parts = jnp.split(x, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1], axis=-1)
        each = zip(parts, self.shapes, self.dtypes, strict=True)
        return [a.reshape(x.shape[:-1] + s).astype(a.dtype if as_floats else t) for a, s, t in each]

    def state(self, x: Array, as_floats: bool = False) -> Any:
        """The array as the user sees it."""
        return self.structure.unflatten(self.leaves(x, as_floats))
