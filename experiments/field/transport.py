"""Problems with known answers: tensors, grids, flow, first passage and driving."""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxmh
from experiments import common
from jaxmh import io, plot
from problems.data import data_file
from problems.measures import mean_and_error

KEY = jax.random.key(0)


class Check(NamedTuple):
    name: str
    measured: float
    stderr: float
    exact: float


def check(name: str, samples: Any, exact: Any) -> Check:
    return Check(name, *mean_and_error(samples), float(exact))


def rotated_tensor(ax: Any, n_paths: int) -> list[Check]:
    tensor = np.array([[2.0, 1.2], [1.2, 1.0]])
    step = jaxmh.metropolis(jaxmh.Model(lambda x, p: p, dim=2, anisotropy="full"), 0.1)
    x = np.asarray(jaxmh.simulate(step, KEY, [0, 0], tensor, n_steps=10, n_paths=n_paths).x)
    ax.plot(*x[:3000].T, ".", ms=2)
    angle = np.linspace(0, 2 * np.pi, 100)
    ax.plot(*2 * np.linalg.cholesky(2 * tensor) @ [np.cos(angle), np.sin(angle)], "k")
    ax.set(title="A rotated tensor, with 2 \u03c3 of 2 D t", xlabel="x", ylabel="y")
    return [check("tensor: covariance of x and y", x[:, 0] * x[:, 1], 2 * tensor[0, 1])]


def island(ax: Any, n_paths: int) -> list[Check]:
    """A gridded D with land in it. Paths from one point fill the sea evenly."""
    east, north = np.arange(24.0), np.arange(12.0, -1, -1)
    field = 1.5 + np.cos(2 * np.pi * east[:, None] / 24) * north / 12
    field[np.hypot(east[:, None] - 12, north - 6) < 3.5] = np.nan
    model = jaxmh.Model(
        lambda x, p: jaxmh.fields.interpolate(x, (east, north), p, period=(24, None)),
        domain=jaxmh.Box([-0.5, -0.5], [23.5, 12.5], periodic=[True, False]),
    )
    step = jaxmh.metropolis(model, 0.5)
    x = np.asarray(jaxmh.simulate(step, KEY, [3, 6], field, n_steps=600, n_paths=n_paths // 4).x)
    ax.figure.colorbar(ax.pcolormesh(east, north, field.T, cmap="Blues", vmin=0), label="D")
    ax.plot(*x[:2000].T, "k.", ms=1.5)
    ax.set(title="A gridded D with NaN for land", xlabel="x", ylabel="y")
    sea = np.isfinite(field)
    return [
        check(
            "grid: share at the island's longitudes",
            np.abs(x[:, 0] - 12) < 4.5,
            sea[8:17].sum() / sea.sum(),
        )
    ]


def taylor_aris(ax: Any, n_paths: int) -> list[Check]:
    """Parabolic flow between two walls, at Pe = 20."""
    channel = jaxmh.Model(lambda x, p: 1.0, domain=jaxmh.Box([-np.inf, 0], [np.inf, 1]))
    step = jaxmh.with_flow(
        jaxmh.metropolis(channel, 0.004), lambda x, p: jnp.array([6 * p * x[1] * (1 - x[1]), 0])
    )
    x0 = np.column_stack([np.zeros(n_paths), np.random.default_rng(0).random(n_paths)])
    paths = jaxmh.simulate(step, KEY, x0, 20.0, n_steps=300, save_every=25)
    squares, exact = np.square(paths.trajectory[..., 0] - 20 * paths.times[None]), 1 + 20**2 / 210
    ax.plot(paths.times, squares.mean(0) / 2, "o", label="with_flow")
    ax.plot(paths.times, exact * paths.times, "k", label="(1 + Pe\u00b2 / 210) D t")
    ax.set(title="Taylor-Aris dispersion", xlabel="t", ylabel="variance / 2")
    ax.legend(frameon=False)
    return [check("Taylor-Aris: effective D", (squares[:, 12] - squares[:, 2]) / 2, exact)]


def dragged_trap(ax: Any, n_paths: int) -> list[Check]:
    """A trap of unit stiffness, moved at unit speed up to t = 2."""
    step = jaxmh.mala(jaxmh.Model(lambda x, p: 1.0, lambda x, p: -((x - p) ** 2) / 2), 0.01)
    x0, mean = np.random.default_rng(0).normal(size=n_paths), 2 - (1 - np.exp(-2))
    work = jaxmh.simulate(
        step, KEY, x0, n_steps=200, schedule=lambda t, p: t, integrand=lambda x, p: p - x
    ).integral
    w = np.linspace(-5, 7, 61)
    ax.stairs(np.histogram(work, w, density=True)[0], w, fill=True, alpha=0.5)
    ax.plot(w, np.exp(-((w - mean) ** 2) / (4 * mean)) / np.sqrt(4 * np.pi * mean), "k")
    ax.set(title="A dragged trap, exact in black", xlabel="work (kT)", ylabel="density (1/kT)")
    return [check("trap: mean work", work, mean), check("trap: E exp(-W)", np.exp(-work), 1)]


def disk(ax: Any, n_paths: int) -> list[Check]:
    step = jaxmh.metropolis(jaxmh.Model(lambda x, p: 1.0, dim=2), 0.01)
    passage = jaxmh.first_passage(
        step, KEY, [0, 0], target=lambda x: 1 - x @ x, n_steps=10**6, n_paths=n_paths
    )
    plot.survival(passage, ax=ax).set_title("Exit from the unit disk")
    return [check("disk: mean exit time", passage.time, 0.25)]


def slab(ax: Any, n_paths: int) -> list[Check]:
    """Oxygen across hexadecane, from the water on one side to that on the other."""
    path = data_file("hexadecane_water/profile.csv")
    if path is None:
        print("Skipping the slab: JAXMH_DATA does not hold hexadecane_water/profile.csv.")
        return []
    profile = io.read_profile(path)
    model, params, sizes = (
        profile.model,
        profile.params,
        {"n_steps": 10**8, "n_paths": n_paths // 64},
    )
    step = jaxmh.adjusted_milstein(model, 0.125)
    passage = jaxmh.first_passage(step, KEY, -20.0, params, target=lambda z: 20 - z, **sizes)
    plot.survival(passage, ax=ax).set(title="Across the hexadecane slab", xlabel="time (ps)")
    exact = jaxmh.analysis.mean_first_passage_time(model, -20.0, params, target=20.0)
    return [check("slab: mean passage time (ps)", passage.time, exact)]


PAIRS = {"tensors": (rotated_tensor, island), "driven": (taylor_aris, dragged_trap)}
PAIRS["passage"] = (disk, slab)


def run(out: Path, quick: bool) -> None:
    """Transport problems with known answers."""
    checks = []
    for name, problems in PAIRS.items():
        figure, axes = common.panels(1, 2)
        for problem, ax in zip(problems, axes, strict=True):
            checks += problem(ax, 2**17 if quick else 10**6)
        common.save(figure, out, name)
    common.table(["quantity", "measured", "standard error", "exact"], checks)


if __name__ == "__main__":
    common.main(run)
