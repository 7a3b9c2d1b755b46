import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmh
from jaxmh.schemes.metropolis import Metropolis
from problems.models import EXAMPLES, moments
from tests import oracle
from tests.sampling import KEY, fits, misses, piecewise_sample, sample_misses

# E X and E X^2 of the chain itself, from a finer quadrature than the oracle's.
EXACT_LAW = {
    (1, 16): (0.28597, 0.39488),
    (1, 64): (0.29330, 0.43238),
    (2, 16): (0.38297, 3.20650),
    (2, 64): (0.42292, 3.45500),
    (3, 16): (1.8305, 6.118),
    (3, 64): (2.1391, 9.780),
    (4, 16): (0.08935, 0.23241),
    (4, 64): (0.10133, 0.23655),
}


class SwappedDensities(Metropolis):
    """Wrong: the two proposal densities change places. The examples that use it have a flat rho."""

    def acceptance(self, ratio):
        return jnp.where(ratio > 0, jnp.minimum(1, 1 / ratio), 0)


class WithoutVolume(Metropolis):
    """Wrong: the densities lack their factor D^(d/2)."""

    def reverse(self, *move):
        return super().reverse(*move)[0], 1.0


Swapped = functools.partial(jaxmh.metropolized, SwappedDensities())
NoVolume = functools.partial(jaxmh.metropolized, WithoutVolume())


def estimate(scheme, number, n_steps):
    model, x0, time, _ = EXAMPLES[number]
    step = scheme(model, time / n_steps)
    return jaxmh.expectation(moments, step, KEY, x0, n_steps=n_steps, n_paths=10**6)


@pytest.mark.parametrize(("number", "n_steps"), EXACT_LAW)
def test_examples_follow_the_exact_law(number, n_steps):
    law = oracle.paper_example(number, n_steps)
    np.testing.assert_allclose(law, EXACT_LAW[number, n_steps], rtol=5e-4)
    assert misses(estimate(jaxmh.metropolis, number, n_steps), law) < 4


@pytest.mark.filterwarnings("ignore::jaxmh.AccuracyWarning")
@pytest.mark.parametrize("wrong", [Swapped, NoVolume])
def test_wrong_variants_miss_the_exact_law(wrong):
    assert misses(estimate(wrong, 4, 16), EXACT_LAW[4, 16]) > 10


def test_euler_maruyama_follows_its_exact_law():
    assert misses(estimate(jaxmh.euler_maruyama, 2, 16), (0.46090, 3.83615)) < 4


def holds_line(scheme, dt, periodic=False):
    model = jaxmh.Model(
        lambda x, p: jaxmh.fields.layers(x, [-0.5, 0.2], [0.5, 4.0, 1.0]),
        lambda x, p: jnp.where(x < 0.5, 0.0, jnp.log(3.0)),
        jaxmh.Box(-1, 1, periodic),
    )
    edges = np.linspace(-1, 1, 21)
    weights = np.where(edges[1:] < 0.55, 1.0, 3.0)
    x = jaxmh.simulate(
        scheme(model, dt), KEY, piecewise_sample(edges, weights, 10**5), n_steps=20
    ).x
    return fits(np.histogram(x, edges)[0], weights)


def holds_square(scheme, dt):
    model = jaxmh.Model(lambda x, p: jnp.where(x[0] < 0, 1.0, 2.0), domain=jaxmh.Box([-1, -1], 1))
    x0 = np.random.default_rng(0).uniform(-1, 1, (10**5, 2))
    x = np.asarray(jaxmh.simulate(scheme(model, dt), KEY, x0, n_steps=20).x)
    return fits(np.histogram2d(*x.T, 6, [(-1, 1)] * 2)[0], np.ones(36))


@pytest.mark.parametrize("dt", [1e-3, 0.1, 30.0])  # The last steps over 3 to 8 widths of the box.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A barrier", "ignore:Only about", "ignore:.* for the box")
def test_equilibrium_holds_at_any_step(dt):
    assert holds_line(jaxmh.metropolis, dt)
    assert holds_line(jaxmh.metropolis, dt, periodic=True)
    assert holds_square(jaxmh.metropolis, dt)


@pytest.mark.filterwarnings("ignore::jaxmh.AccuracyWarning")
@pytest.mark.parametrize("wrong", [Swapped, NoVolume, jaxmh.euler_maruyama])
@pytest.mark.slow
def test_wrong_variants_lose_equilibrium(wrong):
    assert not holds_line(wrong, 0.1)
    assert not holds_square(wrong, 0.1)


@pytest.mark.parametrize("dim", [3, 12])
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Only about")  # The steps are long on purpose.
def test_gaussian_equilibrium_in_more_dimensions(dim):
    model = jaxmh.Model(lambda x, p: 2 + jnp.tanh(x[0]), lambda x, p: -x @ x / 2, dim=dim)
    x0 = np.random.default_rng(0).normal(size=(50_000, dim))
    x = np.asarray(jaxmh.simulate(jaxmh.metropolis(model, 0.01), KEY, x0, n_steps=50).x)
    assert sample_misses(x, 0) < 4
    assert sample_misses(x * x, 1) < 4
    assert sample_misses(x * np.roll(x, 1, axis=1), 0) < 4


@pytest.mark.slow
@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey])
def test_step_in_a_users_own_scan(make_key):
    step = jaxmh.metropolis(EXAMPLES[2].model, 1 / 16)

    @jax.jit
    @jax.vmap
    def path(key):
        return jax.lax.scan(lambda x, k: (step(k, x, None), None), 0.0, jax.random.split(key, 16))[
            0
        ]

    x = path(jax.random.split(make_key(0), 200_000))
    assert sample_misses(moments(x).T, EXACT_LAW[2, 16]) < 4


def test_step_is_a_pytree_with_dt_as_a_leaf():
    model = jaxmh.Model(lambda x, p: 1)
    moves = jax.vmap(lambda dt: jaxmh.metropolis(model, dt)(KEY, 0, None))(jnp.array([1.0, 4.0]))
    passed = jax.jit(lambda step: step(KEY, 0.0))(jaxmh.metropolis(model, 4.0))
    np.testing.assert_allclose([2 * moves[0], passed], moves[1], rtol=1e-6)
