"""Tracks from NumPy with a microscope's noise and blur, and by how much a fit misses them."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxmh
from jaxmh import calibrate

SIDE, DT, NOISE = 6.0, 0.02, 0.03  # In micrometres and seconds.
Field = Callable[[np.ndarray], np.ndarray]  # Of points whose coordinates lie along the first axis.


def wavy(x: np.ndarray) -> np.ndarray:
    return 0.6 + 0.4 * np.prod(np.sin(2 * np.pi / 3 * x), axis=0)


def flat(x: np.ndarray) -> np.ndarray:
    return np.full(x.shape[1:], 0.5)


def in_condensate(x: Any) -> Any:
    return ((x - SIDE / 2) ** 2).sum(axis=0) < 1


class Sample(NamedTuple):
    """A square field with reflecting walls."""

    diffusivity: Field
    density: Field = flat
    sub_steps: int = 20  # In a frame, all of which are exposed.
    has_jumps: bool = False

    def _step(self, rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
        """Euler's on a smooth sample. At a jump it is Metropolis', whose error is larger."""
        h, here = DT / self.sub_steps, self.diffusivity(x)
        move = np.sqrt(2 * here * h) * rng.normal(size=x.shape)
        for axis in () if self.has_jumps else range(len(x)):
            beside = x + 1e-6 * (np.arange(len(x)) == axis).reshape(-1, 1)
            rise = self.diffusivity(beside) * self.density(beside) / self.density(x) - here
            move[axis] += h * rise / 1e-6
        y = SIDE - np.abs(SIDE - np.abs(x + move))
        if not self.has_jumps:
            return y
        there = self.diffusivity(y)
        ratio = np.exp(np.sum(move**2, axis=0) * (1 / here - 1 / there) / (4 * h))
        ratio *= self.density(y) / self.density(x) * (here / there) ** (len(x) / 2)
        return np.where(rng.random(len(ratio)) < ratio, y, x)

    def tracks(self, n_tracks: int = 5000, seed: int = 0, dim: int = 2) -> np.ndarray:
        """`(tracks, 20, dim)`, with NaN after each track's 5 to 20 frames."""
        rng = np.random.default_rng(seed)
        tried = rng.uniform(0, SIDE, (dim, 40 * n_tracks))
        x = tried[:, rng.choice(tried.shape[1], n_tracks, p=(p := self.density(tried)) / p.sum())]
        seen = self.filmed(rng, x, 20)
        seen[np.arange(20) >= rng.integers(5, 21, (n_tracks, 1))] = np.nan
        return seen

    def filmed(self, rng: np.random.Generator, x: np.ndarray, n_frames: int) -> np.ndarray:
        """`(tracks, frames, dim)` from these starts, which are `(dim, tracks)`."""
        frames = np.zeros((n_frames, *x.shape))
        for frame in frames:
            for _ in range(self.sub_steps):
                x, before = self._step(rng, x), x
                frame += (x + before) / (2 * self.sub_steps)
        seen = frames.transpose(2, 0, 1)
        return seen + rng.normal(0, NOISE, seen.shape)


CONDENSATE = Sample(
    lambda x: np.where(in_condensate(x), 0.1, 1.0), lambda x: 1 + 4 * in_condensate(x), 200, True
)


def as_data(tracks: np.ndarray, noise: Any = "fit") -> calibrate.Transitions:
    return calibrate.transitions(tracks, dt=DT, dim=tracks.shape[2], noise=noise, exposure=1.0)


def pixels(found: calibrate.Map) -> np.ndarray:
    return np.array(np.meshgrid(found.x, found.y, indexing="ij"))


def misses(sample: Sample, tracks: np.ndarray) -> dict[str, Any]:
    """For D and F: the errors at all pixels, and the half-widths of their 95% intervals."""
    start = time.perf_counter()
    found = calibrate.fit_map(as_data(tracks), equilibrium=True)
    x, known = pixels(found), np.isfinite(found.diffusivity)
    gap = (found.free_energy + np.log(sample.density(x)))[known]
    gap -= np.average(gap, weights=sample.density(x)[known])
    relative = np.array(
        [found.diffusivity - sample.diffusivity(x), 1.96 * found.diffusivity_stderr]
    )
    return {
        "D": (relative / sample.diffusivity(x))[:, known],
        "F": np.array([gap, 1.96 * found.free_energy_stderr[known]]),
        "noise": np.array([[found.noise / NOISE - 1], [1.96 * found.noise_stderr / NOISE]]),
        "seconds": time.perf_counter() - start,
    }


def condensate(tracks: np.ndarray) -> calibrate.Fit:
    """The logarithms of both D's, and of the partition coefficient."""
    model = jaxmh.Model(
        lambda x, p: jnp.exp(jnp.where(in_condensate(x), p[0], p[1])),
        lambda x, p: jnp.where(in_condensate(x), p[2], 0.0),
        jaxmh.Box([0, 0], SIDE),
    )
    return calibrate.fit(model, np.zeros(3), as_data(tracks), equilibrium=True)
