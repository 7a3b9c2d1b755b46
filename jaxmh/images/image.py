"""A segmented image, and the model that values for its labels make of it."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmh._support import checks
from jaxmh._support.field import Point, UncheckedField
from jaxmh._support.pytrees import Pytree, is_traced, replace
from jaxmh.domain import Box
from jaxmh.images.table import table_of
from jaxmh.model import Model
from jaxmh.voxels import Census, Edge, Phases, Segmented, Voxels

Values = ArrayLike | Sequence[Any] | Callable[[Any], Any]

_MOST_LABELS = 2**16
_MOST_WORDS = 2**31
_RENUMBER = "To number them from 0 on, use np.searchsorted(np.unique(labels), labels)."


class Image(Pytree):
    """A segmented image on two or three axes, whose corner is the origin.

    Axis i of the array is axis i of x. A point on a face belongs to the voxel above it.

    Args:
        labels: A whole number from 0 on for each voxel, or a boolean.
        spacing: The width of a voxel, or one for each axis.
        edges: `"wall"`, `"periodic"` or `"mirror"`, or one for each axis. `"mirror"` continues the
            image by reflection. x then wraps around after the image and its mirror image, and a
            displacement grows without bound.
        correct_area: Whether permeabilities and reactivities act on the smooth surface that the
            voxels stand for. Turn it off if their faces and corners are the true shape.

    Example:
        >>> image = jaxmh.Image([[0, 0, 0], [0, 1, 0], [0, 0, 0]], edges="periodic")
        >>> step = jaxmh.metropolis(image.model(diffusivity=[1.0, 0.0]), dt=0.01)
        >>> x = jaxmh.simulate(step, jax.random.key(0), [0.5, 0.5], n_steps=99, n_paths=99).x
        >>> int(image.label(x).max())
        0
    """

    _voxels: Voxels
    _census: Census

    def __init__(
        self,
        labels: ArrayLike | Sequence[Any],
        spacing: float | Sequence[float] = 1.0,
        edges: Edge | Sequence[Edge] = "wall",
        *,
        correct_area: bool = True,
    ) -> None:
        if is_traced((labels, spacing)):
            raise TypeError(
                "An Image is sorted into a table, so neither labels nor spacing can be traced. "
                "Make it outside jit, and pass it in as an argument."
            )
        array = _checked_labels(labels)
        widths = [checks.positive("spacing", a) for a in _per_axis("spacing", spacing, array.ndim)]
        kinds = _per_axis("edges", edges, array.ndim)
        if not all(kind in get_args(Edge) for kind in kinds):
            raise ValueError(f'edges must be "wall", "periodic" or "mirror", not {edges!r}.')
        table, self._census = table_of(array, tuple(widths), kinds, bool(correct_area))
        with jax.ensure_compile_time_eval():
            self._voxels = Voxels(jnp.asarray(table), array.shape, tuple(widths), kinds)

    def label(self, x: ArrayLike | Sequence[Any]) -> Array:
        """The label at a point, or at each row of an array. Beyond a wall it is the nearest."""
        points = checks.position("x", x)
        if points.shape[-1:] != (n_axes := len(self._voxels.shape),):
            raise ValueError(f"x has shape {points.shape}, but the image has {n_axes} axes.")
        return _label_at(self._voxels, points)

    def model(
        self, diffusivity: Values, density: Values | None = None, permeability: Values = math.inf
    ) -> Model:
        """The model with these values, for `jaxmh.metropolis`.

        Each argument, or any entry of it, may be a function of `params`.

        Args:
            diffusivity: D for each label from 0 on. A label with D = 0 is a wall.
            density: rho for each label; `None` is uniform. A label with rho = 0 is a wall.
            permeability: One number for all faces between labels, or a symmetric matrix by label.
                The flux from label 1 to 2 is `permeability (c_1 / rho_1 - c_2 / rho_2)`.

        Returns:
            The model. Its `Box` is that of the image.
        """
        voxels, given = self._voxels, Phases(diffusivity, density, permeability)  # pyright: ignore
        functions = list(filter(callable, jax.tree.leaves(given, is_leaf=callable)))
        for function in functions:
            checks.function("A value of the labels", function, "params")
        phases = functools.partial(_phases, given, len(self._census.volumes))
        if not (functions or is_traced(given)):
            _numbers(given, len(self._census.volumes), None).check()
        size = np.multiply(voxels.extent, voxels.spacing)
        box = Box(0 * size, size, [edge != "wall" for edge in voxels.edges])
        model = Model(phases, None if density is None else phases, box)

        def reading(field: Any, of_label: Callable[..., Array]) -> Any:
            """The table is a leaf, so that `jit` takes it for an argument and not a constant."""
            function = jax.tree_util.Partial(functools.partial(of_label, phases), voxels)
            return field and replace(field, function=function)

        return replace(
            model,
            diffusivity=reading(model.diffusivity, _diffusivity),
            log_density=reading(model.log_density, _log_density),
            image=Segmented(voxels, self._census, UncheckedField("a label's value", phases)),
        )

    def __repr__(self) -> str:
        voxels = self._voxels
        return f"Image(labels of shape {voxels.shape}, {voxels.spacing}, {voxels.edges})"


def _checked_labels(labels: Any) -> np.ndarray:
    array = np.asarray(labels)
    if array.dtype.kind not in "biu":
        raise TypeError(
            f"labels must be whole numbers or booleans, not {array.dtype}. Segment grey values "
            "first, as with `grey > threshold`. If they are labels already, use labels.astype(int)."
        )
    if array.ndim not in (2, 3) or not array.size:
        raise ValueError(f"labels must have 2 or 3 axes, none empty, not shape {array.shape}.")
    if array.size * (1 + array.ndim) >= _MOST_WORDS:
        raise ValueError(
            f"An image on {array.ndim} axes holds under {_MOST_WORDS // (1 + array.ndim):,} "
            f"voxels, and this has {array.size:,}. Crop it."
        )
    least, most = int(array.min()), int(array.max())
    if least < 0 or most >= _MOST_LABELS:
        raise ValueError(
            f"labels must lie from 0 to {_MOST_LABELS - 1}, not from {least} to {most}. {_RENUMBER}"
        )
    return np.ascontiguousarray(array, np.uint8 if most < 2**8 else np.uint16)


def _per_axis(name: str, value: Any, n_axes: int) -> tuple[Any, ...]:
    each = (value,) * n_axes if np.ndim(value) == 0 else tuple(value)
    if len(each) != n_axes:
        raise ValueError(f"{name} = {value!r} needs one entry, or one for each of {n_axes} axes.")
    return each


@jax.jit
def _label_at(voxels: Voxels, points: Array) -> Array:
    return voxels.label(voxels.locate(jnp.moveaxis(points, -1, 0))[0])


def _numbers(given: Any, n_labels: int, params: Any) -> Phases:
    """What the user gave, as arrays of the right shapes."""

    def numbers(name: str, value: Any) -> Any:
        filled = jax.tree.map(lambda a: a(params) if callable(a) else a, value, is_leaf=callable)
        return checks.real(name, filled)

    diffusivity = numbers("diffusivity", given.diffusivity)
    permeability = numbers("permeability", given.permeability)
    if diffusivity.ndim != 1 or len(diffusivity) < n_labels:
        raise ValueError(
            f"diffusivity must list a value for each label from 0 to {n_labels - 1}, but has shape "
            f"{diffusivity.shape}. {_RENUMBER}"
        )
    n = len(diffusivity)
    density: Any = np.ones(n) if given.density is None else numbers("density", given.density)
    if density.shape != (n,):
        raise ValueError(f"density has shape {density.shape}, but diffusivity lists {n} labels.")
    if permeability.shape not in ((), (n, n)):
        raise ValueError(
            f"permeability must be one number or have shape {(n, n)}, not {permeability.shape}."
        )
    is_plain = not is_traced(permeability) and np.all(permeability == np.inf)
    return Phases(diffusivity, density, None if is_plain else permeability)


def _phases(given: Any, n_labels: int, x: Point, params: Any) -> Phases:
    return jax.tree.map(lambda a: jnp.asarray(a, x.dtype), _numbers(given, n_labels, params))


def _diffusivity(phases: Any, voxels: Voxels, x: Point, params: Any) -> Array:
    return phases(x, params).diffusivity[_label_at(voxels, x)]


def _log_density(phases: Any, voxels: Voxels, x: Point, params: Any) -> Array:
    density = phases(x, params).density
    logs = jnp.where(density > 0, jnp.log(jnp.where(density > 0, density, 1)), -jnp.inf)
    return logs[_label_at(voxels, x)]
