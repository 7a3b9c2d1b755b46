"""The frame that moves with all switches, so that no point which rides in it ever crosses one.

With a dot for the derivative in a parameter, and lengths in units of `reach`, its velocity is

    V(y) = - sum_i (g_i_dot grad g_i / g_i^2)  /  (sum_i |grad g_i|^2 / g_i^2  +  1)

On each switch that is the switch's own velocity. The code forms the shift `V dtheta` instead, with
`g_i(theta) - g_i(theta_0)` for `g_i_dot`. Its value is 0, and JAX finds V from it in either mode.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmh._support.derivatives import with_tangent_of
from jaxmh._support.field import Point
from jaxmh._support.pytrees import Pytree
from jaxmh.engine.staging import Staged
from jaxmh.switches.facts import Switch
from jaxmh.switches.finder import Finder

_MOST_WRITTEN_OUT = 3  # Up to so many axes each get their own derivative, which vectorises.
_NEAREST = 4  # In rounding errors of `reach`. A point that is nearer to a switch counts as so near.


class Frame(Pytree):
    """Some switches, as functions of `(x, inputs)`. The inputs are what is differentiated."""

    switches: Staged  # It gives each switch's g, with the clearances of its shapes.
    inputs: Any
    reach: Point  # For each axis, the distance over which the frame's velocity dies away.
    strengths: list[Any]  # A factor on each switch's weight. With 0 it is left out.

    def shift(self, y: Point) -> Point:
        """0, with the derivative V(y). y itself must carry no derivative in the inputs."""
        fixed = lax.stop_gradient(self.inputs)
        still, along_axes = self._with_slopes(lambda y: self.switches(y, fixed), y)
        moved, pull, total = self.switches(y, self.inputs), jnp.zeros_like(y), 1.0
        for i, (strength, (g, clearances)) in enumerate(zip(self.strengths, still, strict=True)):
            slopes = [each[i][0] for each in along_axes]
            steepness = sum(map(jnp.abs, slopes))
            size = jnp.abs(g) + _NEAREST * float(jnp.finfo(y.dtype).eps) * steepness
            counts = (size > 0) & (size < jnp.inf)
            # This is 1 / size with its slope, but with no square that small units would overflow.
            unit = lax.stop_gradient(jnp.where(counts, 1 / size, 0))
            inverse = unit * (2 - jnp.where(counts, size, 0) * unit)
            slopes = [jnp.where(counts, slope, 0) * inverse for slope in slopes]
            weight = sum(slope * slope for slope in slopes)
            for to_kink, room in clearances:
                # The switch fades out towards the shape's kinks, and leaves a weight at rest.
                ratio = weight * (to_kink / jnp.min(self.reach)) ** 2
                total += jnp.mean(strength / (1 + ratio)) * (jnp.min(self.reach) / room) ** 2
                strength = strength * ratio / (1 + ratio)
            change = strength * inverse * jnp.where(counts, moved[i][0] - g, 0)
            pull += jnp.stack([jnp.sum(change * slope) for slope in slopes]).reshape(y.shape)
            total += jnp.sum(strength * weight)
        return -self.reach * pull / total

    def ride(self, y: Point) -> tuple[Point, Array]:
        """y with the tangent V(y), and the logarithm of its Jacobian, with the tangent `div V`."""
        y = lax.stop_gradient(y)
        shift, slopes = self._with_slopes(self.shift, y)
        divergence: Any = sum(
            each.ravel()[k] / self.reach.ravel()[k] for k, each in enumerate(slopes)
        )
        return with_tangent_of(y, shift), with_tangent_of(jnp.zeros((), y.dtype), divergence)

    def shifts(self, points: Array) -> Array:
        """`shift` for an array of points."""
        each = lax.stop_gradient(points).reshape(-1, *self.reach.shape)
        found = jax.vmap(self.shift)(each).reshape(points.shape)
        return with_tangent_of(jnp.zeros_like(found), found)

    def _with_slopes(self, function: Callable[[Point], Any], y: Point) -> tuple[Any, list[Any]]:
        """`function(y)`, and its change over `reach` along each axis."""
        axes = np.eye(y.size, dtype=y.dtype).reshape(y.size, *y.shape)
        if y.size == 1:
            value, slope = jax.jvp(function, (y,), (self.reach,))
            return value, [slope]
        if y.size <= _MOST_WRITTEN_OUT:
            value, along = jax.linearize(function, y)
            return value, [along(self.reach * axis) for axis in axes]
        each = jax.vmap(lambda axis: jax.jvp(function, (y,), (self.reach * axis,)), 0, (None, 0))
        value, slopes = each(axes)
        return value, [jax.tree.map(lambda a, k=k: a[k], slopes) for k in range(y.size)]


def frame_of(
    finder: Finder, switches: list[Switch], inputs: Any, reach: Point, **others: Any
) -> Frame:
    """The frame of these switches. `others` holds the finder's further arguments."""

    def at(x: Point, inputs: Any) -> list[Any]:
        arguments = {"x": x, "inputs": inputs, **others}
        values = [side.g for side in finder.sides(switches, arguments)]
        both = list(zip(values, finder.clearances(switches, arguments), strict=True))
        return jax.tree.map(functools.partial(jnp.asarray, dtype=x.dtype), both)

    return Frame(Staged("a switch", at, reach, inputs), inputs, reach, [1.0] * len(switches))
