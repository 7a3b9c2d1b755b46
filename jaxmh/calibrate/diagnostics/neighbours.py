"""Whether neighbouring windows agree about F where they overlap, as they do if their springs hold.

F cancels from the ratio of two windows' densities. So the log-odds that a frame at x is from the
second is the difference of their biases, plus a constant. Any further slope, which a logistic
regression finds, is a force that the stated biases leave out.
"""

import enum
import itertools
from typing import NamedTuple

import numpy as np

from jaxmh.calibrate.data.bias import Window
from jaxmh.calibrate.diagnostics.correlations import Moments
from jaxmh.calibrate.doubts import Doubt

_MOST_FRAMES = 2**13  # Of each window.
_BATCHES = 24  # Stretches of each window's run, whose scatter gives the errors.
_FEWEST_SHARED = 10  # Independent frames in an overlap. With fewer, the error is itself unsure.
_NEWTON_STEPS = 30
_FALSE_ALARMS = 0.005  # The share of healthy sets of windows that may draw the doubt.
_NEGLIGIBLE = 0.25  # In kT, from one window to the next.
_NEGLIGIBLE_FACTOR = 0.02  # On all springs. Its effect adds up from window to window.
_ALIKE = 0.01  # Stiffnesses that differ by a smaller share may do so by rounding alone.
_SHORTEST_TRACK = 20  # In relaxation times. Shorter tracks need not have reached equilibrium.


class _Kind(enum.Enum):
    ONE_WINDOW = enum.auto()  # A uniform force, as from a wrong centre, or a factor on its bias.
    ALL_SHIFTED = enum.auto()  # The centres and the positions have different origins.
    ALL_SCALED = enum.auto()  # A factor on all biases, as from a wrong temperature.


class _Overlap(NamedTuple):
    windows: tuple[int, int]
    spacing: float  # Between their means.
    forces: np.ndarray  # The mean force of each one's bias, where they overlap.
    stiffnesses: np.ndarray  # The curvature of each one's bias there.
    mismatch: float  # The force that the second has beyond its bias, less that of the first.
    errors: np.ndarray  # What each batch adds to the mismatch by chance: `(2, batches)`.


def doubts(windows: list[Window], moments: Moments, lag: int, period: float) -> list[Doubt]:
    """A doubt if a mistake in one spring, or in all alike, surely explains a disagreement."""
    from scipy import special

    overlaps = _overlaps(windows, moments, lag, period)
    if not overlaps:
        return []
    by_kind = _mistakes(overlaps, len(windows))
    mistakes = np.vstack([rows for _, rows in by_kind])
    kinds = [(kind, row) for kind, rows in by_kind for row in range(len(rows))]
    errors = np.zeros((len(overlaps), len(windows), _BATCHES))
    for own, overlap in zip(errors, overlaps, strict=True):
        own[list(overlap.windows)] = overlap.errors
    errors = errors.reshape(len(overlaps), -1)

    weights = mistakes / np.sum(errors**2, axis=1)
    with np.errstate(invalid="ignore"):  # Some mistakes would show in no overlap.
        weights /= np.sum(weights * mistakes, axis=1, keepdims=True)
        size = weights @ [overlap.mismatch for overlap in overlaps]
        stderr = np.linalg.norm(weights @ errors, axis=1)
    best = int(np.argmax(np.nan_to_num(np.abs(size) / stderr)))
    size, stderr = size[best], stderr[best]
    sure = -special.stdtrit(2 * (_BATCHES - 1), _FALSE_ALARMS / 2 / len(mistakes))
    if not abs(size) > sure * stderr:
        return []
    lever = np.abs(mistakes[best] * [overlap.spacing for overlap in overlaps]).max()
    kind, window = kinds[best]
    if abs(size) < (_NEGLIGIBLE_FACTOR if kind is _Kind.ALL_SCALED else _NEGLIGIBLE / lever):
        return []
    if kind is _Kind.ALL_SCALED:
        finding = (
            f"Neighbouring windows agree about F only if all springs are {1 + size:.3g} +- "
            f"{stderr:.2g} times as stiff as those given. Check their constants, and the "
            "temperature."
        )
    elif kind is _Kind.ALL_SHIFTED:
        finding = (
            f"Neighbouring windows agree about F only if all centres are moved by {size:.3g} +- "
            f"{stderr:.2g}. Check that the centres and the positions have the same origin."
        )
    else:
        finding = (
            f"The {windows[window].name()} disagrees with its neighbours about the "
            f"rise of F between them, by {abs(size) * lever:.2f} +- {stderr * lever:.2g} kT. Check "
            "its centre, constant and file, and then theirs: only the worst window is named. If "
            "all are right, a window has not reached equilibrium."
        )
    consequence = "No error covers this, and it can look like a memory of the motion."
    return [Doubt("windows_disagree", f"{finding} {consequence}")]


def _mistakes(overlaps: list[_Overlap], n_windows: int) -> list[tuple[_Kind, np.ndarray]]:
    """The mismatch in each overlap that a unit of each mistake would make.

    A mistake in one window has a row for each window, and a mistake in all has a single row.
    """
    pushed, scaled = np.zeros((2, n_windows, len(overlaps)))
    for i, overlap in enumerate(overlaps):
        both = list(overlap.windows)
        pushed[both, i], scaled[both, i] = [-1, 1], overlap.forces * [-1, 1]
    first, second = np.transpose([overlap.stiffnesses for overlap in overlaps])
    shifted = np.where(np.isclose(first, second, rtol=_ALIKE, atol=0), 0, second - first)
    return [
        (_Kind.ONE_WINDOW, pushed),
        (_Kind.ONE_WINDOW, scaled),
        (_Kind.ALL_SHIFTED, shifted[None]),
        (_Kind.ALL_SCALED, scaled.sum(axis=0)[None]),
    ]


def _overlaps(windows: list[Window], moments: Moments, lag: int, period: float) -> list[_Overlap]:
    """The overlaps of each window in equilibrium with the next, where there is enough of one."""
    n_relaxations = moments.n_steps * (1 - moments.correlation) / lag
    n_tracks = np.array([len(np.unique(window.pairs.piece)) for window in windows])
    is_used = moments.is_settled(lag, period) & (n_relaxations > _SHORTEST_TRACK * n_tracks)
    order = [int(i) for i in np.argsort(moments.mean) if is_used[i]]
    links = [(a, b, 0.0) for a, b in itertools.pairwise(order)]
    if period and len(order) > 2:
        links.append((order[-1], order[0], period))
    found = (_overlap(windows, (a, b), shift, n_relaxations[[a, b]] / 2) for a, b, shift in links)
    return [overlap for overlap in found if overlap is not None]


def _overlap(
    windows: list[Window], both: tuple[int, int], shift: float, n_independent: np.ndarray
) -> _Overlap | None:
    """Regress on x which of the two windows a frame is from. The second is moved by `shift`."""
    from scipy import special

    first, second = (windows[i] for i in both)
    own = first.pairs.thinned(_MOST_FRAMES).start, second.pairs.thinned(_MOST_FRAMES).start + shift
    x, counts = np.concatenate(own), np.array([len(each) for each in own])
    label, width = np.repeat([0, 1], counts), float(np.std(x))
    offset = first.energy(x) - second.energy(x)
    if not np.isfinite(offset).all():  # A hard wall of one cuts into the other.
        return None
    design = np.column_stack([np.ones(len(x)), (x - x.mean()) / width])
    # The search starts near the log-odds of two normal densities, however wrong the biases are.
    spacing = float(own[1].mean() - own[0].mean())
    normal = spacing * (2 * x - own[0].mean() - own[1].mean()) / (own[0].var() + own[1].var())
    theta = np.linalg.lstsq(design, normal - offset, rcond=None)[0]
    for _ in range(_NEWTON_STEPS):
        chance = special.expit(offset + design @ theta)
        sharing = chance * (1 - chance)
        influence = np.linalg.pinv(design.T * sharing @ design) @ design.T * (label - chance)
        step = influence.sum(axis=1)
        theta += step / max(1, np.abs(step).max() / 2)  # A long step could overshoot.
        if np.abs(step).max() < 1e-3:
            break
    else:
        return None  # The frames of the two do not mix.
    if sharing @ np.minimum(n_independent / counts, 1)[label] < _FEWEST_SHARED:
        return None
    errors = [
        [batch.sum() for batch in np.array_split(part - part.mean(), _BATCHES)]
        for part in np.split(influence[1] / width, counts[:1])
    ]
    place = np.array([np.average(x, weights=sharing)])
    return _Overlap(
        both,
        abs(spacing),
        np.concatenate([window.force(place, width / 4) for window in (first, second)]),
        np.concatenate([window.stiffness(place, width / 4) for window in (first, second)]),
        theta[1] / width,
        np.array(errors) * (_BATCHES / (_BATCHES - 1)) ** 0.5,
    )
