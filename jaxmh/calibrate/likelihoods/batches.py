"""A random part of the data, weighted so that its log-likelihood is an unbiased estimate."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh._support.compiling import compiled
from jaxmh._support.pytrees import Pytree, replace, static
from jaxmh.calibrate.likelihoods.terms import SEGMENT
from jaxmh.calibrate.likelihoods.total import Likelihood, Stack


class Batches(Pytree):
    """The steps of the data in equal groups, of which some are drawn, with replacement."""

    steps: Stack
    group_size: int = static()
    n_groups: int = static()
    n_drawn: int = static()


def batches_of(likelihood: Likelihood, batch_size: int) -> Batches | None:
    """None if the whole likelihood costs no more than a batch would.

    That is so for the propagator, which counts the transitions between its cells. The filter starts
    afresh with each segment of the tracks, so segments are drawn: as many as hold `batch_size`
    tracks on average.
    """
    pairs = likelihood.screened.pairs
    n_steps = len(pairs.start)
    if likelihood.method == "gaussian":
        group_size, n_drawn = 1, batch_size
    elif likelihood.method == "filter":
        n_tracks = 1 + np.count_nonzero(pairs.first[1:] != pairs.last[:-1])
        group_size, n_drawn = SEGMENT, math.ceil(batch_size * n_steps / n_tracks / SEGMENT)
    else:
        return None
    n_groups = math.ceil(n_steps / group_size)
    whole = likelihood.stacks[0]
    return Batches(whole, group_size, n_groups, n_drawn) if n_drawn < n_groups else None


@compiled
def drawn(batches: Batches, words: Array) -> Stack:
    """A stack of one term, drawn with the key that has these words."""
    (terms, weights), size = batches.steps, batches.group_size
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    groups = jax.random.randint(key, (batches.n_drawn, 1), 0, batches.n_groups)
    n_chunks, length = terms.sites.x.shape[:2]
    chunk, place = jnp.divmod((size * groups + np.arange(size)[None]).ravel(), length)

    def of_steps(leaf: Any) -> Array:
        """The steps lie along a leaf's last axis, unless it is the same for all of them."""
        if leaf.ndim == 1 or leaf.shape[-1] != length:
            return leaf[:1]
        return jnp.moveaxis(jnp.moveaxis(leaf, -1, 1)[chunk, place], 0, -1)[None]

    sites = replace(terms.sites, x=terms.sites.x[chunk, place][None])
    term = replace(jax.tree.map(of_steps, replace(terms, sites=None)), sites=sites)
    chosen = of_steps(weights.reshape(n_chunks, -1, length)).reshape(1, -1)
    return Stack(term, chosen * (batches.n_groups / batches.n_drawn))
