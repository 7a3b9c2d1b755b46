import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

from jaxmh import Box, Model, analysis, io
from jaxmh.fields import layers

SLAB = Model(lambda x, p: layers(x, [0.3217], p), domain=Box(0, 1))


def test_lifson_jackson():
    model = Model(lambda x, p: p, lambda x, p: -jnp.cos(x), Box(0, 2 * np.pi, periodic=True))
    value, slope = jax.value_and_grad(analysis.effective_diffusivity, 1)(model, 1.0)
    np.testing.assert_allclose([value, slope], 0.6238603604, rtol=1e-5)


@pytest.mark.slow
def test_lelievres_gaps():
    def potential(q):
        return jnp.sin(4 * np.pi * q) * (2 + jnp.sin(2 * np.pi * q))

    model = Model(
        lambda q, p: p[0] * jnp.exp(p[1] * potential(q)),
        lambda q, p: -potential(q),
        Box(0, 1, periodic=True),
    )
    both = jnp.array([[0.214819, 0.0], [1.0, 1.0]])
    gaps, slopes = jax.vmap(jax.value_and_grad(lambda p: analysis.spectral_gap(model, p)))(both)
    np.testing.assert_allclose(gaps, [0.81070, 10.5722], rtol=5e-5)
    np.testing.assert_allclose(slopes[:, 0], gaps / both[:, 0], rtol=1e-4)


@pytest.mark.slow
def test_gaps_of_a_flat_box_ring_and_masked_box():
    def gap(periodic, low, high):
        model = Model(
            lambda x, p: 2.0,
            lambda x, p: jnp.where((x > p[0]) & (x < p[1]), -jnp.inf, 0.0),
            Box(0, 1, periodic),
        )
        return analysis.spectral_gap(model, (low, high)) / (2 * np.pi**2)

    cases = [(False, 5.0, 6.0), (True, 5.0, 6.0), (False, 0.5, 2.0), (True, 0.2, 0.7)]
    np.testing.assert_allclose([gap(*case) for case in cases], [1, 4, 4, 4], rtol=1e-4)
    assert gap(False, 0.2, 0.7) == 0


@pytest.mark.slow
def test_hexadecane(data):
    profile = io.read_profile(data("hexadecane_water/profile.csv"), periodic=True)
    model, params = profile.model, profile.params
    rho = analysis.equilibrium(model, params)
    inner = np.diff(np.interp([-10, 10], rho.x + np.diff(rho.x)[0] / 2, np.cumsum(rho.pdf)))
    assert inner[0] / rho.pdf.sum() == pytest.approx(0.5281, abs=5e-5)
    assert rho.expect(jnp.square) == pytest.approx(133.63, abs=0.005)
    assert analysis.effective_diffusivity(model, params) == pytest.approx(0.31552, abs=1e-5)
    later = analysis.fokker_planck(model, 0.0, params, t=100.0)
    assert later.expect(jnp.square) == pytest.approx(86.68, abs=0.005)


@pytest.mark.slow
def test_layers_in_series_with_gradients():
    def exact(d, x0, target, edge=0.3217):
        time = (edge**2 - x0**2) / (2 * d[0]) + (target**2 - edge**2) / (2 * d[1])
        return jnp.stack([time, 1 / (edge / d[0] + (1 - edge) / d[1])])

    def ours(d, x0, target):
        time = analysis.mean_first_passage_time(SLAB, x0, d, target=target)
        return jnp.stack([time, analysis.permeability(SLAB, d)])

    point = (jnp.array([0.01, 2.0]), 0.1, 0.9)
    np.testing.assert_allclose(ours(*point), exact(*point), rtol=1e-5)
    slopes = (np.column_stack(jax.jit(jax.jacrev(f, (0, 1, 2)))(*point)) for f in (ours, exact))
    np.testing.assert_allclose(*slopes, rtol=2e-3)


@pytest.mark.slow
def test_passage_on_a_ring_from_a_wall_and_through_a_mask():
    time = analysis.mean_first_passage_time
    ring = Model(lambda x, p: 0.5, domain=Box(0, 1, periodic=True))
    for x0, target in ((0.1, 0.8), (0.8, 0.1), (0.3, 0.0), (0.4, 0.4)):
        assert time(ring, x0, target=target) == pytest.approx(0.21 * (x0 != target), rel=5e-5)
    cut = Model(lambda x, p: jnp.where(jnp.abs(x - 0.5) < 0.1, 0.0, 0.5), domain=Box(0, 1))
    assert time(cut, 0.0, target=0.3) == pytest.approx(0.09, rel=5e-5)
    assert time(cut, 0.7, target=1.0) == pytest.approx(0.15, rel=5e-5)
    assert time(cut, 0.1, target=0.9) == np.inf
    assert analysis.permeability(cut) == 0


@pytest.mark.slow
def test_a_barrier_of_50_kt():
    def energy(x):
        return 50 * (x * x - 1) ** 2

    model = Model(lambda x, p: 1.0, lambda x, p: 500 - energy(x), Box(-2, 2))
    mass = integrate.quad(lambda x: np.exp(-energy(x)), -2, 0, points=[-1])[0]
    resistance = integrate.quad(lambda x: np.exp(energy(x)), -1, 1)[0]
    time = analysis.mean_first_passage_time(model, -1.0, target=1.0)
    assert time == pytest.approx(mass * resistance, rel=2e-4)
    assert analysis.spectral_gap(model) * mass * resistance == pytest.approx(2, rel=2e-4)
    inner = Model(model.diffusivity, model.log_density, Box(-1, 1))
    assert analysis.permeability(inner) * resistance == pytest.approx(1, rel=2e-4)
    assert analysis.effective_diffusivity(inner) > 0


def test_bad_input():
    with pytest.raises(ValueError, match=r"target = 2\.0 lies outside"):
        analysis.mean_first_passage_time(SLAB, 0.5, [1.0, 1.0], target=2.0)
    for function in (analysis.permeability, analysis.spectral_gap, analysis.effective_diffusivity):
        with pytest.raises(ValueError, match="needs a finite Box"):
            function(Model(lambda x, p: 1.0))
