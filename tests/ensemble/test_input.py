import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmh
from jaxmh import Box, Model
from tests.sampling import KEY

FLAT = Model(lambda x, p: 1)
PLANE = Model(lambda x, p: 1, dim=2)
PICKY = Model(lambda x, p: p * x, lambda x, p: jnp.where(x < 5, 0, -jnp.inf), Box(-10, 10))


def run(model=FLAT, dt=0.01, key=KEY, x0=1.0, params=1.0, **options):
    options = {"n_steps": 3, "n_paths": 4} | options
    return jaxmh.simulate(jaxmh.metropolis(model, dt), key, x0, params, **options)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        *[({"dt": dt}, ValueError, "dt must be positive") for dt in (0, -1, np.nan, np.inf)],
        ({"dt": [0.1, 0.2]}, ValueError, "jax.vmap"),
        ({"model": PICKY, "x0": 11}, ValueError, "x0 = 11.0 lies outside"),
        ({"model": PICKY, "x0": 6}, ValueError, "log_density is -inf at x0 = 6.0"),
        ({"model": PICKY, "x0": -1}, ValueError, "diffusivity is -1.0 at x0 = -1.0"),
        ({"model": PICKY, "x0": [1, 2, -1], "n_paths": None}, ValueError, r"x0\[2\]"),
        ({"x0": np.nan}, ValueError, "x0 = nan"),
        ({"x0": "0"}, TypeError, "x0 must be a real number"),
        ({"x0": [0, 0]}, ValueError, "dim=d.*leave out n_paths"),
        ({"n_paths": None}, ValueError, "pass n_paths"),
        ({"model": PLANE, "x0": [0, 0], "n_paths": None}, ValueError, "pass n_paths"),
        ({"model": Model(lambda x, p: x, dim=2), "x0": [1, 1]}, ValueError, "anisotropy"),
        ({"model": Model(jnp.vdot, lambda x, p: jnp.ones(2))}, ValueError, "sum over the axes"),
        ({"model": Model(lambda x, p: None)}, TypeError, "must return real numbers"),
        ({"model": Model(lambda x, p: 1 if x < 0 else 2)}, TypeError, "jnp.where"),
        ({"model": PICKY, "params": None}, TypeError, "uses? its params, but none were passed"),
        ({"model": PICKY, "params": np.ones(4)}, ValueError, "each path.*jax.vmap"),
        ({"key": 0}, TypeError, "jax.random.key"),
        ({"key": jax.random.split(KEY)}, ValueError, "one key"),
        ({"n_steps": -1}, ValueError, "n_steps"),
        ({"n_steps": 2.5}, ValueError, "n_steps"),
        ({"n_paths": 0}, ValueError, "n_paths"),
        ({"save_every": 0}, ValueError, "save_every"),
        (
            {"n_paths": 10**7, "n_steps": 10**6, "save_every": 1},
            ValueError,
            "40,000.1 GB.*save_every",
        ),
        (
            {
                "model": Model(lambda x, p: jaxmh.fields.interpolate(x, p, jnp.ones(3))),
                "params": np.array([0.0, 2.0, 2.0]),
            },
            ValueError,
            "repeats",
        ),
    ],
)
def test_bad_input(change, error, message):
    with pytest.raises(error, match=message):
        run(**change)


def test_slips_get_the_right_advice():
    for step, advice in ((FLAT, "Make a step of it"), (jaxmh.skew, "Call it to make a step")):
        with pytest.raises(TypeError, match=advice):
            jaxmh.simulate(step, KEY, 0.0, n_steps=1, n_paths=1)
    with pytest.raises(TypeError, match="domain=Box"):
        Model(lambda x, p: 1.0, Box(0, 1))


def test_a_concrete_bad_start_raises_inside_jit_too():
    with pytest.raises(ValueError, match="outside"):
        jax.jit(lambda key: run(PICKY, key=key, x0=11.0).x)(KEY)


def test_traced_bad_input_gives_nan():
    cases = jnp.array([[1, 0.1], [11, 0.1], [6, 0.1], [-1, 0.1], [1, 0], [1, -1], [1, np.nan]])

    def results(x0, dt):
        step = jaxmh.metropolis(PICKY, dt)
        paths = jaxmh.simulate(step, KEY, x0, 1.0, n_steps=3, n_paths=1)
        above = jaxmh.expectation(lambda x: x > 0, step, KEY, x0, 1.0, n_steps=3, n_paths=2)
        return jnp.stack([paths.x[0], paths.acceptance[0], *above, step(KEY, x0, 1.0)])

    values = jax.jit(jax.vmap(results))(*cases.T)
    assert np.isfinite(values[0]).all()
    assert np.isnan(values[1:]).all()


def test_ordinary_input():
    expected = run().x
    for change in ({"x0": 1}, {"x0": np.int64(1)}, {"x0": np.array(1.0)}, {"n_paths": 4.0}):
        np.testing.assert_array_equal(run(**change).x, expected)
    model = Model(lambda x, p: p["table"][(x > 99).astype(int)] * len(p["name"]))
    named = run(model, params={"table": np.array([0.5, 2.0]), "name": "ab"})
    np.testing.assert_array_equal(named.x, expected)
    still = run(n_steps=0)
    np.testing.assert_array_equal([still.x, still.acceptance], 1)


def test_a_diffusivity_that_is_nan_outside_the_support():
    x = run(Model(lambda x, p: jnp.sqrt(1 - x * x)), 0.05, x0=0, n_steps=50, n_paths=1000).x
    assert 0.9 < np.abs(x).max() < 1


def test_one_path_has_no_standard_error():
    step = jaxmh.metropolis(FLAT, 0.01)
    estimate = jaxmh.expectation(lambda x: x, step, KEY, 1.0, n_steps=3, n_paths=1)
    assert estimate.mean == run().x[0]
    assert np.isnan(estimate.stderr)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x0": 1e4, "dt": 1e-8}, "too small for float32"),
        ({"model": PICKY, "x0": 0, "n_steps": 0}, "D dt is 0"),
    ],
)
def test_warnings_about_the_start(change, message):
    with pytest.warns(jaxmh.AccuracyWarning, match=message) as caught:
        run(**change)
    assert [warning.filename for warning in caught] == [__file__]


def test_the_suggested_dt_mends_a_low_acceptance():
    options = {"model": Model(lambda x, p: 1, lambda x, p: -x * x), "n_steps": 200, "n_paths": 100}
    with pytest.warns(jaxmh.AccuracyWarning, match="Try dt") as caught:
        run(dt=50.0, **options)
    dt = float(str(caught[0].message).split("dt = ")[1].rstrip("."))
    assert 0.8 < run(dt=dt, **options).acceptance.mean() < 0.95


def test_an_f_that_asks_for_the_parameters_is_told_where_they_are():
    step = jaxmh.metropolis(jaxmh.Model(lambda x, p: p), 0.1)
    with pytest.raises(TypeError, match=r"read s\.x and s\.params"):
        jaxmh.expectation(lambda x, p: x < p, step, KEY, 0.0, 1.0, n_steps=1, n_paths=8)
