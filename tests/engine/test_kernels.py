"""Stored results change no number."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmh
from jaxmh import Model
from jaxmh.engine.cpu.kernels import with_stored_results
from tests.sampling import KEY

GRID = np.linspace(-3, 3, 9)
SIZES = {"n_steps": 6, "n_paths": 1024}


def ends(model, x0, params):
    return jaxmh.simulate(jaxmh.metropolis(model, 0.01), KEY, x0, params, **SIZES).x


def slopes(params):
    step = jaxmh.metropolis(Model(lambda x, p: p[0] + (p[1] + x * x) ** p[2]), 0.01)
    return jaxmh.sensitivity(jnp.square, step, KEY, 0.5, params, **SIZES).mean


TABLE = Model(lambda x, p: jaxmh.fields.interpolate(x, GRID, p))
SEVEN_AXES = Model(lambda x, p: p + x[0] ** 2, lambda x, p: -x @ x, jaxmh.Box(-1, 1), dim=7)
CALLS = {
    "table": (functools.partial(ends, TABLE, 0.0), 2 + np.sin(GRID)),
    "seven axes": (functools.partial(ends, SEVEN_AXES, np.full(7, 0.9)), 1.0),
    "three slopes": (slopes, np.array([1.0, 0.5, 0.3])),
}


@pytest.mark.slow_after_first
@pytest.mark.optimised
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", CALLS)
def test_the_rewrites_change_nothing(name, monkeypatch):
    call, params = CALLS[name]
    rewritten = jaxmh.jit(call)(params)
    assert "optimization_barrier" in str(jax.make_jaxpr(call)(params))
    monkeypatch.setenv("JAXMH_REWRITE", "0")
    assert "optimization_barrier" not in str(jax.make_jaxpr(lambda p: call(p))(params))
    np.testing.assert_allclose(call(params), rewritten, rtol=1e-4, atol=2e-6)


def test_results_are_stored_within_a_call_that_holds_constants():
    table = np.linspace(1, 2, 512, dtype="f4")

    @jax.jit
    def advance(x):
        shared = functools.reduce(lambda y, _: y * x + table, range(4), x)
        return shared + 1, shared * 2

    def loop():
        return jax.lax.scan(lambda x, _: advance(x), jnp.zeros(512), None, 2)

    assert "optimization_barrier" in str(jax.make_jaxpr(lambda: with_stored_results(loop))())
    np.testing.assert_allclose(with_stored_results(loop)[1], loop()[1], rtol=1e-5)


def test_jit_takes_the_settings_of_jax():
    @jaxmh.jit(static_argnames="n", compiler_options={"xla_cpu_prefer_vector_width": 256})
    def first(x, n):
        return jax.lax.optimization_barrier(x + 1)[:n] * 2

    assert first(np.arange(4), n=2).tolist() == [2, 4]
    if jax.default_backend() == "cpu":  # Ours hold beside the user's own.
        assert "opt-barrier" in first.lower(np.arange(4), n=2).compile().as_text()
