"""How often the 95% intervals of `fit_profile` hold the truth, on many kinds of data."""

from pathlib import Path
from typing import Any

import numpy as np

from experiments import common
from problems.coverage import KINDS, coverage, misses


def summary(fits: list[dict[str, np.ndarray]], name: str) -> str:
    """The coverage, the median half-width, and the share that was withheld."""
    if name not in fits[0]:
        return ""
    if not len(shares := coverage(fits, name)):
        return "all withheld"
    width = np.nanmedian(np.concatenate([fit[name][1] for fit in fits]))
    withheld = 1 - len(shares) / len(fits)
    return f"{shares.mean():.0%} ±{width:.2g}" + f", {withheld:.0%} withheld" * (withheld > 0)


def row(name: str, n_fits: int, seed: int = 0) -> list[Any]:
    kind = KINDS[name]
    n_steps = kind.n_tracks * (kind.n_frames - kind.lag)
    fits = list(misses(kind, n_fits if n_steps < 5e5 else max(1, n_fits * 2 // 5), seed))
    found = [summary(fits, each) for each in ("D", "F", "permeability", "relaxation_time")]
    return [name, f"{float(f'{n_steps:.2g}'):,.0f}", len(fits), *found]


def run(out: Path, quick: bool) -> None:
    """Measure the coverage of the intervals of `fit_profile`."""
    rows = [row(name, 2 if quick else 100) for name in list(KINDS)[: 2 if quick else None]]
    common.table(["kind", "steps", "fits", "D", "F (kT)", "permeability", "relaxation"], rows)


if __name__ == "__main__":
    common.main(run)
