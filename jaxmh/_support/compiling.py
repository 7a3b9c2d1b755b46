"""A `jit` whose compiled code is bounded, for functions that take users' models or data.

`jax.jit` keeps a program for every model that it has seen. On the CPU each kernel of a program
takes three memory maps, Linux allows a process 65,530 of them, and XLA crashes when there are none
left. Here each program has a `jax.jit` of its own, and those that have gone unused the longest are
dropped. JAX then frees their code. No cache of JAX's is cleared, so users keep their own code.

A loop over more programs than are kept would compile at every call. So a program that is needed
again soon after it was dropped goes on a second, larger shelf.
"""

import collections
import functools
import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxmh._support import lapack
from jaxmh._support.jaxprs import all_equations, bare
from jaxmh._support.pytrees import is_inside_trace, is_traced

T = TypeVar("T")

# A program's size is its number of operations. Each takes a quarter to a third of a memory map.
_ROOM_FOR_NEW = 25_000
_ROOM_FOR_RETURNING = 75_000
_SMALLEST = 100  # Any program counts as this large, so that the number of programs is bounded too.
_LARGEST = 6_000  # None counts as larger, so that all the programs of one call always fit.
_DERIVED = 3  # Outside a `jit`, `grad` compiles so many times as much from a program.
_LARGEST_REMEMBERED = 2**20  # In bytes. Comparing more would take as long as what it saves.


class _Program(NamedTuple):
    key: Hashable  # The very object under which it is kept, which spares comparing two models.
    run: Callable[..., Any]  # It takes the leaves of the arguments.
    n_operations: int


class _Shelf:
    """Things with sizes. When there is no more room, the one that was put there first drops off."""

    def __init__(self, room: int) -> None:
        self.room, self.used = room, 0
        self.things = collections.OrderedDict[Hashable, tuple[Any, int]]()

    def take(self, key: Hashable) -> tuple[Any, int]:
        """Remove a thing, and return it with its size. If it is not there, that is `(None, 0)`."""
        thing, size = self.things.pop(key, (None, 0))
        self.used -= size
        return thing, size

    def put(self, key: Hashable, thing: Any, size: int) -> list[tuple[Hashable, int]]:
        """Add a thing, and return the keys and the sizes of those that dropped off."""
        size = max(size, self.take(key)[1])
        self.things[key], self.used, dropped = (thing, size), self.used + size, []
        while self.used > self.room:
            oldest = next(iter(self.things))
            dropped.append((oldest, self.take(oldest)[1]))
        return dropped


class Store:
    """The programs that are kept, and the keys of those that were dropped last."""

    def __init__(self, room_for_new: int, room_for_returning: int) -> None:
        self._new, self._returning = _Shelf(room_for_new), _Shelf(room_for_returning)
        self._dropped, self._lock = _Shelf(room_for_returning), threading.Lock()

    def find(self, key: Hashable) -> _Program | None:
        return (self._new.things.get(key) or self._returning.things.get(key) or (None,))[0]

    def keep(self, program: _Program, size: int) -> None:
        key = program.key
        with self._lock:
            is_returning = key in self._returning.things or self._dropped.take(key)[0]
            shelf = self._returning if is_returning else self._new
            for dropped, its_size in shelf.put(key, program, size):
                self._dropped.put(dropped, True, its_size)


_store = Store(_ROOM_FOR_NEW, _ROOM_FOR_RETURNING)


def compiled(
    function: Callable[..., Any],
    static: Sequence[int] = (),
    options: Mapping[str, Any] | None = None,
) -> Callable[..., Any]:
    """`jax.jit(function, static_argnums=static, compiler_options=options)`, with bounded code.

    The result takes positional arguments only.
    """
    options = dict(options or {})

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        fixed = {i: arguments[i] for i in static}
        varying = [None if i in fixed else each for i, each in enumerate(arguments)]
        leaves, tree = jax.tree.flatten(varying)
        key = function, *fixed.items(), *options.items(), tree, *map(jax.typeof, leaves)
        program = _store.find(key) or _Program(key, *_trace(function, fixed, tree, leaves, options))
        _store.keep(program, _size(program, leaves))
        return program.run(*leaves)

    return call


def compiled_for_each(*static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`compiled` as a decorator, for a function whose arguments at these places are static."""
    return functools.partial(compiled, static=static)


def from_shapes(function: Callable[[Any], T]) -> Callable[[Any], T]:
    """Remember the results of a function that reads only a pytree's structure and shapes."""

    @functools.wraps(function)
    def call(argument: Any) -> T:
        leaves, tree = jax.tree.flatten(argument)
        key = function, tree, *map(jax.typeof, leaves)
        if (program := _store.find(key)) is None:
            result = function(argument)
            program = _Program(key, lambda: result, 0)
        _store.keep(program, _SMALLEST)
        return program.run()

    return call


def from_values(function: Callable[..., T]) -> Callable[..., T]:
    """Remember the last result of a function of concrete pytrees, unless those are large."""
    last: list[Any] = [(None, None)]

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        leaves, tree = jax.tree.flatten(arguments)
        if sum(getattr(leaf, "nbytes", 0) for leaf in leaves) > _LARGEST_REMEMBERED:
            return function(*arguments)
        key, (known, result) = (tree, *map(_content, leaves)), last[0]
        if key != known:
            last[0] = key, (result := function(*arguments))
        return result

    return call


def _content(leaf: Any) -> Hashable:
    if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return leaf.dtype, _content(jax.random.key_data(leaf))
    array = np.asarray(leaf)
    return array.dtype, array.shape, array.tobytes()


def _trace(
    function: Callable[..., Any],
    fixed: dict[int, Any],
    tree: Any,
    leaves: list[Any],
    options: dict[str, Any],
) -> tuple[Callable[..., Any], int]:
    """A jitted function of the leaves, and its number of operations."""

    def of_leaves(*leaves: Any) -> Any:
        """JAX sees no tree, which may hold a model that its own caches would keep alive."""
        return function(*(fixed.get(i, each) for i, each in enumerate(tree.unflatten(leaves))))

    of_leaves.__name__ = function.__name__
    run = jax.jit(of_leaves, compiler_options=options or None)
    jaxpr = bare(run.trace(*leaves).jaxpr)
    if lapack.is_called_by(jaxpr):
        guarded = functools.partial(lapack.without_deadlock, of_leaves)
        run = jax.jit(guarded, compiler_options=options or None)
    return run, sum(1 for _ in all_equations(jaxpr))


def _size(program: _Program, leaves: list[Any]) -> int:
    """How much code this call leaves behind. Inside another `jit`, the code belongs to that one."""
    copies = 1 if not is_traced(leaves) else 0 if is_inside_trace(()) else _DERIVED
    return min(max(copies * program.n_operations, _SMALLEST), _LARGEST)
