import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmh
from jaxmh import Box, Model, analysis
from jaxmh.fields import layers
from problems.models import EXAMPLES, LAYERED_BOX, TWO_LAYERS, moments
from tests.sampling import KEY, misses, sample_misses

EDGES = [-0.5, 0.1, 0.6]


def rock(periodic):
    return Model(
        lambda x, p: layers(x, EDGES, p[0]),
        lambda x, p: layers(x, EDGES, p[1]),
        Box(-1, 1, periodic),
    )


def test_example_4_in_few_steps():
    for n in (1, 2, 8):
        step = jaxmh.skew(LAYERED_BOX, 0.1 / n, [0.0])
        result = jaxmh.expectation(moments, step, KEY, 0.0, n_steps=n, n_paths=10**6)
        assert misses(result, EXAMPLES[4].exact) < 4


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.slow
def test_many_layers(periodic):
    """The seam is a jump, then it is none, and then the last layer is a mask."""
    for params in (
        [[1.0, 0.2, 3.0, 0.5], [0.0, 1.0, -1.0, 0.5]],
        [[1.0, 0.2, 3.0, 1.0], [0.0, 1.0, -1.0, 0.0]],
        [[1.0, 0.2, 3.0, 1.0], [0.0, 1.0, -1.0, -np.inf]],
    ):
        model, params = rock(periodic), np.array(params)
        step = jaxmh.skew(model, 0.002, EDGES)
        result = jaxmh.expectation(moments, step, KEY, -0.7, params, n_steps=100, n_paths=2**18)
        truth = analysis.fokker_planck(model, -0.7, params, t=0.2, n_cells=512).expect(moments)
        assert misses(result, truth) < 4


@pytest.mark.slow
def test_its_score():
    model = Model(
        TWO_LAYERS.diffusivity, lambda x, p: layers(x, [0.0], [0.0, p[0] - 1]), Box(-1, 1)
    )

    def mean(p):
        return analysis.fokker_planck(model, -0.1, p, t=0.1, n_cells=512).expect(lambda x: x)

    params = np.array([1.5, 2.0])
    truth = [(mean(params + h) - mean(params - h)) / 0.04 for h in 0.02 * np.eye(2)]
    step = jaxmh.skew(model, 0.025, [0.0])
    slope = jaxmh.sensitivity(lambda x: x, step, KEY, -0.1, params, n_steps=4, n_paths=10**6)
    assert misses(slope, truth) < 4
    assert np.all(slope.stderr < 1e-3)


def test_it_says_when_it_does_not_hold():
    with pytest.warns(jaxmh.AccuracyWarning, match="reach two interfaces.*from 0 to 1"):
        jaxmh.skew(LAYERED_BOX, 0.5, [0.0])(KEY, 0.0)
    with pytest.raises(ValueError, match=r"varies between -1 and 0\.5"):
        jaxmh.skew(LAYERED_BOX, 1e-3, [0.5])(KEY, 0.0)
    open_line = jaxmh.skew(Model(lambda x, p: jnp.where(x < 0, 1.0, 2 + p * x)), 1e-3, 0.0)
    ends = jax.vmap(lambda p: open_line(KEY, 0.0, p))(jnp.array([0.0, 0.1]))
    np.testing.assert_array_equal(np.isnan(ends), [False, True])
    for interfaces in ([], [2.0], [np.nan], [[0.0]]):
        with pytest.raises(ValueError, match="interfaces must list positions"):
            jaxmh.skew(LAYERED_BOX, 0.1, interfaces)


def test_a_schedule_that_moves_a_jump():
    step = jaxmh.skew(Model(lambda x, p: jnp.where(x < p, 1.0, 2.0), domain=Box(-1, 1)), 0.01, [0])

    def ends(speed):
        return jaxmh.simulate(step, KEY, 0, n_steps=9, n_paths=1, schedule=lambda t, p: speed * t).x

    with pytest.raises(ValueError, match="needs a layered model"):
        ends(2.0)
    np.testing.assert_array_equal(np.isnan(jax.vmap(ends)(jnp.array([0.0, 2.0]))), [[0], [1]])


@pytest.mark.slow
def test_an_interface_just_across_the_seam():
    """From 0.01 beyond it, 3 of 4 steps that touch it end on the far side."""
    edges = [-0.5, 0.0, 0.995]
    model = Model(lambda x, p: layers(x, edges, [1.0, 0.1, 9.0, 1.0]), domain=Box(-1, 1, True))
    step = jaxmh.skew(model, 1e-3, edges)
    x = jaxmh.simulate(step, KEY, -0.995, n_steps=1, n_paths=10**5).x
    touches = 2 * stats.norm.sf(0.01 / np.sqrt(2e-3))
    assert sample_misses((x > 0) & (x < 0.995), 0.75 * touches) < 4
