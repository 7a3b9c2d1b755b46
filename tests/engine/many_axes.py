"""Runs in many dimensions, for `test_many_axes.py` to start in a process with a time limit.

The model is an Ornstein-Uhlenbeck process with a full tensor, seen through `x_0 = sinh(y_0)`, so
that D varies. At short times y spreads at a known rate.
"""

import os
import sys

if hasattr(os, "sched_setaffinity"):  # Two cores deadlock most readily, and one cannot.
    os.sched_setaffinity(0, set(range(os.cpu_count())))
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])

import jax
import jax.numpy as jnp
import numpy as np

import jaxmh

KEY, DT, N_STEPS = jax.random.key(0), 1e-6, 2


def model_of(dim, anisotropy, by_solving=False):
    """`p` scales D. With `by_solving`, the model itself calls LAPACK."""
    mixing = (np.eye(dim) + 1 / dim).astype("f4")

    def diffusivity(x, p):
        slope = jnp.ones(dim).at[0].set(jnp.sqrt(1 + x[0] ** 2))
        if anisotropy == "diagonal":
            return p * slope**2 * np.diag(mixing)
        if by_solving:
            return p * jnp.linalg.inv(np.linalg.inv(mixing) / jnp.outer(slope, slope))
        return p * mixing * jnp.outer(slope, slope)

    def log_density(x, p):
        return -jnp.sum(y_of(x) ** 2) / 2 - jnp.log1p(x[0] ** 2) / 2

    return jaxmh.Model(diffusivity, log_density, dim=dim, anisotropy=anisotropy)


def y_of(x):
    return x.at[0].set(jnp.arcsinh(x[0]))


def starts(dim, n):
    y = np.random.default_rng(0).normal(size=(n, dim)).astype("f4")
    return np.c_[np.sinh(y[:, 0]), y[:, 1:]]


def spread(s):
    """The squared displacement of y over what it is at short times, whose mean is p."""
    return jnp.mean((y_of(s.x) - y_of(s.start)) ** 2) / (2 * (1 + 1 / len(s.x)) * s.time)


class Solving(jaxmh.Proposal):
    def propose(self, medium, site, z):
        return site.scale @ z

    def invert(self, medium, site, displacement):
        return jnp.linalg.solve(site.scale, displacement)


def step_of(scheme, dim):
    anisotropy = "diagonal" if scheme in ("milstein", "labolle") else "full"
    model = model_of(dim, anisotropy, by_solving=scheme == "own_model")
    if scheme == "own_proposal":
        return jaxmh.metropolized(Solving(), model, DT)
    return getattr(jaxmh, "mala" if scheme == "own_model" else scheme)(model, DT)


def run(scheme, how, dim):
    """An estimate of 1, and its standard error."""
    step, x0 = step_of(scheme, dim), starts(dim, 1024 if how == "score" else 256)
    call, sizes = (step, KEY, x0), {"n_steps": N_STEPS}
    if how == "value":
        return jaxmh.expectation(spread, *call, 1.0, state=True, **sizes)
    if how in ("score", "pathwise", "hybrid"):
        return jaxmh.sensitivity(spread, *call, 1.0, state=True, gradient=how, **sizes)

    def own_loop(p):
        def advance(x, key):
            return jax.vmap(step, (0, 0, None))(jax.random.split(key, len(x)), x, p), None

        return jax.lax.scan(advance, x0, jax.random.split(KEY, N_STEPS))[0]

    def total(p):
        x = own_loop(p) if how == "scan" else jaxmh.simulate(*call, p, **sizes).x
        moved = jax.vmap(y_of)(x) - jax.vmap(y_of)(x0)
        each = jnp.mean(moved**2, axis=1) / (2 * (1 + 1 / dim) * N_STEPS * DT)
        return each.mean(), each.std() / len(each) ** 0.5

    return jax.jit(jax.grad(total, has_aux=True))(1.0)


if __name__ == "__main__":
    for case in sys.argv[1:]:
        scheme, how, dim = case.split(":")
        print(case, *map(float, run(scheme, how, int(dim))), flush=True)
