"""Tracks as a microscope sees them, with noise and blur: from NumPy, and real ones."""

import gzip
import importlib.util
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxmh
from experiments import common
from experiments.speed import cold
from jaxmh import calibrate, io
from problems.commands import command
from problems.data import data_file
from problems.microscope import CONDENSATE, DT, SIDE, Sample, condensate, flat, misses, wavy


def maps(name: str, sample: Sample, n_fits: int) -> list[Any]:
    fits, row = [misses(sample, sample.tracks(seed=seed)) for seed in range(n_fits)], [name, n_fits]
    for quantity, form in (("D", ".1%"), ("F", ".2f"), ("noise", ".1%")):
        error, width = np.abs(np.hstack([fit[quantity] for fit in fits]))
        row.append(f"{np.median(error):{form}}, {np.mean(error < width):.0%} hold")
    return [*row, f"{np.median([fit['seconds'] for fit in fits]):.2g}"]


def peer(tracks: np.ndarray, n_bumps: int) -> list[Any]:
    """StochasticForceInference's estimator for noisy tracks, on a square of Gaussian bumps."""
    import SFI
    from SFI.statefunc import make_basis

    start, centres = time.perf_counter(), np.linspace(0, SIDE, n_bumps)

    def bumps(x: Any) -> Any:
        along = jnp.exp(-(((x[:, None] - centres) / (SIDE / (n_bumps - 1))) ** 2) / 2)
        return jnp.eye(2)[..., None] * jnp.outer(*along).ravel()

    x = tracks.swapaxes(0, 1)
    data = SFI.TrajectoryCollection.from_arrays(
        X=np.nan_to_num(x), dt=DT, mask=np.isfinite(x[..., 0])
    )
    inference = SFI.OverdampedLangevinInference(data)
    inference.compute_diffusion_constant(method="noisy")
    basis = make_basis(bumps, dim=2, rank=2, n_features=n_bumps**2)
    inference.infer_diffusion_linear(basis, M_mode="noisy")
    grid = np.array(np.meshgrid(*[np.linspace(0, SIDE, 257)[1::2]] * 2)).reshape(2, -1)
    error = np.asarray(inference.diffusion_inferred(grid.T))[:, 0, 0] / wavy(grid) - 1
    name = f"StochasticForceInference, {n_bumps} x {n_bumps} bumps"
    return [name, f"{np.median(np.abs(error)):.1%}", f"{time.perf_counter() - start:.2g}"]


def beside_the_peer() -> None:
    if not importlib.util.find_spec("SFI"):
        return print("Skipping StochasticForceInference, which the extra `bench` installs.")
    tracks = Sample(wavy).tracks()
    ours = misses(Sample(wavy), tracks)
    first = ["jaxmh", f"{np.median(np.abs(ours['D'][0])):.1%}", f"{ours['seconds']:.2g}"]
    common.table(
        ["wavy D", "median error", "seconds"], [first, *(peer(tracks, n) for n in (7, 9, 12))]
    )


def halves(path: Path) -> None:
    """Two maps from alternate tracks, whose difference should be within their errors."""
    tracks = io.read_tracks(path, column=["xPos", "yPos"], dt=1).positions
    with warnings.catch_warnings(action="ignore", category=jaxmh.AccuracyWarning):
        first, second = (
            calibrate.fit_map(
                calibrate.transitions(tracks[i::2], dt=1, dim=2, noise="fit", exposure=1)
            )
            for i in (0, 1)
        )
    x = np.concatenate(tracks)

    def at_the_data(found: calibrate.Map, name: str) -> np.ndarray:
        i, j = (
            np.abs(np.subtract.outer(x[::20, k], axis)).argmin(1)
            for k, axis in enumerate((found.x, found.y))
        )
        return getattr(found, name)[i, j]

    for name in ("diffusivity", "free_energy"):
        values, errors = (
            [at_the_data(each, n) for each in (first, second)] for n in (name, f"{name}_stderr")
        )
        gap = np.subtract(*values)
        z = (gap - np.nanmean(gap) * (name == "free_energy")) / np.hypot(*errors)
        share = np.mean(np.abs(z[np.isfinite(z)]) < 1.96)
        print(f"Halves of the tracks agree in {name} at {share:.0%} of the spots.")


def map_of_the_cell(path: Path, picture: Path, *more: Any) -> tuple[dict[str, Any], str, float]:
    picture.parent.mkdir(parents=True, exist_ok=True)
    words = "--dt", 1, "--noise", "fit", "--exposure", 1, "--plot", picture, *more
    with tempfile.TemporaryDirectory() as folder:  # The file's own header states no unit.
        rows = gzip.decompress(path.read_bytes()).partition(b"\n")[2]
        (copy := Path(folder, "tracks.csv")).write_bytes(b"track,x (px),y (px)\n" + rows)
        return command("map", copy, *words)


def real(out: Path) -> None:
    if (path := data_file("cell_tracks/tracks.csv.gz")) is None:
        return print("Skipping the real tracks: JAXMH_DATA does not hold cell_tracks.")
    found, said, seconds = map_of_the_cell(path, out / "cell_map.png")
    names = "mean_diffusivity", "mean_diffusivity_stderr", "noise", "noise_stderr"
    print(said, {name: found[name] for name in names}, f"{seconds:.0f} s")
    halves(path)


def large() -> None:
    setup = "from jaxmh import calibrate\nfrom problems import microscope as m\n"
    setup += "tracks = m.Sample(m.wavy, sub_steps=4).tracks(87_000)"
    seconds, peak = cold.measure(setup, "calibrate.fit_map(m.as_data(tracks), equilibrium=True).x")
    print(f"A map from a million steps takes {seconds:.0f} s and {peak:.0f} MB.")


def run(out: Path, quick: bool) -> None:
    """Map D from noisy tracks. Let nothing else run."""
    beside_the_peer()
    rows = [maps(f.__name__, Sample(f), 1 if quick else n) for f, n in ((wavy, 10), (flat, 5))]
    common.table(["D", "fits", "error of D", "of F (kT)", "of the noise", "seconds"], rows)
    found = condensate(CONDENSATE.tracks())
    print(
        "Condensate:", np.exp(found.params), "+-", np.exp(found.params) * found.stderr, found.noise
    )
    if not quick:
        real(out)
        large()


if __name__ == "__main__":
    common.main(run)
