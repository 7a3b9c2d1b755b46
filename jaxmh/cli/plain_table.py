"""The Fokker-Planck equation for a table with no mask and no zero of D, in NumPy.

It has the cells and the time steps of `analysis.fokker_planck`. That serves any model, and takes
ten times as long to compile as the rest of `jaxmh simulate` takes to run.
"""

import numpy as np

from jaxmh.analysis import Density
from jaxmh.analysis.evolution import DAMPED_STEPS
from jaxmh.analysis.line import GAUSS
from jaxmh.calibrate import Profile

_DEEPEST = 100.0  # In kT. With a wider range of F, masses must be kept as logarithms.
_WIDEST = 1e6  # A wider range of D is as good as a zero.


def is_plain(profile: Profile) -> bool:
    """Whether `solve` can take this table: finite, with moderate ranges of F and of D."""
    diffusivity, energy = profile.diffusivity, profile.free_energy
    if not (np.isfinite(diffusivity).all() and np.isfinite(energy).all()):
        return False
    return bool(np.ptp(energy) < _DEEPEST and 0 < diffusivity.max() < _WIDEST * diffusivity.min())


def solve(profile: Profile, x0: float, time: float, n_cells: int, n_steps: int) -> Density:
    """The density at this time, from a point of the domain."""
    halves = np.linspace(profile.domain.lower, profile.domain.upper, 2 * n_cells + 1)
    centres, width = halves[1::2], halves[2] - halves[0]
    mass, resistance = _integrals(profile, halves)
    mass, resistance = (a.reshape(-1, 2).sum(axis=1) for a in (mass, np.roll(resistance, -1)))
    conductance = time / n_steps / 2 / resistance
    conductance[-1] *= profile.period is not None

    # The two nearest cells share the start, each by the chance that its centre is reached first.
    below = int(np.floor((x0 - centres[0]) / width))
    first = centres[0] + below * width
    sides = _integrals(profile, np.array([first, np.clip(x0, first, first + width), first + width]))
    upper = sides[1][0] / sides[1].sum() if conductance[below] else float(below < 0)
    start = np.zeros(n_cells)
    start[[below, (below + 1) % n_cells]] = 1 - upper, upper
    end = np.maximum(_evolve(mass, conductance, start, n_steps), 0)
    return Density(centres, end / (end.sum() * width))  # pyright: ignore[reportArgumentType]


def _integrals(profile: Profile, edges: np.ndarray) -> np.ndarray:
    """The integrals of rho and of `1 / (D rho)` between each edge and the next."""
    knots = (profile.x + np.c_[-1:2] * (profile.period or 0)).ravel()
    cuts = np.union1d(edges, knots[(knots > edges[0]) & (knots < edges[-1])])
    x = cuts[:-1] + np.outer(GAUSS, np.diff(cuts))
    diffusivity, energy = (
        np.interp(x, profile.x, profile.params[name], period=profile.period)
        for name in ("diffusivity", "free_energy")
    )
    parts = np.mean([np.exp(-energy), np.exp(energy) / diffusivity], axis=1) * np.diff(cuts)
    piece = np.searchsorted(edges, cuts[:-1], "right") - 1
    return np.array([np.bincount(piece, each, len(edges) - 1) for each in parts])


def _evolve(
    mass: np.ndarray, conductance: np.ndarray, start: np.ndarray, n_steps: int
) -> np.ndarray:
    """The probability in each cell after Crank-Nicolson steps, of which the first are damped.

    The cells are ordered from both ends in turn, which makes a ring's matrix a narrow band.
    """
    from scipy.linalg import cho_solve_banded, cholesky_banded

    n = len(mass)
    order = np.column_stack([np.arange(n), np.arange(n)[::-1]]).ravel()[:n]
    place = np.argsort(order)
    band, above = np.zeros((3, n)), np.roll(place, -1)
    band[0, place] = mass + conductance + np.roll(conductance, 1)
    band[np.abs(place - above), np.minimum(place, above)] = -conductance
    factor, share, mass = cholesky_banded(band, lower=True), start[order], mass[order]
    for i in range(n_steps + DAMPED_STEPS):
        middle = mass * cho_solve_banded((factor, True), share, check_finite=False)
        share = middle if i < 2 * DAMPED_STEPS else 2 * middle - share
    return share[place]
