"""The errors of steps at jumps, membranes and curved walls, and with a tensor that varies."""

import math
import warnings
from pathlib import Path
from typing import Any

import jaxmh
from experiments import common
from problems import models
from problems.surfaces import (
    DISKS,
    SLOWEST_RATE,
    effective_diffusivity,
    membrane_rate,
    sphere_errors,
    tensor_errors,
)


def _listed(values: Any) -> str:
    return ", ".join(f"{value:.4f}" for value in values)


def spheres(quick: bool) -> dict[tuple[str, str], jaxmh.Estimate]:
    """The errors in each case and column of the table."""
    n_paths, ladder = (2**17, (32,)) if quick else (2**22, (8, 32, 128, 512))
    columns, errors, rows = [*(f"{n} steps" for n in ladder), "no surface, 64"], {}, []
    for name, case in list(models.SPHERES.items())[: 1 if quick else None]:
        errors |= {(name, f"{n} steps"): sphere_errors(case, n, n_paths) for n in ladder}
        if case.permeability == math.inf:
            errors[name, columns[-1]] = sphere_errors(case, 64, n_paths, declared=False)
        cells = [_listed(errors[name, c].mean) if (name, c) in errors else "" for c in columns]
        rows.append([name, *cells, _listed(errors[name, columns[-2]].stderr)])
    common.table(["errors", *columns, "stderr"], rows)
    return errors


def disks_and_membrane(quick: bool) -> list[tuple[str, float, float, float]]:
    """Each case's name, exact value, measured value and standard error."""
    n_paths = 2**18 if quick else 2**22
    rows = [
        (name, exact, *effective_diffusivity(name, 0.05, n_paths // 32))
        for name, (*_, exact) in DISKS.items()
    ]
    rows.append(("membrane", SLOWEST_RATE, *membrane_rate(0.1, n_paths)))
    common.table(["case", "exact", "found", "stderr"], rows)
    return rows


def tensors(quick: bool) -> dict[tuple[str, int], jaxmh.Estimate]:
    """The errors of each scheme and number of steps."""
    n_paths, ladder = (2**17, (64,)) if quick else (2**22, (4, 16, 64, 256))
    errors, rows = {}, []
    for scheme in (jaxmh.mala, jaxmh.adjusted_milstein):
        for n in ladder:
            rejected, found = tensor_errors(scheme, n, n_paths)
            errors[scheme.__name__, n] = found
            rows.append([scheme.__name__, n, rejected, _listed(found.mean), found.stderr.max()])
    common.table(["tensor", "steps", "rejected", "errors", "stderr"], rows)
    return errors


def run(out: Path, quick: bool) -> tuple[Any, ...]:
    """Spheres, arrays of disks, a membrane and a tensor, against their exact answers."""
    with warnings.catch_warnings(action="ignore", category=jaxmh.AccuracyWarning):
        return spheres(quick), disks_and_membrane(quick), tensors(quick)


if __name__ == "__main__":
    common.main(run)
