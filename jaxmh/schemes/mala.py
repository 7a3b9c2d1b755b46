"""The Metropolis-adjusted Langevin algorithm (Roberts and Tweedie).

a = div D + D grad ln rho
y = x + a(x) dt + sqrt(2 D(x) dt) z       q(x, y) = Normal(y - x; a(x) dt, 2 D(x) dt)
accept with probability  min(1, rho(y) q(y, x) / (rho(x) q(x, y)))
"""

from jax import Array

from jaxmh._support import tensors
from jaxmh.model import Point
from jaxmh.schemes.proposal import Medium, Proposal, Site


class Mala(Proposal):
    _ignores_jumps = True

    def prepare(self, medium: Medium, x: Point) -> Point:
        """The mean displacement, `a dt`."""
        return medium.drift(x) * medium.dt

    def propose(self, medium: Medium, site: Site, z: Point) -> Point:
        return site.prepared + tensors.times(site.scale, z)

    def invert(self, medium: Medium, site: Site, displacement: Point) -> Point:
        return tensors.solve(site.scale, displacement - site.prepared)

    def stretch(self, medium: Medium, site: Site, displacement: Point) -> Array:
        return tensors.diagonal(site.scale)
