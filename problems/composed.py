"""Particles that bind or are reset, and the exact laws of their chains, on a fine grid in NumPy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxmh
from jaxmh import Estimate, Model, Weighted

KEY = jax.random.key(0)


def metropolis_matrix(x: np.ndarray, diffusivity: Any, log_density: Any, dt: float) -> np.ndarray:
    """`[from, to]` for Tupper and Yang's step between the points of an even grid."""
    variance = (2 * dt * diffusivity + 0 * x)[:, None]
    there = np.exp(-((x - x[:, None]) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
    back = there.T * np.exp(log_density + 0 * x - (log_density + 0 * x)[:, None])
    moves = np.minimum(there, back) * (x[1] - x[0])
    return moves + np.diag(1 - moves.sum(axis=1))


class Case(NamedTuple):
    """A composed step, and E x^2 of its chain as a function of a vector of parameters."""

    step: Callable[..., Weighted]
    x0: Any
    params: np.ndarray
    n_steps: int
    exact: Callable[[np.ndarray], float]

    def right(self) -> np.ndarray:
        """The gradient, from one side so that a rate may be 0."""
        shifts = 1e-6 * np.eye(len(self.params))
        return (
            np.array([self.exact(self.params + s) - self.exact(self.params) for s in shifts]) / 1e-6
        )

    def by_expectation(self, n_paths: int) -> Estimate:
        sizes = {"n_steps": self.n_steps, "n_paths": n_paths}
        return jaxmh.sensitivity(square, self.step, KEY, self.x0, self.params, **sizes)

    def by_scan(self, n_paths: int) -> Estimate:
        """From a loop of the user's own, with the scatter between its paths."""

        def one_path(params: Any, key: Any) -> Any:
            def advance(state: Any, key: Any) -> Any:
                return tuple(self.step(key, state, params))

            first = jax.tree.map(jnp.asarray, self.x0)
            last, weights = jax.lax.scan(advance, first, jax.random.split(key, self.n_steps))
            return jnp.prod(weights) * square(last)

        slopes = jaxmh.jit(jax.vmap(jax.jacfwd(one_path), (None, 0)))
        found = np.asarray(slopes(jnp.asarray(self.params), jax.random.split(KEY, n_paths)), float)
        return Estimate(found.mean(axis=0), found.std(axis=0) / np.sqrt(n_paths))


def square(state: Any) -> Any:
    return (state["x"] if isinstance(state, dict) else state) ** 2


def resetting(rate: float, dt: float = 0.01, n_steps: int = 100) -> Case:
    """A particle in a trap, which returns to its middle at a rate."""
    model = Model(lambda x, p: 1.0, lambda x, p: -x * x / 2)
    move = jaxmh.scored(jaxmh.metropolis(model, dt), n_steps)

    def step(key: Any, x: Any, p: Any) -> Weighted:
        a, b = jax.random.split(key)
        y, first = move(a, x, None)
        is_reset, second = jaxmh.choose(b, jnp.array([1 - p[0] * dt, p[0] * dt]), n_steps=n_steps)
        return Weighted(jnp.where(is_reset == 1, 0.0, y), first * second)

    x = np.linspace(-6, 6, 1201)
    moves = metropolis_matrix(x, 1.0, -x * x / 2, dt)

    def exact(p: np.ndarray) -> float:
        law = at_0 = np.isclose(x, 0) * 1.0
        for _ in range(n_steps):
            law = (1 - p[0] * dt) * law @ moves + p[0] * dt * at_0
        return law @ x**2

    return Case(step, 0.0, np.array([rate]), n_steps, exact)


def two_states(
    params: Any, beyond: float = 1.0, stickiness: float = 0.0, dt: float = 0.04, n_steps: int = 25
) -> Case:
    """A particle with two D's and two rates of switching, which are the parameters in this order.

    Right of 0.305, D is `beyond` times as large. There binding is also quicker by `stickiness`,
    and more so farther out.
    """

    def factor(x: Any, xp: Any) -> Any:
        return xp.where(x > 0.305, beyond, 1.0)

    def chance(x: Any, rate: Any, is_free: Any, xp: Any) -> Any:
        return rate * dt * (1 + xp.where(is_free & (x > 0.305), stickiness * xp.tanh(2 * x), 0.0))

    move = jaxmh.scored(jaxmh.metropolis(Model(lambda x, d: d * factor(x, jnp)), dt), n_steps)

    def step(key: Any, state: Any, p: Any) -> Weighted:
        (a, b), bound = jax.random.split(key), state["bound"]
        x, first = move(a, state["x"], p[bound])
        switch = chance(x, p[2 + bound], bound == 0, jnp)
        switches, second = jaxmh.choose(b, jnp.array([1 - switch, switch]), n_steps=n_steps)
        return Weighted({"x": x, "bound": bound ^ switches}, first * second)

    def exact(p: np.ndarray) -> float:
        x = np.linspace(-7, 7, 1401)
        moves = [metropolis_matrix(x, d * factor(x, np), 0.0, dt) for d in p[:2]]
        switch = np.array([chance(x, p[2 + i], i == 0, np) for i in (0, 1)])
        law = np.array([np.isclose(x, 0), 0 * x])
        for _ in range(n_steps):
            law = np.array([own @ matrix for own, matrix in zip(law, moves, strict=True)])
            law = law * (1 - switch) + (law * switch)[::-1]
        return law.sum(axis=0) @ x**2

    return Case(step, {"x": 0.0, "bound": 0}, np.array(params, float), n_steps, exact)


def two_state_spread(p: np.ndarray, t: float) -> float:
    """E x^2 of the free particle in continuous time."""
    first, second, there, back = p
    mean = (back * first + there * second) / (there + back)
    return 2 * mean * t - 2 * (first - mean) * np.expm1(-(there + back) * t) / (there + back)


BINDING = (1.0, 0.3, 2.0, 1.0)
CASES = {
    "resetting": lambda: resetting(1.0),
    "resetting, at a rate of 0": lambda: resetting(0.0),
    "two states": lambda: two_states(BINDING),
    "two states, and a jump in D": lambda: two_states(BINDING, beyond=0.25),
    "and a rate that depends on x": lambda: two_states(BINDING, beyond=0.25, stickiness=3.0),
    "two states, with rates of 0": lambda: two_states((1.0, 0.3, 0.0, 0.0)),
}


def condensate() -> tuple[Model, Callable[..., Any], Callable[[Any], Any]]:
    """A slow disk in a periodic square; whether x is in it; and its share of the particles.

    The parameters are its radius and its partition coefficient.
    """

    def is_inside(x: Any, p: Any) -> Any:
        return x @ x < p[0] ** 2

    model = Model(
        lambda x, p: jnp.where(is_inside(x, p), 0.1, 1.0),
        lambda x, p: jnp.where(is_inside(x, p), jnp.log(p[1]), 0.0),
        jaxmh.Box([-1, -1], [1, 1], periodic=True),
    )
    return model, is_inside, lambda p: 1 / (1 + (4 / (np.pi * p[0] ** 2) - 1) / p[1])
