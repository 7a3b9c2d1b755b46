"""What a finder and a survey say together. A verdict is traced if the numbers behind it are."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmh._support import checks
from jaxmh._support.late_check import check_when_known
from jaxmh._support.pytrees import is_traced
from jaxmh.switches import formulas
from jaxmh.switches.facts import Switch, in_order
from jaxmh.switches.finder import Finder
from jaxmh.switches.graph import LONGEST_UNROLLED, Node
from jaxmh.switches.probes import Surroundings
from jaxmh.switches.survey import NARROW, WIDE, seen_at

HIDDEN = (
    "a comparison that jaxmh cannot see into: one in a callback, in a while_loop, or in a scan of "
    f"more than {LONGEST_UNROLLED} turns"
)
_NUDGE = 0.01  # The share by which parameters are changed, to see whether that opens a jump.


def moves(switch: Switch) -> bool:
    """Whether it depends on what is differentiated, which a finder takes as `inputs`."""
    if "inputs" not in switch.facts.smooth_in:
        return False
    # The edge of `log(p * g(x))` is where g is 0, whatever p is.
    at_zero = switch.kind == "edge" and switch.formula is formulas.zero
    return not (at_zero and _is_only_scaled(switch.operands[0]))


def _is_only_scaled(node: Node) -> bool:
    """Whether it is a product, each of whose factors is free of the inputs or of all else."""
    if node.name in ("mul", "div"):
        return all(map(_is_only_scaled, node.operands))
    return "inputs" not in node.arguments or node.arguments == {"inputs"}


def refusal(is_wrong: Any, message: str) -> Any:
    """Raise if `is_wrong`, and else return a factor of 1. If traced, the factor may be NaN."""
    if is_traced(is_wrong):
        return jnp.where(is_wrong, jnp.nan, 1.0)
    if is_wrong:
        raise ValueError(message)
    return 1.0


def warn_if(flag: Any, message: str) -> None:
    """Warn now, or when the flag has been computed."""

    def warn(flag: Any) -> None:
        if np.any(flag):
            checks.warn(message)

    check_when_known(warn, flag) if is_traced(flag) else warn(flag)


def any_of(flags: Iterable[Any]) -> Any:
    """`any`, which is True without looking at traced flags if a known one is."""
    flags = list(flags)
    traced = list(filter(is_traced, flags))
    if any(flag for flag in flags if not is_traced(flag)):
        return True
    return jnp.any(jnp.stack(traced)) if traced else False


def both(first: Any, second: Any) -> Any:
    """`and`, which is False without looking at a traced flag if the other is."""
    return False if first is False or second is False else first & second


def warn_of_hidden_comparisons(switches: Iterable[Switch]) -> None:
    """A survey has found no jump behind these, but it cannot aim at a thin layer there."""
    if any(switch.may_hide_layers for switch in switches):
        checks.warn(
            f"The derivative passes through {HIDDEN}. It is wrong if that makes a jump, and none "
            "was found. Write the function without it, or ignore this if it is continuous."
        )


def has_jump(finder: Finder, readings: Any, place: Surroundings, inputs: Any, name: str) -> Any:
    """Whether the readings jump between two finite values, wherever paths may go."""
    if finder.sure_jumps(readings):
        return True
    if not (doubtful := in_order(finder.facts(readings).jumps)):
        return False
    jumps = seen_at(finder, doubtful, readings, place, inputs).jumps.any()
    if is_traced(jumps) or not jumps:
        changed = nudged(lax.stop_gradient(inputs), _NUDGE)
        opens = seen_at(finder, doubtful, readings, place, changed).jumps.any()
        warn_if(
            opens & ~jumps,
            f"The formulas of {name} meet only at these very parameters, and a change of one opens "
            'a jump. Unless you change them together so that it stays shut, use gradient="score".',
        )
        warn_of_hidden_comparisons(doubtful)
    return jumps


class Judged(NamedTuple):
    """Some switches, and for each whether it is a jump or the rim of a mask."""

    switches: list[Switch]
    flags: list[Any]

    def beside(self, other: "Judged") -> "Judged":
        return Judged(self.switches + other.switches, self.flags + other.flags)

    def any(self, among: Any) -> Any:
        """Whether one is, of those for which `among(switch)` holds."""
        return any_of(flag for switch, flag in zip(*self, strict=True) if among(switch))


def judged(
    finder: Finder, readings: Any, place: Surroundings, inputs: Any, in_doubt: bool
) -> Judged:
    """Judge every switch at which the readings may jump or be masked.

    `in_doubt` is the verdict on a comparison whose zeros no probe has met, and on a steep ramp.
    """
    facts, sure = finder.facts(readings), finder.sure_jumps(readings, with_masks=True)
    doubtful, flags = in_order((facts.jumps | facts.masks) - sure), []
    seen = (
        seen_at(finder, doubtful, readings, place, inputs, WIDE if in_doubt else NARROW)
        if doubtful
        else None
    )
    for i, switch in enumerate(doubtful):
        assert seen is not None
        flags.append(seen.masks[i] | seen.jumps[i] if switch in facts.jumps else seen.masks[i])
        if in_doubt and switch.kind == "step" and switch.declared is None:
            flags[-1] |= ~seen.is_met[i]
    return Judged(in_order(sure) + doubtful, [True] * len(sure) + flags)


def steeper_than(limit: float, steepness: dict[Switch, Any]) -> Judged:
    """Which ramps are so many times narrower than a step."""
    return Judged(list(steepness), [each > limit for each in steepness.values()])


def refuse_hidden_jumps(found: Judged, is_any_moved: Any, is_moved: Any) -> Any:
    """A factor of 1, unless some jump moves and one is hidden, so that no frame can heed it."""
    factor = refusal(
        both(is_any_moved, found.any(lambda switch: switch.kind == "opaque")),
        f"A function jumps by {HIDDEN}, and a parameter may move that jump or another. Write it "
        "with jnp.where.",
    )
    warn_of_hidden_comparisons(
        s for s in found.switches if is_any_moved is not False or is_moved(s)
    )
    return factor


def nudged(inputs: Any, share: Any) -> Any:
    """The inputs, each raised by a random part of this share of itself. A 0 counts as a 1."""
    rng = np.random.default_rng(0)

    def of_leaf(leaf: Array) -> Any:
        xp = jnp if is_traced((leaf, share)) else np
        dtype = xp.asarray(leaf).dtype
        parts = rng.uniform(0.2, 1, np.shape(leaf)).astype(dtype)
        return leaf + xp.asarray(share, dtype) * parts * xp.where(leaf == 0, 1, leaf)

    return jax.tree.map(of_leaf, inputs)
