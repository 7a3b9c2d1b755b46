"""Skew Brownian motion on a line whose D and rho are constant between interfaces.

With `s = sqrt(2 D dt)` in each layer, the distance to an interface e, in units of s, is a Brownian
motion. A step from x, with `y' = x + s z`, has touched e with the bridge's probability

    P(touch) = min(1, exp(-2 (x - e) (y' - e) / s^2))

If it has not, it ends at y'. If it has, it ends at the distance `|y' - e| s_side / s` from e, on a
side that is drawn in proportion to `rho sqrt(D)`. That is exact while a step reaches one
interface at most, so there is no test of acceptance.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmh import fields
from jaxmh._support import checks
from jaxmh._support.compiling import compiled
from jaxmh._support.extremes import maximum, minimum
from jaxmh._support.pytrees import is_traced, static, tree_where
from jaxmh.domain import Box
from jaxmh.model import Model, Point
from jaxmh.schemes.proposal import Medium, Proposed, RestrictedProposal, Site, Touch

# In step lengths. One in 400 of the steps that start on one interface of such a layer reaches the
# other.
_THINNEST_LAYER = 3.0
_PROBES = 64  # Points in each layer at which the model is checked.
_OUT_OF_REACH = 99  # In step lengths. It stands in for the distance to an interface at infinity.


class Layers(NamedTuple):
    """The layers, and one more at each end: the image beyond a wall or a periodic seam."""

    edges: Array
    scale: Array
    log_weight: Array  # ln(rho sqrt(D)): -inf for a mask, which then reflects.


class Choices(NamedTuple):
    """The discrete decisions of one step, on which its density depends."""

    touched: Array
    upper: Array  # Whether the interface in question is the one above x.
    crossed: Array


class Surroundings(NamedTuple):
    """The layer that holds x. Each triple lists the layer below, that layer, and the one above."""

    x: Array
    below: Array
    above: Array
    scales: tuple[Array, ...]
    log_weights: tuple[Array, ...]

    def touch_probabilities(self, y: Array) -> tuple[Array, Array]:
        """The probabilities that a bridge from x to y touches the lower and the upper interface."""

        def bridge(edge: Array) -> Array:
            scale = self.scales[1]
            edge = stop_gradient(jnp.where(jnp.isinf(edge), self.x + _OUT_OF_REACH * scale, edge))
            exponent = -2 * ((self.x - edge) / scale) * ((y - edge) / scale)
            return jnp.exp(jnp.where(exponent < 0, exponent, 0))

        return bridge(self.below), bridge(self.above)

    def log_odds(self, upper: Array) -> Array:
        """The log odds that a path which has touched an interface ends on its far side."""
        return jnp.where(upper, self.log_weights[2], self.log_weights[0]) - self.log_weights[1]

    def after(self, choices: Choices) -> tuple[Array, Array]:
        """The interface that was touched (or x itself), and the scale where the path ends."""
        edge = jnp.where(choices.upper, self.above, self.below)
        beyond = jnp.where(choices.upper, self.scales[2], self.scales[0])
        return (
            jnp.where(choices.touched, edge, stop_gradient(self.x)),
            jnp.where(choices.crossed, beyond, self.scales[1]),
        )


class Skew(RestrictedProposal):
    interfaces: tuple[float, ...] = static()
    ends: tuple[float, float] = static()

    order = math.inf
    continuous = False

    def __init__(self, model: Model, interfaces: Any) -> None:
        if model.dim is not None:
            raise ValueError(f"skew needs a scalar x, not dim = {model.dim}. Use jaxmh.metropolis.")
        box, given = model.domain or Box(-np.inf, np.inf), checks.real("interfaces", interfaces)
        if is_traced((given, box)):
            raise TypeError("skew needs interfaces and a Box that are not traced: close over them.")
        low, high = float(box.lower), float(box.upper)
        inner = given[(given > low) & (given < high)]
        if given.ndim > 1 or not inner.size or not np.all((given >= low) & (given <= high)):
            raise ValueError(f"interfaces must list positions inside {box}, not {interfaces}.")
        self.interfaces, self.ends = tuple(np.unique(inner).tolist()), (low, high)

    def sample(self, medium: Medium, site: Site, z: Point, u: Array) -> Proposed:
        around = self._surroundings(medium, site.x)
        x, scale = site.x, around.scales[1]
        down, up = around.touch_probabilities(x + scale * z)
        u = u * maximum(1, down + up)
        upper, touched = u >= down, u < down + up
        # Given the touch, what is left of u is a fresh uniform.
        rest = jnp.where(upper, (u - down) / up, u / down)
        choices = Choices(touched, upper, touched & (rest < jax.nn.sigmoid(around.log_odds(upper))))
        edge, new_scale = around.after(choices)
        distance = jnp.where(upper == choices.crossed, 1, -1) * jnp.abs((x - edge) / scale + z)
        y = jnp.where(touched, edge + new_scale * distance, x + scale * z)
        touches = (
            Touch(medium.fold(around.below)[0], down, touched & ~upper),
            Touch(medium.fold(around.above)[0], up, touched & upper),
        )
        return Proposed(y, y - x, touches=touches, choices=choices)

    def log_q(self, medium: Medium, site: Site, move: Proposed) -> Array:
        """The normal density of the way travelled, times the probability of the choices."""
        around, (touched, upper, crossed) = self._surroundings(medium, site.x), move.choices
        x, y, scale = site.x, move.point, around.scales[1]
        edge, new_scale = around.after(move.choices)
        by_edge = jnp.where(upper, edge - x, x - edge) / scale + jnp.abs(y - edge) / new_scale
        way = jnp.where(touched, by_edge, (y - x) / scale)
        log_odds = around.log_odds(upper)
        side = jax.nn.log_sigmoid(jnp.where(crossed, log_odds, -log_odds))
        either = minimum(sum(around.touch_probabilities(y)), 1 - 1e-6)
        untouched = jnp.log1p(-jnp.where(touched, 0, either))
        choice = jnp.where(touched & jnp.isfinite(log_odds), side, untouched)
        return -way * way / 2 - jnp.log(new_scale) + choice

    def holds(self, medium: Medium) -> Array:
        return jnp.all(self._is_constant(medium))

    def check(self, medium: Medium) -> None:
        constant, layers = jax.device_get(_inspect(self, medium))
        bounds = (self.ends[0], *self.interfaces, self.ends[1])
        if not constant.all():
            i = int(np.argmin(constant))
            raise ValueError(
                f"skew needs a layered model, but D or rho varies between {bounds[i]:g} and "
                f"{bounds[i + 1]:g}. List every jump in interfaces, the rim of a mask too, or use "
                "jaxmh.metropolis."
            )
        steps = np.diff(layers.edges) / layers.scale[1:-1]
        steps = np.where(np.isfinite(layers.log_weight[1:-1]), steps, np.inf)
        if steps.min() < _THINNEST_LAYER:
            i, longest = (
                steps.argmin(),
                float(medium.dt) * (steps.min() / (_THINNEST_LAYER + 1)) ** 2,
            )
            checks.warn(
                f"A step can reach two interfaces, or one and its image, across the layer from "
                f"{bounds[i]:g} to {bounds[i + 1]:g}: skew is not exact. Try dt = {longest:.1g}."
            )

    def _surroundings(self, medium: Medium, x: Array) -> Surroundings:
        layers = self._layers(medium)

        def at_x(table: Array, shift: int) -> Array:
            rows = table[shift : shift + len(self.interfaces) + 1]
            return fields.layers(stop_gradient(x), self.interfaces, rows)

        return Surroundings(
            x,
            at_x(layers.edges, 0),
            at_x(layers.edges, 1),
            tuple(at_x(layers.scale, shift) for shift in range(3)),
            tuple(at_x(layers.log_weight, shift) for shift in range(3)),
        )

    def _layers(self, medium: Medium) -> Layers:
        values = jnp.stack(self._probe(medium, np.array([0.5])))[..., 0]
        knots, (low, high) = self.interfaces, self.ends
        outer = jnp.array([2 * low - knots[0], 2 * high - knots[-1]], values.dtype)
        beyond = values[:, np.array([1, -2])]
        if medium.model.domain is not None and medium.model.domain.periodic:
            images = jnp.array([knots[-1] - (high - low), knots[0] + (high - low)], values.dtype)
            outer, beyond = tree_where(
                jnp.any(values[:, 0] != values[:, -1]),  # Then the seam is an interface.
                (jnp.array(self.ends, values.dtype), values[:, np.array([-1, 0])]),
                (images, beyond[:, ::-1]),
            )
        edges = jnp.hstack([outer[0], jnp.array(knots, values.dtype), outer[1]])
        return Layers(edges, *jnp.hstack([beyond[:, :1], values, beyond[:, 1:]]))

    def _is_constant(self, medium: Medium) -> Array:
        """For each layer, whether D and rho are the same at all of the points that are probed."""
        scale, log_weight = self._probe(medium, (np.arange(_PROBES) + 0.5) / _PROBES)
        same = jnp.isclose(scale, scale[:, :1], 1e-5, 0)
        return jnp.all(same & jnp.isclose(log_weight, log_weight[:, :1], 1e-6, 1e-5), axis=1)

    def _probe(self, medium: Medium, shares: np.ndarray) -> tuple[Array, Array]:
        """The scale and the log weight at these fractions of the way through each layer.

        An unbounded layer is probed from a thousandth of a step length up to a thousand.
        """
        knots, (low, high), dtype = np.array(self.interfaces), self.ends, medium.dt.dtype
        site = jax.vmap(lambda x: self.site(medium, x))
        step = site(jnp.asarray(knots, dtype)).scale
        step = stop_gradient(jnp.max(jnp.where(step > 0, step, 0)))
        far = jnp.where(step > 0, step, 1) * jnp.asarray(1000 ** (2 * shares - 1), dtype)
        far += 1e-5 * float(np.abs(knots).max())
        rows = [
            self.interfaces[0] - (far if np.isinf(low) else (knots[0] - low) * shares),
            knots[:-1, None] + np.diff(knots)[:, None] * shares,
            self.interfaces[-1] + (far if np.isinf(high) else (high - knots[-1]) * shares),
        ]
        sites = jax.vmap(site)(jnp.vstack([jnp.asarray(row, dtype) for row in rows]))
        is_open = jax.vmap(jax.vmap(lambda site: site.is_open))(sites)
        scale = jnp.where(is_open, sites.scale, 1)
        log_density = 0 if sites.log_density is None else sites.log_density
        return scale, jnp.where(is_open, log_density + jnp.log(scale), -jnp.inf)


@compiled
def _inspect(skew: Skew, medium: Medium) -> tuple[Array, Layers]:
    return skew._is_constant(medium), skew._layers(medium)
