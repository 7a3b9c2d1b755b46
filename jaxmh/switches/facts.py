"""A switch, and what is known of an array's dependence on switches."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple

from jaxmh._support.marks import Mark
from jaxmh.switches import formulas
from jaxmh.switches.graph import Node

# A "step" is a comparison or a rounding, and an "edge" is that of the domain of a root or the like.
# An "opaque" one stands for all that may hide in a loop or a callback, and has no formula.
# A "ramp" is the argument of a sigmoid, which is as good as a jump if it is steep enough.
Kind = Literal["step", "kink", "edge", "pole", "ramp", "opaque"]


@dataclasses.dataclass(eq=False)
class Switch:
    """An array of functions g, at whose zeros an operation is not smooth."""

    formula: Callable[..., formulas.Side] | None
    operands: tuple[Node, ...]
    kind: Kind
    number: int
    facts: "Facts"  # Those of g.
    may_hide_layers: bool = False  # Whether an opaque one has more than a loop's test of its end.
    declared: Mark | None = None  # What a function of `jaxmh.fields` has said of it.

    @property
    def arguments(self) -> frozenset[str]:
        return frozenset().union(*(operand.arguments for operand in self.operands))


class Facts(NamedTuple):
    """How an array depends on the arguments.

    Attributes:
        smooth_in: The arguments in which its derivative may not be 0, by name and by node.
        jumps: The switches at which it may jump.
        masks: Those beyond which it may be NaN or infinite.
        kinks: Those at which it is continuous, but may not be smooth.
        ramps: Those of the sigmoids that it depends on.
        shapes: The marks of the shapes whose distance it depends on smoothly.
    """

    smooth_in: frozenset[str | Node] = frozenset()
    jumps: frozenset[Switch] = frozenset()
    masks: frozenset[Switch] = frozenset()
    kinks: frozenset[Switch] = frozenset()
    ramps: frozenset[Switch] = frozenset()
    shapes: frozenset[Node] = frozenset()

    @property
    def switches(self) -> frozenset[Switch]:
        """Those at which it is not smooth. A pole counts only if it may have become a jump."""
        return self.jumps | self.masks | {s for s in self.kinks if s.kind != "pole"}

    def adding(self, **more: Iterable[Switch]) -> "Facts":
        return self._replace(**{k: getattr(self, k) | frozenset(v) for k, v in more.items()})


def joined(facts: Iterable[Facts]) -> Facts:
    return Facts(*(frozenset().union(*column) for column in zip(Facts(), *facts, strict=True)))


def in_order(switches: Iterable[Switch]) -> list[Switch]:
    return sorted(set(switches), key=lambda switch: switch.number)
