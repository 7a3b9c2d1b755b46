"""A chain of beads on springs, with the hydrodynamics of Rotne, Prager and Yamakawa."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmh import Model

RADIUS = 0.3  # In units of the root-mean-square bond. A lone bead has D = 1.
STIFFNESS = 3.0


def mobility(x: Any) -> Any:
    """D of shape (3 n, 3 n), for n beads of shape (n, 3). Its divergence is 0."""
    n, gaps = len(x), x[:, None] - x[None]
    is_self = np.eye(n, dtype=bool)
    distance = jnp.sqrt(jnp.where(is_self, 1, jnp.sum(gaps**2, axis=-1)))
    s, overlap = RADIUS / distance, distance / RADIUS / 32
    across = jnp.where(s < 0.5, 3 * s / 4 + s**3 / 2, 1 - 9 * overlap)
    along = jnp.where(s < 0.5, 3 * s / 4 - 3 * s**3 / 2, 3 * overlap) / distance**2
    across = jnp.where(is_self, 1, across)[:, None, :, None] * np.eye(3, dtype="f4")[None, :, None]
    gaps = gaps.transpose(0, 2, 1)
    outer = gaps[..., None] * gaps.transpose(0, 2, 1)[:, None]
    return (across + along[:, None, :, None] * outer).reshape(3 * n, 3 * n)


def log_density(x: Any) -> Any:
    return -STIFFNESS / 2 * jnp.sum(jnp.diff(x, axis=0) ** 2)


def chain(n_beads: int, divergence_free: bool = True) -> Model:
    fields = lambda x, p: mobility(x), lambda x, p: log_density(x)
    return Model(*fields, dim=(n_beads, 3), anisotropy="full", divergence_free=divergence_free)


def starts(n_beads: int, n_paths: int, seed: int = 0) -> np.ndarray:
    """Chains that are drawn from rho."""
    bonds = np.random.default_rng(seed).normal(0, STIFFNESS**-0.5, (n_paths, n_beads, 3))
    return np.cumsum(bonds, axis=1).astype(np.float32)


def centre_diffusivity(displacement: Any, time: Any) -> Any:
    return jnp.sum(displacement.mean(axis=0) ** 2) / (6 * time)
