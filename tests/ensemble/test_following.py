import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxmh
from jaxmh import Box, Model, Surface, analysis, shapes
from jaxmh.fields import layers
from tests.sampling import AMPLE, KEY, misses

FREE = Model(lambda x, p: p)
TRAP = Model(lambda x, p: p, lambda x, p: -x * x / 2)


def test_many_times_are_those_of_simulate():
    start, sizes = (jaxmh.metropolis(TRAP, 0.1), KEY, 1.0, 1.0), {"n_steps": 7, "n_paths": 99}
    paths = jaxmh.simulate(*start, save_every=3, integrand=lambda x, p: x > 0.5, **sizes)
    found = jaxmh.expectation(lambda x: {"a": jnp.stack([x, x * x])}, *start, save_every=3, **sizes)
    x = np.asarray(paths.trajectory)
    np.testing.assert_allclose(found.mean["a"], np.stack([x, x * x], 2).mean(axis=0), rtol=1e-5)
    last = jaxmh.expectation(
        lambda s: (s.integral, s.time, s.x - s.start),
        *start,
        integrand=lambda x, p: x > 0.5,
        **sizes,
    )
    np.testing.assert_allclose(last.mean, [paths.integral.mean(), 0.7, paths.x.mean() - 1], 1e-5)


@pytest.mark.slow
def test_displacements_are_unwrapped_and_a_late_step_adds_no_noise_to_an_early_slope():
    step = jaxmh.metropolis(Model(FREE.diffusivity, domain=Box(0, 1, periodic=True)), 0.5)

    def slopes(**how):
        call = lambda s: s.displacement**2, step, KEY, 0.2, 1.0
        return jaxmh.sensitivity(*call, n_paths=10**5, state=True, **how)

    curve, first = slopes(n_steps=32, save_every=4), slopes(n_steps=4)
    assert curve.mean[0] == 0
    assert misses(jax.tree.map(lambda a: a[1:], curve), 4 * np.arange(1, 9)) < 4
    assert curve.stderr[1] == pytest.approx(float(first.stderr), rel=0.2)  # Else 2 times as large.


@pytest.mark.slow
def test_each_number_of_a_curve_has_its_own_slope_at_each_time():
    """The second and fourth moments are `2 D t` and `12 (D t)^2`, here with D = 1."""
    step, t = jaxmh.metropolis(FREE, 0.5), 0.5 * np.arange(1, 4)

    def curve(function, f, d):
        return function(f, step, KEY, 0.0, d, n_steps=3, n_paths=2**18, save_every=1)

    def moments(d):
        return curve(jaxmh.expectation, lambda x: jnp.stack([x**2, x**4]), d).mean

    slopes = jax.jacobian(moments)(1.0)
    for found, power, exact in zip(slopes[1:].T, (2, 4), (2 * t, 24 * t**2), strict=True):
        stderr = curve(jaxmh.sensitivity, lambda x, power=power: x**power, 1.0).stderr[1:]
        assert np.all(np.abs(found - exact) < 4 * stderr)
        assert np.all(stderr < 0.05 * exact)


@pytest.mark.parametrize("speeds", [[8.0], [6.0, 2.0]])
def test_a_flow_is_unwrapped_in_rejected_steps_too(speeds):
    """It covers 0.8 of the ring in a step, and Barker's rule rejects half of the steps."""
    step = jaxmh.barker(Model(FREE.diffusivity, domain=Box(0, 1, periodic=True)), 0.1)
    for speed in speeds:
        step = jaxmh.with_flow(step, lambda x, p, speed=speed: speed)
    sizes = {"n_steps": 10, "n_paths": 1000}
    found = jaxmh.expectation(lambda s: s.displacement, step, KEY, 0.2, 0.01, state=True, **sizes)
    assert misses(found, 8.0) < 4 < misses(found, 3.0)  # 3 if each rejection loses a period.


@pytest.mark.slow
def test_a_loss_over_times_with_many_parameters():
    """Its gradient takes one reverse pass, which must agree with the forward ones of a few."""
    step = jaxmh.metropolis(Model(lambda x, p: 1 + jnp.sum(p[:2] * jnp.cos(x) ** 2) / 4), 0.1)

    def loss(p):
        sizes = {"n_steps": 6, "n_paths": 3000, "save_every": 2}
        return jnp.sum(jnp.sin(jaxmh.expectation(jnp.square, step, KEY, 0.3, p, **sizes).mean))

    few, many = jax.grad(loss)(jnp.ones(2)), jnp.ones(20)
    expected = np.pad(few, (0, 18))
    np.testing.assert_allclose(jax.grad(loss)(many), expected, rtol=2e-3)
    swept = jax.jit(jax.grad(lambda p: jax.vmap(loss)(p).sum()))(jnp.stack([many, many]))
    np.testing.assert_allclose(swept, [expected] * 2, rtol=2e-3)
    assert jax.jvp(loss, (many,), (many,))[1] == pytest.approx(float(few.sum()), rel=2e-3)


@pytest.mark.slow
def test_the_slope_of_a_residence_time():
    """The step's own error is under 0.001."""

    def exact(d):
        return integrate.quad(lambda t: stats.norm.sf(0.5 / np.sqrt(-np.expm1(-2 * d * t))), 0, 1)[
            0
        ]

    assert (exact(1.001) - exact(0.999)) / 0.002 == pytest.approx(0.0612, abs=5e-5)
    call = lambda s: s.integral, jaxmh.mala(TRAP, 1 / 32), KEY, 0.0, 1.0
    how = {"n_steps": 32, "n_paths": 2**20, "integrand": lambda x, p: x > 0.5}
    found = jaxmh.sensitivity(*call, **how)
    assert abs(found.mean - 0.0612) < 4 * found.stderr + 0.001 < 0.006
    with pytest.raises(ValueError, match="this integrand jumps"):
        jaxmh.sensitivity(*call, gradient="pathwise", **how)


def exit_time(function, params, dt, reactive, n_paths):
    surface = Surface(shapes.sphere([0.0, 0.0], 1.0), 0.0) if reactive else None
    step = jaxmh.metropolis(Model(lambda x, p: p[0], dim=2, surface=surface), dt)
    return function(
        *(lambda s: s.time, step, KEY, jnp.zeros(2), jnp.array(params)),
        target=lambda x: 1 - jnp.linalg.norm(x),
        reactivity=(lambda x, p: p[1]) if reactive else None,
        n_steps=AMPLE,
        n_paths=n_paths,
    )


@pytest.mark.slow
def test_the_exit_time_from_a_disk_and_its_slope():
    """The step's own error is under dt / 4."""
    found, slope = (
        exit_time(f, [1.0], 0.005, False, 2**16) for f in (jaxmh.expectation, jaxmh.sensitivity)
    )
    assert abs(found.mean - 0.25) < 4 * found.stderr + 0.00125 < 0.005
    assert abs(slope.mean[0] + 0.25) < 4 * slope.stderr[0] + 0.00125 < 0.04


@pytest.mark.slow
@pytest.mark.optimised
def test_the_exit_time_through_a_reactive_wall_and_both_slopes():
    found = exit_time(jaxmh.expectation, [1.0, 2.0], 0.005, True, 2**18)
    assert abs(found.mean / 0.5 - 1) < 0.01
    slope = exit_time(jaxmh.sensitivity, [1.0, 2.0], 0.005, True, 2**17)
    assert misses(slope, [-0.25, -0.125]) < 4
    assert slope.stderr.max() < 0.02


RATES = {0.1: 0.096754, 1.0: 0.740174, 10.0: 2.041670, np.inf: 2.467401}


@pytest.mark.exhaustive_after(2)
@pytest.mark.slow
@pytest.mark.parametrize("reactivity", RATES)
def test_the_rates_of_a_reactive_wall(reactivity):
    """The paths follow the law of the rule, on 1,000 cells, and that law has the right rate."""
    x, scale, rate = (np.arange(1000) + 0.5) / 1000, 0.1, RATES[reactivity]
    moves = sum(stats.norm.pdf(x[:, None] - image, scale=scale) for image in (x, -x, 2 - x)) / 1000
    t = x / scale
    local_time = 2 * (stats.norm.pdf(t) - t * stats.norm.sf(t))
    law = (1 - local_time / (t + local_time + 1 / (reactivity * scale)))[:, None] * moves
    early, late = (np.linalg.matrix_power(law, n).sum(axis=1).mean() for n in (128, 256))
    assert abs(np.log(early / late) / 0.64 / rate - 1) < 0.01

    step = jaxmh.metropolis(Model(FREE.diffusivity, domain=Box(0, 1)), 0.005)
    how = {"target": lambda x: x, "reactivity": reactivity, "n_steps": 256, "save_every": 128}
    left = jaxmh.expectation(lambda s: ~s.arrived, step, KEY, np.tile(x, 256), 1.0, **how)
    assert misses(jax.tree.map(lambda a: a[1:], left), [early, late]) < 4


def test_a_reactive_wall_takes_the_density_at_the_wall_where_rho_is_steep():
    """From equilibrium, the flux is `reactivity rho(0)`. Depletion takes under 2% off it."""
    slope, reactivity, dt = 5.0, 0.2, 0.005
    step = jaxmh.mala(Model(FREE.diffusivity, lambda x, p: -slope * x, Box(0, np.inf)), dt)
    x0 = np.random.default_rng(0).exponential(1 / slope, 2**21)
    how = {"target": lambda x: x, "reactivity": reactivity, "n_steps": 1}
    found = jaxmh.expectation(lambda s: s.arrived, step, KEY, x0, 1.0, **how)
    exact = reactivity * slope * dt
    assert abs(found.mean - exact) < 4 * found.stderr + 0.02 * exact < 0.07 * exact


@pytest.mark.slow
def test_reactive_ends_in_the_analyses():
    model = Model(FREE.diffusivity, domain=Box(0, 1))
    for k, rate in RATES.items():
        early, late = (
            analysis.fokker_planck(model, 0.5, 1.0, t=t, reactivity=(k, 0)).mass for t in (1, 2)
        )
        assert np.log(early / late) == pytest.approx(rate, rel=2e-3)

    def time(p, x0):
        return analysis.mean_first_passage_time(model, x0, p[0], target=0.0, reactivity=p[1])

    value, slope = jax.value_and_grad(time)(jnp.array([1.0, 2.0]), 1.0)
    np.testing.assert_allclose([value, *slope], [1, -0.5, -0.25], rtol=1e-3)
    assert time([1.0, 2.0], 0.0) == pytest.approx(0.5, rel=1e-3)
    assert time([1.0, 0.0], 0.5) == np.inf


@pytest.mark.exhaustive_after(1)
@pytest.mark.slow
@pytest.mark.parametrize("declared", [False, True])
def test_a_breakthrough_curve_in_layers_has_slopes_in_the_velocity_and_in_d(declared):
    """With no surface declared, the step's own error is about a tenth of each slope."""
    fields = lambda x, p: layers(x, [0.0], p[:2]), None, Box(-3, 1)

    def exact(p):
        settled = jaxmh.with_settling(Model(*fields), p[2], p)
        return analysis.fokker_planck(settled, -0.5, t=0.5, reactivity=(0, np.inf)).mass

    params, surface = jnp.array([0.5, 1.0, 1.5]), Surface(shapes.planes([0.0]))
    model = Model(*fields, surface=surface if declared else None)
    step = jaxmh.with_flow(jaxmh.metropolis(model, 0.005), lambda x, p: p[2])
    how = {"n_steps": 100, "n_paths": 2**17, "save_every": 50, "target": lambda x: 1 - x}
    found = jaxmh.sensitivity(lambda s: ~s.arrived, step, KEY, -0.5, params, **how)
    slopes, share = np.asarray(jax.grad(exact)(params)), 0.02 if declared else 0.1
    assert np.all(np.abs(found.mean[2] - slopes) < 4 * found.stderr[2] + share * np.abs(slopes))
    assert found.stderr[2, 2] < 0.01 * abs(slopes[2])


@pytest.mark.slow
def test_a_generous_number_of_steps_keeps_the_slope_in_a_force_that_is_zero():
    """Nothing is rejected there, so half of the slope rests on rejections that are forced."""
    step = jaxmh.metropolis(Model(lambda x, p: 1.0, lambda x, p: p * x, Box(0, 1)), 0.02)
    how = {"n_steps": 10**8, "n_paths": 2**20, "target": lambda x: 1 - x}
    found = jaxmh.sensitivity(lambda s: s.time, step, KEY, 0.0, 0.0, **how)
    assert abs(found.mean + 1 / 6) < 4 * found.stderr < 0.07


@pytest.mark.slow
def test_a_time_that_is_cut_short_draws_a_warning():
    def run(f, d=1.0, **how):
        sizes = {"n_steps": 4, "n_paths": 99, "target": lambda x: 1 - x} | how
        model = Model(FREE.diffusivity, domain=Box(-1, 2))
        return jaxmh.expectation(f, jaxmh.metropolis(model, 0.1), KEY, 0.0, d, **sizes).mean

    assert 0 < run(lambda s: ~s.arrived) < 1
    for call in (run, jax.jit(run, static_argnums=0)):
        with pytest.warns(jaxmh.AccuracyWarning, match="have not arrived"):
            (call(lambda s: s.time, 1.0), jax.effects_barrier())
    with pytest.warns(UserWarning, match="No path was absorbed"):
        run(lambda s: s.arrived, target=lambda x: 3 - x, reactivity=1.0)
    with pytest.raises(ValueError, match="0 or more"):
        run(lambda s: s.arrived, reactivity=-1.0)


@pytest.mark.slow
def test_frames_after_all_have_arrived_hold_the_frozen_state():
    step = jaxmh.metropolis(Model(FREE.diffusivity, domain=Box(0, 1)), 0.01)
    how = {"n_steps": 10**5, "n_paths": 999, "target": lambda x: 1 - x}
    passage = jaxmh.first_passage(step, KEY, 0.0, 1.0, **how)
    found = jaxmh.expectation(
        *(lambda s: jnp.stack([s.time, s.integral, s.x]), step, KEY, 0.0, 1.0),
        **how | {"save_every": 25_000, "integrand": lambda x, p: 1.0},
    )
    expected = [passage.time.mean(), passage.time.mean(), passage.x.mean()]
    np.testing.assert_allclose(found.mean, [[0, 0, 0]] + [expected] * 4, rtol=1e-4)


@pytest.mark.slow
def test_extrapolate_and_refine_at_many_times():
    call, exact = (jnp.square, jaxmh.metropolis, TRAP, KEY, 0.0, 1.0), -np.expm1(-np.arange(3))
    limit = jaxmh.extrapolate(*call, t=1.0, n_steps=[16, 64], n_paths=10**5, n_times=2)
    assert np.all(np.abs(limit.mean - exact) <= limit.bias + 4 * limit.stderr)
    found = jaxmh.refine(*call, t=1.0, tolerance=0.1, n_times=2)
    assert found.converged
    assert np.abs(found.mean - exact).max() < 0.1
    with pytest.raises(ValueError, match="multiples of n_times"):
        jaxmh.extrapolate(*call, t=1.0, n_steps=[16, 64], n_paths=9, n_times=3)


def test_a_bare_mask_cannot_react_and_says_so():
    model = Model(lambda x, p: 1.0, lambda x, p: jnp.where(x < 0, -jnp.inf, 0.0), Box(-1, 1))
    call = jaxmh.metropolis(model, 0.01), KEY, 0.1
    how = {"target": lambda x: x * (1 - x), "reactivity": 2.0, "n_steps": 9, "n_paths": 99}
    with pytest.warns(jaxmh.AccuracyWarning, match="lies on a mask"):
        assert np.isnan(jaxmh.expectation(lambda s: s.arrived, *call, **how).mean)
    with pytest.raises(TypeError, match=r"write s\.x"):
        jaxmh.expectation(lambda x: x**2, *call, **how)
