"""Biased runs with inertia, with exchanges and under metadynamics, against their known answers."""

from pathlib import Path
from typing import Any

import numpy as np

from experiments import common
from jaxmh import calibrate
from problems import biased
from problems.biased import fit_in_springs, quietly


def with_inertia(friction: float, dt: float, seed: int) -> str:
    """Whether the permeability is withheld, or else its ratio to the truth."""
    tracks = biased.inertial(friction, dt, 10_000, seed)
    profile = fit_in_springs(tracks, dt)
    rate = quietly(profile.permeability)
    if np.isnan(rate.value):
        return next((code for code, _ in profile.doubts), "too few data")
    exact = 1 / (friction * np.ptp(profile.x))
    return f"{rate.value / exact:.2f} {'holds' if rate.low < exact < rate.high else 'MISSES'}"


def d_off_by(profile: calibrate.Profile) -> str:
    """The largest error of D between the first spring and the last, where the truth is 1."""
    error = np.abs(profile.diffusivity[(profile.x > -0.5) & (profile.x < 7)] - 1).max()
    return "withheld" if np.isnan(error) else f"{error:.1%}"


def with_exchanges(every: int, dt: float, seed: int) -> list[Any]:
    tracks = biased.exchanged(every, dt, 10_000, seed, slope=0.5)
    undeclared = fit_in_springs(tracks, dt)
    profile = fit_in_springs(tracks, dt, exchange_every=every)
    off = profile.free_energy - 0.5 * profile.x
    return [
        *(every, dt, d_off_by(profile)),
        f"{np.abs(off - off.mean()).max():.2f} ± {profile.free_energy_stderr.max():.2f}",
        *(", ".join(code for code, _ in each.doubts) for each in (profile, undeclared)),
        d_off_by(undeclared),
    ]


def under_metadynamics(n_runs: int, n_frames: int) -> list[Any]:
    """The median and the worst of the largest errors, from one well to the other and a bit more."""
    tracks, energies, dt = biased.metadynamics(n_runs, n_frames)
    found, errors, x = [], [], np.linspace(-1.2, 1.2, 121)
    for track, energy in zip(tracks, energies, strict=True):
        data = quietly(calibrate.transitions, track, dt=dt, bias_energy=energy)
        profile = quietly(calibrate.fit_profile, data)
        off = np.interp(x, profile.x, profile.free_energy) - biased.double_well(x)
        ratio = np.interp(x, profile.x, profile.diffusivity) / biased.slow_barrier(x)
        found.append([data.settled_share, np.abs(off - off.mean()).max(), np.abs(ratio - 1).max()])
        errors.append(np.interp(x, profile.x, profile.free_energy_stderr).max())
    (share, f, d), (_, worst_f, worst_d) = np.median(found, axis=0), np.max(found, axis=0)
    return [
        f"{n_frames:,}",
        n_runs,
        f"{share:.0%}",
        f"{f:.2f}, {worst_f:.2f}",
        f"{np.median(errors):.2f}",
        f"{d:.1%}, {worst_d:.1%}",
    ]


def run(out: Path, quick: bool) -> None:
    """Fit runs with inertia, runs with exchanges, and well-tempered metadynamics."""
    frictions, times = (
        ([0.3], [1.0]) if quick else ([0.1, 0.3, 1, 2, 3, 10, 30], [0.1, 0.3, 1, 2, 3, 6, 10])
    )
    rows = [
        [friction, *(with_inertia(friction, dt, 10 * i + j) for j, dt in enumerate(times))]
        for i, friction in enumerate(frictions)
    ]
    common.table(["friction", *(f"dt = {dt}" for dt in times)], rows)
    cases = (
        [(10, 0.02)] if quick else [(1, 0.1), (2, 0.1), (3, 0.1), (10, 0.02), (10, 0.5), (100, 0.1)]
    )
    rows = [with_exchanges(*case, seed) for seed, case in enumerate(cases)]
    common.table(
        ["every", "dt", "D off by", "F off by", "doubts", "if undeclared", "D off by"], rows
    )
    rows = [under_metadynamics(1 if quick else 6, n) for n in (20_000, 100_000)[: 2 - quick]]
    common.table(["frames", "runs", "share used", "F off by (kT)", "its error", "D off by"], rows)


if __name__ == "__main__":
    common.main(run)
