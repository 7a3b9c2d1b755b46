import dataclasses

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxmh
from experiments.field import calibration
from jaxmh import calibrate, io, plot
from tests.calibrate.test_fit import trapped


@pytest.mark.slow
def test_intervals_cover_with_overlapping_windows():
    """The rows of one fit miss together, so the error comes from the scatter between fits."""
    shares = calibration.coverage(4, lag=5)
    reached = shares.mean(axis=0) + 2 * shares.std(axis=0, ddof=1) / np.sqrt(4) >= 0.9
    np.testing.assert_array_equal(reached, [True, True, False, False])  # A quarter as wide.


def test_units_and_wrapping_change_nothing():
    tracks = calibration.ring_tracks(10, 1000)
    plain, scaled = (
        calibrate.fit_profile(calibrate.transitions(x, dt=dt), jaxmh.Box(0, 2 * np.pi * a, True))
        for x, dt, a in ((tracks, 0.05, 1), (tracks % (2 * np.pi) * 1e-9, 0.05e9, 1e-9))
    )
    np.testing.assert_allclose(scaled.diffusivity * 1e27, plain.diffusivity, rtol=1e-4)
    np.testing.assert_allclose(scaled.free_energy, plain.free_energy, atol=1e-4)


def test_no_confident_curve_where_there_are_no_data():
    near, far = trapped(0.9, (2, 3000))
    with pytest.warns(jaxmh.AccuracyWarning, match="no data from x = "):
        profile = calibrate.fit_profile(calibrate.transitions([near, far[:999] + 15], dt=0.105))
    at = np.searchsorted(profile.x, [0, 7, 15])
    np.testing.assert_array_equal(np.isinf(profile.diffusivity_stderr[at]), [False, True, False])
    np.testing.assert_array_equal(np.isinf(profile.free_energy_stderr[at]), [False, True, True])
    curve = plot.diffusivity(profile, ax=Figure().subplots()).lines[0].get_ydata()
    np.testing.assert_array_equal(np.isnan(curve), np.isinf(profile.diffusivity_stderr))


def test_the_check_exposes_noise_in_the_positions():
    x, dt = np.linspace(-5, 5, 201), -np.log(0.995)
    truth = calibrate.Profile(x=x, diffusivity=np.ones(201), free_energy=x * x / 2)
    track = trapped(0.995, 10**5)
    check = calibrate.check_fit(truth, calibrate.transitions(track, dt=dt))
    assert np.all(np.abs(check.factor - 1) < 4 * check.factor_stderr)
    assert jaxmh.analysis.total_variation(check.observed, check.predicted) < 0.02

    noisy = track + np.random.default_rng(1).normal(0, np.sqrt(dt), len(track))
    doubled = dataclasses.replace(truth, diffusivity=2 * truth.diffusivity)
    check = calibrate.check_fit(doubled, calibrate.transitions(noisy, dt=dt))
    expected = (1 + dt / check.lag_times) / 2
    assert np.all(np.abs(check.factor - expected) < 4 * check.factor_stderr)


@pytest.mark.slow
def test_hexadecane_with_mcdiffs_basis_and_lattice(data):
    log_likelihood, d_off, f_off, _ = calibration.cosine_fit(data("hexadecane_water"), 1)
    assert log_likelihood == pytest.approx(-14025001.5, abs=0.1)
    assert d_off < 0.01
    assert f_off < 0.05


def test_hexadecane_with_no_options(data):
    """mcdiff's profile is symmetric by construction. The counts are not, and F follows them."""
    folder = data("hexadecane_water")
    free, mirrored = calibration.hexadecane(folder, Figure().subplots(1, 2))
    assert max(free[0], mirrored[0]) < 0.1
    assert mirrored[1] < 0.15
    visits = io.read_counts(folder / "transitions.merge.dat")._counts[0].sum(axis=0)
    assert free[1] < np.abs(np.log(visits / visits[::-1])).max() / 2 + 0.15


@pytest.mark.slow
def test_the_colloid(data):
    difference, length, density, steps = calibration.colloid(
        data("colloid_near_wall"), Figure().subplots(1, 3)
    ).values()
    assert difference < 0.15
    assert length == pytest.approx(0.53, rel=0.1)
    assert max(density, steps) < 0.04
    bulk = calibration.bulk_diffusivity(data("colloid_near_wall"))
    assert bulk.converged
    assert bulk.params["D0"] == pytest.approx(0.14, rel=0.1)
