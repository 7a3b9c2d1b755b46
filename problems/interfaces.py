"""Media whose interfaces are to be found, with data that NumPy alone makes."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import eigh_tridiagonal


def radial(
    dim: int,
    diffusivity: float,
    density: float,
    permeability: float,
    r0: Any,
    time: Any,
    n: int = 400,
    signal: Callable[[np.ndarray], np.ndarray] = lambda r: r < 1,
) -> np.ndarray:
    """`shells`, for a unit sphere with D = rho = 1 outside."""
    return shells(dim, [1], [diffusivity, 1], [density, 1], [permeability], r0, time, n, signal)


def shells(
    dim: int,
    radii: Any,
    diffusivities: Any,
    densities: Any,
    permeabilities: Any,
    r0: Any,
    time: Any,
    n: int = 400,
    signal: Callable[[np.ndarray], np.ndarray] = lambda r: r < 1,
) -> np.ndarray:
    """The means of `signal(r)` and x_1 among concentric spheres, whose radii are multiples of 1/n.

    Finite volumes in r solve the backward equation from `signal(r)` and from `r cos(angle)`. The
    result has the shape `(2, *r0.shape, *time.shape)`.
    """
    edges = np.arange(7 * n + 1) / n
    r, faces = (edges[1:] + edges[:-1]) / 2, edges[1:-1]
    d, rho = (np.take(each, np.searchsorted(radii, r)) for each in (diffusivities, densities))
    mass, half = rho * np.diff(edges**dim) / dim, 0.5 / (n * d * rho)
    membrane, conductances = np.zeros(len(faces)), np.multiply(permeabilities, densities[1:])
    membrane[np.rint(np.multiply(radii, n)).astype(int) - 1] = 1 / np.maximum(conductances, 1e-300)
    link = faces ** (dim - 1) / (half[1:] + half[:-1] + membrane)
    leaving = (np.append(link, 0) + np.append(0, link)) / mass
    # On a line, x is odd.
    turning = (dim - 1) * d / r**2 if dim > 1 else 2 * n * n * d * (r < 1 / n)
    answers = []
    for start, loss in ((signal(r), 0), (r, turning)):
        diagonals = leaving + loss, -link / np.sqrt(mass[1:] * mass[:-1])
        lasting = -1, 40 / np.min(time)  # The faster modes have decayed below rounding error.
        rates, modes = eigh_tridiagonal(*diagonals, select="v", select_range=lasting)
        decayed = np.exp(-np.outer(time, rates)) * (modes.T @ (np.sqrt(mass) * start))
        answers.append(np.stack([np.interp(r0, r, modes @ a / np.sqrt(mass)) for a in decayed], -1))
    return np.reshape(answers, (2, *np.shape(r0), *np.shape(time)))


def tracks_across_interface(
    rng: np.random.Generator,
    position: float,
    diffusivity: tuple[float, float],
    density: tuple[float, float],
    dt: float,
    shape: tuple[int, int],
) -> np.ndarray:
    """Tracks between walls at 0 and 1, from equilibrium, with the shape `(tracks, frames)`.

    In units of each side's step the distance from the interface is a Brownian motion. A path that
    touches it goes on to a side that is drawn in proportion to `rho sqrt(D)`. That is exact while
    no step reaches a wall too.
    """
    scales = np.sqrt(2 * dt * np.array(diffusivity))
    weights, widths = np.array(density) * scales, np.array([position, 1 - position])
    masses = np.array(density) * widths
    side = (rng.random(shape[0]) < masses[1] / masses.sum()).astype(int)
    depth, frames = rng.random(shape[0]) * widths[side] / scales[side], []
    for _ in range(shape[1]):
        frames.append(position + (2 * side - 1) * depth * scales[side])
        end = depth + rng.normal(size=len(depth))
        touches = rng.random(len(depth)) < np.exp(-2 * depth * np.maximum(end, 0))
        side = np.where(touches, rng.random(len(depth)) < weights[1] / weights.sum(), side)
        wall = widths[side] / scales[side]
        depth = wall - np.abs(wall - np.abs(end))
    return np.array(frames).T
