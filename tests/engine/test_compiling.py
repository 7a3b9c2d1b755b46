"""The bound on compiled code."""

import gc
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmh
from jaxmh._support import compiling
from tests.sampling import KEY

MAPS = Path("/proc/self/maps")


def spread(power):
    """Each power is another program."""
    model = jaxmh.Model(lambda x, p: 1 + jnp.tanh(x) ** (2 * power))
    return jaxmh.expectation(jnp.abs, jaxmh.metropolis(model, 0.01), KEY, 0.0, n_steps=2, n_paths=8)


def with_room(monkeypatch, new, returning):
    monkeypatch.setattr(compiling, "_store", compiling.Store(new, returning))


@pytest.mark.slow
@pytest.mark.skipif(not MAPS.exists(), reason="Only Linux lists a process's memory maps.")
def test_old_models_give_back_their_memory_maps_and_users_keep_theirs(monkeypatch, compiles):
    def maps_gained(powers):
        gc.collect()
        before = MAPS.read_text().count("\n")
        for power in powers:
            spread(power).mean.block_until_ready()
        gc.collect()
        return MAPS.read_text().count("\n") - before

    own = jax.jit(lambda x: 3 * x)
    own(1.0)
    with_room(monkeypatch, 10**6, 10**6)
    maps_gained([11])
    unbounded = maps_gained([12, 13, 14])
    with_room(monkeypatch, 1500, 10**6)
    maps_gained([15, 16])
    assert abs(maps_gained([17, 18, 19])) < unbounded / 4
    compiles.clear()
    own(1.0)
    assert not compiles


def test_a_loop_over_more_programs_than_are_kept_stops_compiling(monkeypatch):
    traced = []

    @compiling.compiled
    def double(x):
        traced.append(x.size)
        return 2 * x

    def sizes_traced_in_a_loop_over(sizes):
        traced.clear()
        for size in sizes:
            assert double(np.ones(size)).sum() == 2 * size
        return list(traced)

    with_room(monkeypatch, 200, 500)  # Two programs of the smallest size, and five.
    assert sizes_traced_in_a_loop_over([1, 2, 3, 4]) == [1, 2, 3, 4]
    assert sizes_traced_in_a_loop_over([1, 2, 3, 4]) == [1, 2]
    assert sizes_traced_in_a_loop_over([1, 2, 3, 4]) == []
    assert sizes_traced_in_a_loop_over([*range(5, 15), 1, 5]) == [*range(5, 15), 5]


def test_a_sweep_over_a_python_number_compiles_nothing(compiles):
    def variance(d):
        model = jaxmh.Model(lambda x, p: jnp.where(x < 99, d, 2 * d) / 3, lambda x, p: 0 * x + d)
        step = jaxmh.metropolis(model, 0.5)
        return float(jaxmh.expectation(jnp.square, step, KEY, 0.0, n_steps=2, n_paths=8).mean)

    first = variance(3.0)
    compiles.clear()
    for d in (0.25, 1.0, 2, 7.5):
        assert variance(float(d)) == pytest.approx(first * d / 3, rel=1e-5)
    assert not compiles


def test_a_result_is_remembered_for_equal_values_alone():
    calls = []
    total = compiling.from_values(lambda tree: calls.append(1) or float(tree["a"].sum()))
    values = np.ones(3)
    assert [total({"a": values}), total({"a": np.ones(3)}), len(calls)] == [3, 3, 1]
    values[0] = 2
    assert total({"a": values}) == 4
