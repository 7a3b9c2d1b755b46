"""The flux from x to y is that from y to x, at surfaces and for tensors, on any model.

The Jacobians come from differentiating the step itself, so they share nothing with the formulas
in its test of acceptance.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmh
from jaxmh import Box, Model, Surface, shapes
from jaxmh.schemes.tensor_milstein import TensorMilstein
from jaxmh.step.estimators import Estimator
from jaxmh.step.move import Noise
from jaxmh.surface import Place
from tests.strategies import floats

N_POINTS, DT = 200, 0.03
MODELS = floats(-1, 1, 6), st.integers(0, 2**31)  # The parameters, and a seed for the points.
SOME_MODEL = np.array([0.7, -0.5, 0.4, 0.6, -0.3, 0.2]), 0


def advance(step, p, x, z, accepts, exchanges=False):
    """Where a step ends, the chance that its move is accepted, and the chance of an exchange."""
    chances = {"exchange": 0.0}

    class Listener(Estimator):
        def draw_with(self, probability, ratio):
            return chances.setdefault("move", probability)

        def draw_exchange_with(self, probability, if_open):
            chances["exchange"] = probability
            return probability

    noise = Noise(z, jnp.asarray(1.0 - accepts), jnp.asarray(1.0 - exchanges))
    move = step.transition.advance(step.transition.site(x, p), noise, p, Listener())
    return move.site.x, chances["move"], chances["exchange"]


def flux_of_move(step, p, x, z):
    """The end of the move, and `rho(x) q(x, y)` times the chance of acceptance."""
    y, chance, _ = advance(step, p, x, z, accepts=True)
    jacobian = jax.jacfwd(lambda z: advance(step, p, x, z, accepts=True)[0])(z)
    density = jnp.exp(step.model.log_density(x, p) - z @ z / 2) / jnp.abs(jnp.linalg.det(jacobian))
    return y, jnp.where(chance > 0, chance * density, 0)


def normal_that_proposes(step, p, x, y):
    transition = step.transition
    return transition.proposal.invert(transition.medium(p), transition.site(x, p), y - x)


def assert_balanced(x, home, forth, back, is_of_interest):
    counts = np.asarray(forth > 1e-9)
    assert np.sum(counts & is_of_interest) >= 3
    np.testing.assert_allclose(home[counts], x[counts], atol=1e-6)
    np.testing.assert_allclose(back[counts], forth[counts], rtol=1e-5, err_msg="unbalanced")


def on_many_points(one_point, dim):
    """A check of the model with parameters p, from points in a shell about the unit sphere."""
    compiled = jax.jit(jax.vmap(one_point, (None, 0, 0)))

    def check(p, seed):
        rng = np.random.default_rng(seed)
        direction, z = rng.normal(size=(2, N_POINTS, dim))
        radius = rng.uniform(0.6, 1.4, (N_POINTS, 1))
        x = radius * direction / np.linalg.norm(direction, axis=1, keepdims=True)
        with jax.enable_x64(True):
            assert_balanced(x, *jax.device_get(compiled(p, x, z)))

    return check


def holds_on_any_model(check):
    given(*MODELS)(lambda p, seed: check(p, seed))()


def ball(dim, own_distance, is_membrane):
    """D and rho jump at the unit sphere, and also vary along it and away from it."""
    distance = (lambda x, p: jnp.sqrt(x @ x) - 1) if own_distance else shapes.sphere([0] * dim, 1)
    permeability = (lambda x, p: jnp.exp(1 + p[4] + p[5] * x[0])) if is_membrane else np.inf
    return Model(
        lambda x, p: jnp.exp(jnp.where(x @ x < 1, p[0], 0) + p[1] * jnp.sin(x[0] + x[-1]) / 2),
        lambda x, p: jnp.where(x @ x < 1, 2 * p[2], 0) + p[3] * x[0] * x[-1],
        dim=dim,
        surface=Surface(distance, permeability),
    )


def exchanges(dim, own_distance, is_membrane):
    def one_point(p, x, z):
        step = jaxmh.metropolis(ball(dim, own_distance, is_membrane), DT)

        def exchange(x):
            y, _, chance = advance(step, p, x, z, accepts=False, exchanges=True)
            return y, chance * jnp.exp(step.model.log_density(x, p))

        y, forth = exchange(x)
        home, back = exchange(y)
        stretch = jnp.abs(jnp.linalg.det(jax.jacfwd(lambda x: exchange(x)[0])(x)))
        return home, forth, back * stretch, (x @ x < 1) != (y @ y < 1)

    return on_many_points(one_point, dim)


def mirrored_moves(scheme, dim, own_distance):
    def one_point(p, x, z):
        step = scheme(ball(dim, own_distance, is_membrane=False), DT)
        transition = step.transition
        aim = x + transition.proposal.propose(transition.medium(p), transition.site(x, p), z)
        is_mirrored = (aim @ aim < 1) != (x @ x < 1)
        y, forth = flux_of_move(step, p, x, z)
        aim_back = jnp.where(is_mirrored, x * (2 / jnp.sqrt(x @ x) - 1), x)
        home, back = flux_of_move(step, p, y, normal_that_proposes(step, p, y, aim_back))
        return home, forth, back, is_mirrored

    return on_many_points(one_point, dim)


def tensor_moves(dim, anisotropy):
    """Some moves reflect at the walls of the first axis."""

    def diffusivity(x, p):
        diagonal = jnp.exp(p[0] * jnp.sin(2 * x + jnp.roll(x, 1)) + jnp.where(x[0] > p[2], p[1], 0))
        turning = jnp.cos(p[4] * x + p[5])
        is_full = anisotropy == "full"
        return jnp.diag(diagonal) + jnp.outer(turning, turning) if is_full else diagonal

    def one_point(p, x, z):
        walls = np.array([1.4] + [np.inf] * (dim - 1))
        model = Model(
            diffusivity, lambda x, p: p[3] * x[0] * x[1], Box(-walls, walls), anisotropy=anisotropy
        )
        step = jaxmh.adjusted_milstein(model, 3 * DT)
        transition = step.transition
        aim = x + transition.proposal.propose(transition.medium(p), transition.site(x, p), z)
        n_reflections = jnp.round(aim[0] / (2 * walls[0]))
        y, forth = flux_of_move(step, p, x, z)
        sign = 1 - 2 * (n_reflections % 2)  # The way back aims at the same image of the start.
        aim_back = x.at[0].set(sign * (x[0] - 2 * walls[0] * n_reflections))
        home, back = flux_of_move(step, p, y, normal_that_proposes(step, p, y, aim_back))
        return home, forth, back, n_reflections != 0

    return on_many_points(one_point, dim)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("dim", "own_distance", "is_membrane"), [(2, True, False), (3, False, True)]
)
def test_the_exchange(dim, own_distance, is_membrane):
    holds_on_any_model(exchanges(dim, own_distance, is_membrane))


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("scheme", "dim", "own_distance"),
    [(jaxmh.metropolis, 3, True), (jaxmh.adjusted_milstein, 2, False)],
)
def test_the_move_at_a_surface(scheme, dim, own_distance):
    holds_on_any_model(mirrored_moves(scheme, dim, own_distance))


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "anisotropy"), [(3, "diagonal"), (2, "full")])
def test_the_move_with_a_tensor(dim, anisotropy):
    holds_on_any_model(tensor_moves(dim, anisotropy))


@pytest.mark.slow
def test_a_surface_that_is_taken_for_flat_breaks_the_balance(monkeypatch):
    monkeypatch.setattr(Place, "area_ratio", lambda self, multiple: jnp.ones_like(self.trace))
    for check in (exchanges(2, False, False), mirrored_moves(jaxmh.metropolis, 2, False)):
        with pytest.raises(AssertionError, match="unbalanced"):
            check(*SOME_MODEL)


@pytest.mark.slow
def test_a_tensor_without_its_jacobian_breaks_the_balance(monkeypatch):
    monkeypatch.setattr(TensorMilstein, "stretch", lambda self, medium, site, move: site.scale)
    with pytest.raises(AssertionError, match="unbalanced"):
        tensor_moves(2, "diagonal")(*SOME_MODEL)
