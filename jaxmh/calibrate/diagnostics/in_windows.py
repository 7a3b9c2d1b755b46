"""The displacements that a fitted model predicts for biased runs, window by window."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmh.analysis.generator import finite_volumes, hops
from jaxmh.calibrate.data import applied_force
from jaxmh.calibrate.data.boxes import moved_into, periods_of, wrapped_into
from jaxmh.calibrate.data.screening import Screened
from jaxmh.calibrate.data.transitions import Pairs, Transitions, shortest
from jaxmh.calibrate.diagnostics.lags import Comparison
from jaxmh.calibrate.doubts import Doubt
from jaxmh.calibrate.likelihoods import windows
from jaxmh.calibrate.results.profile import Profile
from jaxmh.domain import Box
from jaxmh.model import Model, diffusivity_at, log_density_at, point_shape

_TABLE_ROWS = 2**13  # Of the table that stands for a model.
_DOUBLINGS = 10  # The lag is doubled at most so many times.
# The fewest and the most cells in a window. Within these limits a step spans four.
_CELLS = (96, 512)
_INSTANT = 12.0  # The logarithm of a number of hops beyond which more change nothing.
_PARTS = 12  # Memory may lie in a part of the range alone, so each of so many is checked too.
_MOST_PAIRS = 2**18  # Of more pairs, an even sample is used.
# The times at which displacements are predicted, from 2^-5 of a lag to 2^3 lags. The first eight
# are equally spaced. After them the spacing doubles with every four.
_TIMES = np.append(np.arange(1, 5) / 32, np.outer(2.0 ** np.arange(-3, 3), np.arange(5, 9) / 4))


class _Prediction(NamedTuple):
    """What the model predicts for the paths of one window, from their observed starts."""

    squares: np.ndarray  # The summed squared displacements from each part, at each of `_TIMES`.
    moves: np.ndarray  # The displacements over one lag that the cells allow,
    counts: np.ndarray  # and how many paths make each.


class InWindows:
    """A `Predictor` for biased runs on a line. Beyond its table, D and F keep their last values."""

    multiples: Sequence[int] = tuple(2**n for n in range(_DOUBLINGS + 1))
    error = 0.002  # That of its cells.

    def __init__(self, table: Profile, data: Transitions, box: Box) -> None:
        self.table, self.data, self.box, self.doubts = table, data, box, list[Doubt]()
        sample = self._screened(data.pairs())
        self._track, self._centres = sample.tracks.track, None
        if data.force is None and data.settled_share is None and len(sample.windows) > 1:
            self._centres = np.zeros(self._track[-1] + 1)
            for window in sample.windows:
                self._centres[self._track[window.pairs.first]] = window.pairs.start.mean()
        shares = np.arange(1, _PARTS) / _PARTS
        self._borders = np.quantile(self._places(sample.pairs), shares, method="lower")

    def compare(self, multiple: int, pairs: Pairs, expected: float) -> Comparison | None:
        """It stops when a recorded bias changes too much within the lag."""
        screened = self._screened(pairs)
        pairs, period, data = screened.pairs, screened.period, screened.tracks
        is_forced = data.force is not None and multiple > 1
        if multiple * data.lag > data.longest_lag or (
            is_forced and not applied_force.is_valid(data, pairs, period)
        ):
            return None
        found = self._predictions(screened, expected * multiple * data.lag_time)
        sums = np.pad(np.sum([each.squares for each in found], axis=0), ((0, 0), (1, 0)))
        members = self._part_of(pairs) == np.arange(_PARTS)[:, None]
        parts = [(own, each / max(own.sum(), 1)) for own, each in zip(members, sums, strict=True)]
        whole = sums.sum(axis=0) / len(pairs.start)
        return Comparison(
            pairs, pairs.moves(period) ** 2, np.r_[0, expected * _TIMES], whole, parts
        )

    def density(self, pairs: Pairs, edges: np.ndarray) -> np.ndarray:
        screened, below = self._screened(pairs), np.zeros(len(edges))
        for _, moves, counts in self._predictions(screened, self.data.lag_time):
            below += np.interp(edges, moves + (moves[1] - moves[0]) / 2, np.cumsum(counts))
        return np.diff(below) / np.diff(edges) / len(screened.pairs.start)

    def _places(self, pairs: Pairs) -> np.ndarray:
        """What sorts pairs into parts. Umbrella windows stay whole, since each may differ."""
        if self._centres is not None:
            return self._centres[self._track[pairs.first]]
        return wrapped_into(self.box, pairs.start) if self.box.periodic else pairs.start

    def _part_of(self, pairs: Pairs) -> np.ndarray:
        return np.searchsorted(self._borders, self._places(pairs))

    def _screened(self, pairs: Pairs) -> Screened:
        """A sample of the pairs. A table may end within its last window, so the box is widened."""
        pairs, box = pairs.thinned(_MOST_PAIRS), self.box
        if box.periodic:
            pairs = pairs._replace(start=wrapped_into(box, pairs.start))
        else:
            ends = np.stack([pairs.start, pairs.end])
            box = Box(min(box.lower, ends.min()), max(box.upper, ends.max()))
        return Screened(self.data, pairs, box, [])

    def _predictions(self, screened: Screened, time: float) -> Iterator[_Prediction]:
        table = self.table
        for window in screened.windows:
            extent = windows.extent_of(window, screened)
            span = extent.high - extent.low
            n = int(np.clip(4 * span / extent.steps.small, *_CELLS))
            # Each cell's centre, and then its upper face.
            halves = np.linspace(extent.low, extent.high, 2 * n + 1)[1:]
            diffusivity, energy = (
                np.interp(moved_into(screened.box, halves), table.x, column, period=table.period)
                for column in (table.diffusivity, table.free_energy)
            )
            energy = np.where(diffusivity > 0, energy + windows.bias_on(window, halves), np.inf)
            with np.errstate(all="ignore"):
                log_resistance = energy[1::2] - np.log(diffusivity[1::2] * (n / span) ** 2)
                volumes: Any = -energy[::2], log_resistance, ~np.isfinite(log_resistance)
                generator = finite_volumes(*volumes, periodic=extent.is_ring)
                up, down = hops(generator, np.log(time * _TIMES[0]), _INSTANT)
            yield _evolved(up, down, extent, window.pairs.start, self._part_of(window.pairs))


def as_table(model: Model, params: Any, pairs: Pairs, box: Box) -> Profile:
    """A fitted model's D and F as a table, over the range that these pairs can reach."""
    if pairs.start.ndim > 1:
        raise ValueError("Biased runs can be checked in one dimension only.")
    ends = np.quantile(pairs.start, [0, 1]) + np.ptp(pairs.start) * np.array([-1, 1])
    ends = (box.lower, box.upper) if box.periodic else np.clip(ends, box.lower, box.upper)
    x = np.linspace(ends[0], ends[1], _TABLE_ROWS)
    points = x.reshape(-1, *point_shape(model))
    diffusivity, log_density = (
        np.ravel(jax.vmap(lambda x, f=field: f(model, x, params))(points))
        for field in (diffusivity_at, log_density_at)
    )
    period = float(periods_of(box)) or None
    return Profile(x=x, diffusivity=diffusivity, free_energy=-log_density, period=period)


def _evolved(
    up: Any, down: Any, extent: windows.Extent, starts: np.ndarray, parts: np.ndarray
) -> _Prediction:
    """Move the starts on cells with so many hops across each face in the first of `_TIMES`."""
    from scipy.linalg import expm

    n, cells, width = len(up), np.arange(len(up)), (extent.high - extent.low) / len(up)
    rates = np.roll(np.diag(up), 1, axis=1) + np.roll(np.diag(down), 1, axis=0)
    step = expm(rates - np.diag(rates.sum(axis=1)))
    offsets = shortest(cells - cells[:, None], n * extent.is_ring).astype(int)
    cell = np.floor((starts - extent.low) / width).astype(int)
    cell = cell % n if extent.is_ring else cell.clip(0, n - 1)
    visits = np.bincount(parts * n + cell, minlength=_PARTS * n).reshape(_PARTS, n)
    moved, squares, counts = np.eye(n), [], np.zeros(0)
    lengths = (offsets * width) ** 2
    for i, time in enumerate(_TIMES):
        # The propagator is squared wherever the spacing of the times doubles.
        step = step @ step if i >= 8 and i % 4 == 0 else step
        moved = moved @ step
        squares.append(visits @ np.sum(moved * lengths, axis=1))
        if time == 1:
            joint = visits.sum(axis=0)[:, None] * moved
            counts = np.bincount(offsets.ravel() + n, joint.ravel(), 2 * n)
    return _Prediction(np.transpose(squares), np.arange(-n, n) * width, counts)
