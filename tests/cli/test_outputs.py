"""The files that the commands write."""

import gzip
import os
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxmh
from jaxmh import calibrate, io, plot
from jaxmh.cli import fit, main, output
from jaxmh.io import tracks, writing
from jaxmh.io.track_steps import Clocks
from tests.full_disk import files_limited_to

SIMULATE = ["simulate", "p.csv", "--x0", "0.5", "--time", "1", "--dt", "1", "--paths", "50"]
ENDS = np.linspace(0, 1, 50, dtype=np.float32)
pytestmark = pytest.mark.skipif(os.name != "posix", reason="It needs links and modes.")


@pytest.fixture(autouse=True)
def _folder_and_known_paths(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("p.csv").write_text("x,D\n0.0,1.0\n1.0,1.0\n")
    paths = SimpleNamespace(x=ENDS, acceptance=np.ones(50))
    monkeypatch.setattr(jaxmh, "simulate", lambda *_, **__: paths)


@pytest.mark.parametrize("option", ["--out", "--plot"])
@pytest.mark.parametrize("command", [SIMULATE, ["fit", "p.csv"], ["map", "p.csv"]])
def test_a_read_only_output_is_refused_before_the_input_is_read(command, option, capsys):
    os.remove("p.csv")
    Path("a.png").touch(0o444)
    assert main([*command, option, "a.png"]) == 1
    assert "a.png: is read-only" in capsys.readouterr().err


def text(path):
    return np.loadtxt(path, np.float32, skiprows=1)


def packed_npy(path):
    with gzip.open(path) as file:
        return np.load(file)


@pytest.mark.parametrize(
    ("name", "target", "load"),
    [
        ("x.npy", "b.txt", np.load),
        ("x.NPY", "b", np.load),
        ("x.npy.gz", "b", packed_npy),
        ("x.txt", "b.npy", text),
        ("x.txt", "b.gz", text),
        ("x.txt.gz", "b", text),
        ("x.bz2", "b", text),
        ("x.xz", "b", text),
    ],
)
def test_positions_take_the_format_of_the_name_given(name, target, load):
    os.symlink(target, name)
    assert main([*SIMULATE, "--out", name]) == 0
    np.testing.assert_array_equal(load(name), ENDS)


@pytest.mark.parametrize(
    ("name", "target", "start"),
    [("a.png", "b.pdf", b"\x89PNG"), ("a.PDF", "b", b"%PDF"), ("a.svg", "b.dat", b"<?xml")],
)
def test_a_plot_takes_the_format_of_the_name_given(name, target, start):
    os.symlink(target, name)
    assert main([*SIMULATE, "--plot", name]) == 0
    assert Path(target).read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("out", "plot", "room", "named"),
    [
        ("x.npy", "a.png", 200, "x.npy"),
        ("x.txt", "a.png", 200, "x.txt"),
        ("x.txt", "a.png", 2000, "a.png"),
        ("x.txt", "a.pdf", 2000, "a.pdf"),
        ("x.txt", "a.svg", 2000, "a.svg"),
    ],
)
def test_a_failed_write_is_named_and_replaces_neither_output(
    out, plot, room, named, capsys, monkeypatch
):
    Path(out).write_text("old")
    monkeypatch.setattr(writing, "write", files_limited_to(room)(writing.write))
    status = main([*SIMULATE, "--out", out, "--plot", plot])
    said = f"jaxmh: error: {named}: Could not be written: File too large.\n"
    assert (status, capsys.readouterr().err) == (1, said)
    assert (sorted(os.listdir()), Path(out).read_text()) == (["p.csv", out], "old")


def test_a_unit_from_a_header_stays_text_in_a_plot():
    Path("p.csv").write_text("x ($\\nosuch$\x1b<b>),D\n0.0,1.0\n1.0,1.0\n")
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        assert main([*SIMULATE, "--plot", "a.svg"]) == 0
    assert "x ($\\nosuch$ <b>)" in ElementTree.parse("a.svg").getroot().itertext()
    with matplotlib.rc_context({"text.usetex": True}):
        ax = plot.free_energy(io.read_profile("p.csv"), ax=Figure().subplots())
    assert (ax.xaxis.label.get_usetex(), ax.yaxis.label.get_usetex()) == (False, True)


@pytest.mark.parametrize("stride", [1, 500])
def test_the_summary_says_how_many_of_a_programs_steps_lie_between_frames(tmp_path, stride):
    rows = np.c_[stride * np.arange(5), [0.1, 0.4, 0.2, 0.3, 0.7]]
    np.savetxt(tmp_path / "a.colvars.traj", rows, header="step z")
    read = tracks.read_with_report([tmp_path / "a.colvars.traj"], [None], Clocks(0.002, None, None))
    assert ("each of which spans 500" in output.sizes(read).lines[0]) == (stride == 500)


def test_what_rounding_left_of_a_0_in_f_is_printed_as_0():
    x, energy = np.arange(3.0), np.array([2.2e-16, -2.2e-16, 1e-3])
    errors = {"diffusivity_stderr": np.full(3, 0.1), "free_energy_stderr": np.full(3, 0.1)}
    profile = calibrate.Profile(x=x, diffusivity=1 + x, free_energy=energy, **errors)
    assert {row.split()[3] for row in fit._table(profile)[2:]} == {"0", "0.001"}
