"""A step as users hold it: a pure function that they can call, or hand to an ensemble."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmh._support import checks
from jaxmh._support.compiling import compiled_for_each
from jaxmh._support.derivatives import (
    autodiff_of,
    nan_gradient_where,
    refuse_derivative,
    with_derivative_rule,
)
from jaxmh._support.pytrees import Pytree, map_nodes, replace
from jaxmh.domain import Box
from jaxmh.engine import noise
from jaxmh.engine.staging import Params, has_jumps, split_params, stage_fields
from jaxmh.integrators.starts import check_starts, diffusion_of
from jaxmh.model import Model, Point, check_point
from jaxmh.step.estimators import NO_DERIVATIVE, Estimator, Pathwise
from jaxmh.step.transition import Diffusion, Transition
from jaxmh.surface import off_membranes


class Step(Pytree):
    """One time step of a scheme: `step(key, x, params) -> x`, a pure function and a pytree.

    It works under `jax.lax.scan`, `jax.vmap` and `jax.jit`. Its derivative is the pathwise
    estimator, which holds on a model with no jump and no mask. A traced `x` or `dt` that is not
    valid gives NaN.
    """

    transition: Transition

    @property
    def model(self) -> Model:
        """The model."""
        return diffusion_of(self.transition).model

    @property
    def dt(self) -> Any:
        """The time step."""
        return self.transition.time_step

    @property
    def order(self) -> float:
        """The scheme's weak order on a smooth model with varying D. With a flow, 1 at most."""
        order = diffusion_of(self.transition).proposal.order
        return order if isinstance(self.transition, Diffusion) else min(order, 1.0)

    def __call__(self, key: Array, x: ArrayLike, params: Any = None) -> Array:
        """Take one step from the point `x`, with noise from `key`, and return the new point."""
        words, point = noise.key_words(key), checks.position("x", x)
        check_point(self.model, "x", point.shape, ", or map over many points with jax.vmap")
        split = split_params(params, point.dtype)
        staged = stage(self.transition, point, split)
        check_starts(self.transition, staged, "x", point, False, split)
        return _take_step(_Call(staged, words, point, split.leaves))

    def __repr__(self) -> str:
        return f"{self.transition.name}(model, dt={self.dt})"


def stage(transition: Transition, x: Any, params: Params) -> Transition:
    """The transition in the float type of x, with the user's functions traced."""

    def in_float_type(diffusion: Diffusion) -> Diffusion:
        with jax.ensure_compile_time_eval():
            dt = jnp.asarray(diffusion.dt, x.dtype)
        proposal = split_params(diffusion.proposal, x.dtype)
        return replace(diffusion, dt=dt, proposal=proposal.rebuild(proposal.leaves))

    return stage_fields(map_nodes(Diffusion, in_float_type, transition), x, params)


def differentiable(staged: Transition, estimator: Estimator) -> Transition:
    """Raise if the estimator is known not to hold for the transition, and else return that.

    The result refuses derivatives in the bounds of its box.
    """
    if estimator.name not in staged.gradients:
        others = " or ".join(f'gradient="{other}"' for other in staged.gradients)
        raise ValueError(
            f'gradient="{estimator.name}" does not hold for {staged.name} on this model. '
            f"Differentiate jaxmh.expectation with {others or 'the scheme jaxmh.metropolis'}."
        )
    if estimator.needs_smooth_model and has_jumps(staged):
        raise ValueError(
            f"The {estimator.name} gradient does not hold where the model jumps, as fields.layers "
            'does. Differentiate jaxmh.expectation(..., gradient="score") instead.'
        )
    message = (
        "The bounds of a Box cannot be differentiated: no estimator sees a wall move. Rescale x "
        "so that the box is fixed and D carries the length, or use finite differences."
    )
    return map_nodes(Box, lambda box: refuse_derivative(box, message), staged)


class _Call(NamedTuple):
    transition: Transition
    key_words: Array
    x: Point
    params: list[Array]


@compiled_for_each(1)
def _advance(call: _Call, estimator: Estimator) -> tuple[Array, Array]:
    """The new position, and whether the pathwise estimator fails on this step."""
    transition, words, x, params = call
    drawn = noise.NoiseLayout(x.shape, x.dtype, transition.n_uniforms).from_key(words)
    x = off_membranes(transition.surface, x, params)
    move = transition.advance(transition.start(x, params), drawn, params, estimator)
    return move.site.x, move.hit_mask | jnp.any(jnp.isnan(move.site.x))


def _pathwise(call: _Call) -> Array:
    estimator = Pathwise()
    checked = call._replace(transition=differentiable(call.transition, estimator))
    x, fails = _advance(checked, estimator)
    return nan_gradient_where(fails, x, call)


_take_step = with_derivative_rule(
    lambda call: _advance(call, NO_DERIVATIVE)[0], autodiff_of(_pathwise)
)
