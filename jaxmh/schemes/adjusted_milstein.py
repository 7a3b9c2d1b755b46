"""A proposal with Milstein's quadratic term, in a form that inverts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr
from jax.typing import ArrayLike

from jaxmh.model import Model, Point, diffusivity_at, drift_at
from jaxmh.schemes.adjusted import Adjusted
from jaxmh.schemes.base import Step
from jaxmh.schemes.state import Site

_NEVER = 1e4  # A normal whose density is 0, with a finite derivative.


class AdjustedMilstein(Adjusted):
    """A site's `extra` is `k` and `b dt`."""

    order = 1.0
    _name = "adjusted_milstein"
    _drifts = True
    _anisotropies = (None,)

    def _extra(self, x: Point, params: Any) -> tuple[Point, Point]:
        diffusivity, slope = jax.value_and_grad(diffusivity_at, 1)(self.model, x, params)
        return slope / (4 * diffusivity), (drift_at(self.model, x, params) - slope / 2) * self.dt

    def _allowed(self, here: Site, z: Point) -> Array:
        return jnp.sum(here.extra[0] * here.root * z) < 1

    def _propose(self, here: Site, z: Point, params: Any) -> Point:
        (k, shift), v = here.extra, here.root * z
        return shift + v / jnp.where(self._allowed(here, z), 1 - jnp.sum(k * here.root * z), 1)

    def _invert(self, site: Site, delta: Point) -> tuple[Point, Array]:
        k, shift = site.extra
        w = delta - shift
        reached = 1 + jnp.sum(k * w) > 0
        s = jnp.where(reached, 1 + jnp.sum(k * w), 1)
        # The Jacobian is s^(d + 1): the first axis takes the extra factor.
        once_more = jnp.where(np.arange(delta.size).reshape(delta.shape) == 0, s, 1)
        return jnp.where(reached, w / (s * site.root), _NEVER), site.root * s * once_more

    def _log_proposal(self, here: Site, z: Point, delta: Point, params: Any) -> Array:
        allowed = self._allowed(here, z)
        bend = jnp.where(allowed, 1, jnp.sum((here.extra[0] * here.root) ** 2))
        log_q = super()._log_proposal(here, z, delta, params)
        return jnp.where(allowed, log_q, log_ndtr(-jax.lax.rsqrt(bend)))


def adjusted_milstein(model: Model, dt: ArrayLike) -> Step:
    """Exact rho with weak order 1 (measured, not proved), for a smooth scalar D in any dimension.

    With `k = grad D / (4 D)`, `b = grad D / 2 + D grad ln rho` and `v = sqrt(2 D dt) z`, it
    proposes `y = x + b dt + v / (1 - k.v)`, and applies the Metropolis-Hastings test. Rejections
    fall as `dt^1.5`. At a jump it keeps rho, but has the order 1/2 of `metropolis`.
    """
    return AdjustedMilstein(model, dt)
