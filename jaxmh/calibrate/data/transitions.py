"""What a fit sees: where each path was, and where it was one lag later."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from jaxmh.calibrate.doubts import Doubt

MOST_MISSED = 4  # Frames in a row. After more, a tracker may well have found another particle.

BLOCKS = 100  # The scatter between so many blocks gives an error to 7%.
_LAGS_IN_A_BLOCK = 10  # At least, so that the transitions of two blocks hardly overlap.
_MANY_TRACKS = 15  # With so many, a block holds whole tracks, which may differ from each other.
# Each umbrella window is cut into so many blocks. The fit adapts to each window, so the scatter
# between whole windows would understate the errors.
_BLOCKS_IN_A_WINDOW = 25
# Windows that swap depend on each other, so a block holds the same stretch of time in all of them.
_BLOCKS_UNDER_EXCHANGE = (10, 50)


def has_position(frames: np.ndarray) -> np.ndarray:
    """Which frames have a value on every axis."""
    return ~np.asarray(np.isnan(frames).reshape(len(frames), -1).any(axis=1))


class Pairs(NamedTuple):
    """The start and end of every transition, with one row for each.

    Positions are `(pairs,)` on a line, and `(pairs, dim)` in two dimensions or more.
    """

    start: np.ndarray
    end: np.ndarray
    weight: np.ndarray  # How often the pair was seen.
    block: np.ndarray  # Blocks are taken to be independent of each other.
    piece: np.ndarray  # The unbroken piece of track, or the replica.
    first: np.ndarray  # The frames, or the bins, of the start
    last: np.ndarray  # and of the end.

    def take(self, index: Any) -> "Pairs":
        return Pairs(*(column[index] for column in self))

    def thinned(self, most: int) -> "Pairs":
        """At most so many of the pairs, evenly spread."""
        return self.take(slice(None, None, -(-len(self.start) // most)))

    def moves(self, period: Any) -> np.ndarray:
        return shortest(self.end - self.start, period)

    @property
    def points(self) -> np.ndarray:
        """The starts as `(pairs, axes)`, also on a line."""
        return self.start.reshape(len(self.start), -1)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Transitions:
    """The data of a fit, from `transitions`, `transitions_from_counts` or `io.read_counts`.

    Attributes:
        lag_time: The time from the start of a transition to its end: the median, if it varies.
        lag: That time in frames.
        period: The period of the coordinate, or `None`.
        dim: The number of coordinates of a position, or `None` for a scalar.
        settled_share: With `bias_energy`, the share of the steps in which the bias changes slowly,
            and which a fit uses.
        drift: With `drift="fit"`, how far all tracks have been carried at each of `drift_times`,
            since the first. It has been taken out of the positions.
        drift_stderr: Its standard error.
        drift_times: The times of `drift`.
    """

    lag_time: float
    lag: int
    period: float | None
    dim: int | None = None
    bias: Callable[[Any, Any], Any] | None = None
    force: np.ndarray | None = None  # Shaped like the frames.
    # A tuple has an entry for each axis, and an array a row for each frame.
    noise: float | tuple[float, ...] | np.ndarray | Literal["fit", "fit-axes"] | None = None
    exposure: float = 0.0
    cut: bool = False  # Whether paths could leave the bins of counts, and were then not counted.
    screen: bool = True  # Whether a fit may leave out steps that look like errors of tracking.
    settled_share: float | None = None
    shortest_step: float | None = None  # Its duration, if the times are uneven.
    drift: np.ndarray | None = None
    drift_stderr: np.ndarray | None = None
    drift_times: np.ndarray | None = None
    # The share of the steps' variance that was taken out with the drift, which is fitted to them.
    lost_to_drift: float = 0.0
    doubts: tuple[Doubt, ...] = ()  # About what was declared. They have been warned of.

    has_frames: ClassVar[bool]  # Whether the data show which step followed which.

    def __repr__(self) -> str:
        dim = f", dim={self.dim}" if self.dim else ""
        return f"Transitions(lag_time={self.lag_time}, lag={self.lag}, period={self.period}{dim})"

    @property
    def is_noisy(self) -> bool:
        """Whether the data need the filter, which alone takes noise, blur and uneven times."""
        return self.noise is not None or self.exposure > 0 or self.is_uneven

    @property
    def is_uneven(self) -> bool:
        return self.shortest_step is not None

    @property
    def shutter(self) -> float:
        """The time for which the shutter is open in each frame."""
        return self.exposure * (self.shortest_step or self.lag_time)

    @property
    def smear_of_drift(self) -> float:
        """How far the errors of a fitted drift move the tracks against each other."""
        # They add up as a random walk, whose spread about its mean is its last error over root 6.
        return 0.0 if self.drift_stderr is None else float(np.max(self.drift_stderr[-1])) / 6**0.5

    @property
    def time_of_diffusion(self) -> float:
        """The time in which the transitions would have spread as they do, had none been lost."""
        return self.lag_time * (1 - self.lost_to_drift)

    @property
    def fits_noise(self) -> bool:
        return isinstance(self.noise, str)

    @property
    def n_fitted_noises(self) -> int:
        if not self.fits_noise:
            return 0
        return 1 if self.noise == "fit" else self.dim or 1

    @property
    def is_biased(self) -> bool:
        return self.bias is not None or self.force is not None

    @property
    def width(self) -> float:
        """The width of the bins into which positions were sorted, or 0."""
        return 0.0

    def pairs(self, multiple: int = 1) -> Pairs:
        """The transitions that last this multiple of the lag."""
        raise NotImplementedError

    def durations(self, pairs: Pairs) -> np.ndarray:
        """How long each of these pairs of frames lasts."""
        return (pairs.last - pairs.first) * (self.lag_time / self.lag)

    def stretches(self, pairs: Pairs) -> np.ndarray:
        """By what factor uneven times make each step longer than a typical one, if they do."""
        if not self.is_uneven:
            return np.broadcast_to(1.0, len(pairs.start))
        return np.sqrt(np.maximum(self.durations(pairs) / self.lag_time, 1))

    def steps(self) -> Pairs:
        """The transitions that a fit uses."""
        return self.pairs()

    def with_dim(self, dim: int) -> "Transitions":
        """The data as a model in so many dimensions reads them."""
        return self


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Tracked(Transitions):
    """Positions, frame by frame."""

    frames: np.ndarray  # All tracks in a row, with NaN after each. A single axis is left out.
    track: np.ndarray  # The track to which each frame belongs, or the epoch of a recorded energy.
    times: np.ndarray | None = None  # Of each frame, if the user gave them.
    is_swap: np.ndarray | None = None  # Under replica exchange, which frames may follow a swap.
    longest_lag: float = np.inf  # In frames. Over a longer one, a recorded energy changes too much.
    is_sharpened: bool = False  # Whether an exposure has been undone in the frames themselves.

    has_frames = True

    def pairs(self, multiple: int = 1) -> Pairs:
        lag = multiple * self.lag
        first, piece = unbroken_starts(self.frames, lag, self.is_swap)
        return self._pairs(first, first + lag, piece, lag)

    def links(self) -> Pairs:
        """The pairs of frames that follow each other in a track, across a few missed ones too."""
        seen = np.flatnonzero(has_position(self.frames))
        first, last = seen[:-1], seen[1:]
        is_link = (self.track[first] == self.track[last]) & (last - first <= MOST_MISSED + 1)
        return self._pairs(first[is_link], last[is_link], self.track[first[is_link]], 1)

    def durations(self, pairs: Pairs) -> np.ndarray:
        if self.times is None:
            return super().durations(pairs)
        return self.times[pairs.last] - self.times[pairs.first]

    def steps(self) -> Pairs:
        return self.links() if self.is_noisy else self.pairs()

    def _pairs(self, first: np.ndarray, last: np.ndarray, piece: np.ndarray, lag: int) -> Pairs:
        """The pairs from frames `first` to frames `last`, divided into blocks for the errors.

        A block holds a stretch of each of several umbrella windows, or whole tracks if there are
        many, or else one stretch of consecutive pairs.
        """
        n, piece = len(first), np.cumsum(np.diff(piece, prepend=piece[:1]) > 0, dtype=np.int32)
        sizes, long = np.bincount(piece), _BLOCKS_IN_A_WINDOW * _LAGS_IN_A_BLOCK * self.lag
        are_windows = n and self.bias is not None and n >= long * len(sizes)
        if are_windows or (n and self.is_swap is not None):
            done = (np.arange(n) - (np.cumsum(sizes) - sizes)[piece]) / sizes[piece]
            block = ((piece + done) * _BLOCKS_IN_A_WINDOW).astype(np.int32) % BLOCKS
            if self.is_swap is not None:
                most = np.median(sizes) // (_LAGS_IN_A_BLOCK * self.lag)
                block = (done * np.clip(most, *_BLOCKS_UNDER_EXCHANGE)).astype(np.int32)
        elif n and sizes.max() <= n / _MANY_TRACKS:
            block = piece % BLOCKS
        else:
            block = np.arange(n, dtype=np.int32) // max(_LAGS_IN_A_BLOCK * lag, -(-n // BLOCKS))
        ends = np.array([first, last], np.int32 if len(self.frames) < 2**31 else int)
        start, end = self.frames[ends]
        return Pairs(start, end, np.broadcast_to(1.0, n), block, piece, *ends)

    def with_dim(self, dim: int) -> "Tracked":
        """Reread the data as one track in `dim` dimensions, if they came as an array `(N, dim)`.

        With no `dim` stated, `transitions` took such an array for N tracks of `dim` frames. Any
        other data are returned as they are.
        """
        if (
            self.dim is None
            and dim > 1
            and not (self.is_biased or isinstance(self.noise, np.ndarray))
            and not (self.is_sharpened or self.is_swap is not None or self.times is not None)
            and len(self.frames) % (dim + 1) == 0
        ):
            rows = self.frames.reshape(-1, dim + 1)
            if np.isnan(rows[:, -1]).all():
                track = np.zeros(len(rows), np.int32)
                return dataclasses.replace(self, frames=rows[:, :-1], track=track, dim=dim)
        return self


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Counted(Transitions):
    """Transitions between equal bins."""

    counts: np.ndarray  # [replica, end, start]
    edges: np.ndarray

    has_frames = False

    @property
    def width(self) -> float:
        return float(self.edges[1] - self.edges[0])

    def pairs(self, multiple: int = 1) -> Pairs:
        """The transitions between the centres of the bins. There are none at a longer lag."""
        replica, end, start = found = np.nonzero(self.counts * (multiple == 1))
        centres = (self.edges[1:] + self.edges[:-1]) / 2
        return Pairs(centres[start], centres[end], self.counts[found], replica, replica, start, end)


def checked_data(data: Any) -> Transitions:
    if not isinstance(data, Transitions):
        raise TypeError(
            f"data must come from calibrate.transitions, not be a {type(data).__name__}."
        )
    return data


def unbroken_starts(
    frames: np.ndarray, lag: int, is_swap: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The frames at which a pair starts, and the unbroken piece of track that holds each.

    No pair passes over a swap, but a swap does not end a piece.
    """
    missing = ~has_position(frames)
    piece = np.cumsum(missing, dtype=np.int32)
    breaks = piece if is_swap is None else np.cumsum(missing | is_swap, dtype=np.int32)
    first = np.flatnonzero((breaks[:-lag] == breaks[lag:]) & ~missing[:-lag])
    return first, piece[first]


def shortest(moves: np.ndarray, period: Any) -> np.ndarray:
    """Displacements by the shorter way round. A period of `None` or 0 leaves an axis alone."""
    if period is None or not np.any(period):
        return moves
    return moves - period * np.round(moves / np.where(period, period, 1))
