"""What every scheme shares: propose, fold into the box, accept or reject."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmh import _checks, _noise, _tensor
from jaxmh._derivatives import autodiff_of, spoil, with_rule
from jaxmh._pytree import Node, replace, select
from jaxmh._staging import Rebuild, split_params
from jaxmh.domain import fold
from jaxmh.model import (
    Model,
    Point,
    check_model,
    check_point,
    diffusivity_at,
    log_density_at,
    point_shape,
    stage_model,
)
from jaxmh.schemes import estimators, start
from jaxmh.schemes.state import Estimator, Move, Site, usable


class Step(Node):
    """One time step of a scheme: `step(key, x, params) -> x`, a pure function and a pytree.

    Scan it, vmap it, jit it. Its derivative is the pathwise estimator, which holds on a model
    with no jump and no mask. A traced `x` or `dt` that is not valid gives NaN.

    Attributes:
        model: The model.
        dt: The time step.
        order: The scheme's weak order on a smooth model with varying D.
    """

    order: float = 0.5
    _name: str
    _variance: ClassVar[float] = 2.0  # Of the proposal, in units of D dt.
    _ideal_acceptance: float = 1.0  # Its limit as dt falls.
    _gradients: ClassVar[tuple[str, ...]] = ("score", "pathwise", "hybrid")
    _anisotropies: ClassVar[tuple[str | None, ...]] = (None, "diagonal", "full")

    def __init__(self, model: Model, dt: ArrayLike) -> None:
        check_model(model)
        if model.anisotropy not in self._anisotropies:
            raise ValueError(
                f"{self._name} does not allow anisotropy = {model.anisotropy!r}. Use "
                "jaxmh.metropolis, jaxmh.barker or jaxmh.mala."
            )
        self.model, self.dt = model, _checks.positive("dt", dt)

    def __call__(self, key: Array, x: ArrayLike, params: Any = None) -> Array:
        words, point = _noise.key_words(key), _checks.position("x", x)
        self._check_point("x", point.shape, ", or map over many points with jax.vmap")
        leaves, rebuild = split_params(params, point.dtype)
        step = self._staged(point, leaves, rebuild)
        start.check(self, step, "x", point, False, leaves, rebuild)
        return _take((step, words, point, leaves))

    def __repr__(self) -> str:
        return f"{self._name}(model, dt={self.dt})"

    # A scheme defines these.

    def _propose(self, here: Site, z: Point, params: Any) -> Point:
        """The displacement that the standard normal `z` proposes."""
        raise NotImplementedError

    def _ratio(self, here: Site, there: Site, z: Point | None, delta: Point, sign: Any) -> Array:
        """`rho(y) q(y, x) / (rho(x) q(x, y))`. Without `z`, it is inferred from `delta`."""
        raise NotImplementedError

    def _log_proposal(self, here: Site, z: Point, delta: Point, params: Any) -> Array:
        """`ln q(x, x + delta)` up to a constant, for the score. `z` is the draw that gave it."""
        raise NotImplementedError

    # A scheme may change these.

    def _extra(self, x: Point, params: Any) -> Any:
        """What else to compute once at each point, such as the drift."""
        return None

    def _rule(self, ratio: Array) -> Array:
        """The probability of accepting."""
        return jnp.minimum(1, ratio)

    def _accepts(self, u: Array, alpha: Array, possible: Array) -> Array:
        # `u < alpha`. XLA stores a quotient once, but would repeat a comparison for each use.
        return u / jnp.where(possible, alpha, 0) < 1

    def _allowed(self, here: Site, z: Point) -> Any:
        """Whether the draw proposes anything. If not, the step is a rejection."""
        return True

    def _estimators(self) -> tuple[str, ...]:
        """The gradients that hold on this model."""
        return self._gradients

    def _check(self, params: Any) -> None:
        """Raise or warn about concrete parameters that the scheme cannot serve."""

    def _sound(self, params: Any) -> Any:
        """Whether the scheme can serve these parameters, as a traced value."""
        return self.dt > 0

    # The ensembles use these.

    def _check_point(self, name: str, shape: tuple[int, ...], remedy: str) -> None:
        check_point(self.model, name, shape, remedy)

    def _draws(self, dtype: Any) -> _noise.Noise:
        return _noise.Noise(point_shape(self.model), dtype)

    def _staged(self, x: Any, leaves: list[Array], rebuild: Rebuild) -> Self:
        """This step in the float type of x, with the user's functions traced."""
        with jax.ensure_compile_time_eval():
            dt = jnp.asarray(self.dt, x.dtype)
        return replace(self, model=stage_model(self.model, x, leaves, rebuild), dt=dt)

    def _site(self, x: Point, params: Any) -> Site:
        tensor = diffusivity_at(self.model, x, params)
        return Site(
            x,
            _tensor.square_root(self._variance * self.dt * tensor),
            None if self.model.log_density is None else log_density_at(self.model, x, params),
            self._extra(x, params),
        )

    def _advance(
        self, here: Site, z: Point, u: Array, params: Any, estimator: Estimator | None = None
    ) -> Move:
        """The deterministic update from state and noise. An estimator makes it differentiable."""
        if estimator is not None:
            return estimators.advance(self, here, z, u, params, estimator)
        delta = self._propose(here, z, params)
        y, sign = fold(self.model.domain, here.x + delta)
        there = self._site(y, params)
        alpha = self._rule(self._ratio(here, there, z, delta, sign))
        allowed, free = self._allowed(here, z), usable(there)
        accepted = self._accepts(u, alpha, allowed & free)
        return Move(select(accepted, there, here), accepted, delta, allowed & ~free)


@jax.jit(static_argnums=1)
def _one(call: Any, estimator: Estimator | None = None) -> tuple[Array, Array]:
    step, words, x, params = call
    noise = step._draws(x.dtype)
    hashes = _noise.streams(words, noise.n_streams)
    z, u = noise.unpack(noise.pack(lambda i: hashes[:, i]))
    move = step._advance(start.site(step, x, params), z, u, params, estimator)
    return move.site.x, move.masked


def _pathwise(call: Any) -> Array:
    step = estimators.checked(call[0], "pathwise")
    x, masked = _one((step, *call[1:]), Estimator("pathwise"))
    return spoil(x, masked | jnp.any(jnp.isnan(x)), call)


_take = with_rule(lambda call: _one(call)[0], autodiff_of(_pathwise))
