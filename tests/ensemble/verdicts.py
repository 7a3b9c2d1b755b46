"""What the tests of hazards share."""

import warnings

import numpy as np

import jaxmh
from jaxmh.ensemble.setup import Setup
from tests.sampling import KEY

TURN = np.array([[0.8, 0.6], [-0.6, 0.8]], np.float32)  # A rotation, away from the axes.


def verdict(model, starts, dt=1e-3, n_steps=100):
    """The warning that a run from these starts would draw, or None. No path is run."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        step = jaxmh.metropolis(model, dt)
        Setup(step, KEY, starts, None, n_steps, None, None, False, None).walk()
    return str(caught[0].message) if caught else None
