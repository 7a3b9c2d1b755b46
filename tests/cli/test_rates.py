import json

import numpy as np
import pytest
from scipy import integrate

from jaxmh.cli import main

KCAL, KJ = 0.596161, 2.494339  # kT at 300 K.
Z = np.linspace(-20, 20, 321)  # In angstroms.


def barrier(z):
    return 4 * np.exp(-z * z / 32)


def rows(*columns):
    return "".join(" ".join(f"{v:.8g}" for v in row) + "\n" for row in zip(*columns, strict=True))


@pytest.fixture
def rates(tmp_path, monkeypatch, capsys):
    """`rates(*words)` is the JSON, or the error, and then the warnings."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "d.dat").write_text("# z(A) D(cm^2/s)\n-20.0 2e-5\n0.0 2e-5\n20.0 2e-5\n")

    def run(*words, f=None, profile="d.dat"):
        if f is not None:
            (tmp_path / "f.dat").write_text(f)
            words = (*words, "--free-energy", "f.dat")
        status = main(["rates", profile, "--json", *words])
        out, err = capsys.readouterr()
        return (err, "") if status else (json.loads(out), err)

    return run


def test_a_flat_layer(rates):
    result, warned = rates("--passage", "-2e1", "2e1")
    length, d = 40e-8, 2e-5
    assert result["permeability"] == pytest.approx(d / length, rel=1e-6)
    assert result["relaxation_time"] == pytest.approx(length**2 / (np.pi**2 * d), rel=1e-5)
    assert result["passage_time"] == pytest.approx(length**2 / (2 * d), rel=1e-5)
    assert (result["units"]["permeability"], result["units"]["time"], warned) == ("cm/s", "s", "")


WIDER = np.concatenate([[-20.25, -20.125], Z, [20.125]])
FORMS = {
    "gmx wham": (
        '@ title "Umbrella potential"\n@ xaxis label "\\xx\\f{} (nm)"\n'
        '@ yaxis label "E (kJ mol\\S-1\\N)"\n@TYPE xy\n' + rows(Z / 10, KJ * barrier(Z)),
        [],
    ),
    "gmx wham with error bars": (
        '@ xaxis label "\\xx\\f{} (nm)"\n@ yaxis label "E (kcal mol\\S-1\\N)"\n@TYPE xydy\n'
        + rows(Z / 10, KCAL * barrier(Z), 0 * Z + 0.1),
        [],
    ),
    "Colvars": ("#   xi    A(xi)\n" + rows(Z, KCAL * barrier(Z)), ["--energy-unit", "kcal/mol"]),
    "a Colvars grid": (
        "# 1\n#  -20.0625  0.125  321  0\n\n" + rows(Z, KCAL * barrier(Z)),
        ["--energy-unit", "kcal/mol"],
    ),
    "PLUMED": (
        "#! FIELDS d file.free der_d\n#! SET min_d -2\n#! SET max_d 2\n#! SET nbins_d 321\n"
        "#! SET periodic_d false\n" + rows(Z / 10, KJ * barrier(Z) - 30, Z),
        ["--energy-unit", "kJ/mol", "--free-energy-position-unit", "nm"],
    ),
    "Grossfield": (
        "#Coor\t\tFree\t+/-\t\tProb\t\t+/-\n"
        + rows(
            WIDER, np.where(abs(WIDER) > 20, np.inf, KCAL * barrier(WIDER)), *[WIDER * np.nan] * 3
        ).replace(" ", "\t")
        + "#Window\t\tFree\t+/-\t\n#0\t0.000000\t0.000000\n#1\t0.41\t0.000000\n",
        ["--energy-unit", "kcal/mol"],
    ),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_f_from_a_file_of_its_own(rates, form):
    content, words = FORMS[form]
    result, warned = rates("--temperature", "300", *words, f=content)
    resistance = (
        integrate.quad(lambda z: np.exp(barrier(z) - barrier(20)), -20, 20)[0] * 1e-8 / 2e-5
    )
    assert (result["permeability"], warned) == (pytest.approx(1 / resistance, rel=1e-3), "")
    assert result["period"] is None


@pytest.mark.slow
def test_doubts_about_a_file_of_f(rates):
    energy = barrier(Z)
    assert "Give --energy-unit" in rates(f=FORMS["Colvars"][0])[0]
    assert "different units" in rates(f="z F\n" + rows(Z / 10, energy))[0]
    assert (
        "unknown in 15 bins" in rates(f="z F\n" + rows(Z, np.where(abs(Z) < 1, np.inf, energy)))[0]
    )
    assert "interpolated" in rates(f="z F\n" + rows(Z, np.where(Z == 1, np.inf, energy)))[1]
    warned = rates(f="z F\n" + rows(Z[160:], energy[160:]))[1]
    assert "for 0 to 20 alone" in warned
    assert "--reference" in warned
    assert "say which column is F" in rates(f="z probability\n" + rows(Z, np.exp(-energy)))[0]
    indexed = ",z,F\n" + rows(np.arange(len(Z)), Z, energy).replace(" ", ",")
    assert (
        rates(f=indexed)[0]["permeability"] == rates(f="z F\n" + rows(Z, energy))[0]["permeability"]
    )
    two_variables = "#! FIELDS a b file.free\n" + rows(Z, Z, energy)
    assert "several variables" in rates(f=two_variables)[0]


@pytest.mark.slow
def test_a_periodic_f_on_a_shifted_grid(rates, tmp_path):
    """With `F = cos x` and D = 1, the resistance of a period is `2 pi I0(1)`."""
    (tmp_path / "ring.dat").write_text("x D\n" + rows(np.arange(8) * np.pi / 4, np.ones(8)))
    x = np.linspace(-np.pi, np.pi, 400, endpoint=False)
    header = "#! FIELDS a file.free\n#! SET min_a -pi\n#! SET max_a pi\n#! SET periodic_a true\n"
    words = "--energy-unit", "kT", "--reference", "0"
    result, _ = rates(*words, f=header + rows(x, np.cos(x)), profile="ring.dat")
    assert result["permeability"] == pytest.approx(np.e / (2 * np.pi * np.i0(1)), rel=1e-4)


def test_the_period_of_f_is_converted_with_its_position_and_joins_the_ends_of_d(rates, tmp_path):
    """F is flat, and D runs linearly from d to 3 d and back, so 1 / D has the mean `ln(3) / 2d`."""
    (tmp_path / "ring.dat").write_text(
        "z(A) D(cm^2/s)\n" + rows([0, 10, 20, 30], [1e-4, 2e-4, 3e-4, 2e-4])
    )
    z = np.arange(40) / 10
    header = "#! FIELDS z file.free\n#! SET min_z 0\n#! SET max_z 4\n#! SET periodic_z true\n"
    words = "--energy-unit", "kT", "--free-energy-position-unit", "nm"
    result, _ = rates(*words, f=header + rows(z, 0 * z), profile="ring.dat")
    assert result["period"] == pytest.approx(40)
    assert result["permeability"] == pytest.approx(2e-4 / (40e-8 * np.log(3)), rel=1e-4)


def test_a_profile_with_no_d_is_refused(rates, tmp_path):
    (tmp_path / "p.csv").write_text("# jaxmh profile format: 1\nx,D,F\n0.0,nan,1.0\n1.0,nan,2.0\n")
    assert "D is unknown" in rates(profile="p.csv")[0]
