"""The displacements that a fitted model predicts for biased runs, by each window's propagator."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxmh._support.pytrees import replace
from jaxmh.calibrate.data import applied_force
from jaxmh.calibrate.data.boxes import wrapped_into
from jaxmh.calibrate.data.screening import Screened
from jaxmh.calibrate.data.transitions import Pairs, Transitions
from jaxmh.calibrate.diagnostics.lags import Comparison
from jaxmh.calibrate.doubts import Doubt
from jaxmh.calibrate.likelihoods import windows
from jaxmh.calibrate.likelihoods.propagated import Grid
from jaxmh.calibrate.results.profile import Profile
from jaxmh.domain import Box
from jaxmh.engine.backend import compiled_quickly

_DOUBLINGS = 10  # The lag is doubled at most so many times.
# A window gets whichever number of cells is nearest to four in a step. Each is compiled once.
_CELLS = np.array([96, 224, 512])
_MOST_PAIRS = 2**18  # Of more pairs, an even sample is used.
# The times at which displacements are predicted, from 2^-5 of a lag to 2^3 lags. The first eight
# are equally spaced. After them the spacing doubles with every four.
_TIMES = np.append(np.arange(1, 5) / 32, np.outer(2.0 ** np.arange(-3, 3), np.arange(5, 9) / 4))

_log_probabilities = compiled_quickly(Grid.log_probabilities)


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
        if not expected > 0 or (
            is_forced and not applied_force.is_valid(screened.tracks, pairs, period)
        ):
            return None
        found = self._predictions(screened, expected * multiple * self.data.lag_time)
        curve = sum(each.squares for each in found) / len(pairs.start)
        return Comparison(
            pairs, pairs.moves(period) ** 2, np.r_[0, expected * _TIMES], np.r_[0, curve]
        )

    def density(self, pairs: Pairs, edges: np.ndarray) -> np.ndarray:
        screened, below = self._screened(pairs), np.zeros(len(edges))
        for _, moves, counts in self._predictions(screened, self.data.lag_time):
            below += np.interp(edges, moves + (moves[1] - moves[0]) / 2, np.cumsum(counts))
        return np.diff(below) / np.diff(edges) / len(screened.pairs.start)

    def _screened(self, pairs: Pairs) -> Screened:
        """A sample of the pairs. A table may end within its last window, so the box is widened."""
        pairs, box = pairs.thinned(_MOST_PAIRS), self.box
        if box.periodic:
            return Screened(
                self.data, pairs._replace(start=wrapped_into(box, pairs.start)), box, []
            )
        ends = np.stack([pairs.start, pairs.end])
        return Screened(
            self.data, pairs, Box(min(box.lower, ends.min()), max(box.upper, ends.max())), []
        )

    def _predictions(self, screened: Screened, time: float) -> Iterator[_Prediction]:
        table = self.table
        for window in screened.windows:
            extent = windows.extent_of(window, screened)
            wanted = 4 * (extent.high - extent.low) / extent.steps.small
            n = int(_CELLS[np.argmin(np.abs(np.log(_CELLS / wanted)))])
            edges = np.linspace(extent.low, extent.high, n + 1)
            grid = windows.grid_on(window, screened, extent, edges, n // 2, plain=True)
            diffusivity, energy = (
                np.interp(grid.sites.x[:, 0], table.x, column, period=table.period)
                for column in (table.diffusivity, table.free_energy)
            )
            is_open = diffusivity > 0
            values = np.where(
                is_open, [-energy, np.log(np.where(is_open, diffusivity, 1))], -np.inf
            )
            yield _evolved(replace(grid, lag_time=time * _TIMES[0]), values, window.pairs.start)


def _evolved(grid: Grid, values: np.ndarray, starts: np.ndarray) -> _Prediction:
    """Move the starts by powers of the grid's propagator, whose time is the first of `_TIMES`."""
    n, cells = grid.n_bins, np.arange(grid.n_bins)
    step = np.zeros((n, n))
    step[cells[:, None], grid.ends()] = np.exp(_log_probabilities(grid, values)).reshape(n, n)
    step /= np.maximum(step.sum(axis=1, keepdims=True), 1)  # Its small error must not compound.
    offsets = (
        (cells - cells[:, None] + n // 2) % n - n // 2 if grid.periodic else cells - cells[:, None]
    )
    cell = np.floor((starts - grid.edges[0]) / grid.width).astype(int)
    visits = np.bincount(cell % n if grid.periodic else cell.clip(0, n - 1), minlength=n)
    joint, squares, counts = np.diag(visits).astype(float), [], np.zeros(0)
    lengths = (offsets * grid.width) ** 2
    for i, time in enumerate(_TIMES):
        # The propagator is squared wherever the spacing of the times doubles.
        step = step @ step if i >= 8 and i % 4 == 0 else step
        joint = joint @ step
        squares.append(np.vdot(joint, lengths))
        if time == 1:
            counts = np.bincount(offsets.ravel() + n, joint.ravel(), 2 * n)
    return _Prediction(np.array(squares), np.arange(-n, n) * grid.width, counts)
