"""The roles and the units of a profile's columns."""

import numpy as np
import pytest

from jaxmh import io
from jaxmh.calibrate import Profile

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TWO, THREE = "0.0,2.0\n1.0,2.0\n2.0,2.0\n", "0.0,2.0,1.0\n1.0,2.0,3.0\n2.0,2.0,1.0\n"


@pytest.mark.parametrize(
    ("header", "factor", "unit"),
    [
        ("z(A),D(cm^2/s)", 1e16, "angstrom^2/s"),
        ("z [nm],D(z) [\u00c5\u00b2/ps]", 1e-2, "nm^2/ps"),
        ("z_nm,D_cm2_s", 1e14, "nm^2/s"),
        ("z/nm,D/(cm^2/s)", 1e14, "nm^2/s"),
        ("Z (NM),D (1E-5 CM^2/S)", 1e9, "nm^2/s"),
        ("z (nm),D (\u00d710\u207b\u2075 cm\u00b2 s\u207b\u00b9)", 1e9, "nm^2/s"),
        ("z,D\nmicrons,m2/s", 1e12, "um^2/s"),
        ("# z is in km, and D in m2/day.\nz,D", 1e-6, "km^2/day"),
        ("# z in nm, D in A^2/ns", 1e-2, "nm^2/ns"),
        ("phi (deg),D (rad^2/ps)", (180 / np.pi) ** 2, "deg^2/ps"),
        ("x (px),D (pixel^2/frame)", 1, "pixel^2/frame"),
        ("x (sigma),D (sigma^2/tau)", 1, "sigma^2/tau"),
        ("x (a.u.),D(x)", 1, None),
        ("x (nm),D_m", 1, None),
        ("z/a,D/D0", 1, None),
        ("z/um,D(z)/(nm^2/ns)", 1e-6, "um^2/ns"),
    ],
)
def test_d_is_converted_to_the_positions_length(write, header, factor, unit):
    profile = io.read_profile(write(f"{header}\n{TWO}"))
    np.testing.assert_allclose(profile.diffusivity, 2 * factor, rtol=1e-12)
    assert (profile.diffusivity_unit, profile.x.tolist()) == (unit, [0, 1, 2])


def test_units_as_arguments(write):
    path = write(f"z,D (cm^2/s)\n{TWO}")
    with pytest.warns(UserWarning, match="taken to be in cm.*--position-unit"):
        assert io.read_profile(path).diffusivity[0] == 2
    assert io.read_profile(path, position_unit="mm").diffusivity[0] == pytest.approx(200)
    with pytest.raises(ValueError, match=r"in cm\^2/s, not in m\^2/s"):
        io.read_profile(path, position_unit="mm", diffusivity_unit="m^2/s")


@pytest.mark.parametrize(
    ("name", "kt"), [("W (kcal/mol)", 0.596161), ("F_eV", 0.0258520), ("A [J/mol]", 2494.339)]
)
def test_energies(write, name, kt):
    energy = io.read_profile(write(f"z,D,{name}\n{THREE}"), temperature=300).free_energy
    np.testing.assert_allclose(energy * kt, [1, 3, 1], rtol=1e-5)


@pytest.mark.parametrize("name", ["u (m/s)", "w [cm s-1]", "w_m_s", "T (\u00b0C)", "f (1/s)"])
def test_a_column_that_is_no_energy_is_not_f(write, name):
    assert not io.read_profile(write(f"depth,Kz,{name}\n{THREE}")).free_energy.any()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("#  xi   A(xi)\n" + TWO.replace(",", " "), "no column for D"),
        ("# z [nm] free energy [kJ/mol]\n" + TWO.replace(",", " "), "no column for D"),
        ("# The PMF from 20 windows\n" + TWO, "no column for D"),
        ("# 1\n#  -0.5  1.0  3  0\n\n" + TWO.replace(",", " "), "no column for D"),
        ('@ xaxis label "z"\n@ yaxis label "E (kJ/mol)"\n' + TWO, "no column for D"),
        (f"z (m),K (m/s)\n{TWO}", r"The unit of column 2 .* does not fit"),
        (f"x (px),D (um^2/s)\n{TWO}", "cannot be converted"),
        (f"z (nm),D*1e5 (cm^2/s)\n{TWO}", "could multiply or divide"),
        (f"z,D,F (kcal)\n{THREE}", "is not kT or an energy"),
        (f"z,D,-F/kT\n{THREE}", "a negative or a logarithm"),
        (f"z,D_log10\n{TWO}", "a negative or a logarithm"),
        (f"# energies in kJ/mol\nz,D,F\n{THREE}", "speaks of kJ/mol.*--energy-unit"),
        (f"z,D,F (K)\n{THREE}", "needs a temperature"),
        ("bin,center,D\n1,5.0,1.0\n2,10.0,2.0\n", "could be the position.*--position-column"),
        (f"z,D,K\n{THREE}", "two columns for D.*--diffusivity-column"),
        (f"z,K,density (kg/m3)\n{THREE}", "mass density.*--density-column"),
        ("z,K,rho\n0,1.0,1022.1\n5,1.0,1023.5\n", "mass density"),
    ],
)
def test_what_is_in_doubt_is_asked(write, content, message):
    with pytest.raises(ValueError, match=message):
        io.read_profile(write(content))


@pytest.mark.parametrize("unit", ["M", "mM", "uM", "\u00b5M", "nM"])
def test_a_molar_rho_is_not_taken_for_a_length(write, unit):
    profile = io.read_profile(write(f"z,D,rho ({unit})\n{THREE}"))
    np.testing.assert_allclose(np.exp(-profile.free_energy), [1, 3, 1])


def test_a_molar_column_of_another_name_is_asked_about(write):
    with pytest.raises(ValueError, match="is not understood"):
        io.read_profile(write(f"z,D,concentration (uM)\n{THREE}"))
    assert not io.read_profile(write(f"z,D,radius (um)\n{THREE}")).free_energy.any()


def test_a_noted_period_needs_no_leading_zero(write):
    assert io.read_profile(write("# period: .5\nx,D\n0.0,1.0\n0.2,1.0\n0.4,1.0\n")).period == 0.5


def test_columns_as_arguments(write):
    unnamed = io.read_profile(write(THREE), diffusivity_column=3, free_energy_column=2)
    assert (unnamed.diffusivity.tolist(), unnamed.free_energy[0]) == ([1, 3, 1], 2)
    water = write(f"z,K,density (kg/m3)\n{THREE}")
    assert not io.read_profile(water, density_column="none").free_energy.any()
    assert io.read_profile(water, density_column="density").free_energy[1] == -np.log(3)


def test_an_option_with_no_effect_draws_a_warning(write):
    with pytest.warns(UserWarning, match="no column for F.*no effect"):
        io.read_profile(write(f"z,D\n{TWO}"), energy_unit="kJ/mol", temperature=300)
    with pytest.warns(UserWarning, match="temperature had no effect"):
        io.read_profile(write(f"z,D,F (kT)\n{THREE}"), temperature=300)


def test_a_profile_with_no_d_reads_back(tmp_path):
    x, path = np.arange(4.0), tmp_path / "p.csv"
    profile = Profile(
        x=x,
        diffusivity=x * np.nan,
        free_energy=x / 3,
        diffusivity_stderr=x + np.inf,
        free_energy_stderr=x / 7,
        diffusivity_bound=1 / 3,
        length_unit="nm",
        time_unit="ps",
    )
    io.write_profile(path, profile)
    np.testing.assert_equal(vars(io.read_profile(path)), vars(profile))
    with pytest.raises(ValueError, match=r"not written.*negative"):
        io.write_profile(path, Profile(x=x, diffusivity=-x, free_energy=x))
    assert io.read_profile(path).length_unit == "nm"
