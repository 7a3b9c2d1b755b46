"""Tupper and Yang's Metropolized integrator.

    y = x + sqrt(2 D(x) dt) z                 q(x, y) = Normal(y - x; 0, 2 D(x) dt)
    accept with probability  min(1, rho(y) q(y, x) / (rho(x) q(x, y)))

The proposal has no drift. All of the drift comes from the rejections. The ratio is in
`step/acceptance.py`, and the test in `step/transition.py`, which all schemes share.
"""

from typing import Any

from jax import Array

from jaxmh._support import tensors
from jaxmh.model import Point
from jaxmh.schemes.proposal import Medium, Proposal, Site


class Metropolis(Proposal):
    symmetric = True
    _ignores_jumps = True

    def propose(self, medium: Medium, site: Site, z: Point) -> Point:
        return tensors.times(site.scale, z)

    def invert(self, medium: Medium, site: Site, displacement: Point) -> Point:
        return tensors.solve(site.scale, displacement)

    def stretch(self, medium: Medium, site: Site, displacement: Point) -> Array:
        return tensors.diagonal(site.scale)

    def reverse(
        self, medium: Medium, here: Site, there: Site, z: Point, displacement: Point, mirror: Any
    ) -> tuple[Point, Array]:
        if medium.model.anisotropy == "full":
            return super().reverse(medium, here, there, z, displacement, mirror)
        # The way back has z' = z sqrt(D(x) / D(y)), up to a sign that the density squares away.
        # Each stretch is the scale, so the ratio of the stretches is that same factor.
        ratio = here.scale / there.scale
        return z * ratio, ratio
