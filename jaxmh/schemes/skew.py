"""Skew Brownian motion at the interfaces of a layered line."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.typing import ArrayLike

from jaxmh import _checks, fields
from jaxmh._derivatives import graft
from jaxmh._pytree import is_traced, select
from jaxmh.domain import Box, fold
from jaxmh.model import Model, Point
from jaxmh.schemes.base import Step
from jaxmh.schemes.state import Estimator, Move, Site, usable

_APART = 3.0  # Steps between two interfaces. One step in 400 that starts on one reaches the other.
_PROBES = 64  # Points in each layer at which the model is checked.


class Layers(NamedTuple):
    """The layers, with one more at each end: what lies beyond the mirror, or beyond the seam."""

    edges: Array
    root: Array
    log_weight: Array  # ln(rho sqrt(D)): -inf for a mask, which then reflects.


class Skew(Step):
    order = np.inf
    _name = "skew"
    _static = ("interfaces", "ends")
    _gradients = ("score",)

    def __init__(self, model: Model, dt: ArrayLike, interfaces: Any) -> None:
        super().__init__(model, dt)
        if model.dim is not None:
            raise ValueError(f"skew needs a scalar x, not dim = {model.dim}. Use jaxmh.metropolis.")
        box, given = model.domain or Box(-np.inf, np.inf), _checks.real("interfaces", interfaces)
        if is_traced((given, box)):
            raise TypeError("skew needs interfaces and a Box that are not traced: close over them.")
        low, high = float(box.lower), float(box.upper)
        inner = given[(given > low) & (given < high)]
        if given.ndim > 1 or not inner.size or not np.all((given >= low) & (given <= high)):
            raise ValueError(f"interfaces must list positions inside {box}, not {interfaces}.")
        self.interfaces, self.ends = tuple(np.unique(inner).tolist()), (low, high)

    def _probe(self, shares: np.ndarray, params: Any) -> Site:
        """The model at these shares of each layer. An endless one is probed over 1,000 steps."""
        knots, (low, high) = np.array(self.interfaces), self.ends
        x = jnp.asarray(knots[:-1, None] + np.diff(knots)[:, None] * shares, self.dt.dtype)
        size = jax.vmap(lambda x: self._site(x, params).root)(jnp.asarray(knots, x.dtype))
        size = stop_gradient(jnp.max(jnp.where(size > 0, size, 0)))
        far = jnp.where(size > 0, size, 1) * 1000 ** (2 * shares - 1) + 1e-5 * np.abs(knots).max()
        first = knots[0] - (far if np.isinf(low) else (knots[0] - low) * shares)
        last = knots[-1] + (far if np.isinf(high) else (high - knots[-1]) * shares)
        x = jnp.vstack([first, x, last]).astype(x.dtype)
        return jax.vmap(jax.vmap(lambda x: self._site(x, params)))(x)

    def _values(self, shares: np.ndarray, params: Any) -> tuple[Array, Array]:
        sites = self._probe(shares, params)
        free = jax.vmap(jax.vmap(usable))(sites)
        root = jnp.where(free, sites.root, 1)
        log_density = 0 if sites.log_density is None else sites.log_density
        return root, jnp.where(free, log_density + jnp.log(root), -jnp.inf)

    def _layers(self, params: Any) -> Layers:
        values = jnp.stack(self._values(np.array([0.5]), params))[..., 0]
        knots, (low, high) = self.interfaces, self.ends
        outer = jnp.array([2 * low - knots[0], 2 * high - knots[-1]], values.dtype)
        beyond = values[:, np.array([1, -2])]
        if self.model.domain is not None and self.model.domain.periodic:
            images = jnp.array([knots[-1] - (high - low), knots[0] + (high - low)], values.dtype)
            outer, beyond = select(
                jnp.any(values[:, 0] != values[:, -1]),  # Then the seam is an interface.
                (jnp.array(self.ends, values.dtype), values[:, np.array([-1, 0])]),
                (images, beyond[:, ::-1]),
            )
        edges = jnp.hstack([outer[0], jnp.array(knots, values.dtype), outer[1]])
        return Layers(edges, *jnp.hstack([beyond[:, :1], values, beyond[:, 1:]]))

    def _is_constant(self, params: Any) -> Array:
        values = jnp.stack(self._values((np.arange(_PROBES) + 0.5) / _PROBES, params))
        same = jnp.isclose(values[0], values[0, :, :1], 1e-5, 0)
        return jnp.all(same & jnp.isclose(values[1], values[1, :, :1], 1e-6, 1e-5), axis=1)

    def _sound(self, params: Any) -> Array:
        return super()._sound(params) & jnp.all(self._is_constant(params))

    def _check(self, params: Any) -> None:
        constant, layers = jax.device_get(_inspect(self, params))
        bounds = (self.ends[0], *self.interfaces, self.ends[1])
        for i in np.flatnonzero(~constant)[:1]:
            raise ValueError(
                f"skew needs a layered model, but D or rho varies between {bounds[i]:g} and "
                f"{bounds[i + 1]:g}. List every jump in interfaces, the rim of a mask too, or use "
                "jaxmh.metropolis."
            )
        steps = np.diff(layers.edges) / layers.root[1:-1]
        steps = np.where(np.isfinite(layers.log_weight[1:-1]), steps, np.inf)
        if steps.min() < _APART:
            i, longest = steps.argmin(), float(self.dt) * (steps.min() / (_APART + 1)) ** 2
            _checks.warn(
                f"A step can reach two interfaces, or one and its image, across the layer from "
                f"{bounds[i]:g} to {bounds[i + 1]:g}: skew is not exact. Try dt = {longest:.1g}."
            )

    def _advance(
        self, here: Site, z: Point, u: Array, params: Any, estimator: Estimator | None = None
    ) -> Move:
        """In units of each layer's own step, the distance to an interface is a Brownian motion."""
        edges, roots, weights = self._layers(params)
        x = here.x

        def local(table: Array, shift: int) -> Array:
            rows = table[shift : shift + len(self.interfaces) + 1]
            return fields.layers(stop_gradient(x), self.interfaces, rows)

        root, below, above = local(roots, 1), local(edges, 0), local(edges, 1)

        def bridge(y: Array) -> list[Array]:
            """The chances that the way to `y` has touched the edge below, and the one above."""
            ends = [jnp.where(jnp.isinf(e), x + 99 * root, e) for e in (below, above)]
            logs = [-2 * ((x - e) / root) * ((y - e) / root) for e in stop_gradient(ends)]
            return [jnp.exp(jnp.where(log < 0, log, 0)) for log in logs]

        down, up = bridge(x + root * z)
        total = jnp.maximum(1, down + up)
        upper, hit = u * total >= down, u * total < down + up
        edge = jnp.where(hit, jnp.where(upper, above, below), stop_gradient(x))
        other = [jnp.where(upper, local(a, 2), local(a, 0)) for a in (roots, weights)]
        odds = other[1] - local(weights, 1)
        # Given the hit, what is left of u is a fresh uniform.
        rest = jnp.where(upper, (u * total - down) / up, u * total / down)
        crosses = hit & (rest < jax.nn.sigmoid(odds))
        new_root = jnp.where(crosses, other[0], root)
        distance = jnp.where(upper == crosses, 1, -1) * jnp.abs((x - edge) / root + z)
        free = stop_gradient(jnp.where(hit, edge + new_root * distance, x + root * z))
        y, _ = fold(self.model.domain, free)
        move = Move(self._site(y, params), jnp.asarray(True), free - x, jnp.asarray(False))
        if estimator is None:
            ends = [fold(self.model.domain, end)[0] for end in (below, above)]
            hits = hit & ~upper, hit & upper
            return move._replace(touches=tuple(zip(ends, (down, up), hits, strict=True)))
        way = jnp.where(upper, edge - x, x - edge) / root + jnp.abs(free - edge) / new_root
        way = jnp.where(hit, way, (free - x) / root)
        side = jax.nn.log_sigmoid(jnp.where(crosses, odds, -odds))
        missed = jnp.log1p(-jnp.where(hit, 0, jnp.minimum(sum(bridge(free)), 1 - 1e-6)))
        log_q = (
            -way * way / 2 - jnp.log(new_root) + jnp.where(hit & jnp.isfinite(odds), side, missed)
        )
        return move._replace(weight=graft(jnp.ones_like(log_q), log_q))


@jax.jit
def _inspect(step: Skew, params: Any) -> tuple[Array, Layers]:
    return step._is_constant(params), step._layers(params)


def skew(model: Model, dt: ArrayLike, interfaces: ArrayLike | Sequence[float]) -> Step:
    """Exact steps for a layered line, while a step reaches one interface at most.

    A path that touches an interface, as the Brownian bridge tells, goes on to either side in
    proportion to `rho sqrt(D)` there. It warns if `dt` lets a step reach two.

    Args:
        model: A model of a scalar x, whose D and rho are constant between the interfaces. That is
            checked at 64 points in each layer.
        dt: The time step.
        interfaces: Every position where D or rho jumps. A periodic seam need not be listed.

    Example:
        >>> model = jaxmh.Model(lambda x, p: jnp.where(x < 0, 1.0, 9.0))
        >>> step = jaxmh.skew(model, dt=100.0, interfaces=[0.0])
        >>> x = jaxmh.simulate(step, jax.random.key(0), 0.0, n_steps=1, n_paths=10**5).x
        >>> round(float(jnp.mean(x > 0)), 2)
        0.75
    """
    return Skew(model, dt, interfaces)
