import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmh.engine.cpu.components import apart, by_components, together
from jaxmh.engine.cpu.long_vectors import over_paths_last

MATRIX = np.arange(6.0, dtype=np.float32).reshape(2, 3)
FUNCTIONS = {
    "products": lambda x: (MATRIX @ x, x @ MATRIX.T, jnp.outer(x, x[:2]), x @ x),
    "batched product": lambda x: jnp.einsum("ij,ji->i", MATRIX, jnp.outer(x, x[1:])),
    "reductions": lambda x: (
        (MATRIX * x[None]).sum(0),
        (MATRIX * x[None]).max(1),
        x.prod(),
        jnp.any(x > 1),
    ),
    "moves": lambda x: (x[::-1], x[::2], jnp.roll(x, 1), (MATRIX + x[None]).T.reshape(2, 3), [*x]),
    "joins": lambda x: (jnp.stack([x, 2 * x], 1), jnp.pad(x, (1, 2)), jnp.split(x, [1]), x[None]),
    "derivatives": lambda x: (jax.grad(lambda x: x[::2] @ x[1:])(x), jax.jacfwd(jnp.tanh)(x)),
    "calls": lambda x: (jax.nn.relu(x), jnp.where(x > 0, x, 1), jnp.linalg.norm(x), jnp.diag(x)),
    "kept whole": lambda x: (jnp.sort(x), x.at[1].set(0), x[jnp.argmax(x)], jnp.tile(x, 30).sum()),
    "loops": lambda x: jax.lax.scan(lambda c, a: (c * a, c), 1.0, x),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_components_compute_what_arrays_do(name):
    function, x = FUNCTIONS[name], np.random.default_rng(0).normal(size=(5, 3)).astype(np.float32)
    split = jax.jit(jax.vmap(lambda x: together(by_components(function, apart(x)))))
    chex.assert_trees_all_close(split(x), jax.jit(jax.vmap(function))(x), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_paths_that_stay_last_compute_what_vmap_does(name):
    function, x = FUNCTIONS[name], np.random.default_rng(0).normal(size=(3, 5)).astype(np.float32)
    ours = jax.jit(lambda x: over_paths_last(function, x))(x)
    chex.assert_trees_all_close(ours, jax.jit(jax.vmap(function, -1, -1))(x), rtol=1e-5, atol=1e-6)
