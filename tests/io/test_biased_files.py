"""The files of biased runs, as GROMACS, PLUMED and Colvars write them and as people save them."""

import functools
from contextlib import nullcontext

import numpy as np
import pytest

from jaxmh import io
from jaxmh.io import bias_units, free_energy, tracks
from jaxmh.io.extras import Extra
from jaxmh.io.track_steps import Clocks

KJ = {"energy_unit": "kJ/mol", "temperature": 300}
KT = 2.494339  # In kJ/mol.
X = np.array([1.02, 0.97, 1.01, 0.94, 1.05, 1.0])
SAVED = [(" ", "\n"), ("\t", "\r\n"), (",", "\n"), (";", "\r")]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def save(name, header, *columns, saved=SAVED[0]):
    separator, end = saved
    rows = (separator.join(f"{value:.10g}" for value in row) for row in zip(*columns, strict=True))
    with open(name, "w", newline="") as file:
        file.write(end.join([*header.split("\n"), *rows, ""]))
    return name


def xvg(label, *columns, title="Pull COM", legends=(), saved=SAVED[0], name="w.xvg"):
    header = f'@    title "{title}"\n@    xaxis  label "Time (ps)"\n@    yaxis  label "{label}"'
    header += "".join(f'\n@ s{i} legend "{legend}"' for i, legend in enumerate(legends))
    return save(name, header, np.arange(len(columns[0])) / 10, *columns, saved=saved)


def window(line, **options):
    return io.read_windows(save("list", line), **KJ | options)


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("title", ["Pull force", "My window"])
def test_a_springs_force_gives_its_position(saved, title):
    xvg("Force (kJ/mol/nm)", 1000 * (1 - X), title=title, saved=saved)
    np.testing.assert_allclose(window("w.xvg 1 1000").frames[:-1], X)
    in_kt = window(f"w.xvg 1 {1000 / KT}", energy_unit="kT")
    np.testing.assert_allclose(in_kt.frames[:-1], X, rtol=1e-6)


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("legends", [(), ("1", "1 ref"), ("1", "2")])
def test_an_angle_and_its_torque(saved, legends):
    angle = 60 * X
    for label, values in (
        ("Position (nm, deg)", angle),
        ("Force (kJ/mol/nm, kJ/mol/rad)", 500 * np.radians(60 - angle)),
    ):
        xvg(label, *[values] * max(1, len(legends)), legends=legends, saved=saved)
        with pytest.warns(UserWarning, match="named '2'") if "2" in legends else nullcontext():
            data = window("w.xvg 60 500", spring_per="radian", column=2)
        np.testing.assert_allclose(data.frames[:-1], angle)
        assert float(data.bias(70.0, 0)) == pytest.approx(250 * np.radians(10) ** 2 / KT, 1e-5)


@pytest.mark.parametrize("legends", [["1"], ["1", "2"]])
def test_a_force_that_may_be_a_torque_needs_to_be_told(legends):
    xvg("Force (kJ/mol/nm, kJ/mol/rad)", *[X] * len(legends), legends=legends)
    with pytest.raises(ValueError, match="spring_per=radian"):
        window("w.xvg 60 500", column=len(legends) + 1)


@pytest.mark.parametrize("saved", SAVED)
def test_the_title_says_that_frames_are_averaged(saved):
    xvg("Position (nm)", X, title="Pull Average COM", saved=saved)
    assert window("w.xvg 1 1000").is_sharpened
    assert not window("w.xvg 1 1000", exposure=0).is_sharpened
    with pytest.warns(UserWarning, match="Pass exposure=1"):
        io.read_tracks("w.xvg")
    xvg("Position (nm)", X, name="plain.xvg")
    with pytest.raises(ValueError, match=r"that of plain\.xvg does not"):
        window("w.xvg 1 1000\nplain.xvg 1.1 1000")


@pytest.mark.parametrize("numbers", ["0 -1.5 1 1", "0 1.5 1 1", "0 1.5 1 1 10 300"])
def test_a_list_for_two_coordinates_is_named(numbers):
    with pytest.raises(ValueError, match="two coordinates"):
        window(f"{xvg('Position (nm)', X)} {numbers}")


def test_windows_are_sought_beside_the_list_and_then_in_the_working_folder(folder):
    (folder / "runs").mkdir()
    save("runs/list", f"{xvg('Position (nm)', X)} 1 1000")
    np.testing.assert_allclose(io.read_windows("runs/list", **KJ).frames[:-1], X)
    xvg("Position (nm)", X + 0.1, name="runs/w.xvg")
    with pytest.warns(UserWarning, match="not w.xvg in the working folder"):
        np.testing.assert_allclose(io.read_windows("runs/list", **KJ).frames[:-1], X + 0.1)


def read(name, role=None, columns=(), given="kJ/mol", column=None, dt=None):
    to_kt = bias_units.force_to_kt if role == "force" else bias_units.energy_to_kt
    extra = role and Extra(role, columns, functools.partial(to_kt, given=given, temperature=300))
    return tracks.read_with_report([name], [column], Clocks(dt), extra)


@pytest.mark.parametrize(
    ("heading", "given", "in_kj_per_angstrom"),
    [
        ("f", "kJ/mol", 1),
        ("f (kJ/mol/nm)", "kJ/mol", 0.1),
        ("f [kcal mol^-1 A^-1]", None, 4.184),
        ("f (kJ/(mol nm))", None, 0.1),
        ("f_kJ_mol_nm", None, 0.1),
        ("f (pN)", None, 0.0602214),
        ("f_pN", "kJ/mol", 0.0602214),
        ("f (eV/A)", "eV", 96.48533),
    ],
)
def test_the_unit_of_a_force_is_honoured(heading, given, in_kj_per_angstrom):
    name = save("f.csv", f"time (ps),z (A),{heading}", range(6), X, X, saved=SAVED[2])
    (found,) = read(name, "force", [3 if "_" in heading else "f"], given).extras
    np.testing.assert_allclose(found, X * in_kj_per_angstrom / KT, rtol=1e-5)


@pytest.mark.parametrize(
    ("header", "role", "message"),
    [
        ("z (A),f (kcal/mol/A)", "force", "gives kcal.*not kJ/mol"),
        ("z (A),f (kJ/mol)", "force", "is no force"),
        ("z (A),f (nm/ps)", "force", "is no force"),
        ("z (deg),f (kJ/mol/nm)", "force", "does not convert"),
        ("z,f (pN)", "force", "the file does not state"),
        ("z,V (kJ/mol/nm)", "bias", "is no energy"),
        ("z,V (eV)", "bias", "gives eV"),
        ("z,opes.bias", "force", "energy of a bias.*--bias-column"),
        ("z,metad.work", "bias", "the work done"),
        ("z,fa_z", "bias", "--force-column"),
        ("z,x0_z", "force", "centre of a spring"),
    ],
)
def test_a_column_that_is_not_what_it_is_given_as_is_refused(header, role, message):
    name = save("f.csv", f"time,{header}", range(6), X, X, saved=SAVED[2])
    with pytest.raises(ValueError, match=message):
        read(name, role, [3])


@pytest.mark.parametrize(
    "header",
    [
        *(f"#! FIELDS step d m.{c}" for c in ("bias", "rbias", "work", "force2", "d_cntr", "rct")),
        *(f"# step d {name}" for name in ("E_meta", "fa_d", "x0_d", "W_pull", "ref_d")),
        "step d x0_d",
    ],
)
def test_a_report_of_a_bias_is_no_clock_and_no_position(header):
    name, report = save("run", header, range(6), X, np.arange(6) + 1), header.split()[-1]
    with pytest.raises(ValueError, match="holds no times"):
        read(name)
    found = read(name, dt=1.0)
    np.testing.assert_allclose(found.tracks.positions[0], X)
    assert [code for code, _ in found.doubts] == ["undeclared_bias"]
    with pytest.raises(ValueError, match="not a position"):
        read(name, column=report, dt=1.0)
    with pytest.warns(UserWarning, match="was biased"):  # So a program can still read its values.
        assert io.read_tracks(name, column=report, dt=1.0).positions[0][-1] == 6


def test_biases_are_added_up_and_one_that_is_left_out_is_named():
    name = save("COLVAR", "#! FIELDS time d m.bias m.rbias wall.bias", range(6), X, X, X - 1, 2 * X)
    both = read(name, "bias", ["m.bias", "wall.bias"])
    np.testing.assert_allclose(both.extras[0], 3 * X / KT, rtol=1e-6)
    assert not both.doubts
    assert "wall.bias" in read(name, "bias", ["m.rbias"]).doubts[0].message
    with pytest.raises(ValueError, match="the same bias"):
        read(name, "bias", ["m.bias", "m.rbias"])


def test_an_unused_clock_whose_gaps_are_only_rounding():
    x = np.random.default_rng(0).normal(size=30_000)
    times = np.array([float(f"{t:.5g}") for t in np.arange(len(x)) / 145])
    (track,) = io.read_tracks(save("trap", "", x, times), column=1, dt=1 / 145).positions
    assert len(track) == len(x)
    with pytest.raises(ValueError, match="looks like a clock, with gaps"):
        io.read_tracks(save("trap", "", x, times + (times > 9)), column=1, dt=1 / 145)


def test_a_current_with_no_unit_draws_a_warning():
    name = save("sea.csv", "depth Kz w", range(6), X, X)
    with pytest.warns(UserWarning, match="If it is a current"):
        np.testing.assert_allclose(io.read_profile(name).free_energy, X)
    assert io.read_profile(name, free_energy_column="w").free_energy.any()


def wham(empty, noise=0.05, saved=SAVED[0]):
    """F as `gmx wham` writes it, with these bins empty."""
    x = np.linspace(0, 4, 100)
    energy = 10 * np.exp(-8 * (x - 2) ** 2).round(3) + np.random.default_rng(0).normal(
        0, noise, 100
    )
    energy[empty] = 0.5
    header = '@ xaxis label "z (nm)"\n@ yaxis label "E (kJ mol\\S-1\\N)"'
    return free_energy.read_free_energy(
        save("profile.xvg", header, x, energy, saved=saved), None, None, None, 300
    )


@pytest.mark.parametrize("saved", SAVED)
def test_the_empty_bins_of_gmx_wham(saved):
    assert len(wham(np.r_[:15, 95:100], saved=saved).x) == 80
    with pytest.raises(ValueError, match="unknown in 14 bins in a row"):
        wham(np.r_[43:57], saved=saved)
    with pytest.warns(UserWarning, match="unknown in 2 inner bins"):
        wham([20, 50], saved=saved)
    assert len(wham([], noise=0, saved=saved).x) == 100  # A formula may be level.


def test_a_stray_bin_at_the_rim_is_not_the_bulk():
    free = wham([])
    free.energy[:2] -= 0.5
    profile = io.read_profile(save("d.csv", "z(nm) D", [0.09, 4], [1, 1]))
    with pytest.warns(UserWarning, match="2 bins at the ends stray"):
        assert abs(free_energy.combine(profile, free).free_energy[0]) < 0.06
