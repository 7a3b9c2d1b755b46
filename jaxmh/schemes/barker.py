"""The paper's proposal under Barker's rule."""

from jax import Array
from jax.typing import ArrayLike

from jaxmh.model import Model
from jaxmh.schemes.base import Step
from jaxmh.schemes.metropolis import Metropolis


class Barker(Metropolis):
    order = 1.0
    _name = "barker"
    _variance = 4.0
    _ideal_acceptance = 0.5

    def _rule(self, ratio: Array) -> Array:
        return ratio / (1 + ratio)


def barker(model: Model, dt: ArrayLike) -> Step:
    """Barker's rule (Fathi and Stoltz, arXiv:1505.04905): rho is exact, with no derivatives.

    It proposes `y = x + sqrt(4 D(x) dt) z`, and accepts with probability `r / (1 + r)`, where `r`
    is the ratio of `metropolis`: so about half of the steps. Weak order 1 on a smooth model,
    reached slowly. The rule has no kink, which keeps the noise of the hybrid gradient flat.
    """
    return Barker(model, dt)
