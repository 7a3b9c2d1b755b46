"""Milstein's baseline."""

from typing import Any

from jax.typing import ArrayLike

from jaxmh.model import Model, Point, divergence_at, drift_at
from jaxmh.schemes.base import Step
from jaxmh.schemes.explicit import Explicit
from jaxmh.schemes.state import Site


class Milstein(Explicit):
    _name = "milstein"
    _anisotropies = (None, "diagonal")

    def _extra(self, x: Point, params: Any) -> tuple[Point, Point]:
        return drift_at(self.model, x, params), divergence_at(self.model, x, params)

    def _propose(self, here: Site, z: Point, params: Any) -> Point:
        a, slope = here.extra
        return here.root * z + (a + slope * (z * z - 1) / 2) * self.dt


def milstein(model: Model, dt: ArrayLike) -> Step:
    """The explicit baseline `y = x + a dt + sqrt(2 D dt) z + D' dt (z^2 - 1) / 2`, on each axis.

    Weak order 1 on a smooth model. In more dimensions it leaves out the terms that couple axes,
    which only the strong order needs. It does not keep rho, and is wrong at jumps.
    """
    return Milstein(model, dt)
