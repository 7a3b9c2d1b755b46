"""A one-dimensional model on its box, and the checks of what a user passes with it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmh._support import checks
from jaxmh._support.pytrees import Pytree, is_traced, replace
from jaxmh.analysis.arrays import as_float, constant
from jaxmh.domain import contains, is_finite
from jaxmh.engine.backend import compiled_quickly
from jaxmh.engine.staging import Staged, split_params, stage_fields
from jaxmh.integrators.surface_checks import ON_MEMBRANE, check_line
from jaxmh.model import Model, check_model, diffusivity_at, log_density_at
from jaxmh.switches.deterministic import frame_on_line
from jaxmh.switches.frame import Frame
from jaxmh.switches.survey import Readings
from jaxmh.switches.verdicts import refusal


class Line(Pytree):
    """A checked model with its parameters, ready for `jit`.

    Attributes:
        integrand: A further function of x that is integrated along the line, such as a start.
        frame: The frame in which the nodes ride, if anything traced may move a jump or a kink.
    """

    model: Model
    params: list[Array]
    integrand: Staged | None
    frame: Frame | None

    def __init__(
        self, name: str, model: Model, params: Any, integrand: Staged | None = None
    ) -> None:
        check_model(model)
        if model.dim is not None:
            raise ValueError(f"{name} needs a model of a scalar x, not one with dim = {model.dim}.")
        if not is_finite(model.domain):
            raise ValueError(
                f"{name} needs a finite Box, but the domain is {model.domain or 'unbounded'}. "
                "Give the model domain=jaxmh.Box(lower, upper), wide enough not to matter."
            )
        dtype = jnp.result_type(float)
        split = split_params(params, dtype)
        self.model, self.params = stage_fields(model, np.zeros((), dtype), split), split.leaves
        self.integrand, self.frame = integrand, None
        if model.surface is not None:
            is_sound = model.surface.is_sound(np.zeros((), dtype), params)  # pyright: ignore
            check_line(self.model, self.params)
            factor = refusal(
                jnp.logical_not(is_sound), "The surface's parts overlap or are out of order."
            )
            self.model = replace(
                self.model, domain=jax.tree.map(lambda a: a * factor, model.domain)
            )
        self.frame = frame_on_line(Line.readings, self, *self.bounds, self.params)

    def readings(self, x: Array) -> Readings:
        """All that is integrated, at a point of the box."""
        model, params = self.model, self.params
        values = [diffusivity_at(model, x, params), self.integrand and self.integrand(x)]
        if model.surface is not None:
            values += [each.distance_at(x, params) < 0 for each in model.surface.members]
        return Readings(values, log_density_at(model, x, params))

    def riding(self, x: Array) -> Array:
        """The same points, which move with the jumps near them as the parameters change."""
        if self.frame is None or not is_traced(self.frame):
            return x
        return x + self.frame.shifts(self.wrapped(x))

    @property
    def at_rest(self) -> "Line":
        """Without its frame, so that plain and differentiated calls share their compiled code."""
        return replace(self, frame=None)

    @property
    def periodic(self) -> bool:
        return bool(self.model.domain and self.model.domain.periodic)

    @property
    def bounds(self) -> tuple[Array, Array]:
        box: Any = self.model.domain
        return as_float(box.lower), as_float(box.upper)

    @property
    def length(self) -> Array:
        """The unit of the weights, which is held fixed."""
        low, high = constant(self.bounds)
        return high - low

    def wrapped(self, x: Array) -> Array:
        """The point of the box that x stands for. x lies within one period of the box."""
        low, high = self.bounds
        if self.periodic:
            x = jnp.where(x < low, x + (high - low), jnp.where(x > high, x - (high - low), x))
        return jnp.where(x < low, low, jnp.where(x > high, high, x))

    def at(self, x: Array) -> tuple[Array, Array]:
        """`ln rho` and `ln D`, which are finite unless the point is masked."""

        def one(x: Array) -> tuple[Array, Array]:
            tensor = diffusivity_at(self.model, x, self.params)
            return log_density_at(self.model, x, self.params), jnp.log(tensor)

        return jnp.vectorize(one)(self.wrapped(x))

    def point(self, name: str, value: Any, masked: bool = False) -> Array:
        """Check that `value` is one position in the box, and not on a mask unless `masked`.

        A bad value that is traced becomes NaN.
        """
        x = as_float(checks.real(name, value))
        if x.shape != ():
            raise ValueError(f"{name} must be one position, not shape {x.shape}. Use jax.vmap.")
        inside, free = _is_inside_and_open(*constant((self.at_rest, x)))
        if is_traced((inside, free)):
            return x * jnp.where(inside & (free | masked), 1.0, jnp.nan)
        if not inside:
            raise ValueError(f"{name} = {value} lies outside the domain, {self.model.domain}.")
        if not (free or masked):
            raise ValueError(
                f"{name} = {value} is masked: log_density is not finite there, or D is not "
                f"positive. Choose another {name}."
            )
        return x

    def start(self, value: Any) -> Array:
        """The point x0, which must lie on one side of any membrane."""
        x = self.point("x0", value)
        if self.model.surface is None:
            return x
        is_on = self.model.surface.is_on_membrane(*lax.stop_gradient((jnp.asarray(x), self.params)))
        if is_traced(is_on):
            return x * jnp.where(is_on, jnp.nan, 1.0)
        if is_on:
            raise ValueError(f"x0 = {value} {ON_MEMBRANE}")
        return x


@compiled_quickly
def _is_inside_and_open(line: Line, x: Array) -> tuple[Array, Array]:
    return contains(line.model.domain, x), jnp.isfinite(jnp.add(*line.at(x)))


@compiled_quickly
def log_wall_resistance(line: Line, wall: Array, towards: Array, reactivity: Array) -> Array:
    """`ln(1 / (reactivity rho))` in the unit of the weights, with rho on one side of a wall."""
    inset = 8 * jnp.finfo(wall.dtype).eps * (jnp.abs(wall) + line.length)
    log_density = line.at(wall + lax.stop_gradient(jnp.sign(towards - wall) * inset))[0]
    is_partial = (reactivity > 0) & (reactivity < jnp.inf)
    value = -jnp.log(jnp.where(is_partial, reactivity, 1) * line.length) - log_density
    extreme = jnp.where(reactivity > 0, -jnp.inf, jnp.where(reactivity == 0, jnp.inf, jnp.nan))
    return jnp.where(is_partial, value, extreme)


def checked_reactivity(value: Any, shape: tuple[int, ...], form: str) -> Array | None:
    if value is None:
        return None
    rates = checks.real("reactivity", jnp.asarray(value, float) if is_traced(value) else value)
    if rates.shape != shape or not (is_traced(rates) or np.all(rates >= 0)):
        raise ValueError(f"reactivity must be {form}, 0 or more, not {value}.")
    return as_float(rates)
