"""Sources of noise: how the paths of a run get their random numbers, and what that does to errors.

A walk asks its source for nothing but what `NoiseSource` offers. That class itself gives
independent paths, and `even.py` spreads them evenly.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh._support.pytrees import Pytree, static
from jaxmh.engine import moments
from jaxmh.engine.backend import Plan
from jaxmh.engine.moments import Moments
from jaxmh.engine.noise import NoiseLayout, stream_keys, threefry


class Block(NamedTuple):
    """Paths that advance together. The last path is repeated to fill the last block."""

    indices: Array
    exists: Array  # False for those repeats, which are dropped from the results.
    plan: Plan
    keys: Array  # One for each hash that a step takes.
    goals: Array | None = None  # What the source has decided of each path beforehand.


class NoiseSource(Pytree):
    """Independent paths."""

    layout: NoiseLayout = static()
    # Path i belongs to group `i % n_groups`. If there are several, errors come from their scatter.
    n_groups: ClassVar[int] = 1

    def block(
        self, words: Array, stream_id: Any, first: Array, n_paths: Any, plan: Plan, stride: int
    ) -> Block:
        """The paths `first`, `first + stride` and so on, of those that a key and a stream give.

        Either `stride` is `n_groups`, or it is 1 and `first` is a multiple of `n_groups`.
        """
        indices = first + stride * jnp.arange(plan.block_size, dtype=np.uint32)
        keys = stream_keys(words, self.layout.n_streams, stream_id)
        return Block(jnp.minimum(indices, n_paths - 1), indices < n_paths, plan, keys)

    def begin(self, block: Block) -> Array | None:
        """What the source remembers of each path, before the first step."""
        return None

    def draw(self, block: Block, n: Array, length: int) -> list[Array]:
        """Packed noise for `length` steps from `n` on, with steps along the first axis."""
        steps = (n + jnp.arange(length, dtype=np.int32)).astype(np.uint32)

        def hashed(streams: int | slice) -> tuple[Array, Array]:
            if isinstance(streams, int):
                return threefry(block.keys[:, streams], block.indices[None, :], steps[:, None])
            key = block.keys[:, None, streams, None]
            return threefry(key, block.indices[None, None, :], steps[:, None, None])

        return self.layout.pack(hashed, block.plan.platform)

    def goal_at(self, block: Block, n: Array) -> Array | None:
        """The part of the block's goals that step `n` needs."""
        return None

    def unpack(self, packed: list[Array], n: Array, goal: Any, memory: Any) -> tuple[Any, Any]:
        """The noise of one path in step `n`, and what is remembered of the path after it."""
        return self.layout.unpack(packed), None

    def moments(self, values: Array, block: Block) -> Moments:
        """The moments of a block's values, which have paths along the last axis."""
        return moments.of_block(values, block.exists, self.n_groups)
