"""Biased runs that are no plain diffusion in fixed springs. Their tracks come from NumPy alone."""

import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm

from jaxmh import calibrate

CENTRES = 1.5 * np.arange(6)  # Of springs with a stiffness of 1, over a flat F.


def in_springs(tracks: Any, dt: float, centres: Any = CENTRES, **known: Any) -> Any:
    """The data of tracks in springs with a stiffness of 1."""
    return calibrate.transitions(
        tracks, dt=dt, bias=lambda x, i: (x - jnp.asarray(centres)[i]) ** 2 / 2, **known
    )


def quietly(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """Call it without its warnings, which its result keeps as doubts."""
    with warnings.catch_warnings(action="ignore"):
        return function(*arguments, **keywords)


def fit_in_springs(tracks: Any, dt: float, **known: Any) -> calibrate.Profile:
    return quietly(lambda: calibrate.fit_profile(in_springs(tracks, dt, **known)))


def inertial(friction: Any, dt: float, n_frames: int, seed: int = 0) -> np.ndarray:
    """Exact tracks of a unit mass in each spring, whose frequency is then 1. D is 1 / friction."""
    rng, frictions = np.random.default_rng(seed), np.broadcast_to(friction, len(CENTRES))
    turn = np.array([expm(dt * np.array([[0, 1], [-1, -each]])) for each in frictions])
    kick = np.linalg.cholesky(np.eye(2) - turn @ turn.swapaxes(1, 2))
    states = kick @ rng.normal(size=(n_frames, len(CENTRES), 2, 1))
    states[0] = rng.normal(size=states[0].shape)
    for frame in range(1, n_frames):
        states[frame] += turn @ states[frame - 1]
    return CENTRES[:, None] + states[:, :, 0, 0].T


def diffusive(dt: float, n_frames: int, seed: int = 0) -> np.ndarray:
    """Independent windows with D = 1 and a flat F."""
    return exchanged(n_frames + 1, dt, n_frames, seed, first=n_frames)


def exchanged(
    every: int, dt: float, n_frames: int, seed: int = 0, slope: float = 0.0, first: int = 0
) -> np.ndarray:
    """Windows with D = 1 and `F = slope x`. Neighbours try to swap before every so many frames."""
    rng, kept, means = np.random.default_rng(seed), np.exp(-dt), CENTRES - slope
    x, frames = means + rng.normal(size=len(means)), np.empty((n_frames, len(means)))
    for frame, noise in enumerate(rng.normal(0, (1 - kept**2) ** 0.5, frames.shape)):
        x = means + kept * (x - means) + noise
        if frame % every == first:
            lower = np.arange(frame // every % 2, len(x) - 1, 2)
            work = (x[lower + 1] - x[lower]) * (CENTRES[1] - CENTRES[0])
            lower = lower[np.log(rng.random(len(lower))) < -work]
            x[lower], x[lower + 1] = x[lower + 1], x[lower]
        frames[frame] = x
    return frames.T


def double_well(x: np.ndarray) -> np.ndarray:
    """F in kT, with a barrier of 10."""
    return 10 * (x**2 - 1) ** 2


def slow_barrier(x: np.ndarray) -> np.ndarray:
    """D, which halves towards the top of that barrier."""
    return 1 - 0.5 * np.exp(-2 * x**2)


def metadynamics(
    n_runs: int, n_frames: int, seed: int = 0, height: float = 0.3, bias_factor: float = 10
) -> tuple[np.ndarray, np.ndarray, float]:
    """Well-tempered runs in the double well: their positions, their biases in kT, and dt.

    A frame is ten Euler steps, and a hill of width 0.1 is added after every fifth frame.
    """
    rng, step, grid = np.random.default_rng(seed), 2e-4, np.linspace(-2.5, 2.5, 2001)
    spacing, runs = grid[1] - grid[0], np.arange(n_runs)
    own_drift = np.gradient(slow_barrier(grid), grid) - slow_barrier(grid) * np.gradient(
        double_well(grid), grid
    )
    spread, bias = np.sqrt(2 * step * slow_barrier(grid)), np.zeros((n_runs, len(grid)))
    x, drift, found = -np.ones(n_runs), step * (own_drift + bias), np.empty((2, n_runs, n_frames))
    for frame in range(n_frames):
        for noise in rng.normal(size=(10, n_runs)):
            cell = ((x - grid[0]) / spacing + 0.5).astype(int)
            x = x + drift[runs, cell] + spread[cell] * noise
        cell, share = np.divmod((x - grid[0]) / spacing, 1)
        below, above = (bias[runs, cell.astype(int) + i] for i in (0, 1))
        found[:, :, frame] = x, (energy := below + share * (above - below))
        if frame % 5 == 4:
            hill = np.exp(-50 * (grid - x[:, None]) ** 2)
            bias += height * np.exp(-energy / (bias_factor - 1))[:, None] * hill
            drift = step * (own_drift - slow_barrier(grid) * np.gradient(bias, spacing, axis=1))
    return found[0], found[1], 10 * step
