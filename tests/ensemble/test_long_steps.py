"""Steps that are too long for the dynamics, the box or a target draw a warning that helps."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmh
from jaxmh import AccuracyWarning, Box, Model, Surface, shapes
from tests.sampling import AMPLE, KEY, misses


def one(x, p):
    return 1.0


def suggested_dt(caught):
    return float(re.search(r"Try dt = ([\d.e+-]+)\.$", str(caught[0].message))[1])


TRAP = Model(one, lambda x, p: -x * x / 2)
AT_REST = np.random.default_rng(0).normal(size=20_000)


def test_a_fifth_of_rejected_steps_draws_a_warning_that_says_how_slow_times_run():
    """In this trap the share of rejections is `(2 / pi) atan(sqrt(dt / 2))`: 23.5% at dt = 0.3."""

    def spread(dt):
        step = jaxmh.metropolis(TRAP, dt)
        moved = jaxmh.expectation(
            lambda s: s.displacement**2, step, KEY, AT_REST, n_steps=1, state=True
        )
        return moved.mean / (2 * -np.expm1(-dt))

    with pytest.warns(AccuracyWarning, match="7[67]% of the steps.*slow by about 2[34]%") as caught:
        poor = spread(0.3)
    assert poor < 0.7 < spread(suggested_dt(caught))
    spread(0.18)  # 18.6% are rejected.


def test_barker_is_judged_against_its_own_half():
    def rate(dt):
        return jaxmh.simulate(jaxmh.barker(TRAP, dt), KEY, AT_REST, n_steps=2).acceptance.mean()

    assert 0.42 < rate(0.1) < 0.5
    with pytest.warns(AccuracyWarning, match="short steps of barker have 50%.*slow by about 2"):
        assert rate(0.5) < 0.4


@pytest.mark.slow
def test_rejections_by_chance_or_after_the_arrival_draw_no_warning():
    step, keys = jaxmh.barker(Model(one), 0.1), jax.random.split(KEY, 20)
    rates = [jaxmh.simulate(step, key, np.zeros(2), n_steps=3).acceptance.mean() for key in keys]
    assert min(rates) < 0.4
    cliff = jaxmh.metropolis(Model(one, lambda x, p: 1e3 * jnp.maximum(x - 1, 0)), 0.01)
    sizes = {"n_steps": 1000, "n_paths": 256}
    jaxmh.first_passage(cliff, KEY, 0.5, target=lambda x: 1 - x, **sizes)
    with pytest.warns(AccuracyWarning, match="steps were accepted"):
        jaxmh.simulate(cliff, KEY, 0.5, **sizes)


DISK = Model(one, dim=2, surface=Surface(shapes.sphere([0, 0], 1.0), 0.0))


ESCAPE = 1 / 4 - np.log(np.sin(0.2 / 2))  # From the centre, through an arc of 2 * 0.2.


def beside_the_window(x):
    return jnp.abs(jnp.arctan2(x[1], x[0])) - 0.2


# The model, the start, the step's length, the keywords, the exact mean time, and the warning.
ARRIVALS = {
    "a small box": (
        *(Model(one, domain=Box(0, 2e-6)), 2e-6, 3e-6),
        *({"target": lambda x: x}, 2e-12, "room in front.*4e-06 across"),
    ),
    "a reactive wall of it": (
        *(Model(one, domain=Box(0, 1)), 1.0, 0.7),
        *({"target": lambda x: x, "reactivity": 1.0}, 1.5, "room in front.* 2 across"),
    ),
    "a small disk": (
        *(Model(one, dim=2), [0, 0], 1.0),
        *({"target": lambda x: 1 - x @ x}, 0.25, "room in front.* 2 across"),
    ),
    "a narrow window": (
        *(DISK, [-1e-4, 0], 0.4),
        *({"target": beside_the_window, "reactivity": np.inf}, ESCAPE, r"window.*0\.4 across"),
    ),
    "a window in the reactivity": (
        *(DISK, [-1e-4, 0], 0.4),
        {
            "target": lambda x: 0 * x[0],
            "reactivity": lambda x, p: jnp.where(beside_the_window(x) < 0, jnp.inf, 0),
        },
        *(ESCAPE, r"window.*0\.4 across"),
    ),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", ARRIVALS)
def test_a_target_that_steps_do_not_resolve(name):
    model, x0, length, watched, exact, warning = ARRIVALS[name]

    def time(dt):
        step, sizes = jaxmh.metropolis(model, dt), {"n_steps": AMPLE, "n_paths": 1024}
        return jaxmh.expectation(lambda s: s.time, step, KEY, x0, **sizes, **watched)

    with pytest.warns(AccuracyWarning) as caught:
        poor = time(length**2 / 2)
    assert re.search(warning, str(caught[0].message))
    assert misses(time(suggested_dt(caught)), exact) < 4 < misses(poor, exact)


WALL = {"reactivity": np.inf}
CUBE, CHANNEL = Model(one, domain=Box([0] * 3, 1)), Model(one, domain=Box([0, 0], [9, 0.01]))


def arrive(model, x0, target, **options):
    step = jaxmh.metropolis(model, 0.05**2 / 2)
    return jaxmh.first_passage(step, KEY, x0, target=target, n_steps=2000, n_paths=16, **options)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("model", "x0", "target", "options"),
    [
        (CUBE, [0.5] * 3, lambda x: jnp.linalg.norm(x - 0.2) - 0.03, {}),
        (CUBE, [0.5] * 3, lambda x: jnp.maximum(x[0], jnp.abs(x[1] - 0.5) - 0.03), {}),
        (CUBE, [0.5] * 3, lambda x: jnp.hypot(x[0], x[1] - 0.5) - 0.03, {"reactivity": 1e3}),
        (Model(one), 0.0, lambda x: jnp.abs(x - 1), {}),
        (Model(one), 0.0, lambda x: jnp.abs(x - 1) - 0.01, {}),
        (Model(one, domain=Box(0, 0.15, True)), 0.1, lambda x: jnp.abs(x - 0.02) - 0.01, {}),
        (
            *(Model(lambda x, p: p, domain=Box(0, 1)), 0.5, lambda x: x),
            {"schedule": lambda t, p: jnp.where(t < 1, 1e-3, 1e3)},
        ),
    ],
    ids=["a ball", "a flat patch", "a slit", "a point", "a slab", "a small ring", "a schedule"],
)
def test_other_such_targets(model, x0, target, options):
    with pytest.warns(AccuracyWarning, match="across.*too long for it"):
        arrive(model, x0, target, **options)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("model", "x0", "target", "options"),
    [
        (CUBE, [0.1] * 3, lambda x: jnp.max(jnp.abs(x - 0.6)) - 0.2, {}),
        (CUBE, [0.5] * 3, lambda x: jnp.min(jnp.minimum(x, 1 - x)), {"reactivity": 5.0}),
        (CUBE, [0.5] * 3, lambda x: jnp.hypot(x[0], x[1] - 0.5) - 0.03, {"reactivity": 1.0}),
        (Model(one, dim=3), [0, 0, 0], lambda x: 0.3 - jnp.max(jnp.abs(x)), {}),
        (CUBE, [0.5] * 3, lambda x: jnp.max(jnp.abs(x - np.float32([0, 0.5, 0.5]))) - 0.2, WALL),
        (CHANNEL, [0.5, 0], lambda x: x[0], {}),
        (Model(one), 0.0, lambda x: jnp.abs(x - 100) - 0.01, {}),
        (Model(one), 0.999, lambda x: 1 - x, {}),
    ],
    ids=[
        "corners",
        "all walls",
        "a slow reaction",
        "a square room",
        "a square window",
        "a channel",
        "out of reach",
        "a near start",
    ],
)
def test_healthy_targets(model, x0, target, options):
    with warnings.catch_warnings(action="error", category=AccuracyWarning):
        assert not np.isnan(arrive(model, x0, target, **options).time).any()


def test_the_width_of_a_flat_patch():
    square = Model(one, domain=Box([0, 0], 1))
    with pytest.warns(AccuracyWarning, match=r"about 0\.1 across"):
        arrive(square, [0.5, 0.5], lambda x: jnp.maximum(x[0], jnp.abs(x[1] - 0.5) - 0.06))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "dt"),
    [
        (lambda x: jnp.expm1(10 * (1 - x)), 0.003),
        (lambda x: jnp.exp(-5 * x * x) - jnp.exp(-5), 0.01),
        (lambda x: (1 - x) ** 3, 0.01),
        (lambda x: jnp.tanh(50 * (1 - x)), 0.01),
    ],
    ids=["exponential", "Gaussian", "cube", "tanh"],
)
def test_a_target_that_is_not_like_a_distance(target, dt):
    def time(target):
        step = jaxmh.metropolis(Model(one, domain=Box(0, 2)), dt)
        sizes = {"n_steps": AMPLE, "n_paths": 8192}
        return jaxmh.expectation(lambda s: s.time, step, KEY, 0.0, target=target, **sizes)

    with pytest.warns(AccuracyWarning, match="does not change like a distance"):
        poor = time(target)
    assert misses(time(lambda x: 1 - x), 0.5) < 4 < misses(poor, 0.5)


@pytest.mark.slow
def test_an_integrand_that_varies_across_a_narrow_box():
    """Over a long time t, the integral of x between two walls has the variance `L^4 t / (60 D)`."""
    x0 = np.linspace(-0.5, 0.5, 4000)

    def variance(dt, **options):
        step = jaxmh.metropolis(Model(one, domain=Box(-0.5, 0.5)), dt)
        return jaxmh.expectation(
            lambda s: s.integral**2 / s.time, step, KEY, x0, n_steps=round(20 / dt), **options
        )

    with pytest.warns(AccuracyWarning, match="box, which is 1 wide.*the integrand") as caught:
        poor = variance(0.5, integrand=lambda x, p: x)
    mended = variance(suggested_dt(caught), integrand=lambda x, p: x)
    assert misses(mended, 1 / 60) < 4 < misses(poor, 1 / 60)
    with pytest.warns(AccuracyWarning, match="the integrand varies"):
        variance(
            0.5,
            integrand=lambda x, g: g * x,
            schedule=lambda t, p: jnp.where(abs(t - 7) < 1, 1, 0.0),
        )
    assert variance(0.5, integrand=lambda x, p: 1.0).mean == pytest.approx(20)


@pytest.mark.slow
def test_a_model_that_varies_across_a_narrow_box():
    def run(step):
        return jaxmh.simulate(step, KEY, [4.5, 0.0], n_steps=10, n_paths=64)

    along = Model(lambda x, p: 1 + x[0] / 9, domain=CHANNEL.domain)
    run(jaxmh.metropolis(along, 1e-3))
    with pytest.warns(AccuracyWarning, match=r"0\.01 wide along x\[1\], and across which the"):
        run(jaxmh.metropolis(Model(lambda x, p: 1 + 20 * x[1], domain=CHANNEL.domain), 1e-3))
    with pytest.warns(AccuracyWarning, match=r"0\.01 wide along x\[1\]"):
        run(
            jaxmh.with_flow(
                jaxmh.metropolis(CHANNEL, 1e-3), lambda x, p: x[::-1] * np.float32([1, 0])
            )
        )


@pytest.mark.slow
def test_a_narrow_target_that_only_the_flow_brings_within_reach():
    step = jaxmh.with_flow(jaxmh.metropolis(Model(one), 0.05**2 / 2), lambda x, p: 50.0)
    target = {"target": lambda x: jnp.abs(x - 100) - 0.01}
    with pytest.warns(AccuracyWarning, match="across.*too long for it"):
        jaxmh.first_passage(step, KEY, 0.0, **target, n_steps=2000, n_paths=16)
