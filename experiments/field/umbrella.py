"""Biased runs: synthetic windows with a known answer, and public ones from molecular dynamics."""

import importlib.util
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from experiments import common
from experiments.field import coverage
from problems.commands import command
from problems.data import data_file
from problems.umbrella import KT, Windows, misses

IN_CM2_PER_S = 1e-4  # Of one square angstrom per picosecond.


def synthetic(windows: Windows, n_fits: int) -> list[Any]:
    start = time.perf_counter()
    fits = list(misses(windows, n_fits))
    seconds = (time.perf_counter() - start) / n_fits
    between = [fit["D"][0, np.abs(fit["x"]) <= 12] for fit in fits]
    worst = np.median([np.abs(each).max() for each in between if len(each)])
    found = [coverage.summary(fits, name) for name in ("D", "F", "permeability")]
    warned = sum(len(fit["warnings"]) > 0 for fit in fits)
    for message in np.concatenate([fit["warnings"] for fit in fits]):
        print("A fit warned:", message)
    size = f"{windows.n_windows} x {windows.n_frames:,}"
    return [size, windows.lag, n_fits, f"{worst:.1%}", *found, warned, f"{seconds:.2g}"]


def with_metadata(lines: list[str], *words: Any) -> tuple[dict[str, Any], str, float]:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "metadata").write_text("\n".join(lines))
        return command("fit", "--windows", Path(folder, "metadata"), *words)


def torsion(folder: Path, *words: Any) -> tuple[float, dict[str, Any], str, float]:
    """The largest difference from MBAR's 36 bins, in kT, and what the command gave."""
    springs = np.loadtxt(folder / "centers.dat")
    lines = [f'"{folder}/prod{i}_dihed.xvg" {c} {k}' for i, (c, k) in enumerate(springs)]
    options = "--energy-unit kJ/mol --temperature 300 --spring-per radian --period 360"
    found = with_metadata(lines, *options.split(), *words)
    x = np.linspace(-180, 180, 7201)[1::2]
    density = np.exp(-np.interp(x, found[0]["x"], found[0]["free_energy"], period=360))
    bins = -np.log(density.reshape(36, -1).sum(axis=1))
    reference = np.loadtxt(folder / "reference_mbar_all_samples.dat")[:, 1]
    return float(np.abs(bins - bins[-1] - reference).max()), *found


def mbar_seconds(folder: Path) -> float:
    """pymbar's 36 bins with their errors, from reading the files on."""
    import pymbar

    start, (centres, constants) = time.perf_counter(), np.loadtxt(folder / "centers.dat").T
    paths = (folder / f"prod{i}_dihed.xvg" for i in range(len(centres)))
    angles = [np.loadtxt(path, comments=("#", "@"))[:, 1] for path in paths]
    x = (np.concatenate(angles) + 180) % 360 - 180
    distances = np.radians((x - centres[:, None] + 180) % 360 - 180)
    surface = pymbar.FES(constants[:, None] / KT * distances**2 / 2, list(map(len, angles)))
    edges = np.linspace(-180, 180, 37)
    surface.generate_fes(0 * x, x, fes_type="histogram", histogram_parameters={"bin_edges": edges})
    surface.get_fes(edges[1:] - 5, reference_point="from-lowest", uncertainty_method="analytical")
    return time.perf_counter() - start


METHANOL = "--energy-unit", "kcal/mol", "--temperature", 303


def methanol_window(folder: Path, *words: Any) -> tuple[dict[str, Any], str, float]:
    line = f'"{folder}/window_0.dat.gz" 0 2.5'
    return with_metadata([line], *METHANOL, "--spring-form", "amber", "--dt", 0.02, *words)


def steered(folder: Path, lag: int) -> list[Any]:
    columns = "--column 2 --force-column 3 --time-column none --dt 2 --lag".split()  # noqa: SIM905
    found, said, _ = command("fit", folder / "pull.dat.gz", *columns, lag, *METHANOL)

    def at(name: str, x: Any) -> np.ndarray:
        return np.interp(x, found["x"], np.array(found[name], float))

    in_kcal = KT * 303 / 300 / 4.184
    rise, error = (
        -np.diff(at("free_energy", [0, 32]))[0],
        np.hypot(*at("free_energy_stderr", [0, 32])),
    )
    print(said)
    factors = ", ".join(f"{factor:.2f}" for factor in found["lag_factor"] if factor)
    return [f"a lag of {2 * lag} ps", f"{rise * in_kcal:.1f} ± {error * in_kcal:.1f}", factors]


def public(out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    if (folder := data_file("umbrella_chi")) is None:
        return print("Skipping the public windows: JAXMH_DATA does not hold them.")
    off, _, said, seconds = torsion(folder.resolve())
    torsion(folder.resolve(), "--plot", out / "torsion.png")
    print(f"{said}The torsion is within {off:.2f} kT of MBAR's, after {seconds:.1f} s.")
    if importlib.util.find_spec("pymbar"):
        x64 = jax.config.jax_enable_x64  # pymbar turns it on.
        print(f"pymbar takes {mbar_seconds(folder):.1f} s.")
        jax.config.update("jax_enable_x64", x64)
    folder = folder.resolve().with_name("amber_window")
    found, said, _ = methanol_window(folder)
    cuts, values = (found["windows"][0][name] for name in ("hummer_cuts", "hummer_by_cut"))
    print(
        said, "Hummer's D at 1, 10 and 50 ps:", np.interp([1, 10, 50], cuts, values) * IN_CM2_PER_S
    )
    header = ["steered run", "F(0) - F(32), kcal/mol", "D against the lag"]
    common.table(header, [steered(folder, lag) for lag in (1, 4)])


def run(out: Path, quick: bool) -> None:
    """Fit umbrella windows and a steered run. Let nothing else run."""
    public(out)
    sizes = [(25, 40_000, 1), (13, 4000, 2 if quick else 100)]
    rows = [synthetic(Windows(w, f, lag), n) for w, f, n in sizes[quick:] for lag in (0.1, 1.0)]
    header = ["windows x frames", "lag", "fits", "D off by", "D", "F (kT)", "permeability"]
    common.table([*header, "warned", "seconds a fit"], rows)


if __name__ == "__main__":
    common.main(run)
