import json

import numpy as np
import pytest

from jaxmh.cli import main
from tests import oracle

RUN = ["--x0", "-1e-1", "--dt", "0.03", "--time", "1", "--paths", "1e4"]


@pytest.fixture
def profile(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.csv").write_text("x,D\n-20.0,0.5\n0.0,0.5\n20.0,0.5\n")
    return "p.csv"


@pytest.mark.slow
def test_simulate(profile, capsys, tmp_path):
    assert main(["simulate", profile, *RUN, "--json", "--out", "x.csv", "--plot", "x.png"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert abs(result["mean"] + 0.1) < 4 * result["mean_stderr"]
    assert abs(result["second_moment"] - 1.01) < 4 * result["second_moment_stderr"]
    assert result["acceptance"] == pytest.approx(1, abs=1e-4)
    assert result["dt"] * result["n_steps"] == pytest.approx(1)
    assert np.loadtxt("x.csv", skiprows=1).mean() == pytest.approx(result["mean"])
    assert (tmp_path / "x.png").read_bytes().startswith(b"\x89PNG")
    assert main(["simulate", profile, *RUN, "--periodic"]) == 0
    assert "period 60" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--dt", "0"], "--dt must be positive"),
        (["--x0", "21"], "outside the domain"),
        (["--paths", "0.5"], "--paths must be a whole number"),
        (["--out", "./p.csv"], "would replace p.csv"),
        (["--plot", "x.csv"], "would replace"),
        (["--plot", "nowhere/x.png"], "not in a folder"),
        (["--plot", "x.doc"], "must end in .png"),
    ],
)
def test_an_error_is_one_line_and_leaves_no_file(profile, capsys, tmp_path, words, message):
    assert main(["simulate", profile, *RUN, "--out", "x.csv", *words]) == 1
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert message in err
    assert [path.name for path in tmp_path.iterdir()] == ["p.csv"]


def test_a_missing_file_or_option(profile, capsys):
    assert main(["simulate", "absent.csv", *RUN]) == 1
    assert "absent.csv: No such file" in capsys.readouterr().err
    with pytest.raises(SystemExit, match="2"):
        main(["simulate", profile])
    assert capsys.readouterr().err.count("\n") == 1


@pytest.mark.slow
def test_hexadecane_follows_the_exact_law(data, capsys):
    path = data("hexadecane_water/profile.csv")
    options = "--periodic --x0 0 --dt 0.1 --time 100 --paths 200000 --json"
    assert main(["simulate", str(path), *options.split()]) == 0
    result = json.loads(capsys.readouterr().out)
    period = 53.1975
    assert result["period"] == pytest.approx(period)

    z, d, f = np.loadtxt(path, delimiter=",", skiprows=1).T
    q = oracle.gaussian(lambda x: np.interp(x, z, d, period=period), 0.1)
    points, law = oracle.exact_law(
        lambda x, y: q(x, y - period * np.round((y - x) / period)),
        lambda x: np.exp(-np.interp(x, z, f, period=period)),
        np.linspace(-period / 2, period / 2, 1501),
        0.0,
        1000,
    )
    exact = law @ points**2
    assert abs(result["second_moment"] - exact) < 4 * result["second_moment_stderr"]
    assert exact == pytest.approx(
        86.68, rel=0.025
    )  # The SDE's value; the rest is the step's error.


@pytest.mark.slow
def test_fit_and_simulate_what_it_wrote(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    x = np.cumsum(np.random.default_rng(0).normal(0, 0.5, 20_000)) % 10
    np.savetxt("ring.dat", np.column_stack([np.arange(len(x)) / 4, x]))
    words = ["fit", "ring.dat", "--period", "10", "--out", "p.csv"]
    assert main([*words, "--plot", "p.png", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert np.all(
        np.abs(np.array(result["diffusivity"]) - 0.5) < 4 * np.array(result["diffusivity_stderr"])
    )
    assert result["relaxation_time"] == pytest.approx(100 / (4 * np.pi**2 * 0.5), rel=0.15)
    assert result["permeability"] == pytest.approx(0.05, rel=0.2)
    assert main(["simulate", "p.csv", *RUN, "--x0", "5"]) == 0
    assert "period 10" in capsys.readouterr().out
    assert main([*words, "--out", "ring.dat"]) == 1


def test_uncorrelated_frames_give_no_d(data, capsys):
    assert main(["fit", str(data("umbrella_chi/prod0_dihed.xvg")), "--json"]) == 0
    out, err = capsys.readouterr()
    result = json.loads(out)
    assert "only a lower bound" in err
    assert {*result["diffusivity"], result["permeability"]} == {None}
    assert result["diffusivity_bound"] > 0


@pytest.mark.slow
def test_the_step_is_chosen_for_the_tolerance(tmp_path, capsys):
    """In a harmonic trap the mean is `x0 e^-t` and the variance `1 - e^-2t`."""
    x = np.linspace(-8, 8, 801)
    np.savetxt(tmp_path / "p.dat", np.column_stack([x, 1 + 0 * x, x * x / 2]), header="x D F")
    words = ["simulate", str(tmp_path / "p.dat"), "--x0", "3", "--time", "1", "--json"]
    mean, variance = 3 / np.e, 1 - np.exp(-2)
    assert main([*words, "--tolerance", "0.02"]) == 0
    out, err = capsys.readouterr()
    result = json.loads(out)
    assert result["mean_exact"] == pytest.approx(mean, rel=1e-3)
    assert result["second_moment_exact"] == pytest.approx(mean**2 + variance, rel=1e-3)
    allowed = 0.02 * variance**0.5 + 4 * result["mean_stderr"]
    assert (abs(result["mean"] - mean) < allowed, err) == (True, "")
    assert main([*words, "--dt", "0.1"]) == 0
    out, err = capsys.readouterr()
    assert abs(json.loads(out)["mean"] - mean) > allowed
    assert "the time step's error" in err


@pytest.mark.slow
def test_several_columns_are_independent_tracks(tmp_path, capsys):
    walks = np.cumsum(np.random.default_rng(0).normal(0, [1, 1], (3000, 2)), axis=0) % 20
    table = np.column_stack([np.arange(3000), walks])
    np.savetxt(tmp_path / "a.csv", table, delimiter=",", header="t (ps),a (nm),b (nm)", comments="")
    words = ["fit", str(tmp_path / "a.csv"), "--period", "20", "--column", "a", "--column"]
    assert main([*words, "b", "--out", str(tmp_path / "p.csv")]) == 0
    out = capsys.readouterr().out
    assert "position: column 2 ('a (nm)'), column 3 ('b (nm)'); time: column 1" in out
    assert "2, with 5,998 steps of 1 ps" in out
    assert "domain         0 to 20 nm" in out
    assert main(["rates", str(tmp_path / "p.csv"), "--json"]) == 0
    # D / L = 0.025 nm/ps, and a nm/ps is 1e5 cm/s.
    assert json.loads(capsys.readouterr().out)["permeability"] == pytest.approx(2500, rel=0.3)
    assert main([*words, "2"]) == 1
    assert "named twice" in capsys.readouterr().err
