"""Ways to write a function that is 0 below a, and 1 above it. Each holds for `|x - a| < 10`."""

import jax
import jax.numpy as jnp
from jax import lax

import jaxmh

ZERO_AND_ONE = [0.0, 1.0]

STEPS = {
    "where": lambda x, a: jnp.where(x < a, 0.0, 1.0),
    "select": lambda x, a: jnp.select([a > x], [0.0], 1.0),
    "sign": lambda x, a: (1 + jnp.sign(x - a)) / 2,
    "heaviside": lambda x, a: jnp.heaviside(x - a, 0.5),
    "a clipped floor": lambda x, a: jnp.clip(jnp.floor((x - a) / 10) + 1, 0, 1),
    "a steep clip": lambda x, a: jnp.clip((x - a) * 1e9, 0, 1),
    "searchsorted": lambda x, a: jnp.searchsorted(jnp.stack([a, a + 20]), x).astype(float),
    "a boolean as a factor": lambda x, a: (x > a).astype(float) * (1 + 0 * x),
    "jit": jax.jit(lambda x, a: jnp.where(x**3 < a**3, 0.0, 1.0)),
    "cond": lambda x, a: lax.cond(x < a, lambda: 0.0, lambda: 1.0),
    "a quotient": lambda x, a: (1 + (x - a) / jnp.abs(x - a)) / 2,
    "a guarded quotient": lambda x, a: (1 + (x - a) / (jnp.abs(x - a) + 1e-12)) / 2,
    "the arctangent of a pole": lambda x, a: (
        0.5 + (jnp.arctan(1 / (x - a)) + jnp.arctan(x - a)) / jnp.pi
    ),
    "layers": lambda x, a: jaxmh.fields.layers(x, [a], ZERO_AND_ONE),
    "a remainder": lambda x, a: jnp.where((x - a) % 20 > 10, 0.0, 1.0),
    "an index": lambda x, a: jnp.array(ZERO_AND_ONE)[((x - a) / 10 + 1).astype(int)],
    "argmin": lambda x, a: jnp.argmin(jnp.abs(x - jnp.stack([a - 5, a + 5]))).astype(float),
    "equality with a maximum": lambda x, a: jnp.where(jnp.maximum(x, a) == a, 0.0, 1.0),
    "copysign": lambda x, a: 0.5 + jnp.copysign(0.5, x - a),
    "a test for NaN": lambda x, a: jnp.where(jnp.isnan(jnp.sqrt(a - x)), 1.0, 0.0),
}
# These are smooth, but so steep that no path lands on their slope.
STEEP = {
    "a sigmoid": lambda x, a: jax.nn.sigmoid((x - a) / 1e-7),
    "over a root": lambda x, a: (1 + (x - a) / jnp.sqrt((x - a) ** 2 + 1e-20)) / 2,
}


def in_a_loop(x, a):
    """The same step, where no finder can see it."""
    turn = lambda carry: (carry[0] + 1, jnp.where(x < a, 0.0, 1.0))  # noqa: E731
    return lax.while_loop(lambda carry: carry[0] < 1, turn, (0, 0.0))[1]
