"""Tupper and Yang's Metropolized integrator."""

from jax.typing import ArrayLike

from jaxmh.model import Model
from jaxmh.schemes.adjusted import Adjusted
from jaxmh.schemes.base import Step


class Metropolis(Adjusted):
    """The paper's proposal and rule are the defaults of `Adjusted`."""

    _name = "metropolis"


def metropolis(model: Model, dt: ArrayLike) -> Step:
    """Tupper and Yang's scheme: rho is exact at any `dt`, and D and rho may jump.

    It proposes `y = x + sqrt(2 D(x) dt) z`, with no drift, and accepts with probability
    `min(1, rho(y) q(y, x) / (rho(x) q(x, y)))`. The drift comes from the rejections alone.
    Weak order 1/2. It needs no derivatives.

    Example:
        >>> step = jaxmh.metropolis(jaxmh.Model(lambda x, p: 2 + jnp.sin(x)), dt=0.01)
        >>> step(jax.random.key(0), 0.0, None).shape
        ()
    """
    return Metropolis(model, dt)
