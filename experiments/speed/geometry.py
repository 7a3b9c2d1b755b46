"""What gradients cost where nothing moves, and where a radius does.

With `--beside`, the first kind is also timed in another copy of the project. The two take turns.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from experiments import common

_SCRIPT = """
import json, sys, time, jax, jax.numpy as jnp, numpy as np, jaxmh
from jaxmh import Model, Surface, shapes

def sphere(radius, diffusivity, has_surface):
    ball = shapes.sphere([0.0, 0.0, 0.0], radius)
    surface = Surface(ball, 0.5) if has_surface else None
    return Model(lambda x, p: jnp.where(ball(x, p) < 0, diffusivity(p), 1), dim=3, surface=surface)

weights = np.random.default_rng(0).normal(size=(3, 64)) * [[1], [1], [0.1]]
model, x0, params, n_paths = eval(sys.argv[1])
call = jnp.sum, jaxmh.metropolis(model, 1 / 128), jax.random.key(0), x0, params
times = []
for _ in range(12):
    start = time.perf_counter()
    found = jax.block_until_ready(jaxmh.sensitivity(*call, n_steps=64, n_paths=n_paths))
    times.append(time.perf_counter() - start)
print(json.dumps([times[0], min(times[1:]), float(np.linalg.norm(found.stderr)) * n_paths**0.5]))
"""
_IN_SPHERE = "sphere({}, {}), [0.7, 0, 0], 1.0, 2**{}"
STILL = {
    "a smooth D": "Model(lambda x, p: p[0] + p[1] * jnp.sin(x)), 0.0, np.array([2.0, 1]), 2**20",
    "two layers, in D": "Model(lambda x, p: jnp.where(x < 0.2, p, 0.2)), 0.0, 1.0, 2**20",
    "a cell, in D": _IN_SPHERE.format("1.0, lambda p: p / 2", True, 17),
    "a bare sphere, in D": _IN_SPHERE.format("1.0, lambda p: p / 2", False, 19),
    "64 leaky ReLUs": (
        "Model(lambda x, p: jnp.exp(p[2] @ jax.nn.leaky_relu(p[0] * x + p[1]))), "
        "0.0, weights, 2**15"
    ),
}
MOVING = {
    "two layers, in the interface": "Model(lambda x, p: jnp.where(x < p, 1, 0.2)), 0.0, 0.2, 2**20",
    "a cell, in its radius": _IN_SPHERE.format("lambda p: p, lambda p: 0.5", True, 17),
    "a bare sphere, in its radius": _IN_SPHERE.format("lambda p: p, lambda p: 0.5", False, 19),
}


def measure(case: str, projects: list[Path]) -> np.ndarray:
    """For each project: the least seconds of a first and of a warm call, and one path's spread."""

    def once(project: Path) -> list[float]:
        environment = os.environ | {"PYTHONPATH": str(project.resolve())}
        command = [sys.executable, "-W", "ignore", "-c", _SCRIPT, case]
        return json.loads(subprocess.check_output(command, cwd=project, env=environment))

    return np.min([list(map(once, projects)) for _ in range(3)], axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", type=Path, help="another copy of the project")
    other, own, rows = parser.parse_args().beside, Path(__file__).parents[2], []
    for name, case in (STILL | MOVING).items():
        ours, *theirs = measure(case, [own, other] if other and name in STILL else [own])
        rows.append([name, *ours, *(ours / theirs[0] if theirs else [""] * 3 * bool(other))])
    beside = ["first, over the other's", "warm, over the other's", "spread, over the other's"]
    common.table(["gradient", "first, s", "warm, s", "spread", *beside * bool(other)], rows)


if __name__ == "__main__":
    main()
