"""The keys in a user's own step give JAX's numbers, however the engine computes them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmh
from jaxmh.engine import hashes
from jaxmh.engine.cpu import components
from tests.sampling import KEY

STEP = jaxmh.metropolis(jaxmh.Model(lambda x, p: p), 0.1)


def many_draws(key, state, table):
    keys = jax.random.split(key, 4)
    index = jax.random.randint(jax.random.fold_in(keys[0], 7), (), -3, 5)  # Some are out of range.
    noise = jax.random.normal(keys[1], (2,)).sum() + jax.random.uniform(keys[2], (20,)).sum()
    noise += jax.lax.cond(index > 0, jax.random.uniform, jax.random.exponential, keys[3])
    x = STEP(jax.random.split(keys[3], 9)[8], STEP(keys[3], state["x"], 1.0), table[index, 1])
    return {"x": x, "sum": state["sum"] + noise + table[index].sum()}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("is_partitionable", [True, False])
def test_the_numbers_are_those_of_jax(is_partitionable):
    def plain(words):
        state, table = {"x": 0.0, "sum": 0.0}, jnp.arange(1.0, 7.0).reshape(3, 2)
        return many_draws(jax.random.wrap_key_data(words), state, table)

    def rewritten(words):
        return components.together(hashes.by_components(plain, words))

    words = jax.random.bits(KEY, (512, 2))
    with jax.threefry_partitionable(is_partitionable):
        found, right = (jaxmh.jit(jax.vmap(each))(words) for each in (rewritten, plain))
    for name in right:
        np.testing.assert_allclose(found[name], right[name], rtol=1e-5, atol=1e-5)
