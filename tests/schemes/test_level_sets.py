"""Level sets, smooth tables, and lists of surfaces."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar

import jaxmh
from jaxmh import Box, Model, Surface, analysis, fields, shapes
from jaxmh.surface import NO_FOOT
from problems import level_sets, models, surfaces
from tests.sampling import KEY, ODDS, misses

LONG_STEPS = pytest.mark.filterwarnings("ignore::jaxmh.AccuracyWarning")


def test_a_smooth_table_is_the_cubic_spline_along_each_axis():
    rng = np.random.default_rng(0)
    uneven, even, table = np.sort(rng.random(7))[::-1], np.arange(5.0), rng.random((7, 5, 2))
    points = rng.uniform([-0.2, -7], [1.2, 7], (40, 2))
    closed = np.concatenate([table, table[:, :1]], axis=1)
    rows = CubicSpline(np.arange(6.0), closed, axis=1, bc_type="periodic")(points[:, 1])
    inside = np.clip(points[:, 0], uneven.min(), uneven.max())
    exact = CubicSpline(uneven[::-1], rows[::-1])(inside)[np.arange(40), np.arange(40)]

    def spline(values):
        return fields.interpolate(points, (uneven, even), values, period=(None, 5), smooth=True)

    for found in (jax.jit(lambda: spline(table))(), jax.jit(spline)(table)):
        np.testing.assert_allclose(found, exact, atol=2e-4)
    with pytest.raises(ValueError, match="must be finite"):
        spline(table * np.nan)


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_the_place_of_an_ellipse_is_that_of_its_nearest_point(unit):
    a, b, x = 1.0, 0.6, np.array([[0.7, 0.3], [-0.2, 0.8], [1.0, 0.1], [0.0, 0.0]])
    place = jax.jit(jax.vmap(level_sets.ELLIPSOID.place, (0, None)))(unit * x, unit * np.r_[a, b])
    for i, point in enumerate(x[:3]):
        found = minimize_scalar(
            lambda t, point=point: np.hypot(*(point - [a * np.cos(t), b * np.sin(t)])),
            bounds=(0, np.pi),
            options={"xatol": 1e-9},
        )
        g = found.fun * np.sign(np.sum((point / [a, b]) ** 2) - 1)
        radius = np.hypot(a * np.sin(found.x), b * np.cos(found.x)) ** 3 / (a * b)
        assert place.distance[i] / unit == pytest.approx(g, abs=1e-6)
        assert place.trace[i] == pytest.approx(g / (radius + g), abs=1e-4)
    assert (place.distance[3], place.normal[3].tolist()) == (-NO_FOOT, [0, 0])


@pytest.mark.slow
def test_the_derivatives_of_a_level_set_are_those_of_the_true_distance():
    def slopes(ball):
        def at(x, p):
            place = ball.place(x, p)
            return place.distance, place.normal, place.trace, place.minors

        return jax.jit(jax.jacrev(at, (0, 1)))(jnp.array([0.5, 0.4, 0.3]), 0.9)

    level = slopes(shapes.level_set(lambda x, p: jnp.exp(x @ x) - jnp.exp(p * p)))
    true = slopes(shapes.sphere([0, 0, 0], lambda p: p))
    for found, right in zip(*map(jax.tree.leaves, (level, true)), strict=True):
        np.testing.assert_allclose(found, right, atol=1e-4)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_table_of_distances_serves_as_a_sphere():
    case = models.SPHERES["condensate"]
    errors = surfaces.sphere_errors(case, 32, 2**17, distance=level_sets.tabled_ball(2))
    assert np.all(np.abs(errors.mean) - 0.005 < 4 * errors.stderr)
    assert np.all(4 * errors.stderr < 0.01)


@pytest.mark.slow
@LONG_STEPS
def test_rho_is_exact_where_feet_are_lost():
    def waves(x, params=None):
        return jnp.sin(x[0]) + 0.7 * jnp.sin(x[1]) - 0.4

    model = level_sets.two_phases(shapes.level_set(waves), Box([0, 0], 2 * np.pi, True), 2.0)
    for step in (0.5, 2.0):
        counts = level_sets.counts_before_and_after(model, waves, step, 2**16)
        assert stats.chi2_contingency(counts).pvalue > ODDS


@pytest.mark.slow
def test_the_time_to_leave_an_ellipse_has_its_slopes():
    semi_axes = np.array([0.6, 0.4])
    found = level_sets.simulated_exit(jaxmh.sensitivity, 2**14, semi_axes)
    assert misses(found, jax.grad(level_sets.exit_time)(semi_axes)) < 4 < misses(found, 0.0) / 3


def started(surface):
    step = jaxmh.metropolis(Model(lambda x, p: 1.0, dim=2, surface=surface), 0.01)
    return jaxmh.simulate(step, KEY, [0.8, 0.0], n_steps=1, n_paths=1)


def circle(x, radius):
    return Surface(shapes.sphere([x, 0.0], radius), 1.0)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("surface", "message"),
    [
        ([circle(0, 1), shapes.sphere([0, 0], 2)], "a list of those"),
        ([circle(0, 1), circle(1, 1)], r"surface\[0\] and surface\[1\] cross near"),
        ([circle(0, 1), circle(0, 1)], "coincide"),
        (Surface(shapes.level_set(lambda x, p: (x @ x - 1) ** 2)), "vanishes"),
        (Surface(shapes.level_set(lambda x, p: (x @ x - 1) ** 3)), "vanishes"),
        (Surface(shapes.level_set(lambda x, p: jnp.where(x @ x < 1, -1.0, 1.0))), "is a step"),
    ],
)
def test_bad_surfaces_are_named(surface, message):
    with pytest.raises((ValueError, TypeError), match=message):
        started(surface)


@pytest.mark.slow
def test_nested_shells_with_a_surface_that_changes_nothing():
    """The first surface is that one. It turns the inside of the others' joint distance out."""
    radii, diffusivities, densities, permeabilities = level_sets.CELL
    cell = [0.25, *radii], diffusivities[:1] + diffusivities, densities[:1] + densities
    errors = level_sets.errors_in_shells((*cell, [np.inf, *permeabilities]), 2, 256, 2**16)
    assert np.all(np.abs(errors.mean) < 4 * errors.stderr)
    assert np.all(4 * errors.stderr < 0.01)


@pytest.mark.slow
def test_on_a_line_each_membrane_has_its_own_outside():
    model = Model(
        lambda x, p: 1.0,
        lambda x, p: jnp.log(fields.layers(x, [1.0, 2.0], [1.0, 2.0, 5.0])),
        Box(0, 3),
        surface=[Surface(shapes.planes([1.0]), 0.5), Surface(shapes.planes([2.0]), 0.1)],
    )
    exact = 1 / 2 + 1 / (0.5 * 2) + 2 / 2 + 3 / (0.1 * 5) + 5.5 / 5
    found = analysis.mean_first_passage_time(model, 0.0, target=3.0)
    assert found == pytest.approx(exact, rel=1e-3)


@pytest.mark.slow
def test_on_a_line_surfaces_may_be_close_but_not_touch():
    def permeability(gap):
        cells = [Surface(shapes.planes(ends), 0.1) for ends in ([1.0, 2.0], [2 + gap, 3.0])]
        return analysis.permeability(Model(lambda x, p: 1.0, domain=Box(0, 4), surface=cells))

    assert permeability(1e-4) == pytest.approx(1 / 44, rel=1e-3)
    with pytest.raises(ValueError, match="coincide"):
        permeability(0.0)


@pytest.mark.slow
def test_the_signal_of_a_cylinder(data):
    signal = np.loadtxt(data(level_sets.misst_name(1e-3)))
    found = level_sets.cylinder_signal(level_sets.RADIUS, KEY, 2**15, 1e-3, 410)
    assert np.all(np.abs(found.mean - signal) < 0.002 + 4 * found.stderr)
