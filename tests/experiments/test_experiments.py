"""The experiments at their quick size."""

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

from experiments import curves, recover
from experiments.field import surfaces, transport, water_column

pytestmark = pytest.mark.slow


@pytest.mark.optimised
def test_demo(tmp_path):
    chi_square = water_column.demo(tmp_path, quick=True)
    assert chi_square["metropolis"] < water_column.LIMIT < 1000 < chi_square["euler_maruyama"]
    assert (tmp_path / "demo.png").exists()


@pytest.mark.filterwarnings("ignore:.* to another process")
def test_columns_stay_mixed(tmp_path):
    for (column, scheme, dt), chi_square in water_column.columns(tmp_path, quick=True).items():
        if scheme == "metropolis":
            assert chi_square < water_column.LIMIT
        elif column == "stepped" or (scheme, dt) == ("euler_maruyama", 600):
            assert chi_square > water_column.LIMIT


@pytest.mark.filterwarnings("ignore:A barrier")
def test_the_pycnocline_leaks_unless_it_is_a_wall(tmp_path):
    leaks = list(water_column.pycnocline(tmp_path, quick=True).values())
    np.testing.assert_allclose(leaks[:3], [0.026, 0.021, 0.051], atol=4 * np.sqrt(0.05 / 2**15))
    assert leaks[3] == 0


@pytest.mark.exhaustive_after(5)
@pytest.mark.parametrize(
    "problem",
    [
        pytest.param(problem, marks=[pytest.mark.optimised] * (problem is transport.slab))
        for pair in transport.PAIRS.values()
        for problem in pair
    ],
)
def test_transport(problem, data):
    if problem is transport.slab:
        data("hexadecane_water/profile.csv")
    checks = problem(Figure().subplots(), 2**17)
    assert checks
    for name, measured, stderr, exact in checks:
        bias = 0.006 * exact if problem is transport.disk else 0  # That of dt = 0.01.
        assert abs(measured - exact) - bias < 4 * stderr < 0.09 * exact, name


@pytest.mark.exhaustive_after(1)
@pytest.mark.optimised
@pytest.mark.parametrize("problem", [recover.layered, recover.plane])
def test_recovering_d(problem):
    with jax.numpy_dtype_promotion("standard"):  # optax mixes integers and floats.
        (_, values), truth = problem(2**14)
    np.testing.assert_allclose(values[-1], truth, rtol=0.05)


@pytest.mark.exhaustive
def test_surfaces(tmp_path):
    """Each error may be four standard errors beyond the bias that `validation.md` gives."""
    spheres, rates, tensors = surfaces.run(tmp_path, quick=True)
    for errors, bias, holds in (
        (spheres["condensate", "32 steps"], 0.005, True),
        (spheres["condensate", "no surface, 64"], 0.005, False),
        (tensors["adjusted_milstein", 64], 0.009, True),
        (tensors["mala", 64], 0.009, False),
    ):
        assert np.all(np.abs(errors.mean) - bias < 4 * errors.stderr) == holds
        assert np.all(4 * errors.stderr < 0.015)
    for (name, exact, found, stderr), bias in zip(rates, (0.015, 0.015, 0.005), strict=True):
        assert abs(found - exact) - bias * exact < 4 * stderr < 0.07 * exact, name


@pytest.mark.optimised
@pytest.mark.exhaustive
def test_a_network_is_fitted_to_snapshots():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        assert curves.network(2**10).worst < 0.1


@pytest.mark.slow
def test_an_early_time_has_the_same_slope_with_less_spread_than_the_whole_score():
    (_, whole, wide), (_, early, narrow) = curves.spreads(2**14)
    assert abs(whole - early) < 4 * np.hypot(wide, narrow) / 2**7 < early
    assert wide > 1.5 * narrow
