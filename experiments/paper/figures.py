"""The paper's five figures, at its own sample sizes."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxmh
from experiments import common
from jaxmh import analysis, plot
from problems.models import EXAMPLES, LAYERED_BOX, moments

PATHS = {1: 10**7, 2: 10**7, 3: 5 * 10**5, 4: 4 * 10**7}
CLAIMED = {"metropolis": "1/2", "euler_maruyama": "1"}


def equilibrium(out: Path, quick: bool) -> dict[float, tuple[analysis.Binned, analysis.Binned]]:
    """Example 1's density and effective D, from one path up to T = 1000."""
    model, x0, _, _ = EXAMPLES[1]
    edges, results = np.linspace(-1, 1, 21), {}
    figure, (left, right) = common.panels(1, 2)
    for dt in (0.01,) if quick else (0.1, 0.01, 0.001):
        step, key = jaxmh.metropolis(model, dt), jax.random.key(0)
        x = jaxmh.simulate(step, key, x0, n_steps=round(1000 / dt), n_paths=1, save_every=1)
        density = analysis.binned_density(x.trajectory, edges)
        results[dt] = density, analysis.binned_diffusivity(x.trajectory, edges, dt=dt)
        for result, ax in zip(results[dt], (left, right), strict=True):
            plot.binned(result, ax=ax, label=f"dt = {dt}")
    left.stairs(np.diff(np.arcsin(edges)) / np.pi / 0.1, edges, baseline=None, color="k")
    x = np.linspace(-1, 1, 200)
    right.plot(x, (1 - x * x) / 2, "k")
    left.set(ylabel="density", title="Example 1: exact in black")
    right.set(ylabel="effective D")
    common.save(figure, out, "paper-1")
    return results


def study(number: int, scheme: Any, quick: bool) -> analysis.Convergence:
    model, x0, time, exact = EXAMPLES[number]
    n_steps = [8, 16, 32] if quick else [8, 16, 32, 64, 128, 256]
    if number == 2:  # The paper compares dt with dt / 2.
        exact = None
    if number == 4:
        exact = analysis.fokker_planck(LAYERED_BOX, x0, t=time).expect(moments)
    print(f"Example {number}, {scheme.__name__}", flush=True)
    return analysis.convergence(
        moments,
        scheme,
        model,
        jax.random.key(number),
        x0,
        t=time,
        n_steps=n_steps,
        n_paths=300_000 if quick else PATHS[number],
        exact=exact,
        progress=not quick,
    )


def weak_errors(out: Path, quick: bool) -> dict[tuple[int, str], analysis.Convergence]:
    figure, axes = common.panels(2, 2)
    figure.set_figheight(8.4)
    results, rows = {}, []
    for number, ax in zip(EXAMPLES, axes.flat, strict=True):
        for scheme in (jaxmh.metropolis, jaxmh.euler_maruyama)[: 2 if number in (2, 3) else 1]:
            name = scheme.__name__
            results[number, name] = result = study(number, scheme, quick)
            # In example 3 the paper measures E X alone: X^2 is heavy-tailed.
            for i, f in enumerate(("x",) if number == 3 else ("x", "x\u00b2")):
                one = analysis.Convergence(result.dt, *(a[..., i] for a in result[1:]))
                plot.convergence(one, ax=ax, label=f"{name}, {f}")
                claim = "1, apparent" if (number, name[0], i) == (2, "m", 0) else CLAIMED[name]
                order = f"{one.order:.2f} +- {one.order_stderr:.2f}"
                rows.append([number, name, f, claim, order, f"{one.resolved.sum()}/{len(one.dt)}"])
        ax.set_title(f"Example {number}")
        common.legend_below(ax)
    common.table(["example", "scheme", "f", "the paper's order", "measured", "fitted"], rows)
    common.save(figure, out, "paper-2-to-5")
    return results


def run(out: Path, quick: bool) -> None:
    equilibrium(out, quick)
    weak_errors(out, quick)
