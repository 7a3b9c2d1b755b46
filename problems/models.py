"""Models with known answers: the paper's four examples, and some more."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmh import Box, Model, Surface, shapes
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


class SphereCase(NamedTuple):
    """A unit sphere in open space, with D = rho = 1 outside, up to the time 0.5."""

    dim: int
    diffusivity: float  # Inside,
    density: float  # and so is this.
    permeability: float
    r0: float
    exact: tuple[float, float]  # P(inside) and E x_1, to which the tests hold a radial solver.

    def model(self, distance: Any = None, declared: bool = True) -> Model:
        ball = distance or shapes.sphere(np.zeros(self.dim), 1.0)
        return Model(
            lambda x, p: jnp.where(ball(x, p) < 0, self.diffusivity, 1.0),
            lambda x, p: jnp.where(ball(x, p) < 0, math.log(self.density), 0.0),
            dim=self.dim,
            surface=Surface(ball, self.permeability) if declared else None,
        )

    @property
    def x0(self) -> np.ndarray:
        return self.r0 * np.eye(self.dim)[0]


SPHERES = {
    "condensate": SphereCase(2, 0.1, 5.0, math.inf, 1.2, (0.39627, 1.29647)),
    "slow sphere": SphereCase(3, 0.1, 1.0, math.inf, 0.9, (0.26610, 1.14442)),
    "cell": SphereCase(3, 0.5, 2.0, 0.5, 0.7, (0.76158, 0.39218)),
    "closed disk": SphereCase(2, 1.0, 1.0, 0.0, 0.7, (1.0, 0.13719)),
}
PERMEABLE_SPHERE = SphereCase(3, 1.0, 1.0, 0.5, 0.7, (0.57212, 0.31140))


def inside_and_first(x: Any) -> Any:
    return jnp.stack([jnp.where(jnp.sum(x * x) < 1, 1.0, 0.0).astype(x.dtype), x[0]])


def _sheared_tensor(x: Any, params: Any) -> Any:
    stretch, shear = jnp.sqrt(1 + x[1] ** 2), jnp.cos(jnp.arcsinh(x[1]))
    return jnp.array([[1 + shear**2, shear * stretch], [shear * stretch, stretch**2]])


def _sheared_log_density(x: Any, params: Any) -> Any:
    y = jnp.arcsinh(x[1])
    return -((x[0] - jnp.sin(y)) ** 2 + y * y + jnp.log1p(x[1] ** 2)) / 2


# An Ornstein-Uhlenbeck process Y from (0.5, 0.5), seen as X = (Y_0 + sin Y_1, sinh Y_1).
SHEARED = Model(_sheared_tensor, _sheared_log_density, dim=2, anisotropy="full")
SHEARED_START = np.array([0.5 + math.sin(0.5), math.sinh(0.5)])
SHEARED_EXACT = np.array([0.30264, 0.89850])  # `sheared_moments` at the time 1.


def sheared_moments(x: Any) -> Any:
    return jnp.stack([x[0], jnp.arcsinh(x[1]) ** 2])


def moments(x: Any) -> Any:
    return jnp.stack([x, x * x])
