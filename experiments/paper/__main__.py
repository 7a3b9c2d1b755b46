"""Tupper and Yang's figures and theorems."""

from pathlib import Path

from experiments import common
from experiments.paper import figures, theorems


def run(out: Path, quick: bool) -> None:
    """Reproduce the paper's five figures, and check its theorems."""
    figures.run(out, quick)
    theorems.run(out, quick)


if __name__ == "__main__":
    common.main(run)
