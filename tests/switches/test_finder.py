"""What is read from a traced program alone, and the frame that follows from it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmh
from jaxmh._support.pytrees import replace
from jaxmh.switches import crossings
from jaxmh.switches.facts import in_order
from jaxmh.switches.finder import Finder
from jaxmh.switches.frame import frame_of
from jaxmh.switches.verdicts import moves
from tests.switches.spellings import STEPS, in_a_loop

NUMBER = jax.ShapeDtypeStruct((), np.float32)


def facts_of(function):
    finder = Finder(lambda x, inputs: function(x, inputs), x=NUMBER, inputs=NUMBER)
    return finder.facts(finder.graph.results)


@pytest.mark.parametrize("name", STEPS)
def test_every_spelling_of_a_step_is_a_jump_that_moves(name):
    assert any(map(moves, facts_of(STEPS[name]).jumps))
    assert not any(map(moves, facts_of(lambda x, a: a * STEPS[name](x, jnp.float32(0.3))).jumps))


def test_a_step_in_a_loop_is_opaque():
    assert [switch.kind for switch in facts_of(in_a_loop).jumps] == ["opaque"]


@pytest.mark.parametrize(
    "function",
    [
        lambda x, a: jax.nn.leaky_relu(jnp.array([1.0, -2]) * jax.nn.leaky_relu(x - a)),
        lambda x, a: jax.nn.elu(x - a) + jax.nn.softplus(a * x),
        lambda x, a: jnp.where(x > a, x, a),
        lambda x, a: jnp.sign(y := x - a) * y**2,
        lambda x, a: jaxmh.fields.interpolate(x - a, [0.0, 1, 3], [1.0, 2, 1]),
        lambda x, a: jaxmh.shapes.spheres([[0.0], [3.0]], a, period=7.0)(x),
        jax.grad(lambda x, a: jax.nn.softplus(jax.nn.softplus(x - a))),
        lambda x, a: jnp.log(1 + (a * x) ** 2) + jnp.sqrt(2 + jnp.sin(a * x)),
    ],
)
def test_what_is_continuous_by_its_form_needs_no_survey(function):
    facts = facts_of(function)
    assert not facts.jumps | facts.masks


@pytest.mark.parametrize("kink", [jnp.abs, jax.nn.relu, lambda x: jnp.maximum(x, 0)])
def test_a_kink_is_a_jump_of_the_slope(kink):
    assert not facts_of(lambda x, a: kink(x - a)).jumps
    assert any(map(moves, facts_of(jax.grad(lambda x, a: kink(x - a))).jumps))


def velocity_of(function, inputs, x):
    """The frame's velocity at the points x, in the direction `inputs`."""
    finder = Finder(lambda x, inputs: function(x, inputs), x=x[0], inputs=inputs)
    used = in_order(finder.facts(finder.graph.results).switches)
    frame = frame_of(finder, used, inputs, jnp.ones_like(x[0]))
    moved = lambda inputs: replace(frame, inputs=inputs).shifts(x)  # noqa: E731
    return np.asarray(jax.jit(lambda: jax.jvp(moved, (inputs,), (inputs,))[1])())


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("n", "period"), [(2, None), (5, 5.0)])
def test_the_frame_follows_every_sphere_of_a_pack_and_does_not_tear(n, period, x64):
    rng = np.random.default_rng(0)
    centres = np.indices((n, n)).reshape(2, -1).T + rng.uniform(0.4, 0.6, (n * n, 2))
    radii = jnp.asarray(rng.uniform(0.1, 0.39, n * n))
    pack = jaxmh.shapes.spheres(centres, lambda p: p, period)
    line = np.linspace([-1.0, 0.3], [n + 1.0, n - 0.2], 40_000)
    rims = centres + np.outer(radii, [0.6, 0.8])
    found = velocity_of(lambda x, p: pack(x, p) < 0, radii, np.vstack([rims, line]))
    np.testing.assert_allclose(found[: n * n], np.outer(radii, [0.6, 0.8]), atol=1e-9)
    assert np.abs(np.diff(found[n * n :], axis=0)).max() < 1e-2


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "is_inside",
    [
        lambda x: (x - 0.3) ** 2 < 1e-18,
        lambda x: jnp.abs(x - 0.3) < 1e-9,
        lambda x: jnp.searchsorted(0.3 + 1e-9 * jnp.array([-1.0, 1]), x) == 1,
    ],
)
def test_both_sides_of_a_thin_layer_are_located(is_inside, x64):
    read = lambda tree, x: is_inside(x)  # noqa: E731
    room = crossings.outline_of(read, (), np.float64(0)).room
    found, has_all = jax.jit(lambda t: crossings.locate(read, (), jnp.copy, t, room))(
        np.linspace(0, 1, 12)
    )
    assert has_all
    for side in (0.3 - 1e-9, 0.3 + 1e-9):
        assert np.abs(found - side).min() < 1e-15
