"""The Metropolis-adjusted Langevin algorithm."""

from jax.typing import ArrayLike

from jaxmh.model import Model
from jaxmh.schemes.base import Step
from jaxmh.schemes.euler_maruyama import EulerProposal


class Mala(EulerProposal):
    _name = "mala"
    _drifts = True


def mala(model: Model, dt: ArrayLike) -> Step:
    """Euler-Maruyama's step as a Metropolis proposal (Roberts and Tweedie): rho is exact.

    Weak order 1/2 where D varies. Where the drift overshoots, as far out in a steep trap, every
    proposal is rejected and the path sticks.
    """
    return Mala(model, dt)
