"""Curves with a closed form, and simulations that predict them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm
from scipy.optimize import brentq, least_squares

import jaxmh
from jaxmh import Box, Equilibrium, Estimate, Model, Weighted, calibrate


class Experiment(NamedTuple):
    """The parameters are logarithms."""

    predict: Callable[..., Estimate]
    exact: Callable[[np.ndarray], np.ndarray]
    truth: np.ndarray
    guess: np.ndarray
    noise: float

    def measured(self, seed: int) -> np.ndarray:
        curve = self.exact(self.truth)
        return curve + self.noise * np.random.default_rng(seed).normal(size=curve.shape)

    def fitted(self, seed: int, **options: Any) -> calibrate.Fit:
        measured, key = self.measured(seed), jax.random.key(seed)
        return calibrate.fit_simulation(
            self.predict, self.guess, measured, self.noise, key, **options
        )

    def by_closed_form(self, seed: int) -> Estimate:
        measured = self.measured(seed)
        found = least_squares(lambda p: (self.exact(p) - measured) / self.noise, self.truth)
        return Estimate(found.x, np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac))))


def after_the_start(curve: Estimate) -> Estimate:
    return Estimate(curve.mean[1:], curve.stderr[1:])


_TIMES = 0.1 * np.arange(1, 11)
_SLAB = Model(lambda x, p: jnp.exp(p[0]), domain=Box(0, 1))


def slab_survival(p: Any, key: Any, n_paths: int, fineness: int) -> Estimate:
    """The share that is left in a slab, one of whose walls absorbs in part: in D and reactivity."""
    return after_the_start(
        jaxmh.expectation(
            lambda path: ~path.arrived,
            *(jaxmh.metropolis(_SLAB, 0.025 / fineness), key, Equilibrium(), p),
            n_steps=40 * fineness,
            save_every=4 * fineness,
            n_paths=n_paths,
            target=lambda x: 1 - x,
            reactivity=lambda x, p: jnp.exp(p[1]),
        )
    )


def exact_survival(p: np.ndarray) -> np.ndarray:
    biot, brackets = np.exp(p[1] - p[0]), np.pi * (np.arange(40)[:, None] + [0, 0.5])
    roots = np.array([brentq(lambda z: z * np.sin(z) - biot * np.cos(z), *b) for b in brackets])
    amplitudes = 2 * biot**2 / (roots**2 * (roots**2 + biot**2 + biot))
    return np.exp(-np.outer(_TIMES, roots**2) * np.exp(p[0])) @ amplitudes


_FREE_D, _INTERVAL = 2.0, 0.5
_STRIP = Equilibrium(model=Model(lambda x, p: 1.0, domain=Box(-1, 1)))


def recovery(p: Any, key: Any, n_paths: int, fineness: int) -> Estimate:
    """The light of a bleached strip, where bound molecules stand still: in the two rates."""
    dt, n_steps = _INTERVAL / fineness, 10 * fineness
    move = jaxmh.scored(jaxmh.metropolis(Model(lambda x, p: _FREE_D), dt), n_steps)

    def step(key: Any, state: Any, p: Any) -> Weighted:
        (a, b), rate = jax.random.split(key), jnp.sum(jnp.exp(p))
        share = jnp.exp(p[0]) / rate
        # From free, from bound, and from the state 2 of a molecule that is yet to be drawn.
        chance = share + jnp.exp(-rate * dt) * jnp.array([-share, 1 - share, 0])[state["bound"]]
        bound, first = jaxmh.choose(a, jnp.array([1 - chance, chance]))
        x, second = move(b, state["x"], p)
        x, second = jnp.where(bound == 1, state["x"], x), jnp.where(bound == 1, 1, second)
        return Weighted({"x": x, "bound": bound}, first * second)

    sizes = {"n_steps": n_steps, "save_every": fineness, "n_paths": n_paths}
    start = {"x": _STRIP, "bound": 2}
    has_left = lambda state: jnp.abs(state["x"]) > 1  # noqa: E731
    return after_the_start(jaxmh.expectation(has_left, step, key, start, p, **sizes))


def exact_recovery(p: np.ndarray) -> np.ndarray:
    """By Fourier's integral, less the part of the molecules that have been bound all along."""
    (on, off), width = np.exp(p), 0.02
    waves = width * (np.arange(2000) + 0.5)
    switching, moving = np.array([[-on, on], [off, -off]]), np.diag([_FREE_D, 0])
    advance = expm(_INTERVAL * (switching - moving * waves[:, None, None] ** 2))
    law, curve = np.tile([off, on], (len(waves), 1)) / (on + off), []
    for t in _INTERVAL * np.arange(1, 11):
        law, still = np.einsum("qi,qij->qj", law, advance), on / (on + off) * np.exp(-off * t)
        moved = 2 / np.pi * width * (np.sin(waves) / waves) ** 2 @ (law.sum(axis=1) - still)
        curve.append(1 - still - moved)
    return np.array(curve)


EXPERIMENTS = {
    "survival in a slab": Experiment(
        slab_survival, exact_survival, np.log([1.0, 3.0]), np.log([0.4, 1.0]), 0.01
    ),
    "recovery with binding": Experiment(
        recovery, exact_recovery, np.log([0.5, 0.4]), np.log([1.2, 0.2]), 0.01
    ),
}
