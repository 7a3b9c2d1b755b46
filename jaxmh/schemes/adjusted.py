"""The Metropolis-Hastings ratio, written once for every proposal that can be inverted."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmh import _tensor
from jaxmh.model import Point
from jaxmh.schemes.base import Step
from jaxmh.schemes.state import Site

_CERTAIN = 40.0  # A larger exponent changes no decision, and could overflow.


class Adjusted(Step):
    """A scheme that keeps rho exact. Unless a subclass says otherwise, it proposes `root z`."""

    def _propose(self, here: Site, z: Point, params: Any) -> Point:
        return _tensor.times(here.root, z)

    def _invert(self, site: Site, delta: Point) -> tuple[Point, Array]:
        """The normal that proposes `delta`, and how much the map from it stretches each axis.

        So `q = exp(-|z|^2 / 2) / prod(stretch)`. A stretch of 0 says that no normal does.
        """
        return _tensor.solve(site.root, delta), _tensor.diagonal(site.root)

    def _way_back(self, here: Site, z: Point, delta: Point) -> Point:
        """The displacement that the reverse move must invert."""
        return -delta

    def _log_proposal(self, here: Site, z: Point, delta: Point, params: Any) -> Array:
        z, stretch = self._invert(here, delta)
        return -jnp.sum(z * z / 2 + jnp.log(stretch))

    def _ratio(self, here: Site, there: Site, z: Point | None, delta: Point, sign: Any) -> Array:
        """Behind a wall the model is mirrored. Mirroring the way back instead is the same."""
        implied, stretch = self._invert(here, delta)
        z = implied if z is None else z
        back, stretch_back = self._invert(there, sign * self._way_back(here, z, delta))
        exponent = jnp.sum((z - back) * (z + back)) / 2
        if here.log_density is not None and there.log_density is not None:
            exponent += there.log_density - here.log_density
        possible = jnp.all(stretch_back > 0)
        volume = jnp.broadcast_to(stretch / jnp.where(possible, stretch_back, stretch), delta.shape)
        if delta.size > 3:  # The product could overflow. In few dimensions it saves a logarithm.
            exponent, volume = exponent + jnp.sum(jnp.log(volume)), 1.0
        return jnp.where(possible, jnp.prod(volume) * jnp.exp(jnp.minimum(exponent, _CERTAIN)), 0)
