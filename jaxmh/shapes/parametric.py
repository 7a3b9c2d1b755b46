"""A shape whose numbers are functions of `params`."""

from collections.abc import Callable
from typing import Any

import jax

from jaxmh._support import checks
from jaxmh._support.field import Point
from jaxmh.surface import Place, Shape


def shape_of(build: Callable[..., Shape], **numbers: Any) -> Shape:
    """`build(**numbers)`, put off until `params` are given if any of the numbers is a function."""
    functions = {name: list(filter(callable, _entries(value))) for name, value in numbers.items()}
    for name, each in functions.items():
        for function in each:
            checks.function(name, function, "params")
    return _OfParams(build, numbers) if any(functions.values()) else build(**numbers)


def _entries(value: Any) -> list[Any]:
    return jax.tree.leaves(value, is_leaf=callable)


class _OfParams(Shape):
    def __init__(self, build: Callable[..., Shape], numbers: dict[str, Any]) -> None:
        self.build, self.numbers = build, numbers

    def place(self, x: Point, params: Any) -> Place:
        return self._built(params).place(x, params)

    def is_sound(self, params: Any) -> Any:
        return self._built(params).is_sound(params)

    def _built(self, params: Any) -> Shape:
        def value_of(entry: Any) -> Any:
            try:
                return checks.real("its result", entry(params)) if callable(entry) else entry
            except (TypeError, AttributeError) as error:
                if params is not None:
                    raise
                raise TypeError(
                    "This shape depends on params, but was given none. Call it as "
                    "shape(x, params). In f, pass state=True and write shape(s.x, s.params)."
                ) from error

        return self.build(**jax.tree.map(value_of, self.numbers, is_leaf=callable))
