"""ln D, ln rho and any share of slow tracks as splines: the `Basis` of a profile or a map."""

import itertools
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
_SIGNS = (1, -1, 1)  # Of each curve, against its spline: F is -ln rho.


class Scales(NamedTuple):
    """The units in which a coefficient of 1 is plausible."""

    diffusivity: float  # ln D is counted from this.
    noise_variance: float = 0.0  # 0 if the noise is not fitted.
    cut: tuple[float, float, float] | None = None  # The ends of cut counts, and a step's length.


class CurveBasis:
    """The coefficients are those of ln D, of the noise's variance, of ln rho, and of any cut.

    With two states, those of the logit of the slow share follow, and last the slow D. All values
    then end with two more rows: the slow D, and that logit.

    Attributes:
        splines: Those of ln D, those of ln rho, and with two states those of the logit.
        other_spreads: For each curve, the prior standard deviations of the coefficients that follow
            its own.
        parts: For each curve, where its own coefficients and those others lie.
    """

    batch = 8

    def __init__(self, splines: Sequence[Splines], scales: Scales) -> None:
        from scipy.linalg import block_diag

        self.splines, self.scales = splines, scales
        beyond = np.repeat(_BEYOND_THE_CUT, 2 * bool(scales.cut))
        spreads = np.ones(int(scales.noise_variance > 0)), beyond, np.ones(1)
        self.other_spreads, self.has_states = spreads[: len(splines)], len(splines) > 2
        each = zip(splines, self.other_spreads, strict=True)
        blocks = [np.asarray(block_diag(own.rotation, np.eye(len(rest)))) for own, rest in each]
        self.rotation = np.asarray(block_diag(*blocks))
        ends = np.cumsum([0, *map(len, blocks)]).tolist()
        self.parts = [slice(*each) for each in itertools.pairwise(ends)]
        self.noise_index = len(splines[0].rotation)
        self._jacobians: dict[Sites, Banded] = {}
        self._last = np.zeros(0), np.zeros(0)

    def values(self, theta: np.ndarray, sites: Sites) -> Values:
        if theta is not self._last[0]:  # All terms ask in turn for the same `theta`.
            self._last = theta, self.rotation @ theta
        values = self.jacobian(theta, sites).times(self._last[1])
        values[len(values) // 2 - self.has_states] += math.log(self.scales.diffusivity)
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
            bands.append(Band(slice(2 * n, 2 * n + 1), np.full(shape, self.noise_index), unit))
        if self.scales.cut:
            low, high, step = self.scales.cut
            depth = np.maximum(np.hstack([low - x, x - high]), 0)
            last = np.tile(len(self.rotation) + np.arange(-4, 0), shape)
            bands.append(Band(slice(0, 1), last, np.hstack([depth > 0, depth / step])[:, None]))
        n_rows = 2 * n + with_derivatives
        if self.has_states:
            unit, last = np.full((*shape, 1), self.scales.diffusivity), len(self.rotation) - 1
            own, slopes = self.splines[2].local(x, False)
            bands.append(Band(slice(n_rows, n_rows + 1), np.full(shape, last), unit))
            bands.append(Band(slice(n_rows + 1, n_rows + 2), own + self.parts[2].start, slopes))
        return Banded(bands, (n_rows + 2 * self.has_states, len(self.rotation)), self.batch)

    def designs(self, x: np.ndarray) -> list[Any]:
        """Sparse matrices that turn the coefficients into the curves at x.

        The curves are ln D less its origin, F, and with two states the logit.
        """
        found = []
        for splines, part, sign in zip(self.splines, self.parts, _SIGNS, strict=False):
            own, slopes = splines.local(x, False)
            found.append(sparse_rows(own + part.start, sign * slopes, len(self.rotation)))
        return found

    def nearest(
        self,
        x: np.ndarray,
        curves: np.ndarray,
        noise_variance: float,
        slow_diffusivity: float = 0.0,
    ) -> np.ndarray:
        """The `theta` of smooth curves that are close to these values of those in `designs`."""
        scales, theta = self.scales, []
        origins = math.log(scales.diffusivity), 0, 0
        others = (
            noise_variance / (scales.noise_variance or 1),
            0,
            slow_diffusivity / scales.diffusivity,
        )
        for i, splines in enumerate(self.splines):
            theta.append(splines.nearest(x, _SIGNS[i] * (curves[i] - origins[i])))
            theta.append(np.full(len(self.other_spreads[i]), others[i]))
        return np.concatenate(theta)
