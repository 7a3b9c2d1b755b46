"""The steps that are no motion: errors of tracking, and crossings of an undeclared seam."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxmh._support import checks
from jaxmh.calibrate.data.transitions import Pairs, Transitions, shortest
from jaxmh.calibrate.doubts import Doubt

SPILL = 0.05  # Of the period: how far wrapped positions may lie outside a box that fluctuates.

# A step is an outlier if it is so many times the 99th percentile, or the next shorter step.
_FAR_LONGER = 30
_TAIL_GAP = 5  # The longest 1% of a diffusion's steps lie far closer together than this ratio.
_FEWEST_FOR_GAPS = 20  # Among fewer steps, such ratios arise by chance.
_SEAM_REACH = 4  # In mean steps: 99% of the steps across a seam are shorter.
# A seam is assumed if this share of the steps over half the range go from end to end. Hops between
# metastable states would end anywhere.
_SEAM_SHARE = 0.6
# Of two successive steps of a diffusion and their sum, the shortest is over this share of the
# longest in four cases of five.
_COMPARABLE = 0.1
# Long steps are motion if so many of them, and such a share, are followed by a comparable one.
_FEWEST_SUSTAINED, _SUSTAINED_SHARE = 5, 0.25


def axes_of(pairs: Pairs, period: Any) -> Iterator[tuple[Pairs, float]]:
    """The pairs along each axis, with its period or 0."""
    starts, ends = (np.atleast_2d(x.T) for x in (pairs.start, pairs.end))
    periods = np.broadcast_to(0.0 if period is None else period, len(starts))
    for start, end, own_period in zip(starts, ends, periods, strict=True):
        yield pairs._replace(start=start, end=end), float(own_period)


def without_outliers(data: Transitions, pairs: Pairs, period: Any) -> tuple[Pairs, list[Doubt]]:
    """The pairs without the lone steps that are far longer than the rest, or that cross a seam."""
    is_stray, is_crossing = np.zeros((2, len(pairs.start)), bool)
    for axis, own_period in axes_of(pairs, period) if data.screen else ():
        strays = _strays(data, axis, own_period)
        crossings = _seam_crossings(axis, strays)
        if own_period and crossings.any():
            _check_width_of_seam(axis.take(~strays), own_period)
        is_stray |= strays
        is_crossing |= crossings & (not own_period)
    doubts = left_out(data, pairs.weight[is_stray & ~is_crossing].sum())
    if is_crossing.any():
        message = (
            f"{pairs.weight[is_crossing].sum():.0f} steps cross a periodic seam that the domain "
            "does not have, and were left out. Make that axis of the domain periodic."
        )
        doubts.append(Doubt("undeclared_seam", message))
    return pairs.take(~(is_stray | is_crossing)) if doubts else pairs, doubts


def left_out(data: Transitions, count: float) -> list[Doubt]:
    """The doubt that so many steps were left out for their length, if any were."""
    keep = checks.in_users_terms("pass screen=False to transitions", "give --no-screen")
    remedy = f": then {keep}" if data.has_frames and data.screen else ""
    message = (
        f"{count:.0f} steps are far longer than the others, and were left out. They may be errors "
        f"of tracking, or a rare and much faster motion{remedy}."
    )
    return [Doubt("steps_left_out", message)] if count else []


def is_sustained(data: Transitions, axis: Pairs, period: Any, is_long: np.ndarray) -> bool:
    """Whether these long steps are the motion of a fast phase.

    A wrong link makes one long step among short ones, and a stray position makes two that cancel.
    A particle that is really fast goes on with a step that is about as long, in any direction.
    """
    if not data.has_frames:
        return False
    long = axis.take(is_long)
    later = axis.take(np.searchsorted(axis.first, long.last).clip(max=len(axis.first) - 1))
    first, second = long.moves(period), later.moves(period)
    sizes = np.abs([first, second, shortest(first + second, period)])
    goes_on = (later.first == long.last) & (sizes.min(axis=0) > _COMPARABLE * sizes.max(axis=0))
    lag = np.min(axis.last - axis.first)  # Transitions that overlap show one event so many times.
    return bool(goes_on.sum() >= max(_FEWEST_SUSTAINED * lag, _SUSTAINED_SHARE * len(goes_on)))


def _strays(data: Transitions, axis: Pairs, period: float) -> np.ndarray:
    if not data.has_frames:  # Bins hold no stray value.
        return np.zeros(len(axis.start), bool)
    moves = axis.end - axis.start
    # Wrapping must not turn a stray value, many periods away, into a plausible step.
    size = np.abs(np.where(np.abs(moves) > 1.5 * period, moves, shortest(moves, period)))
    size = size / data.stretches(axis)
    strays, peers = size > 0, size > 0
    while True:
        before, strays = strays, strays & (size > _longest_ordinary_step(size[peers]))
        # If these and their like are a fast phase, that has its own longest ordinary step.
        peers = size > np.min(size[strays], initial=np.inf) / _TAIL_GAP
        if strays.sum() in (0, before.sum()) or not is_sustained(data, axis, period, peers):
            break
    if strays.any():  # A run of one stray value, such as -9999, makes steps of no length.
        usual = axis.start[~strays & (size > 0)]
        strays |= (size == 0) & ((axis.start < usual.min()) | (axis.start > usual.max()))
    return strays


def _longest_ordinary_step(sizes: np.ndarray) -> float:
    """The size above which a step is an outlier, found from gaps among the longest steps."""
    n = len(sizes)
    if n < _FEWEST_FOR_GAPS:
        return _FAR_LONGER * float(np.median(sizes)) if n else np.inf
    longest = np.sort(np.partition(sizes, 3 * n // 4)[3 * n // 4 :])
    ratio, n_longer = longest[1:] / longest[:-1], np.arange(len(longest) - 1, 0, -1)
    is_gap = (ratio > _FAR_LONGER) | (ratio > _TAIL_GAP) & (n_longer <= max(2, n / 100))
    return float(np.min(longest[:-1][is_gap], initial=_FAR_LONGER * longest[-1 - n // 100]))


def _seam_crossings(axis: Pairs, strays: np.ndarray) -> np.ndarray:
    """The steps from one end of the range to the other, if nearly all long steps are such."""
    size = np.abs(axis.end - axis.start)
    low = min(axis.start[~strays].min(), axis.end[~strays].min())
    span = max(axis.start[~strays].max(), axis.end[~strays].max()) - low
    is_short = size <= span / 2
    if is_short.all() or not is_short.any():
        return np.zeros_like(is_short)
    reach = _SEAM_REACH * np.average(size[is_short], weights=axis.weight[is_short])
    is_long = ~is_short & (size <= span + reach)
    crosses = is_long & (size > span - reach)
    # Between walls longer steps are always rarer, while a seam makes a second peak. Where a step
    # spans much of the range, that peak must stand clear of chance.
    middling, longest = np.histogram(size, span * np.array([0.4, 0.7, 1.3]), weights=axis.weight)[0]
    has_peak = longest - middling > (0 if reach < span / 4 else 3 * np.sqrt(longest + middling))
    are_most = axis.weight[crosses].sum() > _SEAM_SHARE * axis.weight[is_long].sum()
    return crosses & has_peak & are_most


def _check_width_of_seam(axis: Pairs, period: float) -> None:
    """Raise if the data wrap around at a range that differs from the stated period."""
    span = float(np.ptp(axis.start))
    step = np.average(np.abs(axis.moves(period)), weights=axis.weight)
    if abs(shortest(np.array(span), period)) > SPILL * period + step:
        raise ValueError(
            f"The data jump across a range of {span:.4g}, as if that were their period, but the "
            f"period is given as {period:g}."
        )


def refuse_undeclared_seam(data: Transitions, pairs: Pairs) -> None:
    """Refuse a line that was wrapped into a period which nobody stated."""
    crossings = pairs.weight[_seam_crossings(pairs, _strays(data, pairs, 0.0))].sum()
    if crossings and data.screen:
        raise ValueError(
            f"{crossings:g} steps jump from one end of the range to the other, as an angle or a "
            "periodic box makes them. Give the period."
        )
