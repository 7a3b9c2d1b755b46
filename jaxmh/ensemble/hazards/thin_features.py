"""The warning of a barrier or a well that is thinner than a step."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxmh.ensemble.hazards.transect import Transect

_MOST_PEAKS = 32
# In step lengths. One in 100,000 of the steps that start at a barrier this wide leaps it.
LEAP = 4.5
_SAFE_LEAP = 6  # The suggested dt makes a feature this many step lengths wide.
_CONTRAST = math.log(4)  # A lower bump costs no more than the ordinary error of a step.
# A feature is ignored if it holds less than this share of the resistance, or of the mass, in the
# range that the paths explore.
_NEGLIGIBLE = 0.01
_LEAKY = 0.05  # The flux that may leap a barrier, as a share of the flux through it.
_UNVISITED = 12  # Paths do not visit points whose free energy is so many kT above the start.
# It stands in for a mask's infinite resistance, as a logarithm relative to that at the start.
_LOG_MASK_RESISTANCE = 60.0


class Feature(NamedTuple):
    """A thin barrier or well on a line, with the length of a step beside it."""

    position: float
    width: float
    step: float
    kind: str
    speed: float  # If the feature is a mask, the speed of any flow into it.


def thin_feature(
    line: Transect, start_log_density: float, dt: float, explored: float, wells_too: bool
) -> Feature | None:
    """A barrier that a step can leap, or a layer that holds much of rho and is seldom hit."""
    order = np.argsort(line.t, kind="stable")
    t, diffusivity, velocity = line.t[order], line.diffusivity[order], line.velocity[order]
    log_density, is_open = line.log_density[order] - start_log_density, np.isfinite(diffusivity)
    barrier = np.where(
        is_open,
        np.minimum(
            -log_density - np.log(diffusivity / np.nanmax(diffusivity)), _LOG_MASK_RESISTANCE
        ),
        _LOG_MASK_RESISTANCE,
    )
    is_visited = is_open & (log_density > -_UNVISITED)
    steps = np.where(is_visited, np.sqrt(2 * diffusivity * dt), 0)
    kinds = {
        "barrier": barrier,
        **({"well": np.where(is_open, log_density, -_LOG_MASK_RESISTANCE)} if wells_too else {}),
    }
    found = []
    for kind, height in kinds.items():
        slopes = np.diff(height)
        peaks = np.flatnonzero((slopes[:-1] > 0) & (slopes[1:] <= 0)) + 1
        for peak in peaks[np.argsort(-height[peaks])[:_MOST_PEAKS]]:
            for left, right in _bases_of_peak(height, int(peak)):
                inside = slice(left, right + 1)
                width, step = float(t[right] - t[left]), float(max(steps[left], steps[right]))
                is_mask = kind == "barrier" and not is_open[inside].all()
                speed = float(max(0, velocity[left], -velocity[right])) if is_mask else 0.0
                # A layer between declared surfaces is not leapt, and has a warning of its own.
                if np.abs(line.distance[order][inside]).max() < width:
                    continue
                if not 0 < width < max(LEAP * step, speed * dt):
                    continue
                # Its resistance or its mass, as a length of the surroundings.
                excess = np.trapezoid(
                    np.exp(height[inside] - max(height[left], height[right])), t[inside]
                )
                matters = is_mask or kind == "well" or _leaping_share(width, step, excess) > _LEAKY
                if matters and step > 0 and excess > _NEGLIGIBLE * explored:
                    found.append(Feature(float(t[left]) + width / 2, width, step, kind, speed))
    return min(found, key=lambda feature: feature.width / feature.step, default=None)


def _bases_of_peak(height: np.ndarray, peak: int) -> Iterator[tuple[int, int]]:
    """The samples beside a peak that are lower by the contrast, then by that again, and so on."""
    level = height[peak]
    while True:
        is_low = height < level - _CONTRAST
        left, right = np.flatnonzero(is_low[:peak]), peak + np.flatnonzero(is_low[peak:])
        if not (len(left) and len(right)):
            return
        yield int(left[-1]), int(right[0])
        level = max(height[left[-1]], height[right[0]])


def _leaping_share(width: float, step: float, excess: float) -> float:
    """The flux of normal steps that leap a barrier, over the diffusive flux through it."""
    z = width / step
    overshoot = math.exp(-z * z / 2) / math.sqrt(2 * math.pi) - z * math.erfc(z / 2**0.5) / 2
    return 2 * overshoot * excess / step


def feature_warning(feature: Feature, where: str, dt: float, is_layered: bool) -> str:
    position = 0 if abs(feature.position) < 1e-3 * feature.width else feature.position
    harm = "leap it" if feature.kind == "barrier" else "seldom land in it"
    shorter = dt * (feature.width / _SAFE_LEAP / feature.step) ** 2
    if feature.speed:
        shorter = min(shorter, feature.width / feature.speed / 4)
    return (
        f"A {feature.kind} at {where} = {position:.4g} is {feature.width:.2g} wide, and steps of "
        f"{max(feature.step, feature.speed * dt):.2g} {harm}. rho may be right, but times and "
        f"moments are not, though they can look converged. Try dt = {shorter:.1g}"
        + (", or jaxmh.skew with the layer's edges" if is_layered else "")
        + ". Where D falls to 0, put a wall instead."
    )
