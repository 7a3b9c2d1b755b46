"""The search of `refine`, on made-up runs whose bias is known, and on real ones."""

import types

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmh
from jaxmh.ensemble.refining import bias, search
from problems.sampling import CASES
from tests.sampling import KEY

pytestmark = pytest.mark.filterwarnings("ignore:refine will take")
SMOOTH = CASES["example 2, `adjusted_milstein`"]
FREE = jaxmh.Model(lambda x, p: p)


class MadeUpRuns:
    """The true value is 0. Independent paths have the variance 27, and even ones `variance`."""

    def __init__(self, seed, error, variance):
        self.rng, self.error, self.variance = np.random.default_rng(seed), error, variance

    def run(self, n_steps, n_paths, repeat, sampling):
        variance = self.variance(n_steps) if sampling == "sobol" else 27
        stderr = np.sqrt(np.array([variance]) / n_paths)
        return jaxmh.Estimate(self.error(n_steps) + stderr * self.rng.normal(), stderr)


@pytest.fixture
def searched(monkeypatch):
    monkeypatch.setattr(search, "ravel_pytree", lambda flat: (flat, None))

    def errors(error, tolerance, order, sampling="sobol", extrapolate=True, budget=1e10):
        """For 20 seeds: the true error and the claimed one over the tolerance, and the work."""
        problem = types.SimpleNamespace(order=order, can_be_even=True, shows_schedule=bool)
        rows = []
        for seed in range(20):
            runs = MadeUpRuns(seed, error, lambda n: 0.03 + (16 / n) ** 1.35)
            one = search.Search(runs, problem, sampling, extrapolate)
            run, left, _ = one.until(tolerance, budget, 4)
            rows.append([*abs(run.mean), *(left + 3 * run.stderr), one.spent * tolerance])
        return np.array(rows).T / tolerance

    return errors


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("error", "tolerance", "order", "extrapolate"),
    [
        (lambda n: 0.7 / n - 4.6 / n**1.5, 0.004, 1, True),
        (lambda n: 1 / n - 2.5 / n**0.5, 0.02, 0.5, True),
        (lambda n: 1 / n - 2.5 / n**0.5, 0.1, 0.5, False),
        (lambda n: 0.5 / n**0.5, 0.01, 1, True),
        (lambda n: 1 / n**0.4, 0.1, 0.5, False),
    ],
    ids=["turning", "extrapolated", "plain", "a hidden jump", "slower than the root"],
)
def test_the_claim_holds(searched, error, tolerance, order, extrapolate):
    true, claimed, _ = searched(error, tolerance, order, extrapolate=extrapolate)
    assert np.all(claimed <= 1)
    assert np.sum(true <= 1) >= 18


@pytest.mark.slow
def test_a_rule_that_trusts_the_order_fails_at_a_hidden_jump(searched, monkeypatch):
    trusting = [bias.Limit(np.array([-1 / 3, 4 / 3]), 8)]
    monkeypatch.setattr("jaxmh.ensemble.refining.plans.limits_of", lambda *_: trusting)
    monkeypatch.setattr(bias, "fall_of", lambda last, before, fastest: np.full(last.shape, 8.0))
    monkeypatch.setattr(bias, "_CLEAR", np.inf)
    monkeypatch.setattr(search.Search, "_is_settled", lambda self, study: len(study) > 3)
    assert np.sum(searched(lambda n: 0.5 / n**0.5, 0.01, 1)[0] <= 1) < 10


@pytest.mark.slow
def test_a_budget_that_is_too_small_is_kept_and_spent_well(searched):
    """All of 1e9 steps in one run of the best size would leave 7 tolerances."""
    true, claimed, work = searched(lambda n: 2.5 / n**0.5, 0.01, 0.5, "independent", False, 1e9)
    assert np.all(work <= 1e9)
    assert np.all((true < claimed) & (claimed < 12))


@pytest.mark.slow
def test_even_sampling_and_extrapolation_reach_a_tolerance_that_the_default_cannot():
    found = SMOOTH.refined(0, tolerance=0.01, budget=1e8, sampling="sobol", extrapolate=True)
    assert found.converged
    assert abs(found.mean - SMOOTH.exact) < 0.01
    with pytest.warns(jaxmh.AccuracyWarning, match='sampling="sobol".*extrapolate=True.*budget='):
        plain = SMOOTH.refined(0, tolerance=0.01, budget=1e8)
    # It is one run of independent paths, whose x^2 has the deviation 5.2.
    assert plain.stderr * plain.n_paths**0.5 == pytest.approx(5.2, rel=0.05)
    assert abs(plain.mean - SMOOTH.exact) < plain.bias + 3 * plain.stderr


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.optimised
def test_the_defaults_reach_a_thousandth_and_name_the_quicker_way():
    with pytest.warns(UserWarning, match='With sampling="sobol" it would need far fewer'):
        found = SMOOTH.refined(0, tolerance=SMOOTH.exact / 1000)
    assert found.converged
    assert found.mean == pytest.approx(SMOOTH.exact, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("schedule", "exact"),
    [
        (lambda t, p: p + 0.9 * jnp.cos(256 * np.pi * t), 2.0),
        (lambda t, p: jnp.where(t < 1 / 256, 129 * p, p), 3.0),
    ],
    ids=["a cycle", "a pulse"],
)
def test_runs_that_agree_because_they_all_miss_the_schedule_do_not_count(schedule, exact):
    """Those of 4, 16 and 64 steps all give 3.8 for the cycle, and 2 for the pulse."""
    call = jnp.square, jaxmh.metropolis, FREE, KEY, 0.0, 1.0
    with pytest.warns(jaxmh.AccuracyWarning, match="not met"):
        found = jaxmh.refine(*call, t=1.0, tolerance=0.1, budget=1.2e7, schedule=schedule)
    assert abs(found.mean - exact) < found.bias + 3 * found.stderr


def test_a_mean_that_is_nan_is_named():
    call = jnp.log, jaxmh.metropolis, FREE, KEY, 0.0, 1.0
    with pytest.warns(jaxmh.AccuracyWarning, match="not finite, even with 4 steps. Check that f"):
        jaxmh.refine(*call, t=1.0, tolerance=0.1, budget=1e7)
