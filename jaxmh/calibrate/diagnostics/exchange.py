"""Swaps between windows that nobody declared.

Separate runs move independently. In a swap one window steps to where its neighbour was, and the
neighbour steps back. So the simultaneous steps of neighbours are anticorrelated, by the share of
their variance that the swaps add.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxmh._support import checks
from jaxmh.calibrate.data.bias import Window
from jaxmh.calibrate.data.screening import Screened
from jaxmh.calibrate.data.transitions import shortest
from jaxmh.calibrate.doubts import Doubt

_SURE = 5  # In standard errors.
_BLOCKS = 40
_SURE_IN_A_CYCLE = 5.5  # The same, on one frame of any of so many cycles, in so many frames.
_CYCLES_TRIED, _FRAMES_TRIED = 100, 10**5
_NOTICEABLE = 0.01  # Of the variance of the steps.
# In a window's standard deviations. A longer step is cut to this, lest it hide the rest.
_STRAY = 5
_EVENTS = 2000  # The times at which neighbours covary most show how often they swap.
_LONGEST_CYCLE, _FEWEST_CYCLES = 5000, 8
_ON_TIME = 0.75  # Swaps have a cycle if so much of the covariance falls on one frame of it.


def doubts(screened: Screened) -> Iterator[Doubt]:
    windows = sorted(screened.windows, key=lambda window: float(np.mean(window.pairs.start)))
    if len(windows) < 2:
        return
    moves = [_moves_in(window, screened) for window in windows]
    products, squares = np.zeros(max(map(len, moves))), 0.0
    for one, other in itertools.pairwise(moves):
        n = min(len(one), len(other))
        products[:n] -= one[:n] * other[:n]
        squares += (one[:n] @ one[:n] + other[:n] @ other[:n]) / 4
    # With inertia successive steps are alike, and only the scatter between blocks shows the error.
    in_blocks = [block.sum() for block in np.array_split(products, _BLOCKS)]
    inflation = max(1.0, np.std(in_blocks) * np.sqrt(_BLOCKS) / (np.linalg.norm(products) or 1))
    if products.sum() <= _NOTICEABLE * squares or not _stand_out(products, inflation):
        return
    option = checks.in_users_terms("exchange_every=", "--exchange-every ")
    every, phase = _cycle_of(products)
    if (is_swap := screened.tracks.is_swap) is not None:  # Those that were declared count too.
        declared = np.flatnonzero(is_swap[_frames_of(windows[0], screened)])[:2]
        every = int(np.gcd.reduce([every, *(declared - phase)]))
    when = f"every {every} frames" if every > 1 else "at any frame"
    yield Doubt(
        "undeclared_exchange",
        f"Neighbouring windows swap their positions {when}, as in replica exchange. Those steps "
        f"are no motion, so D and the rates are withheld. Give {option}{every}.",
    )


def _stand_out(products: np.ndarray, inflation: float) -> bool:
    """Whether the products add up to more than chance, in all or on one frame of a cycle."""
    if products.sum() > _SURE * inflation * np.linalg.norm(products):
        return True
    products = products[:_FRAMES_TRIED]
    for every in range(2, _CYCLES_TRIED + 1):
        phase = np.arange(len(products)) % every
        sums, squares = np.bincount(phase, products), np.bincount(phase, products**2)
        if np.any(sums > _SURE_IN_A_CYCLE * inflation * np.sqrt(squares)):
            return True
    return False


def _frames_of(window: Window, screened: Screened) -> np.ndarray:
    track = screened.tracks.track
    own = np.unique(track[window.pairs.first])
    ends = zip(np.searchsorted(track, own), np.searchsorted(track, own, "right"), strict=True)
    return np.concatenate([np.arange(*each) for each in ends])


def _moves_in(window: Window, screened: Screened) -> np.ndarray:
    """The step into each frame of a window, before any screening. It is 0 where there is none."""
    data, rows = screened.tracks, _frames_of(window, screened)
    moves = shortest(np.diff(data.frames[rows], prepend=np.nan), screened.period)
    if data.is_swap is not None:
        moves[data.is_swap[rows]] = 0
    longest = _STRAY * np.std(window.pairs.start)
    return np.clip(np.nan_to_num(moves), -longest, longest)


def _cycle_of(products: np.ndarray) -> tuple[int, int]:
    """The largest number of frames that parts the swaps, and their frame in that cycle."""
    times = np.argsort(-np.abs(products))[:_EVENTS]
    strongest = products[times]
    for every in range(min(_LONGEST_CYCLE, len(products) // _FEWEST_CYCLES), 1, -1):
        sums = np.bincount(times % every, strongest)
        if sums.max() > _ON_TIME * strongest.sum() > 0:
            return every, int(np.argmax(sums))
    return 1, 0
