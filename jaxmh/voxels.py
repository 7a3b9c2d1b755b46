"""A segmented image as a table, from which a step reads the run of voxels around a path.

A line through an image is layered. A voxel's run along an axis is the stretch of voxels around it
that have its label. Runs go on across periodic and mirrored faces.

Each voxel has one 16-bit word for its label, and one for each axis. The two bytes of such a word
describe the lower and the upper side. A byte under `AREA_LEVELS` says that the run ends at this
voxel's face, and is that face's share of true area. A larger byte counts the voxels that follow.
"""

import math
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh._support.field import Field, Point
from jaxmh._support.pytrees import Pytree, is_traced, static

Edge = Literal["wall", "periodic", "mirror"]

AREA_LEVELS = 64
LONGEST_RUN = 256 - AREA_LEVELS  # No more voxels than these are counted to one side.


class Run(NamedTuple):
    """The ends of a voxel's run, in voxels from that voxel's lower face."""

    lower: Array
    upper: Array


class Neighbour(NamedTuple):
    """The run that begins where another ends."""

    exists: Array  # It is false at a wall of the image.
    label: Array
    length: Array  # In voxels.
    area: Array  # The share of the face between the two runs that counts as area.


class Voxels(Pytree):
    """The table of an image. A cell is a voxel's number along each axis, and may lie outside."""

    table: Array
    shape: tuple[int, ...] = static()
    spacing: tuple[float, ...] = static()
    edges: tuple[Edge, ...] = static()

    @property
    def extent(self) -> tuple[int, ...]:
        """The number of cells along each axis of the box, which includes a mirror image."""
        each = zip(self.shape, self.edges, strict=True)
        return tuple(2 * n if edge == "mirror" else n for n, edge in each)

    def margin(self, axis: int, dtype: Any) -> float:
        """A point so many voxels from a face cannot be rounded across it."""
        return 4 * float(jnp.finfo(dtype).eps) * self.extent[axis]

    def locate(self, x: Point) -> tuple[list[Array], list[Array]]:
        """The cell that holds x, and for each axis the share of the way through it."""
        cell, shares = [], []
        for axis, (width, edge) in enumerate(zip(self.spacing, self.edges, strict=True)):
            along = x[axis] * (1 / width)
            whole = jnp.floor(along)
            whole = jnp.clip(whole, 0, self.shape[axis] - 1) if edge == "wall" else whole
            cell.append(whole.astype(np.int32))
            shares.append(along - whole)
        return cell, shares

    def wrapped(self, number: Array, axis: int) -> Array:
        """The number of a cell's image within the box."""
        if self.edges[axis] == "wall":
            return jnp.clip(number, 0, self.shape[axis] - 1)
        return number % self.extent[axis]

    def label(self, cell: list[Array]) -> Array:
        return self._word(cell, 0)

    def run(self, cell: list[Array], axis: int) -> Run:
        below, above = map(_n_following, self._sides(cell, axis))
        return Run(-below, above + 1)

    def neighbour(self, cell: list[Array], axis: int, run: Run, upwards: Any) -> Neighbour:
        """The run beyond the upper end of a cell's own run, or else beyond its lower end."""
        number = cell[axis] + jnp.where(upwards, run.upper, run.lower - 1)
        beyond = [*cell[:axis], number, *cell[axis + 1 :]]
        below, above = self._sides(beyond, axis)
        near, far = jnp.where(upwards, below, above), jnp.where(upwards, above, below)
        exists = (self.edges[axis] != "wall") | (number == self.wrapped(number, axis))
        area = jnp.where(exists & (near < AREA_LEVELS), near, AREA_LEVELS - 1) + 1
        return Neighbour(
            exists, self.label(beyond), _n_following(far) + 1, area.astype(np.float32) / AREA_LEVELS
        )

    def _sides(self, cell: list[Array], axis: int) -> tuple[Array, Array]:
        word = self._word(cell, 1 + axis)
        below, above = word & 0xFF, word >> 8
        if self.edges[axis] != "mirror":
            return below, above
        is_mirrored = self.wrapped(cell[axis], axis) >= self.shape[axis]
        return jnp.where(is_mirrored, above, below), jnp.where(is_mirrored, below, above)

    def _word(self, cell: list[Array], slot: int) -> Array:
        index: Any = slot
        for axis, n in enumerate(self.shape):
            number = self.wrapped(cell[axis], axis)
            if self.edges[axis] == "mirror":
                number = jnp.minimum(number, 2 * n - 1 - number)
            index += number * (math.prod(self.shape[axis + 1 :]) * (1 + len(self.shape)))
        word = self.table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return word.astype(np.int32)


def _n_following(side: Array) -> Array:
    return jnp.maximum(side - (AREA_LEVELS - 1), 0)


class Census(NamedTuple):
    """What an image holds of each label. It is known without reading the table."""

    volumes: Any  # The share of all voxels.
    ends: Any  # For each axis a row: the faces with other labels, over the number of all voxels.


class Phases(NamedTuple):
    """The values of each label."""

    diffusivity: Array
    density: Array
    permeability: Array | None  # One number or a matrix. It is None if known to be infinite.

    @property
    def is_open(self) -> Array:
        """Which labels are no walls."""
        return (self.diffusivity > 0) & (self.density > 0)

    def faults(self) -> dict[tuple[str, str], Any]:
        """For each value's name and each rule that it must keep, whether it breaks that."""
        xp, found = jnp if is_traced(self) else np, {}
        for name in ("diffusivity", "density"):
            values = xp.asarray(getattr(self, name))
            found[name, "finite, and 0 or more"] = ~xp.all((values >= 0) & (values < np.inf))
        if self.permeability is not None:
            values = xp.asarray(self.permeability)
            found["permeability", "0 or more"] = ~xp.all(values >= 0)
            found["permeability", "symmetric"] = ~xp.all(xp.isclose(values, values.T, atol=0))
        return found

    def check(self) -> None:
        for (name, rule), is_broken in self.faults().items():
            if is_broken:
                raise ValueError(f"{name} must be {rule}, not {getattr(self, name)}.")

    def between(self, first: Array, second: Array) -> Array:
        """The permeability between two labels."""
        if self.permeability is None:
            return jnp.full((), jnp.inf, self.diffusivity.dtype)
        if not self.permeability.ndim:
            return self.permeability
        symmetric = (self.permeability + self.permeability.T) / 2
        return symmetric.ravel()[first * len(symmetric) + second]


class Segmented(Pytree):
    """The part of a `Model` that an image has made."""

    voxels: Voxels
    census: Census
    values: Field  # It gives the `Phases`, whatever x is.

    def phases(self, params: Any, dtype: Any) -> Phases:
        found: Any = self.values.at(jnp.zeros(len(self.voxels.shape), dtype), params)
        return found
