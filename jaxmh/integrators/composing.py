"""Random choices that carry a likelihood ratio, so that a step made of them keeps its gradient."""

import contextvars
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmh._support import checks
from jaxmh._support.compiling import compiled
from jaxmh._support.derivatives import (
    autodiff_of,
    nan_gradient_where,
    no_tangent,
    with_derivative_rule,
)
from jaxmh._support.marks import marked
from jaxmh._support.pytrees import Pytree, is_float, is_traced, static, take_leaves
from jaxmh.engine import noise
from jaxmh.integrators.own_proposal import score_factor
from jaxmh.integrators.smoothness import check_of_scored_step, differentiable
from jaxmh.integrators.starts import diffusion_of
from jaxmh.integrators.step import Call, Step, advance
from jaxmh.step.estimators import FORCED_EVENTS, NO_DERIVATIVE, Score
from jaxmh.step.transition import Diffusion

LONGEST_ASSUMED = 10**4  # In steps. A run may be longer, but with a target that is a mere cap.
_SUM_TOLERANCE = 1e-5
_MOST_WRITTEN_OUT = 8  # The running sum of so many probabilities is written out, which vectorises.

# The length that `choose` assumes of a path. An ensemble sets it while it traces a step. It changes
# only the variance, so it does no harm that a user's `jit` may remember an earlier value.
assumed_length = contextvars.ContextVar("assumed_length", default=LONGEST_ASSUMED)


class Weighted(NamedTuple):
    """What a scored move, a choice, or a step that is composed of them returns.

    Attributes:
        state: The new position, the chosen index, or the step's whole state.
        weight: A likelihood ratio, whose derivative is the score. It is 1 where nothing is
            differentiated. A composed step returns the product of the weights of all its parts.
    """

    state: Any
    weight: Any


def scored(step: Step, n_steps: int) -> Callable[..., Weighted]:
    """A step with the score gradient, for use inside a step or a loop of your own.

    The gradient of the mean of `f` times the product of a path's weights is that of the mean of
    `f`, also at jumps and masks. A parameter that moves one is refused.

    Args:
        step: A scheme's step, with or without a flow.
        n_steps: How many scored moves a path makes in all, over all its particles. A derivative
            forces a few rejections, and spreads them over so many moves.

    Returns:
        A function `move(key, x, params)` that returns the position that `step` does, and a weight.

    Example:
        >>> move = jaxmh.scored(jaxmh.metropolis(jaxmh.Model(lambda x, p: p), dt=0.1), n_steps=10)
        >>> x, weight = move(jax.random.key(0), 0.0, 2.0)
        >>> float(weight)
        1.0
    """
    if not isinstance(step, Step):
        raise TypeError(f"step must be a step, as from jaxmh.metropolis(...), not {step!r}.")
    return _Scored(step, checks.count("n_steps", n_steps, least=1))


class _Scored(Pytree):
    step: Step
    n_steps: int = static()

    def __call__(self, key: Array, x: ArrayLike, params: Any = None) -> Weighted:
        call, shape = Call.of(self.step, key, x, params)
        y, weight = _take_move((call, np.asarray(self.n_steps, call.x.dtype)))
        return Weighted(y.reshape(shape), weight)

    def __repr__(self) -> str:
        return f"scored({self.step!r}, n_steps={self.n_steps})"


@compiled
def _plain_move(arguments: tuple[Call, Array]) -> tuple[Array, Array]:
    call = arguments[0]
    y = advance(call, NO_DERIVATIVE).site.x
    weight = jnp.where(jnp.any(jnp.isnan(y)), jnp.nan, jnp.ones((), y.dtype))
    sources = filter(is_float, jax.tree.leaves((call.transition, call.params)))
    return marked("stand-in", y, call.x), marked("weight", weight, *sources)


@compiled
def _scored_move(call: Call, n_steps: Array) -> tuple[Array, Array, Array]:
    move = advance(call, Score(n_steps=n_steps))
    factor = score_factor(diffusion_of(call.transition), call.x, call.params)
    weight = move.weight * jnp.where(jnp.any(jnp.isnan(move.site.x)), jnp.nan, factor)
    return move.site.x, weight, move.displacement


def _rule_of_move(arguments: tuple[Call, Array], varied: tuple[bool, ...], tangents: Any) -> Any:
    call, (inputs, put_back) = arguments[0], take_leaves(arguments, varied)
    differentiable(call.transition, Score())
    crosses_jump = check_of_scored_step(lambda inputs: put_back(inputs)[0].for_model(), inputs)

    def surrogate(arguments: tuple[Call, Array]) -> tuple[Array, Array]:
        y, weight, displacement = _scored_move(*arguments)
        fails = jnp.isnan(weight) | crosses_jump(displacement)
        return y, nan_gradient_where(fails, weight, arguments)

    (y, weight), (change, score) = autodiff_of(surrogate)(arguments, varied, tangents)
    # Only a flow or an exchange gives a point a tangent. If JAX is told that it has none, the point
    # may be another particle's obstacle without seeming to move with the parameters.
    x_varies = jax.tree.structure(arguments).unflatten(varied)[0].x
    if isinstance(call.transition, Diffusion) and call.transition.surface is None and not x_varies:
        change = no_tangent(y)
    return (y, weight), (change, score)


_take_move = with_derivative_rule(_plain_move, _rule_of_move, keeps_known=False)


def choose(key: Array, probabilities: ArrayLike, *, n_steps: int | None = None) -> Weighted:
    """Draw an index with these probabilities, and give the weight that carries their gradient.

    Use it for every random decision whose chances depend on a parameter. A derivative also draws a
    few outcomes that are rare or impossible, so a rate of 0 has its one-sided gradient.

    Args:
        key: A JAX key.
        probabilities: One for each outcome. They are not negative, and sum to 1. If traced ones
            are not valid, the weight is NaN.
        n_steps: How many choices a path makes in all, over which the forced outcomes are spread.
            By default it is the ensemble's `n_steps` up to 10,000, and 10,000 in your own loop.

    Returns:
        The index and its weight.

    Example:
        >>> index, weight = jaxmh.choose(jax.random.key(0), [0.0, 1.0])
        >>> int(index), float(weight)
        (1, 1.0)
    """
    words, chances = noise.key_words(key), checks.position("probabilities", probabilities)
    if chances.ndim != 1 or not len(chances):
        raise ValueError(
            f"probabilities must list one for each outcome, but has shape {chances.shape}. For an "
            "event with the chance p, write [1 - p, p]. For many choices, use jax.vmap."
        )
    if not is_traced(known := lax.stop_gradient(chances) if is_traced(chances) else chances):
        _check_probabilities(np.asarray(known))
    length = assumed_length.get() if n_steps is None else checks.count("n_steps", n_steps, least=1)
    return Weighted(*_take_choice((words, chances, np.asarray(length, chances.dtype))))


def _check_probabilities(chances: np.ndarray) -> None:
    if not np.all(chances >= 0):
        raise ValueError(
            f"probabilities must be 0 or more, not {chances}. If they are rates times dt, shorten "
            "dt or write 1 - exp(-rate * dt)."
        )
    if not abs(chances.sum() - 1) <= _SUM_TOLERANCE:
        raise ValueError(f"probabilities must sum to 1, but {chances} sum to {chances.sum():g}.")


def _draw(words: Array, chances: Array, floor: Any) -> tuple[Array, Array, Array]:
    """An index; the chance that it was drawn with, which is at least `floor`; and the uniform.

    The likeliest outcome takes what the others leave. Rare ones then lie near 0, where floats
    resolve them.
    """
    n, indices = len(chances), np.arange(len(chances), dtype=np.int32)
    u = noise.uniform(*noise.stirred(words), chances.dtype)
    likeliest = jnp.min(jnp.where(chances == jnp.max(chances), indices, n - 1))
    others = jnp.where(indices == likeliest, 0, jnp.maximum(chances, floor))
    if n <= _MOST_WRITTEN_OUT:
        sums = jnp.sum(jnp.where(np.tri(n, dtype=bool), others[None], 0), axis=1)
    else:
        sums = jnp.cumsum(others)
    index = jnp.min(jnp.where((u < sums) & (others > 0), indices, n))
    drawn_with = jnp.where(
        index == n, 1 - sums[-1], jnp.sum(jnp.where(indices == index, others, 0))
    )
    return jnp.where(index == n, likeliest, index), drawn_with, u


def _unit_weight(chances: Array, index: Array) -> Array:
    """1, or NaN if the chances are not valid. Under `vmap` it is batched wherever the index is."""
    are_valid = jnp.all(chances >= 0) & (jnp.abs(jnp.sum(chances) - 1) <= _SUM_TOLERANCE)
    return jnp.where(are_valid & (index >= 0), jnp.ones((), chances.dtype), jnp.nan)


@compiled
def _plain_choice(arguments: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    words, chances, _ = arguments
    index, _, u = _draw(words, chances, 0.0)
    any_index = (u * len(chances)).astype(index.dtype)
    weight = marked("weight", _unit_weight(chances, index), chances)
    return marked("stand-in", index, any_index), weight


@compiled
def _scored_choice(arguments: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    words, chances, n_steps = arguments
    shares = chances / jnp.sum(chances)  # So a change that does not keep the sum is well defined.
    fixed = lax.stop_gradient(shares)
    floor = FORCED_EVENTS * jnp.max(fixed) / (n_steps * max(1, len(chances) - 1))
    index, drawn_with, _ = _draw(words, fixed, floor)
    chosen = jnp.sum(jnp.where(np.arange(len(chances), dtype=np.int32) == index, shares, 0))
    return index, chosen / drawn_with * _unit_weight(chances, index)


_take_choice = with_derivative_rule(_plain_choice, autodiff_of(_scored_choice), keeps_known=False)
