"""`jaxmh.jit` takes any pytree, and is otherwise `jax.jit`."""

import types

import equinox as eqx
import jax
import jax.numpy as jnp
import pytest

import jaxmh
from tests.sampling import KEY


def test_a_module_passes_in_and_out_and_is_traced_once():
    traces = []

    @jaxmh.jit
    def halved(network, *, x):
        traces.append(x)
        return jax.tree.map(lambda a: a / 2 if eqx.is_array(a) else a, network), network(x)

    network, x = eqx.nn.MLP("scalar", "scalar", 4, 1, jnp.tanh, key=KEY), jnp.array(0.3)
    smaller, value = halved(network, x=x)
    assert float(value) == pytest.approx(float(network(x)), rel=1e-5)
    assert smaller.activation is jnp.tanh
    assert float(halved(smaller, x=x)[1]) == pytest.approx(float(smaller(x)), rel=1e-5)
    assert len(traces) == 1


def test_another_static_leaf_gives_another_program():
    apply = jaxmh.jit(lambda pair: pair[0](pair[1]))
    assert [float(apply((f, -2.0))) for f in (jnp.abs, jnp.square)] == [2, 4]
    assert apply.lower((jnp.abs, 1.0)).as_text().count("stablehlo.abs") == 1
    assert apply.eval_shape((jnp.abs, jax.ShapeDtypeStruct((3,), "f4"))).shape == (3,)


def test_declared_static_arguments_and_methods_work():
    class Counter:
        size = 3

        @jaxmh.jit(static_argnums=(0, 1))
        def ones(self, names):
            return jnp.ones(self.size * len(names))

    assert Counter().ones(("a", "b")).shape == Counter().ones(names=("c", "d")).shape == (6,)


def test_an_object_that_hides_its_numbers_is_refused():
    with pytest.raises(TypeError, match="Put its numbers in a dict"):
        jaxmh.jit(lambda p: p.d)(types.SimpleNamespace(d=1.0))


def test_a_static_keyword_takes_no_position():
    @jaxmh.jit(static_argnames="twice")
    def through(x, *functions, twice):
        return (1 + twice) * functions[1](functions[0](x))

    assert through(4.0, jnp.sqrt, jnp.negative, twice=True) == -4
