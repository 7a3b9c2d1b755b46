"""The warning of a flow that runs into a wall where D vanishes."""

from collections.abc import Iterator

import numpy as np

from jaxmh.ensemble.hazards.probe import Probe
from jaxmh.ensemble.hazards.transect import Transect, axis_name


def wall_warnings(probe: Probe, transect: Transect) -> Iterator[str]:
    """Warn of a flow into a wall where D vanishes, which piles paths up where they hardly move."""
    line, diffusivity = transect.line, transect.diffusivity
    if not probe.diffusion.flows or probe.is_periodic[line.axis]:
        return
    walls = probe.lower[line.axis], probe.upper[line.axis]
    for wall, outwards, end in zip(walls, (-1, 1), (0, line.n_even - 1), strict=True):
        at_wall = np.nan_to_num(diffusivity[end])
        is_open = np.isfinite(diffusivity[end - outwards])
        if is_open and np.isclose(transect.t[end], wall, rtol=1e-6, atol=0):
            speed = outwards * transect.velocity[end]
            if speed > 0 and at_wall < min(20 * speed**2 * probe.dt, np.nanmax(diffusivity) / 10):
                yield (
                    f"The flow runs into the wall at {axis_name(probe, line)} = {wall:g}, where D "
                    f"falls to {at_wall:.2g}. Too many paths gather there, and a smaller dt hardly "
                    "helps. Put the velocity into rho instead, as jaxmh.with_settling does."
                )
