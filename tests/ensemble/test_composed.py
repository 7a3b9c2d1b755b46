"""Steps that are composed of scored moves and choices: their states, gradients and refusals."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmh
from jaxmh import AccuracyWarning, Box, Model, Weighted, shapes
from problems import composed
from problems.composed import BINDING, CASES, square
from tests.sampling import KEY, fits, misses

FREE = jaxmh.metropolis(Model(lambda x, p: 1.0), 0.1)
FEW = {"n_steps": 4, "n_paths": 64}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", CASES)
def test_the_gradient_is_that_of_the_chain(name):
    case = CASES[name]()
    found, right = case.by_expectation(2**16), case.right()
    assert np.all(np.abs(found.mean - right) <= 4 * found.stderr + 1e-6)
    assert np.all((4 * found.stderr < 0.35 * np.abs(right)) | (np.abs(right) < 1e-6))


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("name", ["resetting", "and a rate that depends on x"])
def test_so_is_that_of_an_own_scan(name):
    case = CASES[name]()
    found = case.by_scan(2**17)
    assert misses(found, case.right()) < 4 < misses(found, 0.0)


def test_the_chains_are_near_the_closed_forms():
    assert composed.resetting(1.0).right() == pytest.approx(-0.178, rel=0.02)  # At dt = 0.01.
    case = composed.two_states(BINDING, dt=0.005, n_steps=200)
    assert case.exact(case.params) == pytest.approx(composed.two_state_spread(BINDING, 1), rel=2e-3)


def test_a_scored_move_is_the_step_with_a_weight_of_1():
    x, weight = jaxmh.scored(FREE, 10)(KEY, 0.3)
    assert (x, weight) == (FREE(KEY, 0.3), 1)


@pytest.mark.parametrize("chances", [[0.2, 0.0, 0.5, 0.3], np.roll(np.arange(12), 5) / 66])
def test_choices_have_their_probabilities_even_from_plain_seeds(chances):
    keys, chances = jax.vmap(jax.random.key)(jnp.arange(2**16)), np.array(chances)
    drawn = np.asarray(jax.jit(jax.vmap(lambda key: jaxmh.choose(key, chances).state))(keys))
    counts = np.bincount(drawn, minlength=len(chances))
    assert not counts[chances == 0].any()
    assert fits(counts[chances > 0], chances[chances > 0])
    assert not fits(counts[chances > 0], chances[chances > 0] ** 0.9)
    pairs = np.bincount(drawn[::2] * len(chances) + drawn[1::2], minlength=len(chances) ** 2)
    both = np.outer(chances, chances).ravel()
    assert fits(pairs[both > 0], both[both > 0])


class Particle(NamedTuple):
    x: float
    turns: int
    is_right: bool


def test_a_pytree_has_the_paths_of_its_array_and_keeps_its_types():
    def counting(key, state, p):
        x = FREE(key, state.x, p)
        return Particle(x, state.turns + 1, x > 0)

    sizes = FEW | {"save_every": 2}
    found = jaxmh.simulate(counting, KEY, Particle(0.0, 0, False), **sizes)
    plain = jaxmh.simulate(lambda *call: FREE(*call), KEY, 0.0, **sizes)
    np.testing.assert_allclose(found.trajectory.x, plain.trajectory, atol=1e-6)
    np.testing.assert_array_equal(found.trajectory.turns, np.tile([0, 2, 4], (64, 1)), strict=False)
    assert (found.x.turns.dtype, found.x.is_right.dtype) == (np.int32, bool)
    again = jaxmh.simulate(counting, KEY, found.x, n_steps=3)
    np.testing.assert_array_equal(again.x.turns, np.full(64, 7))


@pytest.mark.slow
def test_a_time_of_arrival_counts_steps():
    """A particle that dies with the chance p in a step dies in the middle of step 1 / p."""

    def dying(key, state, p):
        dies, weight = jaxmh.choose(key, jnp.array([1 - p, p]))
        return Weighted({"dead": dies}, weight)

    call = dying, KEY, {"dead": 0}, 0.2
    how = {
        "target": lambda state: jnp.where(state["dead"] == 1, -1.0, 1.0),
        "n_steps": 500,
        "n_paths": 2**14,
    }
    found = jaxmh.sensitivity(lambda path: path.time, *call, **how)
    assert misses(found, -25.0) < 4 < misses(found, -20.0)
    times = jaxmh.first_passage(*call, **how).time
    assert abs(times.mean() - 4.5) < 4 * times.std() / 2**7


CELL = Model(
    lambda x, p: 1.0, dim=2, surface=jaxmh.Surface(shapes.sphere([0, 0], 1.0), lambda x, p: p)
)
INNER = {
    "a surface": (jaxmh.metropolis(CELL, 0.05), np.array([0.7, 0.0])),
    "a flow": (jaxmh.with_flow(FREE, lambda x, p: p), np.array(0.5)),
    "barker": (jaxmh.barker(Model(lambda x, p: 1.0, lambda x, p: -p * x * x), 0.1), np.array(1.0)),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* rejected")
@pytest.mark.parametrize("name", INNER)
def test_several_particles_have_the_gradient_of_one(name):
    (step, x0), sizes = INNER[name], {"n_steps": 6, "n_paths": 2**15}
    move = jaxmh.scored(step, n_steps=3 * 6)

    def three(key, x, p):
        y, weights = jax.vmap(move, (0, 0, None))(jax.random.split(key, 3), x, p)
        return Weighted(y, jnp.prod(weights))

    f = lambda x: jnp.sum(x**2)  # noqa: E731
    found = jaxmh.sensitivity(f, three, KEY, np.stack([x0] * 3), 0.5, **sizes)
    one = jaxmh.sensitivity(f, step, KEY, x0, 0.5, **sizes)
    assert (
        abs(found.mean - 3 * one.mean)
        < 4 * np.hypot(found.stderr, 3 * one.stderr)
        < abs(found.mean)
    )


@pytest.mark.slow
def test_a_step_that_differs_only_in_its_numbers_has_its_own_gradient():
    for dt in (0.1, 0.4):
        move = jaxmh.scored(jaxmh.metropolis(Model(lambda x, p: p), dt), 4)
        found = jaxmh.sensitivity(square, move, KEY, 0.0, 1.0, n_steps=4, n_paths=2**14)
        assert misses(found, 8 * dt) < 4 < misses(found, 4 * dt)


def by_bernoulli(key, x, p):
    a, b = jax.random.split(key)
    return jnp.where(jax.random.bernoulli(b, p), 0.0, FREE(a, x, p))


def at_a_threshold(key, x, p):
    y, weight = jaxmh.scored(FREE, 4)(key, x, p)
    return Weighted(jnp.where(y > p, 0.0, y), weight)


def without_its_weight(key, x, p):
    a, b = jax.random.split(key)
    y, weight = jaxmh.scored(FREE, 4)(a, x, p)
    return Weighted(jnp.where(jaxmh.choose(b, jnp.array([1 - p, p])).state == 1, 0.0, y), weight)


def with_a_mean_weight(key, x, p):
    pick = lambda key: jaxmh.choose(key, jnp.array([1 - p, p]))  # noqa: E731
    indices, weights = jax.vmap(pick)(jax.random.split(key))
    return Weighted(x + indices.sum().astype(x.dtype), weights.mean())


MOVING = jaxmh.metropolis(Model(lambda x, p: jnp.where(x < p, 1.0, 0.2)), 0.01)
WALLED = jaxmh.metropolis(Model(lambda x, p: 1.0, domain=Box(-1, 1)), 0.01)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("step", "options", "message"),
    [
        (by_bernoulli, {"gradient": "pathwise"}, "jaxmh.choose"),
        (by_bernoulli, {}, "jaxmh.choose"),
        (at_a_threshold, {}, "nothing scores"),
        (without_its_weight, {}, "drops the weight"),
        (with_a_mean_weight, {}, "not their mean"),
        (jaxmh.scored(MOVING, 4), {}, "moves a jump"),
    ],
)
def test_a_gradient_that_would_miss_a_jump_is_refused(step, options, message):
    with pytest.raises(ValueError, match=message):
        jaxmh.sensitivity(square, step, KEY, 0.0, 0.1, **FEW, **options)


@pytest.mark.slow
def test_an_own_scan_refuses_a_moving_jump_too():
    with pytest.raises(ValueError, match="moves a jump"):
        jax.grad(lambda p: jaxmh.scored(MOVING, 4)(KEY, 0.0, p).weight)(0.1)


@pytest.mark.slow
def test_weights_that_have_collapsed_draw_a_warning():
    move = jaxmh.scored(jaxmh.metropolis(Model(lambda x, p: p), 0.1), n_steps=1)
    with pytest.warns(AccuracyWarning, match="collapsed"):
        jaxmh.sensitivity(square, move, KEY, 0.0, 1.0, n_steps=500, n_paths=256)


@pytest.mark.parametrize(
    ("chances", "message"),
    [([1.2, -0.2], "0 or more"), ([0.5, 0.4], "sum to 1"), (0.3, r"\[1 - p, p\]")],
)
def test_bad_probabilities_are_refused(chances, message):
    with pytest.raises(ValueError, match=message):
        jaxmh.choose(KEY, chances)


@pytest.mark.slow
def test_probabilities_that_turn_bad_on_the_way_are_named_or_give_nan():
    case, params = composed.two_states(BINDING), np.array([1.0, 0.3, 10.0, 30.0])
    run = lambda p: jaxmh.expectation(square, case.step, KEY, case.x0, p, **FEW).mean  # noqa: E731
    with pytest.raises(ValueError, match=r"became NaN in step .* 0 or more"):
        run(params)
    assert np.isnan(jax.jit(run)(params))


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        ({"x": 0.0}, "keep its structure"),
        ({"x": np.zeros(2), "n": 0}, r"shape \(2,\)"),
        ({"x": 0.0, "n": 0.5}, "an index as 0"),
        (Weighted({"x": 0.0, "n": 0}, np.ones(3)), "product of all weights"),
    ],
)
def test_a_state_must_stay_as_it_began(returned, message):
    with pytest.raises(ValueError, match=message):
        jaxmh.simulate(lambda key, x, p: returned, KEY, {"x": 0.0, "n": 0}, **FEW)


def test_a_scheme_moves_no_pytree_and_a_state_holds_no_text():
    with pytest.raises(TypeError, match="inside a step of your own"):
        jaxmh.simulate(WALLED, KEY, {"x": 0.0}, **FEW)
    with pytest.raises(TypeError, match="Put other things in params"):
        jaxmh.simulate(lambda key, x, p: x, KEY, {"x": 0.0, "kind": "free"}, **FEW)
