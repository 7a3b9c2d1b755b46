"""D(x) and F(x) as a table, and the model that it stands for."""

import dataclasses
from typing import Any

import numpy as np

from jaxmh._support import checks
from jaxmh.calibrate.doubts import Doubt
from jaxmh.calibrate.results import rates
from jaxmh.calibrate.results.rates import Interval
from jaxmh.domain import Box
from jaxmh.fields import interpolate
from jaxmh.model import Model


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Profile:
    """A one-dimensional model as a table, interpolated linearly.

    Attributes:
        x: The rising positions.
        diffusivity: D at each. It is NaN if the fit has withheld it, and `doubts` then say why.
        free_energy: `F = -ln rho` at each, in kT.
        period: The period, or `None` for walls at the first and the last position.
        diffusivity_stderr: The standard error of D, if it was fitted.
        free_energy_stderr: The standard error of F, if it was fitted. F is compared with its mean
            over the data. Both errors are infinite where the data say nothing.
        diffusivity_bound: If the frames were uncorrelated, a lower bound on D, which is then NaN.
        length_unit: The unit of x, if it is known.
        time_unit: The unit of time, if it is known. D is in `length_unit` squared over it.
        noise: The standard deviation of a position's error, if it was given or fitted.
        noise_stderr: Its standard error: 0 if it was given.
        doubts: Why the fit may be wrong. It has warned of each, and a saved file keeps them.
    """

    x: np.ndarray
    diffusivity: np.ndarray
    free_energy: np.ndarray
    period: float | None = None
    diffusivity_stderr: np.ndarray | None = None
    free_energy_stderr: np.ndarray | None = None
    diffusivity_bound: float | None = None
    length_unit: str | None = None
    time_unit: str | None = None
    noise: float | None = None
    noise_stderr: float | None = None
    doubts: tuple[Doubt, ...] = ()
    # After a fit: plausible joint deviations of ln D and F, as [curve, draw, row].
    _deviations: np.ndarray | None = dataclasses.field(default=None, repr=False)
    # After a fit to biased runs or to a distance: the curves wherever the paths went, with a D that
    # is withheld here. `check_fit` uses them. A copy with changed fields does not inherit them.
    _as_fitted: "Profile | None" = dataclasses.field(default=None, repr=False, init=False)

    @property
    def diffusivity_unit(self) -> str | None:
        """The unit of D, if those of the length and of the time are both known."""
        return unit_of_diffusivity(self.length_unit, self.time_unit)

    @property
    def domain(self) -> Box:
        """The table's span between walls, or one period centred on the table."""
        if self.period is None:
            return Box(self.x[0], self.x[-1])
        centre = (self.x[0] + self.x[-1]) / 2
        ends = centre + np.array([-0.5, 0.5]) * self.period
        ends[np.abs(ends) < 1e-12 * self.period] = 0  # What rounding has left of a bound at 0.
        return Box(*ends, periodic=True)

    @property
    def model(self) -> Model:
        """The model, to be used with `params`."""
        grid, period = self.x, self.period
        return Model(
            lambda x, p: interpolate(x, grid, p["diffusivity"], period=period),
            lambda x, p: -interpolate(x, grid, p["free_energy"], period=period),
            self.domain,
        )

    @property
    def params(self) -> dict[str, Any]:
        """The columns D and F, with F counted from its minimum so that float32 resolves it."""
        lowest = np.nanmin(self.free_energy)
        return {"diffusivity": self.diffusivity, "free_energy": self.free_energy - lowest}

    def permeability(self, reference: float | None = None) -> Interval:
        """The table's `analysis.permeability`, with its 95% interval.

        A table that was read from a file has lost the correlations of its errors, and gets the
        widest interval that they allow.

        Args:
            reference: A position in the bulk: by default the lower end.

        Returns:
            The permeability and its interval. If the data do not fix it, all three numbers are
            NaN, and a warning says why. That happens if the interval spans more than a factor of
            5, or of 25 for a table from a file.
        """
        return _or_warn("permeability", rates.permeability(self, reference))

    def relaxation_time(self) -> Interval:
        """The slowest relaxation time: one over the table's `analysis.spectral_gap`.

        Returns:
            The time and its 95% interval, or NaN with a warning, as in `permeability`.
        """
        return _or_warn("relaxation time", rates.relaxation_time(self))


def unit_of_diffusivity(length: str | None, time: str | None) -> str | None:
    """The text `length^2/time`, or `None` if either unit is unknown."""
    if length is None or time is None:
        return None
    return f"{length if length.isalpha() else f'({length})'}^2/{time}"


def _or_warn(name: str, rate: rates.Rate) -> Interval:
    if rate.withheld:
        checks.warn(f"The {name} is withheld: {rate.withheld}.")
    return rate.interval
