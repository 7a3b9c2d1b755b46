"""The paper's theorems, on models that meet their assumptions."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmh
from experiments import common
from jaxmh import analysis, plot
from problems.models import EXAMPLES

KEY = jax.random.key(0)


def trap(domain: jaxmh.Box | None = None) -> jaxmh.Model:
    """D is at least 1, and `ln rho` has curvature -1."""
    return jaxmh.Model(lambda x, p: 2 + jnp.sin(x), lambda x, p: -x * x / 2, domain)


def entropy(ax: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Theorem 1: the bound `H(0) exp(-2 lambda D_min t)`, H itself, and `|p - rho|_1^2 / 2`."""
    model, times = trap(jaxmh.Box(-8, 8)), np.linspace(0, 2, 21)
    rho = analysis.equilibrium(model, n_cells=512)

    def at(t: Any) -> tuple[Any, Any]:
        p = analysis.fokker_planck(model, lambda x: jnp.exp(-((x + 2) ** 2)), t=t, n_cells=512)
        return analysis.relative_entropy(p, rho), 2 * analysis.total_variation(p, rho) ** 2

    relative, distance = np.asarray(jax.vmap(at)(times))
    curves = relative[0] * np.exp(-2 * times), relative, distance
    for curve, label in zip(curves, ("bound", "relative entropy", "L1\u00b2 / 2"), strict=True):
        ax.semilogy(times, curve, label=label)
    ax.set(title="Theorem 1", xlabel="t")
    return curves


def ergodicity(ax: Any, n_paths: int) -> tuple[np.ndarray, float]:
    """Theorem 2: the total variation after every 10 steps, and that of a perfect sample."""
    edges = np.concatenate([[-np.inf], np.linspace(-3, 3, 19), [np.inf]])
    rho, step, curves = np.diff(stats.norm.cdf(edges)), jaxmh.metropolis(trap(), 0.1), []
    for x0 in (2, 10, 30):
        paths = jaxmh.simulate(step, KEY, x0, n_steps=300, n_paths=n_paths, save_every=10)
        counts = [np.histogram(x, edges)[0] for x in np.asarray(paths.trajectory).T]
        curves.append([analysis.total_variation(c, rho) for c in counts])
        ax.semilogy(10 * np.arange(len(counts)), curves[-1], label=f"from x = {x0}")
    floor = np.sum(np.sqrt(rho * (1 - rho) / (2 * np.pi * n_paths)))
    ax.axhline(floor, color="k", ls=":", label="sampling noise")
    ax.set(title="Theorem 2", xlabel="steps of 0.1", ylabel="total variation")
    return np.array(curves), floor


def order(ax: Any, quick: bool) -> analysis.Convergence:
    """Theorem 3, on example 2, the one that meets its assumptions."""
    model, x0, time, exact = EXAMPLES[2]
    result = analysis.convergence(
        *(jnp.square, jaxmh.metropolis, model, KEY, x0),
        t=time,
        n_steps=[16, 256] if quick else [64, 128, 256, 512, 1024],
        n_paths=300_000 if quick else 3 * 10**6,
        exact=exact[1],
    )
    plot.convergence(result, ax=ax, label="x\u00b2").set_title("Theorem 3")
    return result


def one_step(dim: int, dt: float, n_paths: int, scale: float = 1.0) -> tuple[Any, Any]:
    """Theorem 4: the errors of a step's mean and covariance, over `dt^1.5`, with theirs."""
    model = jaxmh.Model(
        lambda x, p: 1 + jnp.sin(x @ np.array([1.0, 0.5, -0.5][:dim])) / 2,
        lambda x, p: -jnp.sqrt(1 + x @ x),
        dim=dim,
    )
    x0 = np.array([-0.4, -0.3, 0.2][:dim])
    drift, diffusivity = scale * jaxmh.drift(model)(x0), model.diffusivity(x0, None)
    mean, stderr = jaxmh.expectation(
        lambda x: jnp.concatenate([x - x0, jnp.outer(x - x0, x - x0).ravel()]),
        *(jaxmh.metropolis(model, dt), KEY, x0),
        n_steps=1,
        n_paths=n_paths,
    )
    claimed = dt * np.concatenate([drift, 2 * diffusivity * np.eye(dim).ravel()])
    return np.abs(mean - claimed) / dt**1.5, np.asarray(stderr) / dt**1.5


def bounded_moments(n_steps: int, n_paths: int) -> tuple[float, float]:
    """The lemma: the largest E X^4 and E X^8 of example 2, over eight times up to T = 1."""
    step = jaxmh.metropolis(EXAMPLES[2].model, 1 / n_steps)
    paths = jaxmh.simulate(step, KEY, 0, n_steps=n_steps, n_paths=n_paths, save_every=n_steps // 8)
    x = np.asarray(paths.trajectory, float)
    return (x**4).mean(0).max(), (x**8).mean(0).max()


def run(out: Path, quick: bool) -> None:
    figure, axes = common.panels(2, 2)
    figure.set_figheight(8)
    print("Theorems 1 to 3", flush=True)
    entropy(axes[0, 0])
    ergodicity(axes[0, 1], 10**4 if quick else 10**6)
    order(axes[1, 0], quick)
    print("Theorem 4 and the lemma", flush=True)
    steps = 4.0 ** -np.arange(2, 5)
    for dim in (1, 2, 3):
        errors = np.array([one_step(dim, dt, 10**6 if quick else 5 * 10**7)[0] for dt in steps])
        (line,) = axes[1, 1].plot(steps, errors[:, :dim].max(1), "o-", label=f"d = {dim}")
        covariance = errors[:, dim:].max(1)
        axes[1, 1].plot(steps, covariance, "s--", c=line.get_color())
    axes[1, 1].set(
        title="Theorem 4 (covariance dashed)", xscale="log", ylabel="largest error / dt$^{1.5}$"
    )
    axes[1, 1].set(xlabel="dt", xlim=(1e-3, 0.1), ylim=(0, 2))
    for ax in axes.flat:
        common.legend_below(ax, n_columns=2)
    common.save(figure, out, "paper-theorems")
    rows = [[n, *bounded_moments(n, 10**4 if quick else 10**6)] for n in (8, 64, 512)]
    common.table(["steps", "largest E X^4", "largest E X^8"], rows)
