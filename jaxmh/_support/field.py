"""A user's function of `(x, params)`, checked against the shape that it must return."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxmh._support import checks
from jaxmh._support.pytrees import Pytree, static

Point = Float[Array, "*dim"]

_PER_PATH = " If params holds a value for each path, map the whole call over them with jax.vmap."


class Field(Pytree):
    """A user's function of `(x, params)`, with the shape that it must return.

    Attributes:
        rank: The tensor rank of the result: 0 for a number, 1 for a vector, 2 for a matrix.
        remedy: What to tell a user whose function returns another shape.
        point: The shape in which the function takes x, if that has several axes. Inside jaxmh it
            has one.
    """

    function: Callable[[Any, Any], Any]
    name: str = static()
    rank: int = static()
    remedy: str = static()
    point: tuple[int, ...] | None = static(default=None)

    def __init__(self, name: str, function: Any, rank: int, remedy: str, dim: Any = None) -> None:
        # As a `Partial`, a plain function is a pytree with no leaves.
        self.function = jax.tree_util.Partial(checks.function(name, function, "x", "params"))
        self.name, self.rank, self.remedy = name, rank, remedy
        self.point = dim if isinstance(dim, tuple) else None

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        """The function as the user wrote it."""
        return self.function(*arguments, **keywords)

    def at(self, x: Point, params: Any) -> Array:
        """The value at one point, checked, and in the float type of x."""
        try:
            value, shape = (
                self.function(x.reshape(self.point) if self.point else x, params),
                x.shape,
            )
            if self.point and self.rank == 1 and np.shape(value) != shape:
                return checked_result(self.name, value, self.point, x, self.remedy).ravel()
            remedy = _PER_PATH if _follows_params(value, shape * self.rank, params) else ""
            return checked_result(self.name, value, shape * self.rank, x, self.remedy + remedy)
        except (TypeError, AttributeError, ValueError) as error:
            if params is not None or "None" not in str(error):
                raise
            raise TypeError(
                f"{self.name} seems to use its params, but none were passed. Pass them after the "
                f"position, as in simulate(step, key, x0, params, ...). It failed with: {error}"
            ) from error


class UncheckedField(Field):
    """One of jaxmh's own functions of `(x, params)`. It may return any pytree."""

    def __init__(self, name: str, function: Any) -> None:
        super().__init__(name, function, 0, "")

    def at(self, x: Point, params: Any) -> Any:
        return self.function(x, params)


def _follows_params(value: Any, shape: tuple[int, ...], params: Any) -> bool:
    """Whether a result has a wrong shape that an array in `params` may have given it."""
    own = getattr(value, "shape", shape)
    sizes = {leaf.shape[0] for leaf in jax.tree.leaves(params) if getattr(leaf, "shape", ())}
    return own != shape and bool(sizes & set(own))


def checked_result(name: str, value: Any, shape: tuple[int, ...], x: Any, remedy: str) -> Array:
    """Check that a function's result is real and has this shape, and cast it to x's type."""
    if value is None or jnp.iscomplexobj(value := jnp.asarray(value)):
        raise TypeError(f"{name} must return real numbers, not {value!r}.")
    if value.shape != shape:
        raise ValueError(f"{name} returned shape {value.shape}, not {shape}. {remedy}")
    return value.astype(x.dtype)
