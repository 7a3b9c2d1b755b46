"""Values and gradients of the further schemes, at a given step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmh
from jaxmh import Model
from problems.models import EXAMPLES, TRAP, TRAP_PARAMS, moments
from tests import oracle
from tests.sampling import KEY, misses

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("scheme", "number", "laws", "digits"),
    [
        (jaxmh.mala, 2, {16: (0.44329, 3.36442), 64: (0.43991, 3.54428)}, 5),
        (jaxmh.barker, 2, {64: (0.408271, 3.606086)}, 6),
        (jaxmh.adjusted_milstein, 2, {16: (0.49634, 3.72259), 64: (0.45722, 3.75218)}, 5),
        (jaxmh.adjusted_milstein, 1, {16: (0.2780, 0.4506), 64: (0.299, 0.465)}, 3),
    ],
)
def test_the_exact_law(scheme, number, laws, digits):
    model, x0, time, exact = EXAMPLES[number]
    for n, law in laws.items():
        step = scheme(model, time / n)
        result = jaxmh.expectation(moments, step, KEY, x0, n_steps=n, n_paths=10**6)
        assert np.all(np.abs(result.mean - np.array(law)) < 4 * result.stderr + 0.5 / 10**digits)
        assert misses(result, exact) > 4


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_adjusted_milstein_rejects_as_dt_to_the_three_halves(dim):
    model = Model(lambda x, p: 2 + jnp.tanh(jnp.sum(x)), lambda x, p: -x @ x / 2, dim=dim)
    x0 = np.random.default_rng(0).normal(size=(2**16, dim))
    counts = []
    for dt, n in ((1 / 200, 16), (1 / 800, 128)):
        paths = jaxmh.simulate(jaxmh.adjusted_milstein(model, dt), KEY, x0, n_steps=n)
        counts.append(np.sum(1 - np.asarray(paths.acceptance, float)) * n)
    power = 1.5 + np.log(counts[0] / counts[1]) / np.log(4)
    assert abs(power - 1.5) < 4 * np.sqrt(2 / min(counts)) / np.log(4) < 0.25


def slope(scheme, gradient, n_steps, model=TRAP, params=TRAP_PARAMS, x0=0.0):
    sizes = {"n_steps": n_steps, "n_paths": 400_000, "gradient": gradient}
    return jaxmh.sensitivity(jnp.square, scheme(model, 1 / n_steps), KEY, x0, params, **sizes)


@pytest.mark.parametrize("gradient", ["score", "hybrid"])
def test_barkers_gradient(gradient):
    assert misses(slope(jaxmh.barker, gradient, 16), (0.3693, -0.2072, -1.9513)) < 4
    assert misses(slope(jaxmh.barker, gradient, 64), (0.3582, -0.1918, -2.1201)) < 4


@pytest.mark.filterwarnings("ignore:Only about", "ignore:The hybrid gradient rests")
@pytest.mark.parametrize("gradient", ["score", "hybrid"])
def test_adjusted_milsteins_gradient_where_draws_fail(gradient):
    """One draw in 13 from the start has `k.v >= 1`."""
    model = Model(lambda x, p: p[0] + p[1] * jnp.sin(3 * x), TRAP.log_density)

    def law(p):
        q = oracle.bent(
            lambda x: p[0] + p[1] * np.sin(3 * x),
            lambda x: 3 * p[1] * np.cos(3 * x),
            lambda x: -p[2] * x,
            1 / 2,
        )
        edges = np.linspace(-8, 8, 1001)
        return oracle.moments(
            *oracle.exact_law(q, lambda x: np.exp(-p[2] * x * x / 2), edges, 0, 2)
        )[1]

    params = np.array([2.0, 1.3, 0.5])
    truth = [(law(params + h) - law(params - h)) / 0.02 for h in 0.01 * np.eye(3)]
    assert misses(slope(jaxmh.adjusted_milstein, gradient, 2, model, params), truth) < 4


@pytest.mark.parametrize(
    ("scheme", "gradient"),
    [(jaxmh.mala, "score"), (jaxmh.bou_rabee, "hybrid"), (jaxmh.labolle, "pathwise")],
)
def test_gradients_match_finite_differences(scheme, gradient):
    def ends(p):
        x = jaxmh.simulate(scheme(TRAP, 1 / 4), KEY, 0.0, p, n_steps=4, n_paths=2 * 10**6).x
        return np.asarray(x, float) ** 2

    estimate = slope(scheme, gradient, 4)
    changes = (
        np.array([ends(TRAP_PARAMS + h) - ends(TRAP_PARAMS - h) for h in 0.02 * np.eye(3)]) / 0.04
    )
    stderr = np.hypot(estimate.stderr, changes.std(1) / np.sqrt(changes.shape[1]))
    assert misses(estimate._replace(stderr=stderr), changes.mean(1)) < 4
    assert np.all(stderr < 0.03)


def test_milstein_has_strong_order_one():
    """Example 3 is `x0 exp(t / 2 + B)`, and a constant D = 1/2 gives B with the same noise."""
    model, x0, _, _ = EXAMPLES[3]

    def error(scheme, n):
        sizes = {"n_steps": n, "n_paths": 1000}
        b = jaxmh.simulate(scheme(Model(lambda x, p: 0.5), 1 / n), KEY, 0.0, **sizes).x
        x = jaxmh.simulate(scheme(model, 1 / n), KEY, x0, **sizes).x
        return np.mean(np.abs(x / np.exp(0.5 + b) - 1))

    assert error(jaxmh.milstein, 1024) < 2 / 1024 < error(jaxmh.euler_maruyama, 1024) / 4


def test_bou_rabee_without_a_force_is_metropolis():
    keys = jax.random.split(KEY, 100)
    steps = [scheme(EXAMPLES[2].model, 0.5) for scheme in (jaxmh.bou_rabee, jaxmh.metropolis)]
    np.testing.assert_allclose(*(jax.vmap(s, (0, None))(keys, 1.0) for s in steps), rtol=1e-6)
