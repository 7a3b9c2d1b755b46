import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmh
from jaxmh.ensemble.extrapolation import richardson_weights
from problems.models import EXAMPLES, LAYERED_BOX, moments
from tests import oracle
from tests.sampling import KEY, misses


@pytest.mark.parametrize(("number", "column", "n_paths"), [(2, 1, 2 * 10**6), (4, 0, 10**6)])
@pytest.mark.slow
def test_extrapolation_leaves_a_tenth_of_the_error(number, column, n_paths):
    """The tenth is shown on the exact laws, and the call must agree with those."""
    model, x0, time, exact = EXAMPLES[number]
    laws = np.array([oracle.paper_example(number, n) for n in (64, 256)])
    law = richardson_weights([64, 256], 0.5) @ laws
    assert abs(law - exact)[column] < abs(laws[1] - exact)[column] / 10
    result = jaxmh.extrapolate(
        moments, jaxmh.metropolis, model, KEY, x0, t=time, n_steps=[64, 256], n_paths=n_paths
    )
    assert misses(result, law) < 4 < misses(result, laws[1])
    if number == 2:  # In E X it gains nothing, and says so.
        assert result.bias[0] > abs(law - exact)[0] > abs(laws[1] - exact)[0]


def test_extrapolation_of_order_one_with_its_gradient():
    """Euler's mean in a trap is `x0 (1 - dt)^n`."""
    model = jaxmh.Model(lambda x, p: 1e-6, lambda x, p: -x * x / 2e-6)

    def mean(x0):
        result = jaxmh.extrapolate(
            lambda x: {"x": x},
            *(jaxmh.euler_maruyama, model, KEY, x0),
            t=1.0,
            n_steps=[8, 32],
            n_paths=1000,
            gradient="pathwise",
        )
        return result.mean["x"], result

    slope, result = jax.grad(mean, has_aux=True)(1.0)
    combined = (4 * (31 / 32) ** 32 - (7 / 8) ** 8) / 3
    assert abs(result.mean["x"] - combined) < 4 * result.stderr["x"]
    np.testing.assert_allclose(slope, combined, rtol=1e-4)
    assert abs(combined - np.exp(-1)) < result.bias["x"] < 0.01


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("number", "tolerance"), [(1, 0.04), (2, 0.25), (4, 0.025)])
def test_refine_meets_its_tolerance(number, tolerance):
    model, x0, time, exact = EXAMPLES[number]
    met = 0
    for seed in range(10):
        key = jax.random.key(seed)
        result = jaxmh.refine(
            moments, jaxmh.metropolis, model, key, x0, t=time, tolerance=tolerance
        )
        met += result.converged and np.all(np.abs(result.mean - np.array(exact)) < tolerance)
    assert met >= 9
    assert result.dt * result.n_steps == pytest.approx(time)
    assert np.abs(oracle.paper_example(number, 16) - exact).max() > tolerance


@pytest.mark.slow
def test_refine_says_when_it_could_not():
    model, x0, time, _ = EXAMPLES[2]
    call = functools.partial(jaxmh.refine, moments, jaxmh.metropolis, model, KEY, x0, budget=1e7)
    with pytest.warns(jaxmh.AccuracyWarning, match="not met within the budget"):
        assert not call(t=time, tolerance=1e-3).converged
    stuck = jaxmh.Model(lambda x, p: 1.0, lambda x, p: -(x**4))
    with pytest.warns(jaxmh.AccuracyWarning, match="not met.*is infinite.*steps were accepted"):
        jaxmh.refine(jnp.abs, jaxmh.mala, stuck, KEY, 30.0, t=1.0, tolerance=0.1, budget=1e7)
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda t: call(t=t, tolerance=0.1))(1.0)


def test_refine_names_what_takes_many_starts():
    with pytest.raises(ValueError, match=r"for many starts, use jaxmh\.extrapolate"):
        jaxmh.refine(moments, jaxmh.metropolis, LAYERED_BOX, KEY, np.zeros(9), t=1.0, tolerance=0.1)


@pytest.mark.slow
def test_refine_passes_on_the_warning_of_a_target_that_misses_the_wall():
    model = jaxmh.Model(lambda x, p: 1.0, domain=jaxmh.Box(0, 1))
    call = lambda s: s.arrived, jaxmh.metropolis, model, KEY, 0.5
    with pytest.warns(UserWarning, match="No path was absorbed"):
        jaxmh.refine(*call, t=0.1, tolerance=0.1, target=lambda x: 2 - x, reactivity=1.0)


@pytest.mark.slow
def test_an_exact_scheme_is_not_extrapolated():
    scheme = functools.partial(jaxmh.skew, interfaces=[0.0])
    sizes = {"t": 0.1, "n_steps": [2, 8], "n_paths": 10**6}
    result = jaxmh.extrapolate(moments, scheme, LAYERED_BOX, KEY, 0.0, **sizes)
    assert misses(result, EXAMPLES[4].exact) < 4
    assert np.all(result.stderr < 5e-4)


@pytest.mark.slow
def test_refine_passes_the_steps_at_which_paths_blow_up():
    wells = jaxmh.Model(lambda x, p: 1.0, lambda x, p: -5 * (x * x - 1) ** 2)
    result = jaxmh.refine(
        lambda x: x, jaxmh.euler_maruyama, wells, KEY, 1.0, t=2.0, tolerance=0.03, budget=5e8
    )
    assert result.converged
    assert abs(result.mean - 0.858) < 0.03
