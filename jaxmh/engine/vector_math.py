"""Functions that XLA's CPU back end computes one number at a time, in forms that vectorise."""

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn

_PI = Fraction("3.14159265358979323846264338327950288419716939937510")

# log2(1 + m) / m for 1 + m within a factor sqrt(2) of 1, by least squares: good to 2e-7.
_LOG2 = (-0.142376485, 0.232478295, -0.249321541, 0.287312746, -0.360223353, 0.480915888,
         -0.72135295, 1.442695)  # fmt: skip


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Horner's rule, highest power first."""
    result = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        result = result * x + coefficient
    return result


def log2(x: Array) -> Array:
    """For positive, finite, normal numbers only."""
    integer, digits = np.dtype(f"i{x.dtype.itemsize}"), jnp.finfo(x.dtype).nmant
    start = np.asarray(0.5**0.5, x.dtype).view(integer)
    bits = lax.bitcast_convert_type(x, integer) - start
    exponent = (bits >> digits).astype(np.int32).astype(x.dtype)
    m = lax.bitcast_convert_type((bits & (2**digits - 1)) + start, x.dtype) - 1
    if x.dtype == np.float32:
        return exponent + m * polynomial(_LOG2, m)
    s = m / (m + 2)  # ln(1 + m) = 2 artanh(s)
    return exponent + s * polynomial([2 / math.log(2) / n for n in range(19, 0, -2)], s * s)


def _largest_argument(dtype: Any) -> float:
    """Up to here, a multiple of pi is subtracted with no rounding error."""
    return 2.0 ** (jnp.finfo(dtype).nmant // 2 + 1)


def _small_sin_cos(x: Array, cosine: bool) -> Array:
    """Cody and Waite's reduction to within pi / 2 of a zero, then Taylor's series."""
    digits = jnp.finfo(x.dtype).nmant // 2
    k = lax.round(x * (1 / math.pi) + 0.5 * cosine, lax.RoundingMethod.TO_NEAREST_EVEN)
    r, rest = x, _PI
    for i in range(1, 5):
        grain = Fraction(2) ** (2 - digits * i)
        part = round(rest / grain) * grain if i < 4 else rest
        r, rest = r - (k - 0.5 * cosine) * float(part), rest - part
    highest = 13 if x.dtype == np.float32 else 21
    series = [(-1) ** (n // 2) / math.factorial(n) for n in range(highest, 1, -2)]
    y = r + r * (r * r) * polynomial(series, r * r)
    y = jnp.where(y > 1, 1, jnp.where(y < -1, -1, y))
    return jnp.where(jnp.floor(0.5 * k) * 2 == k, y, -y)


@functools.cache
def _sin_cos(cosine: bool) -> Callable[[Array], Array]:
    """`sin` or `cos` to rounding error. XLA's own serves the rare block with a far argument."""
    exact = jnp.cos if cosine else jnp.sin

    def on_cpu(x: Array) -> Array:
        near, far = _small_sin_cos(x, cosine), jnp.abs(x) > _largest_argument(x.dtype)
        return lax.cond(
            jnp.any(far),
            lambda y: jnp.where(jnp.abs(x) > _largest_argument(x.dtype), exact(x), y),
            lambda y: y,
            near,
        )

    # Batched, a `cond` would run both branches.
    value = jax.custom_batching.custom_vmap(
        lambda x: lax.platform_dependent(x, cpu=on_cpu, default=exact)
    )
    value.def_vmap(lambda size, batched, x: (value(x), True))
    function = jax.custom_jvp(lambda x: value(x))
    function.defjvps(lambda t, _, x: (-t if cosine else t) * _sin_cos(not cosine)(x))
    return jax.jit(function)


def vectorise_sin_cos(jaxpr: Jaxpr) -> Jaxpr:
    """A traced function with its `sin` and `cos` replaced."""

    def rewritten(eqn: JaxprEqn) -> JaxprEqn:
        if eqn.primitive.name not in ("sin", "cos") or eqn.params.get("accuracy") is not None:
            return eqn
        argument: Any = eqn.invars[0].aval
        if argument.dtype not in (np.float32, np.float64) or argument.weak_type:
            return eqn
        example = jax.ShapeDtypeStruct(argument.shape, argument.dtype)
        (call,) = jax.make_jaxpr(lambda x: _sin_cos(eqn.primitive.name == "cos")(x))(example).eqns
        return call.replace(invars=eqn.invars, outvars=eqn.outvars)

    return jaxpr.replace(eqns=[rewritten(eqn) for eqn in jaxpr.eqns])
