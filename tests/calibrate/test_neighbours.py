"""Windows whose springs are misstated contradict their neighbours."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

from jaxmh import AccuracyWarning, calibrate
from jaxmh.calibrate.data.screening import screened_line
from jaxmh.calibrate.diagnostics import examine

CENTRES = 1.5 * np.arange(8)
KEPT = np.exp(-0.3)  # The correlation of successive frames.


def tracks(seed=0, n_frames=6000):
    """Exact windows with k = 1 in a flat F, so that each has a variance of 1."""
    noise = np.random.default_rng(seed).normal(size=(len(CENTRES), n_frames))
    return CENTRES[:, None] + signal.lfilter([(1 - KEPT**2) ** 0.5], [1, -KEPT], noise)


def declared(x, centres=CENTRES, constants=1.0, period=None):
    def bias(x, i):
        gap = x - jnp.asarray(centres)[i]
        gap = (gap + period / 2) % period - period / 2 if period else gap
        return jnp.asarray(constants + 0 * centres)[i] * gap**2 / 2

    return calibrate.transitions(x % period if period else x, dt=0.3, bias=bias, period=period)


def disagreement(data):
    """The numbers in the doubt's message, or `None` if there is no such doubt."""
    doubts = dict(examine(screened_line(data, data.steps(), None))[0])
    said = doubts.get("windows_disagree")
    return said and [float(each) for each in re.findall(r"-?\d+(?:\.\d+)?(?:e-\d+)?", said)]


@pytest.mark.parametrize(
    ("window", "shift", "period"), [(3, 0.5, None), (7, -1, None), (2, 5, None), (0, 0.5, 12.0)]
)
def test_a_wrong_centre_is_named_with_its_size(window, shift, period):
    centres = CENTRES + shift * (np.arange(8) == window)
    place, size, stderr = disagreement(declared(tracks(), centres, period=period))
    assert (place - centres[window]) % 12 == 0
    assert abs(size - 1.5 * abs(shift)) < 3.5 * stderr < 0.4 * size


def test_one_wrong_constant_is_named():
    place, size, stderr = disagreement(declared(tracks(), constants=1 + (np.arange(8) == 4)))
    assert place == CENTRES[4]
    assert size > 4 * stderr


def test_a_wrong_temperature_is_measured():
    factor, stderr = disagreement(declared(tracks(), constants=1.25))
    assert abs(factor - 0.8) < 3.5 * stderr < 0.06


def test_long_runs_show_room_temperature_given_for_that_of_the_body():
    """From one window to the next that is under 0.1 kT, but it adds up."""
    x = tracks(n_frames=160_000)
    factor, stderr = disagreement(declared(x, constants=310 / 298))
    assert abs(factor - 298 / 310) < 3.5 * stderr < 0.03


def test_unequal_springs_show_an_offset_of_all_centres():
    constants = 1 + 0.8 * (np.arange(8) % 2)
    x = CENTRES[:, None] + (tracks() - CENTRES[:, None]) / constants[:, None] ** 0.5
    assert disagreement(declared(x, constants=constants)) is None
    shift, stderr = disagreement(declared(x, CENTRES + 0.5, constants))
    assert abs(shift + 0.5) < 3.5 * stderr < 0.2


@pytest.mark.slow
def test_right_springs_seldom_draw_the_doubt():
    """At the intended 0.5%, three or more of 60 sets would do so once in 300 tries."""
    assert sum(bool(disagreement(declared(tracks(seed, 2000)))) for seed in range(60)) < 3


def test_short_tracks_need_not_be_in_equilibrium():
    """All start on their centres, so they are narrower than their springs allow."""
    x = np.concatenate([tracks(seed, 6) for seed in range(500)])
    assert disagreement(declared(x, np.tile(CENTRES, 500))) is None


@pytest.mark.slow
def test_a_profile_keeps_the_doubt():
    data = declared(tracks(), CENTRES + 0.4 * (np.arange(8) == 3))
    with pytest.warns(AccuracyWarning, match="disagrees with its neighbours"):
        profile = calibrate.fit_profile(data)
    assert "windows_disagree" in dict(profile.doubts)


def test_on_a_ring_the_last_window_meets_the_first():
    """Means count from -6 to 6, so the last of these three has no neighbour on its own side."""
    x, centres = tracks()[2:5] + 0.75, CENTRES[2:5] + 0.75
    assert disagreement(declared(x, centres, period=12.0)) is None
    assert disagreement(declared(x, centres + np.array([0, 0, 0.75]), period=12.0))
