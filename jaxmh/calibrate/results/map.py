"""D(x, y) and F(x, y) on a grid, and the model that they stand for."""

import dataclasses
from typing import Any

import numpy as np

from jaxmh.calibrate.data.boxes import periods_of
from jaxmh.calibrate.doubts import Doubt
from jaxmh.domain import Box
from jaxmh.fields import interpolate
from jaxmh.model import Model


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Map:
    """A two-dimensional model on equal pixels, interpolated linearly, and NaN beyond the data.

    Attributes:
        x: The centres of the pixels along the first axis.
        y: The centres of the pixels along the second axis.
        diffusivity: D in each pixel, indexed as `[x, y]`.
        free_energy: `F = -ln rho`, in kT.
        diffusivity_stderr: The standard error of D.
        free_energy_stderr: The standard error of F less its mean over the data. It is infinite in
            a part of the map that no data link to the rest.
        noise: The standard deviation of a position's error, if it was given or fitted.
        noise_stderr: Its standard error: 0 if it was given.
        periodic: Whether each axis wraps around.
        length_unit: The unit of x and y, if it is known.
        time_unit: The unit of time, if it is known.
        doubts: Why the fit may be wrong. It has warned of each, and a saved file keeps them.
        slow_diffusivity: With two states, the D of the slow tracks. `diffusivity` and `free_energy`
            are then those of the mobile ones. If it is within two errors of 0, read it plus two
            errors as a bound. It is NaN if one state suffices.
        slow_share: The share of all tracks that are slow. It is 0 if one state suffices.
        slow_fraction: The share of the tracks that start in each pixel that are slow.
        slow_diffusivity_stderr: The standard error of `slow_diffusivity`. Like the next two, it is
            infinite if one state suffices, since any share could be nearly as fast as the rest.
        slow_share_stderr: The standard error of `slow_share`.
        slow_fraction_stderr: The standard error of `slow_fraction`.
    """

    x: np.ndarray
    y: np.ndarray
    diffusivity: np.ndarray
    free_energy: np.ndarray
    diffusivity_stderr: np.ndarray
    free_energy_stderr: np.ndarray
    noise: float | None = None
    noise_stderr: float | None = None
    periodic: tuple[bool, bool] = (False, False)
    length_unit: str | None = None
    time_unit: str | None = None
    doubts: tuple[Doubt, ...] = ()
    slow_diffusivity: float | None = None
    slow_diffusivity_stderr: float | None = None
    slow_share: float | None = None
    slow_share_stderr: float | None = None
    slow_fraction: np.ndarray | None = None
    slow_fraction_stderr: np.ndarray | None = None

    @property
    def domain(self) -> Box:
        """The box that the pixels fill."""
        first, second, last = np.array([axis[[0, 1, -1]] for axis in (self.x, self.y)]).T
        return Box(first - (second - first) / 2, last + (second - first) / 2, self.periodic)

    @property
    def model(self) -> Model:
        """The model, to be used with `params`. Blank pixels are masked."""
        axes, box = (self.x, self.y), self.domain
        period = [float(each) or None for each in periods_of(box)]
        return Model(
            lambda x, p: interpolate(x, axes, p["diffusivity"], period=period),
            lambda x, p: -interpolate(x, axes, p["free_energy"], period=period),
            box,
        )

    @property
    def params(self) -> dict[str, Any]:
        """The tables of D and F, as `model` takes them."""
        return {"diffusivity": self.diffusivity, "free_energy": self.free_energy}
