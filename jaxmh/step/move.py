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
    for_third_axis: Array | None = None  # On an image, each axis has an exchange of its own.

    @property
    def uniforms(self) -> list[Array]:
        return [each for each in self[1:] if each is not None]

    def happens(self, probability: Array) -> Array:
        """An event that has this probability. It never happens if that is NaN."""
        return self.uniform < probability


class EndOfRun(NamedTuple):
    """A face of an image that a path may have touched during its move along one axis."""

    beyond: Point  # A point just behind the face.
    probability: Array  # That of the touch, by the Brownian bridge.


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
    furthest: Point | None = None  # On an image, the displacement up to the first end of a run.
    ends_of_runs: tuple[EndOfRun, ...] = ()  # On an image, if there is a target.
