"""D and F from real data."""

import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import signal

import jaxmh
from experiments import common, public_data
from experiments.speed import cold
from jaxmh import calibrate, io, plot
from problems.data import data_file

HEXADECANE, COLLOID = "hexadecane_water", "colloid_near_wall"
WALL, RADIUS = 10.877, 1.516  # The colloid's z at contact, and its radius, in micrometres.


def mcdiff_profile(folder: Path) -> tuple[np.ndarray, ...]:
    """The centres of the bins with F, and their upper edges with D."""
    output = (folder / "reference.merge.ave.dat").read_text()
    left, right, energy, diffusivity = public_data.mcdiff_table(output)
    return (left + right) / 2, energy, right, diffusivity


def distance(folder: Path, model: jaxmh.Model, params: Any) -> tuple[float, float]:
    """The largest relative difference from mcdiff's D, and that from its F, up to a constant."""
    centres, energy, edges, diffusivity = mcdiff_profile(folder)
    ours = [
        jnp.vectorize(lambda x, f=f: f(x, params)) for f in (model.diffusivity, model.log_density)
    ]
    gap = np.asarray(ours[1](centres)) + energy
    return float(np.abs(ours[0](edges) / diffusivity - 1).max()), np.abs(gap - gap.mean()).max()


def cosine_fit(folder: Path, cells_per_bin: int | None) -> tuple[float, float, float, float]:
    """With mcdiff's basis: the log-likelihood, the two distances, and the seconds."""
    start, data = time.perf_counter(), io.read_counts(folder / "transitions.merge.dat")
    waves = 2 * np.pi / data.period * np.arange(10)
    model = jaxmh.Model(
        lambda z, p: jnp.exp(p["ln D"] @ jnp.cos(waves[:6] * z)),
        lambda z, p: -p["F"] @ jnp.cos(waves[1:] * z),
        jaxmh.Box(-data.period / 2, data.period / 2, periodic=True),
    )
    flat = {"ln D": np.zeros(6), "F": np.zeros(9)}
    result = calibrate.fit(model, flat, data, cells_per_bin=cells_per_bin)
    seconds = time.perf_counter() - start
    return result.log_likelihood, *distance(folder, model, result.params), seconds


def hexadecane(folder: Path, axes: Any) -> list[tuple[float, float]]:
    """The distances of the plain profile, and of the symmetric one, which is drawn."""
    data = io.read_counts(folder / "transitions.merge.dat")
    free, profile = (calibrate.fit_profile(data, symmetric=flag) for flag in (False, True))
    centres, energy, edges, diffusivity = mcdiff_profile(folder)
    plot.diffusivity(profile, ax=axes[0]).plot(edges, diffusivity, "k:", label="mcdiff")
    shift = profile.free_energy.mean() - energy.mean()
    plot.free_energy(profile, ax=axes[1]).plot(centres, energy + shift, "k:")
    axes[0].set(title="Oxygen in hexadecane", xlabel="z (\u00c5)", ylabel="D (\u00c5\u00b2/ps)")
    axes[0].legend(frameon=False)
    axes[1].set(xlabel="z (\u00c5)")
    return [distance(folder, each.model, each.params) for each in (free, profile)]


def colloid(folder: Path, axes: Any) -> dict[str, float]:
    tracks = io.read_tracks(folder / "trajectory.csv.gz", column="z_um")
    data = calibrate.transitions(tracks.positions, dt=tracks.dt)
    profile = calibrate.fit_profile(data)
    gap, theirs, _ = np.loadtxt(folder / "reference_D.csv", delimiter=",", skiprows=1).T
    middle, (low, high) = (gap >= 0.3) & (gap <= 1.7), WALL + np.array([0.3, 1.7])
    ours = np.interp(gap + WALL, profile.x, profile.diffusivity)
    rows = (profile.x > low) & (profile.x < high)
    plot.diffusivity(profile, ax=axes[0]).plot(gap + WALL, theirs, "k:", label="Lavaud et al.")
    axes[0].set(title="A colloid near a wall", xlabel="z (\u00b5m)", ylabel="D (\u00b5m\u00b2/s)")
    axes[0].legend(frameon=False, loc="upper left")
    plot.free_energy(profile, ax=axes[1]).set(xlabel="z (\u00b5m)")

    # The loop closes: paths of the profile, as long as the measured one, and begun where it began.
    (z,), step = tracks.positions, jaxmh.adjusted_milstein(profile.model, tracks.dt / 2)
    sizes = {"n_steps": 2 * len(z), "n_paths": 16, "save_every": 20}
    paths = jaxmh.simulate(step, jax.random.key(0), z[0], profile.params, **sizes).trajectory
    edges = np.linspace(z.min(), z.max(), 41)
    densities = [np.histogram(x, edges, density=True)[0] for x in (z, paths)]
    axes[2].stairs(densities[0], edges, fill=True, alpha=0.5, label="observed")
    axes[2].stairs(densities[1], edges, color="k", label="model")
    axes[2].set(xlabel="z (\u00b5m)", ylabel="density (1/\u00b5m)", yscale="log")
    axes[2].legend(frameon=False)
    check = calibrate.check_fit(profile, data)
    plot.displacements(check, ax=axes[3]).get_legend().remove()
    axes[3].set(xlabel="step in one frame (\u00b5m)", ylabel="density (1/\u00b5m)")
    return {
        "largest relative difference in D": np.abs(ours / theirs - 1)[middle].max(),
        "gravitational length": 1 / np.polyfit(profile.x[rows], profile.free_energy[rows], 1)[0],
        "total variation, density": float(jaxmh.analysis.total_variation(*densities)),
        "total variation, steps": float(jaxmh.analysis.total_variation(*check[-2:])),
    }


def bulk_diffusivity(folder: Path) -> calibrate.Fit:
    """Faxen's and Brenner's hindrance along and across the wall, fitted in three dimensions."""

    def diffusivity(x: Any, p: Any) -> Any:
        gap = x[2] - WALL
        s = RADIUS / (RADIUS + gap)
        along = 1 - 9 / 16 * s + s**3 / 8 - 45 / 256 * s**4 - s**5 / 16
        across = gap * (6 * gap + 2 * RADIUS) / (6 * gap**2 + 9 * RADIUS * gap + 2 * RADIUS**2)
        return p["D0"] * jnp.stack([along, along, across])

    def log_density(x: Any, p: Any) -> Any:
        return -p["weight"] * x[2] - p["repulsion"] * jnp.exp((WALL - x[2]) / 0.05)

    tracks = io.read_tracks(folder / "trajectory.csv.gz", column=["x_um", "y_um", "z_um"])
    return calibrate.fit(
        jaxmh.Model(diffusivity, log_density, dim=3, anisotropy="diagonal"),
        {"D0": 1.0, "weight": 0.0, "repulsion": 0.0},
        calibrate.transitions(tracks.positions, dt=tracks.dt),
    )


def large_file(n_rows: int) -> tuple[float, float]:
    """The seconds and the peak MB of `jaxmh fit` on a PLUMED file of a particle in a trap."""
    x = signal.lfilter([0.002**0.5], [1, -0.999], np.random.default_rng(0).normal(size=n_rows))
    with tempfile.TemporaryDirectory() as folder:
        rows, path = np.column_stack([np.arange(n_rows) / 1000, x, x * x]), f"{folder}/COLVAR"
        np.savetxt(path, rows, "%.6f", header="#! FIELDS time x bias", comments="")
        return cold.measure(
            "from jaxmh import cli", f"cli.main(['fit', {path!r}, '--column', 'x'])"
        )


def run(out: Path, quick: bool) -> None:
    """Fit the public data sets in JAXMH_DATA, and a large file."""
    if (slab := data_file(HEXADECANE)) and (sphere := data_file(COLLOID)):
        rows = [[f"cosines, cells_per_bin={n}", *cosine_fit(slab, n)] for n in (1, None)]
        rows = [[name, f"{value:.1f}", *rest] for name, value, *rest in rows]
        figure, axes = common.panels(1, 2)
        for name, found in zip(
            ("fit_profile", "symmetric=True"), hexadecane(slab, axes), strict=True
        ):
            rows.append([name, "", *found, ""])
        common.table(["hexadecane", "log-likelihood", "D off by", "F off by", "seconds"], rows)
        common.save(figure, out, "hexadecane")
        figure, axes = common.panels(2, 2)
        results, bulk = colloid(sphere, axes.ravel()), bulk_diffusivity(sphere)
        results |= {"D0": bulk.params["D0"], "its error": bulk.stderr["D0"]}
        common.table(["colloid", "value"], results.items())
        common.save(figure, out, "colloid")
    else:
        print("Skipping the real data: JAXMH_DATA does not hold them.")
    n_rows = 10**5 if quick else 10**7
    common.table(["rows", "seconds", "peak MB"], [[n_rows, *large_file(n_rows)]])


if __name__ == "__main__":
    common.main(run)
