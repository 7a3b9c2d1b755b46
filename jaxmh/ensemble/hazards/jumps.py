"""Warnings of a jump that a scheme gets wrong, or that its test of acceptance all but closes."""

import math
from collections.abc import Iterator

import numpy as np

from jaxmh.ensemble.hazards.probe import Probe
from jaxmh.ensemble.hazards.transect import LINE_REACH, Transect, axis_name, transects_beside
from jaxmh.integrators.surface_checks import JUMP_CONTRAST, SMALLEST_JUMP

_MOST_HINDRANCE = 0.25  # It lowers the flux through a jump by a fifth.
_SHORTEST_RUN = 64  # In steps. A shorter run is crude at any jump, and is judged as this long.
# Where rho sqrt(D) is less than this share of that outside, a slow region is as good as a wall.
_LEAST_UPTAKE = 0.01
_LOGARITHMS = {
    "D": lambda transect: np.log(transect.diffusivity),
    "rho": lambda transect: transect.log_density,
    "the anisotropy of D": lambda transect: (
        np.log(transect.diffusivity) - transect.mean_log_diffusivity
    ),
}


def jump_warnings(probe: Probe, transect: Transect) -> Iterator[str]:
    """Warn of a jump on the line at which this scheme converges to another process."""
    diffusion, line = probe.diffusion, transect.line
    for quantity in () if diffusion.adjusted else diffusion.proposal.fails_at_jumps_of:
        if (position := _first_jump(transect, quantity)) is None:
            continue
        # The anisotropy may jump at an interface that lies along the axes.
        if quantity in ("D", "rho") or any(
            _first_jump(other, quantity) not in (None, position)
            for other in transects_beside(probe, line, probe.steps[line.axis, line.start])
        ):
            yield (
                f"{diffusion.name} converges to another process where {quantity} jumps, as it does "
                f"near {axis_name(probe, line)} = {position:.3g}, and no dt mends that. Use "
                "jaxmh.metropolis."
            )


def closed_jump_warnings(probe: Probe, transect: Transect) -> Iterator[str]:
    """Warn of a jump of D that is so large that most steps across it are rejected.

    A long step into a slow region is accepted only if a short one could return. The jump thus acts
    as a membrane, which opens so slowly with dt that coarse runs agree on a wrong answer.
    """
    diffusion, line = probe.diffusion, transect.line
    if not (diffusion.adjusted and diffusion.proposal._ignores_jumps):
        return
    reach = probe.reach(LINE_REACH)[line.axis]
    for i in _jumps(transect, "D"):
        slow, fast = sorted([i, i + 1], key=lambda side: transect.diffusivity[side])
        is_declared = abs(transect.distance[i]) <= 2 * (transect.t[i + 1] - transect.t[i])
        step = math.sqrt(transect.diffusivity[slow] / transect.diffusivity[fast])
        density = float(np.exp(transect.log_density[slow] - transect.log_density[fast]))
        gaps = np.abs(probe.origins[line.axis] - transect.t[i])
        arriving = probe.at_starts.diffusivity[line.axis, gaps < reach]
        is_from_slow_side = arriving < step * transect.diffusivity[fast]
        if is_declared or not np.any(is_from_slow_side | (step * density > _LEAST_UPTAKE)):
            continue
        if _hindrance(step, density, max(probe.n_steps, _SHORTEST_RUN)) > _MOST_HINDRANCE:
            yield (
                f"D jumps by a factor of {step**-2:.2g} near {axis_name(probe, line)} = "
                f"{transect.t[i]:.3g}, where {diffusion.name} rejects most steps across. Paths "
                "cross far too seldom, and a shorter dt mends that only slowly. Declare the jump "
                "with Model(..., surface=jaxmh.Surface(...)), and use jaxmh.metropolis."
            )


def _hindrance(step: float, density: float, n_steps: int) -> float:
    """The resistance that rejections add at a flat jump, over that of diffusion in the whole run.

    `step` and `density` are those of the slow side over those of the fast side. This holds on a
    line. With more axes the rejections are more.
    """
    r = np.geomspace(1e-3 * step, 8, 400)  # A move of length r crosses from a depth of up to r.
    moves = np.minimum(np.exp(-(r**2) / 2), density / step * np.exp(-((r / step) ** 2) / 2))
    flux, right_flux = np.trapezoid(r * moves, r), 2 / (1 + 1 / (step * density))
    return float(right_flux / flux - 1) / (2 * math.sqrt(n_steps))


def _first_jump(transect: Transect, quantity: str) -> float | None:
    return next((float(transect.t[i]) for i in _jumps(transect, quantity)), None)


def _jumps(transect: Transect, quantity: str) -> np.ndarray:
    """The even samples just before each jump."""
    values = np.where(np.isfinite(transect.diffusivity), _LOGARITHMS[quantity](transect), np.nan)
    changes = np.abs(np.diff(values[: transect.line.n_even]))
    beside = np.maximum(changes[:-2], changes[2:])
    is_jump = changes[1:-1] > np.maximum(SMALLEST_JUMP, JUMP_CONTRAST * beside)
    return np.flatnonzero(is_jump) + 1
