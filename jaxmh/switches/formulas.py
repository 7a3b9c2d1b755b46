"""For each operation that is not smooth, the function g whose zeros are where it is not.

Each formula takes the operation's operands. Beside g it gives a label of the side: a number that is
constant until a zero of g is crossed.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Side(NamedTuple):
    g: Array
    label: Array


def _signed(g: Array) -> Side:
    return Side(g, jnp.sign(g))


def zero(a: Array) -> Side:
    return _signed(a)


def equal(a: Array, b: Array) -> Side:
    return _signed(lax.sub(a, b))


def over_root(a: Array, b: Array) -> Side:
    return _signed(lax.div(a, jnp.sqrt(b)))


def minus_one(a: Array) -> Side:
    return _signed(a + 1)


def plus_or_minus_one(a: Array) -> Side:
    return _signed(1 - a * a)


def whole(a: Array) -> Side:
    """Where a is a whole number. The parabolas serve as `sin(pi a)` would, and cost less."""
    below = jnp.floor(a)
    return Side((a - below) * (below + 1 - a), below)


def half(a: Array) -> Side:
    return whole(a + 0.5)


def multiple(a: Array, b: Array) -> Side:
    """Where a is a multiple of b. A quotient would round otherwise than the remainder does."""
    rest = lax.rem(a, b)
    share = jnp.abs(lax.div(rest, b))
    return Side(share * (1 - share), jnp.round(lax.div(lax.sub(a, rest), b)))


def modulus(a: Array) -> Side:
    """Where a complex number is 0."""
    return _signed(a.real**2 + a.imag**2)


@dataclasses.dataclass(frozen=True)
class Extreme:
    """Where an entry takes over as the largest along some axes, or as the smallest."""

    axes: tuple[int, ...]
    sign: int  # 1 for the largest.

    def __call__(self, a: Array) -> Side:
        rows = jnp.moveaxis(self.sign * a, self.axes, range(len(self.axes)))
        rows = rows.reshape(-1, *rows.shape[len(self.axes) :])
        # The winner is told by its index, because its own difference may not round to 0.
        wins = lax.broadcasted_iota(int, rows.shape, 0) == jnp.argmax(rows, axis=0)[None]
        best = jnp.sum(jnp.where(wins, rows, 0), axis=0, keepdims=True)
        return Side(jnp.where(wins, 0, best - rows), wins.astype(a.dtype))


@dataclasses.dataclass(frozen=True)
class Order:
    """Where two entries swap their order along an axis."""

    axis: int

    def __call__(self, a: Array) -> Side:
        order = jnp.argsort(a, axis=self.axis)
        gaps = jnp.diff(jnp.take_along_axis(a, order, self.axis), axis=self.axis)
        return Side(gaps, jnp.diff(order, axis=self.axis).astype(a.dtype))
