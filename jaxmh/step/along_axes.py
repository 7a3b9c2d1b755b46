"""A step on an image: along each axis in turn, an exchange and then a move within the run.

The exchange is that of `exchange.py` with no curvature, at the nearer end of the path's run. With c
the shorter of the two runs, each in its own steps, it reaches to `t = c / 2`. What l would have
beyond is folded back, so that a thin run loses no flux.

That reach moves with the ratio of the two D's, and a chance that ended abruptly there would have a
derivative that the score cannot see. So over the last fifth of the way, l is multiplied by a smooth
factor whose mean is 1, and which ends at 0.

The move is normal, and is folded into the run. That is the exact law between two walls.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh._support.extremes import clamp, maximum, minimum
from jaxmh._support.pytrees import tree_where
from jaxmh.model import Point
from jaxmh.schemes.metropolis import Metropolis
from jaxmh.schemes.proposal import Medium, RestrictedProposal, Site
from jaxmh.step.estimators import Estimator
from jaxmh.step.exchange import EXCHANGE_RANGE, in_series, repeated_local_time
from jaxmh.step.move import EndOfRun, Move, Noise
from jaxmh.step.transition import Diffusion
from jaxmh.voxels import LONGEST_RUN, Phases, Run, Segmented

# In voxels. A longer move is cut to this, so that it meets no end of a run that the table omits.
LONGEST_MOVE = LONGEST_RUN // 2
_TAPERED = 0.2  # The share of the exchange's reach over which its chance falls to 0.


class OnImage(Metropolis, RestrictedProposal):
    """The normal move along one axis. It holds if the values of the labels are valid."""

    def holds(self, medium: Medium) -> Array:
        return ~jnp.any(jnp.array(list(_phases(medium).faults().values())))

    def check(self, medium: Medium) -> None:
        _phases(medium).check()


def _phases(medium: Medium) -> Phases:
    assert medium.model.image is not None
    return medium.model.image.phases(medium.params, medium.dt.dtype)


class _InRun(NamedTuple):
    """A path on one axis. Lengths are in voxels, from the lower face of its first cell."""

    position: Array
    lower: Array  # The ends of its run, as integers.
    upper: Array
    label: Array


class AlongAxes(Diffusion):
    """The step on the model of an image."""

    # In a first passage, the target. Where it begins at a face, a path arrives by touching that.
    target: Callable[[Point, Any], Array] | None = None

    @property
    def image(self) -> Segmented:
        assert self.model.image is not None
        return self.model.image

    @property
    def n_uniforms(self) -> int:
        return len(self.image.voxels.shape)

    @property
    def gradients(self) -> tuple[str, ...]:
        return ("score",)

    def faults(self, x: Point, params: Any) -> tuple[Site, dict[str, Array]]:
        here, faults = super().faults(x, params)
        return here, faults | {"diffusivity": ~(here.scale > 0)}

    def can_reach(self, x: Point, y: Point) -> Array:
        """Whether x's run reaches as far as y, along the axis on which they differ most."""
        voxels, reaches = self.image.voxels, []
        cell, shares = voxels.locate(x)
        for axis, width in enumerate(voxels.spacing):
            lower, upper = (end.astype(x.dtype) for end in voxels.run(cell, axis))
            along, slack = shares[axis] + (y - x)[axis] / width, 4 * voxels.margin(axis, x.dtype)
            reaches.append((along >= lower - slack) & (along <= upper + slack))
        return jnp.any(jnp.stack(reaches) & (jnp.abs(y - x) == jnp.max(jnp.abs(y - x))))

    def advance(self, here: Site, noise: Noise, params: Any, estimator: Estimator) -> Move:
        medium, voxels, dtype = self.medium(params), self.image.voxels, here.x.dtype
        phases = _phases(medium)
        # A wall gets harmless values, so that no derivative is NaN.
        scales = jnp.sqrt(2 * self.dt * jnp.where(phases.is_open, phases.diffusivity, 1))
        cell, shares = voxels.locate(here.x)
        label, x, weight = voxels.label(cell), here.x, 1.0
        displacements = []  # For each axis: the whole one, the exchange's, and the furthest.
        ends_of_runs = []
        for axis, uniform in enumerate(noise.uniforms):
            width, margin = voxels.spacing[axis], voxels.margin(axis, dtype)
            start = _InRun(shares[axis], *voxels.run(cell, axis), label)
            crossed, chance, if_open = self._exchange(medium, scales, x, cell, axis, start)
            drawn_with = estimator.draw_exchange_with(chance, if_open)
            happens = uniform < drawn_with
            path = tree_where(happens, crossed, start)

            site, z = Site(path.position, scales[path.label] / width, None), noise.normal[axis]
            move = self.proposal.sample(medium, site, z, uniform)
            move, _, of_move = estimator.treat_proposal(
                self.proposal, medium, site, move, z, _no_frame
            )
            weight *= of_move * estimator.weigh(happens, chance, drawn_with)
            origin = jax.lax.stop_gradient(path.position)
            aim = clamp(move.point, origin - LONGEST_MOVE, origin + LONGEST_MOVE)
            whole, share = _folded(aim, path, margin)

            lower, upper = path.lower.astype(dtype) - margin, path.upper.astype(dtype) + margin
            ends = whole.astype(dtype) + share, path.position, clamp(aim, lower, upper)
            displacements.append([(end - start.position) * width for end in ends])
            if self.target is not None:
                for end, outwards in ((lower, -1), (upper, 1)):
                    beyond = _with_coordinate(x, axis, (cell[axis].astype(dtype) + end) * width)
                    ends_of_runs.append(EndOfRun(beyond, _bridge(site, aim, end, outwards)))
            cell[axis], label = voxels.wrapped(cell[axis] + whole, axis), path.label
            x = _with_coordinate(x, axis, (cell[axis].astype(dtype) + share) * width)

        x = jnp.where(jnp.any(jnp.isnan(here.x)), jnp.nan, x)
        log_density = None if here.log_density is None else jnp.log(phases.density[label])
        displacement, exchange, furthest = map(jnp.stack, zip(*displacements, strict=True))
        true = jnp.ones((), bool)
        site = Site(x, scales[label], log_density)
        move = Move(site, true, displacement, ~true, weight, (), exchange)
        return move._replace(furthest=furthest, ends_of_runs=tuple(ends_of_runs))

    def _exchange(
        self, medium: Medium, scales: Array, x: Point, cell: list[Array], axis: int, path: _InRun
    ) -> tuple[_InRun, Array, Array]:
        """The path beyond the nearer end, the chance of that, and the chance with no membrane."""
        voxels = self.image.voxels
        phases, width, dtype = _phases(medium), voxels.spacing[axis], x.dtype
        lower, upper = path.lower.astype(dtype), path.upper.astype(dtype)
        upwards = 2 * path.position > lower + upper
        face, outwards = jnp.where(upwards, upper, lower), jnp.where(upwards, 1, -1).astype(dtype)
        other = voxels.neighbour(cell, axis, Run(path.lower, path.upper), upwards)
        own_scale, other_scale = scales[path.label] / width, scales[other.label] / width
        # Both sides must find the same lengths, though the table counts only so far.
        own_length, other_length = (
            jnp.minimum(length, LONGEST_RUN).astype(dtype)
            for length in (path.upper - path.lower, other.length)
        )
        t = maximum((face - path.position) * outwards, 0) / own_scale
        c = minimum(own_length / own_scale, other_length / other_scale)
        is_possible = other.exists & phases.is_open[other.label] & (t < c / 2)
        is_possible &= t < EXCHANGE_RANGE
        if self.target is not None:
            beyond = face + outwards * voxels.margin(axis, dtype) + cell[axis].astype(dtype)
            point = medium.fold(_with_coordinate(x, axis, beyond * width))[0]
            is_possible &= self.target(point, medium.params) > 0

        t = jnp.where(is_possible, t, 0)
        local_time = repeated_local_time(t, c) * _taper((1 - 2 * t / c) / _TAPERED)
        masses = scales * jnp.where(phases.is_open, phases.density, 1)
        resistance = (t + local_time) * (1 + masses[path.label] / masses[other.label])
        chance = if_open = jnp.where(is_possible, local_time / resistance, 0)
        if phases.permeability is not None:
            permeability = phases.between(path.label, other.label)
            is_finite = is_possible & (permeability < jnp.inf)
            conductance = 2 * self.dt / masses[path.label] * other.area.astype(dtype)
            conductance *= jnp.where(is_finite, permeability, 0)
            chance = jnp.where(is_finite, local_time * in_series(resistance, conductance), if_open)
        crossed = _InRun(
            face + outwards * t * other_scale,
            jnp.where(upwards, path.upper, path.lower - other.length),
            jnp.where(upwards, path.upper + other.length, path.lower),
            other.label,
        )
        return crossed, chance, if_open


def _no_frame(*_: Any) -> Any:
    raise NotImplementedError("A step on an image does not ride in a moving frame.")


def _bridge(start: Site, aim: Array, end: Array, outwards: int) -> Array:
    """The probability that a free move from `start` to `aim` touches an end of the run."""
    first, last = (maximum((end - each) * outwards, 0) / start.scale for each in (start.x, aim))
    return jnp.exp(-2 * first * last)


def _taper(r: Array) -> Array:
    """It is 0 up to `r = 0` and 1 from `r = 1` on, has no kink, and has the mean 1 in between."""
    r = clamp(r, 0, 1)
    return r * r * (3 - 2 * r + 15 * (1 - r) ** 2)


def _folded(aim: Array, path: _InRun, margin: float) -> tuple[Array, Array]:
    """The voxel in which a move ends once the run's ends have mirrored it, and the place within.

    The voxel comes from a quotient and a bare product, which no compiler rounds in two ways.
    """
    length = (path.upper - path.lower).astype(aim.dtype)
    turns = (aim - path.lower.astype(aim.dtype)) / (2 * length)
    depth = 2 * length * jnp.abs(turns - jnp.floor(turns + 0.5))
    whole = jnp.minimum(jnp.floor(depth), length - 1)
    return path.lower + whole.astype(np.int32), clamp(depth - whole, margin, 1 - margin)


def _with_coordinate(x: Point, axis: int, value: Array) -> Point:
    return jnp.stack([value if i == axis else x[i] for i in range(len(x))])
