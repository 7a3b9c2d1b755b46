"""A few points that stand for many, chosen so that the order of the many does not matter."""

import numpy as np

# Its multiples, modulo 1, are spread evenly and fall into step with no periodic pattern.
GOLDEN = (5**0.5 - 1) / 2


def sample_of(points: np.ndarray, size: int) -> np.ndarray:
    """`size` of the points, each of which stands for an equal share of them. They may repeat.

    The points are sorted along an oblique direction, in which no two of a lattice coincide.
    """
    rows = points.reshape(len(points), -1)
    direction = np.exp(-np.arange(rows.shape[1]) / rows.shape[1])
    order = np.argsort(np.einsum("ij,j->i", rows, direction))
    strata = np.arange(size)
    return points[order[((strata + strata * GOLDEN % 1) / size * len(points)).astype(int)]]


def representatives(points: np.ndarray, n_halvings: int) -> list[int]:
    """The indices of distinct rows, one from each of `2**n_halvings` compact and equal groups."""
    groups = np.arange(len(points))[None]
    for _ in range(n_halvings):
        members = points[groups]
        widest = np.ptp(members, axis=1).argmax(axis=1)
        order = np.argsort(members[np.arange(len(groups)), :, widest], axis=1, kind="stable")
        groups = np.take_along_axis(groups, order, axis=1).reshape(2 * len(groups), -1)
    chosen = (group[int((i * GOLDEN + 0.5) % 1 * len(group))] for i, group in enumerate(groups))
    return list({points[i].tobytes(): int(i) for i in chosen}.values())
