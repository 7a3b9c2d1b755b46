import jax.numpy as jnp
import numpy as np
import pytest

import jaxmh
from jaxmh import Box, Model
from problems.surfaces import tensor_errors
from tests.sampling import KEY, fits


def varying(x, p):
    return p * jnp.exp(0.6 * jnp.sin(2 * x + jnp.roll(x, 1)))


def turning(x, p):
    return jnp.diag(varying(x, p)) + p * jnp.outer(jnp.cos(x), jnp.cos(x))


@pytest.mark.slow
def test_rejections_fall_as_dt_to_the_three_halves():
    """Those of `mala` fall as its root, by 2 where these fall by 8."""
    for scheme, low, high in ((jaxmh.adjusted_milstein, 7, 9), (jaxmh.mala, 1.7, 2.3)):
        coarse, fine = (tensor_errors(scheme, n, 16)[0] for n in (64, 256))
        assert low < coarse / fine < high


@pytest.mark.slow
def test_the_error_falls_as_dt():
    errors = {n: tensor_errors(jaxmh.adjusted_milstein, n, 2**22)[1] for n in (16, 64)}
    assert abs(errors[64].mean[0]) < abs(errors[16].mean[0]) / 4**0.8 + 4 * errors[64].stderr[0]
    assert np.all(np.abs(errors[64].mean) < 0.015)
    assert abs(tensor_errors(jaxmh.mala, 64, 2**18)[1].mean[1]) > 0.05


@pytest.mark.exhaustive_after(2)
@pytest.mark.slow
@pytest.mark.parametrize(("dim", "anisotropy"), [(2, "diagonal"), (3, "full"), (4, "full")])
def test_rejections_in_more_dimensions(dim, anisotropy):
    model = Model(turning if anisotropy == "full" else varying, dim=dim, anisotropy=anisotropy)
    x0 = np.random.default_rng(0).uniform(0, 2 * np.pi, (2**17, dim))
    coarse, fine = (
        1 - jaxmh.simulate(jaxmh.adjusted_milstein(model, dt), KEY, x0, 1.0, n_steps=8).acceptance
        for dt in (0.008, 0.002)
    )
    assert 7 < coarse.mean() / fine.mean() < 9


@pytest.mark.slow_after_first
@pytest.mark.filterwarnings("ignore::jaxmh.AccuracyWarning")
@pytest.mark.parametrize("anisotropy", ["diagonal", "full"])
def test_rho_is_exact_between_walls_at_long_steps_in_si_units(anisotropy):
    tensor = turning if anisotropy == "full" else varying
    model = Model(
        lambda x, p: tensor(1e6 * x, p), domain=Box(0, 3e-6), dim=2, anisotropy=anisotropy
    )
    x0 = np.random.default_rng(0).uniform(0, 3e-6, (200_000, 2))
    paths = jaxmh.simulate(jaxmh.adjusted_milstein(model, 0.5), KEY, x0, 1e-12, n_steps=20)
    assert fits(np.histogram2d(*np.asarray(paths.x).T, 8, [[0, 3e-6]] * 2)[0], np.ones(64))
    assert 0.2 < paths.acceptance.mean() < 0.8


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmh.AccuracyWarning")
def test_the_score_where_many_draws_fail():
    step = jaxmh.adjusted_milstein(Model(varying, dim=2, anisotropy="diagonal"), 0.5)
    call = step, KEY, np.array([0.1, -0.2])

    def f(x):
        return jnp.cos(x[0]) + jnp.sin(x[1])

    slope = jaxmh.sensitivity(f, *call, 1.0, n_steps=2, n_paths=2**22)
    up, down = (jaxmh.expectation(f, *call, p, n_steps=2, n_paths=2**24) for p in (1.1, 0.9))
    error = np.hypot(slope.stderr, 2**0.5 * up.stderr / 0.2)
    assert abs(slope.mean - (up.mean - down.mean) / 0.2) < 4 * error < 0.1 * abs(slope.mean)
