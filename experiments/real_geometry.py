"""Images, level sets and nested surfaces, against their known answers."""

import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import stats

import jaxmh
from experiments import common
from problems import images, level_sets, models, surfaces
from problems.data import data_file


def in_per_cent(ratio: jaxmh.Estimate, exact: Any = 1.0) -> str:
    return common.with_errors(100 * (ratio.mean / exact - 1), 100 * ratio.stderr / exact, 1)


def electrode(n_paths: int) -> None:
    if not (path := data_file("electrode/electrode.tiff")):
        return print("The electrode is left out: JAXMH_DATA does not hold it.")
    image, rows = jaxmh.Image(images.electrode_labels(path), edges="mirror"), []
    for values, exact in images.ELECTRODE.items():
        found = [images.spread_over_time(image.model(values), s, 50, n_paths) for s in (2, 1, 0.5)]
        rows.append([values, *(in_per_cent(each, exact) for each in found)])
    common.table(["D of the phases", "error in % at a step of 2", "1", "1/2"], rows)


def drawn(n_paths: int) -> None:
    rows = {
        "Obnosov's squares": images.among_squares(0.5, 2 * n_paths),
        "layers": images.across_layers(0.01, 0.5, 4 * n_paths),
        "a ball": images.out_of_a_ball(n_paths),
        "a ball, with correct_area=False": images.out_of_a_ball(n_paths // 8, False),
    }
    common.table(["image", "error in %"], [[name, in_per_cent(e)] for name, e in rows.items()])
    escaped = [images.escapes_from_outline(step, 200, 4 * n_paths) for step in (0.5, 5)]
    print(f"Of {4 * n_paths} paths, {escaped} left an outline at steps of 0.5 and 5 pixels.")


def spheres(n_paths: int) -> None:
    rows = []
    for name, case in models.SPHERES.items():
        shapes = level_sets.BALL, level_sets.tabled_ball(case.dim)
        errors = [surfaces.sphere_errors(case, 32, n_paths, distance=each) for each in shapes]
        rows.append([name, *(common.with_errors(*each, digits=3) for each in errors)])
        print(rows[-1], flush=True)
    common.table(["errors of P(inside) and E x", "as a formula", "as a table"], rows)


def ellipsoid(n_paths: int) -> None:
    exact, slopes = jax.value_and_grad(level_sets.exit_time)(level_sets.SEMI_AXES)
    found = level_sets.simulated_exit(jaxmh.expectation, n_paths)
    print(f"The mean time to leave an ellipsoid errs by {in_per_cent(found, exact)} %.")
    found = level_sets.simulated_exit(jaxmh.sensitivity, n_paths // 8)
    print(f"Its slopes are {common.with_errors(*found)}, for {slopes}.")


def equilibria(n_paths: int) -> None:
    semi_axes, rows = level_sets.SEMI_AXES.astype("f4"), []
    for name, model, level, params in (
        ("ellipsoid", level_sets.closed_ellipsoid(), lambda x: x @ (x / semi_axes**2), semi_axes),
        ("gyroid", level_sets.in_a_gyroid(), level_sets.gyroid, None),
    ):
        counts = (
            level_sets.counts_before_and_after(model, level, step, n_paths // 2, params)
            for step in (0.1, 0.5, 2.0)
        )
        rows.append([name, *(float(stats.chi2_contingency(each).pvalue) for each in counts)])
    common.table(["p-value of rho", "at a step of 0.1", "0.5", "2"], rows)


def shells(n_paths: int) -> None:
    errors = {n: level_sets.errors_in_shells(level_sets.CELL, 3, n, n_paths) for n in (64, 256)}
    rows = [[n, common.with_errors(*each, digits=3)] for n, each in errors.items()]
    common.table(["steps", "errors of the shares within three nested spheres"], rows)


def cylinder(n_paths: int) -> None:
    key, curves = level_sets.KEY, {}
    for pulse, n_steps in ((1e-3, 410), (30e-3, 700)):
        if not (path := data_file(level_sets.misst_name(pulse))):
            return print("The cylinder is left out: JAXMH_DATA does not hold its signals.")
        curves[pulse] = np.loadtxt(path)
        found = level_sets.cylinder_signal(level_sets.RADIUS, key, n_paths, pulse, n_steps)
        worst = np.abs(found.mean - curves[pulse]).max()
        print(f"Pulses of {pulse} s: {worst:.4f} ± {found.stderr.max():.4f} from MISST at most.")

    def predict(radius: Any, key: Any, n_paths: int, fineness: int) -> jaxmh.Estimate:
        return level_sets.cylinder_signal(radius, key, n_paths, 1e-3, 41 * fineness)

    start = time.perf_counter()
    fit = jaxmh.calibrate.fit_simulation(predict, 4e-6, curves[1e-3], 0.03, key)
    print(f"R = {fit.params:.4g} ± {fit.stderr:.1g} m, in {time.perf_counter() - start:.0f} s.")
    print("Doubts:", [doubt.code for doubt in fit.doubts])


def run(out: Path, quick: bool) -> None:
    """Segmented images, level sets, nested shells, and the MRI signal of a cylinder."""
    warnings.filterwarnings("ignore", "Steps of .* are long|A step is long|Only about")
    for part in (electrode, drawn, spheres, ellipsoid, equilibria, shells, cylinder):
        part(2**12 if quick else 2**18)


if __name__ == "__main__":
    common.main(run)
