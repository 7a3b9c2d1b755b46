"""`jaxmh fit` on umbrella windows and on recorded forces."""

import numpy as np
import pytest

from jaxmh import io
from jaxmh.calibrate.diagnostics import hummer
from jaxmh.cli import main
from problems import biased, umbrella
from problems.commands import command

pytestmark = pytest.mark.optimised

KT = ["--energy-unit", "kT"]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "runs").mkdir()
    (tmp_path / "runs" / "a.dat").write_text("0.0 1.0\n0.1 1.5\n0.2 1.2\n")
    return tmp_path / "runs"


@pytest.mark.parametrize(
    ("text", "words", "message"),
    [
        ("# A remark\n\nb.dat 0 1", KT, "line 3: there is no file runs/b.dat"),
        ("a.dat 0", KT, "line 1: has 2 columns"),
        ("a.dat 0 1,5", KT, "line 1: '1,5' is not a number"),
        ("a.dat 0 -1", KT, "line 1: the spring constant is -1"),
        ("a.dat 0 1\n./a.dat 1 1", KT, "line 2: ./a.dat is on line 1 too"),
        ("a.dat 0 1 5 310", ["--energy-unit", "eV", "--temperature", "300"], "temperature of 310"),
        ("", KT, "lists no window"),
        ("a.dat 0 1", [], "--energy-unit"),
        ("a.dat 0 1", ["--energy-unit", "kJ/mol"], "needs a temperature"),
        ("a.dat 0 1", [*KT, "--spring-per", "nm"], "the files do not state"),
        ("a.dat 0 1", [*KT, "runs/a.dat"], "either the files"),
        ("a.dat 0 1", [*KT, "--out", "runs/a.dat"], "would replace"),
    ],
)
def test_bad_metadata(folder, capsys, text, words, message):
    (folder / "list").write_text(text)
    assert main(["fit", "--windows", "runs/list", *words]) == 1
    assert message in capsys.readouterr().err


def test_an_option_with_no_effect_is_refused(folder, capsys):
    assert main(["fit", "runs/a.dat", "--spring-form", "amber"]) == 1
    assert "--spring-form has no effect without --windows" in capsys.readouterr().err


@pytest.mark.slow
def test_half_a_membrane_with_every_convention_at_once(folder):
    windows = umbrella.Windows(13, 4000, 0.3)
    # In kJ/mol for a width of 0.5 nm, with no factor 1/2, while x is in angstrom.
    constant, lines = windows.stiffness * umbrella.KT / 2 * 5**2, []
    for i, x in list(enumerate(windows.tracks(1)[0]))[6:]:
        rows = np.column_stack([np.arange(len(x)) * windows.dt, x])
        np.savetxt(folder / f"w {i}.dat", rows, "%.4f", header="time(ps) z(angstrom)")
        lines.append(f'"w {i}.dat" {windows.centres[i]} {constant}')
    (folder / "list").write_text("\n".join(lines))
    words = (
        "--windows runs/list --energy-unit kJ/mol --temperature 300 --spring-form amber "
        "--spring-per nm --spring-width 0.5 --symmetric-about 0 --plot fit.png"
    )
    found, said, _ = command("fit", *words.split())
    x = np.array(found["x"])
    exact = 1 / np.trapezoid(np.exp(umbrella.energy(x)) / umbrella.diffusivity(x), x)
    # This seed draws a false alarm, as about one healthy set in 150 does: at the barrier's top its
    # windows disagree by 3.3 times the scatter between sets. Nothing else may be said.
    (warning,) = said.splitlines()
    assert "centred at x = 0 disagrees with its neighbours" in warning
    assert "by 1.12 +- 0.28 kT" in warning
    assert abs(found["permeability"] - exact) < 3.5 * found["permeability_stderr"] < exact
    last = found["windows"][-1]
    assert abs(last["hummer"] - umbrella.diffusivity(12.0)) < 3.5 * last["hummer_stderr"] < 1


@pytest.mark.slow
def test_the_averaged_force_on_a_distance_from_the_middle_of_a_membrane(folder):
    """Each spring pulls on `|z|`, with D = 0.002 and a flat F."""
    rng, centres, z = np.random.default_rng(0), np.arange(6) * 0.075, np.empty((60_000, 6))
    z[-1] = centres
    for i, kick in enumerate(rng.normal(0, 1e-4**0.5, z.shape)):
        z[i] = abs(z[i - 1] - 0.05 / umbrella.KT * (z[i - 1] - centres) + kick)
    header = (
        '@ title "Pull Average force"\n@ xaxis label "Time (ps)"\n@ yaxis label "Force (kJ/mol/nm)"'
    )
    for i, force in enumerate((1000 * (centres - z)).reshape(-1, 10, 6).mean(axis=1).T):
        rows = np.column_stack([np.arange(len(force)) / 4, force])
        np.savetxt(folder / f"{i}.xvg", rows, "%g", header=header, comments="")
    (folder / "list").write_text("".join(f"{i}.xvg {c} 1000\n" for i, c in enumerate(centres)))
    words = "--windows runs/list --energy-unit kJ/mol --temperature 300 --symmetric-about 0"
    found, said, _ = command("fit", *words.split())
    assert said == ""
    assert found["x"][0] == pytest.approx(-found["x"][-1])
    off = np.subtract(found["diffusivity"], 0.002)
    assert np.all(np.abs(off) < 4 * np.array(found["diffusivity_stderr"]))
    exact = 0.002 / np.ptp(found["x"])
    assert abs(found["permeability"] - exact) < 3.5 * found["permeability_stderr"] < exact


def test_a_force_file_is_no_trajectory(folder, capsys):
    (folder / "f.xvg").write_text('@ yaxis label "Force (kJ/mol/nm)"\n0 1.5\n1 2.5\n2 0.5\n')
    assert main(["fit", "runs/f.xvg"]) == 1
    assert "list the file under --windows" in capsys.readouterr().err


def test_hummers_estimate_in_a_spring():
    rng, kept = np.random.default_rng(0), np.exp(-0.1)
    x = np.convolve(rng.normal(0, (1 - kept**2) ** 0.5, 10**5), kept ** np.arange(200), "valid")
    found = hummer.hummer(
        [x[:500], np.where(rng.random(len(x) - 500) < 0.2, np.nan, x[500:])], 0.05
    )
    assert abs(found.value - 2) < 3 * found.stderr < 0.6
    assert np.isnan(hummer.hummer([x[::50]], 2.5).value)
    assert np.isnan(hummer.hummer([biased.inertial(0.2, 0.3, 5000)[0]], 0.3).value)


@pytest.mark.slow
def test_a_column_of_forces(folder):
    rng, x = np.random.default_rng(0), np.zeros(20_000)
    force = np.sign(np.sin(np.arange(len(x)) / 50))  # In kT per length, with D = 0.5 and F flat.
    x[1:] = np.cumsum(0.5 * 0.1 * force + rng.normal(0, 0.1**0.5, len(x)))[:-1]
    rows = np.column_stack([10 * np.arange(len(x)), x % 8, force * umbrella.KT])
    np.savetxt(folder / "run.traj", rows, "%d %.6f %.6f", header="step z fa_z")
    words = "--force-column fa_z --energy-unit kJ/mol --temperature 300 --dt 0.1 --period 8"
    found, said, _ = command("fit", "runs/run.traj", *words.split())
    assert said == ""
    for name, exact in (("diffusivity", 0.5), ("free_energy", np.mean(found["free_energy"]))):
        assert np.all(
            np.abs(np.subtract(found[name], exact)) < 4 * np.array(found[f"{name}_stderr"])
        )


@pytest.mark.parametrize(
    ("conventions", "stiffness"),
    [
        ({"energy_unit": "kT"}, 8),
        ({"energy_unit": "kT", "spring_form": "amber", "spring_width": 4}, 1),
        ({"energy_unit": "kJ/mol", "temperature": 300, "spring_per": "angstrom"}, 800 / 2.49434),
    ],
)
def test_python_reads_windows_in_each_convention(folder, conventions, stiffness):
    (folder / "b.dat").write_text("time(ps) z(nm)\n0.0 1.0\n0.1 1.5\n0.2 1.2\n")
    (folder / "list").write_text("b.dat 1 8")
    data = io.read_windows(folder / "list", lag=2, **conventions)
    assert data.lag_time == pytest.approx(0.2)
    assert float(data.bias(3.0, 0)) == pytest.approx(2 * stiffness, rel=1e-5)
