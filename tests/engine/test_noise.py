import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import special, stats

import jaxmh
from jaxmh._support import compiling
from jaxmh.engine import noise
from tests.sampling import KEY, ODDS, sample_misses


@jax.jit
def uniform32(word, other):
    return noise.uniform(word, other, np.float32)


def test_hash_is_jaxs_threefry():
    words = np.random.default_rng(0).integers(0, 2**32, (3, 1000), dtype=np.uint32)
    words[1:, :2] = [0, 2**32 - 1]
    key, counters = jnp.asarray(words[0, :2]), jnp.asarray(words[1:])
    ours = np.stack(noise.threefry(key, *counters))
    np.testing.assert_array_equal(ours, threefry_2x32(key, counters))


@pytest.mark.slow
def test_float32_noise_for_every_bit_pattern():
    words = jnp.arange(2**24, dtype=np.uint32) << 8
    z, u = np.asarray(jax.jit(noise.normal)(words)), np.asarray(uniform32(words | 256, 0 * words))
    middles = (np.roll(np.arange(2**24), 2**23) | 1) / 2**24
    np.testing.assert_array_equal(z, jax.jit(noise.normal)(words | 255))  # The rest is unused.
    np.testing.assert_array_equal(z, -z[::-1])
    assert 0 < u.min() < u.max() < 1
    np.testing.assert_allclose(z[::7], special.ndtri(middles[::7]), rtol=2e-6)
    np.testing.assert_allclose(u, middles, rtol=1e-5)
    assert np.isfinite(z).all()


def test_a_float32_uniform_resolves_small_chances():
    """The smallest cell has the chance 2^-23. Its spare bits are gone through in full."""
    word, other = np.indices((512, 512), np.uint32).reshape(2, -1)
    u = np.asarray(uniform32(word | np.uint32(2**31), other))
    for chance in (1e-7, 1e-9, 1e-11):
        assert np.mean(u < chance) * 2.0**-23 == pytest.approx(chance, abs=2.0**-41)
    assert u.min() > 0
    assert uniform32(word | np.uint32(2**31 - 512), other).max() < 1


@pytest.mark.slow_after_first
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("event", ["absorption", "exchange", "acceptance"])
def test_an_event_with_a_chance_of_a_billionth_happens(event, dtype, monkeypatch, x64):
    """Only uniforms under 2^-22 are drawn, which makes a rare event 2^22 times as frequent."""
    usual, n, chance = noise.uniform, 2**16, 1e-9
    monkeypatch.setattr(compiling, "_store", compiling.Store(10**6, 10**6))
    monkeypatch.setattr(
        noise, "uniform", lambda word, *rest: usual(word & 1023 | np.uint32(2**31), *rest)
    )
    x0, sizes, dt = dtype(1e-4), {"n_steps": 1, "n_paths": n}, 0.5
    rate = chance / np.sqrt(2 / np.pi)  # The mean local time of a step of 1 is sqrt(2 / pi).
    if event == "absorption":
        step = jaxmh.metropolis(jaxmh.Model(lambda x, p: 1.0, domain=jaxmh.Box(0, np.inf)), dt)
        happened = jaxmh.first_passage(
            step, KEY, x0, target=lambda x: x, reactivity=rate, **sizes
        ).arrived
    else:
        membrane = jaxmh.Surface(jaxmh.shapes.planes([0.0]), rate)
        model = jaxmh.Model(lambda x, p: 1.0, surface=membrane)
        if event == "acceptance":  # Half of the proposals lie beyond the jump.
            model = jaxmh.Model(lambda x, p: 1.0, lambda x, p: jnp.where(x < 0, jnp.log(p), 0))
        with warnings.catch_warnings():  # Half of those steps are rejected.
            warnings.simplefilter("ignore", jaxmh.AccuracyWarning)
            happened = (
                jaxmh.simulate(jaxmh.metropolis(model, dt), KEY, x0, 2 * chance, **sizes).x < 0
            )
    expected = n * chance * 2**22
    assert abs(int(happened.sum()) - expected) < 4 * np.sqrt(expected) < expected


def test_float64_noise_at_the_extremes(x64):
    high = jnp.array([0, 2**31 - 1, 2**31, 2**32 - 1, 12345], np.uint32)
    for low in (jnp.zeros_like(high), ~jnp.zeros_like(high)):
        z, u = noise.normal(high, low), np.asarray(noise.uniform(high, low, np.float64))
        np.testing.assert_array_equal(z, -noise.normal(~high, ~low))
        assert 0 < u.min() < u.max() < 1
        np.testing.assert_allclose(z, special.ndtri(u), rtol=1e-10)


def correlation_misses(columns):
    """The largest correlation of values and of squares, in standard errors."""
    both = [np.corrcoef(f(np.array(columns, float))) for f in (np.asarray, np.square)]
    return max(np.abs(np.triu(c, 1)).max() for c in both) * np.sqrt(len(columns[0]))


@pytest.mark.parametrize(("dim", "dtype"), [(1, np.float32), (3, np.float32), (2, np.float64)])
def test_paths_steps_axes_and_keys_are_uncorrelated(dim, dtype, x64):
    layout, n = noise.NoiseLayout((dim,), np.dtype(dtype), n_uniforms=3), 100_000

    @jax.jit
    def draw(seed, path, step):
        keys = noise.stream_keys(noise.key_words(jax.random.key(seed)), layout.n_streams, 1)
        paths = 2 * jnp.arange(n, dtype=np.uint32) + path.astype(np.uint32)
        packed = layout.pack(
            lambda i: noise.threefry(keys[:, i], paths, step.astype(np.uint32)), "cpu"
        )
        drawn = jax.vmap(layout.unpack)(packed)
        return jnp.concatenate([drawn.normal.T, 2 * jnp.stack(drawn.uniforms) - 1])

    cases = [(0, 0, 0), (0, 1, 0), (0, 0, 1), (1, 0, 0), (2, 0, 0)]
    columns = np.concatenate([draw(*np.array(case)) for case in cases])
    n_tests = len(columns) * (len(columns) - 1)
    limit = stats.norm.isf(ODDS / 2 / n_tests)
    assert correlation_misses(columns) < limit
    assert correlation_misses([columns[0], special.ndtr(np.abs(columns[0]))]) > limit
    assert stats.kstest(columns[0], "norm").pvalue > ODDS
    assert stats.kstest(columns[dim], "uniform", (-1, 2)).pvalue > ODDS


def test_paths_are_uncorrelated_with_starts_from_the_same_key():
    x0 = jax.random.normal(KEY, (100_000,))
    step = jaxmh.metropolis(jaxmh.Model(lambda x, p: 0.5), 1.0)
    moves = np.diff(jaxmh.simulate(step, KEY, x0, n_steps=2, save_every=1).trajectory)
    assert sample_misses(moves * np.asarray(x0)[:, None], 0) < 4
    assert sample_misses(moves[:, 0] * moves[:, 1], 0) < 4


@pytest.mark.parametrize("counts", [(2**32, 1), (1, 2**32)])
def test_counters_cannot_wrap(counts):
    step = jaxmh.metropolis(jaxmh.Model(lambda x, p: 1.0), 1.0)
    with pytest.raises(ValueError, match="counters would wrap"):
        jaxmh.expectation(lambda x: x, step, KEY, 0.0, n_paths=counts[0], n_steps=counts[1])


def test_each_use_of_a_key_has_streams_of_its_own():
    words = noise.key_words(jax.random.key(0))
    assert len(np.unique([noise.stream_keys(words, 3, i) for i in range(4)])) == 24


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_only_the_cpu_packs_words_into_complex_numbers(dtype, x64):
    layout, drawn = noise.NoiseLayout((3,), np.dtype(dtype)), {}
    words = np.random.default_rng(0).integers(0, 2**32, (layout.n_streams, 2, 5000), np.uint32)
    for platform in ("cpu", "gpu"):
        packed = layout.pack(lambda i: tuple(jnp.asarray(words[i])), platform)
        assert any(map(jnp.iscomplexobj, packed)) == (platform == "cpu")
        drawn[platform] = np.column_stack(jax.vmap(layout.unpack)(packed)[:2])
    assert all(np.isfinite(array).all() for array in packed)
    np.testing.assert_array_equal(drawn["cpu"], drawn["gpu"])
