"""ln D and ln rho as splines: the `Basis` of a profile or a map."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmh.calibrate.bases.jacobians import Band, Banded, sparse_rows
from jaxmh.calibrate.bases.splines import Splines
from jaxmh.calibrate.likelihoods.terms import Sites, Values

# Where counts were cut, F outside the bins is a jump and a slope. These are the prior standard
# deviations of the jump, and of the change over one step, in kT.
_BEYOND_THE_CUT = (3.0, 1.0)


class Scales(NamedTuple):
    """The units in which a coefficient of 1 is plausible."""

    diffusivity: float  # ln D is counted from this.
    noise_variance: float = 0.0  # 0 if the noise is not fitted.
    cut: tuple[float, float, float] | None = None  # The ends of cut counts, and a step's length.


class CurveBasis:
    """The coefficients are those of ln D, of the noise's variance, of ln rho, and of any cut.

    Attributes:
        splines: Those of ln D, and those of ln rho.
        other_spreads: For each curve, the prior standard deviations of the coefficients that follow
            its own.
        parts: For each curve, where its own coefficients and those others lie.
    """

    batch = 8

    def __init__(self, splines: Sequence[Splines], scales: Scales) -> None:
        from scipy.linalg import block_diag

        self.splines, self.scales = splines, scales
        beyond = np.repeat(_BEYOND_THE_CUT, 2 * bool(scales.cut))
        self.other_spreads = np.ones(int(scales.noise_variance > 0)), beyond
        each = zip(splines, self.other_spreads, strict=True)
        blocks = [np.asarray(block_diag(own.rotation, np.eye(len(rest)))) for own, rest in each]
        self.rotation = np.asarray(block_diag(*blocks))
        self.parts = slice(0, len(blocks[0])), slice(len(blocks[0]), len(self.rotation))
        self.noise_index = len(splines[0].rotation)
        self._jacobians: dict[Sites, Banded] = {}
        self._last = np.zeros(0), np.zeros(0)

    def values(self, theta: np.ndarray, sites: Sites) -> Values:
        if theta is not self._last[0]:  # All terms ask in turn for the same `theta`.
            self._last = theta, self.rotation @ theta
        values = self.jacobian(theta, sites).times(self._last[1])
        values[len(values) // 2] += math.log(self.scales.diffusivity)
        return values

    def jacobian(self, theta: np.ndarray, sites: Sites) -> Banded:
        """It is the same for every `theta`."""
        if sites not in self._jacobians:
            self._jacobians[sites] = self._jacobian(sites.x, sites.reads == "curves")
        return self._jacobians[sites]

    def _jacobian(self, x: np.ndarray, with_derivatives: bool) -> Banded:
        for_d = for_rho = self.splines[0].local(x, with_derivatives)
        if self.splines[0].pieces != self.splines[1].pieces:
            for_rho = self.splines[1].local(x, with_derivatives)
        n, shape = for_d[1].shape[1], (len(x), 1)
        bands = [
            Band(slice(0, n), for_rho[0] + self.parts[1].start, for_rho[1]),
            Band(slice(n, 2 * n), *for_d),
        ]
        if with_derivatives and self.scales.noise_variance:
            unit = np.full((*shape, 1), self.scales.noise_variance)
            bands.append(Band(slice(2 * n, None), np.full(shape, self.noise_index), unit))
        if self.scales.cut:
            low, high, step = self.scales.cut
            depth = np.maximum(np.hstack([low - x, x - high]), 0)
            last = np.tile(len(self.rotation) + np.arange(-4, 0), shape)
            bands.append(Band(slice(0, 1), last, np.hstack([depth > 0, depth / step])[:, None]))
        return Banded(bands, (2 * n + with_derivatives, len(self.rotation)), self.batch)

    def designs(self, x: np.ndarray) -> tuple[Any, Any]:
        """Sparse matrices that turn the coefficients into ln D less its origin, and F, at x."""
        (of_d, for_d), (of_rho, for_rho) = (each.local(x, False) for each in self.splines)
        n = len(self.rotation)
        return sparse_rows(of_d, for_d, n), sparse_rows(of_rho + self.parts[1].start, -for_rho, n)

    def nearest(self, x: np.ndarray, curves: np.ndarray, noise_variance: float) -> np.ndarray:
        """The `theta` of smooth curves that are close to these values of ln D and F."""
        for_d = self.splines[0].nearest(x, curves[0] - math.log(self.scales.diffusivity))
        noise = self.other_spreads[0] * noise_variance / (self.scales.noise_variance or 1)
        for_rho = self.splines[1].nearest(x, -curves[1])
        return np.concatenate([for_d, noise, for_rho, 0 * self.other_spreads[1]])
