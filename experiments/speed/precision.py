"""Error against wall time, for every scheme and for diffrax's Euler."""

import functools
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxmh
from experiments import common
from experiments.speed import peers, timing
from experiments.speed.workloads import Workload
from problems import models
from problems.measures import mean_and_error
from problems.models import EXAMPLES, LAYERED_BOX

ADJUSTED = ("metropolis", "barker", "adjusted_milstein", "mala", "bou_rabee")
NAMES = (*ADJUSTED, "euler_maruyama", "milstein", "labolle")
WITH_SURFACE = ("metropolis", "adjusted_milstein")
TIMED = 2**20  # Times are for so many paths.


class Problem(NamedTuple):
    model: jaxmh.Model
    x0: Any
    time: float
    f: Any  # The mean of this is measured.
    exact: float
    goal: float
    ladder: list[int]
    n_paths: int


def is_inside(x: Any) -> Any:
    return models.inside_and_first(x)[0]


def second_moment(x: Any) -> Any:
    return models.sheared_moments(x)[1]


def problems() -> dict[str, Problem]:
    steep = jaxmh.Model(lambda x, p: 1.0, lambda x, p: -(x**4))
    boxed = jaxmh.Model(steep.diffusivity, steep.log_density, jaxmh.Box(-4, 11))
    relaxed = jaxmh.analysis.fokker_planck(boxed, 10.0, t=2.0, n_steps=4000).expect(jnp.square)
    square, mean = EXAMPLES[2].exact[1], EXAMPLES[4].exact[0]
    sphere, doubling = models.SPHERES["slow sphere"], [4, 8, 16, 32, 64, 256, 1024]
    fine = [8, 12, 16, 24, 32, 48, 64, 256, 1024]
    return {
        "smooth": Problem(
            EXAMPLES[2].model, 0.0, 1.0, jnp.square, square, square / 100, fine, 2**22
        ),
        "layered": Problem(LAYERED_BOX, 0.0, 0.1, jnp.sum, mean, 1e-3, [1, 16, 256, 4096], 2**21),
        "stiff": Problem(
            steep, 10.0, 2.0, jnp.square, relaxed, relaxed / 50, [16, 64, 256, 1024], 2**18
        ),
        "slow sphere": Problem(
            sphere.model(), sphere.x0, 0.5, is_inside, sphere.exact[0], 0.01, doubling, 2**20
        ),
        "tensor": Problem(
            models.SHEARED,
            models.SHEARED_START,
            1.0,
            second_moment,
            models.SHEARED_EXACT[1],
            0.02,
            doubling,
            2**20,
        ),
    }


def ours(problem: Problem, scheme: Any, n_steps: int) -> tuple[float, float, float]:
    """The seconds, the error and its standard error."""
    step = scheme(problem.model, problem.time / n_steps)

    def call(n_paths: int) -> Any:
        start = step, jax.random.key(n_steps), problem.x0
        sizes = {"n_steps": n_steps, "n_paths": n_paths}
        return jaxmh.expectation(problem.f, *start, **sizes)

    mean, stderr = call(problem.n_paths if n_steps < 256 or problem.f is jnp.sum else 2**18)
    n_paths = TIMED // (1 if n_steps < 256 else 16)
    seconds = timing.best_seconds(
        {"": functools.partial(call, n_paths)}, 5 if n_steps < 256 else 1
    )[""]
    return seconds * TIMED / n_paths, abs(float(mean - problem.exact)), float(stderr)


def workload(problem: Problem, n_steps: int) -> Workload:
    model = problem.model

    def local(xp: Any, x: Any) -> tuple[Any, None]:
        values = jax.vmap(model.diffusivity.at, (-1, None), -1)(x, None)
        return values[np.tril_indices(2)] if model.anisotropy else values, None

    return Workload(model, local, problem.x0, problem.time / n_steps, n_steps)


def diffrax(problem: Problem, n_steps: int) -> tuple[float, float, float]:
    """It has no walls. Where the outer layers are flat, folding at the end makes up for them."""
    solve = peers.diffrax_euler(workload(problem, n_steps), 2**16)
    n_runs = problem.n_paths // 2**16 if n_steps < 256 else 4
    x = np.concatenate([solve(seed) for seed in range(n_runs)])
    x = 1 - np.abs((x + 1) % 4 - 2) if problem.model.domain else x
    with np.errstate(all="ignore"):
        mean, stderr = mean_and_error(np.asarray(jax.vmap(problem.f)(x)))
    seconds = timing.best_seconds({"": lambda: solve(0)}, 9 if n_steps < 256 else 3)[""]
    return seconds * TIMED / 2**16, abs(mean - float(problem.exact)), stderr


def time_to(goal: float, curve: np.ndarray) -> str:
    """When the error falls under the goal for good, interpolated. Noise is no miss."""
    seconds, error, stderr = curve.T
    missed = np.flatnonzero(~(error < np.maximum(goal, 2 * stderr)) | ~(stderr < goal))
    if not len(missed):
        return f"{seconds[0]:.3f}"
    if (i := missed[-1]) == len(curve) - 1:
        return f"over {seconds[-1]:.2g}"
    if not goal < error[i] < 10 * goal or error[i + 1] > goal:
        return f"{seconds[i + 1]:.3f}"
    pair = np.log(curve[[i + 1, i], :2])
    return f"{np.exp(np.interp(np.log(goal), pair[:, 1], pair[:, 0])):.3f}"


def contestants(title: str, problem: Problem) -> dict[str, Any]:
    """Each takes a number of steps. On the sphere, `metropolis` stands for all with no surface."""

    def runs(problem: Problem, names: Any, suffix: str = "") -> dict[str, Any]:
        return {n + suffix: functools.partial(ours, problem, getattr(jaxmh, n)) for n in names}

    peer = {"diffrax": functools.partial(diffrax, problem)}
    if title == "slow sphere":
        undeclared = problem._replace(model=models.SPHERES[title].model(declared=False))
        return runs(undeclared, ["metropolis"]) | runs(problem, WITH_SURFACE, ", surface") | peer
    if title == "tensor":
        return runs(problem, (*ADJUSTED, "euler_maruyama")) | peer
    found = runs(problem, NAMES) | peer
    if title == "layered":
        plane = jaxmh.Surface(jaxmh.shapes.planes([0.0]))
        declared = jaxmh.Model(
            problem.model.diffusivity, domain=problem.model.domain, surface=plane
        )
        found |= runs(problem._replace(model=declared), ["metropolis"], ", surface")
        found["skew"] = functools.partial(ours, problem, lambda m, dt: jaxmh.skew(m, dt, [0]))
    return found


def most_steps(title: str, name: str) -> int:
    """At a jump, `metropolis` goes on for the schemes that share its proposal there."""
    is_quick = title in ("smooth", "tensor") and (name not in ADJUSTED or "milstein" in name)
    if is_quick or name == "skew" or "surface" in name:
        return 64
    return 4096 if name == "metropolis" else 1024


def run(out: Path, quick: bool) -> None:
    """Work against precision on five models. Let nothing else run."""
    warnings.simplefilter("ignore", jaxmh.AccuracyWarning)
    figure, axes = common.panels(3, 2)
    columns, labels = {}, (*NAMES, "skew", "diffrax", *(f"{n}, surface" for n in WITH_SURFACE))
    for (title, problem), ax in zip(problems().items(), axes.flat, strict=False):
        for name, measure in contestants(title, problem).items():
            print(title, name, flush=True)
            longest, i = 64 if quick else most_steps(title, name), labels.index(name.split(",")[0])
            curve = np.array([measure(n) for n in problem.ladder if n <= longest])
            columns[name, title] = time_to(float(problem.goal), curve)
            size = np.maximum(curve[:, 1], curve[:, 2])
            style = {"c": f"C{i}", "marker": "s" if "surface" in name else "o", "ms": 3}
            style["ls"] = "--" if "surface" in name else "-"
            ax.loglog(curve[:, 0], np.where(size < 1e3, size, np.nan), **style)
            ax.lines[-1].set_label(name)
        ax.axhline(problem.goal, c="k", ls=":")
        ax.set(title=title, xlabel="seconds for 2$^{20}$ paths", ylabel="error")
    lines = {line.get_label(): line for ax in axes.flat for line in ax.lines}
    axes[2, 1].set_axis_off()
    axes[2, 1].legend([lines[label] for label in labels], labels, loc="center", frameon=False)
    titles = list(problems())
    rows = [[name, *(columns.get((name, title), "") for title in titles)] for name in labels]
    common.table(["seconds to the goal", *titles], rows)
    common.save(figure, out, "precision")


if __name__ == "__main__":
    common.main(run)
