"""A minibatch of the data gives an unbiased estimate of their log-likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmh import Model, calibrate
from problems import networks
from tests.sampling import KEY, sample_misses

pytestmark = pytest.mark.usefixtures("x64")

MODEL = Model(lambda x, p: p * (1 + 0.1 * jnp.tanh(x[0] / 9)), dim=2)


def data_of(n_tracks=900, **options):
    """Later tracks are faster, so a draw that favoured some would show."""
    rng = np.random.default_rng(0)
    speeds = np.linspace(0.8, 1.25, n_tracks)
    tracks = [s * np.cumsum(rng.normal(size=(5 + i % 40, 2)), axis=0) for i, s in enumerate(speeds)]
    tracks = [track + options.get("noise", 0) * rng.normal(size=track.shape) for track in tracks]
    return calibrate.transitions(tracks, dt=1.0, dim=2, **options)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("options", [{}, {"noise": 0.3, "exposure": 0.0}])
def test_batches_average_to_the_whole(options):
    data = data_of(**options)
    whole = jax.value_and_grad(calibrate.log_likelihood(MODEL, data))(0.4)
    f = jax.value_and_grad(calibrate.log_likelihood(MODEL, data, batch_size=50))
    found = np.transpose(jax.jit(jax.vmap(lambda k: f(0.4, key=k)))(jax.random.split(KEY, 2000)))
    assert sample_misses(found, whole) < 4 < sample_misses(found, 1.02 * np.array(whole))


@pytest.mark.slow
def test_a_new_key_compiles_nothing(compiles):
    f, (first, second) = (
        calibrate.log_likelihood(MODEL, data_of(50), batch_size=9),
        jax.random.split(KEY),
    )
    value = float(f(0.4, key=first))
    compiles.clear()
    assert float(f(0.4, key=second)) != value == float(f(0.4, key=first))
    assert not compiles


@pytest.mark.slow
def test_on_a_line_the_whole_is_returned():
    track = np.cumsum(np.random.default_rng(0).normal(size=500))
    model, data = Model(lambda x, p: p), calibrate.transitions(track, dt=1.0)
    found = calibrate.log_likelihood(model, data, batch_size=9)(0.4, key=KEY)
    assert found == calibrate.log_likelihood(model, data)(0.4)


def test_a_key_goes_with_a_batch_size():
    data = data_of(20)
    with pytest.raises(TypeError, match="key=key"):
        calibrate.log_likelihood(MODEL, data, batch_size=9)(0.4)
    with pytest.raises(TypeError, match="takes no key"):
        calibrate.log_likelihood(MODEL, data)(0.4, key=KEY)


def test_traced_tracks_are_refused():
    with pytest.raises(TypeError, match=r"tracks is traced.* batch_size"):
        jax.jit(lambda tracks: calibrate.transitions(tracks, dt=1.0).lag)(np.zeros((9, 9)))


@pytest.mark.slow
@pytest.mark.optimised
def test_a_network_learns_d():
    with jax.numpy_dtype_promotion("standard"):  # optax mixes integers and floats.
        errors, _ = networks.trained(2000, 600, 1024)
    assert np.sqrt(np.mean(errors**2)) < 0.05  # D itself varies by 25%.
