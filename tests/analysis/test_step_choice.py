"""The exact moments that a step is chosen against, and the choice."""

import jax
import numpy as np
import pytest

from jaxmh import Box, Model
from jaxmh.analysis import step_choice
from jaxmh.calibrate import Profile

X = np.array([0.0, 0.3, 0.3001, 0.3002, 1.1, 2.0])


@pytest.mark.parametrize(("period", "x0"), [(None, 0.0), (None, 0.7), (None, 2.0), (3.0, -0.5)])
def test_the_slowest_cosine_of_a_flat_table_decays(period, x0):
    flat = Profile(x=X, diffusivity=0 * X + 0.5, free_energy=0 * X, period=period)
    wave = np.pi / 2 if period is None else 2 * np.pi / period
    x, pdf = step_choice.solve(flat.model, x0, flat.params, 0.4, 0.01).density
    exact = np.cos(wave * x0) * np.exp(-0.5 * wave**2 * 0.4)
    assert np.average(np.cos(wave * x), weights=pdf) == pytest.approx(exact, abs=1e-4)


@pytest.mark.slow
def test_a_step_is_chosen_for_a_model_that_is_no_table():
    trap = Model(lambda x, p: 1.0, lambda x, p: -p * x * x / 2, Box(-6, 6))
    exact = step_choice.solve(trap, 2.0, 1.0, 1.0, 0.05)
    np.testing.assert_allclose(exact.moments, [2 / np.e, 1 + 3 / np.e**2], rtol=1e-4)
    choice = step_choice.choose(exact, 0.05, jax.random.key(0))
    assert choice.error <= 0.05
    assert choice.scheme == "adjusted_milstein"  # It has the higher order.
