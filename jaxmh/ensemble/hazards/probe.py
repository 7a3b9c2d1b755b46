"""The model of a run, evaluated wherever a check asks. All checks share one compiled function."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh._support import tensors
from jaxmh._support.compiling import compiled, from_shapes
from jaxmh._support.point_sample import sample_of
from jaxmh._support.pytrees import nodes_of
from jaxmh.engine.backend import compiled_quickly
from jaxmh.engine.staging import Staged
from jaxmh.model import Point, diffusivity_at, log_density_at
from jaxmh.step.transition import Diffusion
from jaxmh.switches import crossings

CHECKED_AXES = 3  # The checks move along the first few axes only.
SAMPLES = 4096  # The most on one line. A compiled call takes one such line for each axis.
UNVISITED = 12  # Paths do not visit points whose free energy is so many kT above their start.
# With more axes a point is costly, and a line along one axis meets few of the model's switches.
_COSTLY_SAMPLES, _COSTLY_ROOM = 512, 64
_N_STARTS = 256  # So many starts stand for all.


class Values(NamedTuple):
    """The model at some points. D and the velocity have a further first index, for the axis."""

    diffusivity: np.ndarray  # The diagonal of D, or NaN at a masked point.
    log_density: np.ndarray
    mean_log_diffusivity: np.ndarray  # The mean over the whole diagonal.
    velocity: np.ndarray  # That of any flow.
    distance: np.ndarray  # From the surface: infinite if there is none.


class Probe:
    """A run's model, with a sample of its starts that does not depend on their order.

    Attributes:
        starts: The sample, with a row for each start.
        origins: Their coordinates along the axes that are checked, with a row for each axis.
        at_starts: The model there.
        steps: The length of a step from each start along each axis, shaped like `origins`.
        lower, upper, is_periodic: The box, for each axis that is checked.
        outline: What the traced model shows of its jumps.
    """

    def __init__(self, diffusion: Diffusion, starts: np.ndarray, params: Any, n_steps: int) -> None:
        self.diffusion, self.dt, self.n_steps = diffusion, float(diffusion.dt), n_steps
        self.is_scalar, self._params = starts.ndim == 1, params
        self._points = sample_of(starts, _N_STARTS)
        self.starts = self._points.reshape(_N_STARTS, -1)
        self.origins = self.starts[:, :CHECKED_AXES].T.astype(float)
        box = diffusion.domain
        bounds = (-np.inf, np.inf, False) if box is None else (box.lower, box.upper, box.periodic)
        self.lower, self.upper, self.is_periodic = (
            np.broadcast_to(each, self.starts.shape[1])[:CHECKED_AXES] for each in bounds
        )
        self.outline = _outline(((diffusion.model, params), self._points[0]))
        self.at_starts = self.at(self.origins, np.arange(_N_STARTS))
        self.steps = self.step_lengths(self.at_starts)

    def step_lengths(self, values: Values) -> np.ndarray:
        return np.sqrt(2 * self.dt * values.diffusivity.astype(float))

    def reach(self, deviations: float) -> np.ndarray:
        """How far each start's paths get along each axis, to so many standard deviations."""
        drift = np.abs(self.at_starts.velocity) * self.dt * self.n_steps
        return deviations * self.steps * math.sqrt(self.n_steps) + drift

    def wrapped(self, coordinates: np.ndarray) -> np.ndarray:
        """A point's coordinates, brought back across any periodic seam."""
        inside = self.lower + (coordinates - self.lower) % (self.upper - self.lower)
        return np.where(self.is_periodic, inside, coordinates)

    def at(self, coordinates: np.ndarray, start: Any = 0) -> Values:
        """The model at points whose first index is the axis. Further axes are as at `start`."""
        n_axes, shape = len(coordinates), coordinates.shape[1:]
        size, batch = math.prod(shape), n_axes * SAMPLES
        # Batches have one size, so that nothing is compiled again. The last is filled up.
        points = np.empty((n_axes, size + -size % batch), self.starts.dtype)
        points[:, :size] = coordinates.reshape(n_axes, -1)
        points[:, size:] = points[:, :1]
        index = np.zeros(points.shape[1], np.int32)
        index[:size] = start
        found = [
            _evaluate(self.diffusion, self._points, index[part], points[:, part], self._params)
            for part in (slice(first, first + batch) for first in range(0, size, batch))
        ]

        def joined(*parts: Array) -> np.ndarray:
            whole = np.concatenate([np.asarray(part) for part in parts], axis=-1)
            return whole[..., :size].reshape(whole.shape[:-1] + shape)

        values = jax.tree.map(joined, *found)
        if values.velocity is None:
            values = values._replace(velocity=np.broadcast_to(0.0, coordinates.shape))
        if values.distance is None:
            values = values._replace(distance=np.broadcast_to(np.inf, shape))
        return values

    def breakpoints(self, through: np.ndarray, start: int, axis: int, ends: Any) -> np.ndarray:
        """Where a line crosses the jumps and the kinks of D and rho."""
        if not self.outline.room:
            return np.zeros(0, self.starts.dtype)
        point = self.starts[start].copy()
        point[:CHECKED_AXES] = through
        shape = self._points.shape[1:]
        n_samples, room = SAMPLES, self.outline.room
        if point.size > CHECKED_AXES:
            n_samples, room = _COSTLY_SAMPLES, min(room, _COSTLY_ROOM)
        grid = np.linspace(ends[0], ends[1], n_samples).astype(point.dtype)
        line = point.reshape(shape), (np.arange(point.size) == axis).reshape(shape), grid
        locate = compiled_quickly(_locate, (5,))
        return np.unique(locate(self.diffusion, *line, self._params, room))


def is_uniform(diffusion: Diffusion) -> bool:
    """Whether no function of the traced model reads x, so that there is nothing to look for."""
    return not any(each.reads(0) for each in nodes_of(Staged, (diffusion.model, diffusion.flows)))


def has_switches(transition: Any, params: Any, point: Any) -> bool:
    """Whether the traced D or rho may have a jump, a kink or a mask."""
    given = (transition.model, params), np.zeros(point.shape, point.dtype)
    return transition.model.image is not None or _outline(given).room > 0


@compiled
def _evaluate(
    diffusion: Diffusion, starts: Array, index: Array, coordinates: Array, params: Any
) -> Values:
    """The `Values` at the starts `index`, moved to these coordinates. What is absent is None."""
    medium, surface = diffusion.medium(params), diffusion.surface

    def leading(vector: Any, x: Point) -> Array:
        return jnp.broadcast_to(vector, x.shape).ravel()[:CHECKED_AXES]

    def at(i: Array, moved: Array) -> Any:
        x = starts[i].at[:CHECKED_AXES].set(moved) if starts[0].size > CHECKED_AXES else moved
        x = medium.fold(x.reshape(starts.shape[1:]))[0]
        tensor, log_density = medium.diffusivity(x), medium.log_density(x)
        diagonal = tensors.diagonal(tensor)
        # Factorising a large tensor at every point would cost more than most runs.
        pivots = (
            diagonal if x.size > CHECKED_AXES else tensors.diagonal(tensors.square_root(tensor))
        )
        is_open = jnp.isfinite(log_density) & jnp.all((pivots > 0) & (pivots < jnp.inf))
        return (
            jnp.where(is_open, leading(diagonal, x), jnp.nan),
            log_density,
            jnp.mean(jnp.log(diagonal)),
            leading(medium.velocity(x), x) if medium.flows else None,
            None if surface is None else surface.distance_at(x, params),
        )

    return Values(*jax.vmap(at, (0, 1), -1)(index, coordinates))


def _fields(tree: Any, x: Point) -> tuple[Array, Array]:
    model, params = tree
    return diffusivity_at(model, x, params), log_density_at(model, x, params)


@from_shapes
def _outline(given: tuple[Any, Point]) -> crossings.Outline:
    return crossings.outline_of(_fields, *given)


def _locate(
    diffusion: Diffusion, through: Array, is_along: Array, grid: Array, params: Any, room: int
) -> Array:
    def point_at(t: Array) -> Point:
        return diffusion.medium(params).fold(jnp.where(is_along, t, through))[0]

    return crossings.locate(_fields, (diffusion.model, params), point_at, grid, room)[0]
