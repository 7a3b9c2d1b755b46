"""The derivative of a minimum or a maximum never rests on an operand's equality with the result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmh
from jaxmh._support import extremes
from jaxmh._support.jaxprs import all_equations, bare, inlined, without_unused
from jaxmh.engine.cpu.ties import with_operands_compared
from tests.sampling import KEY

A, B = np.array([[1, 2, 3, np.nan, np.inf, 0], [2, 2, 2, 2, np.inf, np.nan]], "f4")
CHOICES = [(extremes.minimum, jnp.minimum), (extremes.maximum, jnp.maximum)]


def n_fragile(jaxpr):
    """How many tests of equality have the result of a minimum or a maximum as an operand."""
    eqns = list(all_equations(without_unused(inlined(jaxpr))))
    choices = {id(eqn.outvars[0]): eqn for eqn in eqns if eqn.primitive.name in ("min", "max")}
    tests = [eqn.invars for eqn in eqns if eqn.primitive.name == "eq"]
    return sum(
        id(result) in choices and any(operand is each for each in choices[id(result)].invars)
        for operand, result in tests
    )


def slopes_of(choose):
    return jax.grad(lambda a, b: choose(a, b).sum(), (0, 1))


@pytest.mark.parametrize(("ours", "plain"), CHOICES)
def test_our_choice_has_the_values_and_the_derivatives_of_jax(ours, plain):
    np.testing.assert_array_equal(ours(A, B), plain(A, B))
    for other in (B, np.float32(2)):
        for found, expected in zip(*(slopes_of(f)(A, other) for f in (ours, plain)), strict=True):
            np.testing.assert_array_equal(found, expected)
    assert jax.grad(jax.grad(lambda a: ours(a**3, 8) + ours(a**3, -8)))(1.0) == 6
    assert n_fragile(bare(jax.make_jaxpr(slopes_of(ours))(A, B))) == 0


@pytest.mark.parametrize("choose", [lax.min, lax.max])
def test_the_rewrite_compares_the_operands(choose):
    """The test of equality is written out, because newer JAX no longer makes it."""
    is_chosen = jax.jit(lambda a, b: (a == (result := choose(a, b)), b == result))
    plain = jax.make_jaxpr(is_chosen)(A, B)
    compared = with_operands_compared(bare(plain))
    assert (n_fragile(bare(plain)), n_fragile(compared)) == (2, 0)
    np.testing.assert_array_equal(jax.core.eval_jaxpr(compared, [], A, B), is_chosen(A, B))


def smooth(x, p):
    return p + x * x


def layered(x, p):
    return jnp.where(x < 0, p, 1.0)


def on_an_image():
    image = jaxmh.Image(np.indices((4, 4))[0] >= 2, spacing=0.25)
    return image.model(lambda p: [p, 1.0])


MEMBRANE = jaxmh.Surface(lambda x, p: x, permeability=lambda x, p: p)
WALLS = jaxmh.Box(-1, 1)
STEPS = {
    "smooth": lambda: jaxmh.metropolis(jaxmh.Model(smooth), 0.01),
    "membrane": lambda: jaxmh.metropolis(jaxmh.Model(layered, None, WALLS, surface=MEMBRANE), 0.01),
    "image": lambda: jaxmh.metropolis(on_an_image(), 0.01),
    "skew": lambda: jaxmh.skew(jaxmh.Model(layered), 0.01, interfaces=[0.0]),
}


def derivative_of(function):
    return bare(jax.make_jaxpr(lambda p: jax.jvp(function, (p,), (p,)))(2.0))


def start_of(name):
    return jnp.full((2,) if name == "image" else (), 0.3)


@pytest.mark.parametrize("name", STEPS)
def test_a_scored_step_in_a_loop_of_ones_own_has_no_fragile_derivative(name):
    step = jaxmh.scored(STEPS[name](), 10)
    assert n_fragile(derivative_of(lambda p: step(KEY, start_of(name), p))) == 0


@pytest.mark.parametrize("name", STEPS)
def test_a_first_passage_without_the_rewrites_has_no_fragile_derivative(name, monkeypatch):
    monkeypatch.setenv("JAXMH_REWRITE", "0")
    step, sizes = STEPS[name](), {"n_steps": 4, "n_paths": 8}

    def mean(p):
        options = sizes | {"target": lambda x: 0.9 - jnp.sum(x)}
        return jaxmh.expectation(lambda s: s.x.sum(), step, KEY, start_of(name), p, **options).mean

    assert n_fragile(derivative_of(mean)) == 0
