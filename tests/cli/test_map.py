"""`jaxmh map`."""

import numpy as np
import pytest

from jaxmh import io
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
