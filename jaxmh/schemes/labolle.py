"""LaBolle's predictor and corrector."""

from typing import Any

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxmh.domain import fold
from jaxmh.model import Model, Point
from jaxmh.schemes.base import Step
from jaxmh.schemes.explicit import Explicit
from jaxmh.schemes.state import Site, usable


class LaBolle(Explicit):
    _name = "labolle"
    _anisotropies = (None, "diagonal")

    def _propose(self, here: Site, z: Point, params: Any) -> Point:
        ahead = self._site(fold(self.model.domain, here.x + here.root * z)[0], params)
        delta = ahead.root * z
        if here.log_density is not None and ahead.log_density is not None:
            delta *= jnp.exp((ahead.log_density - here.log_density) / 2)
        return jnp.where(usable(ahead), delta, jnp.nan)  # A masked predictor rejects the step.


def labolle(model: Model, dt: ArrayLike) -> Step:
    """LaBolle's explicit scheme, which needs no derivatives and lets D jump.

    It predicts `y = x + sqrt(2 D(x) dt) z`, and moves to `x + sqrt(2 D(y) rho(y) / rho(x) dt) z`
    with the same `z`. Weak order 1 on a smooth model. It does not keep rho, and at a jump in rho
    it converges to another process.
    """
    return LaBolle(model, dt)
