"""Many kinds of tracks with a known D and F, and by how much `fit_profile` misses them.

The tracks come from NumPy alone: a chain on a lattice that is far finer than a step, sampled with
the exact exponential of its rates.
"""

import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import jaxmh
from jaxmh import calibrate

LENGTH, CELLS = 20.0, 1200  # Every kind lives on [0, 20].
Curve = Callable[[np.ndarray], np.ndarray]


class Kind(NamedTuple):
    domain: str  # "ring", "walls", or "trap", whose fit is told of no walls.
    diffusivity: Curve
    energy: Curve
    n_tracks: int
    n_frames: int
    dt: float
    lag: int = 1
    starts: str = "equilibrium"  # Or "uniform".


def bump(centre: float, width: float) -> Curve:
    """Of height 1, with this full width at half of that."""
    return lambda x: 0.5 ** ((2 * (x - centre) / width) ** 2)


def wave(height: float, n_waves: int = 1, phase: float = 0.0) -> Curve:
    return lambda x: height * np.cos(2 * np.pi * n_waves * x / LENGTH + phase)


ONE, FLAT = np.ones_like, np.zeros_like
WAVY = (lambda x: np.exp(wave(0.5, 1, 1.0)(x))), wave(0.5, 2)
MEMBRANE = (lambda x: 5 ** -bump(10, 6)(x)), (lambda x: 5 * bump(10, 5)(x))
BARRIER = (lambda x: 2 ** -bump(10, 5)(x)), (lambda x: 3 * bump(10, 4)(x))
NARROW = (lambda x: 2 ** -bump(6, 1)(x)), (lambda x: 1.5 * bump(13, 1)(x))  # For steps of 0.5.
HARMONIC = (lambda x: np.exp((x - 10) / 10)), (lambda x: (x - 10) ** 2 / 8)
TWO_WELLS = (lambda x: 1 + bump(7, 4)(x)), (lambda x: 3 * (((x - 10) / 4.5) ** 2 - 1) ** 2)
KINDS = {
    "ring, flat": Kind("ring", ONE, FLAT, 10, 1000, 0.5),
    "ring, weak F": Kind("ring", ONE, wave(0.25), 10, 150, 0.5),
    "ring, waves, one track": Kind("ring", *WAVY, 1, 1000, 0.5),
    "ring, waves, lag of 5": Kind("ring", *WAVY, 4, 5000, 0.1, lag=5),
    "ring, waves, long lag": Kind("ring", *WAVY, 10, 1000, 4.0),
    "ring, 5 kT membrane": Kind("ring", *MEMBRANE, 10, 10_000, 0.5),
    "ring, 5 kT membrane, large": Kind("ring", *MEMBRANE, 20, 50_000, 0.5),
    "ring, features of two steps": Kind("ring", *NARROW, 10, 3000, 0.125),
    "ring, features of two steps, large": Kind("ring", *NARROW, 20, 50_000, 0.125),
    "walls, slope, short tracks": Kind("walls", lambda x: 0.5 + x / 10, FLAT, 2000, 6, 0.2),
    "walls, barrier, short tracks": Kind("walls", *BARRIER, 1000, 5, 0.2),
    "walls, barrier, uniform starts": Kind("walls", *BARRIER, 20_000, 6, 0.2, starts="uniform"),
    "walls, barrier, long tracks": Kind("walls", *BARRIER, 4, 5000, 0.5),
    "trap, short lag": Kind("trap", *HARMONIC, 1, 10_000, 0.04),
    "trap, lag of its relaxation": Kind("trap", *HARMONIC, 1, 10_000, 4.0),
    "trap, two wells": Kind("trap", *TWO_WELLS, 5, 10_000, 0.2),
}


def cumulative_moves(energy: np.ndarray, hops: np.ndarray, dt: float) -> tuple[np.ndarray, Any]:
    """From each cell, the chance to end in each cell or below it; and the lattice's eigenvalues."""
    rise = np.roll(energy, -1) - energy
    leaving = hops * np.exp(-rise / 2) + np.roll(hops * np.exp(rise / 2), 1)
    upper = np.roll(np.diag(hops), 1, axis=1)
    rates, modes = np.linalg.eigh(upper + upper.T - np.diag(leaving))
    moves = (modes * np.exp(rates * dt)) @ modes.T * np.exp((energy[:, None] - energy) / 2)
    below = np.cumsum(np.maximum(moves, 0), axis=1)
    return below / below[:, -1:], rates


class Chain:
    """A kind's diffusion on the fine lattice, with its permeability and its relaxation time."""

    def __init__(self, kind: Kind) -> None:
        self.kind, self.width = kind, LENGTH / CELLS
        x = (np.arange(CELLS) + 0.5) * self.width
        energy, hops = np.minimum(kind.energy(x), 30), kind.diffusivity(x + self.width / 2)
        hops = hops / self.width**2 * np.append(np.ones(CELLS - 1), kind.domain == "ring")
        below, rates = cumulative_moves(energy, hops, kind.dt)
        self.below = (below + np.arange(CELLS)[:, None]).ravel()
        self.first = np.exp(-energy * (kind.starts == "equilibrium"))
        self.relaxation_time = -1 / rates[-2]
        self.permeability = 1 / np.sum(
            self.width * np.exp(energy - energy[0]) / kind.diffusivity(x)
        )

    def tracks(self, n_sets: int, seed: int = 0) -> np.ndarray:
        """`(sets, tracks, frames)`, wrapped into the box."""
        rng, kind = np.random.default_rng(seed), self.kind
        cells = np.empty((kind.n_frames, n_sets * kind.n_tracks), int)
        cells[0] = rng.choice(CELLS, cells.shape[1], p=self.first / self.first.sum())
        for now, then in itertools.pairwise(cells):
            then[:] = np.searchsorted(self.below, now + rng.random(len(now))) % CELLS
        return ((cells + rng.random(cells.shape)) * self.width).T.reshape(n_sets, kind.n_tracks, -1)


def fitted(kind: Kind, tracks: np.ndarray) -> calibrate.Profile:
    domain = None if kind.domain == "trap" else jaxmh.Box(0, LENGTH, kind.domain == "ring")
    data = calibrate.transitions(tracks[..., None], dt=kind.dt, lag=kind.lag, dim=1)
    return calibrate.fit_profile(data, domain)


def misses_of_curves(
    profile: calibrate.Profile, diffusivity: Curve, energy: Curve, starts: np.ndarray
) -> dict[str, np.ndarray]:
    x, errors = profile.x, np.array([profile.diffusivity_stderr, profile.free_energy_stderr])
    gap = profile.free_energy - energy(x)
    gap -= np.interp(starts, x, gap).mean()  # F is counted from its mean.
    both = np.array([[profile.diffusivity - diffusivity(x), gap], 1.96 * errors])
    both[:, 0] /= profile.diffusivity
    has_data = np.isfinite(errors).all(axis=0)
    return {"x": x[has_data], "D": both[:, 0, has_data], "F": both[:, 1, has_data]}


def misses(kind: Kind, n_fits: int, seed: int = 0) -> Iterator[dict[str, np.ndarray]]:
    """For each fit and quantity: its errors, and the half-widths of its 95% intervals.

    Those of F are in kT, and the rest are relative. A rate that is withheld has NaN.
    """
    chain = Chain(kind)
    for tracks in chain.tracks(n_fits, seed):
        with warnings.catch_warnings(action="ignore", category=jaxmh.AccuracyWarning):
            profile = fitted(kind, tracks)
            rates = {
                "permeability": profile.permeability,
                "relaxation_time": profile.relaxation_time,
            }
            found = {name: rate() for name, rate in rates.items() if kind.domain != "trap"}
        yield misses_of_curves(profile, kind.diffusivity, kind.energy, tracks[:, : -kind.lag]) | {
            name: np.log([[rate.value / getattr(chain, name)], [rate.high / rate.value]])
            for name, rate in found.items()
        }


def coverage(fits: list[dict[str, np.ndarray]], name: str, scale: float = 1.0) -> np.ndarray:
    """For each fit that gave this quantity, the share of its scaled intervals that hold."""
    given = [fit[name] for fit in fits if fit[name].size and np.isfinite(fit[name]).all()]
    return np.array([np.mean(np.abs(error) < scale * width) for error, width in given])
