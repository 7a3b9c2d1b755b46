import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmh
from jaxmh import Box, Model
from tests.sampling import KEY, misses


def test_a_rotation_is_of_fourth_order():
    def error(n):
        still = jaxmh.metropolis(Model(lambda x, p: 1e-24, dim=2), 2 * np.pi / n)
        step = jaxmh.with_flow(still, lambda x, p: jnp.stack([-x[1], x[0]]))
        with pytest.warns(jaxmh.AccuracyWarning, match="too small"):
            x = jaxmh.simulate(step, KEY, [1.0, 0.0], n_steps=n, n_paths=1).x
        return np.linalg.norm(np.asarray(x) - [1, 0])

    assert 14 < error(6) / error(12) < 18


@pytest.mark.slow
def test_a_flow_into_a_wall_and_a_mask():
    """Paths settle to `exp(v x / D)`, and the velocity is NaN wherever no path may be."""
    model = Model(lambda x, p: 1.0, lambda x, p: jnp.where(x < 1, 0.0, -jnp.inf), Box(0, 2))
    step = jaxmh.with_flow(
        jaxmh.metropolis(model, 1e-3), lambda x, p: jnp.where((x < 0) | (x >= 1), jnp.nan, p)
    )
    for v in (-2.0, 2.0):
        x = np.asarray(jaxmh.simulate(step, KEY, 0.5, v, n_steps=1000, n_paths=2**15).x)
        assert 0 <= x.min() < x.max() < 1
        assert abs(x.mean() - (1 / (1 - np.exp(-v)) - 1 / v)) < 4 * x.std() / 2**7.5 + 0.01


@pytest.mark.slow
def test_gradients_of_a_flow():
    still = jaxmh.metropolis(Model(lambda x, p: p["D"]), 0.25)
    sizes = {"n_steps": 4, "n_paths": 10**5}

    def slope(velocity, gradient):
        step, params = jaxmh.with_flow(still, velocity), {"D": 0.5, "v": 2.0}
        result = jaxmh.sensitivity(jnp.square, step, KEY, 0, params, gradient=gradient, **sizes)
        return jaxmh.Estimate(*(np.array([part["D"], part["v"]]) for part in result))

    assert misses(slope(lambda x, p: p["v"], "hybrid"), [2, 4]) < 4
    fixed = slope(lambda x, p: 2.0, "score")
    assert abs(fixed.mean[0] - 2) < 4 * fixed.stderr[0] < 0.3
    assert misses(slope(lambda x, p: p["v"], "score"), [2, 4]) < 4


def test_bad_input():
    step = jaxmh.metropolis(Model(lambda x, p: 1.0, dim=2), 0.1)
    with pytest.raises(ValueError, match="velocity returned shape"):
        jaxmh.with_flow(step, lambda x, p: 1.0)(KEY, [0, 0])
    with pytest.raises(TypeError, match="step must be a step"):
        jaxmh.with_flow(jaxmh.metropolis, lambda x, p: x)
    assert jax.tree.leaves(jaxmh.with_flow(step, lambda x, p: x)) == [0.1]
