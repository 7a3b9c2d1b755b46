import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc

import jaxmh
from jaxmh.engine import backend, moments, noise, sobol
from jaxmh.engine.even import EvenNoise
from jaxmh.ensemble import sampling
from problems.models import EXAMPLES
from problems.sampling import CASES
from tests import oracle
from tests.sampling import AMPLE, KEY, ODDS, misses, sample_misses

FREE = jaxmh.Model(lambda x, p: p)
even = functools.partial(jaxmh.expectation, sampling="sobol")


def test_the_points_are_sobols_and_stay_stratified_when_scrambled():
    bits = (np.arange(2**10)[:, None] >> np.arange(10)) & 1
    words = np.bitwise_xor.reduce(sobol.directions(5)[None, :10] * bits[..., None].astype("u4"), 1)
    points = sobol._reversed(words) / 2**32
    assert {*map(tuple, points)} == {*map(tuple, qmc.Sobol(5, scramble=False).random_base2(10))}

    keys, indices = np.ones((2, 2), "u4"), jnp.arange(2**10, dtype="u4")
    scrambled = stats.norm.cdf(sobol.normals(2, keys, indices, indices[:3], np.float32))
    for one in scrambled.transpose(2, 0, 1):
        assert np.all(np.histogram2d(*one, 32, [[0, 1]] * 2)[0] == 1)
    assert len(np.unique(scrambled[0, 0])) == 3


def test_the_paths_of_the_score_have_scramblings_of_their_own():
    source = EvenNoise.over(noise.NoiseLayout((), np.dtype("f4")), 16)
    where = np.uint32(0), np.uint32(1024), backend.Plan(1024, 1, 1, 1, "gpu"), 1
    ends = [
        source.block(np.ones(2, "u4"), stream, *where).goals[-1]
        for stream in (noise.PATH_STREAM, noise.SCORE_STREAM)
    ]
    assert not np.any(ends[0] == ends[1])


def normals_of(source, n_steps, n_paths):
    """Of shape (steps, paths). Each path has a key of its own, so they are independent."""

    def of_key(words):
        plan = backend.Plan(1, 1, 1, 1, "gpu")
        block = source.block(words, noise.PATH_STREAM, np.uint32(0), np.uint32(1), plan, 32)

        def step(memory, n):
            packed = [each[0] for each in source.draw(block, n, 1)]
            drawn, memory = source.unpack(packed, n, source.goal_at(block, n), memory)
            return memory, drawn.normal[0]

        return jax.lax.scan(step, source.begin(block), np.arange(n_steps, dtype="i4"))[1]

    words = np.random.default_rng(0).integers(2**32, size=(n_paths, 2), dtype="u4")
    return np.asarray(jax.jit(jax.vmap(of_key))(words), float).T


def are_independent_and_standard(normals):
    """Their covariance passes a chi-square test, and so does the law of their sum."""
    d, n = normals.shape
    statistic = n / 2 * np.sum((normals @ normals.T / n - np.eye(d)) ** 2)
    is_normal = stats.kstest(normals.sum(axis=0) / d**0.5, "norm").pvalue > ODDS
    return stats.chi2.sf(statistic, d * (d + 1) // 2) > ODDS and is_normal


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("span", "dtype"), [(37, np.float32), (5, np.float64)])
def test_each_path_has_ordinary_normals_within_the_span_and_after_it(span, dtype):
    with jax.enable_x64(dtype == np.float64):
        source = EvenNoise.over(noise.NoiseLayout((), np.dtype(dtype)), span)
        assert are_independent_and_standard(normals_of(source, 40, 20_000))
        if span == 37:  # The wrong variant takes the stretches for equally long.
            source.components = EvenNoise.over(source.layout, 32).components
            assert not are_independent_and_standard(normals_of(source, 40, 20_000))


def test_the_error_is_that_of_the_groups_means_however_the_blocks_are_cut():
    values = np.random.default_rng(0).normal(size=(2, 192)) + np.arange(192) % 32
    values, n = (1e-25 * values).astype("f4"), 150
    blocks = [
        moments.of_block(jnp.asarray(values[:, i : i + 64]), np.arange(i, i + 64) < n, 32)
        for i in (0, 64, 128)
    ]
    kept = values[:, :n].astype(float)
    groups = [kept[:, r::32] for r in range(32)]
    squares = sum(g.shape[1] * (g.mean(axis=1) - kept.mean(axis=1)) ** 2 for g in groups)
    total = functools.reduce(moments.merge, blocks)
    np.testing.assert_allclose(total.stderr, np.sqrt(squares / (31 * n)), rtol=1e-4)


@pytest.mark.slow
def test_example_2_has_the_chains_mean_with_far_less_variance():
    case = CASES["example 2, `adjusted_milstein`"]
    proposal = oracle.bent(lambda x: 2 + np.sin(x), np.cos, np.zeros_like, 1 / 64)
    law = oracle.exact_law(proposal, oracle.flat, np.linspace(-13, 13, 1201), 0.0, 64)
    found = case.estimate(0, 2**18)
    assert (
        misses(found, oracle.moments(*law)[1]) < 4 < misses(found, oracle.paper_example(2, 64)[1])
    )
    assert (case.estimate(0, 2**18, "independent").stderr / found.stderr) ** 2 > 50


@pytest.mark.slow
@pytest.mark.parametrize("n_paths", [5, 1001])
def test_errors_hold_for_any_number_of_paths(n_paths):
    """A jump, where little is gained. The errors of independent paths would be too wide."""
    step = jaxmh.metropolis(EXAMPLES[4].model, 0.1 / 7)

    def of_key(key):
        return even(lambda x: x, step, key, 0.0, n_steps=7, n_paths=n_paths)

    means, errors = np.asarray(jax.vmap(of_key)(jax.random.split(KEY, 400)), float)
    first, second = oracle.paper_example(4, 7)
    assert sample_misses(means, first) < 4
    assert sample_misses((means - first) ** 2 - errors**2, 0) < 4
    if n_paths > 32:
        assert sample_misses((means - first) ** 2, (second - first**2) / n_paths) > 4


def test_scramblings_that_all_agree_still_leave_an_error():
    threshold = stats.norm.isf(0.25 + 1e-6)
    step = jaxmh.metropolis(FREE, 0.5)
    found = even(lambda x: x > threshold, step, KEY, 0.0, 1.0, n_steps=1, n_paths=2**12)
    assert found.mean == 0.25
    assert found.stderr == pytest.approx(2 * (0.25 * 0.75) ** 0.5 / 2**12, rel=1e-3)


@pytest.mark.slow
def test_the_stretches_span_the_passage_and_not_the_cap(monkeypatch):
    """`1 - x^2` for D = 1/2 has the mean time 1. `vmap` gives each member a span of its own."""
    step = jaxmh.metropolis(FREE, 0.01)

    def time(d):
        sizes = {"n_steps": AMPLE, "n_paths": 2**14, "target": lambda x: 1 - x * x}
        return even(lambda s: s.time, step, KEY, 0.0, d, **sizes)

    spanned, both = time(0.5), jax.vmap(time)(jnp.array([0.5, 2.0]))
    assert misses(both, np.array([1, 0.25])) < 4
    assert both.mean[0] == pytest.approx(spanned.mean, abs=spanned.stderr / 4)
    monkeypatch.setattr(sampling, "_SHORT_RUN", AMPLE)
    assert time(0.5).stderr > 1.4 * spanned.stderr


@pytest.mark.slow
@pytest.mark.exhaustive_after(2)
@pytest.mark.parametrize(("gradient", "n_params"), [("pathwise", 8), ("score", 1), ("score", 8)])
def test_a_gradient_gains_and_has_the_scatter_that_its_error_says(gradient, n_params):
    """Each slope of E x^2 is 2, in forward mode and in reverse."""
    step = jaxmh.metropolis(jaxmh.Model(lambda x, p: p.sum()), 1 / 4)

    def slopes(seed):
        call = jnp.square, step, jax.random.key(seed), 0.0, np.full(n_params, 1 / n_params)
        found = jaxmh.sensitivity(
            *call, n_steps=4, n_paths=5000, gradient=gradient, sampling="sobol"
        )
        return found.mean[0], found.stderr[0]

    means, errors = np.array([slopes(seed) for seed in range(40)], float).T
    assert sample_misses(means, 2) < 4
    assert sample_misses((means - 2) ** 2 - errors**2, 0) < 4
    # Independent paths have the pathwise error sqrt(8 / n), and more for the score.
    assert gradient == "score" or np.max(errors) < (8 / 5000) ** 0.5 / 3


@pytest.mark.slow
def test_a_curve_from_equilibrium_in_two_axes():
    """On a torus the displacement is free: its square grows as 4 D t."""
    step = jaxmh.metropolis(jaxmh.Model(lambda x, p: 1.0, domain=jaxmh.Box([0, 0], 9, True)), 0.1)
    sizes = {"n_steps": 20, "n_paths": 10**4, "save_every": 5, "state": True}
    found = even(lambda s: s.displacement @ s.displacement, step, KEY, jaxmh.Equilibrium(), **sizes)
    later = jaxmh.Estimate(found.mean[1:], found.stderr[1:])
    assert misses(later, np.arange(1, 5) * 2.0) < 4
    assert later.stderr[-1] < 8 / 100 / 3


def test_a_pattern_in_the_starts_does_not_widen_the_error():
    starts = np.tile([-1.0, 1.0], 2**11)
    found = even(lambda x: x, jaxmh.metropolis(FREE, 0.5), KEY, starts, 1e-4, n_steps=1)
    assert found.stderr == pytest.approx(2**-6, rel=0.5)


def test_what_cannot_be_spread_evenly_is_refused():
    step, sizes = jaxmh.metropolis(FREE, 0.1), {"n_steps": 1, "n_paths": 9}
    with pytest.raises(ValueError, match="A step of your own draws its noise from a key"):
        even(jnp.square, lambda *call: step(*call), KEY, 0.0, 1.0, **sizes)
    with pytest.raises(ValueError, match="sampling must be one of"):
        jaxmh.expectation(jnp.square, step, KEY, 0.0, 1.0, sampling="even", **sizes)
