import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

from jaxmh import Box, Model, calibrate
from tests.calibrate.walks import FLAT, trapped, walk

TRAP = Model(lambda x, p: jnp.exp(p[0]), lambda x, p: -jnp.exp(p[1]) * jnp.sum(x * x) / 2)
TRACK, LAG_TIME = trapped(0.6, 3100), -np.log(0.6)


def exact(p):
    memory = np.exp(-np.exp(p[0] + p[1]) * LAG_TIME)
    spread = np.sqrt((1 - memory**2) * np.exp(-p[1]))
    return stats.norm.logpdf(TRACK[1:], memory * TRACK[:-1], spread).sum()


@pytest.fixture(scope="module")
def data():
    return calibrate.transitions(TRACK, dt=LAG_TIME)


def test_it_says_that_it_needs_float64(data):
    with pytest.raises(ValueError, match="jax_enable_x64"):
        calibrate.log_likelihood(TRAP, data)(np.zeros(2))


def test_it_is_that_of_an_ornstein_uhlenbeck_process(data, x64):
    f = jax.jit(jax.vmap(calibrate.log_likelihood(TRAP, data)))
    points = np.array([[0, 0], [0.1, 0], [0, -0.1], [np.nan, 0]])
    found, expected = np.array(f(points)), np.array([exact(p) for p in points])
    # Rounding the positions to cells of a ninth of a step is a noise of 0.05 sqrt(steps).
    np.testing.assert_allclose(found, expected, atol=4 * 0.05 * len(TRACK) ** 0.5)
    np.testing.assert_allclose(found - found[0], expected - expected[0], atol=0.5)


def test_masks_make_the_data_impossible_only_where_they_lie(x64):
    model = Model(lambda x, p: p[0], lambda x, p: jnp.where(x > p[1], 0, -jnp.inf))
    track = np.abs(walk(2000) % 40 - 20)
    data = calibrate.transitions(track, dt=0.5)
    f = calibrate.log_likelihood(model, data)
    walled = calibrate.log_likelihood(Model(FLAT.diffusivity, domain=Box(0, np.inf)), data)
    falls = f(np.array([1.0, 0.0])) - f(np.array([1.2, 0.0])), walled(1.0) - walled(1.2)
    assert float(falls[0]) == pytest.approx(float(falls[1]), abs=2)
    assert f(np.array([1.0, 3.0])) == f(np.array([-1.0, 0.0])) == -np.inf


@pytest.mark.slow
@pytest.mark.optimised
def test_optax_and_the_hessian_agree_with_fit(data, x64):
    f, result = calibrate.log_likelihood(TRAP, data), calibrate.fit(TRAP, np.ones(2), data)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, 300))

    def update(carry, _):
        params, state = carry
        change, state = optimiser.update(jax.grad(lambda p: -f(p))(params), state)
        return (params + change, state), None

    with jax.numpy_dtype_promotion("standard"):
        guess = jnp.full(2, 0.5)
        (params, _), _ = jax.lax.scan(update, (guess, optimiser.init(guess)), length=300)
    assert np.all(np.abs(params - result.params) < 0.05 * result.stderr)
    assert f(result.params) == pytest.approx(result.log_likelihood, abs=1e-6)
    stderr = np.sqrt(np.diag(np.linalg.inv(-jax.jit(jax.hessian(f))(params))))
    # The errors of fit come from 100 blocks, so they scatter by 7%.
    np.testing.assert_allclose(stderr, result.stderr, rtol=3 * 0.07)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_posterior_of_nuts_agrees_with_fit(data, x64):
    import blackjax

    f, result = calibrate.log_likelihood(TRAP, data), calibrate.fit(TRAP, np.ones(2), data)
    nuts, n_draws = blackjax.nuts(f, 0.02, jnp.ones(2)), 1000
    with jax.numpy_dtype_promotion("standard"):
        draws = jax.lax.scan(
            lambda state, key: (nuts.step(key, state)[0], state.position),
            nuts.init(jnp.zeros(2)),
            jax.random.split(jax.random.key(0), n_draws + 50),
        )[1][50:]
        n_effective = np.asarray(blackjax.ess(draws[None]))
    mean, spread = np.mean(np.asarray(draws), axis=0), np.std(np.asarray(draws), axis=0)
    assert np.all(np.abs(mean - result.params) < 4 * spread / np.sqrt(n_effective))
    error = np.hypot(0.07, (2 * n_effective) ** -0.5)
    assert np.all(np.abs(np.log(spread / result.stderr)) < 3 * error)
    assert np.all(3 * error < np.log(2**0.5))  # So a likelihood that counts twice would fail.
