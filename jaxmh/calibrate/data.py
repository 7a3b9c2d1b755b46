"""What a fit sees: where each path was, and where it was one lag later."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jaxmh._support import checks

MAX_BINS = 1000

_BLOCKS = 40  # The data are dealt into so many blocks, for errors and for holding out.
_STRETCHES = 8  # Each block gets so many stretches, so that all see the whole range of x.


class Pairs(NamedTuple):
    start: np.ndarray
    end: np.ndarray
    weight: np.ndarray  # How often the pair was seen.
    block: np.ndarray  # Blocks are taken to be independent of each other.
    piece: np.ndarray  # The unbroken piece of track, or the replica.


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Transitions:
    """The data of a fit, from `transitions`, `transitions_from_counts` or `io.read_counts`.

    Attributes:
        lag_time: The time from the start of a transition to its end.
        lag: That time in frames.
        period: The period of the coordinate, or `None`.
    """

    lag_time: float
    lag: int
    period: float | None
    _frames: np.ndarray | None = dataclasses.field(default=None, repr=False)  # NaN ends a track.
    _counts: np.ndarray | None = dataclasses.field(default=None, repr=False)
    _edges: np.ndarray | None = dataclasses.field(default=None, repr=False)


def transitions(
    tracks: ArrayLike | Sequence[ArrayLike], *, dt: float, lag: int = 1, period: float | None = None
) -> Transitions:
    """Every pair of frames that lie `lag` apart in one track, with no gap between them.

    Args:
        tracks: One track `(frames,)`; an array `(tracks, frames)` or `(tracks, frames, dim)`, as
            `simulate` saves it; or a list of tracks of any lengths. NaN is a gap.
        dt: The time between frames.
        lag: The lag in frames.
        period: The period of a scalar coordinate, wrapped or not. A model's periodic `Box` does
            the same.

    Example:
        >>> jaxmh.calibrate.transitions([[0.0, 0.1, 0.3], [5.0, 4.8, 4.9, 5.1]], dt=0.5, lag=2)
        Transitions(lag_time=1.0, lag=2, period=None)
    """
    dt, lag = checks.positive("dt", dt), checks.count("lag", lag, least=1)
    given: Any = tracks
    if isinstance(given, list | tuple) and len(given) and np.ndim(given[0]) > 0:
        groups = [checks.real("tracks", track)[None] for track in given]
    else:
        array = checks.real("tracks", given)
        groups = [array[None] if array.ndim == 1 else array]
    if len({group.shape[2:] for group in groups}) > 1 or not 2 <= groups[0].ndim <= 3:
        shapes = sorted({group.shape[1:] for group in groups})[:4]
        raise ValueError(f"Each track must be (frames,), or each (frames, dim), not {shapes}.")
    point = groups[0].shape[2:]
    ended = [np.concatenate([g, np.full((len(g), 1, *point), np.nan)], axis=1) for g in groups]
    frames = np.concatenate([group.reshape(-1, *point) for group in ended])
    if np.isinf(frames).any():
        raise ValueError("tracks holds an infinite position. Mark a missing frame with NaN.")
    if period is not None and point:
        raise ValueError("period is for a scalar x. For more axes, give the model a periodic Box.")
    period = None if period is None else checks.positive("period", period)
    if not len(_starts(frames, lag)[0]):
        raise ValueError(
            f"No track has {lag + 1} frames in a row, as lag = {lag} needs. Lower it; and pass one "
            "track of shape (frames, dim) as [track]."
        )
    return Transitions(lag_time=dt * lag, lag=lag, period=period, _frames=frames)


def transitions_from_counts(
    counts: ArrayLike, edges: ArrayLike, *, dt: float, lag: int = 1, periodic: bool = False
) -> Transitions:
    """Transitions that are already counted, in equal bins.

    Args:
        counts: `counts[end, start]`, or a stack of such matrices from independent replicas. Their
            scatter then enters the errors.
        edges: The edges of the bins, 1,000 at most.
        dt: The time between the starts of two counted windows.
        lag: The length of a window, in units of `dt`. Above 1, windows overlap.
        periodic: Whether the bins cover one period. If not, the outer edges reflect.
    """
    dt, lag = checks.positive("dt", dt), checks.count("lag", lag, least=1)
    stack, bins = checks.real("counts", counts), checks.real("edges", edges)
    n = bins.size - 1
    if not 3 <= n <= MAX_BINS:
        raise ValueError(f"There are {n} bins, but a fit takes 3 to {MAX_BINS}. Merge some.")
    if bins.ndim != 1 or stack.ndim not in (2, 3) or stack.shape[-2:] != (n, n):
        raise ValueError(f"counts has shape {stack.shape}, but {n + 1} edges need ({n}, {n}).")
    even = np.linspace(bins[0], bins[-1], n + 1) if np.isfinite(bins).all() else np.nan * bins
    if not np.abs(bins - even).max() < 0.02 * (even[1] - even[0]):
        raise ValueError("edges must rise in equal steps.")
    stack = stack.reshape(-1, n, n)
    if not (np.all((stack >= 0) & (stack < np.inf)) and stack.any(axis=(1, 2)).all()):
        raise ValueError("counts must be finite, not negative, and not all 0.")
    period = float(bins[-1] - bins[0]) if periodic else None
    return Transitions(lag_time=dt * lag, lag=lag, period=period, _counts=stack, _edges=even)


def check_data(data: Any) -> None:
    if not isinstance(data, Transitions):
        raise TypeError(
            f"data must come from calibrate.transitions, not be a {type(data).__name__}."
        )


def _starts(frames: np.ndarray, lag: int) -> tuple[np.ndarray, np.ndarray]:
    """The frames at which a pair starts, and the unbroken piece of track that holds each."""
    missing = np.asarray(np.isnan(frames).reshape(len(frames), -1).any(axis=1))
    piece = np.cumsum(missing, dtype=np.int32)
    first = np.flatnonzero((piece[:-lag] == piece[lag:]) & ~missing[:-lag])
    return first, piece[first]


def pairs(data: Transitions, lag: int | None = None) -> Pairs:
    """Counted ones lie at the centres of their bins."""
    if data._counts is not None and data._edges is not None:
        replica, end, start = found = np.nonzero(data._counts)
        centres = (data._edges[1:] + data._edges[:-1]) / 2
        return Pairs(centres[start], centres[end], data._counts[found], replica, replica)
    assert data._frames is not None
    lag = lag or data.lag
    first, piece = _starts(data._frames, lag)
    n, piece = len(first), np.cumsum(np.diff(piece, prepend=piece[:1]) > 0, dtype=np.int32)
    if n and np.bincount(piece).max() <= 2 * n / _BLOCKS:
        unit = piece  # Whole tracks, which may differ from each other.
    else:
        unit = np.arange(n, dtype=np.int32) // max(10 * lag, -(-n // (_BLOCKS * _STRETCHES)))
    weight = np.broadcast_to(1.0, n)
    return Pairs(data._frames[first], data._frames[first + lag], weight, unit % _BLOCKS, piece)


def shortest(moves: np.ndarray, period: Any) -> np.ndarray:
    """Displacements by the shorter way round. A period of `None` or 0 leaves an axis alone."""
    if period is None or not np.any(period):
        return moves
    return moves - period * np.round(moves / np.where(period, period, 1))
