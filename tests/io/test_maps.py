"""Maps in files, and tracks as the command for maps reads them."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest

from jaxmh import io
from jaxmh.calibrate import Map, Profile
from jaxmh.io.extras import Extra
from jaxmh.io.track_columns import PlainAxis
from jaxmh.io.track_steps import Clocks
from jaxmh.io.tracks import read_with_report

STORED = Path(__file__).with_name("map-v1.csv")
TABLE = np.array([[0.1, 0.2, np.nan], [1 / 3, 0.5, 0.6]])
MAP = Map(
    x=np.array([0.25, 0.75]),
    y=np.array([-1.0, 0.0, 1.0]),
    diffusivity=TABLE,
    free_energy=2 * TABLE,
    diffusivity_stderr=TABLE / 10,
    free_energy_stderr=np.where(TABLE > 0.55, np.inf, TABLE),
    noise=0.03,
    noise_stderr=0.001,
    periodic=(False, True),
    length_unit="um",
    time_unit="s",
)


def test_a_map_of_format_1_opens_whole(tmp_path):
    io.write_map(tmp_path / "m.csv", MAP)
    for path in (STORED, tmp_path / "m.csv"):
        np.testing.assert_equal(dataclasses.asdict(io.read_map(path)), dataclasses.asdict(MAP))


def test_a_map_of_format_2_opens_whole_and_format_1_is_written_where_it_suffices(tmp_path):
    slow = {"diffusivity": 0.01, "share": 1 / 3, "fraction": TABLE}
    fields = {
        f"slow_{n}{end}": v * f for n, v in slow.items() for end, f in (("", 1), ("_stderr", 0.1))
    }
    for fitted, stored in (
        (MAP, STORED),
        (dataclasses.replace(MAP, **fields), STORED.with_stem("map-v2")),
    ):
        io.write_map(tmp_path / "m.csv", fitted)
        assert (tmp_path / "m.csv").read_text() == stored.read_text()
        np.testing.assert_equal(dataclasses.asdict(io.read_map(stored)), dataclasses.asdict(fitted))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format: 1", "format: 3", "newer jaxmh"),
        ("format: 1", "format: 2", "no line `# slow diffusivity`"),
        ("0.06,inf", "0.06,", "F_stderr.*missing"),
        ("# jaxmh map format: 1\n", "", "no map of ours"),
        ("0.75,0.0,", "0.75,1.0,", "do not fill an even grid"),
        ("0.75,0.0,0.5,", "0.75,0.0,-0.5,", "line 13.*impossible"),
    ],
)
def test_a_damaged_map(tmp_path, old, new, message):
    (tmp_path / "m.csv").write_text(STORED.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        io.read_map(tmp_path / "m.csv")


def test_a_profile_keeps_its_noise(tmp_path):
    x = np.arange(1.0, 4)
    profile = Profile(x=x, diffusivity=x, free_energy=x, noise=0.03, noise_stderr=0.0)
    io.write_profile(tmp_path / "p.csv", profile)
    read = io.read_profile(tmp_path / "p.csv")
    assert (read.noise, read.noise_stderr) == (0.03, 0.0)


def test_plain_names_errors_and_missed_frames(tmp_path):
    frames = [(1, 0), (1, 1), (1, 3), (1, 4), (1, 20), (1, 21), (2, 23), (2, 24)]
    rows = "".join(f"{track},{n},{n}.5,-{n}.5,0.{n + 1}\n" for track, n in frames)
    (tmp_path / "t.csv").write_text("TRACK_ID,FRAME,POSITION_Y,xPos,error\n" + rows)
    axes = [PlainAxis("x"), PlainAxis("y")]
    read = read_with_report([tmp_path / "t.csv"], [axes], Clocks(1.0), Extra("noise", ["error"]))
    tracks, errors = (read.across_gaps(each) for each in (read.tracks.positions, read.extras))
    assert list(map(len, tracks)) == [5, 2, 2]
    np.testing.assert_equal(tracks[0][:, 0], [-0.5, -1.5, np.nan, -3.5, -4.5])
    np.testing.assert_equal(errors[0], [0.1, 0.2, np.nan, 0.4, 0.5])
    with pytest.raises(ValueError, match=r"which column is z \(--z\)"):
        read_with_report([tmp_path / "t.csv"], [[PlainAxis("z")]], Clocks(1.0))
