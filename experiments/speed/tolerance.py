"""The time to an answer within a tolerance: each contender at its best sizes, and `refine`.

As for `refine`, an answer counts if its bias and three standard errors are within the tolerance.
"""

import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxmh
from experiments import common
from experiments.speed import peers, precision, timing
from experiments.speed.precision import Problem
from problems.measures import mean_and_error

KEY = jax.random.key(0)
MEASURED = (16, 32, 48, 64, 96, 128, 192, 256, 384, 512)  # Beyond these the bias falls as dt.
LADDER = (*MEASURED, *(n * 2**k for k in range(1, 5) for n in (384, 512)))
PEERS_BATCH = 2**14


class Sizes(NamedTuple):
    n_steps: int
    n_paths: int


def estimate(problem: Problem, scheme: Any, sizes: Sizes, sampling: Any, seed: int = 0) -> Any:
    call = problem.f, scheme(problem.model, problem.time / sizes.n_steps), jax.random.key(seed)
    return jaxmh.expectation(*call, problem.x0, sampling=sampling, **sizes._asdict())


def paths_for(stderr_of: Callable[[int, int], Any], wanted: float) -> int:
    """The paths that give this standard error. With even sampling it falls faster than a root."""
    n_paths = 2**14
    for _ in range(3):
        tried = min(n_paths, 2**17)
        variance = np.mean([np.square(stderr_of(tried, seed)) for seed in range(3)])
        n_paths = max(2**10, int(tried * variance / wanted**2))
    return n_paths


def biases(problem: Problem, scheme: Any, n_paths: int) -> dict[int, float]:
    """For each number of steps, the largest bias from there on, so that no lucky zero counts."""
    found = [
        abs(float(estimate(problem, scheme, Sizes(n, n_paths), "sobol").mean - problem.exact))
        for n in MEASURED
    ]
    slope = np.mean(np.multiply(found, MEASURED)[-3:])
    found += [slope / n for n in LADDER[len(MEASURED) :]]
    return dict(zip(LADDER, np.maximum.accumulate(found[::-1])[::-1], strict=True))


def best_sizes(problem: Problem, scheme: Any, bias: dict[int, float], sampling: str) -> Sizes:
    def sizes(n_steps: int) -> Sizes:
        def stderr_of(n_paths: int, seed: int) -> Any:
            return estimate(problem, scheme, Sizes(n_steps, n_paths), sampling, seed).stderr

        return Sizes(n_steps, paths_for(stderr_of, (problem.goal - bias[n_steps]) / 3))

    # For a variance that is the same at every step, this is the cost up to a factor.
    costs = {n: n / (problem.goal - b) ** 2 for n, b in bias.items() if b < problem.goal}
    return min(map(sizes, sorted(costs, key=costs.__getitem__)[:2]), key=np.prod)


def diffrax_seconds(problem: Problem, sizes: Sizes, is_even: bool, rounds: int) -> float:
    """It runs batches of paths. Up to 8 are timed and checked, and the rest is in proportion."""
    work, per_scrambling = precision.workload(problem, sizes.n_steps), sizes.n_paths // 32
    batch = PEERS_BATCH if is_even else 2**16
    solve = peers.diffrax_euler(work, batch, per_scrambling if is_even else None)
    n_batches = min(8, -(-sizes.n_paths // batch))
    values = np.concatenate([jax.vmap(problem.f)(solve(seed)) for seed in range(n_batches)])
    reference = estimate(problem, jaxmh.euler_maruyama, Sizes(sizes.n_steps, 2**15), "sobol")
    timing.check("diffrax", mean_and_error(values), reference)
    seconds = timing.best_seconds({"": lambda: list(map(solve, range(n_batches)))}, rounds)[""]
    return seconds * sizes.n_paths / (n_batches * batch)


def race(problem: Problem, rounds: int, n_paths: int) -> tuple[float, list[list[Any]]]:
    """Our best time, and a row for each contender. diffrax's chain is that of `euler_maruyama`."""
    scheme, euler = jaxmh.adjusted_milstein, jaxmh.euler_maruyama
    ours = best_sizes(problem, scheme, biases(problem, scheme, n_paths), "sobol")
    call = functools.partial(estimate, problem, scheme, ours, "sobol", 9)
    if not abs(call().mean - problem.exact) < problem.goal:
        raise SystemExit(f"{ours} misses the tolerance: its time would mean nothing.")
    best = timing.best_seconds({"": call}, rounds)[""]
    rows, bias = [["`adjusted_milstein`, even", *ours, best]], biases(problem, euler, n_paths // 2)
    for name, sampling in (("diffrax", "independent"), ("diffrax, even by hand", "sobol")):
        sizes = best_sizes(problem, euler, bias, sampling)
        rows.append([name, *sizes, diffrax_seconds(problem, sizes, sampling == "sobol", rounds)])
    call = functools.partial(estimate, problem, euler, sizes, "sobol", 9)
    rows.append(["`euler_maruyama`, even", *sizes, timing.best_seconds({"": call}, rounds)[""]])
    return best, [[*row, row[-1] / best] for row in rows]


def refining(problem: Problem, best: float, n_keys: int, **options: Any) -> list[Any]:
    """The median of warm calls, and how many converged within the tolerance."""
    results = []

    def call(seed: int) -> None:
        arguments = problem.f, jaxmh.adjusted_milstein, problem.model, jax.random.key(seed)
        results.append(jaxmh.refine(*arguments, problem.x0, t=1, tolerance=problem.goal, **options))

    seconds = np.median([timing.seconds(functools.partial(call, seed)) for seed in range(n_keys)])
    n_met = sum(r.converged and abs(r.mean - problem.exact) < problem.goal for r in results)
    name = f"`refine` with {options or 'its defaults'}: {n_met} of {n_keys} met"
    return [name, results[-1].n_steps, results[-1].n_paths, float(seconds), float(seconds / best)]


def pathwise_gradient(rounds: int) -> None:
    """In both numbers of `D = a + b sin x`, to a sampling error of 0.3% of the larger slope."""
    step = jaxmh.adjusted_milstein(jaxmh.Model(lambda x, p: p[0] + p[1] * jnp.sin(x)), 1 / 128)

    def slopes(sampling: Any, n_paths: int, seed: int = 9) -> jaxmh.Estimate:
        call = jnp.square, step, jax.random.key(seed), 0.0, np.array([2.0, 1.0])
        sizes: Any = {"n_steps": 128, "n_paths": n_paths, "sampling": sampling}
        return jaxmh.sensitivity(*call, gradient="pathwise", **sizes)

    wanted, calls = 0.003 * float(np.abs(slopes("sobol", 2**16).mean).max()) / 3, {}
    for sampling in ("independent", "sobol"):
        stderr_of = functools.partial(lambda *a: slopes(*a).stderr.max(), sampling)
        calls[sampling] = functools.partial(slopes, sampling, paths_for(stderr_of, wanted))
    times = timing.best_seconds(calls, rounds)
    rows = [[name, calls[name].args[1], t, t / times["sobol"]] for name, t in times.items()]
    common.table(["the pathwise gradient to 0.3%", "paths", "seconds", "over even"], rows)


def run(out: Path, quick: bool) -> None:
    """Time answers to a tolerance. Let nothing else run meanwhile."""
    warnings.simplefilter("ignore", UserWarning)
    rounds, problems = 1 if quick else 2, precision.problems()
    for title, share in (("smooth", 0.001), ("tensor", 0.003)):
        problem = problems[title]._replace(goal=share * (1 + 9 * quick) * problems[title].exact)
        best, rows = race(problem, rounds, 2**15 if quick else 2**19)
        if title == "smooth":
            rows.append(refining(problem, best, 9, sampling="sobol", extrapolate=True))
            rows.append(refining(problem, best, 1))
        common.table([f"{title} to {problem.goal:.2g}", "steps", "paths", "seconds", "over"], rows)
    pathwise_gradient(rounds)


if __name__ == "__main__":
    common.main(run)
