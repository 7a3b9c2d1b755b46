"""The memory maps and the memory of a process that goes through many different models (Linux)."""

import gc
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxmh
from experiments import common


def model_of(number: int) -> jaxmh.Model:
    """Each whole exponent makes another program."""
    return jaxmh.Model(lambda x, p: p * (1 + jnp.tanh(x) ** (2 * number)))


def simulation(number: int) -> None:
    step = jaxmh.metropolis(model_of(number), 0.01)
    jaxmh.expectation(jnp.square, step, jax.random.key(0), 0.0, 1.0, n_steps=10, n_paths=100)


def fit(number: int) -> None:
    """The data have a new length every time."""
    track = np.cumsum(np.random.default_rng(number).normal(size=(300 + number, 2)), axis=0)
    model = jaxmh.Model(lambda x, p: p, dim=2)
    jaxmh.calibrate.fit(model, 1.0, jaxmh.calibrate.transitions(track, dt=1.0, dim=2))


def run(out: Path, quick: bool) -> None:
    """Print the process's size after every 50 simulations, and then after every 20 fits."""
    for work, count, every in ((simulation, 500, 50), (fit, 100, 20)):
        for number in range(1, (every if quick else count) + 1):
            work(number)
            if number % every == 0:
                gc.collect()
                n_maps = Path("/proc/self/maps").read_text().count("\n")
                resident = int(Path("/proc/self/statm").read_text().split()[1]) * 4096
                print(
                    f"{work.__name__} {number}: {n_maps} maps, {resident / 1e6:.0f} MB", flush=True
                )


if __name__ == "__main__":
    common.main(run)
