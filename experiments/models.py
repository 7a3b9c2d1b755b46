"""The models that experiments and tests share: the paper's four examples, and some more."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmh import Box, Model
from jaxmh.fields import layers


class Example(NamedTuple):
    model: Model
    x0: float
    time: float
    exact: tuple[float, float]  # The SDE's E X and E X^2 at that time.


def _inside(x: Any, value: Any) -> Any:
    return jnp.where(jnp.abs(x) < 1, value, -jnp.inf)


def _layered(x: Any, params: Any) -> Any:
    return jnp.where(x < 0, 1.0, 2.0)


# Examples 1 and 4 reject at their ends, as the paper does. 2 and 4 have no closed form: their
# values are those of `analysis.fokker_planck`, which the tests hold to them.
EXAMPLES = {
    1: Example(
        Model(lambda x, p: (1 - x * x) / 2, lambda x, p: _inside(x, -jnp.log1p(-x * x) / 2)),
        0.5,
        1.0,
        (math.exp(-0.5) / 2, 0.5 - math.exp(-2) / 4),
    ),
    2: Example(Model(lambda x, p: 2 + jnp.sin(x)), 0.0, 1.0, (0.440506, 3.75082)),
    3: Example(Model(lambda x, p: x * x / 2), 1.0, 1.0, (math.e, math.e**3)),
    4: Example(Model(_layered, lambda x, p: _inside(x, 0.0)), 0.0, 0.1, (0.115156, 0.238595)),
}
LAYERED_BOX = Model(_layered, domain=Box(-1, 1))  # Example 4 between walls that reflect.

# Visser (1997), Mar. Ecol. Prog. Ser. 158, 275: K in m^2/s at a depth in m, highest power first.
VISSER = np.array([-1.40918e-9, 1.7623e-7, -8.65898e-6, 2.11875e-4, -2.63245e-3, 0.0136245, 0.001])
WATER_COLUMN = Model(lambda z, p: jnp.polyval(VISSER, z, unroll=8), domain=Box(0, 40))

# Smooth, with the parameters (a, b, k), and a layered model with its two values of D.
TRAP = Model(lambda x, p: p[0] + p[1] * jnp.sin(x), lambda x, p: -p[2] * x * x / 2)
TRAP_PARAMS = np.array([2.0, 1.0, 0.5])
TRAP_GRADIENT = np.array([0.3447, -0.1709, -2.235])  # Of the SDE's E X^2 at T = 1, from 0.
TWO_LAYERS = Model(lambda x, p: layers(x, [0.0], p), domain=Box(-1, 1))


def moments(x: Any) -> Any:
    return jnp.stack([x, x * x])
