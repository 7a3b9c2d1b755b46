"""The errors of steps at jumps, membranes and curved walls, and with a tensor that varies."""

import math
import warnings
from pathlib import Path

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


def _listed(errors: jaxmh.Estimate) -> str:
    return ", ".join(f"{error:.4f}" for error in errors.mean)


def run(out: Path, quick: bool) -> None:
    """Spheres, arrays of disks, a membrane and a tensor, against their exact answers."""
    warnings.simplefilter("ignore", jaxmh.AccuracyWarning)
    n_paths, ladder = (2**12, (8,)) if quick else (2**22, (8, 32, 128, 512))
    rows = []
    for name, case in list(models.SPHERES.items())[: 1 if quick else None]:
        errors = [sphere_errors(case, n, n_paths) for n in ladder]
        can_leave_out = case.permeability == math.inf
        plain = _listed(sphere_errors(case, 64, n_paths, declared=False)) if can_leave_out else ""
        rows.append(
            [
                name,
                *map(_listed, errors),
                plain,
                _listed(errors[-1]._replace(mean=errors[-1].stderr)),
            ]
        )
    common.table(["errors", *(f"{n} steps" for n in ladder), "no surface, 64", "stderr"], rows)
    rows = [
        [name, exact, *effective_diffusivity(name, 0.2 if quick else 0.05, n_paths // 32)]
        for name, (*_, exact) in DISKS.items()
    ]
    rows.append(["membrane", SLOWEST_RATE, *membrane_rate(0.1, n_paths)])
    common.table(["case", "exact", "found", "stderr"], rows)
    rows = [
        [scheme.__name__, n, rejected, _listed(errors), errors.stderr.max()]
        for scheme in (jaxmh.mala, jaxmh.adjusted_milstein)
        for n in ((4,) if quick else (4, 16, 64, 256))
        for rejected, errors in [tensor_errors(scheme, n, n_paths)]
    ]
    common.table(["tensor", "steps", "rejected", "errors", "stderr"], rows)


if __name__ == "__main__":
    common.main(run)
