"""A well-mixed water column must stay well mixed."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmh
from experiments import common
from problems.models import VISSER, WATER_COLUMN

BINS = 40
LIMIT = stats.chi2.isf(1e-3, BINS - 1)  # A uniform sample exceeds it once in a thousand.


def mixedness(step: jaxmh.Step, time: float, n_paths: int) -> tuple[np.ndarray, float]:
    """The concentration at the end, relative to the uniform start, and its chi-square."""
    start_key, key = jax.random.split(jax.random.key(0))
    depth = jax.random.uniform(start_key, (n_paths,), maxval=40)
    paths = jaxmh.simulate(step, key, depth, n_steps=round(time / step.dt))
    counts = np.histogram(paths.x, BINS, (0, 40))[0]
    return counts / counts.mean(), float(stats.chisquare(counts)[0])


def draw(ax: Any, concentration: np.ndarray, label: str) -> None:
    edges = np.linspace(0, 40, BINS + 1)
    # Milstein's curve is dashed, since it lies on Euler's in the stepped column.
    style = {"label": label, "lw": 1.8, "ls": "--" if label == "milstein" else "-"}
    ax.stairs(concentration, edges, orientation="horizontal", baseline=None, **style)
    ax.set(xlabel="concentration / start", ylim=(40, 0))


def demo(out: Path, quick: bool) -> dict[str, float]:
    """Visser's column for four hours, in steps of ten minutes, under two schemes."""
    n_paths = 10**5 if quick else 10**6
    figure, (left, right) = common.panels(1, 2, sharey=True)
    depth = np.linspace(0, 40, 200)
    left.plot(np.polyval(VISSER, depth), depth, "k")
    left.set(xlabel="diffusivity (m$^2$/s)", ylabel="depth (m)", title="Visser's water column")
    print(f"{n_paths:,} particles start well mixed, and should stay so (chi-square < {LIMIT:.0f}).")
    verdicts = {}
    for scheme in (jaxmh.metropolis, jaxmh.euler_maruyama):
        name = scheme.__name__
        concentration, verdicts[name] = mixedness(scheme(WATER_COLUMN, 600), 4 * 3600, n_paths)
        verdict = "stays mixed" if verdicts[name] < LIMIT else "UNMIXES"
        worst = np.abs(concentration - 1).max()
        print(
            f"  {name:15} {verdict:12} chi-square {verdicts[name]:6.0f}, worst bin {worst:.0%} off"
        )
        draw(right, concentration, name)
    right.set_title("After 4 h in steps of 10 min")
    right.legend(frameon=False)
    common.save(figure, out, "demo")
    return verdicts


def columns(out: Path, quick: bool) -> dict[tuple[str, str, int], float]:
    """The chi-square of Visser's column and of a stepped mixed layer, by scheme and dt."""
    stepped = jaxmh.Model(lambda z, p: jnp.where(z < 20, 0.01, 0.001), domain=jaxmh.Box(0, 40))
    cases = {"Visser": (WATER_COLUMN, 4 * 3600), "stepped": (stepped, 2 * 3600)}
    figure, axes = common.panels(1, 2, sharey=True)
    results, rows = {}, []
    for (name, (model, time)), ax in zip(cases.items(), axes, strict=True):
        for scheme in (jaxmh.metropolis, jaxmh.euler_maruyama, jaxmh.milstein):
            rows.append([name, scheme.__name__])
            for dt in (6, 60, 600):
                profile, chi_square = mixedness(scheme(model, dt), time, 2**15 if quick else 10**5)
                results[name, scheme.__name__, dt] = chi_square
                rows[-1].append(round(chi_square))
            draw(ax, profile, scheme.__name__)
        ax.set_title(f"{name}, dt = 600 s")
    axes[0].set_ylabel("depth (m)")
    axes[1].legend(frameon=False, loc="upper right")
    common.table(["column", "scheme", "chi-square, dt = 6 s", "60 s", "600 s"], rows)
    common.save(figure, out, "columns")
    return results


def pycnocline(out: Path, quick: bool) -> dict[str, float]:
    """The share that leaks through a zero of K, which no path of the SDE crosses."""

    def diffusivity(y: Any, params: Any) -> Any:
        return 1.2 * jnp.where(y < 0.5, y, 1 - y) * jnp.abs(1 - 2 * y)

    whole, upper = (jaxmh.Model(diffusivity, domain=jaxmh.Box(low, 1)) for low in (0, 0.5))
    steps = {
        "metropolis, dt = 1e-3": jaxmh.metropolis(whole, 1e-3),
        "metropolis, dt = 1e-4": jaxmh.metropolis(whole, 1e-4),
        "euler_maruyama, dt = 1e-3": jaxmh.euler_maruyama(whole, 1e-3),
        "metropolis, wall at the zero": jaxmh.metropolis(upper, 1e-3),
    }
    (figure, ax), leaks, edges = common.panels(), {}, np.linspace(0, 1, 51)
    for name, step in steps.items():
        sizes = {"n_steps": round(0.3 / step.dt), "n_paths": 2**15 if quick else 10**6}
        y = np.asarray(jaxmh.simulate(step, jax.random.key(0), 0.75, **sizes).x)
        leaks[name] = float(np.mean(y < 0.5))
        ax.stairs(np.histogram(y, edges, density=True)[0], edges, label=name)
    ax.set(xlabel="y", ylabel="density", title="K is 0 at y = 1/2")
    figure.set_figwidth(7.5)
    figure.legend(frameon=False, loc="outside right center")
    common.table(["run", "leak"], [[name, f"{leak:.1%}"] for name, leak in leaks.items()])
    common.save(figure, out, "pycnocline")
    return leaks


if __name__ == "__main__":
    common.main(demo)
