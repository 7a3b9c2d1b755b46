"""Warnings of steps that are too long for a target, or for the room in front of it.

The bridge takes a target for a plane with open space before it, and the rule of a reactive wall
takes that wall for uniform. Both hold only if steps are short against what is really there. So
points of the target's rim are sought from around the starts, and chords are laid through them.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxmh._support.point_sample import sample_of
from jaxmh.ensemble.arrival import Arrival
from jaxmh.ensemble.hazards.probe import UNVISITED
from jaxmh.ensemble.hazards.target_view import N_POINTS, TargetViewer, View
from jaxmh.ensemble.hazards.transect import LINE_REACH
from jaxmh.ensemble.reaction import Reaction
from jaxmh.step.transition import Diffusion

# The least width in step lengths. At that, mean times in boxes, disks and balls were off by up to
# 4% for a target, and by 5% for a reactive wall.
FEWEST_STEPS, _FEWEST_STEPS_AT_A_WALL = 4, 6
SUGGESTED_STEPS = 12  # The suggested dt makes a width so many step lengths.

_N_CHORDS = 16
_ALONG = np.geomspace(1 / 64, 8, N_POINTS // _N_CHORDS // 2)  # A chord's samples, in step lengths.
_WIDEST_SEARCH = 1000  # In step lengths. The search starts at most so far from the starts.
_NEWTON_STEPS = 30  # From that far, each may only halve the distance to a small target.
_ON_THE_RIM = 1 / 256  # In step lengths.
_COMMON = 0.25  # What fewer of the chords than this share show is a corner, or a grazed edge.
# The bridge acts mostly about so many steps from the target. There the distance that it assumes
# may be off by this factor, which the round room of the least width stays within.
_BRIDGED, _MOST_DISTORTION = 0.5, 4 / 3
_FAR = 2.1  # In steps, and over the seeming way. A quadratic target seems up to twice as near.
_NEGLIGIBLE = 0.01  # A share of the paths.
_TARGET = "The target near x = {place} measures {size} across"
_WINDOW = "The absorbing window near x = {place} measures {size} across"
_ROOM = (
    "The room in front of the target near x = {place} measures {size} across, counting the way "
    "back from a wall"
)
_NO_DISTANCE = (
    "target does not change like a distance: its value over its slope, which the bridge takes for "
    "the way to it, is far from that way. So times of arrival are wrong. Write it as a distance, "
    "such as `1 - x`. For a threshold of something exponential, take the logarithm."
)


def target_warnings(
    diffusion: Diffusion, arrival: Arrival, starts: np.ndarray, params: Any, n_steps: int
) -> Iterator[str]:
    """Warn of a target or an absorbing window that is too narrow, or has too little room."""
    viewer, rng = TargetViewer(diffusion, arrival, starts[0], params), np.random.default_rng(0)
    is_reaction, dt = isinstance(arrival, Reaction), float(diffusion.dt)
    origins = sample_of(starts, N_POINTS).reshape(N_POINTS, -1)
    rim, false_arrivals = _find_rim(viewer, origins, n_steps, rng)
    if false_arrivals > _NEGLIGIBLE and not is_reaction:
        yield _NO_DISTANCE
    if not len(rim.x):
        return
    inside = _deepest_near(viewer, rim, rng)
    at_random = _one_step(rng.normal(size=rim.x.shape) * rim.steps, rim)
    across = _one_step(inside.slope * rim.steps**2, rim)
    across = np.where(np.isfinite(across), across, at_random)
    width, meets_wall = _chord(viewer, inside.x, across)
    if meets_wall.any():  # The target may be a patch that lies flat on that wall.
        flat = _one_step(at_random, rim._replace(inwards=across / _length(across)))
        width = np.where(meets_wall, np.minimum(width, _chord(viewer, inside.x, flat)[0]), width)
    # A slow reaction, which takes as long as diffusing over D / reactivity, hides the window's rim.
    hidden = np.nan_to_num(_length(across)[:, 0] / (2 * dt * rim.reactivity))
    outwards = rim.inwards if is_reaction else rim.slope * rim.steps**2
    outwards = outwards / _length(outwards / rim.steps)
    room = _room(viewer, rim.x, outwards, is_reaction)
    findings = (
        (room, room, outwards, _ROOM),
        (width + hidden, width, across, _WINDOW if is_reaction else _TARGET),
    )
    for judged, chords, direction, wording in findings:
        i = np.argsort(judged)[int(_COMMON * len(judged))]
        if judged[i] < (_FEWEST_STEPS_AT_A_WALL if is_reaction else FEWEST_STEPS):
            length, place = _length(direction)[i, 0], rim.x[i].reshape(starts.shape[1:])
            shorter = float(dt * (max(judged[i], _ALONG[0]) / SUGGESTED_STEPS) ** 2)
            yield _too_narrow(wording, place, chords[i] * length, length, shorter)
    if not is_reaction:
        near = viewer.at(rim.x + _BRIDGED * outwards)
        seeming = near.gap / _length(near.slope * rim.steps)[:, 0]
        if np.median(np.abs(np.log(seeming / _BRIDGED))) > math.log(_MOST_DISTORTION):
            yield _NO_DISTANCE


def _too_narrow(wording: str, place: np.ndarray, width: float, step: float, shorter: float) -> str:
    size = f"about {width:.1g}" if width else "next to nothing"
    remedy = "Let target be negative over a width of several steps."
    return (
        wording.format(place=np.array2string(place, precision=3), size=size)
        + f", and steps of {step:.2g} are too long for it. Times and shares of arrival are wrong. "
        + (f"Try dt = {shorter:.1g}." if width else remedy)
    )


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors.astype(float), axis=-1, keepdims=True)


def _one_step(directions: np.ndarray, at: View) -> np.ndarray:
    """Vectors that are one step long, along any wall. They are NaN where there is no such way."""
    along = directions - np.sum(directions * at.inwards, axis=1, keepdims=True) * at.inwards
    return along / _length(along / at.steps)


def _find_rim(
    viewer: TargetViewer, starts: np.ndarray, n_steps: int, rng: Any
) -> tuple[View, float]:
    """Search for the rim by Newton's method, from random points around the starts.

    Returns:
        A few points that paths can reach, on the target's rim or where a wall absorbs. And the
        rough share of paths that the bridge would end far from it, where it seems to be near.
    """
    at_starts = viewer.at(starts)
    steps = at_starts.steps.astype(float)
    spreads = min(math.sqrt(n_steps), _WIDEST_SEARCH) ** rng.random((N_POINTS, 1))
    view = first = viewer.at(starts + steps * spreads * rng.normal(size=starts.shape), mirrors=True)
    is_on_wall = np.any(view.inwards != 0, axis=1)
    # From within a target, the search would end in the corners of the room before it.
    is_sought = is_on_wall | (view.gap > 0)
    n_left = _NEWTON_STEPS
    while True:
        slope = view.slope * steps
        way = view.gap[:, None] / _length(slope)  # To the rim, in step lengths.
        is_found = is_on_wall & view.absorbs | (np.abs(way[:, 0]) < _ON_THE_RIM)
        is_found, goes_on = is_sought & is_found, is_sought & ~is_found & np.isfinite(way[:, 0])
        if (n_left := n_left - 1) < 0 or goes_on.sum() <= is_found.sum() / _N_CHORDS:
            break
        change = np.where(goes_on[:, None], way * slope / _length(slope) * steps, 0)
        view = viewer.at(view.x - change, wraps=False)
    from_start = _length((view.x - starts) / steps)[:, 0]
    carried = n_steps * _length(at_starts.advection / steps)[:, 0]
    is_found &= from_start < LINE_REACH * math.sqrt(n_steps) + carried
    # The model may jump at the rim, so it is looked up on the side from which the paths come.
    outwards = np.where(is_on_wall[:, None], 0, np.nan_to_num(slope / _length(slope))) * steps
    outside = viewer.at(view.x + 2 * _ON_THE_RIM * outwards)
    is_found &= (outside.log_density > at_starts.log_density - UNVISITED) & (view.reactivity > 0)
    rim = view._replace(steps=outside.steps).rows(np.flatnonzero(is_found)[:_N_CHORDS])
    return rim, _false_arrivals(at_starts, first, view, is_sought, n_steps)


def _false_arrivals(
    at_starts: View, first: View, last: View, is_sought: np.ndarray, n_steps: int
) -> float:
    """The rough share of paths that the bridge would end far from a target that only seems near.

    Each search for the rim began at `first`, and ended at `last`.
    """
    steps = at_starts.steps.astype(float)
    from_start, real_way = (_length((last.x - each.x) / steps)[:, 0] for each in (at_starts, first))
    seeming_way = first.gap / _length(first.slope * first.steps)[:, 0]
    is_false = is_sought & (real_way > np.maximum(_FAR, _FAR * seeming_way))
    is_false &= first.log_density > at_starts.log_density - UNVISITED
    chance = np.mean(np.where(is_false, np.exp(-2 * seeming_way**2), 0))
    return float(chance * min(n_steps, np.mean(from_start[is_false] ** 2))) if chance else 0.0


def _deepest_near(viewer: TargetViewer, rim: View, rng: Any) -> View:
    """Points a little inside the rim, where a chord does not merely graze an edge or a corner."""
    offsets = rng.normal(size=(N_POINTS // _N_CHORDS, rim.x.shape[1]))
    offsets[0] = 0  # A target that is far smaller than a step has only this point.
    view = viewer.at(rim.x[:, None] + offsets * rim.steps[:, None], wraps=False)
    deepest = np.argmin(np.where(view.absorbs, view.gap, np.inf), axis=1)
    return view.rows((np.arange(len(deepest)), deepest))


def _chord(viewer: TargetViewer, x: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The length in steps of the target's chord through each point, and whether it meets a wall.

    No step passes a wall or a mask behind the target, so a chord that ends on one is infinite.
    """
    offsets = np.array([_ALONG, -_ALONG])[:, None, :, None] * step[:, None]
    view = viewer.at(np.nan_to_num(x[:, None] + offsets), wraps=False)
    leaves = _until(~view.absorbs & (view.log_density > -np.inf))
    length = np.where(np.isfinite(step).all(axis=1), leaves.sum(axis=0), np.inf)
    return length, np.any(_until(view.is_outside) < np.minimum(leaves, 1), axis=0)


def _room(viewer: TargetViewer, x: np.ndarray, step: np.ndarray, is_reaction: bool) -> np.ndarray:
    """The way in steps from each point back to the target: straight on, or off a wall or a mask."""
    view = viewer.at(x[:, None] + _ALONG[:, None] * step[:, None])
    is_blocked = view.is_outside | (view.log_density == -np.inf)
    absorbs = view.absorbs & (is_blocked | (not is_reaction))
    return np.minimum(_until(absorbs), 2 * _until(is_blocked))


def _until(happens: np.ndarray) -> np.ndarray:
    """Where along a chord something first happens: 0 at its first sample, or else infinity."""
    middles = np.append(0, np.sqrt(_ALONG[1:] * _ALONG[:-1]))
    return np.where(happens.any(axis=-1), middles[happens.argmax(axis=-1)], np.inf)
