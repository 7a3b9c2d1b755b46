"""The experiments at their quick size."""

from experiments.field import water_column


def test_demo(tmp_path):
    chi_square = water_column.demo(tmp_path, quick=True)
    assert chi_square["metropolis"] < water_column.LIMIT < 1000 < chi_square["euler_maruyama"]
    assert (tmp_path / "demo.png").exists()
