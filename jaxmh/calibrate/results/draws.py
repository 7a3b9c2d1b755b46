"""The resistances and relaxation times of the plausible curves about a fitted profile."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from jaxmh.calibrate.results.profile import Profile

_CELLS = 200  # One for each row of a fitted table, which gives its rates to 0.1%.
# The size of the subspace in the search for the slowest mode, and the number of iterations. One
# vector is not enough, because the modes of a ring come in close pairs.
_MODES, _SWEEPS = 3, 3


class Draws:
    """A fitted profile (draw 0) and plausible curves about it (the other draws), on equal cells.

    Their rates are computed in NumPy, because compiling `analysis` would take longer than the fit.
    """

    def __init__(self, profile: "Profile") -> None:
        assert profile._deviations is not None
        self.profile, box = profile, profile.domain
        best = np.stack([np.log(profile.diffusivity), profile.params["free_energy"]])[:, None]
        self.curves = best + np.pad(profile._deviations, ((0, 0), (1, 0), (0, 0)))
        self.curves[0] = np.exp(self.curves[0])
        self.width = float(box.upper - box.lower) / (2 * _CELLS)
        halves = float(box.lower) + self.width * (np.arange(2 * _CELLS) + 0.5)
        self.diffusivity, self.energy = self.at(halves)

    def at(self, x: np.ndarray) -> np.ndarray:
        """D and F at these positions, as [curve, draw, position]."""
        rows, period = self.profile.x, self.profile.period
        shares = [np.interp(x, rows, row, period=period) for row in np.eye(len(rows))]
        return self.curves @ np.array(shares)

    def resistances(self, level: Any) -> np.ndarray:
        """The integral of `1 / (D rho)` over each half cell, with rho = 1 where F is `level`."""
        return self.width * np.exp(self.energy - level) / self.diffusivity

    def relaxation_times(self) -> np.ndarray:
        """For each draw, the top eigenvalue of the generator's inverse, by subspace iteration."""
        mass = self.width * np.exp(-self.energy).reshape(-1, 1, _CELLS, 2).sum(axis=3)
        resistance = np.roll(self.resistances(0), -1, axis=1).reshape(-1, 1, _CELLS, 2).sum(axis=3)
        if self.profile.period:  # The ring is cut at its hardest face, where little flux is left.
            shift = -1 - np.argmax(resistance[0])
            mass, resistance = (np.roll(each, shift, axis=2) for each in (mass, resistance))
        share = mass / mass.sum(axis=2, keepdims=True)
        below = np.cumsum(share, axis=2)

        def centred(u: np.ndarray) -> np.ndarray:
            return u - np.sum(share * u, axis=2, keepdims=True)

        def orthonormal(modes: np.ndarray) -> np.ndarray:
            done: list[np.ndarray] = []
            for mode in np.split(modes, _MODES, axis=1):
                for other in done:
                    mode = mode - other * np.vecdot(share * other, mode)[..., None]
                done.append(mode / np.sqrt(np.vecdot(share * mode, mode))[..., None])
            return np.concatenate(done, axis=1)

        def potential(source: np.ndarray) -> np.ndarray:
            inflow = mass * centred(source)
            # Summed from the lighter side, so that a tail keeps its digits.
            from_above = inflow - np.cumsum(inflow[..., ::-1], axis=2)[..., ::-1]
            drop = resistance * np.where(below < 0.5, np.cumsum(inflow, axis=2), from_above)
            if self.profile.period:
                drop -= resistance * (drop.sum(axis=2) / resistance.sum(axis=2))[..., None]
            return centred(drop - np.cumsum(drop, axis=2))

        modes = potential(np.cos(np.pi * np.arange(1, _MODES + 1)[:, None] * below))
        for _ in range(_SWEEPS):
            modes = potential(orthonormal(modes))
        modes = orthonormal(modes)
        small = (share * modes) @ potential(modes).mT
        return np.linalg.eigvalsh(np.where(np.isfinite(small), small, 0))[:, -1]
