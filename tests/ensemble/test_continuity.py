"""The pathwise and hybrid estimators refuse a jump however it is written, and nothing else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmh
from jaxmh import AccuracyWarning, Box, Model
from tests.sampling import KEY
from tests.switches.spellings import STEPS, in_a_loop

FEW = {"n_steps": 2, "n_paths": 64}
FLAT = Model(lambda x, p: p)


def slope(model, f=jnp.square, x0=0.1, scheme=jaxmh.metropolis, **more):
    step = scheme(model, 0.02)
    return jaxmh.sensitivity(f, step, KEY, x0, 0.5, gradient="hybrid", **FEW, **more).mean


@pytest.mark.parametrize("name", ["where", "select", "sign", "searchsorted", "cond", "layers"])
def test_a_jump_between_constants_is_refused_even_inside_a_trace(name):
    step = jaxmh.metropolis(Model(lambda x, p: p + STEPS[name](x, 0.3)), 0.02)
    with pytest.raises(ValueError, match="where the model jumps"):
        jax.eval_shape(jax.grad(lambda p: step(KEY, 0.1, p)), 0.5)


def small_square(x, p):
    return jnp.exp(x[0]) * jnp.where((jnp.abs(x[0] - 0.3) < 1e-3) & (jnp.abs(x[1]) < 1e-3), p, 1)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "arguments",
    [
        {"model": Model(lambda x, p: jnp.exp(3 * x) * jnp.where(x < p, 1, 1.002))},
        {"model": Model(small_square, dim=2), "x0": np.zeros(2), "f": jnp.sum},
        {"model": Model(lambda x, p: p + in_a_loop(x, 0.3))},
        {
            "model": Model(lambda x, p: p, lambda x, p: -x * x * jnp.sign(x) - jnp.abs(x)),
            "scheme": jaxmh.mala,
        },
        {"model": FLAT, "f": lambda x: x * jnp.floor(x + 0.5) + x},
        {
            "model": FLAT,
            "f": lambda s: jnp.where(s.integral > 0.01, s.x, 0),
            "integrand": lambda x, p: x,
        },
        {
            "model": FLAT,
            "f": lambda s: s.integral,
            "integrand": lambda x, p: jnp.where(x > 0.3, x, 0),
        },
    ],
)
def test_a_jump_among_smooth_parts_is_refused(arguments):
    with pytest.raises(ValueError, match=r'jumps.*gradient="score"'):
        slope(**arguments)


def huber(x, p):
    return -jnp.where(jnp.abs(x) < p, x * x / 2, p * (jnp.abs(x) - p / 2))


@pytest.mark.slow
def test_formulas_that_meet_are_not_refused():
    """The Huber potential has a continuous slope, so it serves a scheme with a drift too."""
    smooth = lambda x, p: -(x * x - jnp.maximum(jnp.abs(x) - p, 0) ** 2) / 2  # noqa: E731
    found, expected = (
        slope(Model(lambda x, p: 1.0, f), x0=0.45, scheme=jaxmh.mala) for f in (huber, smooth)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.slow
def test_a_traced_jump_gives_nan_in_an_ensemble_and_in_the_step_that_crosses_it():
    model = Model(lambda x, p: jnp.where(x < 0.3, 1 + x * x, p + x * x))
    step, keys = jaxmh.metropolis(model, 0.02), jax.random.split(KEY, 64)

    @jax.jit
    @jax.jacfwd
    def slopes(p):
        ends = jaxmh.simulate(step, KEY, 0.1, p, **FEW).x
        return ends, jax.vmap(lambda key: step(key, 0.1, p))(keys)

    of_ensemble, of_steps = slopes(0.5)
    crosses = (
        jax.vmap(lambda key: jaxmh.metropolis(Model(lambda x, p: 1.01), 0.02)(key, 0.1))(keys) > 0.3
    )
    assert np.isnan(of_ensemble).all()
    assert crosses.any()
    np.testing.assert_array_equal(np.isnan(of_steps), crosses)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (
            Model(lambda x, p: jnp.where(x < 0, p, 0.5) * (1 + x * x)),
            "only at these very parameters",
        ),
        (Model(lambda x, p: p, domain=Box(0, 1, periodic=True)), "jumps at the seam"),
    ],
)
def test_a_jump_that_only_opens_or_lies_on_a_seam_warns(model, message):
    with pytest.warns(AccuracyWarning, match=message):
        slope(model)


RING = Box(0, 20, periodic=True)


def with_a_current(model, dt):
    return jaxmh.with_flow(jaxmh.metropolis(model, dt), lambda x, p: 300.0)


@pytest.mark.slow
def test_a_seam_is_reached_with_the_flow_or_the_force():
    still = Model(lambda x, p: p, domain=RING)
    assert np.isfinite(slope(still, x0=14.0))
    with pytest.warns(AccuracyWarning, match="jumps at the seam"):
        slope(still, x0=14.0, scheme=with_a_current)
    pulled = Model(lambda x, p: p, lambda x, p: 1000 * jnp.cos(jnp.pi * x / 10), RING)
    with pytest.warns(AccuracyWarning) as caught:
        slope(pulled, x0=14.0)
    assert any("jumps at the seam" in str(each.message) for each in caught)


@pytest.mark.slow
def test_a_jump_among_the_starts_is_refused_in_any_order_of_them():
    model = Model(lambda x, p: jnp.where(x < 9.5, p + x, 2 + x), lambda x, p: -x * x / 2)
    step, starts = jaxmh.metropolis(model, 1e-4), jnp.linspace(0, 10, 64)
    for each in starts, starts[::-1]:
        with pytest.raises(ValueError, match="where the model jumps"):
            jaxmh.sensitivity(jnp.square, step, KEY, each, 0.5, gradient="hybrid", n_steps=2)


@pytest.mark.slow
def test_the_root_of_a_fourth_power_is_no_steep_ramp():
    assert np.isfinite(slope(Model(lambda x, p: p + jnp.sqrt(x**4 + 1e-12))))
