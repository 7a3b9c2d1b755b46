"""How much the gradient of a log-likelihood varies between repeats of an experiment.

The sandwich estimate of a fit's covariance needs this. It is measured from blocks of the data.
"""

import numpy as np

FEWEST_BLOCKS = 5  # A longer lag is checked only if it leaves so many blocks to give its error.

_ENOUGH_BLOCKS = 10  # The scatter of fewer blocks may be far too small by chance.


def block_scatter(sizes: np.ndarray, block_slopes: np.ndarray) -> np.ndarray:
    """The covariance of the total gradient, from the gradients of independent blocks.

    `sizes` counts the transitions in each block. A single block gives 0.
    """
    centred = block_slopes - np.outer(sizes / sizes.sum(), block_slopes.sum(axis=0))
    n_blocks = np.count_nonzero(sizes)
    return centred.T @ centred * n_blocks / max(n_blocks - 1, 1)


def least_inflation(sizes: np.ndarray, lag: int) -> tuple[float, float]:
    """Lower bounds on the gradient's covariance over the Fisher information, for D and a force.

    Both are 1 if there are enough blocks to measure the ratio. Otherwise they are the ratios that
    overlapping transitions give a Markov process: that of the squared steps for D, and that of the
    steps for a force.
    """
    if np.count_nonzero(sizes) >= _ENOUGH_BLOCKS:
        return 1.0, 1.0
    return (2 * lag**2 + 1) / (3 * lag), float(lag)
