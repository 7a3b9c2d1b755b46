"""Fits to tracks with noise and blur, which come from NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmh
from jaxmh import AccuracyWarning, Box, Model, calibrate
from problems import microscope
from problems.microscope import DT, NOISE, Sample
from tests.sampling import KEY

FREE = Model(lambda x, p: p)


def filmed(n_frames=20_000, noise=0.3, exposure=1.0):
    """A free track with D = 0.5 and dt = 1."""
    rng = np.random.default_rng(0)
    path = np.cumsum(rng.normal(0, 0.1, (n_frames, 100))).reshape(n_frames, 100)
    return path[:, : max(1, round(100 * exposure))].mean(axis=1) + noise * rng.normal(size=n_frames)


def test_the_likelihood_is_that_of_a_gaussian_track_with_gaps(x64):
    rng, times = np.random.default_rng(0), np.delete(np.arange(60), [7, 20, 21, 22])
    errors, x = rng.uniform(0.1, 0.4, 60), np.full(60, np.nan)
    x[times] = filmed(60)[times]
    data = calibrate.transitions(x, dt=1.0, noise=errors, exposure=0.6)
    # Of the mean positions over each exposure, for a start at time 0.
    blurred = np.minimum.outer(times, times) + 0.6 * np.where(np.eye(len(times)), 1 / 3, 1 / 2)
    steps = np.diff(np.eye(len(times)), axis=0)
    for d in (0.3, 0.8):
        covariance = steps @ (2 * d * blurred + np.diag(errors[times] ** 2)) @ steps.T
        exact = stats.multivariate_normal(cov=covariance).logpdf(np.diff(x[times]))
        assert calibrate.log_likelihood(FREE, data)(d) == pytest.approx(exact, rel=1e-10)


def test_the_likelihood_is_that_of_a_noisy_track_in_a_trap(x64):
    """It is the density of what is left of each position once the last one has relaxed."""
    frames, trap = np.arange(60), Model(FREE.diffusivity, lambda x, p: -x * x / 2)

    def covariance(d):
        return np.exp(-d * np.abs(frames[:, None] - frames)) + 0.3**2 * np.eye(60)

    x = np.linalg.cholesky(covariance(0.2)) @ np.random.default_rng(0).normal(size=60)
    found = calibrate.log_likelihood(trap, calibrate.transitions(x, dt=1.0, noise=0.3, exposure=0))
    for d in (0.1, 0.4):
        left = np.eye(60)[1:] - np.exp(-d) * np.eye(60)[:-1]
        exact = stats.multivariate_normal(cov=left @ covariance(d) @ left.T).logpdf(left @ x)
        assert found(d) == pytest.approx(exact, rel=1e-10)


def test_d_and_the_noise_are_fitted_together():
    data = calibrate.transitions(filmed(), dt=1.0, noise="fit", exposure=1.0)
    result = calibrate.fit(FREE, 1.0, data)
    assert (result.converged, result.method, result.covariance.shape) == (True, "filter", (1, 1))
    assert abs(result.params - 0.5) < 3.5 * result.stderr < 0.05
    assert abs(result.noise - 0.3) < 3.5 * result.noise_stderr < 0.05
    assert np.var(np.diff(filmed())) / 2 < 0.5 - 3.5 * result.stderr  # As if there were neither.
    with jax.enable_x64(True):
        f = calibrate.log_likelihood(FREE, data)
        assert f(result.params, result.noise) == pytest.approx(result.log_likelihood)
        with pytest.raises(TypeError, match=r"f\(params, noise\)"):
            f(0.5)


@pytest.mark.parametrize(
    ("truth", "declared", "message"),
    [
        ({"exposure": 0}, {}, r"noise of about 0.(2[89]|3[0-2]?) .*noise=.fit"),
        ({"noise": 0}, {}, r"exposure of at least (1\.0|0\.9).*exposure="),
        ({"noise": 0}, {"noise": "fit", "exposure": 0.3}, "exposure of at least.*not 0.3"),
        (
            {},
            {"noise": 0.1, "exposure": 1.0},
            r"noise of about 0.(2[89]|3[0-2]?) in the positions, and not 0.1",
        ),
    ],
)
def test_a_covariance_that_was_not_declared_draws_a_warning(truth, declared, message):
    with pytest.warns(AccuracyWarning, match=message):
        calibrate.log_likelihood(FREE, calibrate.transitions(filmed(**truth), dt=1.0, **declared))


@pytest.mark.parametrize(
    ("known", "message"),
    [
        ({"noise": -1.0}, "0 or more"),
        ({"noise": "auto"}, '"fit" or "fit-axes"'),
        ({"noise": np.ones(5)}, "shaped like the tracks"),
        ({"noise": np.full(50, np.nan)}, "missing or negative at 50 frames"),
        ({"exposure": 20}, "from 0 to 1"),
        ({"noise": 0.1, "exposure": 1, "lag": 2}, "lag of one frame"),
    ],
)
def test_bad_input(known, message):
    with pytest.raises(ValueError, match=message):
        calibrate.transitions(filmed(50), dt=1.0, **known)


def test_noise_with_no_exposure_draws_a_warning():
    with pytest.warns(jaxmh.AccuracyWarning, match="not the exposure"):
        assert calibrate.transitions(filmed(50), dt=1.0, noise="fit").exposure == 0


def test_each_spot_of_unequal_tracks_may_have_its_own_noise():
    tracks, noise = [np.ones((4, 2)), np.ones((3, 2))], [np.full(4, 0.1), np.full(3, 0.2)]
    data = calibrate.transitions(tracks, dt=1.0, dim=2, noise=noise, exposure=0)
    np.testing.assert_equal(data.noise, [*noise[0], np.nan, *noise[1], np.nan])


@pytest.mark.slow
@pytest.mark.optimised
def test_the_walls_of_a_narrow_cell_make_no_well(monkeypatch):
    monkeypatch.setattr(microscope, "SIDE", np.array([[3.0], [1.0]]))
    sample = Sample(lambda x: 2 * microscope.flat(x))
    error, width = microscope.misses(sample, sample.tracks(2000))["F"]
    assert np.mean(np.abs(error) < width) > 0.88


@pytest.mark.slow
@pytest.mark.optimised
def test_a_map_says_when_the_axes_differ():
    tracks = Sample(microscope.flat, sub_steps=5).tracks(500) * [1, 0.7]
    with pytest.warns(AccuracyWarning, match="along x as along y"):
        calibrate.fit_map(microscope.as_data(tracks))


def tilt(x):
    return np.exp(-x[0] / 3)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_noisy_profile():
    tracks = Sample(microscope.wavy, tilt).tracks(dim=1)
    data = microscope.as_data(tracks)
    profile = calibrate.fit_profile(data, equilibrium=True)
    x, inner = profile.x[None], np.abs(profile.x - 3) < 2.9
    assert np.all(
        (np.abs(profile.diffusivity - microscope.wavy(x)) < 4 * profile.diffusivity_stderr)[inner]
    )
    gap = profile.free_energy - profile.x / 3
    gap -= np.average(gap, weights=tilt(x))
    assert np.all((np.abs(gap) < 4 * profile.free_energy_stderr)[inner])
    assert abs(profile.noise - NOISE) < 3.5 * profile.noise_stderr < 0.15 * NOISE
    check = calibrate.check_fit(profile, data)
    assert np.all(np.abs(check.factor - 1)[:3] < 0.05)


@pytest.mark.slow
@pytest.mark.optimised
def test_first_frames_sharpen_f_without_noise():
    rng = np.random.default_rng(0)
    x = rng.normal(
        size=(5000, 3)
    )  # In a trap with a stiffness of 1, whose pull the steps hardly show.
    for i in (1, 2):
        x[:, i] = 0.99 * x[:, i - 1] + (1 - 0.99**2) ** 0.5 * x[:, i]
    data = calibrate.transitions(x[..., None], dt=0.01, dim=1)
    model = Model(lambda x, p: p[0], lambda x, p: -p[1] * x * x / 2)
    result = calibrate.fit(model, np.array([2.0, 0.5]), data, equilibrium=True)
    assert abs(result.params[1] - 1) < 3.5 * result.stderr[1] < 0.1  # Without them it is 0.5.
    profile = calibrate.fit_profile(data, equilibrium=True)
    assert np.interp([-1.5, 1.5], profile.x, profile.free_energy) == pytest.approx(1.125, abs=0.2)
    assert np.interp(1.5, profile.x, profile.free_energy_stderr) < 0.06


@pytest.mark.slow
@pytest.mark.optimised
def test_a_condensate():
    result = microscope.condensate(microscope.CONDENSATE.tracks())
    assert result.converged
    assert np.all(np.abs(result.params - np.log([0.1, 1, 5])) < 3.5 * result.stderr)
    assert result.stderr.max() < 0.04


@pytest.mark.slow
@pytest.mark.optimised
def test_a_map_holds_the_truth():
    sample = Sample(microscope.wavy)
    found = microscope.misses(sample, sample.tracks())
    for name in ("D", "F", "noise"):
        error, width = np.abs(found[name])
        assert np.mean(error < width) > 0.88 > np.mean(error < width / 100)
    assert np.median(np.abs(found["D"][0])) < 0.1
    assert np.mean(np.abs(found["D"][0]) < found["D"][1] / 3) < 0.7  # Narrower ones would not.


@pytest.mark.slow
@pytest.mark.optimised
def test_a_map_is_blank_beyond_the_outline_and_its_model_masked():
    tracks = Sample(microscope.flat, sub_steps=5).tracks(3000)
    radius = np.linalg.norm(tracks - 3, axis=2)
    tracks[(radius > 2.9) | (radius < 1)] = np.nan
    found = calibrate.fit_map(calibrate.transitions(tracks, dt=DT, dim=2, noise=NOISE, exposure=1))
    radius = np.linalg.norm(microscope.pixels(found) - 3, axis=0)
    assert np.isnan(found.diffusivity[(radius > 3) | (radius < 0.9)]).all()
    ring = np.abs(radius - 1.95) < 0.75
    assert np.all(np.abs(found.diffusivity - 0.5)[ring] < 4 * found.diffusivity_stderr[ring])
    step = jaxmh.metropolis(found.model, 1e-3)
    x = jaxmh.simulate(step, KEY, jnp.array([4.3, 3.0]), found.params, n_steps=200, n_paths=500).x
    assert 0.9 < np.linalg.norm(x - 3, axis=1).min() < 1.1


def test_a_map_needs_tracks_in_a_plane():
    with pytest.raises(ValueError, match="dim=2"):
        calibrate.fit_map(calibrate.transitions(filmed(500), dt=1.0))
    with pytest.raises(ValueError, match="Counts on a line go to fit_profile"):
        calibrate.fit_map(calibrate.transitions_from_counts(np.ones((4, 4)), np.arange(5), dt=1))
    with pytest.raises(ValueError, match="no bias"):
        calibrate.fit_map(calibrate.transitions(filmed(500), dt=1.0, bias=lambda x, i: x**2))
    with pytest.raises(TypeError, match="two axes"):
        calibrate.fit_map(microscope.as_data(np.ones((3, 3, 2))), Box([0, 0, 0], 1))


def short_tracks(diffusivity, start, rng):
    """Ten noisy frames from each start, with the D of that start, which must change slowly."""
    moves = (
        rng.normal(size=(len(start), 10, start.shape[1]))
        * np.sqrt(2 * DT * diffusivity)[:, None, None]
    )
    return start[:, None] + np.cumsum(moves, axis=1)


@pytest.mark.slow
@pytest.mark.optimised
def test_where_noise_hides_the_motion_the_error_of_d_still_holds_it():
    rng, is_right = np.random.default_rng(0), np.arange(1000) % 2
    x = short_tracks(np.where(is_right, 1e-4, 0.5), rng.uniform(0, 4, (1000, 2)), rng)
    x = 4 - np.abs(4 - np.abs(x)) + is_right[:, None, None] * [4, 0] + rng.normal(0, 0.03, x.shape)
    with pytest.warns(AccuracyWarning, match="noise hides the motion"):
        found = calibrate.fit_map(calibrate.transitions(x, dt=DT, dim=2, noise="fit", exposure=0))
    is_seen = np.isfinite(found.diffusivity)
    slow, fast = is_seen & (found.x > 5)[:, None], is_seen & (np.abs(found.x - 2) < 1)[:, None]
    assert np.all((np.abs(found.diffusivity - 1e-4) < 2 * found.diffusivity_stderr)[slow])
    assert np.median(found.diffusivity_stderr[slow]) < 0.01
    assert np.median(found.diffusivity_stderr[fast]) < 0.1


@pytest.mark.slow
@pytest.mark.optimised
def test_a_periodic_map():
    def truth(x):
        return 0.3 * np.exp(0.5 * np.sin(2 * np.pi * x / 30))

    rng = np.random.default_rng(0)
    start = rng.uniform(0, [30, 15], (4000, 2))
    x = short_tracks(truth(start[:, 0]), start, rng) + rng.normal(0, 0.03, (4000, 10, 2))
    x[..., 0] %= 30
    data = calibrate.transitions(x, dt=DT, dim=2, noise=0.03, exposure=0)
    found = calibrate.fit_map(data, Box([0, -np.inf], [30, np.inf], periodic=[True, False]))
    assert list(found.periodic) == [True, False]
    assert (found.domain.lower[0], found.domain.upper[0]) == pytest.approx((0, 30))
    inner = np.abs(found.y - 7.5) < 7
    d, stderr = found.diffusivity[:, inner], found.diffusivity_stderr[:, inner]
    assert np.all(np.abs(d - truth(found.x)[:, None]) < 4 * stderr)
    assert np.median(stderr / d) < 0.05
    # At an open end the error would be half as large again as inside, and D would not join.
    assert np.mean((stderr / d)[[0, -1]]) < 1.15 * np.mean(stderr / d)
    across, beside = np.log(d[0] / d[-1]), np.log(d[1] / d[0])
    np.testing.assert_allclose(across, beside, atol=0.002)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_noisy_symmetric_profile():
    def truth(x):
        return 0.3 * np.exp(0.5 * np.cos(2 * np.pi * (x - 12) / 30))

    rng = np.random.default_rng(0)
    start = rng.uniform(0, 30, (4000, 1))
    x = short_tracks(truth(start[:, 0]), start, rng) + rng.normal(0, 0.03, (4000, 10, 1))
    data = calibrate.transitions(x, dt=DT, dim=1, period=30, noise="fit", exposure=0)
    free, folded = (calibrate.fit_profile(data, symmetric=centre) for centre in (False, 12))
    mirrored = np.interp(24 - folded.x, folded.x, folded.diffusivity, period=30)
    np.testing.assert_allclose(mirrored, folded.diffusivity, rtol=1e-9)
    assert np.all(np.abs(folded.diffusivity - truth(folded.x)) < 4 * folded.diffusivity_stderr)
    assert folded.diffusivity_stderr.mean() < 0.95 * free.diffusivity_stderr.mean()
    assert abs(folded.noise - 0.03) < 4 * folded.noise_stderr < 0.01


@pytest.mark.slow
@pytest.mark.optimised
def test_f_is_unknown_in_a_part_of_a_map_that_no_track_links_to_the_rest():
    rng = np.random.default_rng(0)
    start = rng.uniform(0, 4, (900, 2)) + (np.arange(900) < 300)[:, None] * [9, 0]
    x = short_tracks(np.full(900, 0.1), start, rng) + rng.normal(0, 0.02, (900, 10, 2))
    found = calibrate.fit_map(calibrate.transitions(x, dt=DT, dim=2, noise=0.02, exposure=0))
    large, small = np.searchsorted(found.x, [2, 11])
    middle = len(found.y) // 2
    assert (
        found.free_energy_stderr[large, middle] < found.free_energy_stderr[small, middle] == np.inf
    )
    assert (
        abs(found.diffusivity[small, middle] - 0.1)
        < 4 * found.diffusivity_stderr[small, middle]
        < 0.04
    )
