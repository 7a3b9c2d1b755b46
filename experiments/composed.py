"""Gradients of composed steps, starts in equilibrium, fits to curves, and minibatches."""

import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxmh
from experiments import common
from problems import composed, matching, networks


def gradients(n_paths: int) -> list[list[Any]]:
    rows = []
    for name, make in composed.CASES.items():
        case = make()
        found = case.by_expectation(n_paths), case.by_scan(n_paths // 4)
        right = ", ".join(f"{each:.3f}" for each in case.right())
        rows.append([name, right, *(common.with_errors(*each, digits=3) for each in found)])
    return rows


def in_equilibrium(n_paths: int) -> list[list[Any]]:
    (model, is_inside, share), params = composed.condensate(), np.array([0.4, 5.0])
    call = (
        lambda path: is_inside(path.x, path.params),
        *(jaxmh.metropolis(model, 1e-3), composed.KEY, jaxmh.Equilibrium(), params),
    )
    sizes = {"n_steps": 50, "save_every": 25, "n_paths": n_paths, "state": True}
    value, slope = jaxmh.expectation(*call, **sizes), jaxmh.sensitivity(*call, **sizes)
    table = np.column_stack([value.mean, slope.mean]), np.column_stack([value.stderr, slope.stderr])
    names, right = ("share", "its slope in R", "in K"), [share(params), *jax.grad(share)(params)]
    return [
        [name, float(right[i]), common.with_errors(table[0][:, i], table[1][:, i])]
        for i, name in enumerate(names)
    ]


def coverage(experiment: matching.Experiment, n_fits: int) -> list[Any]:
    """The first fit compiles, and is not timed."""
    rows, seconds, n_doubted = [], [], 0
    for seed in range(n_fits):
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            found = experiment.fitted(seed)
        seconds.append(time.perf_counter() - start)
        right, n_doubted = experiment.by_closed_form(seed), n_doubted + bool(found.doubts)
        both = (found.params, found.stderr), right
        holds = [np.abs(value - experiment.truth) < 1.96 * stderr for value, stderr in both]
        rows.append(
            [*holds, found.stderr / right.stderr, (found.params - right.mean) / right.stderr]
        )
    *holds, ratios, shifts = np.swapaxes(rows, 0, 1)
    return [
        *(", ".join(f"{share:.0%}" for share in each.mean(axis=0)) for each in holds),
        "{:.2f} ({:.2f} to {:.2f})".format(*np.quantile(ratios, [0.5, 0, 1])),
        f"{np.sqrt(np.mean(shifts**2)):.2f}",
        n_doubted,
        f"{np.median(seconds[1:]):.0f} (at most {max(seconds[1:]):.0f})",
    ]


def network(quick: bool) -> list[Any]:
    start = time.perf_counter()
    errors, energies = networks.trained(*((500, 300, 512) if quick else (10_000, 3000, 4096)))
    of_d, of_f = (np.sqrt(np.mean(each**2)) for each in (errors, energies))
    return [f"{of_d:.1%}", f"{np.abs(errors).max():.1%}", of_f, round(time.perf_counter() - start)]


def run(out: Path, quick: bool) -> None:
    """Composed steps and starts in equilibrium; fits to curves; a network in minibatches."""
    n_paths = 2**14 if quick else 2**18
    common.table(["case", "right", "by expectation", "by scan"], gradients(n_paths))
    common.table(["in a condensate", "right", "after 0, 25 and 50 steps"], in_equilibrium(n_paths))
    common.table(["error of D", "the largest", "error of F", "seconds"], [network(quick)])
    header = ["curve", "intervals that hold", "the closed form's", "errors over the closed form's"]
    rows = [[name, *coverage(e, 2 if quick else 50)] for name, e in matching.EXPERIMENTS.items()]
    common.table([*header, "shift from it", "fits with a doubt", "seconds"], rows)


if __name__ == "__main__":
    common.main(run)
