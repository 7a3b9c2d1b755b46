"""Gradients in where things are: their errors, their biases, and calibrations that rest on them."""

import time
import warnings
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxmh
from experiments import common
from experiments.common import with_errors
from jaxmh import Box, Model, calibrate
from problems import geometry
from problems.interfaces import tracks_across_interface

_MEMBRANE = jaxmh.Surface(jaxmh.shapes.planes(lambda a: a), 2.0)
# The two setups in which the frame is not exact.
BIASED = {
    "a flow through an interface": geometry.CASES["interface"]._replace(
        f=lambda s: s.x, scheme=lambda *a: jaxmh.with_flow(jaxmh.metropolis(*a), lambda x, p: 1.0)
    ),
    "a jump of f, 0.1 behind a membrane": geometry.CASES["interface"]._replace(
        model=lambda a: Model(lambda x, p: 1.0, surface=_MEMBRANE), f=lambda s: s.x > 0.3
    ),
}
# D and rho below and above the interface, and the number of tracks of 200 frames.
FITS = {
    "D of 1 and 0.2": ((1, 0.2), (1, 1), 20),
    "the same, with 25 times the data": ((1, 0.2), (1, 1), 500),
    "D of 1 and 0.7": ((1, 0.7), (1, 1), 100),
    "rho jumps threefold too": ((1, 0.2), (1, 3), 100),
}


def gradients(n_paths: int) -> list[list[Any]]:
    rows = []
    for name, case in geometry.CASES.items():
        found = case.slope(n_paths)
        right = case.right or with_errors(*case.difference(4 * n_paths))
        rows.append([name, right, with_errors(*found), f"{found.stderr * n_paths**0.5:.1f}"])
    rows.append(
        ["time to leave a disk", 0.5, with_errors(*geometry.exit_from_disk(n_paths // 8)), ""]
    )
    found, right = geometry.array_of_disks(0.3, n_paths)
    return [*rows, ["effective D among disks", right, with_errors(*found), ""]]


def biases(n_paths: int) -> list[list[Any]]:
    """The gradient less the same chain's finite difference."""

    def bias(case: geometry.Case) -> str:
        found, right = case.slope(n_paths), case.difference(2 * n_paths)
        return with_errors(found.mean - right.mean, np.hypot(found.stderr, right.stderr))

    return [
        [
            name,
            *(bias(case._replace(n_steps=n)) for n in (4, 16, 64, 256)),
            with_errors(*case.slope(n_paths)),
        ]
        for name, case in BIASED.items()
    ]


def calibrations(n_paths: int) -> list[list[Any]]:
    rows = []
    for name, problem in geometry.CALIBRATIONS.items():
        start = time.perf_counter()
        errors = problem.fitted(n_paths) / problem.truth - 1
        rows.append(
            [name, ", ".join(f"{e:+.1%}" for e in errors), round(time.perf_counter() - start)]
        )
    return rows


def coverage(diffusivity: Any, density: Any, n_tracks: int, n_fits: int) -> list[Any]:
    """How often the interface's 95% interval holds it, its median error, and the doubts raised."""
    rng, rows = np.random.default_rng(0), []
    model = Model(
        lambda x, p: jnp.where(x < p[0], p[1], p[2]),
        None if density[0] == density[1] else lambda x, p: jnp.where(x < p[0], 0, p[3]),
        Box(0, 1),
    )
    guess = np.array([0.25, 0.5, 0.5, 0.0][: 3 + (model.log_density is not None)])
    for position in rng.uniform(0.35, 0.65, n_fits):
        tracks = tracks_across_interface(rng, position, diffusivity, density, 5e-4, (n_tracks, 200))
        result = calibrate.fit(model, guess, calibrate.transitions(tracks, dt=5e-4))
        rows.append((result.params[0] - position, result.stderr[0], bool(result.doubts)))
    misses, errors, is_doubted = np.transpose(rows)
    return [
        f"{np.mean(np.abs(misses) < 1.96 * errors):.0%}",
        f"{np.median(errors):.2g}",
        int(is_doubted.sum()),
    ]


def run(out: Path, quick: bool) -> None:
    """Gradients in interfaces, radii and walls, and fits of them."""
    n_paths = 2**14 if quick else 2**22
    common.table(["case", "right", "found", "spread"], gradients(n_paths))
    common.table(["found with Adam", "errors", "seconds"], calibrations(1000 if quick else 10_000))
    with warnings.catch_warnings(action="ignore"):  # Steps are long on purpose; doubts are counted.
        header = ["bias", "4 steps", "16", "64", "256", "the gradient at 16"]
        common.table(header, biases(4 * n_paths))
        rows = [[name, *coverage(*each, 2 if quick else 40)] for name, each in FITS.items()]
    common.table(["medium", "95% intervals that hold", "median error", "fits with a doubt"], rows)


if __name__ == "__main__":
    common.main(run)
