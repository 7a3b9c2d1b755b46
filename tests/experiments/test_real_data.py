"""The fits to public data, against what their authors found."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from experiments.field import calibration, umbrella
from jaxmh import io


@pytest.mark.slow
def test_hexadecane_with_mcdiffs_basis_and_lattice(data):
    log_likelihood, d_off, f_off, _ = calibration.cosine_fit(data("hexadecane_water"), 1)
    assert log_likelihood == pytest.approx(-14025001.5, abs=0.1)
    assert d_off < 0.01
    assert f_off < 0.05


@pytest.mark.slow
def test_hexadecane_with_and_without_symmetry(data):
    """mcdiff's profile is symmetric by construction. The counts are not, and F follows them."""
    folder = data("hexadecane_water")
    free, symmetric = calibration.hexadecane(folder, Figure().subplots(1, 2))
    assert symmetric[1] < 0.15
    visits = io.read_counts(folder / "transitions.merge.dat").counts[0].sum(axis=0)
    assert 0.15 < free[1] < np.abs(np.log(visits / visits[::-1])).max() / 2 + 0.15


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore:Successive steps are correlated by 0.0")  # A slight blur.
def test_the_colloid(data):
    difference, length, density, steps = calibration.colloid(
        data("colloid_near_wall"), Figure().subplots(4)
    ).values()
    assert difference < 0.15
    assert length == pytest.approx(0.53, rel=0.1)
    assert max(density, steps) < 0.04
    bulk = calibration.bulk_diffusivity(data("colloid_near_wall"))
    assert bulk.converged
    assert bulk.params["D0"] == pytest.approx(0.14, rel=0.1)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_torsion_agrees_with_mbar(data):
    off, found, said, _ = umbrella.torsion(data("umbrella_chi").resolve())
    assert off < 0.5
    assert "uncorrelated" in said
    assert found["permeability"] is None


@pytest.mark.slow
@pytest.mark.optimised
def test_methanol_has_memory(data):
    found, said, _ = umbrella.methanol_window(data("amber_window").resolve())
    assert "no plateau" in said
    cuts, values = (found["windows"][0][name] for name in ("hummer_cuts", "hummer_by_cut"))
    integrals = np.interp([1, 10, 50], cuts, values) * umbrella.IN_CM2_PER_S
    np.testing.assert_allclose(integrals, [4.8e-5, 1.2e-5, 5.2e-6], rtol=0.03)
