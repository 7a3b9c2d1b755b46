import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from jaxmh.fields import interpolate, layers

RNG = np.random.default_rng(0)
GRIDS = {
    "even": np.linspace(-1, 2, 7),
    "uneven": np.array([-1, -0.5, 0.7, 2]),
    "long": np.cumsum(RNG.uniform(0.02, 0.1, 40)) - 1,
}


@pytest.mark.parametrize("period", [None, 3.5])
@pytest.mark.parametrize("name", GRIDS)
def test_interpolate_is_numpys(name, period):
    grid, x = GRIDS[name], np.linspace(-9, 9, 401)
    values = np.cos(3 * grid)
    expected = np.interp(x, grid, values, period=period)
    concrete = jax.jit(
        lambda x: [interpolate(x, grid[::s], values[::s], period=period) for s in (1, -1)]
    )
    traced = jax.jit(lambda *a: interpolate(*a, period=period))
    for result in (*concrete(x), traced(x, grid, values), traced(x, grid[::-1], values[::-1])):
        np.testing.assert_allclose(result, expected, atol=1e-5)


def test_a_repeated_end_point():
    result = interpolate(jnp.array([-0.5, 2.0, 2.5]), [0, 1, 2], [5, 7, 5], period=2)
    np.testing.assert_allclose(result, [6, 5, 6])


def test_positive_stays_positive_and_constant_stays_constant():
    x = jnp.linspace(-1, 2, 1001)
    assert interpolate(x, [0, 1], [1.0, 1e-30]).min() == np.float32(1e-30)
    assert (interpolate(x, [0, 0.3], [0.7, 0.7]) == np.float32(0.7)).all()


def test_derivatives():
    values = jnp.array([1.0, 3.0, 2.0])
    np.testing.assert_allclose(jax.grad(interpolate, 2)(0.25, [0, 1, 2], values), [0.75, 0.25, 0])
    assert jax.grad(interpolate)(1.0, [0, 1, 2], values) == -1  # The slope above a grid point.
    np.testing.assert_array_equal(jax.grad(layers, 2)(0.5, [0, 1], values), [0, 1, 0])


@pytest.mark.parametrize("n", [0, 2, 40])
def test_layers(n):
    edges, values, x = np.arange(n), np.arange(n + 1) ** 2, np.arange(-2, 42, 0.5)
    np.testing.assert_array_equal(layers(x, edges, values), values[np.digitize(x, edges)])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: interpolate(0, [0, 2, 1, 3], [1] * 4), r"grid\[2\] = 1.0 is out of order"),
        (lambda: interpolate(0, [0, 1, 1], [1] * 3), r"grid\[2\] = 1.0 repeats"),
        (lambda: interpolate(0, [0, np.nan, 1], [1] * 3), r"grid\[1\] is not finite"),
        (lambda: interpolate(0, [0, 1], [1] * 3), "values has shape"),
        (lambda: interpolate(0, [0], [1]), "two or more"),
        (lambda: interpolate(0, [0, 2], [1, 1], period=1), "shorter than the grid"),
        (lambda: layers(0, [1, 0], [1] * 3), "out of order"),
        (lambda: layers(0, [0, 1], [1, 2]), "one more value than edges"),
    ],
)
def test_bad_tables(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_traced_grid_out_of_order_gives_nan():
    bad = jnp.array([0.0, 2.0, 1.0, 3.0])
    assert jnp.isnan(jax.jit(interpolate)(0.5, bad, jnp.ones(4)))
    assert jnp.isnan(jax.jit(layers)(0.5, bad, jnp.ones(5)))


def test_a_grid_of_tensors_with_uneven_falling_and_periodic_axes():
    rng = np.random.default_rng(0)
    axes = np.array([0.0, 0.3, 1.0, 2.5]), np.linspace(2, -1, 5), np.array([0.0, 1.0, 1.5])
    values, x = rng.normal(size=(4, 5, 3, 2, 2)), rng.uniform(-3, 4, (200, 3))
    closed = RegularGridInterpolator(
        (*axes[:2], np.append(axes[2], 2)), np.concatenate([values, values[:, :, :1]], axis=2)
    )
    inside = np.column_stack([np.clip(x[:, :2], [0, -1], [2.5, 2]), x[:, 2] % 2])
    ours = jax.jit(lambda x: interpolate(x, axes, values, period=(None, None, 2)))(x)
    np.testing.assert_allclose(ours, closed(inside), atol=1e-5)


def test_land_fills_its_own_cell_and_leaks_nowhere():
    axis, values = np.arange(3.0), np.full((3, 3), 2.0)
    values[1, 1] = np.nan
    x = np.random.default_rng(0).uniform(0, 2, (500, 2))
    land = np.all(np.abs(x - 1) < 0.5, axis=1)
    result, slope = jax.jit(
        jax.vmap(jax.value_and_grad(lambda x: interpolate(x, (axis, axis), values)))
    )(x)
    np.testing.assert_array_equal(result, np.where(land, np.nan, 2))
    np.testing.assert_array_equal(slope[~land], 0)
