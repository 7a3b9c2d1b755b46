"""Umbrella windows across a membrane with a known D and F, and by how much a fit misses them."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmh import calibrate
from problems import coverage

CELLS = 300  # Of the lattice in each window, which reaches 6.5 standard deviations to either side.
KT = 0.0083144626 * 300  # In kJ/mol.


def diffusivity(x: np.ndarray) -> np.ndarray:
    return 5 ** -coverage.bump(0, 9)(x)


def energy(x: np.ndarray) -> np.ndarray:
    return 5 * coverage.bump(0, 7)(x)


class Windows(NamedTuple):
    """Springs across a membrane. Their tracks come from NumPy alone."""

    n_windows: int
    n_frames: int
    lag: float  # In the relaxation time of a window with the geometric mean of D.

    @property
    def centres(self) -> np.ndarray:
        return np.linspace(-12, 12, self.n_windows)

    @property
    def stiffness(self) -> float:
        return (0.6 * (self.centres[1] - self.centres[0])) ** -2

    @property
    def dt(self) -> float:
        return self.lag * 5**0.5 / self.stiffness

    def tracks(self, n_sets: int, seed: int = 0) -> np.ndarray:
        """`(sets, windows, frames)`."""
        rng, width = np.random.default_rng(seed), 13 * self.stiffness**-0.5 / CELLS
        x = self.centres[:, None] + width * (np.arange(CELLS) - (CELLS - 1) / 2)
        total = energy(x) + self.stiffness * (x - self.centres[:, None]) ** 2 / 2
        hops = diffusivity(x + width / 2) / width**2 * (np.arange(CELLS) < CELLS - 1)
        below = [
            coverage.cumulative_moves(*each, self.dt)[0] for each in zip(total, hops, strict=True)
        ]
        ladder = (np.concatenate(below) + np.arange(x.size)[:, None]).ravel()
        cells = np.empty((self.n_frames, self.n_windows, n_sets), int)
        cells[0] = [rng.choice(CELLS, n_sets, p=p / p.sum()) for p in np.exp(-total)]
        first = CELLS * np.arange(self.n_windows)[:, None]
        for now, then in itertools.pairwise(cells):
            then[:] = np.searchsorted(ladder, first + now + rng.random(now.shape)) % CELLS
        return (x.ravel()[first + cells] + width * (rng.random(cells.shape) - 0.5)).T

    def data(self, tracks: np.ndarray, stiffness: float | None = None) -> calibrate.Transitions:
        def bias(x: Any, i: Any) -> Any:
            return (stiffness or self.stiffness) * (x - jnp.asarray(self.centres)[i]) ** 2 / 2

        return calibrate.transitions(tracks, dt=self.dt, bias=bias)


def misses(windows: Windows, n_fits: int, seed: int = 0) -> Iterator[dict[str, np.ndarray]]:
    """As `coverage.misses`, with the permeability of the fitted range."""
    for tracks in windows.tracks(n_fits, seed):
        with warnings.catch_warnings(record=True, action="always") as caught:
            profile = calibrate.fit_profile(windows.data(tracks))
            rate = profile.permeability()
        x = np.linspace(profile.x[0], profile.x[-1], 2001)
        exact = 1 / np.trapezoid(np.exp(energy(x) - energy(x[0])) / diffusivity(x), x)
        yield coverage.misses_of_curves(profile, diffusivity, energy, tracks) | {
            "permeability": np.log([[rate.value / exact], [rate.high / rate.value]]),
            "warnings": np.array([str(each.message) for each in caught]),
        }
