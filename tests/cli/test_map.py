"""`jaxmh map`."""

import numpy as np
import pytest

from jaxmh import io
from problems import instruments, microscope
from problems.commands import command


@pytest.mark.slow
@pytest.mark.optimised
def test_real_tracks_agree_with_the_covariance_estimate(data, tmp_path):
    words = "--dt", 1, "--noise", "fit", "--exposure", 1, "--out", tmp_path / "m.csv"
    found, said, _ = command("map", data("cell_tracks/tracks.csv.gz"), *words)
    assert found["mean_diffusivity"] == pytest.approx(0.1564, rel=0.15)
    assert "kurtosis" in said
    stored = io.read_map(tmp_path / "m.csv")
    np.testing.assert_array_equal(stored.diffusivity, np.array(found["diffusivity"], float))
    assert stored.noise == found["noise"]


@pytest.mark.slow
@pytest.mark.optimised
def test_two_states_on_a_drifting_stage(tmp_path):
    mixture = instruments.Mixture(microscope.flat, microscope.flat, slow=0.0)
    movie = instruments.drifting(mixture.tracks(1500), 30, speed=0.01)
    rows = np.c_[np.arange(15_000) // 10, movie.times.ravel(), movie.tracks.reshape(-1, 2)]
    np.savetxt(tmp_path / "t.csv", rows[~np.isnan(rows[:, 2])], header="track t x y")
    words = "--noise fit --exposure 1 --drift fit --states 2 --out".split()  # noqa: SIM905
    files = tmp_path / "m.csv", "--plot", tmp_path / "m.png"
    found, said, _ = command("map", tmp_path / "t.csv", *words, *files)
    assert (said, found["states"]["verdict"]) == (
        "",
        "two states describe them better, and suffice",
    )
    for name, truth in (("slow_share", 0.5), ("slow_diffusivity", 0), ("mean_diffusivity", 0.5)):
        assert abs(found[name] - truth) < 3.5 * found[f"{name}_stderr"] < 0.06
    np.testing.assert_allclose(found["drift"], movie.drift, atol=0.05)
    stored = io.read_map(tmp_path / "m.csv").slow_fraction
    np.testing.assert_array_equal(stored, np.array(found["slow_fraction"], float))


@pytest.mark.slow
@pytest.mark.optimised
def test_a_map_keeps_what_its_file_says_of_averaging_and_of_a_bias(tmp_path):
    """Each frame is a mean since the last. Taken as instants, they give two thirds of D = 1."""
    rng = np.random.default_rng(0)
    fine = np.cumsum(rng.normal(0, 0.1**0.5, (20 * 6000, 2)), axis=0)
    frames = np.abs((fine + 30) % 60 - 30).reshape(-1, 20, 2).mean(axis=1)
    rows = np.c_[np.arange(6000), frames, np.ones(6000)]
    legends = (f'@ s{i} legend "{name}"' for i, name in enumerate(["x", "y", "metad.bias"]))
    header = "\n".join(['@ title "Pull Average COM"', '@ xaxis label "Time (ps)"', *legends])
    np.savetxt(tmp_path / "t.xvg", rows, header=header, comments="")
    found, _, _ = command("map", tmp_path / "t.xvg")
    assert abs(found["mean_diffusivity"] - 1) < 3.5 * found["mean_diffusivity_stderr"] < 0.15
    assert "undeclared_bias" in [doubt["code"] for doubt in found["doubts"]]
