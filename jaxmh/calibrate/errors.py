"""How far the slope of a log-likelihood scatters between repeats of an experiment."""

import numpy as np

FEWEST_BLOCKS = 5  # A longer lag is checked only if it leaves so many blocks to give its error.

_ENOUGH_BLOCKS = 10  # The scatter of fewer blocks may be far too small by chance.


def block_scatter(sizes: np.ndarray, block_slopes: np.ndarray) -> np.ndarray:
    """The covariance of the slope, from those of independent blocks of these sizes: 0 for one."""
    centred = block_slopes - np.outer(sizes / sizes.sum(), block_slopes.sum(axis=0))
    n_blocks = np.count_nonzero(sizes)
    return centred.T @ centred * n_blocks / max(n_blocks - 1, 1)


def least_inflation(sizes: np.ndarray, lag: int) -> tuple[float, float]:
    """The least ratio of that covariance to the information, for D and for a force.

    It is 1 if there are blocks enough to measure it. Otherwise it is what overlapping windows give
    a Markov process: for the squares of their steps, and for their steps.
    """
    if np.count_nonzero(sizes) >= _ENOUGH_BLOCKS:
        return 1.0, 1.0
    return (2 * lag**2 + 1) / (3 * lag), float(lag)
