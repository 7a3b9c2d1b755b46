"""jaxmh beside its peers, in one run."""

import functools
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxmh
from experiments import common
from experiments.speed import beads, patterns, peers, timing, tolerance, usage
from experiments.speed.workloads import Workload, workloads


def ours(work: Workload, scheme: Any = jaxmh.metropolis) -> peers.Run:
    step, x0 = scheme(work.model, work.dt), np.asarray(work.x0, work.dtype)
    sizes = {"n_steps": work.n_steps, "n_paths": work.n_paths}
    return lambda seed: jaxmh.simulate(step, jax.random.key(seed), x0, work.params, **sizes).x


def contender(peer: str, name: str, work: Workload) -> peers.Run:
    make, n_paths = {
        "jaxmh": (lambda work, _: ours(work), None),
        "NumPy": (peers.numpy_loop, 2**17),
        "numba": (functools.partial(peers.numba_loop, name=name), 2**18),
        "vmap(scan)": (peers.vmap_scan, 2**16),
        "blackjax": (peers.blackjax_chain, 2**16),
        "diffrax": (peers.diffrax_euler, 2**16),
    }[peer]
    return make(work, n_paths)


def race(name: str, work: Workload, rounds: int) -> dict[str, float]:
    """Steps a second for each contender."""
    runs = {peer: contender(peer, name, work) for peer in ("jaxmh", *work.peers) if peer != "C"}
    results = {peer: run(1) for peer, run in runs.items()}
    answers = {peer: timing.second_moment(x) for peer, x in results.items()}
    for peer in runs.keys() - {"jaxmh"}:
        euler = peer == "diffrax" and timing.second_moment(ours(work, jaxmh.euler_maruyama)(1))
        timing.check(f"{peer} on {name}", answers[peer], euler or answers["jaxmh"])
        assert results[peer].dtype == results["jaxmh"].dtype == work.dtype

    calls = {peer: functools.partial(run, 2) for peer, run in runs.items()}
    c_results = []
    if "C" in work.peers and (c := peers.yardstick(sine=name == "example 2")):
        calls["C"] = lambda: c_results.append(c())
    times = timing.best_seconds(calls, rounds)
    rates = {peer: len(results[peer]) * work.n_steps / times[peer] for peer in runs}
    if c_results:
        timing.check(f"C on {name}", (c_results[0][1], answers["jaxmh"][1]), answers["jaxmh"])
        rates["C"] = max(rate for rate, _ in c_results)
    return rates


def chart(rates: dict[str, float], out: Path) -> None:
    figure = Figure(figsize=(6.4, 2.6), layout="constrained")
    ax, names = figure.subplots(), sorted(rates, key=rates.__getitem__)
    labels = {"C": "C yardstick", "diffrax": "diffrax (Euler)"}
    bars = ax.barh(
        [labels.get(name, name) for name in names],
        [rates[name] / 1e6 for name in names],
        color=["C0" if name == "jaxmh" else "0.7" for name in names],
    )
    ax.bar_label(bars, fmt="%.0f", padding=3)
    ax.set(xlabel=f"million steps a second, on {os.cpu_count()} cores")
    ax.spines[["top", "right"]].set_visible(False)
    common.save(figure, out, "speed")


def run(out: Path, quick: bool) -> None:
    """Time jaxmh beside its peers. Let nothing else run meanwhile."""
    rates = {}
    for name, work in workloads().items():
        with jax.enable_x64(work.dtype == np.float64):
            rates[name] = race(name, work, 1 if quick else 5)
    names = list(rates["rational"])
    print("Millions of steps a second, and in brackets jaxmh's rate over the peer's.")

    def cell(row: dict[str, float], peer: str) -> str:
        ratio = "" if peer == "jaxmh" else f" ({row['jaxmh'] / row.get(peer, np.nan):.3g})"
        return f"{row[peer] / 1e6:.0f}{ratio}" if peer in row else ""

    common.table(
        ["workload", *names], [[k, *(cell(r, p) for p in names)] for k, r in rates.items()]
    )
    chart(rates["rational"], out)
    patterns.run(out, quick)
    usage.run(out, quick)
    tolerance.run(out, quick)
    beads.run(out, quick)


if __name__ == "__main__":
    common.main(run)
