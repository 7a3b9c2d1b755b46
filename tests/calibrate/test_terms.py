"""The interface of the likelihoods: each term under each basis, against JAX's own derivatives."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxmh import Box, Model, calibrate
from jaxmh.calibrate.bases.curves import CurveBasis, Scales
from jaxmh.calibrate.bases.model import ModelBasis
from jaxmh.calibrate.bases.splines import Splines
from jaxmh.calibrate.data.screening import data_for, screen
from jaxmh.calibrate.likelihoods import choice
from tests.calibrate.walks import FLAT, trapped, walk

N_STEPS, TRUTH = 40_000, np.array([0.0, 0.0, 1.0])


def trap(dim):
    return Model(
        lambda x, p: jnp.exp(p[0] + p[1] * jnp.sum(x)),
        lambda x, p: -p[2] * jnp.sum(x * x) / 2,
        dim=dim,
    )


def laid_out(kind, equilibrium=False):
    """Tracks in the trap, with D = 1, and their likelihood."""
    dim, noise = 2 if kind == "gaussian" else 1, 0.05 * (kind == "filter")
    x = np.moveaxis(trapped(0.98, (dim, 1, 100 + 100 * N_STEPS // 10)), 0, 2)
    x = x.reshape(-1, 100, dim)[:, :11]
    x = x + noise * np.random.default_rng(1).normal(size=x.shape)
    known = {"noise": "fit", "exposure": 0} if noise else {}
    data, box = data_for(trap(dim), calibrate.transitions(x, dt=-np.log(0.98), dim=dim, **known))
    screened = screen(data, data.steps(), box)
    likelihood = choice.for_model(trap(dim), screened, None, equilibrium, shared=True)
    assert likelihood.method == kind
    return likelihood, ModelBasis(trap(dim), TRUTH, [noise**2] * bool(noise))


@pytest.mark.parametrize("kind", ["propagator", "gaussian", "filter"])
def test_the_chain_rule_gives_the_slope_and_fishers_information(kind, x64):
    likelihood, basis = laid_out(kind, equilibrium=True)
    theta = basis.first_guess
    local = likelihood.expansion(basis, theta)
    errors = np.diag(local.information) ** -0.5
    assert local.value == pytest.approx(likelihood.value(basis, theta), rel=1e-12)
    np.testing.assert_allclose(
        local.slope * errors, basis.slope_of(likelihood, theta) * errors, atol=1e-6
    )
    assert np.all(np.abs(local.slope * errors) < 4)
    # At the truth the curvature is the information, but for a scatter of a few in sqrt(steps).
    slopes = [likelihood.expansion(basis, theta - step).slope for step in np.diag(errors / 100)]
    curvature = 100 * (slopes - local.slope) * errors
    expected = local.information * np.outer(errors, errors)
    np.testing.assert_allclose(curvature, expected, atol=10 / N_STEPS**0.5)
    # The scatter of 100 blocks gives a variance to 14%.
    np.testing.assert_allclose(np.diag(local.scatter) * errors**2, 1, atol=4 * 0.14)


@pytest.mark.parametrize("kind", ["propagator", "filter"])
@pytest.mark.parametrize("centre", [None, 0.0])
def test_splines_have_the_slope_and_the_information_of_their_values(kind, centre, x64):
    likelihood, _ = laid_out(kind, equilibrium=True)
    splines = [Splines(Box(-5, 5), [n], order, centre) for n, order in ((4, 2), (7, 3))]
    basis, x = CurveBasis(splines, Scales(2.0, 0.04 * (kind == "filter"))), np.linspace(-5, 5, 4000)
    theta = basis.nearest(x, np.stack([0 * x, x * x / 2]), 0.05**2)
    local = likelihood.expansion(basis, theta)
    direction = np.random.default_rng(0).normal(size=len(theta))
    direction /= np.sqrt(direction @ local.information @ direction)
    up, down = (likelihood.value(basis, theta + sign * direction / 10) for sign in (1, -1))
    assert 5 * (up - down) == pytest.approx(local.slope @ direction, abs=1e-3)
    assert 100 * (2 * local.value - up - down) == pytest.approx(1, abs=10 / N_STEPS**0.5)


def test_padding_changes_no_probability(x64):
    model = Model(FLAT.diffusivity, domain=Box(0, 30))
    data = calibrate.transitions(np.abs(walk(5000) % 60 - 30), dt=1)
    result = calibrate.fit(model, 1.0, data)
    tight = calibrate.log_likelihood(model, data)(result.params)
    assert result.log_likelihood == pytest.approx(float(tight), abs=1e-6)


@pytest.mark.optimised
@pytest.mark.parametrize("dim", [None, 2])
def test_tracks_of_other_lengths_compile_nothing(dim, compiles):
    model, rng, counts = Model(FLAT.diffusivity, dim=dim), np.random.default_rng(0), []
    for n_frames in rng.permutation(np.geomspace(100, 2000, 12).astype(int)):
        track = np.cumsum(rng.normal(size=(n_frames, dim) if dim else n_frames), axis=0)
        result = calibrate.fit(model, 1.0, calibrate.transitions(track, dt=1, dim=dim))
        assert abs(result.params - 0.5) < 4.5 * 0.5 * np.sqrt(2 / track.size)
        counts.append(len(compiles))
    assert counts[1] == counts[-1]


def test_another_model_compiles_no_solver(compiles):
    data, ring = calibrate.transitions(walk(5000, 0.5), dt=0.25), Box(0, 10, periodic=True)
    calibrate.fit(Model(lambda x, p: p, domain=ring), 1.0, data)
    before = len(compiles)
    calibrate.fit(Model(lambda x, p: jnp.sinh(p), domain=ring), 1.0, data)
    assert len(compiles) - before <= 3  # The model's own values, for each kind of sites.


def test_the_scatter_is_that_about_the_mean_slope(x64):
    """A penalised fit ends where the likelihood still has a slope."""
    likelihood, basis = laid_out("gaussian")
    local = likelihood.expansion(basis, TRUTH + np.array([0.2, 0, 0]))
    # The slope in ln D is (z^2 - 1) / 2 for each axis of a step, and z^2 has the mean exp(-0.2).
    assert local.scatter[0, 0] == pytest.approx(N_STEPS * np.exp(-0.4), rel=4 * 0.14)


def test_first_frames_add_their_density_within_the_rim(x64):
    x = np.random.default_rng(0).uniform(0, 7, (500, 1, 2)) + walk((500, 2, 2), 0.01)
    model, data = Model(FLAT.diffusivity, dim=2), calibrate.transitions(x, dt=1, dim=2)
    low, high = np.quantile(x[:, 0], [0.01, 0.99], axis=0)
    n_inside = np.all((x[:, 0] >= low) & (x[:, 0] <= high), axis=1).sum()
    both, steps = (
        calibrate.log_likelihood(model, data, equilibrium=e)(5e-5) for e in (True, False)
    )
    assert both - steps == pytest.approx(-n_inside * np.log(np.prod(high - low)))
