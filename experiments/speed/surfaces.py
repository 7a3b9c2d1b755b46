"""What surfaces cost: a pack against its size, and the time to an accurate answer."""

import functools
import importlib.util
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxmh
from experiments import common
from experiments.speed import timing
from problems import models
from problems.surfaces import KEY, sphere_errors

TIMED = 2**18  # Times are for so many paths.
LADDER = (2, 4, 6, 8, 12, 16, 24, 32, 48, 64)


def pack_run(n_spheres: int, dim: int, n_paths: int) -> Callable[[], Any]:
    """100 steps from all over a periodic pack of unequal permeable spheres, a unit apart."""
    rng = np.random.default_rng(0)
    sides = [round(n_spheres ** (1 / dim))] * (dim - 1)
    sides.append(round(n_spheres / np.prod(sides)))
    centres = np.indices(sides).reshape(dim, -1).T + rng.uniform(-0.1, 0.1, (np.prod(sides), dim))
    pack = jaxmh.shapes.spheres(centres, rng.uniform(0.3, 0.39, len(centres)), sides)
    model = jaxmh.Model(
        lambda x, p: jnp.where(pack(x) < 0, 0.5, 1.0), dim=dim, surface=jaxmh.Surface(pack, 1.0)
    )
    x0 = rng.random((n_paths, dim)) * sides
    return lambda: jaxmh.simulate(jaxmh.metropolis(model, 1e-3), KEY, x0, n_steps=100).x


def steps_for(case: models.SphereCase, goals: Any, n_paths: int) -> int:
    """The first count of the ladder at which both errors are surely under their goals."""
    errors = ((n, sphere_errors(case, n, n_paths)) for n in LADDER)
    return next((n for n, e in errors if np.all(np.abs(e.mean) + 2 * e.stderr < goals)), LADDER[-1])


def seconds_for(case: models.SphereCase, n_steps: int, n_paths: int, **how: Any) -> float:
    call = functools.partial(sphere_errors, case, n_steps, n_paths, **how)
    return timing.best_seconds({"": call}, 3)[""]


def slow_sphere(n_paths: int) -> list[list[Any]]:
    """Both errors to 0.01. With no surface that is extrapolated from 4,096 steps, as sqrt(dt)."""
    case = models.SPHERES["slow sphere"]
    n_steps = steps_for(case, 0.01, 8 * n_paths)
    ours = seconds_for(case, n_steps, n_paths)
    errors = [
        np.abs(sphere_errors(case, n, n_paths, declared=False).mean).max() for n in (1024, 4096)
    ]
    needed = 4096 * (errors[1] / 0.01) ** 2
    plain = seconds_for(case, 1024, n_paths, declared=False) * needed / 1024
    print(f"With no surface the errors are {errors[0]:.3f} and {errors[1]:.3f}.")
    return [["with a surface", n_steps, ours, 1], ["with none", round(needed), plain, plain / ours]]


def dmipy(n_paths: int) -> list[list[Any]]:
    """P(inside) of a permeable sphere to 1%. dmipy-sim chooses its own steps within those asked."""
    import dmipy_sim

    case, micrometre, millisecond = models.PERMEABLE_SPHERE, 1e-6, 1e-3
    sphere = dmipy_sim.Sphere(micrometre, permeability=case.permeability * micrometre / millisecond)
    waveform = dmipy_sim.Waveform(G=jnp.zeros((1, 2, 3)), dt=0.25 * millisecond, echo_idx=1)

    def theirs(n: int) -> np.ndarray:
        starts = np.tile(micrometre * case.x0, (n, 1)).astype(np.float32)
        options = {"return_positions": True, "r0": starts, "require_gpu": False}
        x = dmipy_sim.simulate(n, micrometre**2 / millisecond, waveform, sphere, **options)[1]
        return np.linalg.norm(x, axis=1) < micrometre

    # It compiles on every call, so a tiny run's time is taken off.
    times = timing.best_seconds({n: functools.partial(theirs, n) for n in (16, n_paths)}, 2)
    seconds, error = times[n_paths] - times[16], theirs(n_paths).mean() / case.exact[0] - 1
    n_steps = steps_for(case, [0.01 * case.exact[0], np.inf], 8 * n_paths)
    ours = seconds_for(case, n_steps, n_paths)
    our_error = sphere_errors(case, n_steps, n_paths).mean[0] / case.exact[0]
    return [
        ["jaxmh", n_steps, our_error, ours, 1],
        ["dmipy-sim", "", error, seconds, seconds / ours],
    ]


def run(out: Path, quick: bool) -> None:
    """The speed of steps with a surface. Let nothing else run."""
    warnings.simplefilter("ignore", jaxmh.AccuracyWarning)
    n_paths, rows = 2**10 if quick else TIMED, []
    for dim in (2,) if quick else (2, 3):
        runs = {n: pack_run(n, dim, n_paths // 4) for n in (100, 10_000)}
        small, large = timing.best_seconds(runs, 3).values()
        rows.append([dim, *(25 * n_paths / each / 1e6 for each in (small, large)), small / large])
    common.table(["axes", "million steps a second: 100 spheres", "10,000", "ratio"], rows)
    common.table(["slow sphere to 0.01", "steps", "seconds", "ratio"], slow_sphere(n_paths))
    if importlib.util.find_spec("dmipy_sim"):
        common.table(["sphere to 1%", "steps", "error", "seconds", "ratio"], dmipy(n_paths))
    else:
        print("Skipping dmipy-sim, which the extra `bench` installs.")


if __name__ == "__main__":
    common.main(run)
