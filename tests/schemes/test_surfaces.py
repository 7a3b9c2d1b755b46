import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmh
from jaxmh import Box, Model, Surface, shapes
from jaxmh.surface import Place
from problems import models, surfaces
from problems.interfaces import radial
from tests.sampling import AMPLE, KEY, fits, misses, sample_misses

LONG_STEPS = pytest.mark.filterwarnings("ignore::jaxmh.AccuracyWarning")


class Plain(jaxmh.Proposal):
    def propose(self, medium, site, z):
        return site.scale * z

    def invert(self, medium, site, displacement):
        return displacement / site.scale


def own_scheme(model, dt):
    return jaxmh.metropolized(Plain(), model, dt)


def test_the_exact_values_of_the_spheres():
    for case in (*models.SPHERES.values(), models.PERMEABLE_SPHERE):
        np.testing.assert_allclose(radial(*case[:5], 0.5), case.exact, atol=3e-5)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", models.SPHERES)
def test_the_spheres_after_32_steps(name):
    case = models.SPHERES[name]
    errors = surfaces.sphere_errors(case, 32, 2**20)
    assert np.all(np.abs(errors.mean) + 4 * errors.stderr < 0.013)
    if case.permeability == np.inf:
        assert np.all(np.abs(surfaces.sphere_errors(case, 32, 2**14, declared=False).mean) > 0.1)


@pytest.mark.exhaustive_after(2)
@pytest.mark.slow
@pytest.mark.parametrize("scheme", [jaxmh.mala, jaxmh.adjusted_milstein, own_scheme])
def test_other_schemes_with_a_distance_of_ones_own(scheme):
    def distance(x, params):
        return jnp.linalg.norm(x) - 1

    errors = surfaces.sphere_errors(models.SPHERES["cell"], 32, 2**20, scheme, distance=distance)
    assert np.all(np.abs(errors.mean) + 4 * errors.stderr < 0.013)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cell"])
def test_the_order_is_one(name):
    """At order 1/2, four times the steps would leave half of the error."""
    coarse, fine = (surfaces.sphere_errors(models.SPHERES[name], n, 2**22) for n in (16, 64))
    assert abs(fine.mean[0]) - 4 * fine.stderr[0] < abs(coarse.mean[0]) / 4**0.8
    assert abs(fine.mean[0]) + 4 * fine.stderr[0] < abs(coarse.mean[0]) / 2


@pytest.mark.exhaustive_after(1)
@pytest.mark.slow
@pytest.mark.parametrize("name", surfaces.DISKS)
@pytest.mark.optimised
def test_effective_diffusivities(name):
    found, stderr = surfaces.effective_diffusivity(name, 0.05, 2**17)
    assert abs(found / surfaces.DISKS[name][2] - 1) < 0.02
    assert stderr < 0.005 * found


@pytest.mark.slow
@pytest.mark.optimised
def test_the_rate_of_a_membrane():
    found, stderr = surfaces.membrane_rate(0.1, 2**21)
    assert abs(found / surfaces.SLOWEST_RATE - 1) < 0.005
    assert stderr < 0.0025 * found


def stays_in_equilibrium(step_length, permeability=np.inf, periodic=True, scheme=jaxmh.metropolis):
    """A dense cubic pack, with spheres that lie across the seams or the walls of the box."""
    pack, edges = shapes.spheres([[0.0, 0, 0]], 0.48, 1.0), np.array([0, 0.2, 0.3, 0.4, 0.48, 0.5])
    model = Model(
        lambda x, p: jnp.where(pack(x) < 0, 0.3, 1.0) * (1.5 + jnp.sin(2 * np.pi * x[0])) / 1.5,
        lambda x, p: jnp.where(pack(x) < 0, np.log(2).item(), 0.0),
        Box(0, 1, periodic),
        dim=3,
        surface=Surface(pack, permeability),
    )
    rng = np.random.default_rng(0)
    x = rng.random((400_000, 3))
    x = x[(np.linalg.norm(x - np.round(x), axis=1) < 0.48) | (rng.random(len(x)) < 0.5)]
    x = np.asarray(jaxmh.simulate(scheme(model, step_length**2 / 2), KEY, x, n_steps=20).x)
    volumes = np.diff(np.append(4 * np.pi / 3 * edges**3, 1)) * [2, 2, 2, 2, 1, 1]
    radii = np.linalg.norm(x - np.round(x), axis=1)
    counts = np.histogram2d(radii, x[:, 0], [np.append(edges, 1), [0, 0.5, 1]])[0]
    return fits(counts, np.outer(volumes, [1, 1]))


@pytest.mark.slow
@LONG_STEPS
@pytest.mark.parametrize("step_length", [0.05, 0.3, 1.0])
def test_equilibrium_is_kept_in_a_dense_pack(step_length):
    assert stays_in_equilibrium(step_length)


@LONG_STEPS
@pytest.mark.slow
@pytest.mark.parametrize("scheme", [jaxmh.metropolis, jaxmh.adjusted_milstein])
def test_equilibrium_is_kept_with_membranes_and_walls(scheme):
    assert stays_in_equilibrium(0.3, 1.0, False, scheme)


@LONG_STEPS
@pytest.mark.slow
@pytest.mark.parametrize("dropped", [1, 2])
def test_equilibrium_needs_both_determinants(dropped, monkeypatch):
    right = Place.area_ratio
    monkeypatch.setattr(Place, "area_ratio", lambda self, n: right(self, n * (n != dropped)))
    jax.clear_caches()
    try:
        assert not stays_in_equilibrium(0.1)
    finally:
        jax.clear_caches()


@pytest.mark.slow_after_first
@LONG_STEPS
@pytest.mark.parametrize("n_paths", [2000, pytest.param(10**6, marks=pytest.mark.optimised)])
@pytest.mark.parametrize("shape", ["touching spheres", "thin slab"])
def test_no_path_leaves_its_cell(shape, n_paths):
    """In float32, in micrometres, 1,000 radii from the origin, with steps of a third of one."""
    unit, centres = 1e-6, np.array([[999.3, 0.1], [1001.3, 0.1]])
    if shape == "thin slab":
        distance, x0 = shapes.planes(unit * np.array([1000.3, 1000.35])), [1000.2, 0.1]
    else:
        distance, x0 = shapes.spheres(unit * centres, unit), centres[0]
    model = Model(lambda x, p: 1e-9, dim=2, surface=Surface(distance, 0.0))
    step, sizes = jaxmh.metropolis(model, 5e-5), {"n_steps": 1000, "n_paths": n_paths}
    x = np.asarray(jaxmh.simulate(step, KEY, unit * np.array(x0), **sizes).x, float) / unit
    radii = np.linalg.norm(x - centres[0], axis=1)
    assert x[:, 0].max() < 1000.3 if shape == "thin slab" else radii.max() < 1
    assert np.median(radii) > 0.6


@pytest.mark.slow
@LONG_STEPS
def test_a_thin_slab_holds_with_a_distance_of_ones_own_and_against_a_flow():
    slab = Surface(lambda x, p: jnp.abs(x[0]) - 0.01, 0.0)
    step = jaxmh.metropolis(Model(lambda x, p: 1.0, dim=2, surface=slab), 0.02)
    driven = jaxmh.with_flow(step, lambda x, p: jnp.array([20.0, 1.0]))
    for each in (step, driven):
        x = np.asarray(jaxmh.simulate(each, KEY, [-0.1, 0.0], n_steps=50, n_paths=5000).x)
        assert x[:, 0].max() < -0.01


def test_a_flow_passes_a_plain_jump():
    plain = Model(lambda x, p: 1e-4, surface=Surface(shapes.planes([0.0])))
    carried = jaxmh.with_flow(jaxmh.metropolis(plain, 0.1), lambda x, p: 1.0)
    assert sample_misses(jaxmh.simulate(carried, KEY, -0.52, n_steps=10, n_paths=99).x, 0.48) < 4


@pytest.mark.slow
def test_a_flow_slides_along_a_membrane():
    model = Model(lambda x, p: 1e-4, dim=2, surface=Surface(shapes.planes([0.0]), 0.0))
    step = jaxmh.with_flow(jaxmh.metropolis(model, 0.1), lambda x, p: jnp.ones(2))
    x = np.asarray(jaxmh.simulate(step, KEY, [-0.2, 0.0], n_steps=10, n_paths=999).x)
    assert -0.01 < x[:, 0].min() <= x[:, 0].max() < 0
    assert sample_misses(x[:, 1], 1.0) < 4


def tunable_cell(dim=2):
    ball = shapes.sphere(np.zeros(dim), 1.0)
    return Model(
        lambda x, p: jnp.where(ball(x) < 0, p[0], p[1]),
        lambda x, p: jnp.where(ball(x) < 0, p[2], 0.0),
        dim=dim,
        surface=Surface(ball, lambda x, p: p[3]),
    )


def is_inside(x):
    return jnp.sum(x * x) < 1


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_score_in_both_ds_in_rho_and_in_the_permeability():
    """Against differences of the same steps. With more than six numbers, reverse mode is used."""
    params, step = np.array([0.5, 1.0, 0.7, 4.0]), jaxmh.metropolis(tunable_cell(), 0.03)

    def call(function, params):
        return function(is_inside, step, KEY, [0.8, 0.0], params, n_steps=3, n_paths=2**22)

    in_both_modes = [call(jaxmh.sensitivity, np.pad(params, (0, padding))) for padding in (0, 4)]
    for i, change in enumerate(np.diag(params) / 10):
        up, down = (call(jaxmh.expectation, params + sign * change) for sign in (1, -1))
        slope = (up.mean - down.mean) / (2 * change[i])
        for found in in_both_modes:
            error = np.hypot(found.stderr[i], up.stderr / change[i] / 2**0.5)
            assert abs(found.mean[i] - slope) < 4 * error < 0.3 * abs(slope)


@pytest.mark.slow
def test_the_score_in_the_permeability_of_a_closed_membrane():
    step, params = jaxmh.metropolis(tunable_cell(), 0.3 / 64), np.array([0.5, 1.0, 0.0, 0.0])
    found = jaxmh.sensitivity(is_inside, step, KEY, [0.7, 0.0], params, n_steps=64, n_paths=2**16)
    exact = (radial(2, 0.5, 1.0, 1e-4, 0.7, 0.3, 100)[0] - 1) / 1e-4
    assert abs(found.mean[3] - exact) < 4 * found.stderr[3] + 0.02 * abs(exact) < 0.1 * abs(exact)


def test_a_schedule_that_moves_the_surface_is_refused():
    surface = Surface(lambda x, p: shapes.sphere([0.0, 0.0], p)(x), 0.0)
    step = jaxmh.metropolis(Model(lambda x, p: 1.0, dim=2, surface=surface), 0.01)
    sizes = {"n_steps": 4, "n_paths": 16}
    with pytest.raises(ValueError, match="schedule moves the surface"):
        jaxmh.simulate(step, KEY, jnp.zeros(2), 1.0, schedule=lambda t, p: p + t, **sizes)


@pytest.mark.slow
def test_a_schedule_opens_a_membrane_and_ones_own_scan_agrees():
    params, step = jnp.array([0.5, 1.0, np.log(2), 0.5]), jaxmh.metropolis(tunable_cell(3), 1 / 128)
    case = models.SPHERES["cell"]

    def path(key):
        keys = jax.random.split(key, 64)
        return jax.lax.scan(lambda x, k: (step(k, x, params), None), jnp.asarray(case.x0), keys)[0]

    x = jax.jit(jax.vmap(path))(jax.random.split(KEY, 10_000))
    assert sample_misses(jax.vmap(models.inside_and_first)(x), case.exact) < 4
    paths = jaxmh.simulate(
        *(step, KEY, case.x0, params),
        schedule=lambda t, p: p.at[3].set(jnp.where(t < 0.25, 0.0, p[3])),
        n_steps=64,
        n_paths=10_000,
        save_every=32,
    )
    inside = np.mean(np.linalg.norm(paths.trajectory, axis=2) < 1, axis=0)
    assert inside[1] == 1 > 0.9 > inside[2] > case.exact[0]


@pytest.mark.exhaustive_after(1)
@pytest.mark.slow
@pytest.mark.parametrize("permeability", [0.0, 2.0, np.inf])
def test_a_target_on_the_surface_is_reached_by_touching_it(permeability):
    """The mean time from the centre of a disk is 1 / (4 D). The step's own error is dt / 2."""
    disk = shapes.sphere([0.0, 0.0], 1.0)
    step = jaxmh.metropolis(
        Model(lambda x, p: 1.0, dim=2, surface=Surface(disk, permeability)), 2e-3
    )
    sizes = {"n_steps": AMPLE, "n_paths": 10**5}
    time = jaxmh.first_passage(step, KEY, jnp.zeros(2), target=lambda x: 1 - x @ x, **sizes).time
    assert abs(time.mean() - 0.25) < 4 * time.std() / 10**2.5 + 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("end", [1.001, 1.1, 1.4])
def test_a_target_behind_a_membrane_is_reached_by_crossing_it(end):
    model = Model(lambda x, p: 1.0, domain=Box(0, 2), surface=Surface(shapes.planes([1.0]), 5.0))
    step, sizes = jaxmh.metropolis(model, 5e-3), {"n_steps": AMPLE, "n_paths": 4 * 10**4}
    time = jaxmh.first_passage(step, KEY, 0.0, target=lambda x: end - x, **sizes).time
    assert sample_misses(time, end**2 / 2 + 1 / 5) < 4


def run(surface, x0=(0.5, 0.0), dt=0.01, scheme=jaxmh.metropolis, domain=None):
    step = scheme(Model(lambda x, p: 1.0, domain=domain, dim=2, surface=surface), dt)
    return jaxmh.simulate(step, KEY, jnp.asarray(x0), n_steps=9, n_paths=16).x


DISK = shapes.sphere([0.0, 0.0], 1.0)


@pytest.mark.parametrize(
    ("surface", "arguments", "message"),
    [
        (Surface(lambda x, p: x @ x - 1), {}, "no true signed distance"),
        (Surface(lambda x, p: jnp.abs(DISK(x))), {}, "one sign on both sides"),
        (Surface(lambda x, p: x @ x > 1), {}, "is 0 or NaN"),
        (Surface(DISK, lambda x, p: -1.0), {"x0": (0.9, 0.0)}, "permeability is -1"),
        (Surface(DISK, 1.0), {"x0": (1.0, 0.0)}, "lies on a membrane"),
        (Surface(DISK), {"domain": Box(-2, 2, True)}, "does not share the period"),
        *(
            (Surface(DISK), {"scheme": scheme}, "cannot honour a surface")
            for scheme in (jaxmh.barker, jaxmh.bou_rabee, jaxmh.euler_maruyama, jaxmh.labolle)
        ),
    ],
)
def test_bad_input(surface, arguments, message):
    with pytest.raises(ValueError, match=message):
        run(surface, **arguments)


@pytest.mark.slow
def test_traced_bad_input_gives_nan():
    assert np.isnan(jax.jit(lambda x: run(Surface(DISK, 1.0), x))(jnp.array([1.0, 0]))).all()
    assert np.isnan(jax.jit(lambda x: run(Surface(lambda x, p: x @ x - 1), x))(jnp.ones(2))).all()
    assert np.isnan(jax.jit(lambda k: run(Surface(DISK, k), (0.99, 0.0)))(-1.0)).all()


@pytest.mark.slow
def test_long_steps_draw_a_warning_with_a_dt_that_ends_it():
    with pytest.warns(jaxmh.AccuracyWarning, match=r"of about 1\.\d .* Try dt = 0\.0[5-7]\."):
        run(Surface(DISK, 1.0), dt=0.5)
    assert np.isfinite(run(Surface(DISK, 1.0), dt=0.06)).all()


@pytest.mark.slow
def test_a_start_on_a_plain_jump_goes_to_either_side():
    model = Model(lambda x, p: jnp.where(x < 0, 1.0, 9.0), surface=Surface(shapes.planes([0.0])))
    step, sizes = jaxmh.metropolis(model, 1.0), {"n_steps": 1, "n_paths": 10**5}
    assert misses(jaxmh.expectation(lambda x: x > 0, step, KEY, 0.0, **sizes), 0.75) < 4


@pytest.mark.parametrize("radius", [0.999, 1.0001])
def test_a_jump_that_misses_the_surface_draws_a_warning(radius):
    model = Model(lambda x, p: jnp.where(x @ x < p * p, 0.1, 1.0), dim=2, surface=Surface(DISK))
    with pytest.warns(jaxmh.AccuracyWarning, match="from the surface, and not on it"):
        jaxmh.simulate(jaxmh.metropolis(model, 0.01), KEY, [0.9, 0], radius, n_steps=50, n_paths=16)


def test_a_surface_that_float32_blurs_draws_a_warning():
    with pytest.warns(jaxmh.AccuracyWarning, match="blurs the surface"):
        run(Surface(shapes.sphere([3e4, 0.0], 1.0), 1.0), (3e4 + 0.5, 0.0))
