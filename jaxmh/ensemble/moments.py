"""A mean and a spread that stream, without losing digits in float32."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Moments(NamedTuple):
    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    samples: Array  # How many independent paths, or groups of paths, `spread` has seen.
    mean: Array
    lost: Array  # What rounding has dropped from `mean` (Kahan).
    spread: Array  # The root of the summed squared deviations. The sum itself could underflow.

    @property
    def stderr(self) -> Array:
        count, samples = self.count.astype(self.mean.dtype), self.samples.astype(self.mean.dtype)
        return jnp.where(samples > 1, self.spread / jnp.sqrt(count * (samples - 1)), jnp.nan)


def of_group(count: Array, mean: Array) -> Moments:
    """A group that is known by its mean alone."""
    count, zeros = count.astype(np.uint32), jnp.zeros_like(mean)
    return Moments(count, jnp.minimum(count, 1), mean, zeros, zeros)


def of_block(values: Array, live: Array) -> Moments:
    """The moments along the last axis, over the entries where `live` holds."""
    count = jnp.sum(live, dtype=np.uint32)
    n = jnp.maximum(count, 1).astype(values.dtype)
    deviation = jnp.where(live, values - values[..., :1], 0)
    shift = jnp.sum(deviation, axis=-1) / n
    deviation = jnp.where(live, deviation - shift[..., None], 0)
    scale = jnp.max(jnp.abs(deviation), axis=-1)
    unit = deviation * (1 / jnp.where(scale > 0, scale, 1))[..., None]
    spread = scale * jnp.sqrt(jnp.sum(unit * unit, axis=-1))
    return Moments(count, count, values[..., 0] + shift, jnp.zeros_like(shift), spread)


def merge(a: Moments, b: Moments) -> Moments:
    """Chan's update of two groups' moments."""
    count, dtype = a.count + b.count, a.mean.dtype
    share = b.count.astype(dtype) / jnp.maximum(count, 1).astype(dtype)
    gap = jnp.where(b.count > 0, (b.mean - a.mean) + (b.lost - a.lost), 0)
    increment = gap * share + a.lost
    mean = a.mean + increment
    between = jnp.abs(gap) * jnp.sqrt(a.count.astype(dtype) * share)
    spread = jnp.hypot(a.spread, jnp.hypot(b.spread, between))
    return Moments(count, a.samples + b.samples, mean, increment - (mean - a.mean), spread)
