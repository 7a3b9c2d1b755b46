import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmh
from jaxmh import Box, Estimate, Model, analysis
from problems.models import EXAMPLES, TRAP, TRAP_GRADIENT, TRAP_PARAMS, TWO_LAYERS
from tests import oracle
from tests.sampling import KEY, misses, sample_misses

N = 400_000
EXACT_LAW = {16: (0.3533, -0.1869, -1.8192), 64: (0.3532, -0.180, -1.9998)}


def slope(model, params, n_steps, gradient, f=jnp.square, x0=0.0, time=1.0, n_paths=N):
    step, sizes = jaxmh.metropolis(model, time / n_steps), {"n_steps": n_steps, "n_paths": n_paths}
    return jaxmh.sensitivity(f, step, KEY, x0, params, gradient=gradient, **sizes)


def mean(model, params, gradient, f=jnp.square, x0=0.0, n_paths=1000, dt=0.1):
    sizes = {"n_steps": 4, "n_paths": n_paths, "gradient": gradient}
    return jaxmh.expectation(f, jaxmh.metropolis(model, dt), KEY, x0, params, **sizes).mean


@pytest.mark.slow_after_first
@pytest.mark.parametrize("gradient", ["score", "hybrid"])
def test_the_exact_laws_gradient(gradient):
    for n_steps, truth in EXACT_LAW.items():
        estimate = slope(TRAP, TRAP_PARAMS, n_steps, gradient)
        assert misses(estimate, truth) < 4
        assert np.all(estimate.stderr < 0.03)


def test_plain_autodiff_misses_it():
    def plain(p, key):
        def step(x, noise):
            root = jnp.sqrt(2 / 16 * TRAP.diffusivity(x, p))
            y = x + root * noise[0]
            back = jnp.sqrt(2 / 16 * TRAP.diffusivity(y, p))
            log_ratio = TRAP.log_density(y, p) - TRAP.log_density(x, p) + jnp.log(root / back)
            log_ratio += (noise[0] ** 2 - ((x - y) / back) ** 2) / 2
            return jnp.where(jax.scipy.stats.norm.logcdf(noise[1]) < log_ratio, y, x), None

        return jax.lax.scan(step, 0.0, jax.random.normal(key, (16, 2)))[0] ** 2

    slopes = jax.jit(jax.vmap(jax.jacfwd(plain), (None, 0)))(
        TRAP_PARAMS, jax.random.split(KEY, 9999)
    )
    assert sample_misses(slopes[:, 0], EXACT_LAW[16][0]) > 10
    assert not slopes[:, 2].any()


@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Only about")  # The steps are long on purpose.
def test_pathwise_approaches_the_sde(periodic):
    model, f, x0, truth = TRAP, jnp.square, 0.0, TRAP_GRADIENT
    if periodic:
        ring = Box(-np.pi, np.pi, periodic=True)
        model, f, x0 = Model(TRAP.diffusivity, lambda x, p: 2 * p[2] * jnp.cos(x), ring), jnp.cos, 3
        solved = functools.partial(analysis.fokker_planck, model, x0, t=1.0, n_cells=256)
        nudges = 0.05 * np.eye(3)
        truth = [
            (solved(TRAP_PARAMS + h).expect(f) - solved(TRAP_PARAMS - h).expect(f)) / 0.1
            for h in nudges
        ]
    errors = []
    for n_steps in (4, 64, 1024):
        estimate = slope(model, TRAP_PARAMS, n_steps, "pathwise", f, x0, n_paths=50_000)
        errors.append(np.abs(estimate.mean - np.array(truth)))
        assert np.all(errors[-1] < 1.5 / np.sqrt(n_steps) + 4 * estimate.stderr)
    assert errors[-1].max() < errors[0].max() / 3


def layered_law(d, x0=0.0):
    q = oracle.gaussian(lambda x: np.where(x < 0, d[0], d[1]), 0.1 / 16)
    return oracle.moments(*oracle.exact_law(q, oracle.flat, np.linspace(-1, 1, 801), x0, 16))[0]


@pytest.mark.parametrize("d", [(1.0, 2.0), (1.0, 1.0)])  # On a flat model every move is a tie.
@pytest.mark.slow
def test_score_across_a_jump_and_a_mask(d):
    """Outside, D and log_density are both NaN, as are their derivatives."""
    model = Model(
        lambda x, p: TWO_LAYERS.diffusivity(x, p) + 0 * jnp.sqrt(p[0] * (1 - x * x)),
        lambda x, p: 0 * jnp.log(p[1] * (1 - x * x)),
    )
    truth = [(layered_law(d + h) - layered_law(d - h)) / 2e-3 for h in 1e-3 * np.eye(2)]
    forward = slope(model, np.array(d), 16, "score", lambda x: x, time=0.1)
    assert misses(forward, truth) < 4
    assert np.all(forward.stderr < 0.004)
    # Unused parameters make it take reverse mode.
    padded = Model(*(lambda x, p, g=g: g(x, p[:2]) for g in (model.diffusivity, model.log_density)))
    reverse = jax.vmap(lambda p: slope(padded, p, 16, "score", lambda x: x, time=0.1))(
        np.pad(d, (0, 8))[None]
    )
    np.testing.assert_allclose(reverse.mean[0], np.pad(forward.mean, (0, 8)), atol=2e-5)
    np.testing.assert_allclose(reverse.stderr[0, :2], forward.stderr, rtol=0.25)


@pytest.mark.parametrize("gradient", ["score", "pathwise", "hybrid"])
@pytest.mark.slow
def test_walls_a_seam_and_the_start_in_two_dimensions(gradient):
    """With a constant D, `cos(pi x) cos(2 pi y)` decays at the rate `5 pi^2 D`, at any dt."""
    model = Model(lambda x, p: p["D"], domain=Box([0, 0], 1, periodic=[False, True]))

    def mode(x):
        return jnp.cos(np.pi * x[0]) * jnp.cos(2 * np.pi * x[1])

    def ours(key, x0, params, dt):
        sizes = {"n_steps": 4, "n_paths": 4000, "gradient": gradient}
        return jaxmh.expectation(mode, jaxmh.metropolis(model, dt), key, x0, params, **sizes).mean

    def exact(x0, params, dt):
        return mode(x0) * jnp.exp(-5 * np.pi**2 * params["D"] * 4 * dt)

    point = (jnp.array([0.1, 0.9]), {"D": 0.5}, 0.01)
    slopes = jax.vmap(jax.grad(ours, (1, 2, 3)), (0, None, None, None))
    samples = np.column_stack(jax.tree.leaves(slopes(jax.random.split(KEY, 100), *point)))
    truth = np.hstack(jax.tree.leaves(jax.grad(exact, (0, 1, 2))(*point)))
    assert sample_misses(samples, truth) < 4
    assert np.all(samples.std(0) / 10 < 0.03 * np.abs(truth))


@pytest.mark.slow
def test_every_transformation_and_closure_gives_one_gradient():
    def closed_over(p, weight):
        model = Model(lambda x, _: TRAP.diffusivity(x, p), lambda x, _: TRAP.log_density(x, p))
        return mean(model, None, "score", lambda x: weight * x * x)

    def passed(p):
        return mean(TRAP, p, "score")

    value, expected = jax.value_and_grad(passed)(TRAP_PARAMS)
    for gradient in ("score", "pathwise", "hybrid"):
        assert mean(TRAP, TRAP_PARAMS, gradient) == value
    np.testing.assert_allclose(jax.jacfwd(passed)(TRAP_PARAMS), expected, rtol=1e-5)
    np.testing.assert_allclose(
        slope(TRAP, TRAP_PARAMS, 4, "score", time=0.4, n_paths=1000).mean, expected, rtol=1e-5
    )
    by_p, by_weight = jax.jit(jax.jacrev(closed_over, (0, 1)))(TRAP_PARAMS, 1.0)
    np.testing.assert_allclose(by_p, expected, rtol=1e-4)
    # From paths of its own. The spread of a squared normal is sqrt(2) times its mean.
    np.testing.assert_allclose(by_weight, value, rtol=4 * np.sqrt(2 * 2 / 1000))


@pytest.mark.slow
def test_a_start_for_each_path():
    model, starts = Model(lambda x, p: 1.0, lambda x, p: -x * x / 2), np.repeat([1.0, -2.0], 10**5)
    by_start = jax.grad(lambda x0: mean(model, None, "score", x0=x0, n_paths=None))(starts)

    def law(x0):
        q, edges = oracle.gaussian(oracle.flat, 0.1), np.linspace(-7, 7, 1401)
        return oracle.moments(*oracle.exact_law(q, lambda x: np.exp(-x * x / 2), edges, x0, 4))[1]

    truth = [(law(x0 + 0.01) - law(x0 - 0.01)) / 0.02 for x0 in (1.0, -2.0)]
    assert sample_misses(by_start.reshape(2, -1).T * len(starts), truth) < 4


@pytest.mark.slow
def test_step_and_simulate_give_the_pathwise_gradient():
    step = jaxmh.metropolis(TRAP, 1 / 16)
    reference = slope(TRAP, TRAP_PARAMS, 16, "pathwise", n_paths=50_000)

    def simulated(p):
        return jnp.mean(jaxmh.simulate(step, KEY, 0.0, p, n_steps=16, n_paths=50_000).x ** 2)

    def own(p, key):
        keys = jax.random.split(key, 16)
        return jax.lax.scan(lambda x, key: (step(key, x, p), None), 0.0, keys)[0] ** 2

    np.testing.assert_allclose(jax.grad(simulated)(TRAP_PARAMS), reference.mean, rtol=1e-3)
    slopes = jax.jit(jax.vmap(jax.grad(own), (None, 0)))(TRAP_PARAMS, jax.random.split(KEY, 50_000))
    assert misses(Estimate(slopes.mean(0), 2**0.5 * reference.stderr), reference.mean) < 4


@pytest.mark.slow
def test_a_masked_proposal_makes_the_smooth_estimators_nan():
    model = Model(lambda x, p: p, EXAMPLES[4].model.log_density)
    step = jaxmh.metropolis(model, 0.1)
    for gradient in ("pathwise", "hybrid"):
        slopes = jax.grad(functools.partial(mean, model, gradient=gradient))
        assert np.isnan(slopes(1.0))
        assert np.isfinite(slopes(1e-3))
    ends = jax.jacfwd(lambda p: jaxmh.simulate(step, KEY, 0.0, p, n_steps=4, n_paths=1000).x)(1.0)
    assert 0.1 < np.mean(np.isnan(ends)) < 0.9


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda p: mean(TWO_LAYERS, [p, 2.0], "pathwise"), 'jumps.*gradient="score"'),
        (lambda p: mean(TWO_LAYERS, [p, 2.0], "hybrid"), 'jumps.*gradient="score"'),
        (lambda p: jaxmh.metropolis(TWO_LAYERS, 0.1)(KEY, 0.0, [p, 2.0]), "jumps"),
        (lambda p: mean(TRAP, [2, 1, p], "hybrid", lambda x: x > 0), "continuous f"),
        (
            lambda p: mean(Model(lambda x, _: 1, domain=Box(-1, p)), None, "hybrid"),
            "bounds of a Box",
        ),
        (jax.grad(lambda p: mean(TRAP, [2, 1, p], "score")), "first derivatives only"),
        (lambda p: mean(TRAP, [2, 1, p], "exact"), "gradient must be one of"),
    ],
)
def test_what_would_be_wrong_is_refused(function, message):
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(jax.grad(function), 1.0)


@pytest.mark.slow
def test_a_loss_that_squares_the_mean_has_an_unbiased_gradient():
    """E X is 0 for every D. With the value's own paths, the gradient would be Var X / (D n)."""
    step = jaxmh.metropolis(Model(lambda x, p: p), 1.0)

    def loss(p, key):
        sizes = {"n_steps": 1, "n_paths": 4, "gradient": "hybrid"}
        return jaxmh.expectation(lambda x: x, step, key, 0.0, p, **sizes).mean ** 2

    slopes = jax.vmap(jax.grad(loss), (None, 0))(1.0, jax.random.split(KEY, 2000))
    assert sample_misses(slopes, 0) < 4 < sample_misses(slopes, 2 / 4)
