import dataclasses

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxmh
from jaxmh import calibrate, io, plot
from jaxmh.calibrate.diagnostics.coverage import asymmetry
from problems import coverage
from tests.calibrate.walks import cut_counts, trapped, walk

pytestmark = pytest.mark.optimised


@pytest.mark.exhaustive_after(2)
@pytest.mark.parametrize(
    "name",
    [
        "ring, weak F",
        pytest.param("ring, waves, lag of 5", marks=pytest.mark.slow),
        pytest.param("ring, 5 kT membrane", marks=pytest.mark.slow),
    ],
)
def test_intervals_cover(name):
    """The rows of one fit miss together, so the error comes from the scatter between fits."""
    fits = list(coverage.misses(coverage.KINDS[name], 16))
    for quantity in ("D", "F", "permeability"):
        shares, quarter = (coverage.coverage(fits, quantity, scale) for scale in (1, 0.25))
        for each, holds in ((shares, True), (quarter, False)):
            assert (each.mean() + 2 * each.std(ddof=1) / np.sqrt(len(each)) >= 0.9) == holds


def tracks_of(name, **changes):
    kind = coverage.KINDS[name]._replace(**changes)
    return coverage.Chain(kind).tracks(1)[0]


def test_units_and_wrapping_change_nothing():
    tracks = tracks_of("ring, weak F")
    plain, scaled = (
        calibrate.fit_profile(calibrate.transitions(x, dt=dt), jaxmh.Box(0, 20 * a, True))
        for x, dt, a in ((np.unwrap(tracks, period=20), 0.5, 1), (tracks * 1e-9, 0.5e9, 1e-9))
    )
    np.testing.assert_allclose(scaled.diffusivity * 1e27, plain.diffusivity, rtol=1e-4)
    np.testing.assert_allclose(scaled.free_energy, plain.free_energy, atol=1e-4)
    np.testing.assert_allclose(np.multiply(scaled.permeability(), 1e18), plain.permeability(), 0.05)


def test_a_box_that_fluctuates_keeps_its_origin():
    chain = coverage.Chain(coverage.KINDS["walls, barrier, long tracks"]._replace(domain="ring"))
    tracks = chain.tracks(1)[0]
    tracks *= np.random.default_rng(0).normal(1, 1e-3, tracks.shape)
    profile = calibrate.fit_profile(calibrate.transitions(tracks, dt=0.5, period=20))
    assert (profile.domain.lower, profile.domain.upper) == pytest.approx((0, 20))
    speed = profile.permeability()
    assert profile.permeability(-20.0) == pytest.approx(speed)
    assert abs(np.log(speed.value / chain.permeability)) < 4 * speed.stderr / speed.value < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("periodic", [False, True])
def test_the_rates_of_a_fit_are_those_of_the_analyses(periodic, x64):
    tracks = tracks_of(
        "walls, barrier, long tracks", n_tracks=20, domain="ring" if periodic else "walls"
    )
    fitted = calibrate.fit_profile(
        calibrate.transitions(tracks, dt=0.5), jaxmh.Box(0, 20, periodic)
    )
    table = dataclasses.replace(fitted, _deviations=None)
    for rate in (lambda p: p.permeability(3.0), lambda p: p.relaxation_time()):
        joint, worst = rate(fitted), rate(table)
        assert joint.value == pytest.approx(worst.value, rel=1e-3)
        assert worst.low < joint.low * 1.02 < joint.value < joint.high / 1.02 < worst.high


def test_the_interval_of_a_rate_holds_95_percent_of_the_plausible_curves():
    """A flat layer whose ln D is normal, with an error of 0.1 that all rows share."""
    x, deviations = np.linspace(0, 2, 5), np.zeros((2, 1000, 5))
    deviations[0] = stats.norm.ppf((np.arange(1000) + 0.5) / 1000, scale=0.1)[:, None]
    profile = calibrate.Profile(
        x=x, diffusivity=0 * x + 3, free_energy=0 * x, _deviations=deviations
    )
    for found, exact in (
        (profile.permeability(), 3 / 2),
        (profile.relaxation_time(), 4 / (3 * np.pi**2)),
    ):
        np.testing.assert_allclose(found, exact * np.exp([0, -0.196, 0.196]), rtol=2e-3)
        assert found.stderr == pytest.approx(0.1 * exact, rel=0.01)


def test_rates_that_the_data_do_not_fix_are_withheld():
    data = calibrate.transitions(tracks_of("walls, barrier, short tracks"), dt=0.2)
    with pytest.warns(
        jaxmh.AccuracyWarning, match="permeability is withheld: the data are too few.*times as much"
    ):
        assert np.isnan(calibrate.fit_profile(data).permeability()).all()


@pytest.mark.slow
def test_symmetry_about_a_centre_of_ones_own():
    kind = coverage.KINDS["walls, barrier, long tracks"]._replace(n_tracks=20, domain="ring")
    data = calibrate.transitions((coverage.Chain(kind).tracks(1)[0] + 3) % 20, dt=0.5, period=20)
    free, folded = (calibrate.fit_profile(data, symmetric=centre) for centre in (False, 13))
    mirrored = np.interp(26 - folded.x, folded.x, folded.free_energy, period=20)
    np.testing.assert_allclose(mirrored, folded.free_energy, atol=1e-9)
    gap = folded.free_energy - kind.energy((folded.x - 3) % 20)
    gap -= np.average(gap, weights=np.exp(-folded.free_energy))
    assert np.all(np.abs(gap) < 4 * folded.free_energy_stderr)
    assert folded.free_energy_stderr.mean() < 0.9 * free.free_energy_stderr.mean()
    with pytest.warns(jaxmh.AccuracyWarning, match="not symmetric about x = 10"):
        calibrate.fit_profile(data, symmetric=True)


@pytest.mark.parametrize(("difference", "n_doubts"), [(2.0, 1), (1.4, 0)])
def test_sides_that_surely_differ_by_a_kt_are_not_symmetric(difference, n_doubts):
    assert len(asymmetry(0.0, np.array([0, difference / 2]), np.full(2, 0.1))) == n_doubts


@pytest.mark.slow
def test_a_cut_window_has_no_walls_and_no_second_lag(tmp_path):
    counts, edges = cut_counts()
    header = f"lt 1\ncount cut\nedges {' '.join(map(str, edges))}"
    np.savetxt(tmp_path / "cut.dat", counts, "%d", header=header, comments="#")
    data = io.read_counts(tmp_path / "cut.dat")
    profile = calibrate.fit_profile(data)
    assert np.all(np.abs(profile.diffusivity - 1) < 4 * profile.diffusivity_stderr)
    assert np.median(profile.diffusivity_stderr) < 0.05
    with pytest.warns(UserWarning, match="could not be checked: the data give a single lag"):
        check = calibrate.check_fit(profile, data)
    assert jaxmh.analysis.total_variation(check.observed, check.predicted) < 0.03
    assert "Could not" in plot.lags(check, ax=Figure().subplots()).texts[0].get_text()


@pytest.mark.filterwarnings("ignore:The tracks each stay about a centre")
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
def test_a_masked_profile_can_be_checked():
    x, track = np.linspace(0, 10, 21), np.abs(walk(30_000, 0.3) % 18 - 9)
    energy = np.where(x > 9.2, np.inf, 0.0)
    truth = calibrate.Profile(x=x, diffusivity=0 * x + 0.045, free_energy=energy)
    check = calibrate.check_fit(truth, calibrate.transitions(track, dt=1))
    assert np.all(np.abs(check.factor - 1) < 4 * check.factor_stderr)
    assert check.factor_stderr[0] < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("distance", [300, 30_000])
def test_a_distant_island_of_data_does_not_flatten_the_rest_in_silence(distance):
    """D has a period of 50. The island has a hundredth of the steps."""
    rng = np.random.default_rng(0)
    start = np.append(rng.uniform(0, 100, 20_000), rng.uniform(0, 5, 200) + distance)

    def truth(x):
        return 0.01 * np.exp(np.sin(2 * np.pi * x / 50) * (x < 200))

    tracks = np.column_stack([start, start + rng.normal(0, np.sqrt(2 * truth(start)))])
    with pytest.warns(jaxmh.AccuracyWarning):
        profile = calibrate.fit_profile(calibrate.transitions(tracks[..., None], dt=1, dim=1))
    is_unresolved = "unresolved" in [doubt.code for doubt in profile.doubts]
    assert is_unresolved == (distance > 1000)
    misses = np.abs(profile.diffusivity - truth(profile.x)) / profile.diffusivity_stderr
    assert is_unresolved or misses.max() < 4


def single_steps(diffusivity, start):
    moves = np.random.default_rng(1).normal(0, np.sqrt(2 * diffusivity(start)))
    return np.column_stack([start, start + moves])[..., None]


@pytest.mark.slow
def test_splines_get_more_pieces_when_the_data_ask_for_them():
    """The first 40 pieces cannot follow 20 periods."""

    def truth(x):
        return 0.01 * np.exp(0.5 * np.sin(2 * np.pi * x / 5 + 0.7))

    tracks = single_steps(truth, np.random.default_rng(0).uniform(0, 100, 40_000))
    profile = calibrate.fit_profile(calibrate.transitions(tracks, dt=1, dim=1, period=100))
    assert np.all(np.abs(profile.diffusivity - truth(profile.x)) < 4 * profile.diffusivity_stderr)
    assert np.median(profile.diffusivity_stderr / profile.diffusivity) < 0.08


@pytest.mark.slow
def test_the_plausible_curves_scatter_as_the_errors_say_where_the_data_scatter_more():
    """The steps in a quarter of the ring are repeated nine times, within their own blocks."""
    start = np.random.default_rng(0).uniform(0, 20, 20_000)
    tracks = single_steps(lambda x: 0.01 * np.exp(np.sin(np.pi * x / 2.5)), start)
    is_repeated = start < 5
    repeated = np.tile(tracks[is_repeated][:500], (9, 1, 1))
    data = calibrate.transitions([*repeated, *tracks[~is_repeated]], dt=1, dim=1, period=20)
    profile = calibrate.fit_profile(data)
    errors = profile.diffusivity_stderr / profile.diffusivity, profile.free_energy_stderr
    np.testing.assert_allclose(profile._deviations.std(axis=1), errors, rtol=4 / np.sqrt(2 * 500))
