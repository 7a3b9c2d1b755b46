"""The tracks that the tests of fits share, and how far a fit is from the truth."""

import numpy as np
from scipy import signal

import jaxmh
from jaxmh import Model
from tests.sampling import misses

FLAT = Model(lambda x, p: p)


def walk(shape, step=1.0):
    return np.cumsum(np.random.default_rng(0).normal(0, step, shape), axis=-1)


def trapped(memory, shape):
    """Unit variance, with `D dt = -ln(memory)`."""
    noise = np.random.default_rng(0).normal(size=shape)
    return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise)[..., 100:]


def cut_counts(n_steps=400_000):
    """A window of 4 steps' width on a long ring, with D = 1."""
    x, edges = walk(n_steps, 2**0.5) % 30, np.linspace(10, 16, 25)
    return np.histogram2d(x[1:], x[:-1], [edges, edges])[0], edges


def off(result, truth):
    assert result.converged
    return misses(jaxmh.Estimate(result.params, result.stderr), truth)
