"""Gradients that follow a path's response are right, or warn, where paths cross barriers."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmh
from jaxmh import AccuracyWarning, Model
from tests.sampling import KEY, misses

# For each barrier, the gradient of E x at t = 8 by `experiments.barriers.exact_slope`.
EXACT = {0.1: 1.3455, 1: 0.8099, 2: 0.7988, 4: 0.5175, 6: 0.1653}
WELLS = Model(lambda x, p: 1.0, lambda x, p: p[0] * x - p[1] * (x * x - 1) ** 2)


def slope_in_the_tilt(height, n_paths, gradient):
    """The estimate, and whether it came with a warning."""
    call = jaxmh.adjusted_milstein(WELLS, 0.002), KEY, 1.0, np.array([0.2, height])
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = jaxmh.sensitivity(
            lambda x: x, *call, n_steps=4000, n_paths=n_paths, gradient=gradient
        )
    return jax.tree.map(lambda both: both[0], found), bool(caught)


@pytest.mark.slow
@pytest.mark.parametrize("n_paths", [200, 4000])
def test_a_pathwise_gradient_is_right_or_warned_of(n_paths):
    results = {height: slope_in_the_tilt(height, n_paths, "pathwise") for height in EXACT}
    for height, (found, has_warned) in results.items():
        assert has_warned or misses(found, EXACT[height]) < 4
    assert not results[0.1][1]
    assert misses(results[4][0], EXACT[4]) > 4  # So silence would be wrong.


@pytest.mark.slow
def test_the_score_holds_over_a_barrier():
    found, has_warned = slope_in_the_tilt(4, 4000, "score")
    assert not has_warned
    assert misses(found, EXACT[4]) < 4
    assert misses(found, 0.0) > 4


@jax.custom_vjp
def quartic(x):
    return x**4


quartic.defvjp(lambda x: (x**4, x), lambda x, g: (4 * x**3 * g,))


def beside_a_soft_axis(x, p):
    return p * x[1] - x[0] ** 2 / 20 - 3 * (x[1] ** 2 - 1) ** 2


@pytest.mark.slow
@pytest.mark.parametrize("how", ["hybrid", "simulate", "own step", "custom_vjp"])
def test_other_ways_to_such_a_gradient_warn_too(how):
    step = jaxmh.mala(Model(lambda x, p: 1.0, beside_a_soft_axis, dim=2), 0.005)
    x0, sizes = np.tile([0.0, 1.0], (16, 1)), {"n_steps": 600}

    def own(key, x, p):
        return x + 0.005 * (p - 3 * quartic(x) * x + 12 * x) + 0.1 * jax.random.normal(key, x.shape)

    def mean(p):
        if how == "hybrid":
            return jaxmh.expectation(jnp.sum, step, KEY, x0, p, gradient=how, **sizes).mean
        steps = {"simulate": step, "own step": lambda *call: step(*call), "custom_vjp": own}
        return jaxmh.simulate(steps[how], KEY, x0, p, **sizes).x.mean()

    with pytest.warns(AccuracyWarning, match='rare paths.*gradient="score"'):
        jax.grad(mean)(0.2)


def test_a_derivative_that_moves_no_path_does_not_warn():
    step = jaxmh.mala(Model(lambda x, p: 1.0, beside_a_soft_axis, dim=2), 0.005)
    call, sizes = (step, KEY, [0.0, 1.0], 0.2), {"n_steps": 600, "n_paths": 16}

    def mean(a):
        return jaxmh.expectation(lambda x: a * x[1], *call, gradient="pathwise", **sizes).mean

    with warnings.catch_warnings(action="error", category=AccuracyWarning):
        value, slope = jax.value_and_grad(mean)(2.0)
    assert slope == pytest.approx(float(value) / 2, rel=1e-4)


@pytest.mark.slow
def test_a_squared_loss_is_biased_only_on_shared_paths():
    """At t = 1, `E x = 0` for every D, and the mean of 4 paths has the variance D / 2."""
    step = jaxmh.metropolis(Model(lambda x, p: p), 1.0)

    def slopes(gradient):
        def loss(d, key):
            sizes = {"n_steps": 1, "n_paths": 4, "gradient": gradient}
            return jaxmh.expectation(lambda x: x, step, key, 0.0, d, **sizes).mean ** 2

        found = jax.vmap(jax.grad(loss), (None, 0))(0.5, jax.random.split(KEY, 4000))
        return jaxmh.Estimate(found.mean(), found.std() / len(found) ** 0.5)

    shared, own = slopes("pathwise"), slopes("hybrid")
    assert misses(shared, 0.5) < 4 < misses(shared, 0.0)
    assert misses(own, 0.0) < 4 < misses(own, 0.5)


@pytest.mark.slow
def test_a_barrier_that_few_of_many_paths_reach():
    model = Model(lambda x, p: 1.0, lambda x, p: -x * x / 2 - p * jnp.exp(-10 * (x - 3) ** 2))
    call = lambda x: jax.nn.sigmoid(5 * (x - 3.5)), jaxmh.mala(model, 0.005), KEY, 0.0, 3.0
    with pytest.warns(AccuracyWarning, match="rare paths"):
        jaxmh.sensitivity(*call, n_steps=400, n_paths=30_000, gradient="pathwise")
