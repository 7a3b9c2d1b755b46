"""Steps that are too long or too short for an image, and targets that ignore its mirror."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxmh.ensemble.arrival import Arrival
from jaxmh.ensemble.hazards.target_view import N_POINTS, TargetViewer
from jaxmh.step.along_axes import LONGEST_MOVE
from jaxmh.step.transition import Diffusion
from jaxmh.voxels import LONGEST_RUN

# A step over the mean length of a run. Beyond the first, an effective D errs by over about 3%.
_LONG, _SUGGESTED = 0.12, 0.05
_CUT_BEYOND = 4  # Standard deviations. If moves are cut only beyond so many, none is missed.
_BY_ROUNDING = 0.002  # This share of random points may fall on the other side of a target's rim.
_RESOLVED = 10  # A step should span so many margins of rounding.


def image_warnings(diffusion: Diffusion, params: Any) -> Iterator[str]:
    image: Any = diffusion.model.image
    dt, dtype, voxels = float(diffusion.dt), diffusion.dt.dtype, image.voxels
    volumes, ends = map(np.asarray, image.census)
    phases = jax.device_get(image.phases(params, dtype))
    labels = np.flatnonzero(phases.is_open[: len(volumes)] & (volumes > 0))
    scales = np.sqrt(2 * dt * phases.diffusivity[labels].astype(float))
    steps, density = scales / np.array(voxels.spacing)[:, None], phases.density[labels]

    # A run has two ends. Each label counts by the share of the paths that it holds in equilibrium.
    ratio = np.mean(steps * ends[:, labels] / 2 @ density) / (volumes[labels] @ density)
    if ratio > _LONG:
        yield (
            f"A step is long for this image: on average it spans {ratio:.2g} changes of label. rho "
            "is exact, but diffusion may be slow by more than a few per cent. Try dt = "
            f"{dt * (_SUGGESTED / ratio) ** 2:.1g}."
        )
    if steps.max() * _CUT_BEYOND > LONGEST_MOVE:
        yield (
            f"Steps of {steps.max():.3g} voxels are slowed, since a move is cut at {LONGEST_MOVE}. "
            f"Try dt = {dt * (LONGEST_MOVE / _CUT_BEYOND / steps.max()) ** 2 / 2:.1g}."
        )
    margins = [voxels.margin(i, dtype) * (1 + LONGEST_RUN / n) for i, n in enumerate(voxels.extent)]
    if (is_blurred := np.any(steps < _RESOLVED * np.array(margins)[:, None], axis=0)).any():
        yield (
            f"In label {labels[is_blurred][0]}, steps of {steps[:, is_blurred].min():.1g} voxels "
            f"are too short for {dtype}. If it stands for a wall, give it D = 0. Otherwise raise "
            "dt, or use float64: jax.config.update('jax_enable_x64', True)."
        )


def mirror_warnings(
    diffusion: Diffusion, arrival: Arrival, start: np.ndarray, params: Any
) -> Iterator[str]:
    """Warn of a target that is not the same in the image and in its reflection."""
    image: Any = diffusion.model.image
    voxels, viewer = image.voxels, TargetViewer(diffusion, arrival, start, params)
    size = np.multiply(voxels.extent, voxels.spacing)
    points = np.random.default_rng(0).uniform(0, size, (N_POINTS, len(size)))
    for axis in np.flatnonzero(np.array(voxels.edges) == "mirror"):
        reflected = np.where(np.arange(len(size)) == axis, size - points, points)
        if np.mean(viewer.at(points).absorbs != viewer.at(reflected).absorbs) > _BY_ROUNDING:
            yield (
                f"Along axis {axis}, x runs through the image and its reflection, from 0 to "
                f"{size[axis]:.3g}, and then wraps around. The target differs between the two, so "
                'a path may reach it by way of 0. To cross the image, give that axis "wall" edges.'
            )
