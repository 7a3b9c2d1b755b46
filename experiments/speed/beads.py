"""The D of a chain's centre to 2%, with hydrodynamics: our schemes, and Euler's by hand in JAX."""

import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmh
from experiments import common
from experiments.speed import timing
from problems import beads
from problems.measures import mean_and_error

KEY, TIME, GOAL = jax.random.key(0), 1.0, 0.02
LADDER = (6, 8, 12, 16, 24, 32)  # Euler's step is unstable from a sixth of the time on, or so.


def euler_by_hand(n_steps: int) -> Callable[..., Any]:
    """Ermak and McCammon's step, which knows that div D is 0. It gives each chain's estimate."""
    dt = TIME / n_steps

    def move(x: Any, z: Any) -> Any:
        tensor, force = beads.mobility(x), jax.grad(beads.log_density)(x).ravel()
        return x + (
            tensor @ force * dt + (2 * dt) ** 0.5 * jnp.linalg.cholesky(tensor) @ z
        ).reshape(x.shape)

    def step(x: Any, key: Any) -> tuple[Any, None]:
        return jax.vmap(move)(x, jax.random.normal(key, (len(x), x[0].size))), None

    def run(starts: Any) -> Any:
        ends = jax.lax.scan(step, starts, jax.random.split(KEY, n_steps))[0]
        return jax.vmap(beads.centre_diffusivity, (0, None))(ends - starts, TIME)

    return jaxmh.jit(run)


def ours(scheme: Any, model: jaxmh.Model, n_steps: int, starts: Any, **options: Any) -> Any:
    def f(state: Any) -> Any:
        return beads.centre_diffusivity(state.displacement, TIME)

    step = scheme(model, TIME / n_steps)
    return jaxmh.expectation(f, step, KEY, starts, n_steps=n_steps, state=True, **options)


def rows_for(n_beads: int, quick: bool) -> list[list[Any]]:
    """Even sampling measures the biases. The limit is Richardson's, from the two finest runs."""
    model, euler = beads.chain(n_beads), jaxmh.euler_maruyama
    starts = beads.starts(n_beads, 2**10 if quick else 2**14)
    runs = {n: ours(euler, model, n, starts, sampling="sobol") for n in LADDER}
    limit = float(2 * runs[32].mean - runs[16].mean)
    room = {n: GOAL * limit - abs(float(run.mean) - limit) for n, run in runs.items()}
    n_steps = min((n for n in LADDER if room[n] > 0), key=lambda n: n / room[n] ** 2)
    print(n_beads, "beads:", {n: common.with_errors(*run) for n, run in runs.items()})
    by_hand = euler_by_hand(n_steps)
    timing.check("Euler by hand", found := mean_and_error(by_hand(starts)), runs[n_steps])

    def enough_for(stderr: Any) -> np.ndarray:
        return beads.starts(n_beads, int(len(starts) * (3 * stderr / room[n_steps]) ** 2) + 1)

    plain, few = enough_for(found[1]), enough_for(runs[n_steps].stderr)
    calls = {
        "Euler by hand": functools.partial(by_hand, plain),
        "`euler_maruyama`": functools.partial(ours, euler, model, n_steps, plain),
        "the same, even": functools.partial(ours, euler, model, n_steps, few, sampling="sobol"),
    }
    even = functools.partial(ours, euler, model, n_steps, sampling="sobol")
    calls["and under `jaxmh.jit`"] = functools.partial(jaxmh.jit(even), few)
    times, sizes = timing.best_seconds(calls, 1), map(len, (plain, plain, few, few))
    rows = [
        [n_beads, name, n_steps, size, seconds, times["Euler by hand"] / seconds]
        for (name, seconds), size in zip(times.items(), sizes, strict=True)
    ]
    for scheme in (jaxmh.mala, jaxmh.bou_rabee, jaxmh.metropolis) if n_beads == 8 else ():
        found = ours(scheme, model, 8 * n_steps, starts[: 2**11], sampling="sobol")
        print(f"{scheme.__name__}, {8 * n_steps} steps, over the limit:", end=" ")
        print(common.with_errors(found.mean / limit, found.stderr / limit, 3))
    return rows


def run(out: Path, quick: bool) -> None:
    """Time chains of 8 and 16 beads. Let nothing else run meanwhile."""
    warnings.simplefilter("ignore", jaxmh.AccuracyWarning)
    rows = [row for n_beads in (8, 16) for row in rows_for(n_beads, quick)]
    common.table(["beads", "scheme", "steps", "paths", "seconds", "speed over by hand"], rows)


if __name__ == "__main__":
    common.main(run)
