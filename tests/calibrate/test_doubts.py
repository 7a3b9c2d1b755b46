"""Doubts are values: a result keeps each one that it warned of, through copies and files."""

import copy
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest

from jaxmh import AccuracyWarning, Box, Model, calibrate, io
from jaxmh.calibrate.inference import curves
from jaxmh.cli import main
from problems import microscope
from tests.calibrate.walks import FLAT, walk


def codes(result):
    return [doubt.code for doubt in result.doubts]


def warned(call, *arguments, **keywords):
    """The result of a fit, which must have warned of exactly its doubts, once each."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = call(*arguments, **keywords)
    said = [str(each.message) for each in caught if each.category is AccuracyWarning]
    assert said == [doubt.message for doubt in result.doubts]
    return result


@pytest.fixture(scope="module")
def doubted():
    track = walk((2, 4000)).T
    track[100] = 1e5
    data = calibrate.transitions(track, dt=1, dim=2)
    return warned(calibrate.fit, Model(lambda x, p: p[0] * p[1], dim=2), np.ones(2), data)


def test_a_fit_keeps_all_its_doubts_and_shows_them(doubted):
    assert codes(doubted) == ["steps_left_out", "not_fixed"]
    assert doubted.doubts[1].message.endswith(doubted.reason)
    assert "converged=False, doubts=(Doubt(code='steps_left_out'" in repr(doubted)
    assert repr(doubted._replace(doubts=())).endswith("converged=False)")


@pytest.mark.parametrize(
    "copied",
    [copy.copy, copy.deepcopy, lambda fit: fit._replace(), lambda f: pickle.loads(pickle.dumps(f))],
)
def test_a_copy_of_a_fit_has_all_its_attributes(doubted, copied):
    original = doubted._replace(model=Model(np.add, dim=2), noise=0.1, noise_stderr=0.01)
    twin = copied(original)
    assert (type(twin), len(twin), twin.model.dim) == (calibrate.Fit, 4, 2)
    np.testing.assert_equal(tuple(twin), tuple(original))
    np.testing.assert_equal(vars(twin) | {"model": 0}, vars(original) | {"model": 0})


def test_only_a_pickle_loses_a_lambda(doubted):
    assert copy.copy(doubted).model is doubted.model
    assert copy.deepcopy(doubted).model.dim == 2
    assert pickle.loads(pickle.dumps(doubted)).model is None
    with pytest.raises((ValueError, TypeError), match="colour"):
        doubted._replace(colour=1)


def test_the_pickles_of_release_0_2_0_open():
    stored = Path(__file__).with_name("results-0.2.0.pickle").read_bytes()
    fit, profile, found, check, interval, data, counts = pickle.loads(stored)
    assert (fit.params, fit.reason, fit.method, fit.doubts) == (1.5, "Why.", "filter", ())
    assert (type(profile), profile.period, profile.doubts) == (calibrate.Profile, 4.0, ())
    assert (type(found), found.noise, found.doubts) == (calibrate.Map, 0.1, ())
    assert (type(check), interval) == (calibrate.FitCheck, calibrate.Interval(2.0, 1.0, 3.0))
    assert (data.screen, len(data.pairs().start), counts.pairs().weight.sum()) == (True, 2, 9)


def test_a_doubt_about_the_declared_data_is_kept_and_not_repeated():
    track = walk(3000) + np.random.default_rng(1).normal(0, 0.3, 3000)
    with pytest.warns(AccuracyWarning, match="Give exposure=, even"):
        data = calibrate.transitions(track, dt=1, noise="fit")
    result = calibrate.fit(FLAT, 1.0, data)
    assert (codes(result), result.converged) == (["undeclared_exposure"], True)


@pytest.fixture
def unfinished(monkeypatch):
    """An optimiser that cannot move."""
    monkeypatch.setattr(curves, "climb", lambda expand, start, *_: start)


def test_a_profile_that_did_not_converge_says_so_in_its_file(unfinished, tmp_path, capsys):
    data = calibrate.transitions(walk(20_000, 0.5), dt=0.25, period=10)
    profile = warned(calibrate.fit_profile, data)
    assert codes(profile) == ["not_converged"]
    io.write_profile(tmp_path / "a.csv", profile)
    assert io.read_profile(tmp_path / "a.csv").doubts == profile.doubts
    assert main(["rates", str(tmp_path / "a.csv"), "--json"]) == 0
    out, err = capsys.readouterr()
    assert '"doubts": [{"code": "not_converged", "message": "The fit did not' in out
    assert "was in doubt. The fit did not converge" in err


@pytest.mark.slow
@pytest.mark.optimised
def test_a_map_that_did_not_converge_says_so_in_its_file(unfinished, tmp_path):
    data = microscope.as_data(microscope.Sample(microscope.flat, sub_steps=5).tracks(300))
    found = warned(calibrate.fit_map, data)
    assert "not_converged" in codes(found)
    io.write_map(tmp_path / "a.csv", found)
    assert io.read_map(tmp_path / "a.csv").doubts == found.doubts


@pytest.mark.slow
@pytest.mark.optimised
def test_python_names_its_arguments_and_the_command_its_options(tmp_path, capsys):
    track = walk(20_000, 0.5) + np.random.default_rng(1).normal(0, 0.2, 20_000)
    track[77] = 1e6
    data = calibrate.transitions(track, dt=0.25)
    ring = Model(FLAT.diffusivity, domain=Box(0, 10, periodic=True))
    said = " ".join(doubt.message for doubt in warned(calibrate.fit, ring, 1.0, data).doubts)
    assert ("screen=False" in said, 'noise="fit"' in said, "--" in said) == (True, True, False)
    np.savetxt(tmp_path / "x.dat", track)
    assert main(["fit", str(tmp_path / "x.dat"), "--dt", "0.25", "--period", "10"]) == 0
    out, err = capsys.readouterr()
    assert ("--no-screen" in err, "--noise fit" in err, "=" in err) == (True, True, False)
    assert "steps_left_out, undeclared_noise" in out
