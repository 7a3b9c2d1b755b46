"""The score gradient in a parameter that moves a jump, a wall, a surface or a target."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmh
from jaxmh import AccuracyWarning, Box, Estimate, Model, shapes
from jaxmh._support import compiling
from jaxmh._support.pytrees import replace
from jaxmh.ensemble import geometry
from jaxmh.switches.frame import Frame
from problems.geometry import CASES, exit_from_disk
from tests import oracle
from tests.sampling import KEY, misses, sample_misses
from tests.switches.spellings import STEEP, STEPS, in_a_loop

N = 2**19
FEW = {"n_steps": 4, "n_paths": 512}
FLAT = Model(lambda x, p: 1.0)
LAYERS = jaxmh.metropolis(Model(lambda x, p: jnp.where(x < p["a"], p["D"], 0.2)), 0.02)
PARAMS = {"a": 0.2, "D": 1.0}


@pytest.mark.exhaustive_after(5)
@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", CASES)
def test_the_reference_cases(name):
    case = CASES[name]
    n_paths = N if case.right is not None else N // 4
    found = case.slope(n_paths)
    right = Estimate(case.right, 0.001) if case.right is not None else case.difference(N)
    assert (
        abs(found.mean - right.mean)
        < 4 * np.hypot(found.stderr, right.stderr)
        < abs(right.mean) * 2
    )
    assert found.stderr * n_paths**0.5 < 1.5 * case.spread


@pytest.mark.slow
def test_leaving_out_the_divergence_fails(monkeypatch):
    ride = Frame.ride
    monkeypatch.setattr(compiling, "_store", compiling.Store(10**6, 10**6))
    monkeypatch.setattr(Frame, "ride", lambda frame, y: (ride(frame, y)[0], 0 * y))
    assert misses(CASES["interface"].slope(N), CASES["interface"].right) > 10


@pytest.mark.slow
def test_leaving_out_a_kink_fails(monkeypatch):
    checked = geometry._checked_frame

    def without_kink(*arguments):
        frame = checked(*arguments)
        return replace(frame, strengths=[0 * frame.strengths[0], frame.strengths[1]])

    monkeypatch.setattr(geometry, "_checked_frame", without_kink)
    assert misses(CASES["slab"].slope(N), CASES["slab"].right) > 10


def layered_law(edges, diffusivities, densities, x0):
    """The exact law's mean of x after 6 steps of 0.03, on cells that end at the interfaces."""
    ends = [-4.5, *edges, 4.5]
    cells = np.unique([np.linspace(a, b, 200) for a, b in itertools.pairwise(ends)])
    q = oracle.gaussian(lambda x: diffusivities[np.searchsorted(edges, x)], 0.03)
    rho = lambda x: densities[np.searchsorted(edges, x)]  # noqa: E731
    return oracle.moments(*oracle.exact_law(q, rho, cells, x0, 6))[0]


@pytest.mark.exhaustive_after(3)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmh.AccuracyWarning")  # Of steps that are long on purpose.
@pytest.mark.parametrize("seed", range(-(-len(STEPS) // 3)))
def test_random_layers_in_random_spellings_have_the_exact_laws_gradient(seed):
    """Each spelling comes up once."""
    names = np.roll(np.random.default_rng(0).permutation(list(STEPS)), -3 * seed)
    rng = np.random.default_rng(seed)
    edges, x0 = np.array([-0.5, 0.05, 0.6]) + rng.uniform(-0.15, 0.15, 3), rng.uniform(-0.3, -0.15)
    logs = np.cumsum(
        rng.uniform(0.4, 0.9, (2, 4)) * [-1, 1, -1, 1] * rng.choice([-1, 1], (2, 1)), 1
    )

    def layered(values):
        rises = np.diff(values).tolist()
        return lambda x, a: (
            float(values[0]) + sum(rises[i] * STEPS[names[i]](x, a[i]) for i in range(3))
        )

    step = jaxmh.metropolis(Model(layered(np.exp(logs[0])), layered(logs[1])), 0.03)
    found = jaxmh.sensitivity(lambda x: x, step, KEY, x0, edges, n_steps=6, n_paths=N)
    laws = [[layered_law(edges + h, *np.exp(logs), x0) for h in (e, -e)] for e in 0.005 * np.eye(3)]
    right = np.subtract(*np.transpose(laws)) / 0.01
    assert misses(found, right) < 4 < misses(found, 0)


@pytest.mark.slow
def test_every_mode_and_transformation_gives_one_gradient():
    def mean(params):
        return jaxmh.expectation(jnp.square, LAYERS, KEY, 0.1, params, save_every=2, **FEW).mean[-1]

    forward = jax.grad(mean)(PARAMS)["a"]
    swept = jax.jit(jax.vmap(jax.grad(mean)))(jax.tree.map(lambda a: jnp.full(2, a), PARAMS))
    reverse = jax.grad(jax.jit(mean))(PARAMS | {"unused": np.zeros(20)})
    assert forward != 0
    np.testing.assert_allclose([*swept["a"], reverse["a"]], forward, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Only about")
def test_si_units_change_nothing():
    disk = Model(lambda x, p: jnp.where(x @ x < p[0] ** 2, p[1], 2 * p[1]), dim=2)
    plain, small = (
        jaxmh.sensitivity(
            lambda x: x[0],
            jaxmh.metropolis(disk, 0.02 * unit),
            KEY,
            [0.1 * unit, 0],
            np.array([0.3, 1]) * unit,
            **FEW,
        ).mean
        for unit in (1, 2.0**-30)
    )
    np.testing.assert_allclose(small, plain, rtol=1e-3)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("scheme", [jaxmh.mala, jaxmh.adjusted_milstein])
def test_a_moving_kink_under_a_drift(scheme):
    """With a constant D both propose alike. The score without a frame is 8% off."""

    def law(a):
        cells = np.unique([np.linspace(-4, a, 400), np.linspace(a, 4, 400)])
        q = oracle.bent(oracle.flat, np.zeros_like, lambda x: -2 * np.sign(x - a), 1 / 16)
        rho = lambda x: np.exp(-2 * np.abs(x - a))  # noqa: E731
        return oracle.moments(*oracle.exact_law(q, rho, cells, 0.0, 8))[0]

    step = scheme(Model(lambda x, a: 1.0, lambda x, a: -2 * jnp.abs(x - a)), 1 / 16)
    found = jaxmh.sensitivity(lambda x: x, step, KEY, 0.0, 0.3, n_steps=8, n_paths=N)
    right = (law(0.31) - law(0.29)) / 0.02
    assert misses(found, right) < 4 < misses(found, 0.95 * right)


@pytest.mark.slow
def test_the_mean_time_to_leave_a_disk():
    found = exit_from_disk(2**15)
    assert misses(found, 0.5) < 4 < misses(found, 0.4)


@pytest.mark.slow
def test_jumps_of_f_and_of_the_integrand_move_with_params():
    """Free paths are exact at any step. The distance has no slope at the start."""
    step, times = jaxmh.metropolis(FLAT, 0.1), 0.1 * np.arange(1, 5)

    def f(s):
        return s.integral - (s.x > s.params).astype(float) + jnp.sqrt(s.displacement**2)

    more = {"integrand": lambda x, a: jnp.abs(x) < a, "n_steps": 4, "save_every": 1, "n_paths": N}
    found = jaxmh.sensitivity(f, step, KEY, 0.0, 0.4, **more)
    density = stats.norm.pdf(0.4, scale=np.sqrt(2 * times))
    right = 0.2 * (np.cumsum(density) - density / 2) + density
    assert found.mean[0] == 0
    assert misses(Estimate(found.mean[1:], found.stderr[1:]), right) < 4
    assert np.all(found.stderr < 0.02)


@pytest.mark.slow
def test_a_period_and_a_mask():
    """A mode of the ring decays exactly, and a displacement does not know the period."""

    def means(length, key):
        step = jaxmh.metropolis(Model(lambda x, p: 1.0, domain=Box(0, length, True)), 0.005)
        f = lambda s: jnp.stack([jnp.cos(2 * np.pi * s.x / length), s.displacement**2])  # noqa: E731
        return jaxmh.expectation(f, step, key, 0.9, state=True, n_steps=4, n_paths=2048).mean

    mode = lambda a: jnp.cos(2 * np.pi * 0.9 / a) * jnp.exp(-((2 * np.pi / a) ** 2) * 0.02)  # noqa: E731
    slopes = jax.vmap(jax.jacfwd(means), (None, 0))(1.0, jax.random.split(KEY, 64))
    assert sample_misses(slopes, [jax.grad(mode)(1.0), 0]) < 4 < sample_misses(slopes, 0)

    def law(a):
        q, rho = oracle.gaussian(oracle.flat, 0.05), oracle.flat
        return oracle.moments(*oracle.exact_law(q, rho, np.linspace(-4, a, 600), 0.0, 4))[0]

    masked = jaxmh.metropolis(Model(lambda x, a: 1.0, lambda x, a: 0 * jnp.log(a - x)), 0.05)
    found = jaxmh.sensitivity(lambda x: x, masked, KEY, 0.0, 0.5, n_steps=4, n_paths=N // 4)
    assert misses(found, (law(0.51) - law(0.49)) / 0.02) < 4 < misses(found, 0)


@pytest.mark.slow
def test_the_width_of_an_absorbing_window():
    """The window's edge must be followed straight out from the wall, wherever `target` bends."""
    step = jaxmh.metropolis(Model(lambda x, p: 1.0, domain=Box([0, -np.inf], np.inf)), 0.005)
    wall = {"target": lambda x, w: jnp.maximum(x[0], x[1] - w), "reactivity": 3.0, "n_steps": 8}
    call = lambda s: s.arrived, step, KEY, [0.1, 0.0]
    low, high = (jaxmh.expectation(*call, w, n_paths=N, **wall) for w in (0.06, 0.14))
    found = jaxmh.sensitivity(*call, 0.1, n_paths=N // 2, **wall)
    stderr = np.hypot(found.stderr, np.hypot(low.stderr, high.stderr) / 0.08)
    assert abs(found.mean - (high.mean - low.mean) / 0.08) < 4 * stderr < found.mean / 4


@pytest.mark.slow
def test_a_switch_that_is_no_jump_leaves_the_gradient_as_it_was():
    """The same function, written with and without a comparison; also under `jit`."""
    with_where = Model(lambda x, a: 1 + jnp.where(x > a, (x - a) ** 2, 0))
    without = Model(lambda x, a: 1 + jnp.maximum(x - a, 0) ** 2)

    def slope(model):
        step = jaxmh.metropolis(model, 0.05)
        return jax.grad(lambda a: jaxmh.expectation(jnp.square, step, KEY, 0.0, a, **FEW).mean)

    expected = slope(without)(0.1)
    np.testing.assert_allclose(slope(with_where)(0.1), expected, rtol=1e-5)
    np.testing.assert_allclose(jax.jit(slope(with_where))(0.1), expected, rtol=1e-5)


def slope(f=jnp.square, step=LAYERS, x0=0.1, params=PARAMS, **more):
    return jaxmh.sensitivity(f, step, KEY, x0, params, **FEW, **more)


@pytest.mark.slow
@pytest.mark.parametrize("name", STEEP)
def test_a_steep_sigmoid_rides_as_a_jump_does(name):
    step = jaxmh.metropolis(Model(lambda x, p: 1 - 0.8 * STEEP[name](x, p["a"])), 0.02)
    np.testing.assert_allclose(slope(step=step).mean["a"], slope().mean["a"], rtol=1e-3)
    with pytest.raises(ValueError, match="so steep that it is a jump"):
        slope(step=step, gradient="pathwise")
    assert np.isnan(jax.jit(lambda p: slope(step=step, params=p).mean["a"])(PARAMS))


@pytest.mark.slow
def test_each_paths_start_is_differentiated_beside_an_interface():
    def mean(params, starts):
        return jaxmh.expectation(jnp.square, LAYERS, KEY, starts, params, n_steps=4).mean

    starts = jnp.linspace(-0.3, 0.1, 512)
    of_params, of_starts = jax.grad(mean, (0, 1))(PARAMS, starts)
    np.testing.assert_allclose(of_params["a"], jax.grad(mean)(PARAMS, starts)["a"], rtol=1e-3)
    np.testing.assert_allclose(of_starts.sum(), jax.grad(mean, 1)(PARAMS, starts).sum(), rtol=1e-3)


@pytest.mark.slow
def test_jumps_that_coincide_warn_unless_they_move_together():
    with pytest.warns(AccuracyWarning, match="moves them differently"):
        slope(lambda x: x > 0.2)
    with pytest.warns(AccuracyWarning, match="start exactly on a jump"):
        slope(lambda x: x > 0.4, x0=0.2)

    def closed_over(p):
        return jaxmh.expectation(lambda x: x > p["a"], LAYERS, KEY, 0.1, p, **FEW).mean

    assert jax.grad(closed_over)(PARAMS)["a"] < 0


class LooksAhead(jaxmh.Proposal):
    def propose(self, medium, site, z):
        return site.scale * z

    def invert(self, medium, site, displacement):
        return displacement / site.scale + 0 * medium.diffusivity(site.x + displacement)


HIDDEN = jaxmh.metropolis(Model(lambda x, p: 1 + in_a_loop(x, p["a"])), 0.02)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"step": HIDDEN}, "cannot see into"),
        ({"f": lambda s: in_a_loop(s.x, 0.3), "state": True}, "cannot see into"),
        ({"f": lambda s: s.displacement > 0.3, "state": True}, "besides x"),
        ({"f": lambda s: s.integral > 0.1, "integrand": lambda x, p: p["D"] * x}, "besides x"),
        ({"f": lambda s: s.time < s.params["a"], "target": lambda x: 1 - x}, "besides x"),
        ({"schedule": lambda t, p: p | {"a": p["a"] + t}}, "schedule moves a jump"),
        ({"step": jaxmh.skew(LAYERS.model, 0.02, [0.2])}, "skew has no gradient"),
        ({"step": jaxmh.metropolized(LooksAhead(), LAYERS.model, 0.02)}, "invert evaluates"),
    ],
)
@pytest.mark.slow_after_first
def test_what_no_frame_follows_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        slope(**arguments)


def test_a_state_with_params_still_has_six_fields():
    def f(state):
        x, *others = state
        return x * state._replace(x=0).params["D"] + len(others)

    params, schedule = {"a": 0.2, "D": 2.0}, lambda t, p: p | {"D": 1.0}
    found = jaxmh.expectation(
        f, LAYERS, KEY, 0.1, params, state=True, schedule=schedule, n_steps=0, n_paths=2
    )
    assert found.mean == pytest.approx(5.2)


@pytest.mark.slow
def test_a_shape_whose_numbers_are_not_valid_raises_or_gives_nan():
    pair = shapes.spheres([[0.0], [1.0]], lambda p: p)
    step = jaxmh.metropolis(Model(lambda x, p: 1.0, surface=jaxmh.Surface(pair, 1.0)), 1e-3)
    ends = lambda radius: jaxmh.simulate(step, KEY, 0.1, radius, n_steps=1, n_paths=1).x[0]  # noqa: E731
    with pytest.raises(ValueError, match="Spheres 0 and 1 overlap"):
        ends(0.6)
    assert np.isnan(jax.vmap(ends)(jnp.array([0.4, 0.6, -0.1]))).tolist() == [False, True, True]
    with pytest.raises(TypeError, match="depends on params"):
        pair(0.1)


def share_within_nine_disks(radius, key):
    """So many spheres need their centres as numbers. In equilibrium the share is pi radius²."""
    pack = shapes.spheres(np.indices((3, 3)).reshape(2, -1).T, lambda p: p, period=3.0)
    box = Box([0, 0], [3, 3], periodic=True)
    model = Model(lambda x, p: jnp.where(pack(x, p) < 0, 0.5, 1.0), None, box)
    step, start = jaxmh.metropolis(model, 0.01), jaxmh.Equilibrium()
    options = {"n_steps": 4, "n_paths": 2**16, "state": True}
    is_inside = lambda s: pack(s.x, s.params) < 0  # noqa: E731
    return jaxmh.expectation(is_inside, step, key, start, radius, **options).mean


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_gradient_in_the_radii_of_a_large_pack_is_right_under_jit():
    slope = jax.jit(jax.grad(share_within_nine_disks))
    slopes = np.array([slope(0.3, key) for key in jax.random.split(KEY, 32)])
    assert sample_misses(slopes, 2 * np.pi * 0.3) < 4 < sample_misses(slopes, 2 * np.pi * 0.32)
