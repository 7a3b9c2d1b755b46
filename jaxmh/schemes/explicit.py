"""What the schemes without a Metropolis test share."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmh.domain import reflects
from jaxmh.model import Model, Point
from jaxmh.schemes.base import Step
from jaxmh.schemes.state import Site


class Explicit(Step):
    """A scheme that takes every proposal, unless it is masked."""

    order = 1.0
    _gradients = ("pathwise", "hybrid")

    def __init__(self, model: Model, dt: ArrayLike) -> None:
        super().__init__(model, dt)
        if model.anisotropy == "full" and reflects(model.domain):
            raise ValueError(
                f"{self._name} cannot reflect a full tensor D at a wall: folded, it converges to "
                "another process. Use jaxmh.metropolis or jaxmh.mala."
            )

    def _ratio(self, here: Site, there: Site, z: Point | None, delta: Point, sign: Any) -> Array:
        return jnp.asarray(jnp.inf, delta.dtype)

    def _accepts(self, u: Array, alpha: Array, possible: Array) -> Array:
        return possible
