"""A force that was recorded at every frame, split into a function of x and a part that is uniform.

    f = g(x) + a(t)

A moving spring has `g = -k x`, and a converged adaptive bias has a = 0. Only g changes as the path
moves within a step. It is found from how f changes with x from each frame to the next, and may
differ between tracks and between epochs of a run.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxmh.calibrate.data.changes import curve_of_changes
from jaxmh.calibrate.data.transitions import Pairs, Tracked, shortest
from jaxmh.calibrate.doubts import Doubt

_MOST_PIECES = 256  # The most linear pieces that g may have.
_STEPS_IN_A_PIECE = 100  # With fewer, g would follow the chance changes of a.
_STIFFNESS = 1e-3  # Of g, against the weight of one step that spans a piece.
# A g is accepted only if it leaves less than this share of the variance of the changes of f from
# frame to frame.
_EXPLAINED = 0.5
_ROUNDING = 1e-6  # A spring that leaves less than this share is exact but for the printed digits.
_SPRING_LIKE = 0.01  # A force is taken for a spring if a linear g leaves less than this share.
_NO_CHANGE = 0.01  # If a changes by less between frames, in kT per step length, one g is enough.
# Steps are divided into epochs only if that cuts the unexplained sum of squares to this share.
_WORTH_DIVIDING = 0.85
_MOST_HALVINGS, _MOST_TRACKS = 5, 200  # These limit the search for them.
_GROUP_WIDTH = 0.5  # The range of a within one group, in kT per step length. It raises D by 0.5%.
# The most that a may change within a step, in the same unit. Random changes of this size raise D by
# about 1%.
_MOST_CHANGE = 0.3
# The largest standard deviation of a step, as a share of the period. Half the period is then four
# standard deviations, so steps hardly ever go the other way round.
_LONGEST_STEP = 1 / 8
_MOST_GROUPS = 2000  # In one epoch. If a has a wider range, the groups are made wider.


class Split(NamedTuple):
    """The part g(x) of a recorded force, which is linear between equally spaced knots.

    On a ring g is periodic, apart from a steady `rise` over each period, as for a spring.
    """

    knots: np.ndarray
    values: np.ndarray
    period: float

    @property
    def rise(self) -> float:
        return float(self.values[-1] - self.values[0])

    def force(self, x: np.ndarray) -> np.ndarray:
        """g at x. Beyond the knots it continues with its mean slope, as a spring does."""
        trend = self.rise / np.ptp(self.knots)
        rest = self.values - trend * self.knots
        return trend * x + np.interp(x, self.knots, rest, period=self.period or None)

    def energy(self, x: np.ndarray) -> np.ndarray:
        """Minus the integral of g from the first knot."""
        piece, first = np.diff(self.knots)[0], self.knots[0]
        low, high = (np.floor((end - first) / piece) for end in (x.min(), x.max()))
        knots = first + piece * np.arange(min(low, 0), max(high, 0) + 1)
        force = self.force(knots)
        work = np.append(0, np.cumsum(force[1:] + force[:-1])) * piece / 2
        i = np.floor((x - first) / piece).astype(int) - int(min(low, 0))
        inside = (x - knots[i]) * (force[i] + self.force(x)) / 2
        return work[-int(min(low, 0))] - work[i] - inside


class Epoch(NamedTuple):
    """Steps that share one g."""

    members: np.ndarray  # Their places among the pairs.
    split: Split
    unexplained: float  # The summed squares of the changes of a from frame to frame.


def _epoch(data: Tracked, pairs: Pairs, members: np.ndarray, period: float) -> Epoch:
    """Fit one g to these steps: zero, a spring or a curve, whichever is the simplest that fits."""
    force: Any = data.force
    start, first = pairs.start[members], pairs.first[members]
    move = shortest(data.frames[first + 1] - data.frames[first], period)
    change = force[first + 1] - force[first]
    ends = start.min() + np.array([0, period or np.ptp(start) or 1.0])
    slope = stiffness(move[:, None], change[:, None])[0, 0]
    best, left = Split(ends, slope * ends, period), np.var(change - slope * move)
    if left > _ROUNDING * np.var(change):
        n_pieces = int(np.clip(len(start) // _STEPS_IN_A_PIECE, 1, _MOST_PIECES))
        knots = np.linspace(ends[0], ends[1], n_pieces + 1)
        fitted = curve_of_changes(knots, (start, start + move, change), period, 1, _STIFFNESS)
        curve = Split(knots, fitted(knots), period)
        rest = np.var(change - (curve.force(start + move) - curve.force(start)))
        best, left = (curve, rest) if rest < _EXPLAINED * left else (best, left)
    return Epoch(members, best, float(left) * len(members))


def epochs(data: Tracked, pairs: Pairs, period: float) -> list[Epoch]:
    """Divide the steps, by track or by time, for as long as separate g's fit much better."""
    track, step = data.track[pairs.first], np.std(pairs.moves(period))
    time = pairs.first - np.searchsorted(data.track, track)

    def divided(whole: Epoch, depth: int) -> list[Epoch]:
        members = whole.members
        if depth == 0 or whole.unexplained * step**2 < _NO_CHANGE**2 * len(members):
            return [whole]
        options = [[whole]]
        for label in (time[members] > np.median(time[members]), track[members]):
            parts = [members[label == each] for each in np.unique(label)[: _MOST_TRACKS + 1]]
            if 1 < len(parts) <= _MOST_TRACKS and min(map(len, parts)) >= _STEPS_IN_A_PIECE:
                options.append([_epoch(data, pairs, part, period) for part in parts])
        best = min(options, key=lambda option: sum(each.unexplained for each in option))
        if sum(each.unexplained for each in best) > _WORTH_DIVIDING * whole.unexplained:
            return [whole]
        return [epoch for each in best for epoch in divided(each, depth - 1)]

    return divided(_epoch(data, pairs, np.arange(len(track)), period), _MOST_HALVINGS)


def stiffness(moves: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """The matrix `d force / d x` of a spring, or 0 if the moves do not explain the changes."""
    moves, changes = (each - each.mean(axis=0, keepdims=True) for each in (moves, changes))
    slopes = np.linalg.lstsq(moves, changes)[0]
    is_real = np.var(changes - moves @ slopes) < _EXPLAINED * np.var(changes)
    return (slopes + slopes.T) / 2 * is_real


def _uniform_part(data: Tracked, pairs: Pairs, epoch: Epoch) -> np.ndarray:
    """a at the start and at the end of each of the epoch's pairs, as two rows."""
    force: Any = data.force
    own = pairs.take(epoch.members)
    end = own.start + own.moves(epoch.split.period)
    return force[np.stack([own.first, own.last])] - epoch.split.force(np.stack([own.start, end]))


def groups(
    data: Tracked, pairs: Pairs, period: float
) -> tuple[np.ndarray, list[Callable[[np.ndarray], np.ndarray]]]:
    """Group the pairs that share an epoch and about one value of a, so each acts as a window.

    Returns:
        The group of each pair, and for each group the energy of its bias as a function of x.
    """
    labels, energies = np.zeros(len(pairs.start), int), []
    step = np.std(pairs.moves(period))
    for epoch in epochs(data, pairs, period):
        uniform = _uniform_part(data, pairs, epoch).mean(axis=0)
        width = max(_GROUP_WIDTH / step, np.ptp(uniform) / _MOST_GROUPS)
        label = np.unique(np.round((uniform - np.median(uniform)) / width), return_inverse=True)[1]
        labels[epoch.members] = len(energies) + label
        sums = (np.bincount(label, each) for each in (uniform, pairs.start[epoch.members]))
        each = zip(*(total / np.bincount(label) for total in sums), strict=True)
        energies += [functools.partial(_energy, epoch.split, *means) for means in each]
    return labels, energies


def _energy(split: Split, uniform: float, place: float, x: np.ndarray) -> np.ndarray:
    """The energy of the force `g(x) + uniform`, for a group whose mean position is `place`."""
    if split.period and split.rise:  # A spring's group lies in one period, and x may not.
        x = x - split.period * np.round((np.median(x) - place) / split.period)
    return split.energy(x) - uniform * x


def linear_part(data: Tracked, pairs: Pairs, period: Any) -> tuple[np.ndarray, np.ndarray]:
    """Fit a spring to the force, in any dimension.

    Returns:
        The matrix `d force / d x`, and the change of force in each step that it does not explain.
    """
    assert data.force is not None
    force, frames = (each.reshape(len(each), -1) for each in (data.force, data.frames))

    def changes(last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moves = shortest(frames[last] - frames[pairs.first], period)
        return moves, force[last] - force[pairs.first]

    slope, (moves, change) = stiffness(*changes(pairs.first + 1)), changes(pairs.last)
    return slope, change - moves @ slope


def is_valid(data: Tracked, pairs: Pairs, period: Any) -> bool:
    """Whether a changes little within a step, and steps are short against the period."""
    if pairs.start.ndim > 1:
        change = linear_part(data, pairs, period)[1]
    else:
        uniform = [_uniform_part(data, pairs, epoch) for epoch in epochs(data, pairs, period)]
        change = np.diff(np.hstack(uniform), axis=0)[0]
    step = np.std(pairs.moves(period), axis=0)
    is_short = np.all((period == 0) | (step < _LONGEST_STEP * period))
    return bool(is_short and np.sqrt(np.mean((step * change) ** 2)) < _MOST_CHANGE)


def doubts(data: Tracked, pairs: Pairs, period: Any) -> Iterator[Doubt]:
    """Why the recorded force would bias a fit."""
    (slope, rest), moves = linear_part(data, pairs, period), pairs.moves(period)
    if np.trace(slope) > 0 and np.var(rest) < _SPRING_LIKE * np.trace(slope) ** 2 * np.var(moves):
        yield Doubt(
            "force_sign",
            "The force rises with x, like that of a spring with the wrong sign. It must be "
            "-dU/dx, which pulls towards the spring's centre.",
        )
    if not is_valid(data, pairs, period):
        yield Doubt(
            "changing_force",
            "The force changes too much within one lag, and not as a function of x alone, or steps "
            "span much of the period. So D and F are biased. Use a shorter lag, save frames more "
            "often, or leave out the frames in which an adaptive bias was still changing.",
        )
