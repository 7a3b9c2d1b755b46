"""Segmented images whose answers are known."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmh
from jaxmh import Equilibrium, Estimate, Image, Model
from problems.interfaces import radial

KEY = jax.random.key(0)
OBNOSOV = 4 / (3 * math.sqrt(3))  # The effective D among square obstacles that cover a quarter.
# For each D of pore, active material and binder: the mean squared displacement over 6 t at t = 50,
# in the first 48^3 voxels of the electrode, mirrored. They are from extrapolated finite volumes.
ELECTRODE = {(1.0, 0.0, 0.0): 0.7173, (1.0, 0.0, 0.1): 0.6323}


def electrode_labels(path: Any, size: int = 48) -> np.ndarray:
    import tifffile

    return tifffile.imread(path)[:size, :size, :size] // 85


def squares(period: int = 16) -> Image:
    is_covered = np.abs(np.arange(period) + 0.5 - period / 2) < period / 4
    return Image(np.outer(is_covered, is_covered), edges="periodic")


def layers() -> Image:
    """One voxel in every 8 along the first axis has the label 1."""
    return Image((np.arange(8) == 3)[:, None] & np.ones(2, bool), edges="periodic")


def ball(radius: float, size: int, n_axes: int = 3) -> np.ndarray:
    return np.linalg.norm(np.indices((size,) * n_axes) + 0.5 - size / 2, axis=0) < radius


def spread_over_time(model: Model, step: float, time: float, n_paths: int) -> Estimate:
    """The mean squared displacement from equilibrium, over that of D = 1 in free space."""
    n_steps = round(2 * time / step**2)
    return jaxmh.expectation(
        lambda path: jnp.mean(path.displacement**2) / (2 * time),
        *(jaxmh.metropolis(model, time / n_steps), KEY, Equilibrium()),
        n_steps=n_steps,
        n_paths=n_paths,
        state=True,
    )


def growth_of_spread(
    model: Model, step: float, settled: float, n_parts: int, n_paths: int, position: Any
) -> Estimate:
    """The effective D, from the time `settled` to `n_parts` times that.

    `position(x)` may differ from x by any bounded function, which leaves the growth the same.
    """
    every = round(2 * settled / step**2)

    def spread(path: Any) -> Any:
        change = position(path.start + path.displacement) - position(path.start)
        return jnp.mean(change**2) / (2 * (n_parts - 1) * settled)

    means, errors = jaxmh.expectation(
        *(spread, jaxmh.metropolis(model, settled / every), KEY, Equilibrium()),
        n_steps=n_parts * every,
        save_every=every,
        n_paths=n_paths,
        state=True,
    )
    # The two times are correlated positively, so the later one's error bounds their difference's.
    return Estimate(float(means[-1] - means[1]), float(errors[-1]))


def among_squares(step: float, n_paths: int) -> Estimate:
    """The effective D over Obnosov's."""
    found = growth_of_spread(squares().model([1.0, 0.0]), step, 32, 5, n_paths, lambda x: x)
    return Estimate(found.mean / OBNOSOV, found.stderr / OBNOSOV)


def across_layers(permeability: float, step: float, n_paths: int) -> Estimate:
    """The effective D over the exact one, which is that of resistances in series."""
    exact = 1 / (1 + 2 / (8 * permeability))

    def resistance(x: Any) -> Any:
        """In this coordinate a path has no drift, so its spread grows steadily from the start."""
        n_crossed = jnp.floor((x[0] - 3) / 8) + jnp.floor((x[0] - 4) / 8)
        return exact * (x[0] + n_crossed / permeability)

    model = layers().model([1.0, 1.0], permeability=permeability)
    found = growth_of_spread(model, step, 10, 16, n_paths, resistance)
    return Estimate(found.mean / exact, found.stderr / exact)


def out_of_a_ball(n_paths: int, correct_area: bool = True) -> Estimate:
    """The rate of exchange of a ball with a radius of 12 voxels, over that of the true sphere."""
    radius, permeability, time = 12, 0.02, 40
    image = Image(ball(radius, 64), edges="periodic", correct_area=correct_area)
    step = jaxmh.metropolis(image.model([1.0, 1.0], permeability=permeability), 0.125)
    start = Equilibrium(where=lambda x: image.label(x) == 1)
    left = jaxmh.expectation(image.label, step, KEY, start, n_steps=8 * time, n_paths=n_paths)
    r0 = ((np.arange(2000) + 0.5) / 2000) ** (1 / 3)
    exact = radial(3, 1, 1, permeability * radius, r0, time / radius**2)[0].mean()
    mean, stderr = map(float, left)
    return Estimate(math.log(mean) / math.log(exact), -stderr / mean / math.log(exact))


def outline(size: int = 24) -> np.ndarray:
    """A square on its corner, whose pixels touch at their corners alone."""
    return np.abs(np.indices((size, size)) - size // 2).sum(axis=0) == size // 3


def escapes_from_outline(step: float, n_steps: int, n_paths: int) -> int:
    """How many paths end in the outline or beyond it."""
    call = jaxmh.metropolis(Image(outline(), 0.3).model([1.0, 0.0]), (0.3 * step) ** 2 / 2), KEY
    x = jaxmh.simulate(*call, [3.75, 3.75], n_steps=n_steps, n_paths=n_paths).x
    return int(np.sum(~(np.abs(np.floor(np.asarray(x, float) / 0.3) - 12).sum(axis=1) < 8)))
