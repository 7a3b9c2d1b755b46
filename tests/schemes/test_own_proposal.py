"""`metropolized`: a user's own proposal gets all that ours do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmh
from jaxmh import Box, Model
from tests.sampling import KEY, fits, misses
from tests.schemes.test_metropolis import holds_line

pytestmark = pytest.mark.filterwarnings("ignore:The covariance of")


class HeavyTailed(jaxmh.Proposal):
    """Neither normal nor symmetric. Its Jacobian is left to automatic differentiation."""

    shift: float

    def propose(self, medium, site, z):
        return site.scale * (jnp.sinh(z) + self.shift)

    def invert(self, medium, site, displacement):
        return jnp.arcsinh(displacement / site.scale - self.shift)


class OwnMala(jaxmh.Proposal):
    def prepare(self, medium, x):
        return medium.drift(x) * medium.dt

    def propose(self, medium, site, z):
        return site.prepared + site.scale * z

    def invert(self, medium, site, displacement):
        return (displacement - site.prepared) / site.scale


@pytest.mark.filterwarnings("ignore:Only about")  # The steps are long on purpose.
def test_rho_is_exact_with_jumps_and_walls():
    assert holds_line(lambda model, dt: jaxmh.metropolized(HeavyTailed(0.3), model, dt), 0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Only about")  # The steps are long on purpose.
def test_rho_is_exact_in_a_plane():
    model = Model(lambda x, p: 1 + x[0] + 3 * x[1] ** 2, domain=Box([0, 0], 1))
    x0 = np.random.default_rng(0).random((10**5, 2))
    x = jaxmh.simulate(jaxmh.metropolized(HeavyTailed(0.3), model, 0.01), KEY, x0, n_steps=20).x
    assert fits(np.histogram2d(*np.asarray(x).T, 6, [(0, 1)] * 2)[0], np.ones(36))


@pytest.mark.parametrize("gradient", ["score", "pathwise", "hybrid"])
@pytest.mark.slow
def test_it_gives_the_gradients_of_our_own(gradient):
    model = Model(lambda x, p: p + x * x / (1 + x * x), lambda x, p: -x * x / p)
    own, ours = (
        jaxmh.sensitivity(
            jnp.square, step, KEY, 0.5, 1.0, n_steps=4, n_paths=999, gradient=gradient
        )
        for step in (jaxmh.metropolized(OwnMala(), model, 0.1), jaxmh.mala(model, 0.1))
    )
    np.testing.assert_allclose(own, ours, rtol=1e-3)


@pytest.mark.slow
def test_a_move_with_no_way_back_is_rejected():
    class Bounded(jaxmh.Proposal):
        def propose(self, medium, site, z):
            return site.scale * jnp.tanh(z / 2) * 2

        def invert(self, medium, site, displacement):
            return 2 * jnp.arctanh(displacement / site.scale / 2)

    model = Model(lambda x, p: jnp.where(x < 0, 1.0, p), domain=Box(-1, 1))
    x0 = np.random.default_rng(0).uniform(-1, 1, 10**5)
    call = lambda x: x > 0, jaxmh.metropolized(Bounded(), model, 0.01), KEY, x0, 9.0
    assert misses(jaxmh.expectation(*call, n_steps=20), 0.5) < 4
    assert misses(jaxmh.sensitivity(*call, n_steps=20), 0) < 4


def test_mistakes_in_a_proposal_are_caught():
    class ForgetsTheDrift(OwnMala):
        def invert(self, medium, site, displacement):
            return displacement / site.scale

    class WrongJacobian(HeavyTailed):
        def stretch(self, medium, site, displacement):
            return site.scale

    class Undeclared(OwnMala):
        def __init__(self):
            self.shift = 0.5

    model = Model(lambda x, p: 1.0, lambda x, p: -x * x)  # The drift is 0 at the start.
    for proposal, error, message in [
        (ForgetsTheDrift(), ValueError, "invert does not undo"),
        (WrongJacobian(0.0), ValueError, "stretch is not the Jacobian"),
        (Undeclared(), TypeError, "`shift: float`"),
        (OwnMala, TypeError, "an instance"),
    ]:
        with pytest.raises(error, match=message):
            jaxmh.metropolized(proposal, model, 0.1)(KEY, 0.0)
    with pytest.raises(TypeError, match="would hide"):
        type("Mine", (jaxmh.Proposal,), {"__annotations__": {"variance": float}})
    with pytest.warns(jaxmh.AccuracyWarning, match="times are wrong"):
        jaxmh.metropolized(HeavyTailed(0.0), model, 0.1)(KEY, 0.0)

    # At a small step, and with a trap that is only switched on later.
    trap = Model(lambda x, p: 1.0, lambda x, p: -p * x * x)
    step = jaxmh.metropolized(ForgetsTheDrift(), trap, 1e-3)

    def spread(p):
        sizes = {"n_steps": 200, "n_paths": 16, "schedule": lambda t, p: p * t}
        return jaxmh.expectation(jnp.square, step, KEY, 0.0, p, **sizes).mean

    with pytest.raises(ValueError, match="along the paths"):
        spread(1.0)
    assert np.isnan(jax.jit(spread)(1.0))


@pytest.mark.slow
def test_the_score_is_refused_for_a_density_with_an_edge():
    class Uniform(jaxmh.Proposal):
        def propose(self, medium, site, z):
            return site.scale * 3**0.5 * jax.scipy.special.erf(z / 2**0.5)

        def invert(self, medium, site, displacement):
            return 2**0.5 * jax.scipy.special.erfinv(displacement / site.scale / 3**0.5)

    call = jnp.square, jaxmh.metropolized(Uniform(), Model(lambda x, p: p), 0.25), KEY, 0.0, 1.0
    with pytest.raises(ValueError, match="edge of its support"):
        jaxmh.sensitivity(*call, n_steps=4, n_paths=10**4)
    assert misses(jaxmh.sensitivity(*call, n_steps=4, n_paths=10**4, gradient="pathwise"), 2) < 4
