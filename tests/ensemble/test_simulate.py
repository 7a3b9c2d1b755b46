import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmh
from jaxmh.engine import backend, moments, threads
from tests.sampling import KEY, misses, sample_misses

MODEL = jaxmh.Model(lambda x, p: p + x * x / (1 + x * x))
STEP = jaxmh.metropolis(MODEL, 0.01)


def ends(key=KEY, x0=0.0, p=1.0, dt=0.01, n_paths=1000, n_steps=21, **options):
    step = jaxmh.metropolis(MODEL, dt)
    return jaxmh.simulate(step, key, x0, p, n_steps=n_steps, n_paths=n_paths, **options).x


def test_a_path_depends_on_its_index_alone(monkeypatch):
    many = ends(n_paths=70_001)
    for n in (1, 7, 1000):
        np.testing.assert_array_equal(ends(n_paths=n), many[:n])
    np.testing.assert_array_equal(ends(x0=np.zeros(1000), n_paths=None), many[:1000])
    np.testing.assert_array_equal(jax.jit(ends)(KEY), many[:1000])
    np.testing.assert_array_equal(ends(jax.random.PRNGKey(0)), many[:1000])
    monkeypatch.setattr(backend, "n_cores", lambda: 3)
    np.testing.assert_array_equal(ends(n_paths=70_001), many)
    assert len(np.unique(many)) > 0.99 * len(many)


def test_a_long_walk_pauses_without_changing(monkeypatch, capsys):
    whole = ends(n_steps=2000)
    monkeypatch.setattr(threads, "_WORK_PER_CALL", 2**12)
    np.testing.assert_array_equal(ends(n_steps=2000, progress=True), whole)
    assert "100%" in capsys.readouterr().err


def test_sweeps_equal_single_runs():
    p, dt, x0 = jnp.array([[1.0, 2.0], [0.01, 0.02], [0.0, 1.0]])
    singles = np.stack([ends(KEY, x0[i], p[i], dt[i]) for i in range(2)])
    np.testing.assert_array_equal(jax.vmap(ends, (None, 0, 0, 0))(KEY, x0, p, dt), singles)
    few = jax.jit(jax.vmap(lambda *a: ends(KEY, *a, n_paths=8)))(x0, p, dt)
    np.testing.assert_array_equal(few, singles[:, :8])


def test_trajectory():
    paths = jaxmh.simulate(STEP, KEY, 0.5, 1.0, n_steps=23, n_paths=1000, save_every=7)
    chex.assert_shape([paths.x, paths.acceptance], (1000,))
    np.testing.assert_allclose(paths.times, [0, 0.07, 0.14, 0.21], rtol=1e-6)
    for i, n_steps in enumerate((0, 7, 14, 21)):
        np.testing.assert_array_equal(paths.trajectory[:, i], ends(x0=0.5, n_steps=n_steps))
    np.testing.assert_array_equal(paths.x, ends(x0=0.5, n_steps=23))


def test_acceptance_counts_the_moves():
    paths = jaxmh.simulate(
        jaxmh.metropolis(MODEL, 0.5), KEY, 0, 1, n_steps=50, n_paths=16, save_every=1
    )
    moved = np.mean(np.diff(paths.trajectory) != 0, axis=1)
    np.testing.assert_allclose(paths.acceptance, moved, rtol=1e-6)
    assert moved.mean() < 0.99


def test_expectation_is_the_sample_mean_of_the_paths():
    x = np.asarray(ends(n_paths=70_001), float)
    estimate = jaxmh.expectation(
        lambda x: {"far": 1000 + x, "up": (x > 0, 1e-20 * jnp.stack([x, x * x]))},
        *(STEP, KEY, 0.0, 1.0),
        n_steps=21,
        n_paths=70_001,
    )
    values = {"far": 1000 + x, "up": (x > 0, 1e-20 * np.stack([x, x * x]))}
    stderr = jax.tree.map(lambda v: v.std(-1, ddof=1) / np.sqrt(len(x)), values)
    chex.assert_trees_all_close(estimate.stderr, stderr, rtol=1e-4)
    chex.assert_trees_all_close(
        estimate.mean, jax.tree.map(lambda v: v.mean(-1), values), rtol=1e-4
    )


def test_a_float32_mean_of_a_billion_loses_no_digits():
    means = (1 + np.linspace(0, 1e-2, 250_000)).astype(np.float32)
    first = moments.of_mean(jnp.asarray(0), jnp.zeros(()))
    total, _ = jax.lax.scan(
        lambda a, m: (moments.merge(a, moments.of_mean(jnp.asarray(4000), m)), None), first, means
    )
    assert total.count == 10**9
    assert abs(total.mean - means.mean(dtype=float)) < 2e-7


def test_float_types(x64):
    assert ends(x0=np.float32(0), n_paths=8).dtype == np.float32
    step = jaxmh.metropolis(jaxmh.Model(lambda x, p: 0.5), 1.0)
    x = jaxmh.simulate(step, KEY, 0, n_steps=4, n_paths=100_000).x
    assert x.dtype == np.float64
    assert sample_misses(x * x, 4) < 4
    assert np.mean(np.asarray(x) != np.asarray(x, np.float32)) > 0.99


def test_new_values_and_fresh_lambdas_compile_nothing(compiles):
    def call(seed, x0, dt, p, table):
        model = jaxmh.Model(lambda x, p: p["a"] * jaxmh.fields.interpolate(x, [0, 1], table))
        step, key = jaxmh.metropolis(model, dt), jax.random.key(seed)
        return jaxmh.expectation(lambda x: x * x, step, key, x0, {"a": p}, n_steps=2, n_paths=10**4)

    table = np.ones(2)
    assert misses(call(0, 0.0, 0.5, 1.0, table), 2) < 4
    assert compiles
    compiles.clear()
    table *= 3  # In place: the same object, with other values.
    assert misses(call(1, 1.0, 0.25, 2.0, table), 7) < 4
    assert not compiles


def test_changed_closures_are_never_stale():
    box = {"scale": 1.0}

    def diffusivity(x, p):
        inner = np.full(2, box["scale"])
        return jax.jit(lambda x: jnp.sum(inner + 0 * x))(x)

    step = jaxmh.metropolis(jaxmh.Model(diffusivity), 1.0)
    first = step(KEY, 0.0)
    box["scale"] = 4.0
    np.testing.assert_allclose(step(KEY, 0.0), 2 * first, rtol=1e-6)


@pytest.mark.parametrize("key", [KEY, jax.random.PRNGKey(0)])
def test_a_plain_step_function(key):
    def step(key, x, p):
        return x + p * jax.random.normal(key, x.shape)

    x = jaxmh.simulate(step, key, [0, 0], 2.0, n_steps=3, n_paths=20_000).x
    assert sample_misses(x * x, 12) < 4


@pytest.mark.slow
def test_expectation_over_1e8_paths_stays_under_a_gigabyte():
    code = """
import jax, jaxmh
from problems.measures import peak_bytes
step = jaxmh.metropolis(jaxmh.Model(lambda x, p: 0.5), 1.0)
e = jaxmh.expectation(lambda x: x * x, step, jax.random.key(0), 0, n_steps=1, n_paths=10**8)
print(abs(e.mean - 1) / e.stderr, peak_bytes())
"""
    out = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    miss, peak = map(float, out.stdout.split())
    assert miss < 4
    assert peak < 1e9


def test_each_step_uses_the_parameters_of_its_middle():
    """With D = t^2 in two steps, the variance is 2 (1/16 + 9/16) / 2. A stale D would give 1/8."""
    step = jaxmh.metropolis(jaxmh.Model(lambda x, p: p), 0.5)
    paths = jaxmh.simulate(
        *(step, KEY, 0.0, 1e-9),
        n_steps=2,
        n_paths=10**5,
        save_every=1,
        schedule=lambda t, p: p + t * t,
        integrand=lambda x, p: {"x": x, "p": p, "above": x > 0},
    )
    assert sample_misses(paths.x**2, 0.625) < 4
    np.testing.assert_allclose(paths.acceptance, 1)
    np.testing.assert_allclose(paths.integral["p"], 0.625 / 2)
    for name, values in (("x", paths.trajectory), ("above", paths.trajectory > 0)):
        np.testing.assert_allclose(
            paths.integral[name], np.trapezoid(np.asarray(values, float), dx=0.5), atol=1e-6
        )


@pytest.mark.parametrize("x0", [0.0, 50.0])
def test_opposite_pulses_cancel_wherever_the_paths_start(x0):
    """Stejskal and Tanner's signal is `exp(-q^2 D (separation - duration / 3))`."""
    duration, separation, q = 1.0, 3.0, 0.6

    def pulses(t, p):
        return jnp.where(t < duration, 1.0, jnp.where(t >= separation, -1.0, 0.0)) / duration

    step = jaxmh.metropolis(jaxmh.Model(lambda x, p: 1.0), 0.125)
    options = {"schedule": pulses, "integrand": lambda x, g: g * x, "n_steps": 32}
    signal = jaxmh.expectation(
        lambda s: jnp.cos(q * s.integral), step, KEY, x0, n_paths=20_000, **options
    )
    assert misses(signal, np.exp(-(q**2) * (separation - duration / 3))) < 4
    assert misses(signal, np.exp(-(q**2) * separation)) > 4


def test_an_arrival_sees_the_same_schedule_as_the_step():
    """D jumps from next to nothing to 1/2 for the second step, in which 2 Phi(-1) must arrive."""
    step = jaxmh.metropolis(jaxmh.Model(lambda x, p: p), 1.0)
    found = jaxmh.expectation(
        lambda s: jnp.stack([s.arrived.astype(float), s.integral]),
        *(step, KEY, 0.0),
        n_steps=2,
        n_paths=20_000,
        schedule=lambda t, p: jnp.where(t < 1, 1e-6, 0.5),
        target=lambda x: 1 - x,
        integrand=lambda x, p: p,
    )
    assert misses(found, [0.31731, 0.5 - 0.25 * 0.31731]) < 4
    assert misses(found, [0.15866, 0.5 - 0.25 * 0.15866]) > 4  # Those that end beyond the target.
