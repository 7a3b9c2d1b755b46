"""Maps of slow and mobile tracks, which come from NumPy."""

import numpy as np
import pytest
from scipy import special, stats

from jaxmh import AccuracyWarning, Box, Model, calibrate
from jaxmh.calibrate.bases.curves import CurveBasis, Scales
from jaxmh.calibrate.bases.splines import Splines
from jaxmh.calibrate.data.outline import outline_of
from jaxmh.calibrate.data.screening import screen
from jaxmh.calibrate.diagnostics import examine
from jaxmh.calibrate.inference import first_guess, held_out, smoothness, two_states
from jaxmh.calibrate.inference.curves import fit_curves
from jaxmh.calibrate.likelihoods import first_frames, noisy, states, terms
from problems import instruments
from problems.biased import quietly
from problems.instruments import Mixture
from problems.microscope import DT, NOISE, SIDE, as_data, flat

BOX = Box([0.0, 0.0], [SIDE, SIDE], periodic=[False, False])
EVEN = Mixture(lambda x: 0.8 * flat(x), flat, slow=0.1)


def laid_out(tracks):
    """The likelihood with no walls, its basis, and the true parameters of `EVEN`."""
    data = as_data(tracks)
    screened = screen(data, data.links(), Box(-np.inf, np.inf)).within(BOX)
    is_clear = np.ones((2, len(screened.pairs.start)), bool)
    basis = CurveBasis([Splines(BOX, (3, 3), 2, None)] * 3, Scales(0.5, NOISE**2))
    x = np.random.default_rng(0).uniform(0, SIDE, (10**4, 2))
    curves = np.outer([np.log(0.5), 0, special.logit(0.4)], np.ones(len(x)))
    return states.likelihood(screened, is_clear), basis, basis.nearest(x, curves, NOISE**2, 0.1)


def test_the_likelihood_is_that_of_a_mixture_of_gaussian_tracks(x64):
    tracks, exact = EVEN.tracks(30), 0.0
    likelihood, basis, theta = laid_out(tracks)
    for track in tracks:
        steps = np.diff(track[~np.isnan(track[:, 0])], axis=0).T
        same, next_to = np.eye(steps.shape[1]), np.eye(steps.shape[1], k=1)
        each = [
            (4 * d * DT / 3 + 2 * NOISE**2) * same + (d * DT / 3 - NOISE**2) * (next_to + next_to.T)
            for d in (0.1, 0.5)
        ]
        logs = [stats.multivariate_normal(cov=own).logpdf(steps).sum() for own in each]
        exact += special.logsumexp(logs, b=[0.4, 0.6])
    assert likelihood.value(basis, theta) == pytest.approx(exact, rel=1e-5)


def test_the_slope_is_that_of_the_value_and_scatters_as_the_information_says(x64):
    rng, tracks = np.random.default_rng(1), EVEN.tracks(3000)[:, :3]
    likelihood, basis, theta = laid_out(tracks)
    outline = outline_of(likelihood.screened.pairs, Box(-np.inf, np.inf))
    first = states.among_two_states(first_frames.in_outline(likelihood.screened, outline))
    whole, direction = likelihood.with_first_frames(first), 1e-6 * rng.normal(size=len(theta))
    rise = whole.value(basis, theta + direction) - whole.value(basis, theta - direction)
    assert whole.expansion(basis, theta).slope @ direction == pytest.approx(rise / 2, rel=1e-5)
    # With two steps, a track's state is in doubt. Known states would give the share 2.5 times this.
    local, level = likelihood.expansion(basis, theta), np.zeros(len(theta))
    level[basis.parts[2].start : -1] = 1
    for way in (basis.rotation.T @ level, basis.rotation[-1]):
        ratio = way @ local.scatter @ way / (way @ local.information @ way)
        assert abs(ratio - 1) < 3 * (2 / 100) ** 0.5


def test_no_chunk_cuts_a_track():
    edges = np.cumsum([0, 1500, 3000, 1, 2047, 5])
    chunks = list(terms.chunks_of_whole(edges))
    np.testing.assert_array_equal(np.concatenate([r[own] for r, own in chunks]), range(edges[-1]))
    assert {rows[0] for rows, _ in chunks} <= set(edges)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_map_of_two_states_holds_the_truth():
    found = instruments.misses(Mixture(), Mixture().tracks(), equilibrium=False)
    assert found["map"].doubts == ()
    for name, most in (("D", 0.12), ("share", 0.07), ("slow D", 0.002), ("pooled share", 0.02)):
        error, width = np.abs(found[name])
        assert np.median(error) < most
        assert np.mean(error < width) > 0.88 > np.mean(error < width / 100)


@pytest.mark.slow
@pytest.mark.optimised
def test_one_state_suffices_if_there_is_one():
    data = as_data(Mixture(lambda x: 0 * x[0]).tracks(1000))
    with pytest.warns(AccuracyWarning, match="One state suffices"):
        found = calibrate.fit_map(data, states=2)
    assert (found.slow_share, found.slow_share_stderr) == (0, np.inf)
    assert np.isnan(found.slow_diffusivity)


@pytest.mark.slow
@pytest.mark.optimised
def test_two_states_do_not_suffice_if_there_are_three():
    kinds = Mixture(flat, flat, 0.0), Mixture(flat, lambda x: 6 * flat(x), 0.0)
    data = as_data(np.vstack([kind.tracks(500, seed) for seed, kind in enumerate(kinds)]))
    assert "more_states" in dict(quietly(calibrate.fit_map, data, states=2).doubts)
    assert "states=2" in dict(quietly(calibrate.fit_map, data).doubts)["heavy_tails"]


def test_noise_is_noticed_in_slow_tracks_that_fast_ones_would_drown():
    rng = np.random.default_rng(0)
    steps = rng.normal(size=(400, 6, 2)) * (np.arange(400) % 2)[:, None, None]
    tracks = rng.uniform(0, 100, (400, 1, 2)) + np.cumsum(steps, axis=1)
    free = Model(lambda x, p: p, dim=2)
    calibrate.log_likelihood(free, calibrate.transitions(tracks, dt=1))
    with pytest.warns(AccuracyWarning, match=r"in a typical track, as by a noise of about 0\.[12]"):
        calibrate.log_likelihood(
            free, calibrate.transitions(tracks + rng.normal(0, 0.2, tracks.shape), dt=1)
        )


@pytest.mark.parametrize(
    ("tracks", "known", "n_states", "message"),
    [
        (slice(None), {}, 3, "states"),
        (slice(12), {}, 2, "12 tracks"),
        (slice(None), {"noise": "fit-axes", "exposure": 0}, 1, "one noise for both axes"),
        (slice(None), {}, 2, "do not move at all"),
    ],
)
def test_bad_input(tracks, known, n_states, message):
    x = np.cumsum(np.random.default_rng(0).normal(size=(40, 30, 2)), axis=1)
    x[20:] = x[20:, :1]
    with pytest.raises(ValueError, match=message):
        calibrate.fit_map(calibrate.transitions(x[tracks], dt=1, **known), states=n_states)


def test_a_track_counts_only_if_its_first_step_is_clear_along_some_axis():
    screened = laid_out(np.random.default_rng(0).normal(3, 0.1, (30, 3, 2)))[0].screened
    is_clear = np.ones((2, 60), bool)
    is_clear[:, 0] = is_clear[0, 2] = False
    expected = is_clear & (np.arange(60) != 1)
    np.testing.assert_array_equal(states.counted(screened, is_clear), expected)


def test_a_held_out_score_is_below_the_fits_own_by_about_its_freedom(x64):
    data = as_data(Mixture(lambda x: 0 * x[0], flat).tracks(600))
    screened = screen(data, data.links(), Box(-np.inf, np.inf)).within(BOX)
    likelihood = noisy.likelihood(screened, np.ones((2, len(screened.pairs.start)), bool), True)
    curves = fit_curves(likelihood, first_guess.for_noisy_steps(screened))
    score = held_out.gain((likelihood, curves), (likelihood, curves), 1).first
    freedom = np.trace(smoothness.hat_matrix(curves.local, curves.smooth))
    assert 0.3 * freedom < curves.local.value - score < 3 * freedom


def test_tracks_of_one_step_cannot_fix_the_noise():
    data = as_data(EVEN.tracks(300)[:, :2])
    screened = screen(data, data.links(), Box(-np.inf, np.inf))
    assert [code for code, _ in examine(screened, fits_energy=True)[0]] == ["noise_not_fixed"]


def test_long_bound_tracks_do_not_hide_the_other_doubts():
    rng = np.random.default_rng(0)
    tracks = rng.uniform(0, 100, (40, 1, 2)) + rng.normal(0, 0.1, (40, 150, 2))
    tracks[:15] += np.cumsum(rng.normal(0, 0.3, (15, 150, 2)), axis=1)
    data = calibrate.transitions(tracks, dt=1)  # The noise is not declared.
    screened = screen(data, data.links(), Box(-np.inf, np.inf))
    codes = [
        [code for code, _ in examine(screened, fits_energy=True, mobile=mobile)[0]]
        for mobile in (None, two_states.split_of(screened).mobile)
    ]
    assert codes == [["uncorrelated"], ["undeclared_noise"]]
