"""When paths first reach a target."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxmh import _noise, _tensor
from jaxmh._derivatives import with_rule
from jaxmh._pytree import is_float
from jaxmh._staging import Staged
from jaxmh.domain import clip
from jaxmh.ensemble.run import check_memory, run
from jaxmh.ensemble.setup import Schedule, Setup, warn_if_rarely_accepted
from jaxmh.ensemble.walk import State, Walk, acceptance, is_lost, over_paths
from jaxmh.schemes.base import Step
from jaxmh.schemes.state import Move, Site, usable

_BRIDGE = np.uint32(3)  # The purpose of the bridge's own uniforms.


class Passage(NamedTuple):
    """The result of `first_passage`.

    Attributes:
        time: The middle of the step in which each path arrived, 0 if it started there, and `inf`
            if it never did. So the mean is infinite unless all have arrived.
        x: Where each path was at the end of that step, or of the run. If the bridge caught it,
            that is a little short of the target.
        arrived: Which paths arrived.
    """

    time: Float[Array, " paths"]
    x: Float[Array, "paths *dim"]
    arrived: Bool[Array, " paths"]


class Arrivals(Walk):
    """Its record is each path's time of arrival, its position then, and the steps taken."""

    target: Staged

    def open_record(self, site: Site) -> Any:
        gap = over_paths(self.target)(site.x)
        time = jnp.where(is_lost(site) | jnp.isnan(gap), jnp.nan, jnp.where(gap > 0, jnp.inf, 0))
        return time.astype(site.x.dtype), site.x, np.int32(0)

    def keep(self, state: State, move: Move, n: Array, paths: Array) -> Any:
        time, x, _ = state.record
        key = _noise.streams(self.words, 1, _BRIDGE)[:, 0]
        u = _noise.uniform(_noise.threefry(key, paths, n.astype(np.uint32))[0])
        chance = over_paths(functools.partial(self._chance, n))(
            state.site, move._replace(weight=None)
        )
        now = jnp.where(u < chance, (n.astype(x.dtype) + 0.5) * self.step.dt, jnp.inf)
        now, waiting = jnp.where(jnp.isnan(chance), jnp.nan, now), time == jnp.inf
        return jnp.where(waiting, now, time), jnp.where(waiting, move.site.x, x), n + 1

    def _chance(self, n: Array, here: Site, move: Move) -> Array:
        """That the step touched the target.

        A step that a wall or a mask turned back has been there: the target may lie on either.
        """
        box = self.step.model and self.step.model.domain
        start, end = self.target(here.x), self.target(move.site.x)
        tried = self.target(clip(box, here.x + move.delta, seams=True))
        moved = (move.accepted | move.masked) & ~jnp.isnan(tried)
        nearest = jnp.where(move.accepted, jnp.minimum(end, tried), tried)

        # The slope that counts is the one near the target, and so is D: it may jump on the way.
        near = jnp.where(end < start, move.site.x, here.x)
        slope = jax.grad(self.target)(near)
        scale = jnp.max(jnp.abs(slope))
        direction, foot = slope / scale, near
        for _ in range(2):  # Newton's steps towards g = 0.
            gap = self.target(foot) / scale
            foot = clip(box, foot - gap * direction / jnp.sum(direction**2), seams=True)
        rim = self.step._site(foot + (near - foot) / 100, self.params_at(n + 0.5))

        def in_steps(gap: Array, site: Site) -> Array:
            roots = site.root, jnp.where(usable(rim), rim.root, site.root)
            squares = [jnp.sum(_tensor.times(root.T, direction) ** 2) for root in roots]
            return gap / scale * (lax.rsqrt(squares[0]) + lax.rsqrt(squares[1])) / 2

        bridge = jnp.exp(-2 * in_steps(start, here) * in_steps(nearest, move.site))
        chance = jnp.where(nearest > 0, jnp.where(jnp.isnan(bridge), 0, bridge), 1)
        for edge, likely, hit in move.touches:  # What the step has decided is not drawn again.
            given = jnp.where(hit, 1, (chance - likely) / jnp.maximum(1 - likely, 1e-6))
            chance = jnp.where((self.target(edge) <= 0) & (nearest > 0), given, chance)
        return jnp.where(end > 0, chance * moved, jnp.where(jnp.isnan(end), jnp.nan, 1))

    def is_over(self, state: State) -> Array:
        return ~jnp.any(state.record[0] == jnp.inf)

    def finish(self, state: State, live: Array) -> tuple[Any, None]:
        time, x, taken = state.record
        passage = Passage(time, jnp.moveaxis(x, -1, 0), jnp.isfinite(time))
        return (passage, acceptance(state, taken)), None


def first_passage(
    step: Step | Callable[..., Any],
    key: Array,
    x0: ArrayLike,
    params: Any = None,
    *,
    target: Callable[[Any], Any],
    n_steps: int,
    n_paths: int | None = None,
    schedule: Schedule | None = None,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> Passage:
    """Follow the paths of `simulate` until each has reached a target.

    A crossing within a step from x to y is caught by the Brownian bridge, with probability
    `exp(-g(x) g(y) / (dt grad g . D grad g))`, where `1 / sqrt(D)` is averaged between the path and
    the target, so that D may jump there. It stops when all have arrived, so a generous
    `n_steps` costs nothing. The arguments not listed here are those of `simulate`.

    Args:
        target: A smooth function `g(x)`, positive until the path has arrived.
        n_steps: The most steps to take.

    Example:
        >>> step = jaxmh.metropolis(jaxmh.Model(lambda x, p: 0.5), dt=0.01)
        >>> passage = jaxmh.first_passage(
        ...     step, jax.random.key(0), 0.0, target=lambda x: 1 - x**2, n_steps=10**6, n_paths=9999
        ... )
        >>> round(float(passage.time.mean()), 1)
        1.0
    """
    setup = Setup(step, key, x0, params, n_steps, n_paths, schedule, progress, mesh)
    staged = setup.stage("target", target)
    if [(result.shape, is_float(result)) for result in staged.results] != [((), True)]:
        raise ValueError(
            "target must return one float that is positive until the path has arrived, such as "
            f"`1 - x` for `x > 1`, but it returns {', '.join(map(str, staged.results))}."
        )
    walk = setup.walk(Arrivals, target=staged)
    numbers = math.prod(setup.point.shape) + 3
    job = setup.job._replace(path_bytes=numbers * setup.point.dtype.itemsize)
    check_memory(job, "Use fewer paths.")

    def no_rule(*_: Any) -> Any:
        raise ValueError(
            "A sampled passage time is a step function of the parameters, with derivative 0. "
            "Differentiate jaxmh.analysis.mean_first_passage_time instead."
        )

    passage, accepted = with_rule(lambda walk: run(walk, job)[0], no_rule)(walk)
    warn_if_rarely_accepted(walk.step, accepted)
    return passage
