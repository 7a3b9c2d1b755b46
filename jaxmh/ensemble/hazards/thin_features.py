"""The warning of a barrier or a well that is thinner than a step."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxmh.ensemble.hazards.probe import UNVISITED, Probe
from jaxmh.ensemble.hazards.transect import (
    LEAP,
    LINE_REACH,
    Transect,
    axis_name,
    close_up,
    transects_beside,
)

_MOST_PEAKS = 32
# On a parallel line, an oblique feature may lie this many times the lines' distance further on. A
# steeper one is crossed more squarely along another axis.
_STEEPEST = 3
_SAFE_LEAP = 6  # The suggested dt makes a feature this many step lengths wide.
_CONTRAST = math.log(4)  # A lower bump costs no more than the ordinary error of a step.
# A feature is ignored if it holds less than this share of the resistance, or of the mass, in the
# range that the paths explore.
_NEGLIGIBLE = 0.01
_LEAKY = 0.05  # The flux that may leap a barrier, as a share of the flux through it.
# It stands in for a mask's infinite resistance, as a logarithm relative to that at the start.
_LOG_MASK_RESISTANCE = 60.0


class Feature(NamedTuple):
    """A thin barrier or well on a line, with the length of a step beside it."""

    position: float
    width: float
    step: float
    kind: str
    speed: float  # If the feature is a mask, the speed of any flow into it.


def thin_feature_warnings(probe: Probe, transects: list[Transect]) -> Iterator[str]:
    """Warn of a thin feature that some start can reach, and that parallel lines cross too."""
    # A restricted scheme, such as `skew`, has a rule of its own for thin layers.
    if probe.diffusion.is_restricted:
        return
    has_steps, reach = probe.outline.has_steps, probe.reach(LINE_REACH)
    for transect in transects:
        line = transect.line
        features = [
            feature
            for feature in _thin_features(probe, transect, has_steps)
            if np.any(np.abs(probe.origins[line.axis] - feature.position) <= reach[line.axis])
        ]
        if not features:
            continue
        step = max(feature.step for feature in features)
        for parallel in transects_beside(probe, line, step):
            others = _thin_features(probe, parallel, has_steps)
            features = [each for each in features if _continues(each, others, LEAP * step)]
            if not features:
                break
        else:
            feature = min(features, key=lambda feature: feature.width / feature.step)
            # On a long line, the width may be little more than the spacing of the samples.
            closer = close_up(probe, line, feature.position, feature.width)
            feature = min(
                _thin_features(probe, closer, has_steps),
                key=lambda each: abs(each.position - feature.position) + each.width,
                default=feature,
            )
            position = probe.wrapped(np.full(len(line.through), feature.position))[line.axis]
            feature, where = feature._replace(position=position), axis_name(probe, line)
            yield _feature_warning(
                feature, where, probe.dt, probe.is_scalar and probe.outline.is_layered
            )


def _continues(feature: Feature, others: list[Feature], distance: float) -> bool:
    """Whether it is among the features of a parallel line that lies this distance away."""
    shift = _STEEPEST * distance + feature.width
    return any(abs(other.position - feature.position) < shift for other in others)


def _thin_features(probe: Probe, transect: Transect, wells_too: bool) -> list[Feature]:
    """Barriers that a step can leap, and layers that hold much of rho and are seldom hit."""
    line, dt = transect.line, probe.dt
    spread = probe.steps[line.axis, line.start] * math.sqrt(probe.n_steps)
    explored = min(2 * spread, line.ends[1] - line.ends[0])
    order = np.argsort(transect.t, kind="stable") if len(transect.t) > line.n_even else slice(None)
    t, diffusivity, log_density, _, velocity, distance = (each[order] for each in transect[1:])
    log_density = log_density - probe.at_starts.log_density[line.start]
    is_open = np.isfinite(diffusivity)
    barrier = np.where(
        is_open,
        np.minimum(
            -log_density - np.log(diffusivity / np.fmax.reduce(diffusivity)), _LOG_MASK_RESISTANCE
        ),
        _LOG_MASK_RESISTANCE,
    )
    is_visited = is_open & (log_density > -UNVISITED)
    steps = np.where(is_visited, np.sqrt(2 * diffusivity * dt), 0)
    kinds = {
        "barrier": barrier,
        **({"well": np.where(is_open, log_density, -_LOG_MASK_RESISTANCE)} if wells_too else {}),
    }
    widest, found = max(LEAP * steps.max(), np.fmax.reduce(np.abs(velocity)) * dt), []
    for kind, height in kinds.items():
        for peak in _narrow_peaks(t, height, widest)[:_MOST_PEAKS]:
            for left, right in _bases_of_peak(height, int(peak)):
                inside = slice(left, right + 1)
                width, step = float(t[right] - t[left]), float(max(steps[left], steps[right]))
                is_mask = kind == "barrier" and not is_open[inside].all()
                speed = float(max(0, velocity[left], -velocity[right])) if is_mask else 0.0
                # A layer between declared surfaces is not leapt, and has a warning of its own.
                if np.abs(distance[inside]).max() < width:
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
    return found


def _narrow_peaks(t: np.ndarray, height: np.ndarray, widest: float) -> np.ndarray:
    """The peaks, highest first, less those that cannot have both bases within `widest`."""
    if np.ptp(height) < _CONTRAST:
        return np.zeros(0, int)
    slopes = np.diff(height, prepend=height[0])
    peaks = np.flatnonzero((slopes[:-1] > 0) & (slopes[1:] <= 0))
    risen = np.cumsum(np.maximum(slopes, 0))
    fallen = risen - height
    left, right = np.searchsorted(t, [t[peaks] - widest, t[peaks] + widest])
    drop = np.minimum(risen[peaks] - risen[left], fallen[np.maximum(right - 1, 0)] - fallen[peaks])
    peaks = peaks[drop > _CONTRAST]
    return peaks[np.argsort(-height[peaks])]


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


def _feature_warning(feature: Feature, where: str, dt: float, is_layered: bool) -> str:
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
