"""The first call of each analysis and fit, in a fresh process with no cache on disk.

Each call is timed again once it is warm. With `--beside FOLDER`, the copy of the project in that
folder is timed too, such as that of an earlier release.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import signal

from experiments import common

_SCRIPT = """
import contextlib, io, time, warnings
import jax, jax.numpy as jnp, numpy as np, jaxmh
from jaxmh import Box, Model, analysis, calibrate, cli

warnings.simplefilter("ignore")
trap = Model(lambda x, p: 2 + jnp.sin(x), lambda x, p: -p * x * x / 2, Box(-8, 8))
ring = Model(lambda x, p: p, domain=Box(0, 10, periodic=True))
track = np.cumsum(np.random.default_rng(0).normal(0, 0.5, 20_000))
data = calibrate.transitions(track, dt=0.25, period=10)

def variance(p):
    return analysis.fokker_planck(trap, 0.0, p, t=1.0).expect(jnp.square)

def command(words):
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        assert cli.main(words.split()) == 0

def seconds():
    start = time.perf_counter()
    jax.block_until_ready({call})
    return time.perf_counter() - start

{before}
print(seconds(), min(seconds() for _ in range(3)))
"""
# Each call, and what comes before it.
CALLS = {
    "`fokker_planck`": ("variance(0.5)", ""),
    "then its gradient": ("jax.grad(variance)(0.5)", "variance(0.5)"),
    "`mean_first_passage_time`": ("analysis.mean_first_passage_time(trap, 0., .5, target=3.)", ""),
    "`spectral_gap`": ("analysis.spectral_gap(trap, 0.5)", ""),
    "`fit` of a constant D": ("calibrate.fit(ring, 1.0, data)", ""),
    "`fit_profile`": ("calibrate.fit_profile(data)", ""),
    "`jaxmh fit --windows`": ("command('fit --windows windows.txt --energy-unit kT')", ""),
    "`jaxmh map`": ("command('map spots.csv --dt 0.02 --noise fit --exposure 0')", ""),
    "`jaxmh rates --passage`": ("command('rates table.csv --passage 1 9')", ""),
}


def write_files(folder: Path) -> None:
    """25 windows of 4,000 frames, 5,000 noisy tracks of 10 frames, and a table with errors."""
    rng, centres, memory = np.random.default_rng(0), np.linspace(-6, 6, 25), 0.8
    for i, centre in enumerate(centres):
        kicks = rng.normal(0, np.sqrt((1 - memory**2) / 8), 4100)
        x = centre + signal.lfilter([1], [1, -memory], kicks)[100:]
        rows = np.column_stack([0.1 * np.arange(len(x)), x])
        np.savetxt(folder / f"{i}.dat", rows, "%.5f", header="time x", comments="")
    listed = (f"{i}.dat {centre} 8\n" for i, centre in enumerate(centres))
    (folder / "windows.txt").write_text("".join(listed))

    spots = rng.uniform(0, 6, (5000, 1, 2)) + np.cumsum(rng.normal(0, 0.14, (5000, 10, 2)), axis=1)
    spots = 6 - np.abs(6 - np.abs(spots)) + rng.normal(0, 0.03, spots.shape)
    rows = np.column_stack([*np.indices((5000, 10)).reshape(2, -1), spots.reshape(-1, 2)])
    np.savetxt(folder / "spots.csv", rows, "%.6g", ",", header="track,frame,x,y", comments="")

    x = np.linspace(0, 10, 201)
    rows = np.column_stack(
        [x, 2 + np.sin(x), 3 * np.exp(-((x - 5) ** 2)), *np.full((2, 201), 0.05)]
    )
    np.savetxt(
        folder / "table.csv", rows, "%.6g", ",", header="x,D,F,D_stderr,F_stderr", comments=""
    )


def measure(call: str, before: str, project: Path, files: Path) -> list[float]:
    """The seconds of the first call, and of a warm one."""
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    environment["PYTHONPATH"] = str(project.resolve())
    command = [sys.executable, "-c", _SCRIPT.format(call=call, before=before)]
    return list(map(float, subprocess.check_output(command, cwd=files, env=environment).split()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", type=Path, help="another copy of the project")
    other, rows = parser.parse_args().beside, []
    with tempfile.TemporaryDirectory() as folder:
        write_files(Path(folder))
        for name, code in CALLS.items():
            ours = measure(*code, Path(__file__).parents[2], Path(folder))
            theirs = measure(*code, other, Path(folder)) if other else []
            rows.append([name, *ours, *theirs, *np.divide(theirs, ours[: len(theirs)])])
    beside = ["the other's first", "its warm", "first: times sooner", "warm: times sooner"]
    common.table(["call", "first, s", "warm, s", *beside * bool(other)], rows)


if __name__ == "__main__":
    main()
