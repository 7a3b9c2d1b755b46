import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats

import jaxmh
from jaxmh import Box, Model, calibrate
from jaxmh.calibrate import data as transitions_data
from jaxmh.calibrate import propagator, screening
from tests.sampling import misses

FLAT = Model(lambda x, p: p)


def walk(shape, step=1.0):
    return np.cumsum(np.random.default_rng(0).normal(0, step, shape), axis=-1)


def trapped(memory, shape):
    """Unit variance, with `D dt = -ln(memory)`."""
    noise = np.random.default_rng(0).normal(size=shape)
    return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise)[..., 100:]


def off(result, truth):
    assert result.converged
    return misses(jaxmh.Estimate(result.params, result.stderr), truth)


def test_gaps_and_ends_of_tracks_are_no_steps():
    tracks = [[0.0, 1, 2, np.nan, 4, 5, 6, 7], [10.0, 11], [20.0, 21, 22]]
    seen = transitions_data.pairs(calibrate.transitions(tracks, dt=1, lag=2))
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
    rates = float(propagator.binned_hops(h)) * np.array([0.995, 1, 1.005])
    assert np.argmax([law @ np.log(stats.skellam.pmf(jumps, r, r) + 1e-300) for r in rates]) == 1


@pytest.mark.slow
def test_a_long_lag_with_overlap_and_a_parameter_that_does_nothing():
    model = Model(lambda x, p: p["D"], lambda x, p: p["offset"] - p["k"] * x * x / 2)
    guess = {"D": 3.0, "k": 0.1, "offset": 0.0, "name": "trap"}
    track = trapped(0.95, 10**5)
    result = calibrate.fit(model, guess, calibrate.transitions(track, dt=-np.log(0.95), lag=16))
    for name in ("D", "k"):
        assert abs(result.params[name] - 1) < 4 * result.stderr[name] < 0.1
    assert (result.stderr["offset"], result.stderr["name"]) == (np.inf, None)
    # The error of the variance of this process, which ignoring the overlap would halve.
    assert result.stderr["k"] == pytest.approx(np.sqrt(2 * 19.5 / len(track)), rel=0.35)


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
    for tracks in (track, [track]):
        result = calibrate.fit(model, np.ones(3), calibrate.transitions(tracks, dt=0.002))
        assert off(result, [10, 1, 1]) < 4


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
        (lambda d: calibrate.transitions([0.0, np.inf], dt=1), "infinite position"),
        (lambda d: calibrate.transitions([np.ones(3), np.ones((3, 2))], dt=1), "Each track"),
        (lambda d: calibrate.transitions_from_counts(np.eye(3), [0, 1, 2, 9], dt=1), "equal steps"),
        (lambda d: calibrate.transitions_from_counts(1, np.arange(9999), dt=1), "3 to 1000"),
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
    assert "drift too fast" in str(caught[0].message)


def test_short_tracks_over_a_wide_field_with_a_wild_value():
    tracks = walk((2000, 6), 2**0.5) + 500.0 * np.arange(2000)[:, None]
    tracks[7, 3] = -9999
    with pytest.warns(jaxmh.AccuracyWarning, match="2 steps are far longer"):
        result = calibrate.fit(FLAT, 3.0, calibrate.transitions(tracks, dt=1))
    assert abs(result.params - 1) < 4 * result.stderr < 0.07


def test_a_parameter_that_moves_a_jump_is_not_passed_off_as_fitted():
    track = walk(5000) % 40
    model = Model(lambda x, p: jnp.where(x < p[1], p[0], 2.0), domain=Box(0, 40, periodic=True))
    with pytest.warns(jaxmh.AccuracyWarning, match="no derivative"):
        result = calibrate.fit(model, np.array([1.0, 20.0]), calibrate.transitions(track, dt=1))
    assert not result.converged


def test_windows_about_different_centres_are_still_uncorrelated():
    data = calibrate.transitions(trapped(0, (2, 5000)) + np.array([[0], [2]]), dt=1)
    with pytest.warns(jaxmh.AccuracyWarning, match="uncorrelated"):
        assert screening.diffusivity_bound(data, transitions_data.pairs(data), None) > 2


def test_overlapping_windows_widen_the_errors_of_counts():
    x, edges = walk(20_000, 0.4) % 20, np.arange(21)
    counts = np.histogram2d(x[20:], x[:-20], [edges, edges])[0]
    ring = Model(lambda x, p: p, domain=Box(0, 20, True))
    data = calibrate.transitions_from_counts(counts, edges, dt=0.08, lag=20, periodic=True)
    # The variance of overlapping sums of m steps has the relative error sqrt(4 m / (3 n)).
    assert calibrate.fit(ring, 2.0, data).stderr == pytest.approx(np.sqrt(80 / 60_000), rel=0.2)


def test_hops_between_two_states_are_no_seam():
    x = np.repeat(np.resize([1.0, -1.0], 60), 300) + 0.03 * trapped(0, 18_100)
    screening.check_seam(transitions_data.pairs(calibrate.transitions(x, dt=1)))
    with pytest.raises(ValueError, match="Give the period"):
        screening.check_seam(transitions_data.pairs(calibrate.transitions(x % 1, dt=1)))
