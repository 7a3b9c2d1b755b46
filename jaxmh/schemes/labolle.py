"""LaBolle's predictor and corrector, with no test of acceptance. Both use the same z.

p = x + sqrt(2 D(x) dt) z
y = x + sqrt(2 D(p) dt rho(p) / rho(x)) z
"""

import jax.numpy as jnp

from jaxmh.model import Point
from jaxmh.schemes.proposal import Medium, Proposal, Site


class LaBolle(Proposal):
    order = 1.0
    anisotropies = (None, "diagonal")
    fails_at_jumps_of = ("rho", "the anisotropy of D")
    has_density = False  # It would take the inverse of D along the predictor.

    def propose(self, medium: Medium, site: Site, z: Point) -> Point:
        predicted = self.site(medium, medium.fold(site.x + site.scale * z)[0])
        displacement = predicted.scale * z
        if site.log_density is not None and predicted.log_density is not None:
            displacement *= jnp.exp((predicted.log_density - site.log_density) / 2)
        # A masked predictor rejects the step.
        return jnp.where(predicted.is_open, displacement, jnp.nan)
