"""Advection around any scheme, by Strang splitting."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmh._derivatives import refuse
from jaxmh._pytree import replace, select
from jaxmh._staging import Rebuild, Staged
from jaxmh.domain import clip, fold
from jaxmh.model import Point, as_field, shaped
from jaxmh.schemes.base import Step
from jaxmh.schemes.state import Estimator, Move, Site, usable


class WithFlow(Step):
    """It holds the model and dt itself, where the ensembles look for them."""

    _static = ("order", "_name", "_ideal_acceptance")

    def __init__(self, step: Step, velocity: Callable[[Any, Any], Any]) -> None:
        if not isinstance(step, Step):
            raise TypeError(f"step must be a step, as from jaxmh.metropolis(...), not {step!r}.")
        self.model, self.dt, self.scheme = step.model, step.dt, replace(step, model=None, dt=None)
        self.velocity = as_field("velocity", velocity)
        self.order, self._name = min(step.order, 1.0), f"with_flow of {step._name}"
        self._ideal_acceptance = step._ideal_acceptance

    @property
    def _diffusion(self) -> Step:
        return replace(self.scheme, model=self.model, dt=self.dt)

    def _estimators(self) -> tuple[str, ...]:
        return self._diffusion._estimators()

    def _check(self, params: Any) -> None:
        self._diffusion._check(params)

    def _sound(self, params: Any) -> Any:
        return self._diffusion._sound(params)

    def _site(self, x: Point, params: Any) -> Site:
        return self._diffusion._site(x, params)

    def _staged(self, x: Any, leaves: list[Array], rebuild: Rebuild) -> Self:
        def at(x: Point, leaves: list[Array]) -> Point:
            velocity = self.velocity(x, rebuild(leaves))
            return shaped("velocity", velocity, x.shape, x, "Return one number for each axis.")

        step = self._diffusion._staged(x, leaves, rebuild)
        changes = {"model": step.model, "dt": step.dt, "scheme": replace(step, model=None, dt=None)}
        return replace(self, velocity=Staged("velocity", at, x, leaves), **changes)

    def _carry(self, here: Site, params: Any) -> Move:
        """Half a step of the flow by RK4. It slides along a wall, and stops short of a mask."""
        box, h = self.model.domain, self.dt / 2

        def slope(delta: Any) -> Point:
            return self.velocity(fold(box, clip(box, here.x + delta))[0], params)

        a = slope(0)
        b = slope(h / 2 * a)
        c = slope(h / 2 * b)
        end = clip(box, here.x + h / 6 * (a + 2 * b + 2 * c + slope(h * c)))
        y = fold(box, end)[0]
        # The second look keeps the derivatives of a masked point out of the gradient.
        free = usable(stop_gradient(self._site(y, params)))
        there = self._site(jnp.where(free, y, here.x), params)
        return Move(there, free, select(free, end - here.x, 0 * here.x), ~free)

    def _advance(
        self, here: Site, z: Point, u: Array, params: Any, estimator: Estimator | None = None
    ) -> Move:
        if estimator is not None and estimator.name == "score":
            refuse(
                self.dt * self.velocity(stop_gradient(here.x), params),
                'gradient="score" does not hold for a parameter of the flow, or for dt. On a '
                'smooth model use gradient="hybrid" or "pathwise"; else close over that parameter.',
            )
        before = self._carry(here, params)
        move = self._diffusion._advance(before.site, z, u, params, estimator)
        after = self._carry(move.site, params)
        return move._replace(
            site=after.site,
            delta=before.delta + move.delta + after.delta,
            masked=move.masked | ((before.masked | after.masked) & (estimator is not None)),
        )


def with_flow(step: Step, velocity: Callable[[Any, Any], Any]) -> Step:
    """Add advection: half a step of the flow by RK4, the step itself, and the other half.

    rho stays exact if `div(rho v) = 0` and the flow runs along every wall and mask, up to the
    error of RK4. The flow never carries a path through a wall or into a mask.

    Args:
        step: A scheme's step.
        velocity: `v(x, params)`, shaped like x.

    Example:
        >>> still = jaxmh.metropolis(jaxmh.Model(lambda x, p: 1e-6), dt=0.5)
        >>> round(float(jaxmh.with_flow(still, lambda x, p: 4.0)(jax.random.key(0), 0.0)), 1)
        2.0
    """
    return WithFlow(step, velocity)
