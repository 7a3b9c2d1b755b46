import jax.numpy as jnp
import numpy as np
import pytest

import jaxmh
from jaxmh import Box, Model, calibrate
from jaxmh.calibrate.data import outliers, screening
from jaxmh.calibrate.diagnostics import correlations
from tests.calibrate.walks import off, trapped, walk


def refuse_seam(x):
    data = calibrate.transitions(x, dt=1)
    outliers.refuse_undeclared_seam(data, data.pairs())


def test_hops_between_two_states_are_no_seam():
    x = np.repeat(np.resize([1.0, -1.0], 60), 300) + 0.03 * trapped(0, 18_100)
    refuse_seam(x)
    with pytest.raises(ValueError, match="Give the period"):
        refuse_seam(x % 1)


@pytest.mark.parametrize("n_crossings", [1, 2])
def test_a_few_crossings_show_a_seam(n_crossings):
    x = 0.1 * trapped(0.9, 1100)
    x = np.concatenate(
        [sign * np.r_[0.03, np.abs(x), 0.03] for sign in (1, -1, 1)[: n_crossings + 1]]
    )
    x = np.concatenate([np.linspace(3, x[0], 100), x])
    assert np.sum(np.abs(np.diff(x % 20)) > 10) == n_crossings
    with pytest.raises(ValueError, match=f"{n_crossings} steps jump"):
        refuse_seam(x % 20)


def test_windows_about_different_centres_are_still_uncorrelated():
    data = calibrate.transitions(trapped(0, (2, 5000)) + np.array([[0], [2]]), dt=1)
    bound, (doubt,) = correlations.diffusivity_bound(
        screening.screened_line(data, data.pairs(), None)
    )
    assert (bound > 2, doubt.code) == (True, "uncorrelated")


@pytest.mark.parametrize("n_frames", [1, 3])
@pytest.mark.parametrize("domain", [None, Box([0, 0], [90, 90], periodic=True)])
def test_a_stray_value_is_left_out_in_two_dimensions(n_frames, domain):
    track = walk((2, 4000), 2**0.5).T
    track[100 : 100 + n_frames, 1] = -9999
    data = calibrate.transitions(track, dt=1, dim=2)
    with pytest.warns(jaxmh.AccuracyWarning, match=f"{n_frames + 1} steps are far longer"):
        result = calibrate.fit(Model(lambda x, p: p, domain=domain, dim=2), 3.0, data)
    assert off(result, 1) < 4
    assert result.stderr < 0.02


@pytest.mark.parametrize("n_steps", [12, 60, 300])
def test_a_stray_value_is_found_among_few_steps_and_a_diffusion_is_left_whole(n_steps):
    for track in walk((200, n_steps + 1)):
        clean = calibrate.transitions(track, dt=1)
        assert len(outliers.without_outliers(clean, clean.pairs(), None)[0].start) == n_steps
    track[5] = -9999
    data = calibrate.transitions(track, dt=1)
    assert len(outliers.without_outliers(data, data.pairs(), None)[0].start) == n_steps - 2


def test_uncorrelated_frames_in_two_dimensions():
    model = Model(lambda x, p: p, lambda x, p: -jnp.sum(x * x) / 2, dim=2)
    data = calibrate.transitions(trapped(0, (2, 3000)).T, dt=1, dim=2)
    with pytest.warns(jaxmh.AccuracyWarning) as caught:
        assert not calibrate.fit(model, 1.0, data).converged
    assert "uncorrelated" in str(caught.pop(jaxmh.AccuracyWarning).message)


def test_three_columns_draw_a_warning_only_if_they_look_like_one_track():
    with pytest.warns(UserWarning, match=r"shape \(500, 3\).* pass dim=3"):
        calibrate.transitions(walk((3, 500)).T, dt=1)
    assert calibrate.transitions(walk((500, 3)), dt=1).dim is None


def test_a_seam_is_found_where_steps_are_long():
    with pytest.raises(ValueError, match="Give the period"):
        refuse_seam(walk(30_000, 1.6) % 10)
    refuse_seam(np.abs(walk(30_000, 3.0) % 20 - 10))
    data = calibrate.transitions(walk((2, 4000), 1.5).T % 10, dt=1, dim=2)
    with pytest.warns(jaxmh.AccuracyWarning, match="cross a periodic seam"):
        result = calibrate.fit(Model(lambda x, p: p, dim=2), 1.0, data)
    assert "seam" in result.reason


def test_a_wrong_period_is_refused():
    data = calibrate.transitions(walk(20_000, 0.5) % 12, dt=1, period=10)
    with pytest.raises(ValueError, match="range of 12, as if that were their period"):
        calibrate.fit_profile(data)


@pytest.mark.slow
@pytest.mark.parametrize(("spacing", "periodic"), [(0.1, False), (0.2, True), (0.2, False)])
def test_rounded_positions_make_no_structure(spacing, periodic):
    x = walk(50_000, 0.5) % 10 if periodic else np.abs(walk(50_000, 0.5) % 20 - 10)
    data = calibrate.transitions(spacing * np.round(x / spacing), dt=0.125)
    profile = calibrate.fit_profile(data, Box(0, 10, periodic))
    assert np.all(np.abs(profile.diffusivity - 1) < 4 * profile.diffusivity_stderr)
    assert np.median(profile.diffusivity_stderr) < 0.03
    time = profile.relaxation_time()
    assert abs(time.value - (10 / np.pi / (1 + periodic)) ** 2) < 4 * time.stderr


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Successive steps")  # Each lost frame also acts as noise.
def test_lost_frames_that_were_written_as_zero_draw_a_warning():
    x = np.abs(walk(50_000, 0.5) % 20 - 10)
    x[::500] = 0
    with pytest.warns(jaxmh.AccuracyWarning, match="all but impossible|far longer"):
        calibrate.fit_profile(calibrate.transitions(x, dt=0.125))


def two_phases(dim, n_fast=40):
    """Tracks of 20 steps in two boxes. In the far one D is 1e4 times that in the near one, 1."""
    rng = np.random.default_rng(0)
    is_fast = (np.arange(5000 + n_fast) < n_fast)[:, None, None]
    moves = rng.normal(size=(len(is_fast), 21, dim)) * np.where(is_fast, 100, 1) * 2**0.5
    return np.where(is_fast, 5000, 0) + np.cumsum(moves, axis=1)


@pytest.mark.parametrize("dim", [1, 2])
def test_a_rare_fast_phase_is_motion_and_a_stray_value_beside_it_is_not(dim):
    tracks, truth = two_phases(dim), np.log([1, 1e4])
    model = Model(lambda x, p: jnp.exp(jnp.where(x[0] < 1000, p[0], p[1])), dim=dim)
    result = calibrate.fit(model, np.zeros(2), calibrate.transitions(tracks, dt=1, dim=dim))
    assert off(result, truth) < 4
    assert result.stderr[1] == pytest.approx(np.sqrt(2 / (800 * dim)), rel=0.4)
    tracks[99, 5] = -99999
    data = calibrate.transitions(tracks, dt=1, dim=dim)
    kept, (doubt,) = outliers.without_outliers(data, data.pairs(), None)
    assert (len(data.pairs().start) - len(kept.start), doubt.code) == (2, "steps_left_out")


@pytest.mark.parametrize("lag", [1, 10])
@pytest.mark.parametrize("kind", ["wrong links", "stray frames"])
def test_many_errors_of_tracking_are_no_fast_phase(kind, lag):
    track, errors = walk(100_000), np.zeros(100_000)
    errors[1000::5000] = np.random.default_rng(1).uniform(1000, 2000, 20)
    track += np.cumsum(errors) if kind == "wrong links" else errors
    data = calibrate.transitions(track, dt=1, lag=lag)
    kept = outliers.without_outliers(data, data.pairs(), None)[0]
    assert len(data.pairs().start) - len(kept.start) == (20 * lag if kind == "wrong links" else 40)


def test_lone_fast_steps_are_left_out_for_either_reason_unless_screening_is_off():
    """Tracks of one step cannot show that a fast motion goes on."""
    tracks = two_phases(2)[:, :2]
    model = Model(lambda x, p: jnp.exp(jnp.where(x[0] < 1000, p[0], p[1])), dim=2)
    data = calibrate.transitions(tracks, dt=1, dim=2)
    with pytest.warns(jaxmh.AccuracyWarning, match="or a rare and much faster.*screen=False"):
        calibrate.log_likelihood(model, data)
    whole = calibrate.transitions(tracks, dt=1, dim=2, screen=False)
    assert off(calibrate.fit(model, np.zeros(2), whole), np.log([1, 1e4])) < 4


def test_with_screening_off_a_grid_reaches_the_longest_step():
    track = walk(3000)
    track[1000:] += 40
    with pytest.warns(jaxmh.AccuracyWarning, match="1 steps are far longer"):
        calibrate.log_likelihood(Model(lambda x, p: p), calibrate.transitions(track, dt=1))
    calibrate.log_likelihood(
        Model(lambda x, p: p), calibrate.transitions(track, dt=1, screen=False)
    )


@pytest.mark.slow
def test_the_check_of_a_fit_says_when_it_leaves_steps_out():
    track, x = walk(5000, 0.5), np.linspace(0, 10, 21)[:-1]
    track[77] = 1e6
    truth = calibrate.Profile(x=x, diffusivity=0 * x + 0.5, free_energy=0 * x, period=10)
    with pytest.warns(jaxmh.AccuracyWarning, match="2 steps are far longer"):
        calibrate.check_fit(truth, calibrate.transitions(track, dt=0.25))


@pytest.mark.parametrize("ratio", [20, 25, 30, 50])
def test_no_step_of_a_fast_phase_is_left_out_at_any_contrast(ratio):
    """At some contrasts, only its few longest steps are far longer than the other phase's."""
    moves = np.random.default_rng(0).normal(size=(1008, 21))
    moves[:8] *= ratio
    data = calibrate.transitions(np.cumsum(moves, axis=1), dt=1)
    calibrate.log_likelihood(Model(lambda x, p: p), data)  # A warning would be an error.
    kept = outliers.without_outliers(data, data.pairs(), None)[0]
    assert len(kept.start) == 1008 * 20
