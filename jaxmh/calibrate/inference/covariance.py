"""The sandwich covariance of a model's parameters, which holds even if the model is not exact.

It needs the scatter of the likelihood's slope between repeats of the experiment. That is measured
from blocks of the data.
"""

import numpy as np

from jaxmh.calibrate.likelihoods.total import Expansion

_ENOUGH_BLOCKS = 10  # The scatter of fewer blocks may be far too small by chance.


def least_inflation(sizes: np.ndarray, lag: int) -> tuple[float, float]:
    """Lower bounds on the gradient's covariance over the Fisher information, for D and a force.

    Both are 1 if there are enough blocks to measure the ratio. Otherwise they are the ratios that
    overlapping transitions give a Markov process: that of the squared steps for D, and that of the
    steps for a force.
    """
    if np.count_nonzero(sizes) >= _ENOUGH_BLOCKS:
        return 1.0, 1.0
    return (2 * lag**2 + 1) / (3 * lag), float(lag)


def sandwich(top: Expansion, axes: np.ndarray, of_d_alone: np.ndarray, lag: int) -> np.ndarray:
    """The covariance, but in no direction narrower than a correct model would give.

    Args:
        top: The expansion about the maximum.
        axes: Axes on which the curvature is the identity.
        of_d_alone: Whether each parameter acts on D and not on rho. D's `least_inflation` holds
            along those, and a force's in all other directions.
        lag: The lag in frames.
    """
    for_d, for_force = np.sqrt(least_inflation(top.block_sizes, lag))
    to_axes = axes.T @ top.information
    along = np.linalg.lstsq(to_axes @ axes, to_axes[:, of_d_alone])[0]
    along /= np.maximum(np.linalg.norm(along, axis=0), np.finfo(float).tiny)
    least = for_force * np.eye(len(along)) + (for_d - for_force) * along @ np.linalg.pinv(along)
    against_least = np.linalg.solve(least, axes.T)
    inflation, turns = np.linalg.eigh(against_least @ top.scatter @ against_least.T)
    root = axes @ least @ turns * np.sqrt(np.maximum(inflation, 1))
    return root @ root.T
