import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmh
from jaxmh import Box, Model, analysis
from jaxmh.analysis import evolution
from jaxmh.analysis.line import Line
from jaxmh.analysis.solver import Problem
from problems.models import EXAMPLES, LAYERED_BOX, moments

WIDE = Model(EXAMPLES[2].model.diffusivity, domain=Box(-15, 15))
ROUGH = Model(  # Neither jump lies on a face.
    lambda x, p: jnp.where(x < 0.1234, p, 3.0),
    lambda x, p: jnp.where(x < -0.377, -1.0, x),
    Box(-1, 1),
)


@pytest.mark.parametrize(("number", "model"), [(2, WIDE), (4, LAYERED_BOX)])
@pytest.mark.slow
def test_the_papers_examples(number, model):
    density = analysis.fokker_planck(model, 0.0, t=EXAMPLES[number].time)
    np.testing.assert_allclose(density.expect(moments), EXAMPLES[number].exact, atol=1e-4, rtol=0)
    assert np.sum(np.diff(np.sign(np.diff(density.pdf[1000:3000:10]))) != 0) <= 3  # No ringing.


def test_the_scheme_itself_keeps_mass_and_sign(monkeypatch):
    """Before the result is clipped and rescaled. Without its damped start, a point rings."""
    problem = Problem(Line("test", LAYERED_BOX, None), np.eye(400, dtype="f")[200], np.float32(0.1))

    def masses():
        return problem.solver()(400, 50)

    assert masses().sum() == pytest.approx(1, abs=1e-5)
    assert masses().min() > -1e-7
    monkeypatch.setattr(evolution, "DAMPED_STEPS", 0)
    assert masses().min() < -0.01


@pytest.mark.slow
def test_second_order_wherever_the_jumps_lie(x64):
    """Examples 2 and 4, and jumps inside cells, as one model that compiles once."""

    def diffusivity(x, p):
        return jnp.where(x < p[0], p[1], 2.0 + p[3]) + p[2] * jnp.sin(x)

    for wall, params, t in (
        (15, (0, 2, 1, 0), 1),
        (1, (0, 1, 0, 0), 0.1),
        (1, (0.1234, 0.5, 0, 1), 0.1),
    ):
        model = Model(diffusivity, lambda x, p: p[3] * ROUGH.log_density(x, p), Box(-wall, wall))
        coarse, fine, finest = (
            analysis.fokker_planck(model, 0.0, np.array(params, float), t=t, n_cells=n).expect(
                jnp.square
            )
            for n in (100, 400, 4000)  # The constant differs between odd and even counts.
        )
        assert 10 < abs((coarse - finest) / (fine - finest)) < 26


@pytest.mark.parametrize("t", [0.0, 0.1, 1e4])
@pytest.mark.slow
def test_rho_is_stationary(t):
    rho = analysis.equilibrium(ROUGH, 0.5)
    for start in (rho, lambda x: jnp.exp(ROUGH.log_density(x, None))):
        later = analysis.fokker_planck(ROUGH, start, 0.5, t=t)
        np.testing.assert_allclose(later.pdf, rho.pdf, rtol=1e-4)


@pytest.mark.slow
def test_a_ring_from_its_seam():
    ring = Model(lambda x, p: 0.7, domain=Box(0, 2 * np.pi, periodic=True))
    for x0 in (0.0, 2 * np.pi, 1.0):
        wave = analysis.fokker_planck(ring, x0, t=1.5, n_cells=404).expect(
            lambda x: jnp.exp(jax.lax.complex(0 * x, x))
        )
        assert abs(wave - np.exp(1j * x0 - 0.7 * 1.5)) < 5e-5


@pytest.mark.slow
def test_a_steep_trap_and_its_gradient():
    """`ln rho` falls by 800. The mean decays as `x0 exp(-D k t)`."""
    model = Model(lambda x, p: p["D"], lambda x, p: -p["k"] * x * x / 2, Box(-20, 20))

    def mean(x0, p, t):
        return analysis.fokker_planck(model, x0, p, t=t).expect(lambda x: x)

    def exact(x0, p, t):
        return x0 * jnp.exp(-p["D"] * p["k"] * t)

    point = (5.0, {"D": 0.5, "k": 4.0}, 0.5)
    ours, theirs = (jax.jit(jax.value_and_grad(f, (0, 1, 2)))(*point) for f in (mean, exact))
    np.testing.assert_allclose(jax.tree.leaves(ours), jax.tree.leaves(theirs), rtol=4e-3)


@pytest.mark.slow
def test_a_mask_is_a_wall():
    masked = Model(LAYERED_BOX.diffusivity, EXAMPLES[4].model.log_density, Box(-1.2345, 1.1))
    density = analysis.fokker_planck(masked, 0.0, t=0.1)
    np.testing.assert_allclose(density.expect(moments), EXAMPLES[4].exact, atol=1e-4)


@pytest.mark.slow
def test_a_density_that_is_singular_at_the_walls_converges_slowly():
    model, x0, t, exact = EXAMPLES[1]
    model = Model(model.diffusivity, model.log_density, Box(-1, 1))
    errors = [
        abs(analysis.fokker_planck(model, x0, t=t, n_cells=n).expect(jnp.square) - exact[1])
        for n in (404, 4000)
    ]
    assert errors[1] < errors[0] / 2 < 2e-3


@pytest.mark.parametrize(
    ("model", "x0", "t", "message"),
    [
        (EXAMPLES[2].model, 0.0, 1.0, "needs a finite Box"),
        (Model(lambda x, p: 1.0, domain=Box(0, np.inf)), 0.0, 1.0, "needs a finite Box"),
        (Model(lambda x, p: 1.0, domain=Box([0, 0], 1)), 0.0, 1.0, "scalar x"),
        (LAYERED_BOX, 2.0, 1.0, "x0 = 2.0 lies outside"),
        (LAYERED_BOX, 0.0, -1.0, "t must be"),
        (LAYERED_BOX, -np.ones(4000), 1.0, "not negative"),
        (Model(lambda x, p: x, domain=Box(-1, 1)), -0.5, 1.0, "masked"),
    ],
)
def test_bad_input(model, x0, t, message):
    with pytest.raises(ValueError, match=message):
        analysis.fokker_planck(model, x0, t=t)


def test_traced_bad_input_gives_nan():
    def mean(x0, t):
        return jaxmh.analysis.fokker_planck(LAYERED_BOX, x0, t=t, n_cells=8).expect(lambda x: x)

    means = jax.vmap(mean)(jnp.array([0.0, 2.0, 0.0]), jnp.array([1.0, 1.0, -1.0]))
    np.testing.assert_array_equal(np.isnan(means), [False, True, True])
