"""Even sampling: Sobol points set the outline of each path's noise, and a bridge fills it in.

Let W be the running sum of a path's normals. The run is cut into stretches of steps, and the values
of W at their ends are the path's goals. They are drawn from the principal components of W, largest
first, whose coefficients are the coordinates of a scrambled Sobol point. With m steps and the sum S
left to the next goal, a step's normal is

    S / m + sqrt(1 - 1 / m) z

for an ordinary z. That is the law of a normal given the sum, so each path has the ordinary law.
"""

import functools
import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmh.engine import noise, sobol
from jaxmh.engine.backend import Plan
from jaxmh.engine.sources import Block, NoiseSource

N_STRETCHES = 16
MOST_EVEN_AXES = sobol.MOST_DIMENSIONS // N_STRETCHES


class EvenNoise(NoiseSource):
    """Path i is point `i // 32` of scrambling `i % 32`. The scramblings are independent."""

    ends: Any  # The number of steps up to the end of each stretch. Later noise is ordinary.
    components: Any  # Column j holds the j-th principal component of W at those ends.
    n_groups: ClassVar[int] = 32

    @classmethod
    def over(cls, layout: noise.NoiseLayout, n_steps: int) -> "EvenNoise":
        """The source whose stretches span so many steps. With fewer than 16, some are empty."""
        ends, components = _principal_components(n_steps)
        return cls(layout, ends, components.astype(layout.dtype))

    def shortened_to(self, n_steps: Array) -> "EvenNoise":
        """The source whose stretches span about so many steps, if that is fewer."""
        unit, length = self.over(self.layout, N_STRETCHES), jnp.ceil(n_steps / N_STRETCHES)
        is_shorter = (length >= 1) & (length < (self.ends[-1] // N_STRETCHES).astype(length.dtype))
        return EvenNoise(
            self.layout,
            jnp.where(is_shorter, unit.ends * length.astype(np.int32), self.ends),
            jnp.where(is_shorter, unit.components * jnp.sqrt(length), self.components),
        )

    def block(
        self, words: Array, stream_id: Any, first: Array, n_paths: Any, plan: Plan, stride: int
    ) -> Block:
        shape, size, side_by_side = self.layout.shape, plan.block_size, self.n_groups // stride
        stream = noise.SCRAMBLING_STREAM + (stream_id - noise.PATH_STREAM)
        coefficients = sobol.normals(
            N_STRETCHES * math.prod(shape),
            noise.stream_keys(words, 2, stream),
            first // self.n_groups + jnp.arange(-(-size // side_by_side), dtype=np.uint32),
            first % self.n_groups + jnp.arange(side_by_side, dtype=np.uint32),
            self.layout.dtype,
        )
        coefficients = coefficients.reshape(N_STRETCHES, *shape, -1)[..., :size]
        goals = jnp.tensordot(self.components, coefficients, 1, precision="highest")
        return super().block(words, stream_id, first, n_paths, plan, stride)._replace(goals=goals)

    def begin(self, block: Block) -> Array:
        """W itself is remembered."""
        assert block.goals is not None
        return jnp.zeros_like(block.goals[0])

    def goal_at(self, block: Block, n: Array) -> Array:
        assert block.goals is not None
        return lax.dynamic_index_in_dim(block.goals, self._stretch_of(n), keepdims=False)

    def unpack(self, packed: list[Array], n: Array, goal: Any, memory: Any) -> tuple[Any, Any]:
        ordinary = self.layout.unpack(packed)
        steps_left = (jnp.asarray(self.ends)[self._stretch_of(n)] - n).astype(memory.dtype)
        share = jnp.where(steps_left > 0, 1 / steps_left, 0)
        normal = share * (goal - memory) + jnp.sqrt(1 - share) * ordinary.normal
        return ordinary._replace(normal=normal), memory + normal

    def _stretch_of(self, n: Array) -> Array:
        return jnp.sum(self.ends[:-1] <= n, dtype=np.int32)


@functools.lru_cache(maxsize=64)
def _principal_components(n_steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The ends of the stretches, and a matrix C for which `C C^T` is the covariance of W there."""
    ends = -(-np.arange(1, N_STRETCHES + 1) * n_steps // N_STRETCHES)
    variances, vectors = np.linalg.eigh(np.minimum.outer(ends, ends))
    # LAPACK may return either sign, and a key must give the same paths everywhere.
    components = vectors * np.copysign(np.sqrt(np.maximum(variances, 0)), vectors[0])
    return ends.astype(np.int32), components[:, ::-1]
