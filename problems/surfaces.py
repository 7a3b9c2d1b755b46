"""Jumps, membranes, curved walls and a tensor that varies: the errors of steps on each."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmh
from jaxmh import Box, Model, Surface, shapes
from problems import models
from problems.measures import mean_and_error

KEY = jax.random.key(0)
RADIUS = math.sqrt(0.5 / math.pi)  # Of disks that cover half of the plane, with the period 1.
# D and rho in the disks, and Rayleigh's effective D (Perrins, McKenzie and McPhedran, 1979).
DISKS = {"slow disks": (0.1, 2.0, 0.3312), "obstacles": (1.0, 0.0, 0.6493)}
SLOWEST_RATE = 0.740174  # a^2, with a tan a = 1: a membrane of permeability 1/2 amid [-1, 1].


def sphere_errors(
    case: models.SphereCase, n_steps: int, n_paths: int, scheme: Any = jaxmh.metropolis, **how: Any
) -> jaxmh.Estimate:
    """Of P(inside) and E x_1."""
    step, sizes = scheme(case.model(**how), 0.5 / n_steps), {"n_steps": n_steps, "n_paths": n_paths}
    mean, stderr = jaxmh.expectation(models.inside_and_first, step, KEY, case.x0, **sizes)
    return jaxmh.Estimate(np.asarray(mean) - case.exact, np.asarray(stderr))


def effective_diffusivity(name: str, step: float, n_paths: int) -> tuple[float, float]:
    """From the growth of the mean squared displacement between the times 1 and 3."""
    disks, (diffusivity, density, _) = shapes.spheres([[0.5, 0.5]], RADIUS, 1.0), DISKS[name]
    model = Model(
        lambda x, p: jnp.where(disks(x) < 0, diffusivity, 1.0),
        lambda x, p: jnp.log(jnp.where(disks(x) < 0, density, 1.0)),
        dim=2,
        surface=Surface(disks),
    )
    rng = np.random.default_rng(0)
    x0 = rng.random((4 * n_paths, 2))
    weight = np.where(np.linalg.norm(x0 - 0.5, axis=1) < RADIUS, density, 1.0)
    x0, every = rng.choice(x0, n_paths, p=weight / weight.sum()), round(2 / step**2)
    sizes = {"n_steps": 3 * every, "save_every": every}
    x = np.asarray(jaxmh.simulate(jaxmh.metropolis(model, 1 / every), KEY, x0, **sizes).trajectory)
    squares = np.sum((x - x[:, :1]) ** 2, axis=2)
    return mean_and_error((squares[:, 3] - squares[:, 1]) / 8)


def membrane_rate(step: float, n_paths: int) -> tuple[float, float]:
    """The decay of the slowest mode over the time 1.5, from starts that have its shape."""
    a, n_steps = math.sqrt(SLOWEST_RATE), round(3 / step**2)
    model = Model(lambda x, p: 1.0, domain=Box(-1, 1), surface=Surface(shapes.planes([0.0]), 0.5))
    x0 = 1 - np.arcsin(math.sin(a) * (np.arange(n_paths) + 0.5) / n_paths) / a

    def mode(x: Any) -> Any:
        return jnp.sign(x) * jnp.cos(a * (1 - jnp.abs(x)))

    left = jaxmh.expectation(mode, jaxmh.metropolis(model, 1.5 / n_steps), KEY, x0, n_steps=n_steps)
    ratio = float(left.mean) / np.cos(a * (1 - x0)).mean()
    return -math.log(ratio) / 1.5, float(left.stderr / left.mean) / 1.5


def tensor_errors(scheme: Any, n_steps: int, n_paths: int) -> tuple[float, jaxmh.Estimate]:
    """The share of rejected steps, and the errors of E X_0 and E Y_1^2."""
    start = scheme(models.SHEARED, 1 / n_steps), KEY, models.SHEARED_START
    accepted = jaxmh.simulate(*start, n_steps=n_steps, n_paths=2**16).acceptance
    mean, stderr = jaxmh.expectation(
        models.sheared_moments, *start, n_steps=n_steps, n_paths=n_paths
    )
    errors = jaxmh.Estimate(np.asarray(mean) - models.SHEARED_EXACT, np.asarray(stderr))
    return 1 - float(accepted.mean()), errors
