"""Calibration against curves in time, by optax. Every target comes from finite volumes in SciPy."""

import functools
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply

import jaxmh
from experiments import common
from experiments.speed import timing
from jaxmh import Box, Model, Surface, shapes


class Result(NamedTuple):
    x: np.ndarray  # The times of the curves, or the positions of D.
    truth: np.ndarray
    fitted: np.ndarray
    worst: float  # The largest relative error of what was to be found.


def descend(curve: Callable[..., Any], target: Any, params: Any, rate: float, n: int) -> Any:
    """Adam on the squared differences, with fresh paths at each of n updates."""
    optimiser = optax.adam(optax.cosine_decay_schedule(rate, n), b1=0.8, b2=0.95)
    slope = jax.grad(lambda params, key: jnp.sum((curve(params, key) - target) ** 2))
    state, update = optimiser.init(params), jax.jit(optimiser.update)
    for key in jax.random.split(jax.random.key(0), n):
        change, state = update(slope(params, key), state)
        params = optax.apply_updates(params, change)
    return params


def line_propagator(mass: np.ndarray, conductance: np.ndarray, t: float) -> np.ndarray:
    """`[start, end]`, for cells in a row."""
    links = np.diag(conductance, 1) + np.diag(conductance, -1)
    return expm(t * (links - np.diag(links.sum(axis=1))) / mass[:, None])


def pack_diffusivity(radius: float, permeability: float, times: np.ndarray, n: int) -> np.ndarray:
    """The mean squared displacement over 4 t in a square array, from the decay of a long wave.

    A face across a membrane has its permeability times the normal's share along that axis.
    """
    x, wave = (np.indices((n, n)) + 0.5) / n - 0.5, 0.05
    is_inside, cells = np.hypot(*x) < radius, np.arange(n * n).reshape(n, n)
    generator = sparse.csr_array((n * n, n * n), dtype=complex)
    for axis in (0, 1):
        face = x + (np.arange(2) == axis)[:, None, None] / (2 * n)
        membrane = np.hypot(*face) / (permeability * np.abs(face[axis]) + 1e-12)
        rate = (n / (1 / n + membrane * (is_inside != np.roll(is_inside, -1, axis)))).ravel()
        pairs = cells.ravel(), np.roll(cells, -1, axis).ravel()
        hops = sparse.csr_array((rate * np.exp(1j * wave / n * (axis == 0)), pairs))
        generator += hops + hops.conj().T - sparse.diags(rate + np.bincount(pairs[1], rate))
    decay = expm_multiply(generator, np.ones(n * n), 0, times[-1], len(times) + 1)[1:].mean(axis=1)
    return -np.log(decay.real) / wave**2 / times


def pack(n_paths: int) -> Result:
    """Water among permeable cells that cover half of the plane: its diffusivity against time."""
    radius, permeability, times = 0.4, 2.0, 0.025 * np.arange(1, 9)
    cells = Surface(shapes.spheres([[0.5, 0.5]], radius, period=1.0), lambda x, p: jnp.exp(p))
    step = jaxmh.metropolis(Model(lambda x, p: 1.0, dim=2, surface=cells), 0.025 / 24)

    def curve(log_permeability: Any, key: Any, n_paths: int = n_paths) -> Any:
        squares = jaxmh.expectation(
            lambda state: jnp.sum(state.displacement**2),
            *(step, key, jax.random.uniform(key, (n_paths, 2)), log_permeability),
            n_steps=8 * 24,
            save_every=24,
            state=True,
        )
        return squares.mean[1:] / (4 * times)

    target = pack_diffusivity(radius, permeability, times, 100)
    found = descend(curve, target, jnp.log(0.5), 0.2, 50)
    fitted = curve(found, jax.random.key(1), 8 * n_paths)
    return Result(times, target, fitted, abs(math.exp(found) / permeability - 1))


def bleaching(n_paths: int) -> Result:
    """The bleached molecules of a condensate of radius 1: how many are within each of four radii.

    They start all over it. The core's own are counted too, as if it alone had been bleached.
    """
    truth, radii, times = np.array([0.2, 1.0, 4.0]), np.array([0.5, 1, 1.5, 2]), np.arange(1, 9) / 8
    disk = shapes.sphere([0.0, 0.0], 1.0)
    model = Model(
        lambda x, p: jnp.exp(jnp.where(disk(x) < 0, p[0], p[1])),
        lambda x, p: jnp.where(disk(x) < 0, p[2], 0.0),
        dim=2,
        surface=Surface(disk),
    )
    x0 = np.sqrt((np.arange(n_paths) + 0.5) / n_paths)[:, None] * np.array([1.0, 0.0])

    def counted(state: Any) -> Any:
        is_within = jnp.sum(state.x**2) < radii**2
        return jnp.append(1.0 * is_within, 2.0 * (is_within[0] & (state.start[0] < radii[0])))

    def curve(logs: Any, key: Any) -> Any:
        start = jaxmh.metropolis(model, 1 / 128), key, x0, logs
        return jaxmh.expectation(counted, *start, n_steps=128, save_every=16, state=True).mean[1:]

    edges = np.linspace(0, 8, 641)
    r = (edges[1:] + edges[:-1]) / 2
    diffusivity, density = np.where(r < 1, truth[[0, 2], None], [[truth[1]], [1.0]])
    half, areas = edges[1] / (2 * diffusivity * density), np.diff(edges**2)
    move = line_propagator(density * areas / 2, edges[1:-1] / (half[1:] + half[:-1]), times[0])
    shares, rows = np.array([areas * (r < 1), 2 * areas * (r < radii[0])]), []
    for _ in times:
        shares = shares @ move
        rows.append(np.append(shares[0] @ (r[:, None] < radii), shares[1] @ (r < radii[0])))
    found = descend(curve, np.array(rows), jnp.log(jnp.array([0.5, 0.5, 2.0])), 0.15, 80)
    worst = float(np.abs(np.exp(found) / truth - 1).max())
    return Result(times, np.array(rows), curve(found, jax.random.key(1)), worst)


def network(n_paths: int) -> Result:
    """A tanh network for D(x), from four snapshots of each of five releases between walls."""

    def true_diffusivity(x: Any) -> Any:
        return 1 + 0.6 * np.sin(3 * x) * np.exp(-x * x)

    def diffusivity(x: Any, p: Any) -> Any:
        return jnp.exp(p["last"] @ jnp.tanh(p["slope"] * x + p["shift"]) + p["level"])

    releases, waves, interval = np.linspace(-0.8, 0.8, 5), np.pi / 2 * np.arange(1, 9), 0.01
    step = jaxmh.adjusted_milstein(Model(diffusivity, domain=Box(-1, 1)), interval / 4)

    def modes(state: Any) -> Any:
        return jnp.outer(
            5.0 * (jnp.abs(state.start - releases) < 0.1), jnp.cos(waves * (state.x + 1))
        )

    @jax.jit  # The run is so small that a plain call would spend most of its time on tracing.
    def curve(params: Any, key: Any) -> Any:
        how = {"n_steps": 16, "save_every": 4, "state": True, "gradient": "pathwise"}
        return jaxmh.expectation(modes, step, key, np.tile(releases, n_paths), params, **how).mean[
            1:
        ]

    edges = np.linspace(-1, 1, 406)
    x, width = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    move = line_propagator(np.full(len(x), width), true_diffusivity(edges[1:-1]) / width, interval)
    starts, cosines = np.isclose(releases[:, None], x) * 1.0, np.cos(np.outer(x + 1, waves))
    target = np.array([starts @ np.linalg.matrix_power(move, n) @ cosines for n in range(1, 5)])
    first = {"slope": jnp.full(12, 2.5), "shift": jnp.linspace(-2.5, 2.5, 12)}
    found = descend(
        curve, target, first | {"last": jnp.zeros(12), "level": jnp.zeros(())}, 0.04, 120
    )
    fitted = np.asarray(jax.vmap(diffusivity, (0, None))(x, found))
    return Result(x, true_diffusivity(x), fitted, np.abs(fitted / true_diffusivity(x) - 1).max())


def spreads(n_paths: int) -> list[list[Any]]:
    """Of one path's score for E x^2 after the first of eight intervals, with D = 1.

    As an integral over the whole path, with a pulse of two steps about that time, nearly the same
    number is weighted by all later decisions too.
    """
    model, key = Model(lambda x, p: p["D"], lambda x, p: -x * x / 2), jax.random.key(0)
    start = jaxmh.metropolis(model, 1 / 128), key, 0.0, {"D": 1.0}
    sizes = {"n_steps": 128, "n_paths": n_paths}
    whole = jaxmh.sensitivity(
        lambda state: state.integral,
        *start,
        schedule=lambda t, p: p | {"now": jnp.where(jnp.abs(128 * t - 16) < 1, 1.0, 0.0)},
        integrand=lambda x, p: 64 * p["now"] * x * x,
        **sizes,
    )
    early = jax.tree.map(
        lambda a: a[1], jaxmh.sensitivity(jnp.square, *start, save_every=16, **sizes)
    )
    found = {"all steps": whole, "the steps up to that time": early}
    return [[name, each.mean["D"], each.stderr["D"] * n_paths**0.5] for name, each in found.items()]


def loss_costs(n_paths: int) -> list[list[Any]]:
    """The seconds for the gradient of a loss over one time and over sixteen, in 128 steps."""
    model = Model(lambda x, p: jaxmh.fields.interpolate(x, np.linspace(-3, 3, len(p)), p))
    start, rows = (jaxmh.metropolis(model, 1 / 128), jax.random.key(0), 0.0), []

    def loss(params: Any, save_every: int | None) -> Any:
        sizes = {"n_steps": 128, "n_paths": n_paths, "save_every": save_every}
        return jnp.sum((jaxmh.expectation(jnp.square, *start, params, **sizes).mean - 1) ** 2)

    for n in (3, 100):
        calls = {k: functools.partial(jax.grad(loss), jnp.ones(n), k) for k in (None, 8)}
        rows.append([n, *timing.best_seconds(calls, 3).values()])
    return rows


# Each with its number of paths, and the labels of its panel.
EXPERIMENTS = {
    "permeable cells": (pack, 2**13, "time", "diffusivity"),
    "bleached condensate": (bleaching, 2**13, "time", "bleached share"),
    "network for D": (network, 2**10, "x", "D"),
}


def run(out: Path, quick: bool) -> None:
    """Recover a permeability, a condensate's three numbers, and a whole D(x) from curves."""
    (figure, axes), rows = common.panels(2, 2), []
    *axes, key = axes.flat
    for (title, (experiment, n_paths, *labels)), ax in zip(EXPERIMENTS.items(), axes, strict=True):
        start = time.perf_counter()
        result = experiment(n_paths // 16 if quick else n_paths)
        rows.append([title, f"{result.worst:.1%}", round(time.perf_counter() - start)])
        ax.plot(result.x, result.truth, "k:", label="finite volumes")
        ax.plot(result.x, result.fitted, "C0", alpha=0.7, label="fitted")
        ax.set(title=title, xlabel=labels[0], ylabel=labels[1])
        ax.locator_params(axis="x", nbins=5)
    key.set_axis_off()
    key.legend(*axes[0].get_legend_handles_labels(), loc="center", frameon=False)
    common.table(["experiment", "largest error", "seconds"], rows)
    common.table(["the score is over", "slope", "spread"], spreads(2**10 if quick else 2**18))
    common.table(["parameters", "seconds: one time", "16"], loss_costs(2**10 if quick else 2**17))
    common.save(figure, out, "curves")


if __name__ == "__main__":
    common.main(run)
