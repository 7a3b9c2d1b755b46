"""The paper's proposal under Barker's rule (Fathi and Stoltz, arXiv:1505.04905).

    y = x + sqrt(4 D(x) dt) z
    accept with probability  r / (1 + r),  where  r = rho(y) q(y, x) / (rho(x) q(x, y))

Half of the moves are rejected even as dt falls, so each has twice the variance.
"""

from jax import Array

from jaxmh.schemes.metropolis import Metropolis


class Barker(Metropolis):
    order = 1.0
    variance = 4.0
    ideal_acceptance = 0.5

    def acceptance(self, ratio: Array) -> Array:
        return ratio / (1 + ratio)
