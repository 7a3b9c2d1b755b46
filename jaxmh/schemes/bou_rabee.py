"""The midpoint proposal of Bou-Rabee, Donev and Vanden-Eijnden."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmh import _tensor
from jaxmh.domain import fold
from jaxmh.model import Model, Point, diffusivity_at, log_density_at
from jaxmh.schemes.adjusted import Adjusted
from jaxmh.schemes.base import Step
from jaxmh.schemes.state import Site, is_finite


class BouRabee(Adjusted):
    _name = "bou_rabee"
    _drifts = True
    _gradients = ("pathwise", "hybrid")  # The proposal's density has no closed form.

    def _propose(self, here: Site, z: Point, params: Any) -> Point:
        v = _tensor.times(here.root, z)
        middle, sign = fold(self.model.domain, here.x + v / 2)
        force = jax.grad(log_density_at, 1)(self.model, middle, params)
        g = sign * _tensor.times(diffusivity_at(self.model, middle, params), force)
        return v + self.dt * jnp.where(is_finite(g), g, 0)

    def _reverse(
        self, here: Site, there: Site, z: Point, delta: Point, sign: Any
    ) -> tuple[Point, Array]:
        """The way back passes the same midpoint, so G drops out of the Jacobian."""
        back, stretch = self._invert(there, sign * (_tensor.times(here.root, z) - 2 * delta))
        return back, _tensor.diagonal(here.root) / stretch


def bou_rabee(model: Model, dt: ArrayLike) -> Step:
    """The midpoint proposal (arXiv:1309.5037): rho is exact, with no derivative of D.

    With `v = sqrt(2 D(x) dt) z` it proposes `y = x + v + dt G(x + v / 2)`. Any G keeps rho: this
    one is `D grad ln rho`, and `metropolis` is the case G = 0. Weak order 1/2 where D varies.
    """
    return BouRabee(model, dt)
