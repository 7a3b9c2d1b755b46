import contextlib
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmh
from jaxmh import Box, Model, calibrate
from jaxmh.calibrate.likelihoods import propagated
from tests.calibrate.walks import FLAT, cut_counts, off, trapped, walk


def test_gaps_and_ends_of_tracks_are_no_steps():
    tracks = [[0.0, 1, 2, np.nan, 4, 5, 6, 7], [10.0, 11], [20.0, 21, 22]]
    seen = calibrate.transitions(tracks, dt=1, lag=2).pairs()
    np.testing.assert_array_equal([seen.start, seen.end], [[0, 4, 5, 20], [2, 6, 7, 22]])


@pytest.mark.slow
def test_tiny_steps_in_si_units_from_far_guesses():
    """The range is 200 steps, which takes many windows."""
    data = calibrate.transitions(walk(25_000, 1e-7), dt=0.05)
    for guess in (1e-9, 1e-17):
        result = calibrate.fit(FLAT, guess, data)
        assert off(result, 1e-13) < 4
        assert result.stderr == pytest.approx(1e-13 * np.sqrt(2 / 25_000), rel=0.4)


@pytest.mark.slow
def test_steps_far_smaller_than_a_bin_on_a_flat_ring():
    x, edges = walk(10**6, 0.15) % 20, np.arange(21)
    counts = np.histogram2d(x[1:], x[:-1], [edges, edges])[0]
    data = calibrate.transitions_from_counts(counts, edges, dt=0.15**2 / 2, periodic=True)
    ring = Model(lambda x, p: p[0], lambda x, p: p[1] * jnp.cos(np.pi * x / 10), Box(0, 20, True))
    assert off(calibrate.fit(ring, np.array([2.0, 0.0]), data), [1, 0]) < 4
    assert calibrate.fit(ring, np.array([2.0, 0.0]), data, cells_per_bin=1).params[0] > 5


@pytest.mark.parametrize("h", [1e-3, 0.1, 1.0, 10.0])
def test_binned_hops_maximise_the_expected_likelihood(h):
    jumps, start = np.arange(-25, 26), np.linspace(0, 1, 4001)[1::2, None]
    law = np.diff(stats.norm.cdf(np.arange(-25, 27) - start, scale=np.sqrt(2 * h))).mean(0)
    rates = float(propagated.binned_hops(h)) * np.array([0.995, 1, 1.005])
    assert np.argmax([law @ np.log(stats.skellam.pmf(jumps, r, r) + 1e-300) for r in rates]) == 1


def test_a_layered_model_between_walls():
    model = Model(lambda x, p: jnp.where(x < 0.2, p[0], p[1]), domain=Box(-1, 1))
    step, truth = jaxmh.skew(model, 0.004, [0.2]), np.array([0.3, 2.0])
    sizes = {"n_steps": 5000, "save_every": 5}
    paths = jaxmh.simulate(step, jax.random.key(0), np.linspace(-1, 1, 64), truth, **sizes)
    data = calibrate.transitions(paths.trajectory, dt=0.02)
    assert off(calibrate.fit(model, np.ones(2), data), truth) < 4


def test_two_dimensions_with_a_seam():
    track = np.column_stack([walk(50_000, 0.2) % 3, trapped(0.998, 50_100)])
    model = Model(
        lambda x, p: p[:2],
        lambda x, p: -p[2] * x[1] ** 2 / 2,
        Box([0, -np.inf], [3, np.inf], periodic=[True, False]),
        anisotropy="diagonal",
    )
    with pytest.warns(UserWarning, match=r"shape \(50000, 2\).* pass dim=2"):
        undeclared = calibrate.transitions(track, dt=0.002)
    listed, declared = (
        calibrate.transitions(x, dt=0.002, dim=d) for x, d in [([track], None), (track, 2)]
    )
    for data in (undeclared, listed, declared):
        result = calibrate.fit(model, np.ones(3), data)
        assert off(result, [10, 1, 1]) < 4
    assert (result.method, result.reason, result.model) == ("gaussian", None, model)


@pytest.mark.slow
def test_it_says_when_it_did_not_converge():
    capped = Model(lambda x, p: jnp.where(p < 0.1, p, jnp.nan))
    with pytest.warns(jaxmh.AccuracyWarning, match="did not converge"):
        assert not calibrate.fit(capped, 0.05, calibrate.transitions(walk(999), dt=1)).converged


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: calibrate.transitions([0.0, 1], dt=0), "dt must be positive"),
        (lambda d: calibrate.transitions([0.0, 1], dt=1, lag=2), "No track has 3 frames"),
        (lambda d: calibrate.transitions([0.0, np.inf], dt=1), "tracks holds an infinite"),
        (lambda d: calibrate.transitions([np.ones(3), np.ones((3, 2))], dt=1), "Each track"),
        (lambda d: calibrate.transitions_from_counts(np.eye(3), [0, 1, 2, 9], dt=1), "equal steps"),
        (lambda d: calibrate.transitions_from_counts(1, np.arange(9999), dt=1), "3 to 1000"),
        (lambda d: calibrate.transitions(np.ones((9, 3)), dt=1, dim=2), r"must be \(frames, 2\)"),
        (lambda d: calibrate.fit_profile(d, symmetric=1e6), "centre of symmetry"),
        (lambda d: calibrate.fit(FLAT, 1, d), "no float to fit"),
        (lambda d: calibrate.fit(FLAT, -1.0, d), "D is not positive"),
        (lambda d: calibrate.fit(Model(lambda x, p: p, domain=Box(0, 1)), 1.0, d), "outside"),
        (
            lambda d: calibrate.fit_profile(calibrate.transitions(np.ones(99), dt=1)),
            "never changes",
        ),
        (lambda d: calibrate.fit_profile(calibrate.transitions(walk(9999) % 30, dt=1)), "period"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(calibrate.transitions(walk(999), dt=1))


@pytest.mark.slow
def test_a_steady_drift_and_one_that_is_too_fast():
    model = Model(lambda x, p: p[0], lambda x, p: p[1] * x)

    def fitted(speed, shape):
        tracks = walk(shape, 2**0.5) + speed * np.arange(shape[1])
        return calibrate.fit(model, np.array([0.5, 0.0]), calibrate.transitions(tracks, dt=1))

    assert off(fitted(1, (500, 100)), [1, 1]) < 4
    with pytest.warns(jaxmh.AccuracyWarning) as caught:
        assert not fitted(4, (300, 3)).converged
    assert "drift too fast" in str(caught.pop(jaxmh.AccuracyWarning).message)


def test_short_tracks_over_a_wide_field_with_a_wild_value():
    tracks = walk((2000, 6), 2**0.5) + 500.0 * np.arange(2000)[:, None]
    tracks[7, 3] = -9999
    with pytest.warns(jaxmh.AccuracyWarning, match="2 steps are far longer"):
        result = calibrate.fit(FLAT, 3.0, calibrate.transitions(tracks, dt=1))
    assert abs(result.params - 1) < 4 * result.stderr < 0.07


@pytest.mark.slow
def test_a_jump_that_the_data_lack_is_not_passed_off_as_fitted():
    track = walk(5000) % 40
    model = Model(lambda x, p: jnp.where(x < p[1], p[0], p[2]), domain=Box(0, 40, periodic=True))
    with pytest.warns(jaxmh.AccuracyWarning, match=r"do not fix params\[1\]|no derivative"):
        result = calibrate.fit(model, np.array([1.0, 20, 2]), calibrate.transitions(track, dt=1))
    assert not result.converged


@pytest.mark.parametrize("dim", [pytest.param(1, marks=pytest.mark.slow), 2])
def test_a_trap_at_a_lag_of_its_relaxation_time(dim):
    """One Euler step would give D = 0.43."""
    model = Model(lambda x, p: p[0], lambda x, p: -p[1] * jnp.sum(x * x) / 2, dim=dim)
    data = calibrate.transitions(trapped(np.exp(-1), (dim, 50_000)).T, dt=1, dim=dim)
    result = calibrate.fit(model, np.array([0.3, 2.0]), data)
    assert off(result, [1, 1]) < 4
    assert result.stderr.max() < 0.02
    np.testing.assert_allclose(np.diag(result.covariance), result.stderr**2)
    assert result.method == ("propagator" if dim == 1 else "gaussian")


def test_the_gaussian_says_when_walls_are_near():
    track = np.abs(walk((2, 5000), 0.3).T % 4 - 2)
    model = Model(lambda x, p: p, domain=Box([0, 0], [2, 2]))
    with pytest.warns(jaxmh.AccuracyWarning, match="too long for a Gaussian"):
        result = calibrate.fit(model, 1.0, calibrate.transitions(track, dt=1, dim=2))
    assert "meet a wall" in result.reason
    assert not result.converged


def test_a_fit_is_still_a_tuple_of_four_and_can_be_pickled():
    data = calibrate.transitions(walk((2, 4000)).T, dt=1, dim=2)
    result = calibrate.fit(Model(lambda x, p: p, dim=2), 1.0, data)
    params, _, _, _ = result
    assert result._replace(converged=False).model is result.model
    stored = pickle.loads(pickle.dumps(result))
    assert (stored.params, stored.method, stored.model) == (params, "gaussian", None)


@pytest.mark.slow
def test_counts_that_were_cut_from_a_longer_line():
    cut, walled = (
        calibrate.transitions_from_counts(*cut_counts(), dt=1, cut=flag) for flag in (True, False)
    )
    fields, guess = (lambda x, p: p[0], lambda x, p: -p[1] * (x - 13) ** 2), np.array([2.0, 0.0])
    assert off(calibrate.fit(Model(*fields), guess, cut), [1, 0]) < 4
    wrong = calibrate.fit(Model(*fields), guess, walled)
    assert off(wrong, [1, 0]) > 10
    with pytest.warns(UserWarning, match="wall at their edge"):
        at_walls = calibrate.fit(Model(*fields, Box(10, 16)), guess, cut)
    assert at_walls.params == pytest.approx(wrong.params, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [None, 2])
def test_the_check_of_a_fit_exposes_noise_in_the_positions(dim):
    shape = (20_000,) if dim is None else (dim, 20_000)
    clean, model = walk(shape, 2**0.5).T, Model(lambda x, p: p, dim=dim)
    for noise in (0, 1):
        track = clean + np.random.default_rng(1).normal(0, noise, clean.shape)
        data = calibrate.transitions(track, dt=1, dim=dim)
        warns = pytest.warns(jaxmh.AccuracyWarning, match='noise="fit"')
        with warns if noise else contextlib.nullcontext():
            check = calibrate.check_fit(calibrate.fit(model, 1.0, data), data)
        expected = (1 + noise / check.lag_times) / (1 + noise)
        assert len(expected) == 5
        assert np.all(np.abs(check.factor - expected) < 4 * check.factor_stderr)


def test_the_gaussian_says_when_d_bends_within_a_step():
    """At this lag the fitted amplitude is 7% too small."""
    model = Model(lambda x, p: p * (1 + jnp.sin(x[0]) / 2), dim=2)
    start = np.random.default_rng(1).uniform(0, 2 * np.pi, (4000, 1, 2))
    moves = walk((4000, 2, 1)).reshape(start.shape) * np.sqrt(0.2 + 0.1 * np.sin(start[..., :1]))
    data = calibrate.transitions(np.hstack([start, start + moves]), dt=0.1)
    with pytest.warns(jaxmh.AccuracyWarning, match="too long for a Gaussian"):
        assert not calibrate.fit(model, 1.0, data).converged


def test_an_integer_among_the_parameters_is_said_to_be_fixed():
    data = calibrate.transitions(walk((2, 4000)).T, dt=1, dim=2)
    with pytest.warns(UserWarning, match=r"params\[1\] = 2 is an integer"):
        result = calibrate.fit(Model(lambda x, p: p[0] * 2, dim=2), [1.0, 2], data)
    assert result.stderr[1] is None


@pytest.mark.slow_after_first
@pytest.mark.parametrize("guess", [1.0, 1e-6, 1e-20])
def test_a_tilted_tensor_in_si_units_from_far_guesses(guess):
    truth = 1e-12 * np.array([2, 0.9, 0.7])
    moves = np.random.default_rng(0).multivariate_normal([0, 0], 2 * truth[[[0, 1], [1, 2]]], 4000)
    model = Model(lambda x, p: p[np.array([[0, 1], [1, 2]])], dim=2, anisotropy="full")
    data = calibrate.transitions(np.cumsum(moves, axis=0), dt=1, dim=2)
    assert off(calibrate.fit(model, guess * np.array([1.0, 0, 1]), data), truth) < 4
