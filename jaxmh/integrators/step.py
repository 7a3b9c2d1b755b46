"""A step as users hold it: a pure function that they can call, or hand to an ensemble."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmh._support import checks
from jaxmh._support.compiling import compiled
from jaxmh._support.derivatives import (
    autodiff_of,
    nan_gradient_where,
    with_derivative_rule,
)
from jaxmh._support.marks import marked
from jaxmh._support.pytrees import Pytree, is_float, map_nodes, replace, take_leaves
from jaxmh.engine import noise
from jaxmh.engine.contexts import outside_trace
from jaxmh.engine.staging import Params, split_params, stage_fields
from jaxmh.integrators.smoothness import check_of_one_step, differentiable
from jaxmh.integrators.starts import check_starts, diffusion_of
from jaxmh.model import Model, Point, check_point, point_shape
from jaxmh.step.estimators import NO_DERIVATIVE, Estimator, Pathwise
from jaxmh.step.move import Move
from jaxmh.step.transition import Diffusion, Transition
from jaxmh.surface import off_membranes

_NUDGE = 1e-6


class Step(Pytree):
    """One time step of a scheme: `step(key, x, params) -> x`, a pure function and a pytree.

    It works under `jax.lax.scan`, `jax.vmap` and `jax.jit`. Its derivative is the pathwise
    estimator, which holds on a model with no mask, and refuses one that jumps. A traced `x` or
    `dt` that is not valid gives NaN.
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
        call, shape = Call.of(self, key, x, params)
        return _take_step(call).reshape(shape)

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


class Call(NamedTuple):
    """The arguments of a single step, with the user's functions traced."""

    transition: Transition
    key_words: Array
    x: Point
    params: list[Array]

    @classmethod
    def of(cls, step: Step, key: Array, x: ArrayLike, params: Any) -> tuple["Call", Any]:
        """The checked call, and the shape that x was given in."""
        words, given = noise.key_words(key), checks.position("x", x)
        check_point(step.model, "x", given.shape, ", or map over many points with jax.vmap")
        with outside_trace(unless_traced=given):
            point = given.reshape(point_shape(step.model))
        split = split_params(params, point.dtype)
        staged = stage(step.transition, point, split)
        check_starts(step.transition, staged, "x", point, False, split)
        return cls(staged, words, point, split.leaves), given.shape

    def for_model(self) -> tuple[Transition, Point, list[Array]]:
        return self.transition, self.x, self.params


def advance(call: Call, estimator: Estimator) -> Move:
    transition, words, x, params = call
    drawn = noise.NoiseLayout(x.shape, x.dtype, transition.n_uniforms).from_key(words)
    x = off_membranes(transition.surface, x, params)
    return transition.advance(transition.start(x, params), drawn, params, estimator)


@compiled
def _end_of_step(call: Call) -> Point:
    # The stand-in depends on the key and on every float, as the pathwise derivative does.
    floats = filter(is_float, jax.tree.leaves(call))
    # An open end of a box is infinite.
    total = sum(jnp.sum(jnp.nan_to_num(a, posinf=0, neginf=0)).astype(call.x.dtype) for a in floats)
    nudge = _NUDGE * total * noise.uniform(call.key_words[0], call.key_words[1], call.x.dtype)
    return marked("stand-in", advance(call, NO_DERIVATIVE).site.x, call.x + nudge)


@compiled
def _end_with_tangent(call: Call) -> tuple[Point, Point, Array]:
    """The new position, the proposed displacement, and whether the pathwise estimator fails."""
    move = advance(call, Pathwise())
    return move.site.x, move.displacement, move.hit_mask | jnp.any(jnp.isnan(move.site.x))


def _pathwise_rule(call: Call, varied: tuple[bool, ...], tangents: list[Array]) -> Any:
    estimator, (inputs, put_back) = Pathwise(), take_leaves(call, varied)
    differentiable(call.transition, estimator)
    crosses_jump = check_of_one_step(lambda inputs: put_back(inputs).for_model(), inputs, estimator)

    def surrogate(call: Call) -> Array:
        checked = call._replace(transition=differentiable(call.transition, estimator))
        x, displacement, fails = _end_with_tangent(checked)
        return nan_gradient_where(fails | crosses_jump(displacement), x, call)

    return autodiff_of(surrogate)(call, varied, tangents)


_take_step = with_derivative_rule(_end_of_step, _pathwise_rule, keeps_known=False)
