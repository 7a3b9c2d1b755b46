"""The moving frame, beside what autodiff makes of its velocity."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmh.engine.staging import Staged
from jaxmh.switches.frame import Frame


@pytest.mark.slow_after_first
@pytest.mark.parametrize("n_axes", [2, 5])
def test_the_frame_follows_a_sphere_and_knows_its_divergence(n_axes):
    reach, y = jnp.linspace(0.2, 0.9, n_axes), jnp.linspace(0.3, 0.6, n_axes)
    sphere = Staged("a switch", lambda x, r: [(jnp.linalg.norm(x) - r, [])], y, jnp.ones(()))

    @jax.jit
    def velocity_and_divergence(y):
        return jax.jacfwd(lambda r: Frame(sphere, r, reach, [1.0]).ride(y))(jnp.ones(()))

    normal = y / jnp.linalg.norm(y)
    assert velocity_and_divergence(normal)[0] @ normal == pytest.approx(1, rel=1e-4)
    slopes = [
        (velocity_and_divergence(y + h)[0] - velocity_and_divergence(y - h)[0]) / 0.002
        for h in 0.001 * np.eye(n_axes, dtype="f4")
    ]
    assert velocity_and_divergence(y)[1] == pytest.approx(np.trace(slopes), rel=0.005)
