"""The standard errors of `fit`: with overlap, for a wrong model, and for free parameters."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmh
from jaxmh import Box, Model, calibrate
from tests.calibrate.walks import off, trapped, walk


@pytest.mark.slow
def test_a_long_lag_with_overlap_and_a_parameter_that_does_nothing():
    model = Model(lambda x, p: p["D"], lambda x, p: p["offset"] - p["k"] * x * x / 2)
    guess = {"D": 3.0, "k": 0.1, "offset": 0.0, "name": "trap"}
    track = trapped(0.95, 10**5)
    with pytest.warns(jaxmh.AccuracyWarning, match=r"do not fix params\['offset'\],"):
        result = calibrate.fit(model, guess, calibrate.transitions(track, dt=-np.log(0.95), lag=16))
    assert not result.converged
    for name in ("D", "k"):
        assert abs(result.params[name] - 1) < 4 * result.stderr[name] < 0.1
    assert (result.stderr["offset"], result.stderr["name"]) == (np.inf, None)
    # The error of the variance of this process, which ignoring the overlap would halve.
    assert result.stderr["k"] == pytest.approx(np.sqrt(2 * 19.5 / len(track)), rel=0.35)


def test_a_track_of_few_lags_gives_a_force_the_error_of_all_its_overlapping_steps():
    lag, track = 30, walk(300)
    data = calibrate.transitions(track, dt=1.0, lag=lag)
    result = calibrate.fit(Model(lambda x, p: 0.5, lambda x, p: p * x), 0.0, data)
    # The drift D p of a track that lasts T has the variance 2 D / T.
    assert result.stderr == pytest.approx(np.sqrt(2 / (0.5 * (len(track) - lag))), rel=0.03)


def test_d_and_a_force_each_get_their_own_allowance_for_overlap():
    lag, x, edges = 20, walk(20_000, 0.4) % 20, np.arange(21)
    counts = np.histogram2d(x[lag:], x[:-lag], [edges, edges])[0]
    ring = Model(
        lambda x, p: p[0], lambda x, p: p[1] * jnp.sin(np.pi * x / 10), domain=Box(0, 20, True)
    )
    errors = [
        calibrate.fit(
            ring,
            np.array([2.0, 0.0]),
            calibrate.transitions_from_counts(counts, edges, dt=1.6 / m, lag=m, periodic=True),
        ).stderr
        for m in (1, lag)
    ]
    # Overlapping sums of m steps repeat each step m times, and its square 2 m / 3 times.
    assert errors[1] / errors[0] == pytest.approx(np.sqrt([2 * lag / 3, lag]), rel=0.01)


def test_overlapping_windows_widen_the_errors_of_counts():
    x, edges = walk(20_000, 0.4) % 20, np.arange(21)
    counts = np.histogram2d(x[20:], x[:-20], [edges, edges])[0]
    ring = Model(lambda x, p: p, domain=Box(0, 20, True))
    data = calibrate.transitions_from_counts(counts, edges, dt=0.08, lag=20, periodic=True)
    # The variance of overlapping sums of m steps has the relative error sqrt(4 m / (3 n)).
    assert calibrate.fit(ring, 2.0, data).stderr == pytest.approx(np.sqrt(80 / 60_000), rel=0.2)


@pytest.mark.slow
def test_only_a_product_of_two_parameters_is_fixed():
    model, data = Model(lambda x, p: p["a"] * p["b"]), calibrate.transitions(walk(999), dt=1)
    with pytest.warns(jaxmh.AccuracyWarning, match=r"do not fix params\['a'\], params\['b'\]"):
        result = calibrate.fit(model, {"a": 1.0, "b": 3.0}, data)
    assert not result.converged
    assert result.stderr == {"a": np.inf, "b": np.inf}
    assert abs(result.params["a"] * result.params["b"] - 0.5) < 4 * 0.5 * np.sqrt(2 / 999)


def test_a_parameter_that_acts_only_far_from_the_data_is_not_fixed():
    """Its slope is tiny but not 0, so it has a finite curvature."""
    model = Model(lambda x, p: p[0] * (1 + jnp.tanh(p[1]) * jnp.exp(x[0] - 12)), dim=2)
    data = calibrate.transitions(walk((2, 4000), 0.01).T, dt=1, dim=2)
    with pytest.warns(jaxmh.AccuracyWarning, match=r"do not fix params\[1\],"):
        result = calibrate.fit(model, np.array([1.0, 0.3]), data)
    assert not result.converged
    assert abs(result.params[0] - 0.5e-4) < 4 * result.stderr[0] < 0.05e-4


def test_one_axis_with_few_overlapping_steps():
    data = calibrate.transitions(walk(300)[:, None], dt=1, lag=5, dim=1)
    result = calibrate.fit(Model(lambda x, p: p[0] + 0 * x[0], dim=1), np.ones(1), data)
    assert off(result, 0.5) < 4
    # The variance of overlapping sums of m steps has the relative error sqrt(4 m / (3 n)).
    assert result.stderr == pytest.approx(result.params * np.sqrt(20 / 900), rel=0.25)


def test_the_errors_of_a_wrong_model_follow_the_curvature_that_is_observed():
    """Steps of the variance 1 along one axis and 9 along the other, fitted as 2 e^p and 2 e^3p."""
    moves = np.random.default_rng(0).normal(size=(20_000, 2)) * [1, 3]
    model = Model(lambda x, p: jnp.exp(p * jnp.array([1.0, 3.0])), dim=2, anisotropy="diagonal")
    data = calibrate.transitions(np.cumsum(moves, axis=0), dt=1, dim=2)
    result, powers = calibrate.fit(model, 0.0, data), np.array([1, 3])
    squares = moves[1:] ** 2 / (2 * np.exp(result.params * powers))
    slopes = (squares - 1) @ powers / 2
    assert abs(slopes.sum()) < 0.02 * np.linalg.norm(slopes)
    blocks = np.append(slopes, 0).reshape(100, -1).sum(axis=1)
    sandwich = blocks.std(ddof=1) * 10 / np.sum(squares @ powers**2 / 2)
    assert result.stderr == pytest.approx(sandwich, rel=0.005)


def test_many_parameters_get_the_errors_of_their_own_steps():
    """Each of 14 strips has its own D."""
    rng, truth = np.random.default_rng(0), np.log(np.linspace(0.5, 2, 14))
    strip = rng.integers(0, 14, 14_000)
    start = np.column_stack([100.0 * strip + 50, 0 * strip])
    end = start + rng.normal(size=start.shape) * np.sqrt(2 * np.exp(truth[strip]))[:, None]
    model = Model(lambda x, p: jnp.exp(p[(x[0] // 100).astype(int)]), dim=2)
    data = calibrate.transitions(np.stack([start, end], axis=1), dt=1, dim=2)
    result = calibrate.fit(model, np.zeros(14), data)
    assert off(result, truth) < 4
    np.testing.assert_allclose(result.stderr, np.bincount(strip) ** -0.5, rtol=4 * 0.07)
