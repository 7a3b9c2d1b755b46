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


def test_the_frame_that_moves_with_spheres_has_no_fragile_derivative(monkeypatch):
    """With so many spheres, each has a table of its neighbours."""
    monkeypatch.setenv("JAXMH_REWRITE", "0")
    centres = np.stack([np.arange(8.0), np.zeros(8)], axis=1)
    pack = jaxmh.shapes.spheres(centres, lambda p: p / 8)
    model = jaxmh.Model(lambda x, p: jnp.where(pack(x, p) < 0, 0.5, 1.0), dim=2)
    step = jaxmh.metropolis(model, 0.01)

    def mean(p):
        return jaxmh.expectation(jnp.sum, step, KEY, jnp.full(2, 0.3), p, n_steps=4, n_paths=8).mean

    assert n_fragile(derivative_of(mean)) == 0


def survival_at_a_reactive_wall(p):
    step = jaxmh.metropolis(jaxmh.Model(smooth, None, WALLS), 0.01)
    options = {"target": lambda x: 1 - x, "reactivity": lambda x, p: p, "n_steps": 4, "n_paths": 8}
    return jaxmh.expectation(lambda s: s.x, step, KEY, 0.3, p, **options).mean


def likelihood_of_a_track(p):
    track = np.cumsum(np.random.default_rng(0).normal(0, 0.04, 100))
    steps = jaxmh.calibrate.transitions(track, dt=4e-4)
    return jaxmh.calibrate.log_likelihood(jaxmh.Model(smooth, None, WALLS), steps)(p)


@pytest.mark.parametrize("answer", [survival_at_a_reactive_wall, likelihood_of_a_track])
def test_other_answers_have_no_fragile_derivative(answer, monkeypatch, x64):
    monkeypatch.setenv("JAXMH_REWRITE", "0")
    assert n_fragile(derivative_of(answer)) == 0
