"""The mean of f over paths, and the mean of its derivative, one block at a time."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmh._pytree import pick
from jaxmh._staging import Staged
from jaxmh.ensemble import moments
from jaxmh.ensemble.moments import Moments
from jaxmh.ensemble.walk import State, Walk, acceptance, is_lost, over_paths


class Average(Walk):
    """Its moments have a row for each number that f returns, and a last one for the acceptance."""

    f: Staged

    @property
    def n_values(self) -> int:
        return sum(math.prod(result.shape) for result in self.f.results)

    def values(self, state: State) -> Array:
        x = state.site.x
        leaves = jax.tree.leaves(over_paths(self.f)(x))
        rows = jnp.concatenate([leaf.reshape(-1, x.shape[-1]).astype(x.dtype) for leaf in leaves])
        return jnp.where(is_lost(state.site), jnp.nan, rows)

    def finish(self, state: State, live: Array) -> tuple[None, Moments]:
        rows = jnp.concatenate([self.values(state), acceptance(state, self.n_steps)[None]])
        return None, moments.of_block(rows, live)


class Jacobian(Walk):
    """The derivatives of an `Average`, as moments of shape (values of f, inputs).

    If each path has its own start, the derivatives in those come as results of each path.
    """

    _static = ("moving", "moving_starts", "estimator")
    resumable = False

    average: Average
    baseline: Array
    moving: tuple[bool, ...]  # The leaves of `average` that are inputs.
    moving_starts: bool

    def run(self, first: Array, block: int, window: int) -> tuple[Any, Moments]:
        assert self.estimator is not None
        paths, live = self.average.indices(first, block)
        inputs, put = pick(self.average, self.moving)
        reverse, dtype = self.estimator.reverse, self.average.x0.dtype
        shift = None
        if self.moving_starts:
            shift = jnp.zeros(self.average.x0.shape[1:] + ((block,) if reverse else (1,)), dtype)

        def surrogate(inputs: list[Array], shift: Array | None) -> tuple[Array, Array]:
            """A value for each path, whose derivative is the estimator."""
            walk = put(inputs)
            state = walk.begin(paths, 0.0 if shift is None else shift)
            if reverse:
                state = walk.advance_reversibly(state, paths)
            else:
                state = walk.advance(state, paths, 0, walk.n_steps, window)
            values = state.weight * (walk.values(state) - self.baseline[:, None])
            # A path that failed has a NaN derivative, also in inputs that it never touched.
            poison = jnp.where(jnp.isnan(values), jnp.nan, 0.0).astype(dtype)
            return jnp.sum(jnp.where(live, values, 0), axis=1) if reverse else values, poison

        differentiate = jax.jacrev if reverse else jax.jacfwd
        (slopes, by_start), poison = differentiate(surrogate, (0, 1), has_aux=True)(inputs, shift)
        lead = poison.shape[: 1 if reverse else 2]
        flat = [a.reshape(*lead, -1).astype(dtype) for a in slopes] or [
            jnp.zeros((*lead, 0), dtype)
        ]
        jacobian = jnp.concatenate(flat, axis=-1)
        if reverse:
            count = jnp.sum(live)
            mean = jacobian / jnp.maximum(count, 1).astype(dtype) + poison.sum(1, keepdims=True)
            total = moments.of_group(count, mean)
        else:
            total = moments.of_block(jnp.swapaxes(jacobian, 1, 2) + poison[:, None, :], live)
        if by_start is not None:
            by_start = jnp.moveaxis(by_start, -1 if reverse else 1, 0).reshape(block, lead[0], -1)
            by_start += poison.T[:, :, None]
        return by_start, total
