"""The warning of a jump in the model that a scheme with no test of acceptance gets wrong."""

from collections.abc import Iterator

import numpy as np

from jaxmh.ensemble.hazards.probe import Probe
from jaxmh.ensemble.hazards.transect import Transect, axis_name, transects_beside
from jaxmh.integrators.surface_checks import JUMP_CONTRAST, SMALLEST_JUMP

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


def _first_jump(transect: Transect, quantity: str) -> float | None:
    values = np.where(np.isfinite(transect.diffusivity), _LOGARITHMS[quantity](transect), np.nan)
    changes = np.abs(np.diff(values[: transect.line.n_even]))
    beside = np.maximum(changes[:-2], changes[2:])
    is_jump = changes[1:-1] > np.maximum(SMALLEST_JUMP, JUMP_CONTRAST * beside)
    return float(transect.t[np.argmax(is_jump) + 1]) if is_jump.any() else None
