"""The midpoint proposal of Bou-Rabee, Donev and Vanden-Eijnden (arXiv:1309.5037).

    v = sqrt(2 D(x) dt) z                     G = D grad ln rho
    y = x + v + dt G(x + v / 2)

The way back, `v' = v - 2 (y - x)`, passes the same midpoint. So G drops out of the Jacobian, and
the ratio is `rho(y) Normal(v'; 0, 2 D(y) dt) / (rho(x) Normal(v; 0, 2 D(x) dt))`.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmh._support import tensors
from jaxmh._support.pytrees import all_finite
from jaxmh.model import Point
from jaxmh.schemes.proposal import Medium, Proposal, Site


class BouRabee(Proposal):
    has_density = False  # No formula gives z from y.
    _ignores_jumps = True

    def evaluated(self, medium: Medium, x: Point) -> Point:
        return jax.grad(medium.log_density)(x)

    def propose(self, medium: Medium, site: Site, z: Point) -> Point:
        v = tensors.times(site.scale, z)
        midpoint, mirror = medium.fold(site.x + v / 2)
        force = jax.grad(medium.log_density)(midpoint)
        g = mirror * tensors.times(medium.diffusivity(midpoint), force)
        return v + medium.dt * jnp.where(all_finite(g), g, 0)

    def reverse(
        self, medium: Medium, here: Site, there: Site, z: Point, displacement: Point, mirror: Any
    ) -> tuple[Point, Array]:
        v_back = mirror * (tensors.times(here.scale, z) - 2 * displacement)
        ratio = tensors.diagonal(here.scale) / tensors.diagonal(there.scale)
        return tensors.solve(there.scale, v_back), ratio
