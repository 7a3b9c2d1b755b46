"""Why a result may be wrong. Checks return doubts, and a public function warns of them at last."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxmh._support import checks

# The doubts that leave D unknown, with the reason that a withheld rate then gives.
NO_DIFFUSIVITY = {
    "memory": "the motion is no diffusion at this lag",
    "undeclared_exchange": "the windows swap their positions, which was not declared",
    "only_swaps": "every step may be a swap, so D is unknown",
}
# With these a fit keeps its D, but is too unsure of it to give a rate.
UNSURE_DIFFUSIVITY = {
    "memory_unchecked": "the motion could not be checked for memory",
    "long_exposure": "the positions are averaged over too long a time",
}
UNSURE_ENERGY = {"window_gaps": "the windows do not overlap, so nothing fixes F across them"}

_RANGES_SHOWN = 4
_ODD_STEPS = ("steps_left_out", "unlikely_steps", "impossible_steps")
# For a doubt, those that its cause raises too, and whose advice would then mislead.
_EXPLAINS = {
    "undeclared_exchange": (*_ODD_STEPS, "memory", "memory_unchecked", "not_converged"),
    "only_swaps": ("memory", "memory_unchecked", "uncorrelated_windows"),
    "memory": ("uncorrelated", "uncorrelated_windows"),
    "uncorrelated": ("uncorrelated_windows",),
    "long_exposure": ("windows_disagree",),
    "noise_not_fixed": ("not_converged", "hidden_motion"),
    "undeclared_bias": ("undeclared_noise",),
    "undeclared_drift": ("undeclared_blur", "correlated_slow_steps"),
}


class Doubt(NamedTuple):
    """A reason why a result may be wrong.

    Attributes:
        code: The kind of doubt, such as `"not_converged"`, for a program to test.
        message: What was seen and what to do about it. Its wording may change.
    """

    code: str
    message: str


def has_code(doubts: Iterable[Doubt], *codes: str) -> bool:
    return any(doubt.code in codes for doubt in doubts)


def without_false_causes(doubts: Iterable[Doubt]) -> list[Doubt]:
    """The doubts, each once, and without those for which another one names the true cause."""
    doubts = list(dict.fromkeys(doubts))
    explained = {code for doubt in doubts for code in _EXPLAINS.get(doubt.code, ())}
    return [doubt for doubt in doubts if doubt.code not in explained]


def warn_of(doubts: Iterable[Doubt], known: Iterable[Doubt] = ()) -> None:
    """Warn of each doubt once, unless the user has been warned of it before."""
    for doubt in dict.fromkeys(doubts):
        if doubt not in known:
            checks.warn(doubt.message)


def listed_ranges(ranges: np.ndarray) -> str:
    """The first few rows `(low, high)` as text for a message: "1 to 2, 5 to 6"."""
    listed = ", ".join(f"{low:.4g} to {high:.4g}" for low, high in ranges[:_RANGES_SHOWN])
    return listed + ", ..." * (len(ranges) > _RANGES_SHOWN)


def flagged_ranges(x: np.ndarray, flags: np.ndarray) -> str:
    """The ranges of x over which `flags` is true, as text for a message."""
    first, stop = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2).T
    return listed_ranges(np.column_stack([x[first], x[stop - 1]]))
