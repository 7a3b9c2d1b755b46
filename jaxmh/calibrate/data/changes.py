"""A function of x, found from how a recorded quantity changes over each step."""

from collections.abc import Callable
from typing import Any

import numpy as np


def curve_of_changes(
    knots: np.ndarray, steps: tuple[np.ndarray, ...], period: float, degree: int, stiffness: float
) -> Callable[[np.ndarray], np.ndarray]:
    """The spline on these even knots whose changes best match the recorded ones.

    Args:
        knots: On a ring they span one period. On a line the curve is level beyond them.
        steps: The starts, the ends, and the changes of the quantity.
        period: That of x, or 0.
        degree: 1 for straight pieces, and 3 for cubic ones.
        stiffness: The weight of the curve's bending, which bridges the pieces that no step visits.
    """
    from scipy.interpolate import BSpline

    (start, end, change), n_pieces = steps, len(knots) - 1
    padded = np.pad(knots, degree, "reflect", reflect_type="odd")

    def design(x: np.ndarray) -> Any:
        x = knots[0] + (x - knots[0]) % period if period else x
        return BSpline.design_matrix(x.clip(*knots[[0, -1]]), padded, degree)

    n_free = n_pieces if period else n_pieces + degree
    joined = np.eye(n_free)[np.arange(n_pieces + degree) % n_free]
    changes, bend = design(end) - design(start), np.diff(joined, 2, axis=0)
    normal = joined.T @ (changes.T @ changes).toarray() @ joined + stiffness * bend.T @ bend
    coefficients = joined @ np.linalg.lstsq(normal, joined.T @ (change @ changes))[0]
    return lambda x: design(x) @ coefficients
