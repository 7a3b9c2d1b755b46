import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmh
from jaxmh import Box, Model, Surface, analysis, calibrate, shapes
from problems.surfaces import SLOWEST_RATE
from tests.sampling import KEY, misses


def line(positions, box, period=None, log_density=None):
    surface = Surface(shapes.planes(positions, period=period), lambda x, p: p[1])
    return Model(lambda x, p: p[0], log_density, box, surface=surface)


def test_the_rate_and_the_passage_across_one_membrane():
    model, params = line([0.0], Box(-1, 1)), jnp.array([1.0, 0.5])
    assert analysis.spectral_gap(model, params) == pytest.approx(SLOWEST_RATE, rel=1e-3)
    times = [analysis.mean_first_passage_time(model, -1.0, params, target=x) for x in (0.0, 0.7)]
    np.testing.assert_allclose(times, [0.5, 1.7**2 / 2 + 2], rtol=1e-3)
    assert analysis.spectral_gap(model, jnp.array([1.0, 0.0])) == 0
    with pytest.raises(ValueError, match="permeability is -1"):
        analysis.spectral_gap(model, jnp.array([1.0, -1.0]))


@pytest.mark.parametrize("positions", [[0.0], [0.7], [0.3, 0.30001]])
def test_membranes_in_series_on_a_ring(positions):
    model, params, n = line(positions, Box(0, 2, True), 2.0), jnp.array([3.0, 0.5]), len(positions)
    value, slope = jax.value_and_grad(lambda p: analysis.effective_diffusivity(model, p))(params)
    exact = 1 / (1 / 3 + n / (0.5 * 2))
    np.testing.assert_allclose([value, *slope], [exact, exact**2 / 9, exact**2 * n * 2], rtol=1e-3)


@pytest.mark.slow
def test_a_density_agrees_with_paths_where_rho_jumps_at_the_membrane():
    model = line([0.13], Box(-1, 1), log_density=lambda x, p: jnp.where(x < 0.13, 1.0, 0.0))
    params, step = jnp.array([1.0, 0.8]), jaxmh.metropolis(model, 0.002)
    exact = analysis.fokker_planck(model, -0.3, params, t=0.5).expect(jnp.sin)
    found = jaxmh.expectation(jnp.sin, step, KEY, -0.3, params, n_steps=250, n_paths=10**5)
    assert misses(found, exact) < 4
    resistance = 1.13 / np.e + 0.87 + 1 / 0.8  # The outside is above the plane, where rho is 1.
    assert analysis.permeability(model, params) == pytest.approx(1 / np.e / resistance, rel=1e-3)
    sinking = jaxmh.with_settling(model, 0.0, params)
    assert analysis.permeability(sinking) == pytest.approx(1 / np.e / resistance, rel=1e-3)


def test_a_fit_that_would_move_a_membrane_is_refused():
    model = Model(lambda x, p: 1.0, domain=Box(-1, 1), surface=Surface(lambda x, p: x - p, 1.0))
    with pytest.raises(ValueError, match="cannot move a surface"):
        calibrate.fit(model, 0.1, calibrate.transitions(np.sin(np.arange(99.0) / 9), dt=1))


@pytest.mark.slow
@pytest.mark.parametrize("periodic", [False, True])
def test_a_permeability_is_fitted_to_tracks(periodic):
    """The tracks are a NumPy walk on a fine lattice, with a weak link at each membrane."""
    rng, n, positions = np.random.default_rng(0), 200, [0.0, 3.7] if periodic else [3.7]
    passes = np.ones(n + 1)  # The chance to pass each face, which is 0.05 wide in D = 1.
    passes[[0, 74, n]] = np.array([periodic, 1, periodic]) / (1 + 1 / (0.3 * 0.05))
    cell, frames = rng.integers(0, n, 400), []
    for _ in range(100):
        for _ in range(100):
            up = rng.random(len(cell)) < 0.5
            cell = (cell + (2 * up - 1) * (rng.random(len(cell)) < passes[cell + up])) % n
        frames.append((cell + rng.random(len(cell))) * 0.05)
    data = calibrate.transitions(np.transpose(frames), dt=0.125)
    model = line(positions, Box(0, 10, periodic), 10.0 if periodic else None)
    result = calibrate.fit(model, np.array([2.0, 2.0]), data)
    assert result.converged
    assert misses(jaxmh.Estimate(result.params, result.stderr), [1, 0.3]) < 4
    assert result.stderr[1] < 0.03


def test_a_start_beside_a_wall_stays_on_its_side():
    model, params = line([0.3333], Box(0, 1)), jnp.array([1.0, 0.0])
    density = analysis.fokker_planck(model, 0.33331, params, t=0.1)
    assert density.expect(lambda x: x > 0.3333) == pytest.approx(1, abs=1e-3)
    with pytest.raises(ValueError, match="lies on a membrane"):
        analysis.fokker_planck(model, 0.3333, params, t=0.1)
