"""Fits of where a jump lies. `python -m experiments.geometry` measures their coverage."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmh
from jaxmh import Box, Model, calibrate
from problems.interfaces import tracks_across_interface
from tests.calibrate.walks import off, walk

DT = 5e-4
LAYERS = Model(lambda x, p: jnp.where(x < p[0], p[1], p[2]), domain=Box(0, 1))


def data_of(seed, truth, n_tracks):
    rng = np.random.default_rng(seed)
    tracks = tracks_across_interface(rng, truth[0], truth[1:], (1, 1), DT, (n_tracks, 200))
    return calibrate.transitions(tracks, dt=DT)


@pytest.mark.slow
def test_an_interface_is_found_from_afar_with_its_error():
    """With few tracks the likelihood has lesser maxima between the guess and the truth."""
    truth = np.array([0.6137, 1.0, 0.2])
    fits = [
        calibrate.fit(LAYERS, np.array([0.15, 0.5, 0.5]), data_of(i, truth, 20)) for i in range(2)
    ]
    assert max(off(each, truth) for each in fits) < 4
    assert all(each.converged and 1e-3 < each.stderr[0] < 6e-3 for each in fits)


@pytest.mark.slow
def test_the_gradient_in_an_interface_is_that_of_the_values(x64):
    f = calibrate.log_likelihood(LAYERS, data_of(0, [0.55, 1.0, 0.2], 20))
    slope, h = jax.jacfwd(f), np.array([1e-8, 0, 0])
    for params in np.array([[0.5123, 1, 0.2], [0.5, 1, 0.2]]):  # The second lies on a face.
        sides = [(f(params + s * h) - f(params)) / (s * h[0]) for s in (-1, 1)]
        assert np.isclose(slope(params)[0], sides, rtol=1e-3).any()
    with pytest.raises(ValueError, match="second derivative"):
        jax.hessian(f)(params)


@pytest.mark.slow
def test_a_thin_barrier_resists_as_a_membrane_does(x64):
    data = data_of(0, [0.5, 1.0, 1.0], 10)
    barrier = Model(lambda x, p: jnp.where(jnp.abs(x - 0.5) < 1e-7, p, 1.0), domain=Box(0, 1))
    surface = jaxmh.Surface(jaxmh.shapes.planes([0.5]), lambda x, p: p / 2e-7)
    falls = [
        np.subtract(*map(calibrate.log_likelihood(model, data), (1.0, 1e-6)))
        for model in (barrier, Model(lambda x, p: 1.0, domain=Box(0, 1), surface=surface))
    ]
    assert falls[0] == pytest.approx(falls[1], rel=0.02)
    assert falls[0] > 5


@pytest.mark.parametrize(
    "diffusivity",
    [
        lambda x, p: jaxmh.fields.layers(x[0] - p, [0.0], [0.5, 2.0]),
        lambda x, p: jnp.where(x @ x < p * p, 1 + 1e-4 * x[0] ** 2, 2.0),
    ],
)
@pytest.mark.slow_after_first
def test_in_a_plane_a_parameter_that_moves_a_jump_is_refused(diffusivity, x64):
    model, data = Model(diffusivity, dim=2), calibrate.transitions(walk((2, 600)).T, dt=1, dim=2)
    f = calibrate.log_likelihood(model, data)
    assert np.isfinite(f(-5.0))
    with pytest.raises(ValueError, match="Only the propagator on a line"):
        jax.grad(f)(-5.0)
    with pytest.raises(ValueError, match="Only the propagator on a line"):
        calibrate.fit(model, -5.0, data)
