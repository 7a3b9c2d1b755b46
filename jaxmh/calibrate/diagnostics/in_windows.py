"""The displacements that a fitted model predicts for biased runs, window by window."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmh.analysis.generator import finite_volumes, hops
from jaxmh.calibrate.data import applied_force
from jaxmh.calibrate.data.boxes import moved_into, wrapped_into
from jaxmh.calibrate.data.screening import Screened
from jaxmh.calibrate.data.transitions import Pairs, Transitions, shortest
from jaxmh.calibrate.diagnostics.lags import Comparison
from jaxmh.calibrate.doubts import Doubt
from jaxmh.calibrate.likelihoods import windows
from jaxmh.calibrate.results.profile import Profile
from jaxmh.domain import Box

_DOUBLINGS = 10  # The lag is doubled at most so many times.
# The fewest and the most cells in a window. Within these limits a step spans four.
_CELLS = (96, 512)
_INSTANT = 12.0  # The logarithm of a number of hops beyond which more change nothing.
_MOST_PAIRS = 2**18  # Of more pairs, an even sample is used.
# The times at which displacements are predicted, from 2^-5 of a lag to 2^3 lags. The first eight
# are equally spaced. After them the spacing doubles with every four.
_TIMES = np.append(np.arange(1, 5) / 32, np.outer(2.0 ** np.arange(-3, 3), np.arange(5, 9) / 4))


class _Prediction(NamedTuple):
    """What the model predicts for the paths of one window, from their observed starts."""

    squares: np.ndarray  # Their summed squared displacements, at each of `_TIMES`.
    moves: np.ndarray  # The displacements over one lag that the cells allow,
    counts: np.ndarray  # and how many paths make each.


class InWindows:
    """A `Predictor` for biased runs on a line. Beyond its table, D and F keep their last values."""

    multiples: Sequence[int] = tuple(2**n for n in range(_DOUBLINGS + 1))

    def __init__(self, table: Profile, data: Transitions, box: Box) -> None:
        self.table, self.data, self.box, self.doubts = table, data, box, list[Doubt]()

    def compare(self, multiple: int, pairs: Pairs, expected: float) -> Comparison | None:
        """It stops when a recorded force changes too much within the lag."""
        screened = self._screened(pairs)
        pairs, period = screened.pairs, screened.period
        is_forced = multiple > 1 and self.data.force is not None
        is_too_long = is_forced and not applied_force.is_valid(screened.tracks, pairs, period)
        if is_too_long or not expected > 0:
            return None
        found = self._predictions(screened, expected * multiple * self.data.lag_time)
        curve = sum(each.squares for each in found) / len(pairs.start)
        times = np.r_[0, expected * _TIMES]
        return Comparison(pairs, pairs.moves(period) ** 2, times, np.r_[0, curve])

    def density(self, pairs: Pairs, edges: np.ndarray) -> np.ndarray:
        screened, below = self._screened(pairs), np.zeros(len(edges))
        for _, moves, counts in self._predictions(screened, self.data.lag_time):
            below += np.interp(edges, moves + (moves[1] - moves[0]) / 2, np.cumsum(counts))
        return np.diff(below) / np.diff(edges) / len(screened.pairs.start)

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
            yield _evolved(up, down, extent, window.pairs.start)


def _evolved(up: Any, down: Any, extent: windows.Extent, starts: np.ndarray) -> _Prediction:
    """Move the starts on cells with so many hops across each face in the first of `_TIMES`."""
    from scipy.linalg import expm

    n, cells, width = len(up), np.arange(len(up)), (extent.high - extent.low) / len(up)
    rates = np.roll(np.diag(up), 1, axis=1) + np.roll(np.diag(down), 1, axis=0)
    step = expm(rates - np.diag(rates.sum(axis=1)))
    offsets = shortest(cells - cells[:, None], n * extent.is_ring).astype(int)
    cell = np.floor((starts - extent.low) / width).astype(int)
    visits = np.bincount(cell % n if extent.is_ring else cell.clip(0, n - 1), minlength=n)
    joint, squares, counts = np.diag(visits).astype(float), [], np.zeros(0)
    lengths = (offsets * width) ** 2
    for i, time in enumerate(_TIMES):
        # The propagator is squared wherever the spacing of the times doubles.
        step = step @ step if i >= 8 and i % 4 == 0 else step
        joint = joint @ step
        squares.append(np.vdot(joint, lengths))
        if time == 1:
            counts = np.bincount(offsets.ravel() + n, joint.ravel(), 2 * n)
    return _Prediction(np.array(squares), np.arange(-n, n) * width, counts)
