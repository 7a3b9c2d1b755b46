"""A network for D(x, y) and F, trained in minibatches on transitions that NumPy alone has made."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxmh
from jaxmh import Box, Model, calibrate

DT, _SUBSTEPS, _TURN = 2e-4, 8, 2 * np.pi


def diffusivity(x: np.ndarray) -> np.ndarray:
    return np.exp(0.5 * np.sin(_TURN * x[..., 0]) * np.cos(_TURN * x[..., 1]))


def energy(x: np.ndarray) -> np.ndarray:
    return 0.5 * np.cos(_TURN * x[..., 0]) + 0.4 * np.sin(_TURN * x[..., 1])


def tracks(n_tracks: int, n_steps: int) -> np.ndarray:
    """By Euler's scheme with shorter steps, on the periodic unit square."""
    rng, dt = np.random.default_rng(0), DT / _SUBSTEPS
    frames = [x := rng.random((n_tracks, 2))]
    for n in range(1, n_steps * _SUBSTEPS + 1):
        (sin_x, sin_y), (cos_x, cos_y) = np.sin(_TURN * x.T), np.cos(_TURN * x.T)
        slope = [0.5 * cos_x * cos_y + 0.5 * sin_x, -0.5 * sin_x * sin_y - 0.4 * cos_y]
        spread = diffusivity(x)[:, None] * dt
        x = (
            x
            + spread * _TURN * np.transpose(slope)
            + np.sqrt(2 * spread) * rng.normal(size=x.shape)
        )
        frames += [x % 1] * (n % _SUBSTEPS == 0)
    return np.stack(frames, axis=1)


def _network(x: Any, p: Any) -> Any:
    features = jnp.concatenate([jnp.sin(_TURN * x), jnp.cos(_TURN * x)])
    return p["last"] @ jnp.tanh(p["first"] @ features + p["shift"]) + p["level"]


def trained(n_tracks: int, n_updates: int, batch_size: int) -> tuple[np.ndarray, np.ndarray]:
    """On a grid, the relative errors of D and the errors of F, from 100 steps of each track."""
    model = Model(
        lambda x, p: jnp.exp(_network(x, p["D"])),
        lambda x, p: -_network(x, p["F"]),
        Box([0, 0], [1, 1], periodic=True),
    )
    data, rng = calibrate.transitions(tracks(n_tracks, 100), dt=DT), np.random.default_rng(1)
    f = calibrate.log_likelihood(model, data, batch_size=batch_size)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, n_updates))

    def update(carry: Any, key: Any) -> Any:
        params, state = carry
        change, state = optimiser.update(jax.grad(lambda p: -f(p, key=key))(params), state)
        return (optax.apply_updates(params, change), state), None

    @jaxmh.jit
    def train(params: Any, keys: Any) -> Any:
        return jax.lax.scan(update, (params, optimiser.init(params)), keys)[0][0]

    def first_guess() -> dict[str, np.ndarray]:
        hidden = {"first": 0.5 * rng.normal(size=(16, 4)), "shift": 0.5 * rng.normal(size=16)}
        return hidden | {"last": np.zeros(16), "level": np.zeros(())}

    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(0), n_updates)
        found = train({"D": first_guess(), "F": first_guess()}, keys)
        x = (np.indices((32, 32)).reshape(2, -1).T + 0.5) / 32
        log_d, free = (np.asarray(jax.vmap(_network, (0, None))(x, found[name])) for name in "DF")
    return np.exp(log_d) / diffusivity(x) - 1, free - energy(x) - np.mean(free - energy(x))
