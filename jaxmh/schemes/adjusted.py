"""The Metropolis-Hastings ratio, written once for every proposal that can be inverted."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxmh import _tensor
from jaxmh.domain import reflects
from jaxmh.model import Point
from jaxmh.schemes.base import Step
from jaxmh.schemes.state import Site

_CERTAIN = 40.0  # A larger exponent changes no decision, and could overflow.


class Adjusted(Step):
    """A scheme that keeps rho exact. Unless a subclass says otherwise, it proposes `root z`."""

    _drifts: ClassVar[bool] = False  # Whether the proposal has a drift.

    def _estimators(self) -> tuple[str, ...]:
        """A mirrored drift or tensor makes the test jump at a wall, which only the score sees.

        With a drift that costs the order `sqrt(dt)`, which the pathwise estimator admits anyway.
        """
        lost = ("hybrid",) if self._drifts else ()
        lost = ("hybrid", "pathwise") if self.model.anisotropy == "full" else lost
        return tuple(n for n in self._gradients if n not in lost or not reflects(self.model.domain))

    def _propose(self, here: Site, z: Point, params: Any) -> Point:
        return _tensor.times(here.root, z)

    def _invert(self, site: Site, delta: Point) -> tuple[Point, Array]:
        """The normal that proposes `delta`, and how much the map from it stretches each axis.

        So `q = exp(-|z|^2 / 2) / prod(stretch)`.
        """
        return _tensor.solve(site.root, delta), _tensor.diagonal(site.root)

    def _reverse(
        self, here: Site, there: Site, z: Point, delta: Point, sign: Any
    ) -> tuple[Point, Array]:
        """The normal that proposes the way back, and the stretch forth over the stretch back.

        Behind a wall the model is mirrored. Mirroring the way back instead is the same.
        """
        back, stretch = self._invert(there, -sign * delta)
        return back, self._invert(here, delta)[1] / stretch

    def _log_proposal(self, here: Site, z: Point, delta: Point, params: Any) -> Array:
        z, stretch = self._invert(here, delta)
        return -jnp.sum(z * z / 2 + jnp.log(stretch))

    def _ratio(self, here: Site, there: Site, z: Point | None, delta: Point, sign: Any) -> Array:
        z = self._invert(here, delta)[0] if z is None else z
        back, volume = self._reverse(here, there, z, delta, sign)
        exponent = jnp.sum((z - back) * (z + back)) / 2
        if here.log_density is not None and there.log_density is not None:
            exponent += there.log_density - here.log_density
        volume = jnp.broadcast_to(volume, delta.shape)
        if delta.size > 3:  # The product could overflow. In few dimensions it saves a logarithm.
            exponent, volume = exponent + jnp.sum(jnp.log(volume)), 1.0
        return jnp.prod(volume) * jnp.exp(jnp.where(exponent > _CERTAIN, _CERTAIN, exponent))
