"""What a graph shows of its values, before any x is known.

That spares a survey for the commonest switches that are no jumps: the argument of a logarithm that
is surely positive, and the `jnp.where` of a leaky ReLU. A proof that fails only costs that survey.
"""

import itertools
import math
from typing import NamedTuple

import jax
import numpy as np

from jaxmh.switches.graph import Node, is_known

_DEEPEST = 40  # A proof looks back through so many operations.
_LARGEST_READ = 10**5  # Larger constants are not read.
_TINY = 1e-300  # It stands for a number that is positive, however small.
_SAME_ENTRIES = {
    *("broadcast_in_dim", "convert_element_type", "copy", "reshape", "rev", "slice", "squeeze"),
    *("stop_gradient", "transpose", "reduce_max", "reduce_min", "jaxmh_mark", "unstack", "split"),
}
_FIXED_RANGES = {
    "exp": (_TINY, math.inf),
    "cosh": (1, math.inf),
    "logistic": (_TINY, 1),
    **dict.fromkeys(("sin", "cos", "tanh", "erf", "sign"), (-1, 1)),
}
# Each of these is 0 at every entry where its first operand is.
_KEEP_ZEROS = {
    *("abs", "atan", "convert_element_type", "copy", "div", "erf", "expm1", "log1p", "neg", "sin"),
    *("sinh", "square", "stop_gradient", "tanh"),
}


class Range(NamedTuple):
    """Bounds on all entries of an array, but for those that are NaN."""

    low: float = -math.inf
    high: float = math.inf

    @property
    def is_zero(self) -> bool:
        return self.low == self.high == 0

    @property
    def is_never_finite(self) -> bool:
        return self.low == math.inf or self.high == -math.inf


class Proofs:
    """It remembers what it has found of each node."""

    def __init__(self) -> None:
        self._ranges: dict[Node, Range] = {}
        self._vanishing: dict[tuple[Node, Node], bool] = {}

    def range_of(self, node: Node, depth: int = 0) -> Range:
        if node not in self._ranges:
            self._ranges[node] = Range() if depth > _DEEPEST else self._new_range(node, depth)
        return self._ranges[node]

    def vanishes_with(self, node: Node, root: Node, depth: int = 0) -> bool:
        """Whether each entry of `node` is 0 wherever the same entry of `root` is."""
        if node is root or self.range_of(node).is_zero:
            return True
        if node.shape != root.shape or node.number < root.number or depth > _DEEPEST:
            return False
        if (node, root) not in self._vanishing:
            each = [self.vanishes_with(operand, root, depth + 1) for operand in node.operands]
            is_power = node.name == "integer_pow" and exponent_of(node) > 0
            self._vanishing[node, root] = (
                (each[0] if node.name in _KEEP_ZEROS or is_power else False)
                or (node.name == "mul" and any(each))
                or (node.name in ("add", "sub", "max", "min") and all(each))
                or (node.name == "select_n" and all(each[1:]))
            )
        return self._vanishing[node, root]

    def _new_range(self, node: Node, depth: int) -> Range:
        if not node.operands:
            return _range_of_value(node)
        if node.name in _FIXED_RANGES:
            return Range(*_FIXED_RANGES[node.name])
        each = [self.range_of(operand, depth + 1) for operand in node.operands]
        (low, high), (other_low, other_high) = each[0], each[-1]
        nearest, farthest = max(low, -high, 0), max(-low, high)
        is_square = node.name == "mul" and node.operands[0] is node.operands[1]
        match node.name:
            case name if name in _SAME_ENTRIES and (node.is_float or not node.operands[0].is_float):
                return each[0]
            case "concatenate" | "stack" | "select_n":
                return _hull([end for one in each[node.name == "select_n" :] for end in one])
            case "neg":
                return Range(-high, -low)
            case "add":
                return _hull([low + other_low, high + other_high])
            case "sub":
                return _hull([low - other_high, high - other_low])
            case "max":
                return Range(max(low, other_low), max(high, other_high))
            case "abs":
                return Range(nearest, farthest)
            case "mul" if (factor := _factor_of_square(node)) is not None:
                return Range(0) if self.range_of(factor, depth + 1).low >= 0 else Range()
            case "mul" if not is_square:
                return _hull([a * b if a and b else 0 for a, b in itertools.product(*each)])
            case "integer_pow" if exponent_of(node) % 2 and low < 0:
                return Range()
            case "mul" | "square" | "integer_pow" | "sqrt" | "rsqrt":
                return Range(_TINY if nearest > 0 else 0)
            case "div" if low >= 0 and other_low >= 0:
                return Range(_TINY if low > 0 else 0)
            case "reduce_sum" | "log1p" if low >= 0:
                return Range(_TINY if low > 0 else 0)
            case "dot_general" if node.operands[0] is node.operands[1] and not node.shape:
                return Range(0) if len(node.operands[0].shape) == 1 else Range()
        return Range()


def _factor_of_square(node: Node) -> Node | None:
    """k, if the node is `k * x * x`."""
    first, x = node.operands
    return first.operands[0] if first.name == "mul" and first.operands[1] is x else None


def exponent_of(node: Node) -> int:
    assert node.eqn is not None
    return node.eqn.params["y"]


def _hull(ends: list[float]) -> Range:
    return Range() if any(map(math.isnan, ends)) else Range(min(ends), max(ends))


def _range_of_value(node: Node) -> Range:
    """That of a constant. Of a parameter that is differentiated, only the sign is taken."""
    if node.value is None or not 0 < node.size <= _LARGEST_READ or not is_known(node.value):
        return Range()
    entries = np.asarray(jax.device_get(node.value))
    if entries.dtype.kind not in "biuf":
        return Range()
    if np.isnan(entries).all():
        return Range(math.inf, math.inf)
    low, high = float(np.nanmin(entries)), float(np.nanmax(entries))
    if node.name == "constant":
        return Range(low, high)
    return Range(_TINY) if low > 0 else Range(high=-_TINY) if high < 0 else Range()
