"""Counter-based noise: the numbers of (path, step) depend on the key and on that pair alone."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Both counters are 32 bits wide. The margins leave room for a padded block and a last window.
MAX_PATHS = 4_000_000_000
MAX_STEPS = 2_000_000_000

# The first counter word under which a stream's key is derived. `jax.random` starts at 0, so a
# key that also drew the starting points is not correlated with the paths.
_STREAM = np.uint32(0xFFFF0000)

# Giles (2010), "Approximating the erfinv function": single precision, highest power first.
_CENTRE = (2.81022636e-8, 3.43273939e-7, -3.5233877e-6, -4.39150654e-6, 2.1858087e-4,
           -1.25372503e-3, -4.17768164e-3, 0.246640727, 1.50140941)  # fmt: skip
_TAIL = (-2.00214257e-4, 1.00950558e-4, 1.34934322e-3, -3.67342844e-3, 5.73950773e-3,
         -7.6224613e-3, 9.43887047e-3, 1.00167406, 2.83297682)  # fmt: skip


def key_words(key: Any) -> Array:
    """The two 32-bit words of a typed or a legacy key."""
    dtype = getattr(key, "dtype", None)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)
    if typed and key.shape == ():
        words = jax.random.key_data(key)
    elif dtype == np.uint32 and key.shape in ((2,), (4,)):
        words = jnp.asarray(key)
    elif typed or (dtype == np.uint32 and key.ndim > 1):
        raise ValueError(
            f"key must be one key, but has shape {key.shape}. Map over keys with jax.vmap."
        )
    else:
        raise TypeError(f"key must be a JAX key, such as jax.random.key(0), not {key!r}.")
    return words if words.shape == (2,) else jax.random.bits(key, (2,), np.uint32)


def threefry(key: Any, a: Any, b: Any) -> tuple[Array, Array]:
    """Threefry-2x32 of the counter (a, b), with its 20 rounds written out.

    JAX's own runs as a rolled loop on the CPU. Written out, it fuses and vectorises.
    """
    keys = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    a, b = jnp.broadcast_arrays(a + keys[0], b + keys[1])
    for i in range(5):
        for r in ((13, 15, 26, 6), (17, 29, 16, 24))[i % 2]:
            a = lax.add(a, b)
            turned = lax.shift_left(b, np.uint32(r)), lax.shift_right_logical(b, np.uint32(32 - r))
            b = lax.bitwise_xor(lax.bitwise_or(*turned), a)
        a, b = a + keys[(i + 1) % 3], b + (keys[(i + 2) % 3] + np.uint32(i + 1))
    return a, b


@jax.jit(static_argnums=1)
def streams(words: Array, n: int, purpose: Any = 0) -> Array:
    """`n` independent keys, as words of shape (2, n). Each `purpose` has others."""
    tag = _STREAM + jnp.asarray(purpose, np.uint32)
    return jnp.stack(threefry(words, tag, jnp.arange(n, dtype=np.uint32)))


def _symmetric(*words: Array) -> Array:
    """Odd multiples of a power of two, evenly spread over (-1, 1): float32 from one word."""
    high = lax.bitcast_convert_type(words[0], np.int32)
    if len(words) == 1:
        return ((high >> 8) | 1).astype(np.float32) * 2.0**-23
    low = lax.bitcast_convert_type((words[1] >> 11) | 1, np.int32)
    return high.astype(np.float64) * 2.0**-31 + low.astype(np.float64) * 2.0**-52


def uniform(*words: Array) -> Array:
    """Uniform on (0, 1): float32 from one word, float64 from two."""
    return 0.5 + 0.5 * _symmetric(*words)


def polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Horner's rule, highest power first."""
    result = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        result = result * x + coefficient
    return result


def normal(*words: Array) -> Array:
    """Standard normal, by inversion: float32 from one word, float64 from two."""
    v = _symmetric(*words)
    if len(words) == 2:
        return 2**0.5 * lax.erf_inv(v)
    # `lax.erf_inv` takes a `log1p`, which costs the whole simulation a third of its speed.
    w = -jnp.log((1 - v) * (1 + v))
    series = jnp.where(w < 5, polynomial(_CENTRE, w - 2.5), polynomial(_TAIL, jnp.sqrt(w) - 3))
    return 2**0.5 * v * series


@dataclasses.dataclass(frozen=True)
class Noise:
    """What one step of one path draws: a normal shaped like x, and one uniform."""

    shape: tuple[int, ...]
    dtype: Any

    @property
    def _layout(self) -> list[tuple[int, tuple[Any, ...]]]:
        """Groups of hashes: how many, and what each hash of the group yields."""
        d = int(np.prod(self.shape))
        if self.dtype == np.float64:
            wide, rest = (d, (normal,)), [(uniform,)]
        else:
            wide, rest = (d // 2, (normal, normal)), [(normal, uniform) if d % 2 else (uniform,)]
        # Few axes get a kernel each, which vectorises best. Many share one, which compiles fast.
        groups = [wide] if wide[0] > 4 else [(1, wide[1])] * wide[0]
        return groups + [(1, kinds) for kinds in rest]

    @property
    def n_streams(self) -> int:
        return sum(n for n, _ in self._layout)

    def pack(self, hashed: Any) -> list[Array]:
        """Turn words into floats. `hashed(streams)` gives the two words of an index or a slice.

        XLA's CPU kernels have one output, and two outputs would hash twice: so two floats
        that share a hash travel as one complex number.
        """
        packed, first = [], 0
        for n, kinds in self._layout:
            a, b = hashed(first if n == 1 else slice(first, first + n))
            if self.dtype == np.float64:
                packed.append(kinds[0](a, b))
            elif len(kinds) == 2:
                packed.append(lax.complex(kinds[0](a), kinds[1](b)))
            else:
                packed.append(kinds[0](a))
            first += n
        return packed

    def unpack(self, packed: list[Array]) -> tuple[Array, Array]:
        """The normal and the uniform of one path and step."""
        parts = [p for a in packed for p in ((a.real, a.imag) if jnp.iscomplexobj(a) else (a,))]
        return jnp.hstack(parts[:-1]) if self.shape else parts[0], parts[-1]


class KeyNoise(Noise):
    """A key of its own for each path and step, in the normal's place: for a user's own step."""

    @property
    def n_streams(self) -> int:
        return 1

    def pack(self, hashed: Any) -> list[Array]:
        return list(hashed(0))

    def unpack(self, packed: list[Array]) -> tuple[Array, Array]:
        return jnp.stack(packed), jnp.zeros((), self.dtype)
