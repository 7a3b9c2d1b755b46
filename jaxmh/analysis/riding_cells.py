"""Masses on equal cells, and on the same cells as their faces ride in a moving frame.

The two are equal in value, and differ in their derivatives by what passes each face.
"""

import jax.numpy as jnp
from jax import Array

from jaxmh._support.pytrees import is_traced
from jaxmh.analysis.arrays import numpy_or_compiled
from jaxmh.analysis.quadrature import equal_edges
from jaxmh.switches.frame import Frame


def onto_fixed_cells(mass: Array, frame: Frame | None, low: Array, high: Array) -> Array:
    return mass if frame is None else _transferred(mass, frame, low, high, False)


def onto_riding_cells(mass: Array, frame: Frame | None, low: Array, high: Array) -> Array:
    return mass if frame is None else _transferred(mass, frame, low, high, True)


def _transfer(mass: Array, frame: Frame, low: Array, high: Array, onto_riding: bool) -> Array:
    """The density is taken as linear across each face, which gives second derivatives too."""
    if not is_traced(frame):
        return mass
    shifts = frame.shifts(equal_edges(low, high, len(mass))[1:-1]) * len(mass) / (high - low)
    widths = 1 + jnp.diff(jnp.pad(0 * shifts if onto_riding else shifts, 1))
    way, density, pairs = (
        shifts if onto_riding else -shifts,
        mass / widths,
        widths[:-1] + widths[1:],
    )
    at_face = (density[:-1] * widths[1:] + density[1:] * widths[:-1]) / pairs
    return mass + jnp.diff(jnp.pad(way * (at_face + way * jnp.diff(density) / pairs), 1))


_transferred = numpy_or_compiled(_transfer, static=(4,))
