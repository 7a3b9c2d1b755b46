"""Uneven times, a drifting stage, and a noise for each axis. The tracks come from NumPy."""

import numpy as np
import pytest
from scipy import stats

from jaxmh import AccuracyWarning, Model, calibrate
from jaxmh.calibrate.diagnostics import drifting
from problems import instruments
from problems.microscope import DT, NOISE, Sample, flat

LINE, PLANE = Model(lambda x, p: p), Model(lambda x, p: p, dim=2)
STEP = (2 * 0.5 * DT) ** 0.5


def walks(n_tracks, n_frames, seed=0):
    """With D = 0.5 and dt = 1."""
    rng = np.random.default_rng(seed)
    steps = rng.normal(size=(n_tracks, n_frames, 2))
    return rng.uniform(0, 300, (n_tracks, 1, 2)) + np.cumsum(steps, axis=1)


def test_the_likelihood_is_that_of_a_gaussian_track_at_uneven_times(x64):
    tracks, times = (each[0] for each in instruments.unevenly_timed(1, 0.02, exposure=0.6))
    data = calibrate.transitions(tracks, times=times, dim=2, noise=[0.02, 0.05], exposure=0.6)
    blurred = np.minimum.outer(times, times) + 0.6e-3 * np.where(np.eye(20), 1 / 3, 1 / 2)
    steps, exact = np.diff(np.eye(20), axis=0), 0.0
    for along, noise in zip(tracks.T, (0.02, 0.05), strict=True):
        covariance = steps @ (2 * 0.8 * blurred + noise**2 * np.eye(20)) @ steps.T
        exact += stats.multivariate_normal(cov=covariance).logpdf(steps @ along)
    assert calibrate.log_likelihood(PLANE, data)(0.8) == pytest.approx(exact, rel=1e-9)
    data = calibrate.transitions(tracks, times=times, dim=2, noise="fit-axes", exposure=0.6)
    f = calibrate.log_likelihood(PLANE, data)
    assert f(0.8, np.array([0.02, 0.05])) == pytest.approx(exact, rel=1e-9)
    with pytest.raises(ValueError, match="2 numbers, one for each axis"):
        f(0.8, 0.02)


def test_d_and_a_noise_for_each_axis_are_fitted_at_uneven_times():
    tracks, times = instruments.unevenly_timed(400, np.array([0.02, 0.06]), exposure=1.0)
    data = calibrate.transitions(tracks, times=times, noise="fit-axes", exposure=1.0)
    result = calibrate.fit(PLANE, 3.0, data)
    assert abs(result.params - 1) < 3.5 * result.stderr < 0.07
    assert np.all(np.abs(result.noise - [0.02, 0.06]) < 3.5 * result.noise_stderr)
    assert result.noise_stderr.max() < 0.003
    assert (
        np.mean(np.diff(tracks, axis=1) ** 2) / (2 * data.lag_time) > 1.3
    )  # As if they were even.
    with pytest.raises(ValueError, match="times are uneven"):
        calibrate.check_fit(result, data)


@pytest.mark.slow
def test_a_check_takes_each_axis_with_its_own_noise():
    tracks = walks(200, 30) + np.random.default_rng(1).normal(0, [0.1, 1.0], (200, 30, 2))
    data = calibrate.transitions(tracks, dt=1, noise="fit-axes", exposure=0)
    result = calibrate.fit(PLANE, 1.0, data)
    for axis in (0, 1):  # One noise for both would give 0.01 and 2 at the first lag.
        check = calibrate.check_fit(result, data, axis=axis)
        assert np.all(np.abs(check.factor - 1) < 4 * check.factor_stderr)


@pytest.mark.parametrize(
    "times", [np.arange(9) / 10, np.tile(np.float32(7 + np.arange(9) / 10), (4, 1))]
)
def test_even_times_are_a_dt(times):
    data = calibrate.transitions(walks(4, 9), times=times, lag=2)
    assert (data.is_noisy, data.lag_time) == (False, pytest.approx(0.2, rel=1e-5))


@pytest.mark.parametrize(
    ("known", "error", "message"),
    [
        ({}, TypeError, "either dt"),
        ({"dt": 1, "times": np.arange(9)}, TypeError, "either dt"),
        ({"times": np.arange(8)}, ValueError, "a time for each frame"),
        ({"times": np.ones((3, 9))}, ValueError, "shaped like the tracks"),
        ({"times": np.arange(9) // 2}, ValueError, "track 0.*0 is followed by 0"),
        ({"times": [*range(8), np.nan]}, ValueError, "NaN at 4 frames"),
        ({"times": np.arange(9) ** 2, "lag": 2}, ValueError, "Uneven times go with a lag of one"),
        ({"dt": 1, "drift": "fit"}, ValueError, "needs times"),
        ({"times": np.arange(9), "drift": 0.5}, ValueError, 'must be "fit"'),
        ({"dt": 1, "noise": [0.1, -1]}, ValueError, "0 or more"),
    ],
)
def test_bad_input(known, error, message):
    with pytest.raises(error, match=message):
        calibrate.transitions(walks(4, 9), **known)


@pytest.mark.parametrize("jolts", [0.0, 0.5 * STEP])
def test_a_wandering_drift_is_recovered_to_a_tenth_of_a_step(jolts):
    movie = instruments.drifting(Sample(flat, sub_steps=2).tracks(3000), 200, jolts)
    data = movie.data(drift="fit")
    truth = movie.drift[np.round(data.drift_times / DT).astype(int)]
    assert np.std(np.diff(data.drift - truth, axis=0)) < 0.1 * STEP < np.std(np.diff(truth, axis=0))
    assert np.all(np.abs(data.drift - truth + truth[0]) <= 4 * data.drift_stderr)


def test_d_is_right_when_few_tracks_share_a_drift_that_jolts():
    shared = np.cumsum(np.random.default_rng(1).normal(size=(3000, 2)), axis=0)
    data = calibrate.transitions(walks(12, 3000) + shared, times=np.arange(3000), drift="fit")
    result = calibrate.fit(PLANE, 1.0, data)
    assert abs(result.params - 0.5) < 3.5 * result.stderr < 0.015
    assert np.var(data.pairs().moves(None)) / 2 < 0.47  # The drift has taken up a thirteenth.


@pytest.mark.parametrize(
    ("drift", "message"),
    [
        (np.outer(np.arange(30), [0, 0.2]), r"at 0\.[12]\d* \+- .* along y.*uniform force"),
        (np.outer(np.arange(30) % 2, [0.4, 0]), r"share 1\d% of their steps' variance"),
    ],
)
def test_a_drift_that_was_not_declared_is_named(drift, message):
    known = {"times": np.arange(30), "noise": "fit", "exposure": 0}
    calibrate.log_likelihood(PLANE, calibrate.transitions(walks(300, 30), **known))
    with pytest.warns(AccuracyWarning, match=message):
        calibrate.log_likelihood(PLANE, calibrate.transitions(walks(300, 30) + drift, **known))


def test_a_drift_is_doubted_if_each_track_has_a_clock_of_its_own():
    tracks = [track[: 5 + i % 7] for i, track in enumerate(walks(200, 12))]
    own = [np.arange(len(track)) for track in tracks]
    shared = [times + i % 3 for i, times in enumerate(own)]
    assert not calibrate.transitions(tracks, dim=2, times=shared, drift="fit").doubts
    with pytest.warns(AccuracyWarning, match="All 200 tracks start at the time 0"):
        calibrate.transitions(tracks, dim=2, times=own, drift="fit")


def test_bound_tracks_show_a_drift_that_free_ones_would_drown():
    tracks = walks(600, 8)
    tracks[::2] = tracks[::2, :1]
    tracks += np.random.default_rng(1).normal(0, 0.2, tracks.shape) + np.outer(range(8), [0.02, 0])
    with pytest.warns(AccuracyWarning, match=r"flow one way, at 0\.0[12]\d* \+- \S* along x"):
        calibrate.log_likelihood(PLANE, calibrate.transitions(tracks, dt=1, noise=0.2, exposure=0))


def test_a_fit_says_when_its_model_feels_the_error_of_the_drift():
    rng, x = np.random.default_rng(0), np.random.default_rng(1).normal(size=(1000, 10))
    for i in range(1, 10):
        x[:, i] = 0.99 * x[:, i - 1] + 0.141 * x[:, i]
    times = rng.integers(0, 500, (1000, 1)) + np.arange(10)
    trap = Model(lambda x, p: p[0], lambda x, p: -p[1] * (x - p[2]) ** 2 / 2)
    data = calibrate.transitions(x, times=times, drift="fit", noise=0.0, exposure=0)
    with pytest.warns(AccuracyWarning, match="errors of the fitted drift add up to 0.[78]"):
        calibrate.fit(trap, np.array([0.01, 1.0, 0.0]), data)


def test_a_few_wild_errors_do_not_count_as_the_noise():
    tracks, errors = walks(100, 10), np.full((100, 10), 1e-3)
    tracks[0, 3], errors[0, 3], errors[1, 3] = np.nan, -999, 1e4
    data = calibrate.transitions(tracks, dt=1, noise=errors, exposure=0)
    assert calibrate.fit(PLANE, 1.0, data).noise == pytest.approx(1e-3)
    with pytest.raises(ValueError, match="in the unit of the positions"):
        calibrate.fit_map(calibrate.transitions(tracks, dt=1, noise=30.0, exposure=0))


def test_tracks_that_relax_from_one_start_do_not_drift():
    rng, x = np.random.default_rng(0), np.full((500, 40), 5.0)
    for i in range(1, 40):
        x[:, i] = 0.9 * x[:, i - 1] + 0.19**0.5 * rng.normal(size=500)
    data = calibrate.transitions(x, times=np.arange(40), noise=0.0, exposure=0)
    assert callable(calibrate.log_likelihood(LINE, data))  # A warning would be an error.


@pytest.mark.slow
@pytest.mark.optimised
def test_a_fitted_drift_leaves_f_flat():
    movie = instruments.drifting(Sample(flat, sub_steps=5).tracks(3000), 60)
    found = calibrate.fit_map(movie.data(drift="fit"))
    energy, stderr = (
        each[np.isfinite(found.diffusivity)]
        for each in (found.free_energy, found.free_energy_stderr)
    )
    assert np.mean(np.abs(energy - energy.mean()) < 1.96 * stderr) > 0.88
    assert np.median(stderr) < 0.3  # Left in, the drift tilts F by 10 kT.
    assert abs(found.noise - NOISE) < 1e-12


def test_the_filter_too_allows_for_what_the_drift_takes_up():
    shared = np.cumsum(np.random.default_rng(1).normal(size=(3000, 2)), axis=0)
    known = {"times": np.arange(3000), "drift": "fit", "noise": 0.0, "exposure": 0}
    result = calibrate.fit(PLANE, 1.0, calibrate.transitions(walks(12, 3000) + shared, **known))
    assert abs(result.params - 0.5) < 3.5 * result.stderr < 0.015


def test_bound_tracks_make_the_drift_precise():
    tracks, rng = walks(40, 200), np.random.default_rng(1)
    tracks[:10] = tracks[:10, :1] + rng.normal(0, 0.05, (10, 200, 2))
    shared = np.cumsum(rng.normal(size=(200, 2)), axis=0)
    data = calibrate.transitions(tracks + shared, times=np.arange(200), drift="fit")
    # With equal weights the error would be sqrt(30) / 40, which is 0.14.
    assert np.std(np.diff(data.drift - shared, axis=0)) < 0.07


@pytest.mark.parametrize(("piece", "codes"), [(5.0, ["uncertain_drift"]), (50.0, [])])
def test_the_errors_of_a_drift_add_up_as_a_random_walk(piece, codes):
    data = calibrate.transitions(walks(12, 3000), times=np.arange(3000), drift="fit")
    assert data.drift_stderr[-1] == pytest.approx((3000 / 12) ** 0.5, rel=0.2)
    assert [code for code, _ in drifting.smearing(data, piece)] == codes


def test_a_wrong_scale_of_the_middle_axis_is_named():
    tracks = np.cumsum(np.random.default_rng(0).normal(size=(200, 20, 3)), axis=1) * [1, 1.5, 1]
    data = calibrate.transitions(tracks, dt=1, noise=0.0, exposure=0)
    with pytest.warns(AccuracyWarning, match="as large along [xy] as along [yz]"):
        calibrate.fit(Model(lambda x, p: p, dim=3), 1.0, data)


def test_a_fit_too_refuses_noise_in_another_unit():
    with pytest.raises(ValueError, match="unit of the positions"):
        calibrate.fit(
            PLANE, 1.0, calibrate.transitions(walks(12, 30), dt=1, noise=30.0, exposure=0)
        )
