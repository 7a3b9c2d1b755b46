"""Where the data say too little for fitted curves to be believed, or contradict a symmetry."""

from typing import Any

import numpy as np

from jaxmh.calibrate.data.transitions import shortest
from jaxmh.calibrate.doubts import Doubt, flagged_ranges

_ASYMMETRY = 1.0  # In kT. F is not symmetric if its two sides surely differ by more.
# With a larger error of ln D, the likelihood is far from quadratic in it, and has no lower end.
_UNRESOLVED = 0.5


def rows_with_data(
    x: np.ndarray,
    places: np.ndarray,
    visits: np.ndarray,
    reach: float,
    period: float | None,
    is_gap: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, list[Doubt]]:
    """Which rows have data near them, and which are linked by data to the best sampled row.

    `is_gap` marks the rows that link nothing, although some data lie near them.
    """
    gaps = np.abs(shortest(x[:, None] - places, period))
    nearby = (gaps <= reach) @ visits
    known, piece = nearby > 0, np.cumsum((nearby == 0) | is_gap)
    if period is not None:
        piece[piece == piece[-1]] = 0
    message = (
        f"There are no data from x = {flagged_ranges(x, ~known)}. The profile is only filled in "
        "there, and its errors are infinite."
    )
    doubts = [] if known.all() else [Doubt("no_data", message)]
    return known, known & ~is_gap & (piece == piece[np.argmax(nearby * ~is_gap)]), doubts


def asymmetry(centre: float, odd: np.ndarray, stderr: np.ndarray) -> list[Doubt]:
    """A doubt if the odd part of a freely fitted F is clearly not 0."""
    surely = 2 * (np.abs(odd) - 3 * stderr)
    if not np.any(surely > _ASYMMETRY):
        return []
    message = (
        f"The data are not symmetric about x = {centre:.6g}: F differs by "
        f"{2 * abs(odd[np.argmax(surely)]):.2g} kT between the two sides. Give the centre, or "
        "leave the symmetry out."
    )
    return [Doubt("asymmetry", message)]


def error_of_diffusivity(
    diffusivity: np.ndarray, error_of_log: np.ndarray, n_steps: np.ndarray, noise_floor: Any
) -> tuple[np.ndarray, list[Doubt]]:
    """The standard error of D, which noise keeps from falling to 0 with D itself.

    Where noise hides the motion, ln D may run off to any low value, and D times its error means
    nothing. The `n_steps` nearby, counted along each axis, then resolve D to
    `noise_floor sqrt(2 / n_steps)`. That floor is the noise's variance over the time of a frame.
    """
    resolution = noise_floor * np.sqrt(2 / np.maximum(n_steps, 1))
    is_hidden = (error_of_log > _UNRESOLVED) & (diffusivity < resolution)
    stderr = np.maximum(diffusivity * error_of_log, resolution * is_hidden)
    if not is_hidden.any():
        return stderr, []
    message = (
        f"The noise hides the motion in {is_hidden.mean():.1%} of the positions, where D is known "
        f"only to be below about {2 * np.median(stderr[is_hidden]):.2g}. Its errors allow for "
        "that. Film at a lower rate, or locate the spots more precisely."
    )
    return stderr, [Doubt("hidden_motion", message)]
