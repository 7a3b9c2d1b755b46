"""A mean and a standard error that stream, without losing digits in float32."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Moments(NamedTuple):
    """The count, the mean and the scatter of some paths' values."""

    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    samples: Array  # How many independent paths, or groups of paths, `root_squares` has seen.
    mean: Array
    remainder: Array  # What rounding has dropped from `mean` (Kahan).
    # The root of the summed squared deviations. The sum itself could underflow.
    root_squares: Array

    @property
    def stderr(self) -> Array:
        count, samples = self.count.astype(self.mean.dtype), self.samples.astype(self.mean.dtype)
        return jnp.where(samples > 1, self.root_squares / jnp.sqrt(count * (samples - 1)), jnp.nan)


def of_group(count: Array, mean: Array) -> Moments:
    """The moments of a group of paths of which only the mean is known. It is one sample."""
    count, zeros = count.astype(np.uint32), jnp.zeros_like(mean)
    return Moments(count, jnp.minimum(count, 1), mean, zeros, zeros)


def of_block(values: Array, exists: Array) -> Moments:
    """The moments along the last axis, over the entries where `exists` holds."""
    count = jnp.sum(exists, dtype=np.uint32)
    n, exists = jnp.maximum(count, 1).astype(values.dtype), jnp.broadcast_to(exists, values.shape)
    deviation = jnp.where(exists, values - values[..., :1], 0)
    shift = jnp.sum(deviation, axis=-1) / n
    deviation = jnp.where(exists, deviation - shift[..., None], 0)
    scale = jnp.max(jnp.abs(deviation), axis=-1)
    unit = deviation * (1 / jnp.where(scale > 0, scale, 1))[..., None]
    root_squares = scale * jnp.sqrt(jnp.sum(unit * unit, axis=-1))
    return Moments(count, count, values[..., 0] + shift, jnp.zeros_like(shift), root_squares)


def merge(a: Moments, b: Moments) -> Moments:
    """Chan's update of two groups' moments."""
    count, dtype = a.count + b.count, a.mean.dtype
    share = b.count.astype(dtype) / jnp.maximum(count, 1).astype(dtype)
    gap = jnp.where(b.count > 0, (b.mean - a.mean) + (b.remainder - a.remainder), 0)
    increment = gap * share + a.remainder
    mean = a.mean + increment
    between = jnp.abs(gap) * jnp.sqrt(a.count.astype(dtype) * share)
    root_squares = jnp.hypot(a.root_squares, jnp.hypot(b.root_squares, between))
    return Moments(count, a.samples + b.samples, mean, increment - (mean - a.mean), root_squares)


def merge_all(groups: Any) -> Moments:
    """The moments of several groups together. Their `Moments` are stacked along the first axis."""
    empty = jax.tree.map(lambda a: jnp.zeros_like(a[0]), groups)
    return jax.lax.scan(lambda a, b: (merge(a, b), None), empty, groups)[0]
