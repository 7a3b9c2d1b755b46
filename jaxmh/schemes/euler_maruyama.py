"""The Euler-Maruyama baseline, which takes every move that `mala` would propose.

y = x + (div D + D grad ln rho) dt + sqrt(2 D(x) dt) z
"""

from jaxmh.schemes.mala import Mala


class EulerMaruyama(Mala):
    order = 1.0
    fails_at_jumps_of = ("D", "rho")  # The drift has a spike there, which no step sees.
