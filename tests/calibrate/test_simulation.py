"""`fit_simulation`: on real simulations, and on a cheap stand-in with the same kinds of error."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats
from scipy.optimize import least_squares

from jaxmh import AccuracyWarning, Estimate, calibrate
from jaxmh._support import checks
from problems import matching
from tests.sampling import KEY, ODDS

TIMES, NOISE = np.linspace(0.2, 3, 12, dtype="f4"), 0.01
TRUTH, GUESS = np.array([1.0, 0.7]), np.array([0.6, 1.5])


def decay(p, xp=jnp):
    return p[0] * xp.exp(-p[1] * TIMES)


@functools.cache
def stand_in(curve=decay, bias=0.1, slope_noise=3.0, order=1.0):
    """A `predict` whose points share their noise, with a bias and with noisier slopes."""

    @jax.jit
    def run(p, key, root, fineness):
        steps = jax.random.normal(key, (1 + len(p), len(TIMES))) * np.float32(len(TIMES) ** -0.5)
        walks = jnp.cumsum(steps, axis=1) / root
        mean = curve(p) * (1 + bias * TIMES / fineness**order) + 0.5 * walks[0]
        mean += slope_noise * (p - jax.lax.stop_gradient(p)) @ walks[1:]
        return Estimate(mean, 0.5 * jnp.sqrt(TIMES / TIMES[-1]) / root)

    return lambda p, key, n_paths, fineness: run(p, key, n_paths**0.5, 1.0 * fineness)


def measured(seed=0, curve=decay):
    return np.asarray(curve(TRUTH)) + NOISE * np.random.default_rng(seed).normal(size=len(TIMES))


def fitted(predict=None, guess=GUESS, data=None, stderr=NOISE, key=KEY, **options):
    data = measured() if data is None else data
    return calibrate.fit_simulation(predict or stand_in(), guess, data, stderr, key, **options)


def by_closed_form(data):
    found = least_squares(lambda p: (decay(p, np) - data) / NOISE, TRUTH)
    return found.x, np.linalg.inv(found.jac.T @ found.jac), 2 * found.cost


def test_the_fit_is_that_of_the_closed_form():
    found, (best, covariance, chi_square) = fitted(), by_closed_form(measured())
    assert (found.converged, found.doubts, found.method) == (True, (), "simulation")
    assert np.all(np.abs(found.params - best) < found.stderr)
    np.testing.assert_allclose(found.covariance, covariance, rtol=0.35)
    assert found.chi_square == pytest.approx(chi_square, abs=1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Chi-square")
def test_the_errors_are_honest():
    slowly = stand_in(bias=0.02, order=0.5)
    fits = [fitted(slowly, data=measured(i), key=jax.random.key(i)) for i in range(25)]
    squares = [(f.params - TRUTH) @ np.linalg.solve(f.covariance, f.params - TRUTH) for f in fits]
    low, high = stats.chi2(50).ppf([ODDS / 2, 1 - ODDS / 2])
    assert low < sum(squares) < high < 4 * sum(squares)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("name", matching.EXPERIMENTS)
def test_a_real_simulation_agrees_with_the_closed_form(name):
    experiment = matching.EXPERIMENTS[name]
    found, right = experiment.fitted(0), experiment.by_closed_form(0)
    assert np.all(np.abs(found.params - right.mean) < right.stderr)
    np.testing.assert_allclose(found.stderr, right.stderr, rtol=0.15)


def test_what_the_budget_leaves_is_counted_and_named():
    with pytest.warns(AccuracyWarning, match="Within the budget"):
        found = fitted(stand_in(order=0.5), budget=2**17)
    assert [doubt.code for doubt in found.doubts] == ["simulation_noise", "time_step"]
    best, covariance, _ = by_closed_form(measured())
    assert np.max(np.abs(found.params - best) / np.sqrt(np.diag(covariance))) > 2
    assert np.all(np.abs(found.params - best) < 2 * found.stderr)


def test_a_wrong_model_is_noticed():
    with pytest.warns(AccuracyWarning, match="Chi-square"):
        found = fitted(data=measured() + 0.03 * np.sin(4 * TIMES))
    assert (found.converged, found.doubts[0].code) == (False, "poor_fit")


LOOSE = {
    "no effect but noise": (lambda p: decay(p), 3.0, [0, 0, 1]),
    "no effect at all": (lambda p: decay(p), 0.0, [0, 0, 1]),
    "only a product": (lambda p: decay([p[0], p[1] * p[2]]), 0.0, [0, 1, 1]),
    "only a sum, with noise": (lambda p: decay([p[0], p[1] + p[2]]), 3.0, [0, 1, 1]),
    "it saturates": (lambda p: decay(p) + jnp.exp(-3 * p[2]) * np.cos(9 * TIMES), 0.0, [0, 0, 1]),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", LOOSE)
def test_a_parameter_that_the_curve_does_not_fix_is_named(name):
    curve, slope_noise, is_free = LOOSE[name]
    with pytest.warns(AccuracyWarning, match=r"does not fix .*params\[2\]"):
        found = fitted(stand_in(curve, 1e-3, slope_noise), np.array([0.6, 1.5, 0.8]))
    np.testing.assert_array_equal(np.isinf(found.stderr), is_free)
    assert abs(found.params[0] - TRUTH[0]) < 4 * found.stderr[0] < 0.1
    assert not found.converged


def test_trees_units_and_points_that_are_left_out():
    def predict(p, *sizes):
        assert p["name"] == "dye"
        curve = stand_in()(jnp.array([p["height"], 1e12 * p["rate"]]), *sizes)
        return Estimate(*({"early": 1e-9 * a[:5], "late": a[5:]} for a in curve))

    data, errors = measured(), np.where(np.arange(7) == 6, np.inf, NOISE)
    split = {"early": list(1e-9 * data[:5]), "late": np.append(data[5:-1], np.nan)}
    guess = {"height": 0.6, "rate": 1.5e-12, "name": "dye"}
    found = fitted(predict, guess, split, {"early": 1e-9 * NOISE, "late": errors})
    assert abs(1e12 * found.params["rate"] - TRUTH[1]) < 4e12 * found.stderr["rate"] < 0.1
    assert (found.params["name"], found.stderr["name"]) == ("dye", None)


def test_parameters_that_the_model_refuses_are_stepped_around():
    def predict(p, *sizes):
        if jax.lax.stop_gradient(p)[1] <= 0:
            raise ValueError("The rate must be positive.")
        return stand_in()(p, *sizes)

    assert fitted(predict, np.array([1.0, 4.0])).converged
    with pytest.raises(ValueError, match="must be positive"):
        fitted(predict, np.array([1.0, -1.0]))


def test_only_the_last_run_passes_its_warnings_on():
    def predict(p, key, n_paths, fineness):
        checks.warn("The steps are long." if fineness == 1 else "A layer is thin.")
        return stand_in()(p, key, n_paths, fineness)

    with pytest.warns(AccuracyWarning, match="A layer is thin"):
        assert [doubt.code for doubt in fitted(predict).doubts] == ["simulation"]


def test_a_predict_that_ignores_an_argument_is_noticed():
    with pytest.raises(ValueError, match="same curve for every key"):
        fitted(lambda p, key, *sizes: stand_in()(p, KEY, *sizes))
    with pytest.warns(AccuracyWarning, match="same at every fineness"):
        fitted(lambda p, key, n_paths, fineness: stand_in()(p, key, n_paths, 10**6))


@pytest.mark.slow
def test_an_optimiser_allows_for_the_time_step_and_gives_no_errors():
    with jax.numpy_dtype_promotion("standard"):  # optax mixes integers and floats.
        found = fitted(optimiser=optax.adam(optax.cosine_decay_schedule(0.05, 300)))
    best, covariance, _ = by_closed_form(measured())
    # The coarsest steps alone would be over ten errors off.
    assert np.all(np.abs(found.params - best) < np.sqrt(np.diag(covariance)))
    assert (found.stderr, found.covariance, found.converged) == (None, None, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"stderr": 0.0}, "stderr must be positive"),
        ({"stderr": None}, "If you have no errors"),
        ({"stderr": np.ones(5)}, "stderr has shapes"),
        ({"data": np.full(12, np.nan)}, "finite points"),
        ({"data": np.ones(11)}, "first row is time 0"),
        ({"predict": lambda *call: stand_in()(*call).mean}, "not its mean"),
        ({"predict": lambda p, key: p}, "fineness"),
        ({"guess": np.array([np.nan, 1.0])}, "not finite"),
        ({"optimiser": "adam"}, "optax"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fitted(**arguments)
