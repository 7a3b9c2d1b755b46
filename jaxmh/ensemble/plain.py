"""A user's own `step(key, x, params)`, in the shape that the ensembles drive."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh import _checks, _noise
from jaxmh._pytree import replace
from jaxmh._staging import Rebuild, Staged
from jaxmh.model import Point, shaped
from jaxmh.schemes.base import Step
from jaxmh.schemes.state import Estimator, Move, Site


class Plain(Step):
    """Time counts steps, and a step counts as accepted if it changed x."""

    _name = "a plain step function"
    _static = ("typed",)
    _gradients = ("pathwise",)

    def __init__(self, function: Callable[..., Any], typed: bool) -> None:
        self.function = _checks.function("step", function, "key", "x", "params")
        self.model, self.dt, self.typed = None, 1.0, typed  # pyright: ignore

    def _check_point(self, name: str, shape: tuple[int, ...], remedy: str) -> None:
        """Any shape will do."""

    def _draws(self, dtype: Any) -> _noise.Noise:
        return _noise.KeyNoise((), dtype)

    def _staged(self, x: Any, leaves: list[Array], rebuild: Rebuild) -> Self:
        def call(words: Array, x: Point, leaves: list[Array]) -> Point:
            key = jax.random.wrap_key_data(words, impl="threefry2x32") if self.typed else words
            y = self.function(key, x, rebuild(leaves))
            return shaped("step", y, x.shape, x, "Return the next position alone.")

        staged = Staged("step", call, np.zeros(2, np.uint32), x, leaves)
        return replace(self, function=staged, dt=np.ones((), x.dtype))

    def _site(self, x: Point, params: Any) -> Site:
        return Site(x, jnp.zeros((), x.dtype), None)

    def _advance(
        self, here: Site, z: Point, u: Array, params: Any, estimator: Estimator | None = None
    ) -> Move:
        y = self.function(z, here.x, params)
        return Move(self._site(y, params), jnp.any(y != here.x), y - here.x, jnp.asarray(False))
