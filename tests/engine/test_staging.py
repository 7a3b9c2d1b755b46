"""Users' functions as traced programs: their cache, their marks, and their rewriting."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmh
from jaxmh import Model
from jaxmh._support import compiling
from jaxmh.engine import staging
from jaxmh.engine.cpu import components
from tests.sampling import KEY


def with_slope(slope):
    """The constant 1, whose derivative is declared to be `slope(x)`."""
    flat = jax.custom_jvp(lambda x: 1 + 0 * x)
    flat.defjvp(lambda x, t: (flat(*x), slope(*x) * t[0]))
    return flat


def euler_step(diffusivity, x):
    return jaxmh.euler_maruyama(Model(lambda x, p: diffusivity(x)), 1.0)(KEY, x)


def test_a_changed_derivative_rule_is_never_stale():
    moves = [euler_step(with_slope(lambda x, a=a: a), 0.0) for a in (1.0, 3.0)]
    np.testing.assert_allclose(moves[1] - moves[0], 2, rtol=1e-6)


def test_a_rule_inside_a_rule_is_never_stale():
    """The two models differ only in D'', which the derivative of the drift meets."""
    slopes = [
        jax.jacfwd(euler_step, 1)(with_slope(with_slope(lambda x, a=a: a)), 0.0) for a in (1.0, 3.0)
    ]
    np.testing.assert_allclose(slopes[1] - slopes[0], 2, rtol=1e-6)


def test_a_jump_is_not_told_by_a_functions_name():
    @jax.jit
    def _layers(x):
        return 1 + x * x

    def slope(diffusivity):
        return jax.jacfwd(lambda x: jaxmh.metropolis(Model(diffusivity), 0.01)(KEY, x))(0.5)

    def layered(x, p):
        return jaxmh.fields.layers(x, [0.0], [1.0, 2.0])

    assert np.isfinite(slope(lambda x, p: _layers(x)))
    with pytest.raises(ValueError, match="where the model jumps"):
        slope(jax.jit(layered))
    with jax.disable_jit(), pytest.raises(ValueError, match="where the model jumps"):
        slope(layered)


def ends():
    model = Model(lambda x, p: 2 + jnp.sin(x[0]) * jnp.cos(x @ x), lambda x, p: -x @ x / 2, dim=3)
    step = jaxmh.mala(model, 0.01)
    return jaxmh.simulate(step, KEY, np.zeros(3), n_steps=5, n_paths=64).x


def test_rewriting_does_not_change_the_paths(monkeypatch):
    rewritten = ends()
    assert "round" in str(jax.make_jaxpr(lambda: ends())())  # Our own sine is in use.
    monkeypatch.setenv("JAXMH_REWRITE", "0")
    monkeypatch.setattr(components, "by_components", None)
    assert "round" not in str(jax.make_jaxpr(lambda: ends())())
    np.testing.assert_allclose(ends(), rewritten, atol=1e-6)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("module", "name"), [(staging, "vectorised"), (components, "interpret")])
def test_a_rewrite_that_fails_falls_back_with_a_warning(module, name, monkeypatch):
    def broken(*_):
        raise AttributeError("a new JAX")

    monkeypatch.setattr(compiling, "_store", compiling.Store(10**6, 10**6))  # Nothing is compiled.
    model = Model(lambda x, p: 2 + jnp.sin(x[0]), dim=2)
    call = jaxmh.metropolis(model, 0.01), KEY, np.zeros(2)
    monkeypatch.setattr(module, name, broken)
    with pytest.warns(RuntimeWarning, match="a new JAX.*JAXMH_REWRITE=0"):
        x = jaxmh.simulate(*call, n_steps=3, n_paths=8).x
    monkeypatch.setenv("JAXMH_REWRITE", "0")
    np.testing.assert_allclose(x, jaxmh.simulate(*call, n_steps=3, n_paths=8).x, atol=1e-6)
