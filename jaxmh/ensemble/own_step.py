"""A user's own `step(key, x, params)`, as a transition that the ensembles can drive."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh._support import checks
from jaxmh._support.field import checked_result
from jaxmh._support.layout import Layout, arrays_of
from jaxmh._support.pytrees import is_float, static
from jaxmh.engine.staging import Params, Staged
from jaxmh.integrators import constructors
from jaxmh.integrators.composing import LONGEST_ASSUMED, Weighted, assumed_length
from jaxmh.model import Model, Point
from jaxmh.schemes.proposal import Site
from jaxmh.step.estimators import Estimator
from jaxmh.step.move import Move
from jaxmh.step.transition import Transition

# It takes a key's words, the leaves of a state and those of params. It returns the next leaves, and
# the weight or None.
OnLeaves = Callable[[Array, list[Array], list[Array]], tuple[list[Array], Array | None]]


def on_leaves(function: Any, key: Array, layout: Layout, params: Params) -> OnLeaves:
    """A user's step as a function of plain arrays, which checks what the step returns."""
    if isinstance(function, Model):
        raise TypeError("step is a Model. Make a step of it, as in jaxmh.metropolis(model, dt).")
    if getattr(function, "__module__", None) == constructors.__name__:
        raise TypeError(
            f"step is the scheme {function.__name__} itself. Call it to make a step, as in "
            "jaxmh.metropolis(model, dt)."
        )
    checks.function("step", function, "key", "x", "params")
    # The function gets a legacy key if the caller gave one, and if JAX would read it rightly.
    is_legacy = key.dtype == np.uint32 and key.shape == (2,)

    def call(words: Array, state: list[Array], leaves: list[Array]) -> Any:
        key = words if is_legacy else jax.random.wrap_key_data(words, impl="threefry2x32")
        result = function(key, layout.structure.unflatten(state), params.rebuild(leaves))
        if not isinstance(result, Weighted):
            return _checked_state(result, layout), None
        remedy = "Its weight is one number: the product of all weights, as by jnp.prod."
        weight = checked_result("step", result.weight, (), layout.point, remedy)
        return _checked_state(result.state, layout), weight

    return call


def _checked_state(state: Any, layout: Layout) -> list[Array]:
    """The leaves of what a step has returned, which must be laid out as x0 is."""
    remedy = "Return the next state alone, or jaxmh.Weighted(state, weight)."
    if not layout.is_flattened and jax.tree.structure(state).num_nodes == 1:
        return [checked_result("step", state, layout.shapes[0], layout.point, remedy)]
    leaves, structure = arrays_of("step(...)", state)
    if structure != layout.structure:
        raise ValueError(
            f"A state must keep its structure. x0 has {layout.structure}, but step returned "
            f"{structure}. {remedy}"
        )
    for leaf, example, name in zip(leaves, layout.examples, layout.names, strict=True):
        loses = example.dtype == bool or (is_float(leaf) and not is_float(example))
        if leaf.shape != example.shape or (loses and leaf.dtype != example.dtype):
            raise ValueError(
                f"step returned shape {leaf.shape} and type {leaf.dtype} for x0{name}, which has "
                f"shape {example.shape} and type {example.dtype}. A state must keep both: start a "
                f"float as 0.0, and an index as 0. {remedy}"
            )
    return [leaf.astype(dtype) for leaf, dtype in zip(leaves, layout.dtypes, strict=True)]


class OwnStep(Transition):
    """A user's step function. Time counts steps, and a step that changes x counts as accepted.

    Its noise is a key for each path and step.
    """

    function: Staged
    layout: Layout = static()

    def __init__(self, call: OnLeaves, layout: Layout, params: Params, n_steps: int) -> None:
        token = assumed_length.set(int(np.clip(n_steps, 1, LONGEST_ASSUMED)))
        try:
            words = np.zeros(2, np.uint32)
            self.function = Staged("step", call, words, layout.examples, params.leaves)
        finally:
            assumed_length.reset(token)
        self.layout = layout

    @property
    def is_weighted(self) -> bool:
        return len(self.function.results) > len(self.layout.shapes)

    @property
    def name(self) -> str:
        if self.is_weighted:
            return "a step that returns Weighted"
        return "a plain step function (for a score, compose it of jaxmh.scored and jaxmh.choose)"

    @property
    def time_step(self) -> float:
        return 1.0

    @property
    def gradients(self) -> tuple[str, ...]:
        return ("score",) if self.is_weighted else ("pathwise",)

    @property
    def stays_invalid(self) -> bool:
        """Whether a NaN anywhere makes the whole state NaN for good. An integer would forget it."""
        return self.is_weighted or self.layout.is_flattened

    def site(self, x: Point, params: Any) -> Site:
        return Site(x, jnp.zeros((), x.dtype), None)

    def advance(self, here: Site, noise: Array, params: Any, estimator: Estimator) -> Move:
        leaves, weight = self.function(noise, self.layout.leaves(here.x), params)
        y = self.layout.joined(leaves)
        if self.stays_invalid:
            is_invalid = jnp.any(jnp.isnan(here.x))
            if weight is not None:
                is_invalid |= jnp.isnan(weight) if estimator.name else weight != 1
            y = jnp.where(is_invalid, jnp.nan, y)
        weight = weight if estimator.name and weight is not None else 1.0
        return Move(
            self.site(y, params), jnp.any(y != here.x), y - here.x, jnp.asarray(False), weight
        )
