"""Counter-based noise: the numbers of (path, step) depend on the key and on that pair alone."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmh.engine.cpu.vector_math import log2, polynomial
from jaxmh.step.move import Noise

Hashed = Callable[[int | slice], tuple[Array, Array]]  # The two words of one stream, or of several.

# Both counters are 32 bits wide. The margins leave room for a padded block and a last window.
MAX_PATHS = 4_000_000_000
MAX_STEPS = 2_000_000_000

# The first counter word under which a stream's key is derived. `jax.random` starts at 0, so a
# key that also drew the starting points is not correlated with the paths.
_FIRST_STREAM_COUNTER = np.uint32(0xFFFF0000)
# One key gives independent noise to each of these uses.
SINGLE_STEP_STREAM, PATH_STREAM, SCORE_STREAM, BRIDGE_STREAM = np.arange(4, dtype=np.uint32)
# The score's paths take the stream after each of the bridge's, the starts' and the scramblings'.
START_STREAM, SCRAMBLING_STREAM, PILOT_STREAM = np.array([5, 7, 9], np.uint32)

# The constants that define Threefry-2x32. They are the same as in JAX's own generator.
_KEY_PARITY = np.uint32(0x1BD11BDA)
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_MURMUR_FACTORS = np.array([0x85EBCA6B, 0xC2B2AE35], np.uint32)

_SPARE_BITS = 9  # The last bits of a word, for which a float32 has no room.
_SEPARATE_KERNELS = 4  # The most hashes of a step that are each computed by themselves.

# sqrt(2) erfinv(v) / v as a ratio of polynomials in w = -log2(1 - v^2), highest power first.
# Least-squares fits of the relative error: 3e-7 for w up to 22, and 2e-16 up to 51.
_NORMAL_FIT_32 = (
    (1.62650724e-06, 0.000241005586, 0.00429745545, 0.0471527434, 0.336887999, 1.25331427),
    (2.65997228e-05, 0.000955951832, 0.0155039308, 0.0873350659, 1.0),
)
_NORMAL_FIT_64 = (
    (5.490122462164553e-20, 1.0653272993256879e-16, 1.9229059907825657e-14, 7.891729676826308e-13,
     3.653889340876167e-11, 1.141401503777554e-09, 2.9125391360274297e-08, 6.098271033644697e-07,
     1.0338733844200313e-05, 0.00014100056293417295, 0.0015432012497911948, 0.013377045180272959,
     0.08794354337897768, 0.425951326890851, 1.2533141373155003),
    (3.092984025412464e-18, 1.5334024227041148e-15, 1.2073535074323517e-13, 4.3119907026649405e-12,
     2.0293426179463027e-10, 4.746421579487255e-09, 1.3069375993611412e-07, 2.145466027549083e-06,
     3.688727336271529e-05, 0.00042530910786416776, 0.004177943463254375, 0.03516437937833568,
     0.1583944798544117, 1.0),
)  # fmt: skip


def key_words(key: Any) -> Array:
    """The two 32-bit words of a typed or a legacy key."""
    dtype = getattr(key, "dtype", None)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)
    if typed and key.shape == ():
        words = jax.random.key_data(key)
    elif dtype == np.uint32 and key.shape in ((2,), (4,)):
        words = jnp.asarray(key)
        if key.shape == (4,):  # A legacy key does not say of which kind it is.
            default = jax.config.jax_default_prng_impl  # pyright: ignore
            key = jax.random.wrap_key_data(words, impl=default if "rbg" in default else "rbg")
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
    keys = (key[0], key[1], key[0] ^ key[1] ^ _KEY_PARITY)
    a, b = jnp.broadcast_arrays(a + keys[0], b + keys[1])
    for i in range(5):
        for r in _ROTATIONS[i % 2]:
            a = lax.add(a, b)
            turned = lax.shift_left(b, np.uint32(r)), lax.shift_right_logical(b, np.uint32(32 - r))
            b = lax.bitwise_xor(lax.bitwise_or(*turned), a)
        a, b = a + keys[(i + 1) % 3], b + (keys[(i + 2) % 3] + np.uint32(i + 1))
    return a, b


def tag_of(stream_id: Any) -> Array:
    return _FIRST_STREAM_COUNTER + jnp.asarray(stream_id, np.uint32)


def _jaxmh_stream_keys(words: Array, n: int, stream_id: Any) -> Array:
    """Derive `n` independent keys, as words of shape (2, n), that differ for each `stream_id`."""
    return jnp.stack(threefry(words, tag_of(stream_id), jnp.arange(n, dtype=np.uint32)))


stream_keys = jax.jit(_jaxmh_stream_keys, static_argnums=1)
STREAM_KEYS_NAME = _jaxmh_stream_keys.__name__  # By this, `hashes` finds it in a user's program.


def stirred(words: Array) -> tuple[Array, Array]:
    """Two random words for a key that is to give no more, at a fifth of the cost of a hash.

    The words of a key from `jax.random.split` are random already, and this permutes them. It is
    there for keys that are plain seeds. Each of its rounds is the finaliser of MurmurHash3.
    """

    def mixed(word: Array) -> Array:
        for shift, factor in zip((16, 13), _MURMUR_FACTORS, strict=True):
            word = (word ^ (word >> shift)) * factor
        return word ^ (word >> 16)

    first = mixed(mixed(words[0] ^ _KEY_PARITY) + words[1])
    return first, mixed(first + words[0])


def _signed_uniform(*words: Array) -> Array:
    """Odd multiples of a power of two, evenly spread over (-1, 1): float32 from one word."""
    high = lax.bitcast_convert_type(words[0], np.int32)
    if len(words) == 1:
        return ((high >> 8) | 1).astype(np.float32) * 2.0**-23
    low = lax.bitcast_convert_type((words[1] >> 11) | 1, np.int32)
    return high.astype(np.float64) * 2.0**-31 + low.astype(np.float64) * 2.0**-52


def uniform(word: Array, other: Array, dtype: Any) -> Array:
    """Uniform on (0, 1), from the two words of a hash. It decides events, however rare.

    In float32 it is `word` as a fraction. `other` is left for another number, but the last bits
    that this has no room for go on after those of `word`. So chances down to 2^-40 are resolved.
    """
    if dtype == np.float64:
        return 0.5 + 0.5 * _signed_uniform(word, other)
    high, low = (word ^ np.uint32(2**31)) >> 1, other & (2**_SPARE_BITS - 1)
    high, low = (each.astype(np.int32).astype(np.float32) for each in (high, low))
    # The last factor is a little under 2^-31, so that nothing is rounded up to 1.
    return (high + (low + 0.5) * 2.0**-_SPARE_BITS) * (2.0**-31 - 2.0**-55)


def normal(*words: Array) -> Array:
    """Standard normal, by inversion: float32 from one word, float64 from two.

    `lax.erf_inv` takes a `log1p` and evaluates every branch, at several times the cost.
    """
    v = _signed_uniform(*words)
    w = -log2((1 - v) * (1 + v))
    numerator, denominator = _NORMAL_FIT_32 if len(words) == 1 else _NORMAL_FIT_64
    return v * polynomial(numerator, w) / polynomial(denominator, w)


class _DividingNoise(Noise):
    """`Noise` that decides events in the form that XLA's CPU back end runs fastest."""

    def happens(self, probability: Array) -> Array:
        # XLA stores a quotient once, but would repeat a comparison, and all before it, at each use.
        return self.uniform / lax.stop_gradient(probability) < 1


@dataclasses.dataclass(frozen=True)
class NoiseLayout:
    """Which hashes give the noise of one step of one path: a normal shaped like x, and uniforms.

    A hash has two words, which make two float32 numbers or one float64.
    """

    shape: tuple[int, ...]
    dtype: Any
    n_uniforms: int = 1

    @property
    def _groups(self) -> list[tuple[int, tuple[str, ...]]]:
        """Groups of hashes: how many, and what each hash of the group yields."""
        n_axes = math.prod(self.shape)
        yields = ("normal",) if self.dtype == np.float64 else ("normal", "normal")
        count, odd = divmod(n_axes, len(yields))
        rest = ("normal",) * odd + ("uniform",) * self.n_uniforms
        # Few axes get a kernel each, which vectorises best. Many share one, which compiles fast.
        return [
            *([(count, yields)] if count > _SEPARATE_KERNELS else [(1, yields)] * count),
            *((1, rest[i : i + len(yields)]) for i in range(0, len(rest), len(yields))),
        ]

    @property
    def n_streams(self) -> int:
        return sum(count for count, _ in self._groups)

    def pack(self, hashed: Hashed, platform: str | None) -> list[Array]:
        """The arrays that `unpack` takes, from the hashes of all streams.

        XLA's CPU kernels have one output, and two outputs would hash twice. So there, and only
        there, the two halves of a hash travel as one complex number. For float64 those are the
        bare words, because a kernel with a float64 result would hash at half the vector width.
        Some words are NaN or denormal as floats, which another platform might alter.
        """
        packed, first = [], 0
        for count, yields in self._groups:
            words = hashed(first if count == 1 else slice(first, first + count))
            if self.dtype != np.float64:
                each = zip(yields, words, words[::-1], strict=False)
                halves = [self._number(kind, word, other) for kind, word, other in each]
            else:
                halves = [word.view(np.float32) if platform == "cpu" else word for word in words]
            packed += [lax.complex(*halves)] if platform == "cpu" and len(halves) == 2 else halves
            first += count
        return packed

    def unpack(self, packed: list[Array]) -> Any:
        """The noise of one path and step."""
        parts = [p for a in packed for p in ((a.real, a.imag) if jnp.iscomplexobj(a) else (a,))]
        if self.dtype == np.float64:
            words = [lax.bitcast_convert_type(part, np.uint32) for part in parts]
            pairs = zip(self._groups, words[::2], words[1::2], strict=True)
            parts = [self._number(kind, high, low) for (_, (kind,)), high, low in pairs]
        normals, uniforms = parts[: -self.n_uniforms], parts[-self.n_uniforms :]
        return _DividingNoise(jnp.hstack(normals) if self.shape else normals[0], *uniforms)

    def _number(self, kind: str, word: Array, other: Array) -> Array:
        if kind == "uniform":
            return uniform(word, other, self.dtype)
        return normal(word, other) if self.dtype == np.float64 else normal(word)

    def from_key(self, words: Array) -> Noise:
        """The noise of a step that has a key to itself."""
        hashes = stream_keys(words, self.n_streams, SINGLE_STEP_STREAM)
        return self.unpack(self.pack(lambda i: (hashes[0, i], hashes[1, i]), None))


class KeyLayout(NoiseLayout):
    """For a user's own step function, the noise is the words of a key for each path and step."""

    @property
    def n_streams(self) -> int:
        return 1

    def pack(self, hashed: Hashed, platform: str | None) -> list[Array]:
        return [as_one_number(*hashed(0))] if platform == "cpu" else list(hashed(0))

    def unpack(self, packed: list[Array]) -> Any:
        return jnp.stack(words_of(*packed) if len(packed) == 1 else packed)


def as_one_number(*words: Array) -> Array:
    """Two words as a complex number, which one kernel can make. It is safe on the CPU alone."""
    return lax.complex(*(lax.bitcast_convert_type(word, np.float32) for word in words))


def words_of(number: Array) -> list[Array]:
    return [lax.bitcast_convert_type(part, np.uint32) for part in (number.real, number.imag)]
