"""What goes into one step, and what comes out."""

from typing import Any, NamedTuple

from jax import Array

from jaxmh.model import Point
from jaxmh.schemes.proposal import Site, Touch


class Noise(NamedTuple):
    """The random numbers of one step of one path."""

    normal: Point
    uniform: Array
    for_exchange: Array | None = None  # A second uniform, if the model has a surface.

    def happens(self, probability: Array) -> Array:
        """An event that has this probability. It never happens if that is NaN."""
        return self.uniform < probability


class Move(NamedTuple):
    """The outcome of one step of one path."""

    site: Site  # Where the path is now.
    accepted: Array
    displacement: Point  # As it was proposed, before any wall or seam. A surface cuts it short.
    hit_mask: Array  # Whether the proposal fell where no path may go.
    weight: Any = 1.0  # A likelihood ratio, whose derivative is the score.
    touches: tuple[Touch, ...] = ()
    exchange: Point | None = None  # The part of the displacement that crossed a surface first.
    advection: Point | None = None  # The part that is due to a flow, which no rejection undoes.
