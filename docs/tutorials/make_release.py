"""Write `release.csv`: how a coated fibre loses its dye, with a measurement's noise.

The curves are the exact series for a cylinder whose surface lets out the flux `k c`, so the answer
is known and owes nothing to jaxmh. Lengths are in micrometres, and times in seconds.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import j0, j1

RADIUS, DIFFUSIVITY, PERMEABILITY = 10.0, 2.0, 0.8
NOISE = 0.03  # The standard deviation of each reading.
TIMES = 2.0 * np.arange(1, 11)


def mean_concentration(share: float) -> np.ndarray:
    """Within this share of the radius, at each time. It starts at 1 throughout the fibre."""
    biot = PERMEABILITY * RADIUS / DIFFUSIVITY

    def boundary_condition(root: float) -> float:
        return root * j1(root) - biot * j0(root)

    roots = np.array(
        [brentq(boundary_condition, n * np.pi + 1e-6, (n + 1) * np.pi) for n in range(30)]
    )
    amplitudes = 2 * biot / ((roots**2 + biot**2) * j0(roots))
    means = 2 * j1(roots * share) / (roots * share)
    return np.exp(-np.outer(TIMES, roots**2) * DIFFUSIVITY / RADIUS**2) @ (amplitudes * means)


if __name__ == "__main__":
    core, wider = mean_concentration(4 / RADIUS), mean_concentration(8 / RADIUS)
    readings = np.column_stack([core, (4 * wider - core) / 3])
    readings += np.random.default_rng(0).normal(0, NOISE, readings.shape)
    rows = np.column_stack([TIMES, readings])
    np.savetxt("release.csv", rows, "%g,%.4f,%.4f", header="time (s),core,ring", comments="")
