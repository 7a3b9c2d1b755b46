import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxmh
from jaxmh import Box, Model, plot
from tests.sampling import AMPLE, KEY, fits, sample_misses

FREE = jaxmh.metropolis(Model(lambda x, p: 0.5), 0.25)


def to_one(step=FREE, x0=0.0, n_steps=8, n_paths=10**5):
    return jaxmh.first_passage(
        step, KEY, x0, target=lambda x: 1 - x, n_steps=n_steps, n_paths=n_paths
    )


@pytest.mark.optimised  # Only then do two programs round alike.
def test_the_bridge_is_exact_for_brownian_motion():
    passage = to_one()
    ends = np.append(0.25 * np.arange(1, 9), np.inf)
    law = np.diff(2 * stats.norm.sf(ends**-0.5), prepend=0)
    times, counts = np.unique(passage.time, return_counts=True)
    np.testing.assert_array_equal(times, ends - 0.125)
    assert fits(counts, law)
    np.testing.assert_array_equal(passage.arrived, np.isfinite(passage.time))

    paths = jaxmh.simulate(FREE, KEY, 0.0, n_steps=8, n_paths=10**5, save_every=1).trajectory
    last = np.minimum(np.asarray(passage.time) * 4 + 0.5, 8).astype(int)
    np.testing.assert_array_equal(passage.x, paths[np.arange(10**5), last])
    seen = np.where(np.any(paths >= 1, axis=1), np.argmax(paths >= 1, axis=1), 9)
    assert not fits(np.bincount(seen)[1:], law)  # Without the bridge.

    curve = plot.survival(passage, ax=Figure().subplots()).lines[0].get_ydata()
    assert curve[-1] == pytest.approx(1 - float(passage.arrived.mean()))


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        Model(lambda x, p: 0.5, domain=Box(0, 1)),
        Model(lambda x, p: 0.5, lambda x, p: jnp.where(x < 1, 0.0, -jnp.inf), Box(0, 2)),
    ],
    ids=["on a wall", "on a mask"],
)
def test_a_target_at_the_rim_and_a_run_that_stops_by_itself(model):
    assert sample_misses(to_one(jaxmh.metropolis(model, 0.02), n_steps=2 * 10**9).time, 1) < 4


def test_starts_that_have_arrived_or_are_bad():
    time = jax.jit(lambda x0: to_one(x0=x0, n_steps=0, n_paths=None).time)(
        jnp.array([2, 0, jnp.nan])
    )
    np.testing.assert_array_equal(time, [0, np.inf, np.nan])
    with pytest.raises(ValueError, match="target must return one float"):
        jaxmh.first_passage(FREE, KEY, 0.0, target=lambda x: x > 1, n_steps=1, n_paths=1)
    with pytest.raises(ValueError, match="mean_first_passage_time"):
        jax.grad(lambda x0: to_one(x0=x0).time.mean())(0.0)


@pytest.mark.slow
def test_a_target_behind_a_jump_and_on_one():
    model = Model(lambda x, p: jnp.where(x < 0, 1.0, 0.01), domain=Box(-1, 1))
    step = jaxmh.skew(model, 0.02, [0.0])
    for target, exact in ((0.1, 0.375 + 10.5), (0.0, 0.375)):
        sizes = {"target": functools.partial(jnp.subtract, jnp.asarray(target)), "n_steps": AMPLE}
        time = jaxmh.first_passage(step, KEY, -0.5, n_paths=2**14, **sizes).time
        assert sample_misses(time, exact) < 4
