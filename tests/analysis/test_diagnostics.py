import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import signal, stats

import jaxmh
from jaxmh import analysis, plot
from tests.sampling import KEY

EDGES = np.array([-2.0, -0.5, 0.0, 1.0])
MEMORY = 0.98


def chains(shape):
    """A stationary Gaussian process of unit variance, made without jaxmh."""
    noise = np.random.default_rng(0).normal(size=shape) * np.sqrt(1 - MEMORY**2)
    noise[..., 0] /= np.sqrt(1 - MEMORY**2)
    return signal.lfilter([1], [1, -MEMORY], noise)


@pytest.mark.parametrize("shape", [(300, 1, 10_000), (300, 4, 2000), (300, 40, 100)])
def test_error_bars_cover(shape):
    x = chains(shape)
    density = jax.vmap(lambda x: analysis.binned_density(x, EDGES))(x)
    diffusivity = jax.vmap(lambda x: analysis.binned_diffusivity(x, EDGES, dt=0.5))(x)
    share = np.diff(stats.norm.cdf(EDGES))
    squares = stats.truncnorm(EDGES[:-1], EDGES[1:]).moment(2)
    truths = share / np.diff(EDGES), 1 - MEMORY**2 + (1 - MEMORY) ** 2 * squares
    allowed = 4 * np.sqrt(0.95 * 0.05 / 300)
    for result, truth in zip((density, diffusivity), truths, strict=True):
        covered = np.mean(np.abs(result.value - truth[None]) < 1.96 * result.stderr, axis=0)
        np.testing.assert_allclose(covered, 0.95, atol=allowed)
        np.testing.assert_allclose(result.stderr.mean(0), result.value.std(0), rtol=0.2)
    naive = np.sqrt(share * (1 - share) / x[0].size) / np.diff(EDGES)
    assert np.mean(np.abs(density.value - truths[0][None]) < 1.96 * naive) < 0.95 - allowed


def test_a_seam_is_no_step_and_an_empty_bin_is_nan():
    result = analysis.binned_diffusivity([0.9, 0.1, 0.9], [0, 0.5, 0.6, 1], dt=0.02, period=1)
    np.testing.assert_allclose(result.value, [1, np.nan, 1], rtol=1e-5)


def test_distances():
    x = np.linspace(-8, 8, 801)
    p, q = stats.norm.pdf(x, 1), stats.norm.pdf(x)
    assert analysis.relative_entropy(p, 7 * q) == pytest.approx(0.5, rel=1e-5)
    assert analysis.total_variation(p, q) == pytest.approx(2 * stats.norm.cdf(0.5) - 1, rel=1e-4)
    assert analysis.relative_entropy([1, 0], [1, 1]) == pytest.approx(np.log(2))
    assert analysis.relative_entropy([1, 1], [1, 0]) == np.inf
    with pytest.raises(ValueError, match="same cells"):
        analysis.total_variation(analysis.Density(x, p), analysis.Density(x + 1, q))


def test_convergence_fits_only_what_it_resolves():
    """Euler's mean in a trap is `x0 (1 - dt)^n`, and its E sin(1000 X) is noise."""
    model = jaxmh.Model(lambda x, p: 0.01, lambda x, p: -50 * x * x)
    n = np.array([4, 8, 16])

    def study(exact):
        return analysis.convergence(
            lambda x: jnp.stack([x, jnp.sin(1000 * x)]),
            *(jaxmh.euler_maruyama, model, KEY, 1.0),
            t=1.0,
            n_steps=n,
            n_paths=10**5,
            exact=exact,
        )

    for exact, truth in (([np.exp(-1), 0], np.exp(-1)), (None, (1 - 0.5 / n) ** (2 * n))):
        result, errors = study(exact), (1 - 1 / n) ** n - truth
        assert np.all(np.abs(result.error[:, 0] - errors) < 4 * result.stderr[:, 0])
        slope = np.polyfit(-np.log(n), np.log(-errors), 1)[0]
        assert abs(result.order[0] - slope) < 4 * result.order_stderr[0] < 0.25
        assert not result.resolved[:, 1].any()
        assert np.isnan(result.order[1])

    figure = Figure()
    ax = plot.convergence(result, ax=figure.subplots(), label=["$a^$", "_b"])
    figure.draw_without_rendering()  # As TeX, the first label would raise.
    assert [text.get_text()[:4] for text in ax.get_legend().get_texts()] == ["$a^$", "_b: "]
