"""The calls that people make, each as a ratio to another call in the same run.

"Plain" is the rational D under `metropolis`, with 2^19 paths of 128 steps.
"""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxmh
from experiments import common
from experiments.speed import timing
from experiments.speed.workloads import rational, workloads
from problems.models import PERMEABLE_SPHERE, SPHERES

KEY, DT, N_STEPS, N_PATHS, FEW_PATHS = jax.random.key(0), 1 / 128, 128, 2**19, 2**14
PLAIN = jaxmh.metropolis(jaxmh.Model(lambda x, p: p * rational(x * x)), DT)


class Call(NamedTuple):
    run: Callable[[], Any]
    work: float  # In steps of one path along one axis.


def ends(step: Any, params: Any = None, x0: Any = 0.0, n_paths: int = N_PATHS) -> jax.Array:
    return jaxmh.simulate(step, KEY, x0, params, n_steps=N_STEPS, n_paths=n_paths).x


def paths_of(model: jaxmh.Model, params: Any = None, x0: Any = 0.0, dt: float = DT) -> Call:
    n_paths = N_PATHS // 2 ** int(np.log2(np.size(x0)))
    run = functools.partial(ends, jaxmh.metropolis(model, dt), params, x0, n_paths)
    return Call(run, n_paths * N_STEPS * np.size(x0))


def plain() -> Call:
    return Call(functools.partial(ends, PLAIN, 1.0), N_PATHS * N_STEPS)


def spread(step: Any, n_paths: int, params: Any, **options: Any) -> jax.Array:
    sizes = {"n_steps": N_STEPS, "n_paths": n_paths, **options}
    return jaxmh.expectation(jnp.square, step, KEY, 0.0, params, **sizes).mean


def under_jit() -> dict[str, Call]:
    return {
        f"inside `{name}`": plain()._replace(
            run=functools.partial(jit(functools.partial(ends, PLAIN)), 1.0)
        )
        for name, jit in (("jaxmh.jit", jaxmh.jit), ("jax.jit", jax.jit))
    }


def few_paths() -> dict[str, Call]:
    """Eight calls in a row. The search for hazards is spared if the parameters stay the same."""

    def loop(values: Any) -> Call:
        run = lambda: [ends(PLAIN, p, n_paths=FEW_PATHS) for p in values]  # noqa: E731
        return Call(run, len(values) * FEW_PATHS * N_STEPS)

    return {
        "2^14 paths": loop([1.0] * 8),
        "the same, with new parameters each time": loop(np.linspace(1, 1.1, 8).tolist()),
    }


def even_sampling() -> dict[str, Call]:
    run = functools.partial(spread, PLAIN, N_PATHS, 1.0, sampling="sobol")
    return {"even sampling": plain()._replace(run=run)}


def other_models() -> dict[str, Call]:
    sine = jax.jit(lambda x: 2 + jnp.sin(x))
    calls = {
        "`D = (1 + x^2)^0.3`": paths_of(jaxmh.Model(lambda x, p: (1 + x * x) ** 0.3)),
        "a `sin` inside a jitted function": paths_of(jaxmh.Model(lambda x, p: sine(x))),
    }
    if table := workloads().get("table"):
        calls["a table (hexadecane)"] = paths_of(table.model, table.params, dt=table.dt)
    return calls


def passage() -> dict[str, Call]:
    """Few paths arrive, so no block stops early."""

    def run() -> jax.Array:
        sizes = {"n_steps": N_STEPS, "n_paths": N_PATHS}
        return jaxmh.first_passage(PLAIN, KEY, 0.0, 1.0, target=lambda x: 3 - x, **sizes).time

    return {"`first_passage`": plain()._replace(run=run)}


def own_loops() -> dict[str, Call]:
    """A key for each path and step, as a user's own loop makes them."""
    n_paths = 2**16

    def one_path(key: jax.Array) -> jax.Array:
        keys = jax.random.split(key, N_STEPS)
        return jax.lax.scan(lambda x, key: (PLAIN(key, x, 1.0), None), jnp.zeros(()), keys)[0]

    def all_paths(key: jax.Array) -> jax.Array:
        def advance(x: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
            return jax.vmap(PLAIN, (0, 0, None))(jax.random.split(key, n_paths), x, 1.0), None

        return jax.lax.scan(advance, jnp.zeros(n_paths), jax.random.split(key, N_STEPS))[0]

    runs = {
        "your own `vmap(scan(step))`": lambda k: jax.vmap(one_path)(jax.random.split(k, n_paths)),
        "your own `scan(vmap(step))`": all_paths,
    }
    work = n_paths * N_STEPS
    calls = {name: Call(functools.partial(jaxmh.jit(f), KEY), work) for name, f in runs.items()}
    composed = functools.partial(ends, lambda key, x, p: PLAIN(key, x, p), 1.0, 0.0, n_paths)
    return calls | {"your own step function, through `simulate`": Call(composed, work)}


def two_states() -> dict[str, Call]:
    move, chances = jaxmh.scored(PLAIN, N_STEPS), jnp.array([[0.98, 0.02], [0.01, 0.99]])

    def binding(key: jax.Array, state: Any, diffusivities: jax.Array) -> jaxmh.Weighted:
        a, b = jax.random.split(key)
        x, first = move(a, state["x"], diffusivities[state["bound"]])
        bound, second = jaxmh.choose(b, chances[state["bound"]])
        return jaxmh.Weighted({"x": x, "bound": bound}, first * second)

    call = lambda state: state["x"] ** 2, binding, KEY, {"x": 0.0, "bound": 0}, jnp.array([1, 0.1])
    run = functools.partial(jaxmh.expectation, *call, n_steps=N_STEPS, n_paths=N_PATHS)
    return {"a particle with two states, through `expectation`": plain()._replace(run=run)}


def in_axes(dim: int) -> Call:
    model = jaxmh.Model(lambda x, p: rational(x @ x), lambda x, p: -jnp.sum(x * x) / 2, dim=dim)
    return paths_of(model, x0=np.zeros(dim), dt=DT / dim)


def many_axes() -> dict[str, Call]:
    return {f"{dim} axes": in_axes(dim) for dim in (5, 10, 20, 50)}


def at_sphere(case: Any, declared: bool = True) -> Call:
    return paths_of(case.model(declared=declared), x0=case.x0, dt=0.5 / N_STEPS)


def gradients_under_jit() -> dict[str, Call]:
    fields = {
        1: lambda x, p: p[0] * rational(x * x),
        3: lambda x, p: p[0] + p[1] * x * x / (p[2] + x * x),
    }
    calls = {}
    for n, library in ((1, jaxmh), (3, jaxmh), (3, jax)):
        mean = functools.partial(spread, jaxmh.metropolis(jaxmh.Model(fields[n]), DT), N_PATHS)
        run = functools.partial(library.jit(jax.value_and_grad(mean)), jnp.ones(n))
        name = f"value and gradient in {n} parameter{'s' * (n > 1)}, under `{library.__name__}.jit`"
        calls[name] = plain()._replace(run=run)
    return calls


def network(transform: Callable[..., Any]) -> Call:
    def diffusivity(x: jax.Array, p: Any) -> jax.Array:
        hidden = jnp.tanh(p[2] @ jnp.tanh(p[0] * x + p[1]) + p[3])
        return jax.nn.softplus(p[4] @ hidden + 1)

    rng, shapes = np.random.default_rng(0), [32, 32, (32, 32), 32, 32]
    params = [jnp.asarray(0.2 * rng.normal(size=shape), np.float32) for shape in shapes]
    mean = functools.partial(spread, jaxmh.metropolis(jaxmh.Model(diffusivity), DT), FEW_PATHS)
    return Call(functools.partial(transform(mean), params), FEW_PATHS * N_STEPS)


def comparisons() -> dict[str, tuple[str, Callable[[], Call], Callable[[], dict[str, Call]]]]:
    """For each group: what its calls are compared with, by name and as a call, and the calls."""
    groups = (
        under_jit,
        few_paths,
        even_sampling,
        other_models,
        passage,
        own_loops,
        two_states,
        gradients_under_jit,
    )
    found: Any = {group.__name__: ("plain", plain, group) for group in groups}
    found["network under jit"] = (
        "the same with no `jit`",
        lambda: network(jax.grad),
        lambda: {
            "that network's gradient under `jaxmh.jit`": network(lambda f: jaxmh.jit(jax.grad(f)))
        },
    )
    found["many_axes"] = "3 axes", lambda: in_axes(3), many_axes
    found["network"] = (
        "its value",
        lambda: network(lambda f: f),
        lambda: {"value and gradient of a 32 x 32 tanh network": network(jax.value_and_grad)},
    )
    for name, case in (("slow", SPHERES["slow sphere"]), ("permeable", PERMEABLE_SPHERE)):
        found[name] = (
            "no surface",
            functools.partial(at_sphere, case, declared=False),
            lambda name=name, case=case: {f"a {name} sphere in 3-D": at_sphere(case)},
        )
    return found


def compare(against: str, reference: Call, calls: dict[str, Call], rounds: int) -> list[list[Any]]:
    calls = {against: reference} | calls
    for name, call in calls.items():
        if not all(np.all(leaf == leaf) for leaf in jax.tree.leaves(call.run())):
            raise SystemExit(f"{name} gives NaN: its time would mean nothing.")
    times = timing.best_seconds({name: call.run for name, call in calls.items()}, rounds)
    base, *rates = (call.work / times[name] / 1e6 for name, call in calls.items())
    names = list(calls)[1:]
    return [[name, rate, against, rate / base] for name, rate in zip(names, rates, strict=True)]


def run(out: Path, quick: bool) -> None:
    """Time the calls that people make. Let nothing else run meanwhile."""
    rows = [
        row
        for against, reference, calls in comparisons().values()
        for row in compare(against, reference(), calls(), 1 if quick else 3)
    ]
    common.table(["call", "million steps a second", "compared with", "speed over that"], rows)


if __name__ == "__main__":
    common.main(run)
