"""The warning of a jump in the model that a scheme with no test of acceptance gets wrong."""

from collections.abc import Callable, Iterator

import numpy as np

from jaxmh.ensemble.hazards.transect import SAMPLES, Transect
from jaxmh.integrators.surface_checks import JUMP_CONTRAST, SMALLEST_JUMP
from jaxmh.step.transition import Diffusion


def _first_jump(line: Transect, values: np.ndarray) -> float | None:
    changes = np.abs(np.diff(np.where(np.isfinite(line.diffusivity), values, np.nan)[:SAMPLES]))
    beside = np.maximum(changes[:-2], changes[2:])
    is_jump = changes[1:-1] > np.maximum(SMALLEST_JUMP, JUMP_CONTRAST * beside)
    return float(line.t[np.argmax(is_jump) + 1]) if is_jump.any() else None


def jump_warnings(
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
