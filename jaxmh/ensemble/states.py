"""A block of paths: where they stand, and what one step did to them."""

from typing import Any, NamedTuple

from jax import Array

from jaxmh.ensemble.over_paths import is_nan
from jaxmh.schemes.proposal import Site
from jaxmh.step.move import Move


class State(NamedTuple):
    """A block of paths between two steps."""

    site: Site
    weight: Array | None  # Only under an estimator: the likelihood ratio, or NaN if it fails.
    records: dict[str, Any]  # What each recorder has kept so far.
    start_weight: Array | None = None  # The likelihood ratio of a start that was drawn.
    noise: Any = None  # What the source of noise remembers of each path.

    @property
    def is_invalid(self) -> Array:
        """Which paths are NaN, because something traced was not valid."""
        return is_nan(self.site.x)


class Event(NamedTuple):
    """One step of a block, as a recorder sees it."""

    n: Array  # The number of the step, from 0.
    indices: Array
    before: Site
    move: Move
    is_on_the_way: Array  # Which paths had not ended before it. It may be one value for all.
