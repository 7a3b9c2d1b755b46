"""A mean and a standard error that stream, without losing digits in float32."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_ONE_PATH = 2  # A path that crosses a threshold changes a fair indicator by two deviations.


class Groups(NamedTuple):
    """Paths that depend on each other within a group, and not between groups."""

    counts: Array
    deviations: Array  # Along the last axis, each group's summed deviation from the mean of all.

    def about(self, shift: Array) -> Array:
        """The deviations from a mean that is greater by `shift`."""
        counts = jnp.broadcast_to(self.counts.astype(shift.dtype), self.deviations.shape)
        return self.deviations - counts * shift[..., None]


class Moments(NamedTuple):
    """The count, the mean and the scatter of some paths' values."""

    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    samples: Array  # How many paths, or blocks of paths, `root_squares` has seen.
    mean: Array
    remainder: Array  # What rounding has dropped from `mean` (Kahan).
    # The root of the summed squared deviations. The sum itself could underflow.
    root_squares: Array
    groups: Groups | None = None  # Only if the paths are not independent.

    @property
    def independent_stderr(self) -> Array:
        """The standard error that so many independent paths have."""
        return self._stderr_of(self.root_squares, self.samples)

    @property
    def stderr(self) -> Array:
        if self.groups is None:
            return self.independent_stderr
        counts, deviations = self.groups
        roots = jnp.sqrt(jnp.maximum(counts, 1).astype(deviations.dtype))
        scatter = _norm(deviations / jnp.broadcast_to(roots, deviations.shape))
        # All groups may count the same number of paths beyond a threshold, although the true share
        # is no whole number of paths. So the error is at least what one path contributes.
        least = jnp.minimum(1, _ONE_PATH / jnp.sqrt(self.count.astype(deviations.dtype)))
        n_groups = jnp.count_nonzero(counts)
        return jnp.maximum(self._stderr_of(scatter, n_groups), least * self.independent_stderr)

    def _stderr_of(self, root_squares: Array, samples: Array) -> Array:
        count, samples = self.count.astype(self.mean.dtype), samples.astype(self.mean.dtype)
        return jnp.where(samples > 1, root_squares / jnp.sqrt(count * (samples - 1)), jnp.nan)


def _norm(values: Array) -> Array:
    """The Euclidean norm along the last axis, with no underflow."""
    scale = jnp.max(jnp.abs(values), axis=-1)
    unit = values * (1 / jnp.where(scale > 0, scale, 1))[..., None]
    return scale * jnp.sqrt(jnp.sum(unit * unit, axis=-1))


def of_mean(count: Array, mean: Array) -> Moments:
    """The moments of some paths of which only the mean is known. They are one sample."""
    count, zeros = count.astype(np.uint32), jnp.zeros_like(mean)
    return Moments(count, jnp.minimum(count, 1), mean, zeros, zeros)


def of_block(values: Array, exists: Array, n_groups: int = 1) -> Moments:
    """The moments along the last axis, over the entries where `exists` holds.

    Entry i belongs to group `i % n_groups`.
    """

    def by_group(entries: Array, dtype: Any) -> Array:
        return jnp.sum(entries.reshape(*entries.shape[:-1], -1, n_groups), axis=-2, dtype=dtype)

    count = jnp.sum(exists, dtype=np.uint32)
    n, is_kept = jnp.maximum(count, 1).astype(values.dtype), jnp.broadcast_to(exists, values.shape)
    deviation = jnp.where(is_kept, values - values[..., :1], 0)
    shift = jnp.sum(deviation, axis=-1) / n
    deviation = jnp.where(is_kept, deviation - shift[..., None], 0)
    total = Moments(count, count, values[..., 0] + shift, jnp.zeros_like(shift), _norm(deviation))
    if n_groups == 1:
        return total
    groups = Groups(by_group(exists, np.uint32), by_group(deviation, values.dtype))
    return total._replace(groups=groups)


def of_groups(each: Moments) -> Moments:
    """The moments of groups that are independent, from theirs, stacked along the first axis."""
    total, means = merge_all(each), jnp.moveaxis(each.mean, 0, -1)
    counts = jnp.broadcast_to(each.count.astype(total.mean.dtype), means.shape)
    gaps = jnp.where(counts > 0, means - total.mean[..., None], 0)
    return total._replace(groups=Groups(each.count, counts * gaps))


def merge(a: Moments, b: Moments) -> Moments:
    """Chan's update of the moments of two sets of paths."""
    count, dtype = a.count + b.count, a.mean.dtype
    share = b.count.astype(dtype) / jnp.maximum(count, 1).astype(dtype)
    gap = jnp.where(b.count > 0, (b.mean - a.mean) + (b.remainder - a.remainder), 0)
    increment = gap * share + a.remainder
    mean = a.mean + increment
    between = jnp.abs(gap) * jnp.sqrt(a.count.astype(dtype) * share)
    root_squares = jnp.hypot(a.root_squares, jnp.hypot(b.root_squares, between))
    total = Moments(count, a.samples + b.samples, mean, increment - (mean - a.mean), root_squares)
    if a.groups is None or b.groups is None:
        return total
    deviations = a.groups.about(gap * share) + b.groups.about(gap * (share - 1))
    return total._replace(groups=Groups(a.groups.counts + b.groups.counts, deviations))


def merge_all(parts: Any) -> Moments:
    """The moments of several sets together. Their `Moments` are stacked along the first axis."""
    empty = jax.tree.map(lambda a: jnp.zeros_like(a[0]), parts)
    return jax.lax.scan(lambda a, b: (merge(a, b), None), empty, parts)[0]
