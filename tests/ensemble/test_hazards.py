"""What a step gets wrong draws a warning, and the warning's remedy gives the right answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmh
from jaxmh import AccuracyWarning, Box, Model
from jaxmh.fields import interpolate, layers
from tests.ensemble.verdicts import TURN, verdict
from tests.sampling import AMPLE, KEY, misses, sample_misses


def membrane(width, diffusivity):
    edges = [-width / 2, width / 2]
    return Model(lambda x, p: layers(x, edges, [1, diffusivity, 1]), domain=Box(-1, 1)), edges


def run(model, x0=-0.5, dt=1e-3, scheme=jaxmh.metropolis):
    return jaxmh.simulate(scheme(model, dt), KEY, x0, n_steps=500, n_paths=8)


@pytest.mark.slow
def test_a_layer_thinner_than_a_step():
    model, edges = membrane(0.01, 0.01)

    def times(step):
        sizes = {"n_steps": 4 * AMPLE, "n_paths": 1000}  # So few paths pause later.
        return jaxmh.first_passage(step, KEY, -0.5, target=lambda x: 0.5 - x, **sizes).time

    with pytest.warns(AccuracyWarning, match=r"at x = 0 is 0\.01 wide.*jaxmh\.skew"):
        assert sample_misses(times(jaxmh.metropolis(model, 1e-3)), 1.99) > 4
    assert sample_misses(times(jaxmh.skew(model, 3e-4, edges)), 1.99) < 4


@pytest.mark.slow
def test_the_suggested_dt_resolves_the_layer():
    model, _ = membrane(0.05, 0.05)
    with pytest.warns(AccuracyWarning, match="Try dt") as caught:
        run(model)
    dt = float(str(caught[0].message).split("dt = ")[1].split(",")[0])
    sizes = {"n_steps": round(0.5 / dt), "n_paths": 10**4}
    share = jaxmh.expectation(lambda x: x > 0, jaxmh.metropolis(model, dt), KEY, -0.5, **sizes)
    exact = jaxmh.analysis.fokker_planck(model, -0.5, t=0.5).expect(lambda x: x > 0)
    assert abs(share.mean - exact) < 4 * share.stderr + 0.05 * exact


@pytest.mark.slow
def test_refine_does_not_converge_past_a_thin_layer():
    model, edges = membrane(0.001, 0.001)
    call = lambda x: x > 0, jaxmh.metropolis, model, KEY, -0.5
    with pytest.warns(AccuracyWarning, match="not met.*barrier at x = 0"):
        assert not jaxmh.refine(*call, t=0.5, tolerance=0.02, budget=1e8).converged
    exact = jaxmh.skew(model, 2.5e-5, edges)
    assert (
        misses(jaxmh.expectation(call[0], exact, KEY, -0.5, n_steps=20_000, n_paths=4000), 0.2167)
        < 4
    )


def thin(x):
    return jnp.abs(x) < 0.005


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("model", "x0"),
    [
        (Model(lambda x, p: 1.0, lambda x, p: jnp.where(thin(x), -jnp.inf, 0.0)), -0.5),
        (Model(lambda x, p: 1.0, lambda x, p: -6 * jnp.exp(-((x / 0.01) ** 2))), -0.5),
        (Model(lambda x, p: 1.0, lambda x, p: layers(x, [0, 1e-4], [0, 9, 0])), -0.5),
        (Model(lambda x, p: interpolate(x, np.arange(4) * 1e-5, [1, 1e-5, 1e-5, 1])), -0.5),
        (Model(lambda x, p: layers(jnp.linalg.norm(x), [1, 1.0001], [1, 1e-4, 1]), dim=2), [0, 0]),
        (Model(lambda x, p: layers(x, [0.002], [1e-4, 1]), domain=Box(0, 1, True)), 0.1),
        (Model(lambda x, p: 1 - 0.999 * jnp.exp(-((x / 0.02) ** 2)), domain=Box(-1, 1)), -0.5),
        (Model(lambda x, p: jnp.where((x - 0.1234) ** 2 < 1e-11, 1e-5, 1.0)), -0.5),
    ],
    ids=["mask", "smooth barrier", "well", "table", "shell", "at the seam", "smooth dip", "where"],
)
def test_other_thin_features(model, x0):
    with pytest.warns(AccuracyWarning, match="wide, and steps of"):
        run(model, x0)


@pytest.mark.parametrize(
    ("model", "x0"),
    [
        (membrane(0.5, 0.01)[0], -0.5),
        (membrane(1e-5, 0.1)[0], -0.5),
        (Model(lambda x, p: layers(x, [20, 20.01], [1, 0.01, 1])), 0.0),
        (Model(lambda x, p: jnp.where(x @ x < 1, 0.01, 1.0), dim=2), [-1.5, 0.9999]),
    ],
    ids=["resolved", "negligible", "out of reach", "grazed"],
)
def test_a_healthy_run_does_not_warn(model, x0):
    assert np.isfinite(run(model, x0).x).all()  # An AccuracyWarning is an error in these tests.


def around(*groups):
    """Starts scattered around some places, given with their numbers."""
    places = np.concatenate([np.full((n, *np.shape(place)), place, float) for place, n in groups])
    return places + np.random.default_rng(0).uniform(-0.1, 0.1, places.shape)


def plate(x, p):
    return jnp.where(thin(x[0]) & jnp.all(jnp.abs(x[1:] - 5) < 1), -jnp.inf, 0.0)


SLOW_AND_FAST = Model(lambda x, p: layers(x, [-3, 0, 0.01], [1e-6, 1, 0.01, 1]))
PLATE = Model(lambda x, p: 1.0, plate, dim=3)


@pytest.mark.parametrize(
    ("model", "starts"),
    [
        (SLOW_AND_FAST, around((-4, 70), (-0.5, 30))),
        (PLATE, around(([-0.3, 0, 0], 40), ([-0.3, 5, 5], 15), ([-0.3, 9, 9], 45))),
        (
            Model(lambda x, p: 1.0, lambda x, p: layers(x, [-3, 0, 0.01], [20, 0, -6, 0])),
            around((-4, 70), (-0.5, 30)),
        ),
    ],
    ids=["most are slow", "most lines miss it", "most lie in a deep well"],
)
def test_a_barrier_that_some_starts_meet_is_found_in_any_order(model, starts):
    rng = np.random.default_rng(1)
    (message,) = {verdict(model, x0) for x0 in (starts, starts[::-1], rng.permutation(starts))}
    assert "A barrier at x" in message


def test_many_starts_that_meet_no_barrier():
    assert verdict(SLOW_AND_FAST, around((-4, 30), (9, 70))) is None
    # Nearly every line grazes one of these disks, but no two lines do so side by side.
    disks = Model(
        lambda x, p: 1.0,
        lambda x, p: jnp.where(jnp.hypot(*(x @ TURN % 1 - 0.5)) < 0.3, -jnp.inf, 0.0),
        dim=2,
    )
    sites = np.indices((10, 10)).reshape(2, -1).T @ TURN.T
    assert verdict(disks, around(*((site, 1) for site in sites)), 1e-4, 10**5) is None


def test_the_order_of_starts_does_not_matter_to_a_surface():
    """A quarter of the starts, which is the threshold for a warning, lie at a sphere too small."""
    pack = jaxmh.shapes.spheres([[0.0, 0.0], [50.0, 0.0]], [0.03, 9.0])
    model = Model(lambda x, p: 1.0, dim=2, surface=jaxmh.Surface(pack, 1.0))
    starts, rng = around(([0, 0], 25), ([41, 0], 75)), np.random.default_rng(1)
    assert len({verdict(model, rng.permutation(starts), n_steps=4) for _ in range(12)}) == 1


def test_a_flow_that_carries_paths_over_a_mask():
    model = Model(lambda x, p: 1e-6, lambda x, p: jnp.where(jnp.abs(x - 1.01) < 0.01, -jnp.inf, 0))

    def farthest(dt):
        step = jaxmh.with_flow(jaxmh.metropolis(model, dt), lambda x, p: 0.13)
        return jaxmh.simulate(step, KEY, 0.0, n_steps=round(20 / dt), n_paths=64).x.max()

    with pytest.warns(AccuracyWarning, match=r"Try dt = 0\.04"):
        assert farthest(1.0) > 1.02
    assert farthest(0.04) <= 1


def test_a_scheme_that_is_wrong_at_a_jump_says_so():
    def stripes(normal):
        def diffusivity(x, p):
            inside = (x @ jnp.array(normal)) % 1 < 0.5
            return jnp.where(inside, jnp.array([2.0, 0.7]), jnp.array([0.7, 1.0]))

        return Model(diffusivity, domain=Box([0, 0], 1, True), anisotropy="diagonal")

    with pytest.warns(AccuracyWarning, match="labolle converges to another process"):
        run(stripes([1.0, 1.0]), [0.1, 0.1], 1e-4, jaxmh.labolle)
    run(stripes([1.0, 0.0]), [0.1, 0.1], 1e-4, jaxmh.labolle)
    with pytest.warns(AccuracyWarning, match="where D jumps"):
        run(Model(lambda x, p: jnp.where(x < 0, 1.0, 2.0)), scheme=jaxmh.euler_maruyama)


@pytest.mark.slow
def test_settling_onto_a_bed_where_d_is_0():
    """The equilibrium is Beta(1/2, 3/2), whose mean is 1/4."""
    column = Model(lambda z, p: z * (1 - z), domain=Box(0, 1))

    def height(step):
        return jaxmh.expectation(lambda z: z, step, KEY, 0.5, n_steps=2000, n_paths=4000)

    with pytest.warns(AccuracyWarning, match="with_settling"):
        assert (
            misses(height(jaxmh.with_flow(jaxmh.metropolis(column, 2e-3), lambda z, p: -0.5)), 0.25)
            > 4
        )
    assert misses(height(jaxmh.metropolis(jaxmh.with_settling(column, -0.5), 2e-3)), 0.25) < 4


@pytest.mark.slow
def test_settling_through_layers_and_its_derivative():
    column = Model(lambda z, p: layers(z, [0.3], p), domain=Box(0, 1))

    def rise(speed):
        model = jaxmh.with_settling(column, speed, np.array([0.1, 2.0]))
        return model.log_density(0.9, None) - model.log_density(0.1, None)

    np.testing.assert_allclose(jax.value_and_grad(rise)(-2.0), [-4.6, 2.3], rtol=1e-4)
    with pytest.raises(TypeError, match="holds its params"):
        jaxmh.with_settling(column, 1.0, np.ones(2)).diffusivity(0.5, np.ones(2))


@pytest.mark.parametrize("x0", [100.0, 200.0])
def test_a_flow_below_the_last_digit_of_x(x0):
    step = jaxmh.with_flow(jaxmh.metropolis(Model(lambda x, p: 1e-4), 1.0), lambda x, p: p)
    moved, still = (
        jaxmh.simulate(step, KEY, x0, speed, n_steps=21_600, n_paths=64).x
        for speed in (1 / 86_400, 0.0)
    )
    assert sample_misses(moved - still, 0.25) < 4
    assert np.std(moved - still) < 0.005


def test_land_is_where_the_velocity_is_nan():
    still = jaxmh.metropolis(Model(lambda x, p: 1.0), 0.01)
    step = jaxmh.with_flow(still, lambda x, p: jnp.where(x > 0.5, jnp.nan, 0.1))
    assert 0.45 < jaxmh.simulate(step, KEY, 0.0, n_steps=100, n_paths=1000).x.max() <= 0.5
    with pytest.raises(ValueError, match="velocity is not finite"):
        step(KEY, 1.0)


def test_a_target_of_the_wrong_sign():
    step = jaxmh.metropolis(Model(lambda x, p: 1.0), 0.01)
    with pytest.warns(AccuracyWarning, match="Every path starts arrived"):
        jaxmh.first_passage(step, KEY, 0.0, target=lambda x: x - 1, n_steps=9, n_paths=8)


@pytest.mark.slow
def test_derivatives_that_would_miss_a_jump():
    step, sizes = jaxmh.metropolis(Model(lambda x, p: p), 0.1), {"n_steps": 3, "n_paths": 8}

    def paths(p):
        return jaxmh.simulate(step, KEY, 0.0, p, integrand=lambda x, p: (x > 0, x), **sizes)

    with pytest.raises(ValueError, match="sigmoid"):
        jax.grad(lambda p: paths(p).integral[0].mean())(1.0)
    smooth, slope = jax.value_and_grad(lambda p: paths(p).integral[1].mean())(1.0)
    assert slope == pytest.approx(float(smooth) / 2, rel=1e-4)
    shifted = jaxmh.metropolis(Model(lambda x, p: layers(x - p, [0.0], [1.0, 2.0])), 0.1)
    moved = jaxmh.metropolis(Model(lambda x, p: jnp.where(x < p, 1.0, 2.0)), 0.1)
    found, right = (
        jaxmh.sensitivity(jnp.square, s, KEY, 0.0, 0.1, **sizes) for s in (shifted, moved)
    )
    assert found.mean == pytest.approx(float(right.mean), rel=1e-3)
    assert right.mean != 0


def test_a_width_is_not_that_of_the_samples_on_a_long_line():
    wall = Model(lambda x, p: 1.0, lambda x, p: jnp.where(jnp.abs(x - 7) < 0.01, -jnp.inf, 0.0))
    assert "is 0.02 wide" in verdict(wall, np.append(np.full(40, 6.8), np.linspace(20, 70, 160)))


def test_a_search_that_fails_says_so(monkeypatch):
    def broken(*_):
        raise ValueError("an empty sequence")

    monkeypatch.setattr("jaxmh.ensemble.hazards.is_uniform", broken)
    said = verdict(Model(lambda x, p: 1.2345), np.zeros(3, np.float32))
    assert "could not be checked" in said
    assert "an empty sequence" in said


def gel(diffusivity, partition, **options):
    return Model(
        lambda x, p: jnp.where(x < 40, diffusivity, 400.0),
        lambda x, p: jnp.where(x < 40, jnp.log(partition), 0.0),
        Box(0, 100),
        **options,
    )


@pytest.mark.slow
def test_a_jump_that_rejections_all_but_close():
    """By finite volumes, the gel holds 0.363 at t = 10. Coarse runs agree that it is empty."""
    call = (lambda x: x < 40), jaxmh.metropolis, gel(0.01, 100.0), KEY, 70.0
    with pytest.warns(AccuracyWarning, match=r"factor of 4e\+04 near x = 40.*Surface"):
        found = jaxmh.refine(*call, t=10.0, tolerance=0.02, budget=3e7)
    assert found.mean < 0.02
    assert not found.converged
    step = jaxmh.metropolis(gel(0.01, 100.0, surface=jaxmh.Surface(lambda x, p: x - 40)), 0.01)
    assert (
        misses(jaxmh.expectation(call[0], step, KEY, 70.0, n_steps=1000, n_paths=10**4), 0.363) < 4
    )
    for harmless in (gel(40.0, 3.0), gel(1e-8, 1.0)):  # The second stands for a wall.
        run(harmless, 70.0, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [jaxmh.bou_rabee, jaxmh.adjusted_milstein])
def test_other_schemes_close_a_jump_too(scheme):
    """Of the paths that start at this jump, 99% should end on its fast side."""
    model = Model(
        lambda x, p: jnp.where(x[0] < 0, 1, 1e-4) * jnp.ones(2), dim=2, anisotropy="diagonal"
    )
    with pytest.warns(AccuracyWarning, match=r"factor of 1e\+04"):
        x = jaxmh.simulate(scheme(model, 1 / 256), KEY, [1e-5, 0], n_steps=256, n_paths=999).x
    assert np.mean(x[:, 0] < 0) < 0.5
