"""What images and level sets cost, and the time to an accurate answer beside other methods."""

import functools
import importlib.util
import math
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import ndimage

import jaxmh
from experiments import common
from experiments.real_geometry import in_per_cent
from experiments.speed import timing
from jaxmh import Box, Estimate, Image, Model, shapes
from problems import images, level_sets
from problems.data import data_file
from problems.measures import mean_and_error

TIME = 50  # Of the electrode's mean squared displacement.


def as_mask(labels: np.ndarray, diffusivities: Any) -> Model:
    """The mirrored image as a plain model, which reads the nearest voxel."""
    mirrored = np.pad(labels, [(0, n) for n in labels.shape], "symmetric")
    table = jnp.asarray(np.take(diffusivities, mirrored), np.float32)

    def diffusivity(x: Any, params: Any) -> Any:
        return table[tuple(x.astype(np.int32))]

    def log_density(x: Any, params: Any) -> Any:
        return jnp.where(diffusivity(x, params) > 0, 0.0, -jnp.inf)

    return Model(diffusivity, log_density, Box([0, 0, 0], mirrored.shape, True))


def on_a_lattice(labels: np.ndarray, cells: int, n_paths: int) -> Estimate:
    """pytrax's walk through the pores, with so many cells along a voxel."""
    import pytrax

    walk = pytrax.RandomWalk(np.kron(labels == 0, np.ones((cells,) * 3, int)))
    n_steps = 6 * TIME * cells**2  # With D = 1, a step takes a sixth of a cell's square.
    walk.run(nt=n_steps + 1, nw=n_paths, stride=n_steps)
    walk.calc_msd()
    return Estimate(*mean_and_error(walk.sq_disp[-1] / n_steps))


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def electrode(labels: np.ndarray, n_paths: int) -> None:
    image, rows = Image(labels, edges="mirror"), []
    for values, exact in images.ELECTRODE.items():
        for name, model, steps in (
            ("Image", image.model(values), (1, 1 / 2)),
            ("a mask", as_mask(labels, values), (1 / 2, 1 / 4, 1 / 8, 1 / 16)),
        ):
            for step in steps:
                run = functools.partial(images.spread_over_time, model, step, n_paths=n_paths)
                float(run(time=step**2).mean)  # It compiles.
                found, seconds = timed(lambda run=run: Estimate(*map(float, run(time=TIME))))
                rows.append([values, name, step, in_per_cent(found, exact), seconds])
    if importlib.util.find_spec("pytrax"):
        values, exact = next(iter(images.ELECTRODE.items()))
        for cells in (1, 3):
            found, seconds = timed(functools.partial(on_a_lattice, labels, cells, n_paths))
            rows.append([values, "pytrax", 1 / cells, in_per_cent(found, exact), seconds])
    else:
        print("Skipping pytrax, which the extra `bench` installs.")
    common.table(["D of the phases", "method", "step", "error in %", "seconds"], rows)


def steps_from_all_over(model: Model, size: float, step: float, n_paths: int) -> Callable[[], Any]:
    x0 = np.random.default_rng(0).uniform(0, size, (n_paths, 3))
    call = jaxmh.metropolis(model, step**2 / 2), images.KEY, x0
    return lambda: jaxmh.simulate(*call, n_steps=200).x


def report(title: str, runs: dict[str, Callable[[], Any]], n_paths: int) -> None:
    first = {name: timing.seconds(run) for name, run in runs.items()}
    warm = timing.best_seconds(runs, 2)
    rows = [[name, first[name] - warm[name], 200 * n_paths / warm[name] / 1e6] for name in runs]
    common.table([title, "seconds to compile", "million steps a second"], rows)


def sizes(largest: int, n_paths: int) -> None:
    """Three phases, of smoothed noise."""
    runs = {}
    for size in (32, largest):
        noise = np.random.default_rng(0).standard_normal((size,) * 3, np.float32)
        smooth = ndimage.gaussian_filter(noise, 3, mode="wrap")
        labels = np.digitize(smooth, [-smooth.std() / 2, smooth.std() / 2])
        image, seconds = timed(functools.partial(Image, labels, edges="periodic"))
        print(f"An image of {size}^3 voxels is ready in {seconds:.2g} s.")
        runs[f"{size}^3"] = steps_from_all_over(image.model([1.0, 0.3, 0.1]), size, 0.5, n_paths)
    report("image", runs, n_paths)


def smooth_surfaces(n_paths: int) -> None:
    centred, cell = Box([-2.0] * 3, 2.0), Box([0.0] * 3, math.tau, True)
    surfaces = {
        "shapes.sphere": (shapes.sphere([0, 0, 0], 1.0), centred, 1.5),
        "a sphere's formula": (level_sets.BALL, centred, 1.5),
        "a sphere's table": (level_sets.tabled_ball(3), centred, 1.5),
        "a gyroid": (
            shapes.level_set(level_sets.gyroid),
            cell,
            math.tau,
        ),
    }
    runs = {
        name: steps_from_all_over(level_sets.two_phases(shape, box, 2.0), size, 0.1, n_paths)
        for name, (shape, box, size) in surfaces.items()
    }
    report("surface", runs, n_paths)


def run(out: Path, quick: bool) -> None:
    """The speed of images and level sets. Let nothing else run."""
    warnings.simplefilter("ignore", jaxmh.AccuracyWarning)
    n_paths = 2**10 if quick else 2**16
    if path := data_file("electrode/electrode.tiff"):
        electrode(images.electrode_labels(path), n_paths)
    else:
        print("The electrode is left out: JAXMH_DATA does not hold it.")
    sizes(64 if quick else 256, n_paths)
    smooth_surfaces(n_paths // 4)


if __name__ == "__main__":
    common.main(run)
