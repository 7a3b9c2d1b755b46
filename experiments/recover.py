"""Recover D by gradient descent, from moments that an independent solver made."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import jaxmh
from experiments import common
from problems.models import TWO_LAYERS, moments

TIME = 0.05


def solved_moments(diffusivity: Callable[..., Any], f: Any, x0: list[float], n: int) -> np.ndarray:
    """Finite volumes between walls at -1 and 1, in SciPy. `x0` is the centre of a cell."""
    axis, dim = (np.arange(n) + 0.5) * 2 / n - 1, len(x0)
    x = np.stack(np.meshgrid(*[axis] * dim, indexing="ij")).reshape(dim, -1)
    across = sparse.diags([-1.0, 1.0], [0, 1], (n - 1, n))
    faces = sparse.vstack(
        [
            functools.reduce(sparse.kron, [across if i == k else sparse.eye(n) for i in range(dim)])
            for k in range(dim)
        ]
    ).tocsr()
    conductance = 2 / (abs(faces) @ (1 / diffusivity(*x))) * (n / 2) ** 2
    start = np.isclose(x.T, x0).all(axis=1) * 1.0
    return np.asarray(f(x.squeeze())) @ expm_multiply(
        -TIME * faces.T @ sparse.diags(conductance) @ faces, start
    )


def descend(sampled: Callable[..., Any], target: np.ndarray, n_params: int, n_updates: int) -> Any:
    """Adam on the logarithms of the parameters, from 1, with fresh paths at each update."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.15, n_updates), b1=0.7)

    def loss(logs: Any, key: Any) -> Any:
        return jnp.sum((sampled(key, jnp.exp(logs)) / target - 1) ** 2)

    def update(carry: Any, key: Any) -> Any:
        logs, state = carry
        value, slope = jax.value_and_grad(loss)(logs, key)
        change, state = optimiser.update(slope, state)
        return (logs + change, state), (value, jnp.exp(logs))

    start, keys = jnp.zeros(n_params), jax.random.split(jax.random.key(0), n_updates)
    return jax.lax.scan(update, (start, optimiser.init(start)), keys)[1]


def layered(n_paths: int) -> tuple[Any, np.ndarray]:
    """Both values of D, by the score through `skew`, whose steps add no bias."""
    truth, step = np.array([0.5, 2.0]), jaxmh.skew(TWO_LAYERS, TIME / 2, [0.0])

    def sampled(key: Any, p: Any) -> Any:
        return jaxmh.expectation(moments, step, key, 0.005, p, n_steps=2, n_paths=n_paths).mean

    target = solved_moments(lambda x: np.where(x < 0, *truth), moments, [0.005], 200)
    return descend(sampled, target, 2, 100), truth


def plane(n_paths: int) -> tuple[Any, np.ndarray]:
    """`D = a b^x c^y` in a box, by the pathwise estimator."""
    truth = np.array([0.7, 2.0, 0.6])
    model = jaxmh.Model(
        lambda x, p: p[0] * jnp.exp(x @ jnp.log(p[1:])), domain=jaxmh.Box([-1, -1], 1)
    )
    step, sizes = jaxmh.adjusted_milstein(model, TIME / 8), {"n_steps": 8, "n_paths": n_paths}

    def f(x: Any) -> Any:
        return jnp.stack([0.1 + x[0], 0.1 + x[1], x[0] ** 2 + x[1] ** 2])

    def sampled(key: Any, p: Any) -> Any:
        return jaxmh.expectation(f, step, key, [0, 0], p, gradient="pathwise", **sizes).mean

    target = solved_moments(lambda x, y: truth[0] * truth[1] ** x * truth[2] ** y, f, [0, 0], 81)
    return descend(sampled, target, 3, 100), truth


def run(out: Path, quick: bool) -> None:
    """Recover a layered and a two-dimensional D with optax."""
    figure, axes = common.panels(2, 2, sharex=True)
    for problem, (ax, below) in zip((layered, plane), axes.T, strict=True):
        (losses, values), truth = problem(2**14 if quick else 2**17)
        below.semilogy(losses, "k")
        below.set(xlabel="update", ylabel="loss")
        ax.plot(values)
        ax.hlines(truth, 0, len(values), "k", ":")
        ax.set(ylabel="parameter", title=f"{problem.__name__}: truth dotted")
        print(f"{problem.__name__}: found {np.round(values[-1], 3)}, truth {truth}")
    common.save(figure, out, "recover")


if __name__ == "__main__":
    common.main(run)
