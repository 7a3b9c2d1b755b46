"""Fits to biased runs, whose tracks come from NumPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmh
from jaxmh import AccuracyWarning, Box, Model, calibrate
from jaxmh.calibrate.data import applied_force, bias
from problems import coverage, umbrella

pytestmark = pytest.mark.optimised

CENTRES = np.linspace(-2, 2, 7)
# D is 0.5 and the force -0.8 in all linear cases.
LINEAR = Model(lambda x, p: jnp.exp(p[0]), lambda x, p: -p[1] * jnp.sum(x))
TRUTH = np.array([np.log(0.5), 0.8])


def spring(stiffness, centres=CENTRES):
    return lambda x, i: stiffness * jnp.sum((x - jnp.asarray(centres)[i]) ** 2) / 2


def in_springs(centres, dt, stiffness=6.0, speed=0.0, n_frames=2000):
    """Exact tracks `(springs, frames, *dim)`, and the centres at each frame."""
    rng, rate = np.random.default_rng(0), 0.5 * stiffness
    x = rng.normal(0, stiffness**-0.5, (n_frames, *np.shape(centres)))
    for now, then in itertools.pairwise(x):
        then[:] = now * np.exp(-rate * dt) + then * np.sqrt(1 - np.exp(-2 * rate * dt))
    moving = np.add.outer(speed * dt * np.arange(n_frames), centres)
    return np.swapaxes(x + moving - 0.8 / stiffness - speed / rate, 0, 1), moving.swapaxes(0, 1)


def errors_off(result):
    return np.abs((result.params - TRUTH) / result.stderr).max()


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0.03, 0.4])
def test_windows_give_d_and_the_force_at_any_lag(dt):
    data = calibrate.transitions(in_springs(CENTRES, dt)[0], dt=dt, bias=spring(6.0))
    result = calibrate.fit(LINEAR, np.zeros(2), data)
    assert result.converged
    assert errors_off(result) < 3.5
    assert result.stderr.max() < 0.15
    with jax.enable_x64(True):
        value = jax.jit(lambda p: calibrate.log_likelihood(LINEAR, data)(p))(result.params)
    assert value == pytest.approx(result.log_likelihood)
    check = calibrate.check_fit(result, data)
    assert np.all(np.abs(check.factor - 1) < 3.5 * check.factor_stderr)
    assert np.abs(check.observed - check.predicted).max() < 0.1 * check.observed.max()


@pytest.mark.slow
def test_a_moving_spring_changes_within_a_step():
    x, centres = in_springs(np.array([-10.0]), 0.3, speed=0.01, n_frames=6000)
    force = 6 * (centres - x)
    result = calibrate.fit(LINEAR, np.zeros(2), calibrate.transitions(x, dt=0.3, force=force))
    assert errors_off(result) < 3.5
    # A force that is held fixed over the step would give this D.
    frozen = np.var(np.diff(x) - 0.5 * 0.3 * (force[:, :-1] - 0.8)) / 0.6
    assert abs(np.log(frozen) - TRUTH[0]) > 3.5 * result.stderr[0]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["bias", "force"])
def test_springs_in_a_plane(kind):
    centres = np.column_stack([CENTRES, CENTRES**2])
    x, moving = in_springs(centres, 0.1)
    known = {"bias": spring(6.0, centres), "force": 6 * (moving - x)}
    data = calibrate.transitions(x, dt=0.1, dim=2, **{kind: known[kind]})
    result = calibrate.fit(Model(LINEAR.diffusivity, LINEAR.log_density, dim=2), np.zeros(2), data)
    assert result.converged
    assert errors_off(result) < 3.5


@pytest.mark.slow
def test_an_adaptive_force_on_a_ring():
    """It has all but flattened F, and changes within a step."""
    wave, diffusivity = coverage.wave(3, 2), coverage.WAVY[0]
    kind = coverage.Kind("ring", diffusivity, lambda x: 0.1 * wave(x), 4, 10_000, 1.0)
    x = coverage.Chain(kind).tracks(1)[0]
    force = 0.9 * (wave(x + 1e-4) - wave(x - 1e-4)) / 2e-4
    data = calibrate.transitions(x, dt=1.0, force=force)
    profile = calibrate.fit_profile(data, Box(0, 20, periodic=True))
    found = coverage.misses_of_curves(profile, diffusivity, wave, x)
    for errors, widths in (found["D"], found["F"]):
        assert np.all(np.abs(errors) < 2 * widths)
        assert widths.max() < 0.3


def in_a_rising_force(rates, dt=0.125, n_frames=101):
    """An exact track under the force `rates (t - 6)`, that force, and its mean in each step."""
    force = np.multiply.outer(dt * np.arange(n_frames) - 6, rates)
    mean = np.multiply.outer(dt * (np.arange(n_frames - 1) + 0.5) - 6, rates)
    moves = np.random.default_rng(0).normal(0.5 * dt * (mean - 0.8), dt**0.5)
    return np.cumsum(np.insert(moves, 0, 0, axis=0), axis=0), force, mean


def test_a_force_that_rises_in_time_acts_with_its_mean_over_a_step_in_a_plane(x64):
    x, force, mean = in_a_rising_force([0.5, -0.25])
    data = calibrate.transitions(x, dt=0.125, dim=2, force=force)
    found = calibrate.log_likelihood(Model(LINEAR.diffusivity, LINEAR.log_density, dim=2), data)
    for pull in (0.8, -1.0):
        exact = stats.norm.logpdf(np.diff(x, axis=0), 0.5 * 0.125 * (mean - pull), 0.125**0.5)
        assert found(np.array([TRUTH[0], pull])) == pytest.approx(exact.sum(), rel=1e-10)


def test_a_force_that_rises_in_time_acts_with_its_mean_over_a_step_on_a_line():
    x, force, mean = in_a_rising_force(0.5)
    data = calibrate.transitions(x, dt=0.125, force=force)
    windows = bias.windows_of(data, data.pairs(), 0.0)
    assert len(windows) > 1
    for window in windows:
        found = window.force(window.pairs.start, 0.01)
        assert found == pytest.approx(mean[window.pairs.first].mean(), abs=1e-9)


def test_tracks_and_epochs_get_their_own_force():
    x, centres = in_springs(CENTRES[:2], 0.1, speed=0.01)
    pulled = calibrate.transitions(x, dt=0.1, force=np.c_[[6.0, 24.0]] * (centres - x))
    found = applied_force.epochs(pulled, pulled.pairs(), 0.0)
    assert [e.split.rise / np.ptp(e.split.knots) for e in found] == pytest.approx([-6, -24])
    x = in_springs(np.full(4, -1.6), 0.1)[0]
    growing = np.minimum(np.arange(2000) / 500, 1)[None] * 3 * np.sin(2 * x)
    adaptive = calibrate.transitions(x, dt=0.1, force=growing)
    late = max(applied_force.epochs(adaptive, adaptive.pairs(), 0.0), key=lambda e: len(e.members))
    assert np.diff(late.split.force(np.array([-2.0, -1.5]))) == pytest.approx(-2.694, rel=0.02)


def test_a_force_of_the_wrong_sign_is_named():
    x, centres = in_springs(CENTRES[:1], 0.01, speed=0.1)
    with pytest.warns(AccuracyWarning, match="wrong sign"):
        calibrate.log_likelihood(LINEAR, calibrate.transitions(x, dt=0.01, force=6 * (x - centres)))


def test_a_force_that_changes_at_random_draws_a_warning():
    rng = np.random.default_rng(0)
    x, force = np.cumsum(rng.normal(size=3000)), rng.normal(size=3000)
    with pytest.warns(AccuracyWarning, match="force changes too much within one lag"):
        calibrate.log_likelihood(LINEAR, calibrate.transitions(x, dt=1.0, force=force))


@pytest.mark.exhaustive_after(1)
@pytest.mark.slow
@pytest.mark.parametrize("lag", [0.1, 1.0])
def test_intervals_of_a_membrane_cover(lag):
    fits = list(umbrella.misses(umbrella.Windows(13, 4000, lag), 3))
    for name in ("D", "F", "permeability"):
        assert coverage.coverage(fits, name, 1.5).mean() > 0.95
    assert coverage.coverage(fits, "F", 0.2).mean() < 0.7  # Narrower ones would not.


@pytest.mark.slow
def test_uncorrelated_frames_still_give_f():
    windows = umbrella.Windows(13, 1500, 30.0)
    tracks = windows.tracks(1)[0]
    with pytest.warns(AccuracyWarning, match="uncorrelated"):
        profile = calibrate.fit_profile(windows.data(tracks))
    assert np.isnan(profile.diffusivity).all()
    assert profile.diffusivity_bound < 1
    gap = profile.free_energy - umbrella.energy(profile.x)
    gap -= np.interp(tracks, profile.x, gap).mean()
    assert np.all(np.abs(gap) < 4 * profile.free_energy_stderr)
    assert profile.free_energy_stderr.max() < 0.3


def screened(centres=CENTRES, **known):
    data = calibrate.transitions(in_springs(centres, 0.1)[0], dt=0.1, **known)
    return calibrate.log_likelihood(LINEAR, data)


@pytest.mark.parametrize(
    ("known", "message"),
    [
        ({"bias": spring(3.0)}, "no factor 1/2, as in AMBER"),
        ({"bias": spring(6 / 4.184)}, "in kcal/mol, and not in kJ/mol"),
        ({"bias": spring(6 * 0.2**2)}, "Colvars width of about 0.2,"),
        ({"bias": spring(6.0, 4 * CENTRES), "centres": 4 * CENTRES}, "do not overlap from x = -7"),
        ({}, "as umbrella windows do"),
    ],
)
def test_slips_are_named(known, message):
    with pytest.warns(AccuracyWarning, match=message):
        screened(**known)


@pytest.mark.parametrize(
    ("known", "message"),
    [
        ({"bias": spring(6 * 57.3**2)}, "per square radian"),
        ({"bias": spring(6.0, CENTRES[::-1])}, "far from its spring's centre"),
        ({"bias": spring(6.0, CENTRES[:-1])}, "7 tracks, but bias knows fewer"),
        ({"bias": lambda x, i: jnp.log(x)}, "bias is nan at"),
        ({"bias": lambda x, i: CENTRES[i]}, "Use jax.numpy"),
        ({"bias": lambda x: x}, r"lambda x, i"),
        ({"force": np.zeros((7, 1999))}, "shaped like the tracks"),
        ({"force": np.zeros((7, 2000)), "bias": spring(6.0)}, "one way only"),
    ],
)
def test_bad_input(known, message):
    with pytest.raises((ValueError, TypeError), match=message):
        screened(**known)


def test_a_bias_must_share_the_period():
    data = calibrate.transitions(in_springs(CENTRES, 0.1)[0], dt=0.1, period=9, bias=spring(6.0))
    with pytest.raises(ValueError, match="period 9, but bias has not"):
        jaxmh.calibrate.fit_profile(data)


def test_noise_in_windows_is_a_memory_whose_factors_are_known():
    dt, noise, x = 0.01, 0.07, np.linspace(-4, 4, 81)
    tracks = in_springs(CENTRES, dt, n_frames=20_000)[0]
    tracks = tracks + np.random.default_rng(1).normal(0, noise, tracks.shape)
    truth = calibrate.Profile(x=x, diffusivity=0 * x + 0.5, free_energy=0.8 * x)
    with pytest.warns(AccuracyWarning, match="has memory"):
        check = calibrate.check_fit(truth, calibrate.transitions(tracks, dt=dt, bias=spring(6.0)))
    # A spring with the rate 3 and the variance 1/6, from starts that the noise has spread too.
    times = np.linspace(0, 3, 30_000)
    kept = np.exp(-3 * times)
    predicted = (1 - kept) ** 2 * (1 / 6 + noise**2) + (1 - kept**2) / 6
    seen = (1 - np.exp(-3 * check.lag_times)) / 3 + 2 * noise**2
    expected = np.interp(seen, predicted, times) / check.lag_times
    assert len(expected) >= 6
    assert expected[0] > 1.4
    assert np.all(np.abs(check.factor - expected) < 4 * check.factor_stderr)
