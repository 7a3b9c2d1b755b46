"""Expectations on which the errors of even sampling and the claims of `refine` are counted."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxmh
from problems import models


class Case(NamedTuple):
    f: Any
    scheme: Any
    model: jaxmh.Model
    x0: Any
    time: float
    exact: float  # For dt = 0.
    n_steps: int  # Those of the chain whose mean is estimated.
    tolerance: float  # That which `refine` is asked for.
    options: Any = ()

    def estimate(self, seed: int, n_paths: int, sampling: Any = "sobol") -> jaxmh.Estimate:
        step, key = self.scheme(self.model, self.time / self.n_steps), jax.random.key(seed)
        sizes: Any = {"n_steps": self.n_steps, "n_paths": n_paths, **dict(self.options)}
        return jaxmh.expectation(self.f, step, key, self.x0, sampling=sampling, **sizes)

    def refined(self, seed: int, **options: Any) -> jaxmh.Refined:
        call = self.f, self.scheme, self.model, jax.random.key(seed), self.x0
        options = {"t": self.time, "tolerance": self.tolerance, **dict(self.options), **options}
        return jaxmh.refine(*call, **options)


def disk_survival(time: float) -> float:
    """The chance of not having left the unit disk from its centre, for D = 1."""
    zeros = special.jn_zeros(0, 20)
    return float(np.sum(2 * np.exp(-(zeros**2) * time) / (zeros * special.j1(zeros))))


def _is_inside(x: Any) -> Any:
    return x @ x < 1


def _in_sphere(sphere: models.SphereCase, tolerance: float) -> Case:
    call = _is_inside, jaxmh.metropolis, sphere.model(), sphere.x0
    return Case(*call, 0.5, sphere.exact[0], 16, tolerance)


_SMOOTH = jnp.square, jaxmh.adjusted_milstein, models.EXAMPLES[2].model, 0.0, 1.0
CASES = {
    "example 2, `adjusted_milstein`": Case(*_SMOOTH, models.EXAMPLES[2].exact[1], 64, 0.03),
    "a jump between walls": Case(
        jnp.sum,
        jaxmh.metropolis,
        models.LAYERED_BOX,
        0.0,
        0.1,
        models.EXAMPLES[4].exact[0],
        64,
        0.01,
    ),
    "survival in a disk": Case(
        lambda s: ~s.arrived,
        jaxmh.metropolis,
        jaxmh.Model(lambda x, p: 1.0, dim=2),
        np.zeros(2),
        0.25,
        disk_survival(0.25),
        32,
        0.01,
        {"target": lambda x: 1 - x @ x},
    ),
    "a condensate": _in_sphere(models.SPHERES["condensate"], 0.03),
    "a permeable sphere": _in_sphere(models.PERMEABLE_SPHERE, 0.03),
}
