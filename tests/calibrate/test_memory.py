"""The check of memory in biased runs, on exact tracks of a mass in springs."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest

from jaxmh import AccuracyWarning, Model, calibrate, io
from problems import biased
from problems.biased import fit_in_springs, in_springs, inertial, quietly

pytestmark = [pytest.mark.optimised, pytest.mark.slow]


def codes(result):
    return [doubt.code for doubt in result.doubts]


@pytest.mark.exhaustive_after(3)
@pytest.mark.parametrize(
    ("friction", "dt"),
    [(0.2, 1.2), (0.1, 3.0), (0.3, 6.0), (0.1, 0.3), (0.1, np.pi / 2), (2.0, 1.0), (10.0, 0.1)],
)
def test_inertia_withholds_d_and_keeps_f(friction, dt):
    profile = fit_in_springs(inertial(friction, dt, 10_000), dt)
    assert codes(profile) == ["memory"]
    assert np.isnan(profile.diffusivity).all()
    assert profile.diffusivity_bound is None
    flat = profile.free_energy - np.median(profile.free_energy)
    assert np.all(np.abs(flat) < 4 * profile.free_energy_stderr + 0.05)
    with pytest.warns(AccuracyWarning, match="no diffusion at this lag"):
        assert np.isnan(profile.permeability().value)


def test_a_withheld_d_can_be_checked_and_saved(tmp_path):
    data = in_springs(inertial(0.2, 1.2, 10_000), 1.2)
    with pytest.warns(AccuracyWarning, match="has inertia"):
        profile = calibrate.fit_profile(data)
    check = calibrate.check_fit(profile, data)
    assert check.factor[1] == np.inf
    io.write_profile(tmp_path / "fit.csv", profile)
    with pytest.warns(AccuracyWarning, match="no diffusion at this lag"):
        io.read_profile(tmp_path / "fit.csv").relaxation_time()


def test_the_lag_that_is_named_gives_the_true_d():
    tracks = inertial(10.0, 0.2, 20_000)
    message = fit_in_springs(tracks, 0.2).doubts[0].message
    lag = int(message.rpartition("lag=")[2].rstrip("."))
    profile = fit_in_springs(tracks, 0.2, lag=lag)
    assert not profile.doubts
    assert np.all(np.abs(profile.diffusivity - 0.1) < 3.5 * profile.diffusivity_stderr)
    rate = profile.permeability()
    assert rate.low < 0.1 / np.ptp(profile.x) < rate.high


def test_a_weak_memory_widens_the_errors():
    """At this lag D is 10% too low, which is many times its statistical error."""
    profile = fit_in_springs(inertial(10.0, 1.0, 20_000), 1.0)
    off, stderr = 0.1 - np.median(profile.diffusivity), np.median(profile.diffusivity_stderr)
    assert not profile.doubts
    assert 0.008 < off < 2 * stderr


def test_memory_in_one_window_is_found():
    """Its steps are the shortest, so they hardly count in the whole."""
    tracks = biased.diffusive(0.3, 10_000)
    tracks[2] = inertial(1.0, 0.3, 10_000)[2]
    assert codes(fit_in_springs(tracks, 0.3)) == ["memory"]


def test_frames_too_far_apart_for_a_check_give_d_and_no_rates():
    profile = fit_in_springs(biased.diffusive(2.3, 10_000), 2.3)
    assert codes(profile) == ["memory_unchecked"]
    assert np.all(np.abs(profile.diffusivity - 1) < 4 * profile.diffusivity_stderr)
    assert np.isnan(quietly(profile.permeability).value)


@pytest.mark.exhaustive
def test_a_model_of_runs_with_inertia_does_not_converge():
    data = in_springs(inertial(0.2, 1.2, 5000), 1.2)
    with pytest.warns(AccuracyWarning, match="has inertia"):
        assert not calibrate.fit(Model(lambda x, p: jnp.exp(p)), 0.0, data).converged


@pytest.mark.parametrize(("error", "is_sure"), [(0.1, True), (0.7, False)])
def test_the_bulk_is_doubted_only_for_a_difference_beyond_its_error(error, is_sure):
    x = np.linspace(0, 1, 21)
    tilts = error * np.random.default_rng(0).normal(size=(500, 1)) * np.clip(10 * x - 9, 0, 1)
    profile = calibrate.Profile(
        x=x, diffusivity=1 + 0 * x, free_energy=1.2 * x, _deviations=np.stack([0 * tilts, tilts])
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert profile.permeability().value == pytest.approx(1.2 / np.expm1(1.2), rel=1e-3)
    assert ["F differs by 1.2 kT" in str(each.message) for each in caught] == [True] * is_sure


def fitted_table(x, diffusivity, energy):
    deviations = 0.02 * np.random.default_rng(0).normal(size=(2, 500, len(x)))
    return calibrate.Profile(
        x=x, diffusivity=diffusivity, free_energy=energy, _deviations=deviations
    )


def test_a_well_in_which_d_still_changes_is_no_bulk():
    x = np.linspace(-1, 1, 41)
    barrier = 5 * np.exp(-20 * x**2)
    fitted_table(x, 1 + 0 * x, barrier).permeability()
    fitted_table(x, np.exp(2 * abs(x)), 0 * x).permeability()
    with pytest.warns(AccuracyWarning, match="D still changes by a factor of 1.5"):
        fitted_table(x, np.exp(2 * abs(x)), barrier).permeability()


def test_a_reference_does_not_make_half_a_membrane_whole():
    whole, half = np.linspace(-1, 1, 41), np.linspace(0, 1, 21)
    fitted_table(whole, 1 + 0 * whole, 5 * np.exp(-20 * whole**2)).permeability(reference=1)
    with pytest.warns(AccuracyWarning, match="end at x = 0, where F is 5 kT above"):
        fitted_table(half, 1 + 0 * half, 5 * np.exp(-20 * half**2)).permeability(reference=1)


def test_an_end_on_a_slope_of_f_is_no_bulk():
    x = np.linspace(-1, 1, 41)
    with pytest.warns(AccuracyWarning, match="F is not flat there"):
        fitted_table(x, 1 + 0 * x, 4 - 4 * x**2).permeability()
    with pytest.warns(AccuracyWarning, match="F rises at an end"):
        assert np.isnan(fitted_table(x, 1 + 0 * x, 4 * x**2).permeability().value)
