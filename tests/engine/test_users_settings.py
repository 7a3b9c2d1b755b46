"""Other libraries' models, and the settings that JAX users run with."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmh
from jaxmh import Box, Model, analysis
from tests.sampling import KEY, misses

SIZES = {"n_steps": 4, "n_paths": 2**13}


def spreads_rightly(diffusivity, params, value):
    """With a constant D, `E X^2` is `2 D t`. It returns the gradient in `params`."""
    step = jaxmh.metropolis(Model(diffusivity), 0.25)
    assert misses(jaxmh.expectation(jnp.square, step, KEY, 0.0, params, **SIZES), 2 * value) < 4
    return jaxmh.sensitivity(jnp.square, step, KEY, 0.0, params, **SIZES)


def test_an_equinox_model():
    eqx = pytest.importorskip("equinox")

    class Network(eqx.Module):
        level: jax.Array
        layer: eqx.nn.Linear
        doubled: bool
        depth: int

        def __call__(self, x):
            for _ in range(self.depth):
                x = self.layer(x)
            level = eqx.error_if(self.level, ~(self.level > 0), "D must be positive")
            return (2 * level if self.doubled else level) + 0 * x

    network = Network(jnp.asarray(0.5), eqx.nn.Linear("scalar", "scalar", key=KEY), True, 2)
    slope = spreads_rightly(lambda x, p: p(x), network, 1.0)
    assert abs(slope.mean.level - 4) < 4 * slope.stderr.level


def test_error_if_fires_only_if_its_condition_holds():
    eqx = pytest.importorskip("equinox")
    step = jaxmh.metropolis(Model(lambda x, p: eqx.error_if(p + x * x, p < 0, "negative p")), 0.1)
    options = {"schedule": lambda t, p: eqx.error_if(p, t < 0, "negative t"), **SIZES}
    assert np.isfinite(jaxmh.simulate(step, KEY, 0.0, 1.0, **options).x).all()
    assert np.isfinite(jax.jit(lambda key: step(key, 0.0, 1.0))(KEY))
    with pytest.raises(Exception, match="negative p"):
        step(KEY, 2.0, -1.0)


@pytest.mark.slow
def test_a_flax_model():
    """It is skipped on a JAX that is older than the installed flax allows."""
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)

    class Network(nnx.Module):
        def __init__(self):
            self.layer = nnx.Linear(1, 1, kernel_init=nnx.initializers.zeros, rngs=nnx.Rngs(0))
            self.dropout = nnx.Dropout(0.5, deterministic=True, rngs=nnx.Rngs(1))

        def __call__(self, x):
            return jnp.exp(self.dropout(self.layer(x[None]))[0])

    slope = spreads_rightly(lambda x, p: p(x), Network(), 1.0)
    assert abs(slope.mean.layer.bias[0] - 2) < 4 * slope.stderr.layer.bias[0]


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
def test_other_kinds_of_key(kind, make):
    step = jaxmh.metropolis(Model(lambda x, p: 0.5), 0.25)

    def own(key, x, p):
        return x + jax.random.normal(key) / 2

    with jax.default_prng_impl(kind):
        key = make(0)
        assert step(key, 0.0) != step(make(1), 0.0)
        for one in (step, own):
            assert misses(jaxmh.expectation(jnp.square, one, key, 0.0, **SIZES), 1) < 4
    # The key outlives the setting under which it was made.
    assert misses(jaxmh.expectation(jnp.square, own, key, 0.0, **SIZES), 1) < 4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The pathwise gradient rests")  # D is very steep at 0.
def test_a_healthy_run_makes_no_nan_that_jax_can_see():
    edges = np.linspace(-1, 1, 20)
    model = Model(
        lambda x, p: p * jaxmh.fields.interpolate(x, edges**3, 2 + edges),
        lambda x, p: -x * x,
        Box(-1, 1),
    )
    step = jaxmh.metropolis(model, 0.01)
    with jax.debug_nans(True):
        results = [
            jaxmh.fields.layers(0.0, edges, np.arange(21.0)),
            model.diffusivity(0.3, 1.0),
            jax.value_and_grad(lambda p: step(KEY, 0.0, p))(1.0),
            jax.grad(lambda p: jaxmh.simulate(step, KEY, 0.0, p, **SIZES).x.mean())(1.0),
            jax.grad(lambda p: jaxmh.expectation(jnp.sin, step, KEY, 0.0, p, **SIZES).mean)(1.0),
            jaxmh.first_passage(step, KEY, 0.0, 1.0, target=lambda x: 0.1 - x, **SIZES).x,
            analysis.fokker_planck(model, 0.0, 1.0, t=0.1, n_cells=100),
            jax.value_and_grad(lambda p: analysis.permeability(model, p))(1.0),
        ]
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(results))


def test_a_step_and_a_model_can_be_static_arguments():
    step = jaxmh.metropolis(Model(lambda x, p: 1.0, domain=Box(-1, 1)), 0.1)
    call = jax.jit(lambda step, model: step(KEY, 0.0), static_argnums=(0, 1))
    assert call(step, step.model) == step(KEY, 0.0)
