"""Tracks from NumPy with two states, a drifting stage or uneven times, and a fit's misses."""

import time
from typing import Any, NamedTuple

import numpy as np

from jaxmh import calibrate
from problems.biased import quietly
from problems.microscope import DT, NOISE, SIDE, Field, Sample, as_data, pixels


def threefold(x: np.ndarray) -> np.ndarray:
    """A mobile D from 0.4 to 1.2."""
    return 0.8 + 0.4 * np.cos(2 * np.pi * x[1] / SIDE)


def rising_share(x: np.ndarray) -> np.ndarray:
    return 0.2 + 0.5 * x[0] / SIDE


class Mixture(NamedTuple):
    """Slow and mobile tracks of 3 to 10 frames, with noise and a full exposure."""

    share: Field = rising_share
    mobile: Field = threefold
    slow: float = 0.02

    def tracks(self, n_tracks: int = 10_000, seed: int = 0) -> np.ndarray:
        """`(tracks, 10, 2)`, with NaN after each track. They start evenly over the field."""
        rng = np.random.default_rng(seed)
        starts = rng.uniform(0, SIDE, (2, n_tracks))
        is_slow = rng.random(n_tracks) < self.share(starts)
        sample = Sample(lambda x: np.where(is_slow, self.slow, self.mobile(x)))
        seen = sample.filmed(rng, starts, 10)
        seen[np.arange(10) >= rng.integers(3, 11, (n_tracks, 1))] = np.nan
        return seen


def misses(mixture: Mixture, tracks: np.ndarray, **options: Any) -> dict[str, Any]:
    """For each quantity: its errors, and the half-widths of their 95% intervals."""
    start = time.perf_counter()
    found = quietly(calibrate.fit_map, as_data(tracks), states=2, **options)
    x, known = pixels(found), np.isfinite(found.diffusivity)
    truth, share = mixture.mobile(x), mixture.share(x)
    pooled = np.mean(mixture.share(tracks[:, 0].T))
    return {
        "D": np.array([found.diffusivity / truth - 1, 1.96 * found.diffusivity_stderr / truth])[
            :, known
        ],
        "share": np.array([found.slow_fraction - share, 1.96 * found.slow_fraction_stderr])[
            :, known
        ],
        "slow D": np.c_[
            [found.slow_diffusivity - mixture.slow, 1.96 * found.slow_diffusivity_stderr]
        ],
        "pooled share": np.c_[[found.slow_share - pooled, 1.96 * found.slow_share_stderr]],
        "seconds": time.perf_counter() - start,
        "map": found,
    }


class Movie(NamedTuple):
    tracks: np.ndarray
    times: np.ndarray
    drift: np.ndarray  # At each frame of the movie.

    def data(self, **options: Any) -> calibrate.Transitions:
        known = {"dim": 2, "noise": NOISE, "exposure": 1.0} | options
        return calibrate.transitions(self.tracks, times=self.times, **known)


def drifting(
    tracks: np.ndarray, n_frames: int, jolts: float = 0.0, speed: float = 0.02, seed: int = 0
) -> Movie:
    """The tracks, spread over a movie whose stage wanders by about `speed` in a frame."""
    rng, turn = np.random.default_rng(seed), np.linspace(0, 5, n_frames)[:, None]
    velocity = speed * (np.array([1.0, 0.0]) + np.sin(turn * [1.0, 1.7] + [0, 1]))
    drift = np.cumsum(velocity + jolts * rng.normal(size=velocity.shape), axis=0)
    frames = rng.integers(0, n_frames - tracks.shape[1] + 1, (len(tracks), 1)) + np.arange(
        tracks.shape[1]
    )
    return Movie(tracks + (drift - drift[0])[frames], DT * frames, drift - drift[0])


def unevenly_timed(
    n_tracks: int, noise: Any, exposure: float = 0.0, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Free tracks with D = 1, and their times. A step lasts from 1 to 30 ms."""
    rng, n_instants = np.random.default_rng(seed), 20
    gaps = 1e-3 * 30 ** rng.random((n_tracks, 20))
    gaps[0, 0], shutter = 1e-3, 1e-3 * exposure
    waits = np.full((*gaps.shape, n_instants + 1), shutter / n_instants)
    waits[..., -1] = gaps - shutter
    moves = np.sqrt(2 * waits)[..., None] * rng.normal(size=(*waits.shape, 2))
    paths = np.cumsum(moves.reshape(n_tracks, -1, 2), axis=1).reshape(moves.shape)
    seen = (paths - moves / 2)[:, :, :-1].mean(axis=2) + rng.uniform(0, 20, (n_tracks, 1, 2))
    times = rng.uniform(0, 10, (n_tracks, 1)) + np.cumsum(gaps, axis=1) - gaps
    return seen + noise * rng.normal(size=seen.shape), times
