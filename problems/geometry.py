"""Gradients in where things are, each with an answer that no frame went into."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxmh
from jaxmh import Box, Estimate, Model, Surface, shapes
from problems.interfaces import radial
from problems.measures import mean_and_error

KEY = jax.random.key(0)


class Case(NamedTuple):
    """The mean of `f(state)` after `n_steps`, as a function of one position `a`."""

    model: Callable[[Any], Model]  # It is given a, which the model's functions also get as params.
    f: Callable[[Any], Any]
    x0: Any
    a: float
    time: float
    n_steps: int
    right: float | None  # The chain's own derivative, if that is known.
    spread: float  # A standard deviation of one path's estimate that is not to be much exceeded.
    scheme: Callable[[Model, float], Any] = jaxmh.metropolis

    def mean(self, a: Any, key: jax.Array, n_paths: int) -> Estimate:
        step = self.scheme(self.model(a), self.time / self.n_steps)
        sizes = {"n_steps": self.n_steps, "n_paths": n_paths}
        return jaxmh.expectation(self.f, step, key, self.x0, a, state=True, **sizes)

    def slope(self, n_paths: int) -> Estimate:
        """A bound of a `Box` is no parameter, so its error comes from repeated keys."""
        if self.model(self.a).domain is not None:
            of_key = jax.grad(lambda a, key: self.mean(a, key, n_paths // 400).mean)
            slopes = jax.vmap(of_key, (None, 0))(self.a, jax.random.split(KEY, 400))
            return Estimate(*mean_and_error(np.asarray(slopes)))
        step = self.scheme(self.model(self.a), self.time / self.n_steps)
        sizes = {"n_steps": self.n_steps, "n_paths": n_paths}
        return jaxmh.sensitivity(self.f, step, KEY, self.x0, self.a, state=True, **sizes)

    def difference(self, n_paths: int, h: float = 0.04) -> Estimate:
        """The central difference of the same chain, from independent paths."""
        keys = jax.random.split(KEY)
        low, high = (
            self.mean(self.a + s * h, k, n_paths) for s, k in zip((-1, 1), keys, strict=True)
        )
        return Estimate(
            (high.mean - low.mean) / (2 * h), np.hypot(low.stderr, high.stderr) / (2 * h)
        )


def droplet(dim: int, radius: Any, diffusivity: Any, density: float, permeability: Any) -> Model:
    """A sphere in a medium with D = rho = 1. `radius` and `diffusivity` are functions of params."""
    ball = shapes.sphere([0.0] * dim, radius)
    return Model(
        lambda x, p: jnp.where(ball(x, p) < 0, diffusivity(p), 1.0),
        None if density == 1 else lambda x, p: jnp.where(ball(x, p) < 0, math.log(density), 0.0),
        dim=dim,
        surface=Surface(ball, permeability),
    )


def _sphere(dim: int, diffusivity: float, density: float, permeability: float) -> Any:
    return lambda _: droplet(dim, lambda a: a, lambda a: diffusivity, density, permeability)


def _is_inside(state: Any) -> Any:
    return jnp.linalg.norm(state.x) < state.params


_INTERFACE = Model(lambda x, a: jnp.where(x < a, 1, 0.2), lambda x, a: jnp.where(x < a, 0.0, 1.0))
_SLAB = Model(lambda x, a: jnp.where(jnp.abs(x) < a, 0.2, 1))
_WEDGE = Model(lambda x, a: jnp.where((x[0] < a) & (x[0] + x[1] < 0), 0.2, 1), dim=2)

CASES = {
    "interface": Case(lambda a: _INTERFACE, lambda s: s.x > 0.5, -0.3, 0.2, 0.5, 16, 0.2021, 4.5),
    "slab": Case(lambda a: _SLAB, lambda s: s.x**2, 0.1, 0.4, 0.5, 16, -0.929, 11),
    "wedge": Case(lambda a: _WEDGE, lambda s: s.x[0], [0.2, -0.1], 0.0, 0.5, 16, 0.0435, 13),
    "wall": Case(
        lambda a: Model(lambda x, _: 1.0, domain=Box(0, a)),
        lambda s: s.x**2,
        0.3,
        1.0,
        0.2,
        16,
        0.4268,
        2.0,
    ),
    "condensate": Case(_sphere(2, 0.1, 5, math.inf), _is_inside, [1.2, 0], 1.0, 0.5, 32, None, 6.1),
    "cell": Case(_sphere(3, 0.5, 2, 0.5), _is_inside, [0.7, 0, 0], 1.0, 0.5, 32, None, 8.4),
    "closed disk": Case(_sphere(2, 1, 1, 0), lambda s: s.x[0], [0.7, 0], 1.0, 0.5, 32, None, 9.8),
}


def exit_from_disk(n_paths: int) -> Estimate:
    """The derivative of the mean time `R^2 / 4` from the centre of a disk, at R = 1. It is 1/2."""
    step = jaxmh.metropolis(Model(lambda x, p: 1.0, dim=2), 0.01)
    sizes = {"n_steps": 2**16, "n_paths": n_paths}
    rim = lambda x, radius: radius - jnp.linalg.norm(x)  # noqa: E731
    return jaxmh.sensitivity(lambda s: s.time, step, KEY, np.zeros(2), 1.0, target=rim, **sizes)


def rayleigh(fraction: float) -> float:
    """The effective D among a square array of obstacles that cover this share of the plane."""
    correction = 0.305827 * fraction**4 / (1 - 1.402958 * fraction**8) + 0.013362 * fraction**8
    return (1 - 2 * fraction / (1 + fraction - correction)) / (1 - fraction)


def array_of_disks(fraction: float, n_paths: int) -> tuple[Estimate, float]:
    """The derivative of the effective D in the obstacles' area fraction, and Rayleigh's.

    D comes from the growth of the mean squared displacement between the times 0.12 and 0.36.
    """
    disks = shapes.spheres([[0.5, 0.5]], lambda share: jnp.sqrt(share / np.pi), period=1.0)
    step = jaxmh.metropolis(Model(lambda x, p: 1.0, dim=2, surface=Surface(disks, 0.0)), 0.002)

    def effective(share: Any, key: jax.Array) -> Any:
        sizes = {"n_steps": 180, "save_every": 60, "n_paths": n_paths // 50}
        squares = jaxmh.expectation(lambda x: x @ x, step, key, np.zeros(2), share, **sizes).mean
        return (squares[3] - squares[1]) / (4 * 0.24)

    slopes = [jax.grad(effective)(fraction, key) for key in jax.random.split(KEY, 50)]
    right = (rayleigh(fraction + 1e-4) - rayleigh(fraction - 1e-4)) / 2e-4
    return Estimate(*mean_and_error(np.array(slopes))), right


class Calibration(NamedTuple):
    """A medium whose three positive parameters are to be found from curves in time."""

    model: Model  # Its params are those three.
    truth: tuple[float, ...]
    guess: tuple[float, ...]
    inside: tuple[float, ...]  # The truth, as `radial` takes it.
    starts: tuple[float, ...]  # Distances from the middle.

    def fitted(self, n_paths: int, n_updates: int = 80) -> np.ndarray:
        """The parameters after a descent with Adam, on the mean of `exp(-r^2)` and of x_1."""
        times, dim = 0.1 * np.arange(1, 6), self.inside[0]
        measured = radial(*self.inside, self.starts, times, signal=lambda r: np.exp(-r * r))
        measured = jnp.asarray(measured.transpose(1, 2, 0), float)
        starts = jnp.asarray(np.outer(self.starts, np.eye(dim)[0]), float)
        step = jaxmh.metropolis(self.model, 0.1 / 10)

        def curve(x0: Any, params: Any, key: jax.Array) -> Any:
            signals = lambda x: jnp.stack([jnp.exp(-x @ x), x[0]])  # noqa: E731
            sizes = {"n_steps": 50, "save_every": 10, "n_paths": n_paths}
            return jaxmh.expectation(signals, step, key, x0, params, **sizes).mean[1:]

        @jaxmh.jit
        @jax.grad
        def slope(logs: Any, key: jax.Array) -> Any:
            keys = jax.random.split(key, len(starts))
            found = jax.lax.map(lambda each: curve(each[0], jnp.exp(logs), each[1]), (starts, keys))
            return jnp.sum((found - measured) ** 2)

        optimiser = optax.adam(optax.cosine_decay_schedule(0.12, n_updates), b1=0.7, b2=0.9)
        logs = jnp.log(jnp.array(self.guess))
        state = optimiser.init(logs)
        for key in jax.random.split(KEY, n_updates):
            change, state = optimiser.update(slope(logs, key), state)
            logs = optax.apply_updates(logs, change)
        return np.exp(logs)


_LAYER = shapes.sphere([0.0], lambda p: p[2])
CALIBRATIONS = {
    "inner D, outer D, interface": Calibration(
        Model(
            lambda x, p: jnp.where(jnp.abs(x[0]) < p[2], p[0], p[1]), dim=1, surface=Surface(_LAYER)
        ),
        truth=(0.2, 1.0, 1.0),
        guess=(0.5, 0.5, 0.7),
        inside=(1, 0.2, 1.0, math.inf),
        starts=(0.4, 1.5),
    ),
    "radius, inner D, permeability": Calibration(
        droplet(2, lambda p: p[0], lambda p: p[1], 1, lambda x, p: p[2]),
        truth=(1.0, 0.5, 1.0),
        guess=(0.8, 0.8, 0.5),
        inside=(2, 0.5, 1.0, 1.0),
        starts=(0.5, 1.4),
    ),
}
