"""Starts that are drawn from rho; positions with a shape; and unwrapped integrands."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmh
from jaxmh import Box, Equilibrium, Model, Weighted
from problems.composed import condensate
from tests.sampling import KEY, fits, misses, sample_misses

SLOPE = Model(lambda x, p: 1.0, lambda x, p: p * x, Box(0, 1))


def starts(model, params=None, n_paths=2**16, **options):
    step = jaxmh.metropolis(model, 1e-8)
    paths = jaxmh.simulate(step, KEY, Equilibrium(**options), params, n_steps=0, n_paths=n_paths)
    return np.asarray(paths.x)


def test_starts_follow_rho_within_where_and_do_not_depend_on_their_number():
    x, edges = starts(SLOPE, 3.0, where=lambda x: x > 0.2), np.linspace(0.2, 1, 21)
    assert x.min() > 0.2
    assert fits(np.histogram(x, edges)[0], np.diff(np.exp(3 * edges)))
    assert not fits(np.histogram(x, edges)[0], np.diff(np.exp(2.8 * edges)))
    np.testing.assert_array_equal(starts(SLOPE, 3.0, 2**15, where=lambda x: x > 0.2), x[: 2**15])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmh.AccuracyWarning")  # No step is taken.
def test_a_tiny_dense_inclusion_gets_its_share():
    ratio = 1 / (np.pi * 1e-6)
    inside = lambda x: jnp.sum((x - 0.3) ** 2, axis=-1) < 1e-6  # noqa: E731
    model = Model(
        lambda x, p: 1.0, lambda x, p: jnp.where(inside(x), np.log(ratio), 0), Box([0, 0], [1, 1])
    )
    assert sample_misses(inside(starts(model)), 0.5) < 4


@pytest.mark.slow
def test_a_condensate_keeps_its_share_and_that_has_the_gradient_of_rho():
    (model, is_inside, share), params = condensate(), np.array([0.4, 5.0])
    call = (
        lambda path: is_inside(path.x, path.params),
        *(jaxmh.metropolis(model, 1e-3), KEY, Equilibrium(), params),
    )
    sizes = {"n_steps": 16, "save_every": 8, "n_paths": 2**16, "state": True}
    assert misses(jaxmh.expectation(*call, **sizes), share(params)) < 4
    found, right = jaxmh.sensitivity(*call, **sizes), np.asarray(jax.grad(share)(params))
    assert misses(found, right) < 4 < misses(found, 0.95 * right)


@pytest.mark.slow
def test_where_is_a_switch():
    """Between 0 and a, the mean of a uniform x is a / 2."""
    step = jaxmh.metropolis(Model(lambda x, p: 1.0, domain=Box(0, 1)), 1e-3)
    start = Equilibrium(lambda x, a: x < a)
    found = jaxmh.sensitivity(
        lambda s: s.start, step, KEY, start, 0.6, n_steps=4, n_paths=2**16, state=True
    )
    assert misses(found, 0.5) < 4 < misses(found, 0.45)


@pytest.mark.slow
def test_it_may_be_a_leaf_of_a_composed_state():
    move = jaxmh.scored(jaxmh.metropolis(SLOPE, 1e-3), 4)

    def step(key, state, p):
        x, weight = move(key, state["x"], p)
        return Weighted(state | {"x": x}, weight)

    start = {"age": 0, "x": Equilibrium(model=SLOPE)}
    found = jaxmh.sensitivity(lambda s: s["x"], step, KEY, start, 3.0, n_steps=4, n_paths=2**16)
    variance = stats.truncexpon(3, scale=1 / 3).var()
    assert misses(found, variance) < 4 < misses(found, 0.9 * variance)


@pytest.mark.slow
def test_two_leaves_are_drawn_independently_and_each_has_its_score():
    start, law = dict.fromkeys("xy", Equilibrium(model=SLOPE)), stats.truncexpon(3, scale=1 / 3)
    call = lambda s: s["x"] * s["y"], lambda key, state, p: Weighted(state, 1.0), KEY, start, 3.0
    sizes, mean = {"n_steps": 1, "n_paths": 2**16}, 1 - law.mean()
    assert misses(jaxmh.expectation(*call, **sizes), mean**2) < 4
    slope = jaxmh.sensitivity(*call, **sizes)
    assert misses(slope, 2 * mean * law.var()) < 4 < misses(slope, mean * law.var())


@pytest.mark.slow
def test_refine_finds_a_mean_squared_displacement():
    """Between walls it is the sum of 16 (1 - exp(-k^2 t)) / k^4 over odd multiples k of pi."""
    model, waves = Model(lambda x, p: 1.0, domain=Box(0, 1)), np.pi * np.arange(1, 99, 2)
    call = lambda s: s.displacement**2, jaxmh.metropolis, model, KEY, Equilibrium()
    found = jaxmh.refine(*call, t=0.05, tolerance=1e-3, state=True)
    assert found.converged
    assert abs(found.mean - np.sum(-16 * np.expm1(-(waves**2) * 0.05) / waves**4)) < 1e-3


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Model(lambda x, p: 1.0), {}, "needs a Box"),
        (SLOPE, {"where": lambda x: x > 2}, "no mass"),
        (SLOPE, {"where": lambda x: x - 0.5}, "one boolean"),
    ],
)
def test_what_cannot_be_drawn_is_refused(model, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        starts(model, 1.0, 16, **options)


def test_it_needs_a_number_of_paths_and_in_an_own_step_a_model():
    step = jaxmh.metropolis(SLOPE, 1e-3)
    with pytest.raises(ValueError, match="needs n_paths"):
        jaxmh.simulate(step, KEY, Equilibrium(), 1.0, n_steps=1)
    with pytest.raises(TypeError, match="in a dict"):
        jaxmh.simulate(
            lambda k, x, p: x, KEY, [7.0, Equilibrium(model=SLOPE)], n_steps=1, n_paths=9
        )
    with pytest.raises(ValueError, match="whose rho"):
        jaxmh.simulate(lambda *call: step(*call), KEY, Equilibrium(), 1.0, n_steps=1, n_paths=9)


@pytest.mark.slow
def test_positions_with_a_shape_have_the_paths_of_their_ravel():
    def paths(dim):
        def bonds(x, p):
            assert x.shape == np.zeros(dim).shape
            return -jnp.sum(jnp.diff(x.reshape(3, 2), axis=0) ** 2)

        model = Model(lambda x, p: jnp.eye(6) + 0.1, bonds, dim=dim, anisotropy="full")
        step = jaxmh.metropolis(model, 1e-3)
        return jaxmh.simulate(step, KEY, np.zeros(dim), n_steps=4, n_paths=16, save_every=2)

    shaped, flat = paths((3, 2)), paths(6)
    assert (shaped.x.shape, shaped.trajectory.shape) == ((16, 3, 2), (16, 3, 3, 2))
    np.testing.assert_allclose(shaped.trajectory.reshape(16, 3, 6), flat.trajectory, atol=1e-6)


@pytest.mark.slow
def test_an_unwrapped_integrand_does_not_feel_the_seam():
    """The integral of a free x has the variance 2 D t^3 / 3."""
    step = jaxmh.metropolis(Model(lambda x, p: p, domain=Box(-1, 1, periodic=True)), 1 / 32)
    call = lambda s: s.integral**2, step, KEY, 0.0, 1.0
    sizes = {"n_steps": 32, "n_paths": 2**16, "integrand": lambda x, p: x}
    assert misses(jaxmh.expectation(*call, unwrap=True, **sizes), 2 / 3) < 4
    assert misses(jaxmh.sensitivity(*call, unwrap=True, **sizes), 2 / 3) < 4
    assert jaxmh.simulate(*call[1:], **sizes).integral.var() < 0.2
    with pytest.raises(ValueError, match="unwrap is for an integrand"):
        jaxmh.simulate(*call[1:], n_steps=1, n_paths=9, unwrap=True)
