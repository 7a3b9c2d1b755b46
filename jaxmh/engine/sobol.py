"""Scrambled Sobol points, as standard normal numbers.

Words are kept with their bits reversed, so that the leading binary digit is the lowest bit. In a
sum or a product a bit depends only on those below it. Such operations with random operands
therefore permute each digit according to the digits before it, as Owen's nested scrambling does
(Laine and Karras 2011; Burley 2020). They start by adding a uniform word, so each point is uniform.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh.engine import noise

MOST_DIMENSIONS = 21201  # SciPy has Joe and Kuo's direction numbers for so many.
# The first 2^16 points are Sobol's. Each further set of that size is those, with shifted digits.
_SOBOL_BITS = 16
_INDEX_BITS = 27  # Enough to number the points of one scrambling in the largest run.
_EVEN_FACTORS = np.array([0x6C50B47C, 0xB82F1E52, 0xC7AFE638], np.uint32)  # From Laine and Karras.
_HALVES = np.array([0x55555555, 0x33333333, 0x0F0F0F0F, 0x00FF00FF, 0x0000FFFF], np.uint32)


@functools.lru_cache(maxsize=8)
def directions(n_dimensions: int) -> np.ndarray:
    """Reversed words of shape (bits, dimensions). Point i is the XOR of those at the bits of i."""
    from scipy.stats import qmc  # Here, because it takes half a second.

    sequence, rows = qmc.Sobol(n_dimensions, scramble=False, bits=32), []
    for bit in range(_SOBOL_BITS):  # SciPy counts in Gray code, where 2^(bit + 1) - 1 is that bit.
        sequence.fast_forward(2 ** (bit + 1) - 1 - sequence.num_generated)
        rows.append(_reversed((sequence.random(1)[0] * 2.0**32).astype(np.uint32)))
    shifts = (_INDEX_BITS - _SOBOL_BITS, n_dimensions)
    return np.concatenate([rows, np.random.default_rng(0).integers(2**32, size=shifts, dtype="u4")])


def normals(n_dimensions: int, keys: Array, points: Array, scramblings: Array, dtype: Any) -> Array:
    """Normal numbers of shape (dimensions, points, scramblings). `keys` holds two, side by side."""
    bits = (points[None] >> np.arange(_INDEX_BITS, dtype=np.uint32)[:, None]) & 1
    # A reduction is stored, so it is not repeated for each scrambling.
    words = jnp.bitwise_xor.reduce(directions(n_dimensions)[:, :, None] * bits[:, None], axis=0)
    counters = np.arange(n_dimensions, dtype=np.uint32)[:, None, None], scramblings[None, None]
    shift, factor = noise.threefry(keys[:, 0], *counters)
    words = (words[:, :, None] + shift) * (factor | 1)
    for even in _EVEN_FACTORS:
        words ^= words * even
    if dtype != np.float64:
        return noise.normal(_reversed(words))
    seeded = jnp.stack([words, words + noise.threefry(keys[:, 1], *counters)[0]])
    return noise.normal(_reversed(words), noise.stirred(seeded)[1])  # The later digits are random.


def _reversed(words: Any) -> Any:
    for i, mask in enumerate(_HALVES):
        words = ((words >> 2**i) & mask) | ((words & mask) << 2**i)
    return words
