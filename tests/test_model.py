import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmh
from jaxmh import Box, Model
from problems import beads
from problems.models import EXAMPLES


@pytest.mark.parametrize(
    ("number", "closed_form"), [(1, lambda x: -x / 2), (2, np.cos), (3, lambda x: x)]
)
def test_drift_equals_the_papers_closed_forms(number, closed_form):
    x = np.linspace(-0.9, 0.9, 7)
    drift = jax.vmap(jaxmh.drift(EXAMPLES[number].model), (0, None))(x, None)
    np.testing.assert_allclose(drift, closed_form(x), atol=1e-6)


def test_drift_in_two_dimensions():
    model = Model(lambda x, p: p * x[0] * x[1], lambda x, p: -x[0], dim=2)
    np.testing.assert_allclose(jaxmh.drift(model)([2, 3], 1.0), [3 - 6, 2])


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Model(1.0), TypeError, "diffusivity must be a function"),
        (lambda: Model(lambda x: x), TypeError, r"called with \(x, params\)"),
        (lambda: Model(jnp.add, lambda x, p, q: x), TypeError, "log_density is called with"),
        (lambda: Model(jnp.add, domain=(0, 1)), TypeError, "jaxmh.Box"),
        (lambda: Model(jnp.add, domain=Box([0, 0], 1), dim=3), ValueError, "has 2 axes"),
        (lambda: Model(jnp.add, anisotropy="full"), ValueError, "pass dim"),
        (lambda: Model(jnp.add, dim=2, anisotropy="tensor"), ValueError, "anisotropy must be"),
    ],
)
def test_bad_models(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.slow
def test_a_divergence_of_zero_may_be_declared_and_is_checked():
    starts, key = beads.starts(2, 8), jax.random.key(0)
    declared, derived = (jaxmh.drift(beads.chain(2, flag))(starts[0]) for flag in (True, False))
    np.testing.assert_allclose(declared, derived, atol=1e-5)
    jaxmh.simulate(jaxmh.euler_maruyama(beads.chain(2), 1e-3), key, starts, n_steps=1)
    # Its slope is 0 at the start alone.
    bowl = jaxmh.Model(lambda x, p: 1 + x * x, divergence_free=True)
    with pytest.raises(ValueError, match="divergence_free is true, but div D reaches"):
        jaxmh.simulate(jaxmh.euler_maruyama(bowl, 1e-3), key, 0.0, n_steps=1, n_paths=2)
