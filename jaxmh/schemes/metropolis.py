"""Tupper and Yang's Metropolized integrator."""

from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jaxmh.model import Model, Point
from jaxmh.schemes.adjusted import Adjusted
from jaxmh.schemes.base import Step
from jaxmh.schemes.state import Site


class Metropolis(Adjusted):
    """The paper's proposal and rule are the defaults of `Adjusted`."""

    _name = "metropolis"

    def _reverse(
        self, here: Site, there: Site, z: Point, delta: Point, sign: Any
    ) -> tuple[Point, Array]:
        if self.model.anisotropy == "full":
            return super()._reverse(here, there, z, delta, sign)
        shrink = here.root / there.root  # One division serves both. A sign would be squared away.
        return z * shrink, shrink


def metropolis(model: Model, dt: ArrayLike) -> Step:
    """Tupper and Yang's scheme: rho is exact at any `dt`, and D and rho may jump.

    It proposes `y = x + sqrt(2 D(x) dt) z`, with no drift, and accepts with probability
    `min(1, rho(y) q(y, x) / (rho(x) q(x, y)))`. The drift comes from the rejections alone.
    Weak order 1/2. It needs no derivatives.

    Example:
        >>> step = jaxmh.metropolis(jaxmh.Model(lambda x, p: 2 + jnp.sin(x)), dt=0.01)
        >>> step(jax.random.key(0), 0.0, None).shape
        ()
    """
    return Metropolis(model, dt)
