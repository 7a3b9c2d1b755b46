"""Milstein's baseline, on each axis by itself, with no test of acceptance.

a = D' + D (ln rho)'
y = x + a dt + sqrt(2 D dt) z + D' dt (z^2 - 1) / 2
"""

from jaxmh.model import Point
from jaxmh.schemes.proposal import Medium, Proposal, Site


class Milstein(Proposal):
    order = 1.0
    anisotropies = (None, "diagonal")
    fails_at_jumps_of = ("D", "rho")  # The drift has a spike there, which no step sees.
    has_density = False  # Two values of z lead to each y.

    def prepare(self, medium: Medium, x: Point) -> tuple[Point, Point]:
        return medium.drift(x), medium.divergence(x)

    def propose(self, medium: Medium, site: Site, z: Point) -> Point:
        a, slope = site.prepared
        return site.scale * z + (a + slope * (z * z - 1) / 2) * medium.dt
