"""Replica exchange, a bias as an energy, averaged frames, and windows that do not overlap."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxmh import AccuracyWarning, Box, Model, calibrate
from jaxmh.calibrate.data.screening import screened_line
from jaxmh.calibrate.diagnostics import examine, gaps
from problems import biased
from problems.biased import CENTRES, exchanged, fit_in_springs, in_springs, quietly
from tests.calibrate.walks import trapped

pytestmark = pytest.mark.optimised


def screened(data):
    return screened_line(data, data.pairs(), None)


def doubts_before_a_fit(data):
    return dict(examine(screened(data))[0])


def mean_square(data):
    """Of the steps that a fit would use, with its standard error."""
    squares = data.pairs().moves(data.period) ** 2
    return squares.mean(), squares.std() / len(squares) ** 0.5


@pytest.mark.parametrize(("every", "first"), [(10, 0), (10, 1), (2, 1), (25, 7)])
def test_the_steps_over_swaps_are_left_out(every, first):
    tracks, exact = exchanged(every, 0.02, 5000, first=first), 2 * -np.expm1(-0.02)
    data = in_springs(tracks, 0.02, exchange_every=every)
    found, stderr = mean_square(data)
    assert abs(found - exact) < 4 * stderr < mean_square(in_springs(tracks, 0.02))[0] - exact
    assert len(data.pairs().start) == pytest.approx(tracks.size * (1 - 1 / every), abs=12)
    assert not doubts_before_a_fit(data)


@pytest.mark.parametrize("every", [1, 4, 10])
def test_undeclared_swaps_are_named_with_their_interval(every):
    found = doubts_before_a_fit(in_springs(exchanged(every, 0.02, 5000), 0.02))
    assert found["undeclared_exchange"].endswith(f"exchange_every={every}.")


def test_swaps_among_long_steps_are_found_one_frame_later():
    """They lengthen those steps by under a tenth."""
    tracks = exchanged(3, 0.7, 10_000, first=1)
    assert "undeclared_exchange" in doubts_before_a_fit(in_springs(tracks, 0.7))
    ends = in_springs(tracks, 0.7, exchange_every=3).pairs().last % 10_001
    assert set(ends % 3) == {0, 2}


def test_an_interval_that_is_too_long_is_named():
    tracks = exchanged(4, 0.02, 8000)
    found = doubts_before_a_fit(in_springs(tracks, 0.02, exchange_every=8))
    assert found["undeclared_exchange"].endswith("exchange_every=4.")


def test_an_angle_that_was_averaged_across_its_seam_is_refused():
    wrapped = (5 * trapped(0.99, 20_100) % 360 - 180).reshape(-1, 20)
    with pytest.raises(ValueError, match="averaged across the seam"):
        calibrate.transitions(wrapped.mean(axis=1), dt=1.0, lag=2, period=360, exposure=1)


def test_inertia_is_not_taken_for_swaps():
    for seed in range(4):
        tracks = biased.inertial(0.1, 0.3, 10_000, seed)
        assert "undeclared_exchange" not in doubts_before_a_fit(in_springs(tracks, 0.3))


@pytest.mark.slow
@pytest.mark.parametrize("every", [10, 1])
def test_f_comes_out_under_exchange(every):
    profile = fit_in_springs(exchanged(every, 0.1, 10_000, slope=0.5), 0.1, exchange_every=every)
    off = profile.free_energy - 0.5 * profile.x
    assert np.all(np.abs(off - off.mean()) < 4 * profile.free_energy_stderr)
    assert profile.free_energy_stderr.max() < 0.25
    assert [code for code, _ in profile.doubts] == ["only_swaps"] * (every == 1)
    if every == 1:
        assert np.isnan(profile.diffusivity).all()
    else:
        assert np.abs(profile.diffusivity - 1).max() < 0.05


@pytest.mark.slow
@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize("n_frames", [20_000, 100_000])
def test_well_tempered_metadynamics(n_frames):
    (x,), (energy,), dt = biased.metadynamics(1, n_frames)
    with pytest.warns(AccuracyWarning, match=r"changes slowly in \d\d% of the run"):
        profile = calibrate.fit_profile(calibrate.transitions(x, dt=dt, bias_energy=energy))
    inner = np.abs(profile.x) < 1.2
    off = (profile.free_energy - biased.double_well(profile.x))[inner]
    stderr = profile.free_energy_stderr[inner].max()
    assert np.abs(off - off.mean()).max() < 3.5 * stderr < 3.5 * (n_frames / 10_000) ** -0.5
    assert np.abs(profile.diffusivity / biased.slow_barrier(profile.x) - 1)[inner].max() < 0.15


def test_an_energy_on_a_ring_gives_its_function_from_where_it_has_settled():
    rng, time = np.random.default_rng(0), np.arange(6400)
    x = np.cumsum(rng.normal(0, 0.3, len(time))) % 5
    wave = 3 * np.sin(2 * np.pi * x / 5)
    energy = wave + time / 1000 + (time < 1600) * rng.normal(size=len(time))
    data = quietly(calibrate.transitions, x, dt=1.0, period=5, bias_energy=energy)
    assert data.settled_share == pytest.approx(0.75, abs=0.001)
    found = data.bias(jnp.array([1.25, 3.75, 6.25]), 0)
    np.testing.assert_allclose(np.diff(found), [-6, 6], atol=0.01)


def test_a_bias_on_two_variables_is_refused():
    x, other = trapped(0.9, (2, 5000))
    with pytest.raises(ValueError, match="depend on other variables"):
        calibrate.transitions(x, dt=1.0, bias_energy=x**2 + other**2)


@pytest.mark.parametrize(
    ("known", "message"),
    [
        ({"bias_energy": np.zeros(10)}, "shaped like the tracks"),
        ({"bias_energy": np.zeros(500), "force": np.zeros(500)}, "in one way"),
        ({"bias_energy": np.zeros(500), "exposure": 1}, "that of one instant"),
        ({"exchange_every": 0}, "exchange_every"),
        ({"exchange_every": 5, "noise": 0.1}, "no bias, force or exchange"),
        ({"exchange_every": 1, "force": np.zeros(500)}, "says nothing of F"),
    ],
)
def test_bad_input(known, message):
    with pytest.raises(ValueError, match=message):
        calibrate.transitions(trapped(0.9, 600), dt=1.0, **known)


def test_a_recorded_energy_needs_the_period_of_its_domain():
    x = trapped(0.9, 600)
    data = calibrate.transitions(x, dt=1.0, bias_energy=np.cos(x))
    with pytest.raises(ValueError, match="pass period="):
        calibrate.log_likelihood(Model(lambda x, p: p, domain=Box(-9, 9, periodic=True)), data)


def averaged(rate, exposure=1.0):
    """Windows that relax at this rate in a frame, each frame a mean over up to 20 instants."""
    instants = trapped(np.exp(-rate / 20), (len(CENTRES), 100_100)).reshape(len(CENTRES), -1, 20)
    return CENTRES[:, None] + instants[..., : round(20 * exposure)].mean(axis=2)


@pytest.mark.parametrize("exposure", [1.0, 0.5])
def test_averaging_is_undone(exposure):
    tracks, exact = averaged(0.2, exposure), 2 * -np.expm1(-0.2)
    found, stderr = mean_square(in_springs(tracks, 0.2, exposure=exposure))
    assert abs(found - exact) < 4 * stderr < exact - mean_square(in_springs(tracks, 0.2))[0]


def test_averaging_over_a_relaxation_time_is_doubted_and_over_several_refused():
    with pytest.warns(AccuracyWarning, match=r"too low by about (\d|10)%"):
        in_springs(averaged(1.0), 1.0, exposure=1)
    with pytest.raises(ValueError, match="erased their spread"):
        in_springs(averaged(4.0), 4.0, exposure=1)


def apart(centres, n_frames=4000, **known):
    tracks = np.array(centres, float)[:, None] + trapped(0.9, (len(centres), n_frames))
    return calibrate.transitions(tracks, dt=0.1, bias=spring_at(centres, **known), **known)


def spring_at(centres, period=1e3):
    centres = np.array(centres, float)
    return lambda x, i: ((x - jnp.asarray(centres)[i] + period / 2) % period - period / 2) ** 2 / 2


@pytest.mark.parametrize(
    ("centres", "known", "centre", "middles"),
    [
        ([0, 2, 4, 8], {}, None, []),
        ([0, 2, 10, 12], {}, None, [6]),
        ([-10, -8, -6, -4, -2, 0, 2, 10], {}, 0.0, []),  # The other side fills this one.
        ([5, 7, 9], {}, 0.0, [0]),
        ([4, 6, 8, 10, 12, 14, 16, 18], {"period": 22}, None, [22]),
    ],
)
def test_gaps_lie_where_windows_do_not_meet(centres, known, centre, middles):
    found = gaps.gaps_in(screened(apart(centres, **known)), centre).mean(axis=1)
    period = known.get("period", 1e3)
    np.testing.assert_allclose((found - middles + 1) % period, np.ones(len(middles)), atol=0.5)


@pytest.mark.slow
def test_no_smoothing_fixes_f_across_a_gap():
    """A step of any height in the gap would give these same tracks."""
    with pytest.warns(AccuracyWarning, match="do not overlap"):
        profile = calibrate.fit_profile(apart([0, 1.5, 3, 4.5, 11.5, 13]))
    assert profile.free_energy_stderr[profile.x < 6].max() < 0.5
    assert np.isinf(profile.free_energy_stderr[profile.x > 8]).all()
    assert np.isfinite(profile.diffusivity_stderr[profile.x > 10]).all()
    with pytest.warns(AccuracyWarning, match="nothing fixes F across"):
        assert np.isnan(profile.permeability().value)
