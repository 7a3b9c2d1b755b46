"""Derivatives of answers on a line, in a parameter that moves a jump."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmh import AccuracyWarning, Box, Model, Surface, analysis, shapes
from tests.switches.spellings import STEEP, STEPS, in_a_loop

UNIT = Box(0, 1)
TWO_PHASES = Model(
    lambda x, a: jnp.where(x < a, 1.0, 0.2), lambda x, a: jnp.where(x < a, 1.0, -x), UNIT
)


def passage(step):
    """With D = 1 below a and 0.2 above, the time from 0 to 1 is `a^2 / 2 + (1 - a^2) / 0.4`."""
    model = Model(lambda x, a: 1 - 0.8 * step(x, a), domain=UNIT)
    return lambda a: analysis.mean_first_passage_time(model, 0.0, a, target=1.0)


def difference(function, a, h=0.01):
    return (function(a + h) - function(a - h)) / (2 * h)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", ["where", "layers", "a quotient"])
def test_the_passage_time_through_an_interface(name):
    for a in (0.4123, 0.5):  # The second lies on a face of the cells.
        assert jax.grad(passage(STEPS[name]))(a) == pytest.approx(-4 * a, rel=1e-3)


@pytest.mark.slow
def test_a_sigmoid_far_narrower_than_a_cell_moves_as_a_jump_does():
    assert jax.grad(passage(STEEP["a sigmoid"]))(0.4123) == pytest.approx(-4 * 0.4123, rel=1e-3)


@pytest.mark.slow
def test_the_same_under_jit_and_vmap():
    slopes = jax.jit(jax.vmap(jax.grad(passage(STEPS["where"]))))(jnp.array([0.4, 0.5]))
    np.testing.assert_allclose(slopes, [-1.6, -2], rtol=1e-3)


@pytest.mark.slow
def test_a_layer_far_thinner_than_a_cell_has_its_width_and_its_position(x64):
    model = Model(lambda x, p: jnp.where((x - p[0]) ** 2 < p[1] ** 2, 1e-9, 1.0), domain=UNIT)
    time = lambda p: analysis.mean_first_passage_time(model, 0.0, p, target=1.0)  # noqa: E731
    value, slopes = jax.value_and_grad(time)(np.array([0.3123, 1e-9]))
    assert value == pytest.approx(0.5 + 2 * 0.3123, rel=1e-3)
    np.testing.assert_allclose(slopes, [2, 2e9 * 0.3123], rtol=1e-3)


@pytest.mark.slow
def test_thousands_of_thin_layers_are_all_found(x64):
    model = Model(lambda x, p: jnp.where(x % 5e-4 < 1e-6, 1e-3, 1.0), domain=UNIT)
    assert 1 / analysis.permeability(model) == pytest.approx(2.998, rel=1e-4)


@pytest.mark.slow
def test_a_density_its_start_and_f_move_with_the_interface():
    def means(a):
        density = analysis.fokker_planck(
            TWO_PHASES, lambda x: x < a, a, t=0.1, n_cells=1000, n_steps=50
        )
        rest = analysis.equilibrium(TWO_PHASES, a, n_cells=1000)
        return jnp.stack(
            [density.expect(jnp.square), density.expect(lambda x: x < a), rest.expect(jnp.square)]
        )

    np.testing.assert_allclose(jax.jacfwd(means)(0.5), difference(means, 0.5), rtol=5e-3)


@pytest.mark.slow
def test_a_membrane_and_a_mask_move():
    membrane = Surface(shapes.planes(lambda a: a), lambda x, a: 1 + x)
    model = Model(lambda x, a: 1.0, domain=UNIT, surface=membrane)
    slope = jax.grad(lambda a: analysis.mean_first_passage_time(model, 0.0, a, target=1.0))(0.5)
    assert slope == pytest.approx(1 / 1.5**2, rel=1e-3)  # The membrane adds a / (1 + a).
    masked = Model(lambda x, a: 1.0, lambda x, a: jnp.where(x < a, 0, -jnp.inf), UNIT)
    slope = jax.grad(lambda a: analysis.spectral_gap(masked, a))(0.6)
    assert slope == pytest.approx(-2 * np.pi**2 / 0.6**3, rel=1e-3)


@pytest.mark.slow
def test_a_kink_has_a_second_derivative(x64):
    """The resistance is `exp(a) + exp(1 - a) - 2`."""
    model = Model(lambda x, a: jnp.exp(-jnp.abs(x - a)), domain=UNIT)
    bend = jax.jacfwd(jax.jacfwd(lambda a: 1 / analysis.permeability(model, a, n_cells=200)))(0.3)
    assert bend == pytest.approx(np.exp(0.3) + np.exp(0.7), rel=1e-3)


@pytest.mark.slow
def test_what_would_be_wrong_is_refused_or_warned_of():
    with pytest.raises(ValueError, match="second derivative in a parameter that moves a jump"):
        jax.hessian(passage(STEPS["where"]))(0.4)
    with pytest.raises(ValueError, match="cannot see into"):
        jax.grad(passage(in_a_loop))(0.4)
    with pytest.warns(AccuracyWarning, match="moves them differently"):
        jax.grad(passage(lambda x, a: (STEPS["where"](x, a) + STEPS["where"](x, 0.4)) / 2))(0.4)
