"""Ways of calling jaxmh: sweeps, one chain, larger sizes, gradients, the first call, commands."""

import dataclasses
import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmh
from experiments import common
from experiments.speed import cold, peers, timing
from experiments.speed.workloads import Workload, rational
from problems.models import TRAP, TRAP_PARAMS

KEY = jax.random.key(0)
STEP = jaxmh.metropolis(jaxmh.Model(lambda x, p: p * rational(x * x)), 1 / 128)
GRID = np.linspace(-6, 6, 1000)
TABLE = jaxmh.Model(lambda x, p: jaxmh.fields.interpolate(x, GRID, p), lambda x, p: -x * x / 4)


def spread(
    params: Any, n_paths: int, n_steps: int = 128, step: Any = STEP, gradient: Any = "score"
) -> jaxmh.Estimate:
    sizes = {"n_steps": n_steps, "n_paths": n_paths}
    return jaxmh.expectation(jnp.square, step, KEY, 0.0, params, gradient=gradient, **sizes)


def sweeps(rounds: int) -> None:
    def ends(p: Any, n_paths: int) -> Any:
        return jaxmh.simulate(STEP, KEY, 0.0, p, n_steps=128, n_paths=n_paths).x

    sweep, values = jax.vmap(lambda p: ends(p, 2**14)), jnp.linspace(1, 2, 64)
    calls = {
        "simulate": lambda: ends(1.0, 2**20),
        "expectation": lambda: spread(1.0, 2**20),
        "vmap over 64 values": functools.partial(sweep, values),
        "jit of that vmap": functools.partial(jaxmh.jit(sweep), values),
    }
    reference = timing.second_moment(calls["simulate"]())
    for name, call in list(calls.items())[1:]:
        result = call()
        if not isinstance(result, jaxmh.Estimate):
            result = timing.second_moment(result[0])
        timing.check(name, result, reference)
    times = timing.best_seconds(calls, rounds)
    rows = [[name, time, time / times["simulate"]] for name, time in times.items()]
    common.table(["call", "seconds", "over the first"], rows)


def saved_curve(n_steps: int) -> Any:
    sizes = {"n_steps": n_steps, "n_paths": 2**16}
    return jaxmh.expectation(jnp.square, STEP, KEY, 0.0, 1.0, save_every=1, **sizes)


def trajectories(n_paths: int, n_steps: int) -> Any:
    return jaxmh.simulate(STEP, KEY, 0.0, 1.0, n_steps=n_steps, n_paths=n_paths, save_every=1)


def scaling() -> None:
    """Warm calls. The memory is the peak of a fresh process."""
    calls = {
        "expectation: paths": "usage.spread(1.0, {} * 2**18)",
        "expectation: steps": "usage.spread(1.0, 2**18, {} * 128)",
        "expectation: saved times": "usage.saved_curve({} * 256)",
        "trajectories: paths": "usage.trajectories({} * 2**17, 128)",
        "trajectories: saved times": "usage.trajectories(2**17, {} * 128)",
    }
    rows, setup = [], "from experiments.speed import usage\n"
    for name, call in calls.items():
        usual, large = (cold.measure(setup + call.format(n), call.format(n)) for n in (1, 10))
        rows.append([name, large[0] / usual[0], round(usual[1]), round(large[1])])
    common.table(["ten times as many", "time over the usual", "usual MB", "larger MB"], rows)


def commands(rounds: int) -> None:
    """Whole processes. The command's cache is in a new folder, which the warm-up fills."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "tiny.csv").write_text("x,D,F\n0,1,0\n1,2,1\n2,1,0\n")
        tiny = "-m jaxmh simulate tiny.csv --x0 1 --time 0.1 --dt 0.01 --paths 1000"

        def process(*words: str, cache: str = "1") -> Any:
            settings = os.environ | {"XDG_CACHE_HOME": folder, "JAXMH_CACHE": cache}
            options: Any = {"cwd": folder, "env": settings, "stdout": subprocess.DEVNULL}
            return functools.partial(subprocess.check_call, [sys.executable, *words], **options)

        calls = {
            "import JAX, and make one array": process("-c", "import jax; jax.numpy.zeros(1)"),
            "`jaxmh simulate` of a tiny profile": process(*tiny.split()),
            "the same with no cache": process(*tiny.split(), cache="0"),
            "`jaxmh --help`": process("-m", "jaxmh", "--help"),
        }
        times = timing.best_seconds(calls, rounds)
    rows = [[name, time, time / next(iter(times.values()))] for name, time in times.items()]
    common.table(["process", "seconds", "over the first"], rows)


def one_chain(rounds: int) -> None:
    """In a trap, so that the saved points can be checked: E X^2 is 1."""
    model = jaxmh.Model(lambda x, p: rational(x * x), lambda x, p: -x * x / 2)
    work = Workload(model, lambda xp, x: (rational(x * x), -x * x / 2), n_steps=10**7)
    theirs = peers.blackjax_chain(dataclasses.replace(work, n_steps=10**6), 1, 1000)
    step, sizes = jaxmh.metropolis(model, work.dt), {"n_steps": work.n_steps, "n_paths": 1}
    calls = {
        "jaxmh": lambda: jaxmh.simulate(step, KEY, 0.0, save_every=1000, **sizes).trajectory[0],
        "blackjax": lambda: theirs(0)[0],
    }
    counts = {}
    for name, call in calls.items():
        saved = call()[1:]
        timing.check(name, timing.second_moment(saved), (1.0, 0.0))
        counts[name] = 1000 * len(saved)
    rates = {name: counts[name] / t / 1e6 for name, t in timing.best_seconds(calls, rounds).items()}
    rows = [[name, rate, rates["jaxmh"] / rate] for name, rate in rates.items()]
    common.table(["one chain", "million steps a second", "jaxmh over it"], rows)


def gradients(rounds: int) -> None:
    """The time of the value and its gradient together, over that of the value."""
    rows = []
    for model, params in ((TRAP, TRAP_PARAMS), (TABLE, 2 + np.sin(GRID))):
        step, params = jaxmh.metropolis(model, 1 / 128), jnp.asarray(params)

        def mean(p: Any, gradient: str = "score", step: Any = step) -> Any:
            return spread(p, 2**19, step=step, gradient=gradient).mean

        calls = {"value": functools.partial(mean, params)}
        for name in ("score", "pathwise", "hybrid"):
            calls[name] = functools.partial(jax.value_and_grad(mean), params, name)
        value, *others = timing.best_seconds(calls, rounds).values()
        rows.append([params.size, value, *(time / value for time in others)])
    common.table(["parameters", "value (s)", "score", "pathwise", "hybrid"], rows)


def first_calls(quick: bool) -> None:
    setup = "from experiments.speed import bench, usage\nwork = bench.workloads()['rational']"
    table = "jax.grad(lambda p: usage.spread(p, 10**5, 1000, jaxmh.metropolis(usage.TABLE, 1e-3))"
    calls = {
        "simulate, 1e3 paths": "jaxmh.simulate(usage.STEP, usage.KEY, 0, 1.0, n_steps=128, "
        "n_paths=1000)",
        "expectation, 1e3 paths": "usage.spread(1.0, 1000)",
        "gradient in 1,000 parameters, 1e5 paths of 1,000 steps": f"{table}.mean)(jnp.ones(1000))",
    }
    for peer in ("NumPy", "numba", "vmap(scan)", "blackjax", "diffrax"):
        calls[f"{peer}, as timed above"] = f"bench.contender({peer!r}, '', work)(0)"
    rows = [
        [name, *cold.measure(setup, call)]
        for name, call in list(calls.items())[: 2 if quick else None]
    ]
    common.table(["first call in a fresh process", "seconds", "peak MB"], rows)


def run(out: Path, quick: bool) -> None:
    """Time the ways of calling jaxmh. Let nothing else run meanwhile."""
    for part in (sweeps, one_chain, gradients, commands):
        part(1 if quick else 3)
    first_calls(quick)
    if not quick:
        scaling()


if __name__ == "__main__":
    common.main(run)
