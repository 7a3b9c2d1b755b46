"""A well-mixed water column must stay well mixed."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import stats

import jaxmh
from experiments import common
from experiments.models import VISSER, WATER_COLUMN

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
    ax.stairs(concentration, edges, orientation="horizontal", baseline=None, label=label, lw=1.8)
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


if __name__ == "__main__":
    common.main(demo)
