"""Warnings about features of the model that a run's steps would get wrong.

The model is sampled on lines through the start, along each axis, as far as the paths can reach.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmh._support import checks
from jaxmh._support.pytrees import is_traced
from jaxmh.engine.contexts import outside_trace
from jaxmh.engine.staging import has_jumps
from jaxmh.ensemble.transect import SAMPLES, Transect, sample_line
from jaxmh.integrators.starts import diffusion_of
from jaxmh.integrators.surface_checks import JUMP_CONTRAST, SMALLEST_JUMP, surface_warnings
from jaxmh.step.transition import Diffusion, Transition

_MOST_AXES = 3
_MOST_PEAKS = 32
_REACH = 6  # The lines extend this many standard deviations of the whole run's displacement.
# In step lengths. One in 100,000 of the steps that start at a barrier this wide leaps it.
_LEAP = 4.5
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


def warn_of_hazards(
    transition: Transition, x0: Array, per_path: bool, params: list[Array], n_steps: int
) -> None:
    """Warn of the first hazard that is found. Nothing is checked if the inputs are traced."""
    diffusion, x0, params = jax.lax.stop_gradient((diffusion_of(transition), x0, params))
    if is_traced((diffusion, x0, params)) or not x0.is_fully_addressable or n_steps == 0:
        return
    message = None
    # The model may raise at a point that no path visits, as `equinox.error_if` does.
    with outside_trace(), contextlib.suppress(jax.errors.JaxRuntimeError, ValueError):
        starts = np.asarray(x0 if per_path else x0[None])
        with np.errstate(all="ignore"), jax.debug_nans(False):
            message = next(_hazards(diffusion, starts, params, n_steps), None)
    if message is not None:
        checks.warn(message)


def _hazards(diffusion: Diffusion, starts: np.ndarray, params: Any, n_steps: int) -> Iterator[str]:
    if diffusion.surface is not None:
        yield from surface_warnings(diffusion, starts, params, n_steps)
    origin, dt = np.asarray(starts[len(starts) // 2]), float(diffusion.dt)
    points, box = starts.reshape(len(starts), -1), diffusion.domain
    lower = np.broadcast_to(-np.inf if box is None else box.lower, origin.shape).ravel()
    upper = np.broadcast_to(np.inf if box is None else box.upper, origin.shape).ravel()
    for axis in range(min(origin.size, _MOST_AXES)):

        def sample(ends: Any, shift: Any = 0.0, axis: int = axis) -> Transect:
            through = np.clip(origin.ravel() + shift, lower, upper).reshape(origin.shape)
            is_along = (np.arange(origin.size) == axis).reshape(origin.shape)
            line = through.astype(origin.dtype), is_along, np.asarray(ends, origin.dtype)
            found = jax.device_get(sample_line(diffusion, *line, params))
            return Transect(*(np.asarray(column, float) for column in found))

        start = Transect(*(column[0] for column in sample([origin.ravel()[axis]] * 2)))
        spread = math.sqrt(2 * start.diffusivity * dt * n_steps)
        reach = _REACH * spread + abs(start.velocity) * dt * n_steps
        ends = points[:, axis].min() - reach, points[:, axis].max() + reach
        wraps = box is not None and np.broadcast_to(box.periodic, origin.size)[axis]
        if not reach > 0:
            return
        # On a ring the line runs on past the seam, so that a feature there has two sides.
        overlap = (upper[axis] - lower[axis]) / 2 if wraps else 0
        ends = np.clip(ends, lower[axis] - overlap, upper[axis] + overlap)
        line, step = sample(ends), spread / math.sqrt(n_steps)
        explored = min(2 * spread, ends[1] - ends[0])
        where = "x" if origin.ndim == 0 else f"x[{axis}]"

        def beside(ends: Any = ends, axis: int = axis, step: float = step) -> Iterator[Transect]:
            """Parallel lines. A feature that they miss is a small inclusion or a grazed curve."""
            for other in (i for i in range(min(origin.size, _MOST_AXES)) if i != axis):
                for side in (-1, 1):
                    yield sample(ends, side * _LEAP * step * (np.arange(origin.size) == other))

        def thin(line: Transect, start: Any = start, explored: float = explored) -> Feature | None:
            return _thin_feature(line, start.log_density, dt, explored, has_jumps(diffusion))

        # A restricted scheme, such as `skew`, has a rule of its own for thin layers.
        feature = None if diffusion.is_restricted else thin(line)
        if feature is not None and all(map(thin, beside())):
            if wraps:
                position = lower[axis] + (feature.position - lower[axis]) % (2 * overlap)
                feature = feature._replace(position=position)
            yield _feature_warning(feature, where, dt, origin.ndim == 0 and has_jumps(diffusion))
        yield from _jump_warnings(diffusion, line, beside, where)
        if not wraps:
            yield from _wall_warnings(line, (lower[axis], upper[axis]), dt, where)


def _thin_feature(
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
                if not 0 < width < max(_LEAP * step, speed * dt):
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


def _first_jump(line: Transect, values: np.ndarray) -> float | None:
    changes = np.abs(np.diff(np.where(np.isfinite(line.diffusivity), values, np.nan)[:SAMPLES]))
    beside = np.maximum(changes[:-2], changes[2:])
    is_jump = changes[1:-1] > np.maximum(SMALLEST_JUMP, JUMP_CONTRAST * beside)
    return float(line.t[np.argmax(is_jump) + 1]) if is_jump.any() else None


def _jump_warnings(
    diffusion: Diffusion, line: Transect, beside: Callable[[], Iterator[Transect]], where: str
) -> Iterator[str]:
    """Warn of a jump on the line at which this scheme converges to another process."""
    failures = () if diffusion.adjusted else diffusion.proposal.fails_at_jumps_of
    values = {
        "D": np.log(line.diffusivity),
        "rho": line.log_density,
        "the anisotropy of D": line.log_anisotropy,
    }
    for quantity in failures:
        if (position := _first_jump(line, values[quantity])) is None:
            continue
        # The anisotropy may jump at an interface that lies along the axes.
        if quantity in ("D", "rho") or any(
            _first_jump(other, other.log_anisotropy) not in (None, position) for other in beside()
        ):
            yield (
                f"{diffusion.name} converges to another process where {quantity} jumps, as it does "
                f"near {where} = {position:.3g}, and no dt mends that. Use jaxmh.metropolis."
            )


def _wall_warnings(
    line: Transect, walls: tuple[float, float], dt: float, where: str
) -> Iterator[str]:
    """Warn of a flow into a wall where D vanishes, which piles paths up where they hardly move."""
    for wall, outwards, end in zip(walls, (-1, 1), (0, SAMPLES - 1), strict=True):
        at_wall = np.nan_to_num(line.diffusivity[end])
        is_open = np.isfinite(line.diffusivity[end - outwards])
        if is_open and np.isclose(line.t[end], wall, rtol=1e-6, atol=0):
            speed = outwards * line.velocity[end]
            if speed > 0 and at_wall < min(20 * speed**2 * dt, np.nanmax(line.diffusivity) / 10):
                yield (
                    f"The flow runs into the wall at {where} = {wall:g}, where D falls to "
                    f"{at_wall:.2g}. Too many paths gather there, and a smaller dt hardly helps. "
                    "Put the velocity into rho instead, as jaxmh.with_settling does."
                )
