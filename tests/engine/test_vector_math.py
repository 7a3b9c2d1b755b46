import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmh.engine.cpu.vector_math import log2
from jaxmh.engine.staging import Staged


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


def test_powers_keep_their_meaning_to_rounding_error():
    rng, staged = np.random.default_rng(0), Staged("f", jax.jit(jnp.power), *np.float32([1, 1]))
    x, y = np.float32([10 ** rng.uniform(-9, 9, 50_000), rng.uniform(-4, 4, 50_000)])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(staged, (0, 1))))(x, y)
    exact, tolerance = x.astype(float) ** y, 4 * np.finfo(np.float32).eps
    np.testing.assert_allclose(values, exact, rtol=tolerance)
    usual = jax.vmap(jax.grad(jnp.power, (0, 1)))(x, y)
    np.testing.assert_allclose(slopes, usual, rtol=2 * tolerance, atol=1e-30)
    assert "round" in str(jax.make_jaxpr(staged)(x[0], y[0]))  # Ours ran, in a jitted function.


def test_powers_keep_their_special_cases():
    sizes = np.float32([0, 1e-30, 0.5, 1, 2, 3, 2.5, 200, 1e30, np.inf, np.nan])
    x, y = (grid.ravel() for grid in np.meshgrid(*[np.r_[sizes, -sizes]] * 2))
    staged = Staged("f", jnp.power, x[0], y[0])
    np.testing.assert_allclose(jax.jit(jax.vmap(staged))(x, y), jnp.power(x, y), 2e-5, 1e-37)
    at_zero = [jax.grad(f, (0, 1))(0.0, y) for f in (staged, jnp.power) for y in (1.0, 2.5)]
    np.testing.assert_array_equal(at_zero[:2], at_zero[2:])


def test_a_fixed_operand_of_a_power_adds_no_nan():
    staged = Staged("f", jnp.power, *np.float32([1, 1]))
    assert jax.grad(staged)(-2.0, 4.0) == pytest.approx(-32)
    assert jax.grad(jax.grad(staged))(-2.0, 4.0) == pytest.approx(48)
    assert jax.grad(staged, 1)(0.0, 0.5) == 0
