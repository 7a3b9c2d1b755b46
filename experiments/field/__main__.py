"""Benchmarks from the field, and real data."""

from pathlib import Path

from experiments import common
from experiments.field import (
    biased,
    calibration,
    coverage,
    instruments,
    microscope,
    surfaces,
    transport,
    umbrella,
    water_column,
)


def run(out: Path, quick: bool) -> None:
    """Water columns, transport problems, and fits."""
    fits = calibration.run, coverage.run, umbrella.run, biased.run
    fits += microscope.run, instruments.run
    for part in (water_column.columns, water_column.pycnocline, transport.run, surfaces.run, *fits):
        part(out, quick)


if __name__ == "__main__":
    common.main(run)
