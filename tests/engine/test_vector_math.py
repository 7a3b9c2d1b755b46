import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmh.engine.staging import Staged
from jaxmh.engine.vector_math import log2


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_waves_keep_their_meaning_to_rounding_error(dtype, x64):
    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    zeros = np.arange(-2000, 2000) * np.pi / 2
    wide = rng.normal(size=20_000) * 10 ** rng.uniform(-20, 30, 20_000)
    x = np.concatenate([rng.uniform(-10, 10, 50_000), zeros, wide, [np.inf, np.nan]]).astype(dtype)
    staged = Staged("f", lambda x: (jnp.sin(x), jnp.cos(x)), x[0])
    values, slopes = jax.jit(jax.vmap(lambda x: jax.jvp(staged, (x,), (dtype(1),))))(x)
    with np.errstate(invalid="ignore"):
        sin, cos = np.sin(x.astype(float)), np.cos(x.astype(float))
    np.testing.assert_allclose([*values, *slopes], [sin, cos, cos, -sin], rtol=2 * eps)
    assert np.nanmax(np.abs(values)) <= 1
    assert "round" in str(jax.make_jaxpr(staged)(x[0]))  # It is ours that ran.


@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 3e-7), (np.float64, 1e-15)])
def test_log2(dtype, error, x64):
    x = (2 ** -np.random.default_rng(0).exponential(3, 10_000)).astype(dtype)
    np.testing.assert_allclose(jax.jit(log2)(x), np.log2(x.astype(float)), rtol=error)
