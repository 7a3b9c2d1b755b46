"""The solvers know no model, and give one answer whether NumPy or JAX runs them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmh import Box, Model, Surface, analysis
from jaxmh.analysis import evolution
from jaxmh.analysis.generator import finite_volumes
from jaxmh.fields import layers

LAYERED = Model(lambda x, p: layers(x, [0.3217], p), lambda x, p: p[0] * jnp.cos(x), Box(0, 1))


def test_a_model_is_compiled_once_for_all_solvers_and_sizes(compiles):
    analysis.fokker_planck(LAYERED, 0.5, np.ones(2), t=0.1, n_cells=500)
    compiles.clear()
    analysis.fokker_planck(LAYERED, 0.2, np.ones(2), t=0.1, n_cells=450, n_steps=333)
    analysis.mean_first_passage_time(LAYERED, 0.5, np.ones(2), target=0.1, n_cells=9999)
    analysis.spectral_gap(LAYERED, np.ones(2))
    assert len(compiles) <= 1  # A number becomes JAX's array.


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("n", [2, 3, 129, 385])
def test_spare_cells_change_nothing(n, periodic, x64):
    """One step is two implicit half steps."""
    log_mass, log_resistance, start = np.random.default_rng(n).random((3, n))
    generator = finite_volumes(log_mass, log_resistance, np.zeros(n, bool), periodic)
    links = np.roll(np.diag(np.exp(-log_resistance) * ~generator.closed), 1, axis=0)
    rates = (links + links.T) / np.exp(log_mass)
    half_step = np.eye(n) - 50 * (rates - np.diag(rates.sum(axis=0)))
    found = evolution.evolve(evolution.Cells(generator, np.ones(())), start, np.array(100.0), 1)
    np.testing.assert_allclose(found, np.linalg.solve(half_step @ half_step, start), rtol=1e-9)


def density(p):
    later = analysis.fokker_planck(LAYERED, p[0] / 2, p, t=p[1] / 9, n_cells=300, reactivity=p)
    return later.mass


@pytest.mark.slow
@pytest.mark.parametrize(
    "answer",
    [
        density,
        lambda p: analysis.mean_first_passage_time(LAYERED, p[0] / 2, p, target=p[1] / 9),
        lambda p: analysis.spectral_gap(LAYERED, p),
    ],
    ids=["density", "passage", "gap"],
)
def test_every_mode_of_differentiation_agrees_with_differences(answer, x64):
    point, h = jnp.array([1.2345, 0.7]), 1e-5
    exact = [(answer(point + h * e) - answer(point - h * e)) / (2 * h) for e in jnp.eye(2)]
    linear = jax.linearize(answer, point)[1]
    for slopes in (
        jax.grad(answer)(point),
        jax.jacfwd(answer)(point),
        jax.jacrev(answer)(point),
        [jax.jit(linear)(e) for e in jnp.eye(2)],
    ):
        np.testing.assert_allclose(slopes, exact, rtol=2e-3)


@pytest.mark.slow
def test_a_second_derivative_outside_jit(x64):
    def exact(p):
        return 1 / (0.3217 / p[0] + 0.6783 / p[1])

    slab, point = Model(LAYERED.diffusivity, domain=Box(0, 1)), jnp.array([1.2, 0.7])
    found = jax.hessian(lambda p: analysis.permeability(slab, p))(point)
    np.testing.assert_allclose(found, jax.hessian(exact)(point), rtol=1e-6)


MEMBRANE = Model(LAYERED.diffusivity, None, Box(0, 1), surface=Surface(lambda x, p: x - 0.7, 2.0))
ANSWERS = {
    "permeability": lambda model, p: analysis.permeability(model, p, reference=0.1),
    "passage": lambda model, p: analysis.mean_first_passage_time(model, 0.5, p, target=0.9),
    "gap": lambda model, p: analysis.spectral_gap(model, p),
    "equilibrium": lambda model, p: analysis.equilibrium(model, p).expect(jnp.square),
    "density": lambda model, p: analysis.fokker_planck(model, 0.5, p, t=0.1).expect(jnp.square),
}


@pytest.mark.exhaustive_after(5)
@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("name", "model", "order"),
    [(name, LAYERED, 0) for name in ANSWERS]
    + [("passage", MEMBRANE, 0), ("permeability", MEMBRANE, 1), ("density", LAYERED, 1)],
)
def test_vmap_over_params_outside_jit_agrees_with_a_loop(name, model, order, x64):
    def answer(p):
        return ANSWERS[name](model, p)

    call, points = jax.grad(answer) if order else answer, jnp.array([[1.2, 0.7], [0.4, 2.0]])
    np.testing.assert_allclose(jax.vmap(call)(points), list(map(call, points)), rtol=1e-4)
