"""Why a result may be wrong. Checks return doubts, and a public function warns of them at last."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxmh._support import checks

_RANGES_SHOWN = 4


class Doubt(NamedTuple):
    """A reason why a result may be wrong.

    Attributes:
        code: The kind of doubt, such as `"not_converged"`, for a program to test.
        message: What was seen and what to do about it. Its wording may change.
    """

    code: str
    message: str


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
