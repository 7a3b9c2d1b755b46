"""A user's own `step(key, x, params)`, as a transition that the ensembles can drive."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh._support import checks
from jaxmh._support.field import checked_result
from jaxmh.engine.staging import Params, Staged
from jaxmh.integrators import constructors
from jaxmh.model import Model, Point
from jaxmh.schemes.proposal import Site
from jaxmh.step.estimators import Estimator
from jaxmh.step.move import Move
from jaxmh.step.transition import Transition


class OwnStep(Transition):
    """A user's step function. Time counts steps, and a step that changes x counts as accepted.

    Its noise is a key for each path and step.
    """

    function: Staged

    def __init__(self, function: Callable[..., Any], key: Array, x: Any, params: Params) -> None:
        if isinstance(function, Model):
            raise TypeError(
                "step is a Model. Make a step of it, as in jaxmh.metropolis(model, dt)."
            )
        if getattr(function, "__module__", None) == constructors.__name__:
            raise TypeError(
                f"step is the scheme {function.__name__} itself. Call it to make a step, as in "
                "jaxmh.metropolis(model, dt)."
            )
        checks.function("step", function, "key", "x", "params")
        # The function gets a legacy key if the caller gave one, and if JAX would read it rightly.
        is_legacy = key.dtype == np.uint32 and key.shape == (2,)

        def call(words: Array, x: Point, leaves: list[Array]) -> Point:
            key = words if is_legacy else jax.random.wrap_key_data(words, impl="threefry2x32")
            y = function(key, x, params.rebuild(leaves))
            return checked_result("step", y, x.shape, x, "Return the next position alone.")

        self.function = Staged("step", call, np.zeros(2, np.uint32), x, params.leaves)

    @property
    def name(self) -> str:
        return "a plain step function"

    @property
    def time_step(self) -> float:
        return 1.0

    @property
    def gradients(self) -> tuple[str, ...]:
        return ("pathwise",)

    def site(self, x: Point, params: Any) -> Site:
        return Site(x, jnp.zeros((), x.dtype), None)

    def advance(self, here: Site, noise: Array, params: Any, estimator: Estimator) -> Move:
        y = self.function(noise, here.x, params)
        return Move(self.site(y, params), jnp.any(y != here.x), y - here.x, jnp.asarray(False))
