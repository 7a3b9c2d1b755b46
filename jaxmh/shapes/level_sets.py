"""The signed distance from the zeros of any smooth function F, by Newton's method.

At a point p, let n be the direction of F's gradient, K its Hessian over that gradient's length, and
P the projection along the surface. With `g = n . (x - p)`, the matrix `B = g P K P` holds g times
the curvatures. The foot of x is a local minimum of the distance if `I + B` is positive, and the
distance's own Hessian is then `B (I + B)^-1 / g`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import eval_jaxpr

from jaxmh._support import tensors
from jaxmh._support.derivatives import with_tangent_of
from jaxmh._support.field import Field, Point
from jaxmh._support.jaxprs import bare, without_unused
from jaxmh._support.marks import marked
from jaxmh.surface import NO_FOOT, Place, Shape

Function = Callable[[Array], Array]  # F at a point with one axis.

_ITERATIONS = {np.dtype("float32"): 4, np.dtype("float64"): 5}
_ROUNDINGS = 32  # A foot has converged if it errs by no more than so many roundings of x.
_LEAST_STIFFNESS = 1e-2  # Of `det(I + B)`. Below this, x is too near to a centre of curvature.
_PROJECTIONS = 48  # So many steps reach even a triple zero, to rounding.
_REPEATED = 0.4  # `F F'' / F'^2` tends to 0 at a simple zero, and to 1/2 or more at any other.


def level_set(function: Callable[[Any, Any], Any]) -> Shape:
    """The signed distance from the surface on which a smooth function is 0.

    Far from the surface, or where two parts of it are about equally near, the nearest point may not
    be found. The distance is then 1e9, with the right sign. So rely on its sign everywhere, and on
    its size only near the surface.

    Args:
        function: `function(x, params)`, negative inside. It needs two derivatives, and a gradient
            that does not vanish on the surface.

    Returns:
        A function of `(x, params)`, to pass to `jaxmh.Surface` or as a target.

    Example:
        >>> ellipse = jaxmh.shapes.level_set(lambda x, p: (x[0] / 2) ** 2 + x[1] ** 2 - 1)
        >>> round(float(ellipse([2.1, 0.0])), 4)
        0.1
    """
    return _LevelSet(Field("function", function, 0, "Return one number for one point."))


class _Level(NamedTuple):
    """F and its gradient at x itself."""

    value: Array
    gradient: Array


class _Local(NamedTuple):
    """The level of F through a point p, as seen from x."""

    distance: Array  # That of x from the zeros, with an error of second order in `correction`.
    normal: Array
    trace: Array  # Of B.
    minors: Array
    curvature: Array  # The size of K.
    correction: Array  # Newton's step from p towards the foot.

    @property
    def stiffness(self) -> Array:
        return 1 + self.trace + self.minors


class _LevelSet(Shape):
    knows_cells = False

    def __init__(self, function: Field) -> None:
        self.function = function

    def __call__(self, x: Any, params: Any = None) -> Array:
        place, level = self._found(self._point(x), params)
        return marked("level", place.distance, level.value)

    def is_sound(self, params: Any) -> Any:
        return True

    def is_regular(self, x: Point, params: Any) -> Any:
        fixed = self._traced(x, params)[1]
        if not _has_slope(fixed, x.ravel()):
            raise ValueError(
                "The function of a level set must change smoothly with x, but this one is a step "
                "or a constant. Return a number such as `x @ x - 1`, and not a comparison of it."
            )

        def project(_: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            p = carry[0]
            (value, gradient), along = jax.linearize(jax.value_and_grad(fixed), p)
            normal, slope = _unit(gradient)
            length = value / slope
            is_near = jnp.abs(length) < jnp.finfo(p.dtype).eps ** 0.5 * jnp.sum(jnp.abs(p))
            bend = length * (along(normal)[1] @ normal) / slope
            goes_on = jnp.isfinite(length) & ~is_near
            return jnp.where(goes_on, p - length * normal, p), is_near & (bend > _REPEATED)

        start = lax.stop_gradient(x).ravel(), jnp.zeros((), bool)
        return ~lax.fori_loop(0, _PROJECTIONS, project, start)[1]

    def place(self, x: Point, params: Any) -> Place:
        place, level = self._found(x, params)
        return place._replace(
            distance=marked("nearly", place.distance, level.value / _unit(level.gradient)[1]),
            normal=marked("nearly", place.normal, _unit(level.gradient)[0].reshape(x.shape)),
        )

    def _traced(self, x: Point, params: Any) -> tuple[Function, Function]:
        """F, traced once for all its uses; and the same with no derivative but that in x."""
        traced = jax.make_jaxpr(lambda p: self.function.at(p.reshape(x.shape), params))(x.ravel())

        def at(constants: Any, p: Array) -> Array:
            return eval_jaxpr(bare(traced), constants, p)[0]

        both = traced.consts, lax.stop_gradient(traced.consts)
        return functools.partial(at, both[0]), functools.partial(at, both[1])

    def _found(self, x: Point, params: Any) -> tuple[Place, _Level]:
        (function, fixed), point = self._traced(x, params), x.ravel()
        level = _Level(*jax.value_and_grad(function)(point))
        is_inside = level.value < 0
        foot, has_foot = _search(fixed, *lax.stop_gradient((point, level.value)))
        # One more step would change the foot by no more than rounding, but has its derivative.
        foot = with_tangent_of(foot, foot + _local(function, point, foot, has_foot).correction)
        at_foot = _local(function, point, foot, has_foot)

        side = jnp.where(is_inside, -1, 1).astype(x.dtype)
        # Within rounding of the surface, F decides the sign.
        agrees = jnp.sign(at_foot.distance) == jnp.sign(level.value)
        least = jnp.sign(level.value) * jnp.finfo(x.dtype).tiny
        distance = with_tangent_of(jnp.where(agrees, at_foot.distance, least), at_foot.distance)
        size = jnp.abs(distance) + jnp.minimum(1 / at_foot.curvature, jnp.sum(jnp.abs(x)))
        place = Place(
            x,
            jnp.where(has_foot, distance, side * NO_FOOT),
            jnp.where(has_foot, at_foot.normal, 0).reshape(x.shape),
            (at_foot.trace + 2 * at_foot.minors) / at_foot.stiffness,
            at_foot.minors / at_foot.stiffness,
            is_inside,
            None,
            lax.stop_gradient(jnp.where(has_foot, size, 0)),
        )
        return place, level


def _has_slope(function: Function, x: Array) -> bool:
    """Whether JAX's derivative of the function is anything but 0 by its very form."""
    traced = jax.make_jaxpr(lambda p, change: jax.jvp(function, (p,), (change,))[1])(x, x)
    program = without_unused(bare(traced))
    used = [*program.outvars, *(atom for eqn in program.eqns for atom in eqn.invars)]
    return any(atom is program.invars[1] for atom in used)


def _unit(vector: Array) -> tuple[Array, Array]:
    """A vector's direction and its length. In small units its square would overflow."""
    largest = lax.stop_gradient(jnp.max(jnp.abs(vector)))
    scaled = vector / largest
    length = jnp.sqrt(jnp.sum(scaled * scaled))
    return scaled * (1 / length), largest * length


def _local(function: Function, x: Array, p: Array, is_valid: Any = True) -> _Local:
    """Where it is not valid, the result is flat, and all its derivatives are finite."""
    (value, gradient), along = jax.linearize(jax.value_and_grad(function), p)
    normal, slope = _unit(jnp.where(is_valid, gradient, 1))
    bend = jnp.stack([along(axis)[1] for axis in np.eye(len(p), dtype=p.dtype)]) * (1 / slope)
    offset, excess = x - p, jnp.where(is_valid, value, 0) / slope
    g = jnp.where(is_valid, normal @ offset, 0)
    curvature, bend = jnp.sum(jnp.abs(bend)), jnp.where(is_valid, g * bend, 0)

    def tangential(vector: Array) -> Array:
        return vector - (normal @ vector) * normal

    turn = bend @ normal
    trace = jnp.sum(tensors.diagonal(bend)) - normal @ turn
    squares = jnp.sum(bend * bend) - 2 * (turn @ turn) + (normal @ turn) ** 2
    minors = (trace * trace - squares) / 2 if len(p) == 3 else jnp.zeros_like(trace)
    # Along the surface, Cayley and Hamilton give `(I + B)^-1 = ((1 + tr B) I - B) / det(I + B)`.
    pull = tangential(offset + excess * turn)
    sideways = ((1 + trace) * pull - tangential(bend @ pull)) * (1 / (1 + trace + minors))
    return _Local(g + excess, normal, trace, minors, curvature, sideways - excess * normal)


def _search(function: Function, x: Array, value: Array) -> tuple[Array, Array]:
    """The foot of x, and whether it counts. If it does not, the point is x itself."""
    eps = _ROUNDINGS * float(jnp.finfo(x.dtype).eps)

    def improve(_: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        p = carry[0]
        local = _local(function, x, p)
        # Each step squares the error. That which is left is the last step's square over a radius.
        step, size = jnp.sum(jnp.abs(local.correction)), jnp.sum(jnp.abs(p) + jnp.abs(x))
        has_converged = (step * local.curvature * step <= eps * size) & (step <= eps**0.25 * size)
        is_minimum = (local.stiffness > _LEAST_STIFFNESS) & (local.trace > -2)
        is_on_own_side = local.distance * jnp.sign(value) >= -eps * size
        return p + local.correction, has_converged & is_minimum & is_on_own_side

    foot, counts = lax.fori_loop(0, _ITERATIONS[x.dtype], improve, (x, jnp.zeros((), bool)))
    return jnp.where(counts, foot, x), counts
