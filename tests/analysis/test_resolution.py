"""Features thinner than a cell, integrals that diverge, and answers that have not converged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmh import AccuracyWarning, Box, Model, analysis
from jaxmh.fields import interpolate, layers

WIDE = Box(-50, 50)
COLUMN = Model(lambda z, p: z * (1 - z), domain=Box(0, 1))
SLOPE = Model(lambda x, p: 1.0, lambda x, p: p * x, Box(0, 100))


def test_a_layer_thinner_than_a_cell_wherever_it_lies():
    model = Model(lambda x, p: layers(x, p, [1000, 0.05, 1000]), domain=WIDE)
    for low in (0.0, 0.01, 0.0177, -31.3):
        edges = np.array([low, low + 0.005])
        assert analysis.permeability(model, edges) == pytest.approx(5, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("diffusivity", "exact"),
    [
        (lambda x, p: layers(jnp.abs(x - 0.0111), [0.0025], [0.05, 1000]), 5),
        (jax.jit(lambda x, p: layers(-x, [1.01, 1.015], [1000, 0.05, 1000])), 5),
        (
            lambda x, p: interpolate(x, [0.01, 0.0101, 0.015, 0.0151], [1e3, 0.05, 0.05, 1e3]),
            5.0505,
        ),
        (lambda x, p: layers(x, [0.011, 0.012], [1, 0, 1]), 0),
    ],
    ids=["around a turn", "mirrored, in jit", "table", "mask"],
)
def test_other_thin_features(diffusivity, exact):
    assert analysis.permeability(Model(diffusivity, domain=WIDE)) == pytest.approx(exact, rel=1e-3)


@pytest.mark.slow
def test_a_thin_layer_in_every_analysis():
    """With a resistance of 1 in the middle of [-1, 1], the slowest mode has `k tan k = 2`."""
    model = Model(lambda x, p: layers(x, [1e-4, 1.1e-4], [1, 1e-5, 1]), domain=Box(-1, 1))
    assert analysis.spectral_gap(model) == pytest.approx(1.076874**2, rel=1e-3)
    assert analysis.mean_first_passage_time(model, -0.5, target=0.5) == pytest.approx(2, rel=1e-3)
    later = analysis.fokker_planck(model, -0.5, t=0.5)
    assert later.expect(lambda x: x > 0) == pytest.approx(0.2167, abs=5e-4)


def test_a_bed_that_no_path_reaches():
    times = [analysis.mean_first_passage_time(COLUMN, 0.5, target=z) for z in (0.0, 1.0, 0.25)]
    np.testing.assert_allclose(times, [np.inf, np.inf, np.log(2)], rtol=1e-4)


@pytest.mark.slow
def test_zeros_of_d():
    assert analysis.spectral_gap(COLUMN) == pytest.approx(2, rel=1e-4)
    assert analysis.effective_diffusivity(COLUMN) == 0
    root = Model(lambda z, p: jnp.sqrt(z), domain=Box(0, 1))
    assert analysis.permeability(root, reference=1.0) == pytest.approx(0.5, rel=3e-3)
    with pytest.warns(AccuracyWarning, match="has not converged"):
        assert (
            analysis.permeability(
                Model(lambda z, p: 1 - z + p, domain=Box(0, 1)), 1e-7, n_cells=1000
            )
            > 0
        )
    inner = Model(lambda z, p: jnp.abs(jnp.sin(z - 0.31234)), domain=Box(0, 1))
    assert analysis.permeability(inner, n_cells=1000) == 0  # The integral of 1 / D diverges.


@pytest.mark.slow
def test_fokker_planck_controls_its_error():
    density = analysis.fokker_planck(SLOPE, 5.0, 40.0, t=1.0)
    moments = density.expect(lambda x: (x, (x - 45) ** 2))
    assert (moments, len(density.x)) == (pytest.approx((45, 2), rel=0.01), 4000)
    assert np.isnan(jax.jit(lambda p: analysis.fokker_planck(SLOPE, 5.0, p, t=1.0).pdf)(40.0)).all()


@pytest.mark.slow
def test_sizes_that_do_not_suffice():
    with pytest.warns(AccuracyWarning, match="n_steps = 20"):
        analysis.fokker_planck(SLOPE, 5.0, 40.0, t=1.0, n_steps=20)
    with pytest.warns(AccuracyWarning, match="n_cells = 4000"):
        analysis.fokker_planck(SLOPE, 5.0, 40.0, t=1.0, n_cells=4000)
    with pytest.warns(AccuracyWarning, match="cells wide"):
        analysis.equilibrium(SLOPE, 40.0)


TRAP = Model(lambda x, p: 1.0, lambda x, p: -p * x * x / 2, Box(-6, 6))


def test_second_derivatives_that_are_refused():
    shifted = Model(lambda x, p: interpolate(x - p, [0, 1], [1, 2]), domain=Box(-2, 2))
    for function in (
        lambda p: analysis.spectral_gap(TRAP, p),
        lambda x0: analysis.fokker_planck(TRAP, x0, 1.0, t=1.0).expect(jnp.square),
        lambda p: analysis.permeability(shifted, p),
    ):
        with pytest.raises(ValueError, match="finite differences of the gradient"):
            jax.eval_shape(jax.hessian(function), 1.0)
    with pytest.raises(ValueError, match="bounds of the Box"):
        jax.jacfwd(lambda top: analysis.equilibrium(Model(lambda x, p: 1.0, domain=Box(0, top))))(
            1.0
        )


def flat(diffusivity, length=1.0):
    return Model(lambda x, p: diffusivity, domain=Box(0, length))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ours", "exact"),
    [
        (
            lambda p: analysis.fokker_planck(TRAP, 1.0, p[0], t=p[1], n_cells=400).expect(
                lambda x: x
            ),
            lambda p: jnp.exp(-p[0] * p[1]),
        ),
        (
            lambda p: analysis.equilibrium(TRAP, p[0] / p[1]).expect(jnp.square),
            lambda p: p[1] / p[0],
        ),
        (
            lambda p: analysis.mean_first_passage_time(flat(p[0]), p[1] / 2, target=p[0] * 0.7),
            lambda p: (0.49 * p[0] ** 2 - p[1] ** 2 / 4) / (2 * p[0]),
        ),
        (lambda p: analysis.permeability(flat(p[0], p[1])), lambda p: p[0] / p[1]),
        (
            lambda p: analysis.effective_diffusivity(
                Model(lambda x, _: p[0], lambda x, _: p[1] * jnp.cos(x), Box(0, 2 * np.pi))
            ),
            lambda p: p[0] / jnp.i0(p[1]) ** 2,
        ),
    ],
    ids=["fokker_planck", "equilibrium", "passage", "permeability", "effective"],
)
def test_second_derivatives_that_are_right(ours, exact, x64):
    point = jnp.array([1.2, 0.7])
    found = jax.jit(jax.jacfwd(jax.grad(ours)))(point)
    np.testing.assert_allclose(found, jax.hessian(exact)(point), atol=5e-3, rtol=2e-3)
