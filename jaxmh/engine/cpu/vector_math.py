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
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr, JaxprEqn

from jaxmh._support.jaxprs import all_equations, with_inner_jaxprs

_PI = Fraction("3.14159265358979323846264338327950288419716939937510")

# log2(1 + m) / m for 1 + m within a factor sqrt(2) of 1, by least squares: good to 2e-7.
_LOG2 = (-0.142376485, 0.232478295, -0.249321541, 0.287312746, -0.360223353, 0.480915888,
         -0.72135295, 1.442695)  # fmt: skip

# A power y that is rounded to a multiple of 1 / this has an exact product with the whole part of
# `log2 x`.
_GRAIN = 2.0**12
_HUGE_POWER = 2.0**40  # Raised to this power, any base but 1 overflows or underflows.
_EXPONENT_BIAS, _MANTISSA_BITS = 127, 23  # The layout of a float32.


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Horner's rule, highest power first."""
    result = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        result = result * x + coefficient
    return result


def _log2_in_parts(x: Array) -> tuple[Array, Array]:
    """`log2 x` as a whole number and a remainder between -1/2 and 1/2."""
    integer, digits = np.dtype(f"i{x.dtype.itemsize}"), jnp.finfo(x.dtype).nmant
    start = np.asarray(0.5**0.5, x.dtype).view(integer)
    bits = lax.bitcast_convert_type(x, integer) - start
    exponent = (bits >> digits).astype(np.int32).astype(x.dtype)
    m = lax.bitcast_convert_type((bits & (2**digits - 1)) + start, x.dtype) - 1
    if x.dtype == np.float32:
        return exponent, m * polynomial(_LOG2, m)
    s = m / (m + 2)  # ln(1 + m) = 2 artanh(s)
    return exponent, s * polynomial([2 / math.log(2) / n for n in range(19, 0, -2)], s * s)


def log2(x: Array) -> Array:
    """The base-2 logarithm, for positive, finite, normal numbers only."""
    return jnp.add(*_log2_in_parts(x))


def _largest_argument(dtype: Any) -> float:
    """The largest x from which `_small_sin_cos` subtracts multiples of pi without rounding."""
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


def _positive_power(x: Array, y: Array) -> Array:
    """`2^(y log2 x)` in float32. The whole part of that product is split off with no rounding."""
    (exponent, fraction), y = _log2_in_parts(x), jnp.clip(y, -_HUGE_POWER, _HUGE_POWER)
    coarse = jnp.round(y * _GRAIN) * (1 / _GRAIN)
    whole = jnp.round(coarse * exponent + y * fraction)
    rest = (coarse * exponent - whole) + ((y - coarse) * exponent + y * fraction)
    series = [math.log(2) ** n / math.factorial(n) for n in range(7, -1, -1)]
    # Two factors reach beyond the range of floats, so that the result overflows where it should.
    whole = jnp.clip(whole, -250, 250).astype(np.int32)
    first, second = (
        lax.bitcast_convert_type((half + _EXPONENT_BIAS) << _MANTISSA_BITS, np.float32)
        for half in (whole >> 1, whole - (whole >> 1))
    )
    return polynomial(series, jnp.clip(rest, -1, 1)) * first * second


def _any_power(x: Array, y: Array) -> Array:
    """`x ** y` in float32 for any operands, with the special cases of C's `pow`."""
    size = jnp.abs(x)
    limit = jnp.where((size > 1) == (y > 0), jnp.inf, 0.0)
    result = jnp.where((size == 0) | (size == jnp.inf), limit, _positive_power(size, y))
    is_whole, is_odd = jnp.floor(y) == y, y - 2 * jnp.floor(y / 2) == 1
    result = jnp.where(jnp.signbit(x) & is_odd, -result, result)
    is_nan = (x < 0) & (x > -jnp.inf) & ~is_whole | jnp.isnan(x) | jnp.isnan(y)
    return jnp.where((y == 0) | (x == 1), 1, jnp.where(is_nan, jnp.nan, result))


@jax.custom_jvp
def _power(x: Array, y: Array) -> Array:
    """`x ** y` in float32, with the error that rounding x would cause."""
    return lax.platform_dependent(x, y, cpu=_any_power, default=lax.pow)


@functools.partial(_power.defjvp, symbolic_zeros=True)
def _power_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """A fixed operand adds no term: its slope may be NaN, as the exponent's is for x < 0."""
    (x, y), (along_x, along_y) = primals, tangents
    result = _power(x, y)
    change = jnp.zeros_like(result)
    if not isinstance(along_x, SymbolicZero):
        change += along_x * (y * _power(x, jnp.where(y == 0, 1, y - 1)))
    if not isinstance(along_y, SymbolicZero):
        change += along_y * (jnp.log(jnp.where(x == 0, 1, x)) * result)
    return result, change


@jax.jit
def _power_of_arrays(x: Array, y: Array) -> Array:
    return _power(*jnp.broadcast_arrays(x, y))


def _replacement(eqn: JaxprEqn) -> Callable[..., Array] | None:
    name, types = eqn.primitive.name, [atom.aval for atom in (*eqn.outvars, *eqn.invars)]
    if name not in ("sin", "cos", "pow") or eqn.params.get("accuracy") is not None:
        return None
    if types[0].weak_type:  # pyright: ignore
        return None
    dtypes = {each.dtype for each in types}  # pyright: ignore
    if name == "pow":
        return _power_of_arrays if dtypes == {np.dtype(np.float32)} else None
    is_float = dtypes <= {np.dtype(np.float32), np.dtype(np.float64)}
    return _sin_cos(name == "cos") if is_float else None


def vectorised(jaxpr: Jaxpr) -> Jaxpr:
    """A traced function with its `sin`, `cos` and powers replaced, in its calls and scans too.

    A derivative repeats each sine many times. XLA cannot see that in the replacements.
    """
    computed: dict[Any, Any] = {}

    def rewritten(eqn: JaxprEqn) -> JaxprEqn:
        if eqn.primitive.name in ("jit", "scan"):
            return with_inner_jaxprs(eqn, vectorised)
        if (function := _replacement(eqn)) is None:
            return eqn
        first = computed.setdefault((function, *map(id, eqn.invars)), eqn)
        if first is not eqn:
            return eqn.replace(primitive=lax.copy_p, params={}, invars=list(first.outvars))
        types: list[Any] = [atom.aval for atom in eqn.invars]
        examples = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in types]
        (call,) = jax.make_jaxpr(lambda *operands: function(*operands))(*examples).eqns
        return call.replace(invars=eqn.invars, outvars=eqn.outvars)

    if not any(map(_replacement, all_equations(jaxpr))):
        return jaxpr
    return jaxpr.replace(eqns=[rewritten(eqn) for eqn in jaxpr.eqns])
