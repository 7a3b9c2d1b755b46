"""The warning of a flow that runs into a wall where D vanishes."""

from collections.abc import Iterator

import numpy as np

from jaxmh.ensemble.hazards.transect import SAMPLES, Transect


def wall_warnings(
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
