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
from experiments.models import EXAMPLES, LAYERED_BOX
from experiments.speed import peers, timing
from experiments.speed.workloads import Workload

ADJUSTED = ("metropolis", "barker", "adjusted_milstein", "mala", "bou_rabee")
NAMES = (*ADJUSTED, "euler_maruyama", "milstein", "labolle")
TIMED = 2**20  # Times are for so many paths.


class Problem(NamedTuple):
    model: jaxmh.Model
    x0: float
    time: float
    power: int  # Of the moment that is measured.
    exact: float
    goal: float
    ladder: list[int]
    n_paths: int


def problems() -> dict[str, Problem]:
    steep = jaxmh.Model(lambda x, p: 1.0, lambda x, p: -(x**4))
    boxed = jaxmh.Model(steep.diffusivity, steep.log_density, jaxmh.Box(-4, 11))
    relaxed = jaxmh.analysis.fokker_planck(boxed, 10.0, t=2.0, n_steps=4000).expect(jnp.square)
    square, mean = EXAMPLES[2].exact[1], EXAMPLES[4].exact[0]
    fine = [8, 12, 16, 24, 32, 48, 64, 256, 1024]
    return {
        "smooth": Problem(EXAMPLES[2].model, 0.0, 1.0, 2, square, square / 100, fine, 2**22),
        "layered": Problem(LAYERED_BOX, 0.0, 0.1, 1, mean, 1e-3, [1, 16, 256, 4096], 2**21),
        "stiff": Problem(steep, 10.0, 2.0, 2, relaxed, relaxed / 50, [16, 64, 256, 1024], 2**18),
    }


def ours(problem: Problem, scheme: Any, n_steps: int) -> tuple[float, float, float]:
    """The seconds, the error and its standard error."""
    step = scheme(problem.model, problem.time / n_steps)

    def call(n_paths: int) -> Any:
        start = step, jax.random.key(n_steps), problem.x0
        sizes = {"n_steps": n_steps, "n_paths": n_paths}
        return jaxmh.expectation(lambda x: x**problem.power, *start, **sizes)

    mean, stderr = call(problem.n_paths if n_steps < 256 or problem.power == 1 else 2**18)
    n_paths = TIMED // (1 if n_steps < 256 else 16)
    seconds = timing.best_seconds(
        {"": functools.partial(call, n_paths)}, 5 if n_steps < 256 else 1
    )[""]
    return seconds * TIMED / n_paths, abs(float(mean - problem.exact)), float(stderr)


def diffrax(problem: Problem, n_steps: int) -> tuple[float, float, float]:
    """It has no walls. Where the outer layers are flat, folding at the end makes up for them."""
    model = problem.model
    work = Workload(
        model,
        lambda xp, x: (model.diffusivity(x, None) + 0 * x, None),
        *(problem.x0, problem.time / n_steps, n_steps),
    )
    solve = peers.diffrax_euler(work, 2**16)
    x = np.concatenate([solve(seed) for seed in range(64 if n_steps < 256 else 4)])
    x = 1 - np.abs((x + 1) % 4 - 2) if model.domain else x
    with np.errstate(all="ignore"):
        mean, stderr = common.mean_and_error(x**problem.power)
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


def run(out: Path, quick: bool) -> None:
    """Work against precision on a smooth, a layered and a stiff model. Let nothing else run."""
    warnings.simplefilter("ignore", jaxmh.AccuracyWarning)
    figure, axes = common.panels(1, 3)
    columns = {}
    for (title, problem), ax in zip(problems().items(), axes, strict=True):
        runs = {name: functools.partial(ours, problem, getattr(jaxmh, name)) for name in NAMES}
        runs["diffrax"] = functools.partial(diffrax, problem)
        if title == "layered":
            runs["skew"] = functools.partial(ours, problem, lambda m, dt: jaxmh.skew(m, dt, [0]))
        for i, (name, measure) in enumerate(runs.items()):
            print(title, name, flush=True)
            # At a jump, `metropolis` stands for the schemes that share its proposal there.
            longest = 64 if quick or name == "skew" else 4096 if name == "metropolis" else 1024
            longest = (
                64
                if title == "smooth" and (name not in ADJUSTED or "milstein" in name)
                else longest
            )
            curve = np.array([measure(n) for n in problem.ladder if n <= longest])
            columns[name, title] = time_to(float(problem.goal), curve)
            size = np.maximum(curve[:, 1], curve[:, 2])
            ax.loglog(curve[:, 0], np.where(size < 1e3, size, np.nan), "o-", ms=3, c=f"C{i}")
            ax.lines[-1].set_label(name)
        ax.axhline(problem.goal, c="k", ls=":")
        ax.set(title=title, xlabel="seconds for 2$^{20}$ paths", ylabel="error")
    figure.legend(*axes[1].get_legend_handles_labels(), loc="outside right", frameon=False)
    titles = ("smooth", "layered", "stiff")
    rows = [[n, *(columns.get((n, t), "") for t in titles)] for n in (*NAMES, "skew", "diffrax")]
    common.table(["seconds to the goal", *titles], rows)
    common.save(figure, out, "precision")


if __name__ == "__main__":
    common.main(run)
