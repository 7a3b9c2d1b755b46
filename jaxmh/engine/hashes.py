"""The random keys in a user's own step, taken apart into words, with each hash as one kernel.

On the CPU, JAX runs a hash as a rolled loop, and XLA would compute a written-out one once for each
of its two words. The numbers that come out here are the same as JAX's.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxmh.engine import noise
from jaxmh.engine.cpu import components
from jaxmh.engine.cpu.components import Parts, apart

_MOST_HASHES = 8  # In one operation. Each is written out, which takes time to compile.


@dataclasses.dataclass(frozen=True)
class _Key:
    """An entry of an array of Threefry keys."""

    words: tuple[Any, ...]

    def hashed(self, a: Any, b: Any) -> "_Key":
        both = noise.as_one_number(*noise.threefry(self.words, a, b))
        return _Key(tuple(noise.words_of(lax.optimization_barrier(both))))


def by_components(function: Callable[..., Any], *arguments: Any) -> Any:
    """`components.by_components`, for a function that draws random numbers."""
    return components.by_components(function, *arguments, apply=_apply, is_kept=_is_stream_keys)


def _is_stream_keys(eqn: JaxprEqn) -> bool:
    shapes = [getattr(each.aval, "shape", ()) for each in (*eqn.invars, *eqn.outvars)]
    is_plain = shapes[:2] == [(2,), ()] and math.prod(shapes[-1]) <= 2 * _MOST_HASHES
    return is_plain and eqn.params.get("name") == noise.STREAM_KEYS_NAME


def _apply(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
    name = eqn.primitive.name
    shape: Any = getattr(eqn.outvars[0].aval, "shape", ()) if eqn.outvars else ()
    if name == "jit":
        words, stream_id = (each.entries for each in apart(operands))
        key, tag = _Key(tuple(words)), noise.tag_of(stream_id[0])
        hashes = [key.hashed(tag, np.uint32(i)).words for i in range(shape[1])]
        return [Parts([each[word] for word in (0, 1) for each in hashes], shape)]
    is_small = math.prod(shape) <= _MOST_HASHES
    if name == "random_wrap" and is_small and eqn.params["impl"].name == "threefry2x32":
        words = apart(operands[0]).entries
        return [Parts(list(map(_Key, zip(words[::2], words[1::2], strict=True))), shape)]
    if operands and _holds_keys(keys := operands[0]):
        if name == "random_unwrap":
            return [Parts([word for key in keys.entries for word in key.words], shape)]
        if is_small and (entries := _derived(eqn, operands, math.prod(shape))):
            return [Parts(entries, shape)]
        if is_small and name in components.REARRANGING and all(map(_holds_keys, operands)):
            return components.apply(eqn, operands)
    return components.apply(eqn, [_whole(a) if _holds_keys(a) else a for a in operands])


def _derived(eqn: JaxprEqn, operands: list[Any], size: int) -> list[Any]:
    """The entries of what an operation makes of keys, or none if it is not known here."""
    keys, zero = operands[0].entries, np.uint32(0)
    if eqn.primitive.name == "random_fold_in" and size == 1:
        return [keys[0].hashed(zero, jnp.asarray(apart(operands[1]).entries[0], np.uint32))]
    is_split = eqn.primitive.name == "random_split"
    is_word = eqn.primitive.name == "random_bits" and eqn.params["bit_width"] == 32
    if not (jax.config.jax_threefry_partitionable and (is_split or is_word)):  # pyright: ignore
        return []
    hashes = [key.hashed(zero, np.uint32(i)) for key in keys for i in range(size // len(keys))]
    return hashes if is_split else [each.words[0] ^ each.words[1] for each in hashes]


def _holds_keys(value: Any) -> bool:
    return isinstance(value, Parts) and any(isinstance(each, _Key) for each in value.entries)


def _whole(keys: Parts) -> Array:
    words = Parts([word for key in keys.entries for word in key.words], (*keys.shape, 2))
    return jax.random.wrap_key_data(components.together(words), impl="threefry2x32")
