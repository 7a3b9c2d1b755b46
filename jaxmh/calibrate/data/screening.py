"""The data as a fit takes them: without outliers, and wrapped into a box."""

import dataclasses
import functools
from typing import Any, cast

import numpy as np

from jaxmh._support.pytrees import is_traced
from jaxmh.calibrate.data import outliers
from jaxmh.calibrate.data.bias import Window, windows_of
from jaxmh.calibrate.data.boxes import periods_of, wrapped_into
from jaxmh.calibrate.data.steps import REACH, Steps, steps_of
from jaxmh.calibrate.data.transitions import Counted, Pairs, Tracked, Transitions, checked_data
from jaxmh.calibrate.doubts import Doubt
from jaxmh.domain import Box
from jaxmh.model import Model, check_model, check_point, n_axes

# Noise may put a position so many mean steps behind a wall. It lengthens the mean step too.
_NOISE_REACH = 5
# A phase whose steps are so many times the shortest typical ones may share stretches with those,
# so that only its longest step shows how far it reaches.
_FAST_PHASE = 20
_SAME_PERIOD = 1e-4  # Relative. Files give a period or an edge to about so many digits.


@dataclasses.dataclass(frozen=True)
class Screened:
    """The steps that a fit uses, and the doubts that leaving others out has raised."""

    data: Transitions
    pairs: Pairs
    box: Box
    doubts: list[Doubt]

    @property
    def period(self) -> Any:
        return periods_of(self.box)

    @functools.cached_property
    def n_blocks(self) -> int:
        return int(self.pairs.block.max()) + 1

    @property
    def tracks(self) -> Tracked:
        """The data, for code that only noisy or biased data reach. Those are never counts."""
        return cast(Tracked, self.data)

    @functools.cached_property
    def steps(self) -> Steps:
        """The sizes of the steps on a line. The largest allows for a rare, fast phase."""
        steps, sizes = steps_of(self.pairs, self.period), np.abs(self.pairs.moves(self.period))
        reach = steps.reach
        is_fast = sizes > min(reach, _FAST_PHASE * steps.small)
        if self.data.screen and not outliers.is_sustained(
            self.data, self.pairs, self.period, is_fast
        ):
            return steps
        return steps._replace(large=np.max(sizes[sizes > reach] / REACH, initial=steps.large))

    @functools.cached_property
    def windows(self) -> list[Window]:
        """The windows of biased runs on a line. Other data have none."""
        has_windows = self.data.is_biased and self.pairs.start.ndim == 1
        return windows_of(self.tracks, self.pairs, self.period) if has_windows else []

    def within(self, box: Box) -> "Screened":
        return dataclasses.replace(self, box=box)

    def thinned(self, most: int) -> "Screened":
        return dataclasses.replace(self, pairs=self.pairs.thinned(most))


def screen(data: Transitions, pairs: Pairs, box: Box) -> Screened:
    """Leave out the outliers among these pairs of the data, and wrap the rest into the box."""
    period = periods_of(box)
    if not data.has_frames and data.period is None and np.any(box.periodic):
        raise ValueError(f"The counts are not periodic, but the domain is {box}.")
    is_prepared = isinstance(data, Tracked) and (data.is_sharpened or data.settled_share)
    if is_prepared and data.period is None and np.any(box.periodic):
        raise ValueError(
            f"The domain is {box}. With bias_energy, or an exposure under a bias or at a longer "
            "lag, transitions needs that period too: pass period=, for a scalar x."
        )
    if data.period is not None and not np.allclose(period, data.period, _SAME_PERIOD, 0):
        raise ValueError(f"The data have the period {data.period:g}, but the domain is {box}.")
    pairs, doubts = outliers.without_outliers(data, pairs, period)
    # Noise may put a position behind a wall, and its step must stay as it was measured.
    slack = _NOISE_REACH * np.abs(pairs.moves(period)).mean() if data.is_noisy else None
    start, end = (wrapped_into(box, x, slack) for x in (pairs.start, pairs.end))
    return Screened(data, pairs._replace(start=start, end=end), box, [*data.doubts, *doubts])


def data_for(model: Model, data: Transitions) -> tuple[Transitions, Box]:
    """Check that the data have the model's dimension, and return them with the model's box.

    The box of a model with `dim=1` is returned with scalar bounds.
    """
    check_model(model)
    if model.image is not None:
        raise ValueError("A fit to tracks cannot honour an image. Fit a curve with fit_simulation.")
    data, box = checked_data(data).with_dim(n_axes(model)), model.domain or Box(-np.inf, np.inf)
    if is_traced(model):
        raise TypeError("The model is traced, but the data are laid out for its Box. Use params.")
    if (data.dim or 1) != n_axes(model):
        shape = (data.dim,) if data.dim else ()
        check_point(model, "a point of the data", shape, ", or pick one coordinate")
    if model.dim == 1:
        box = Box(*(np.ravel(part)[0].item() for part in (box.lower, box.upper, box.periodic)))
    return data, box


def screened_line(data: Transitions, pairs: Pairs, domain: Box | None) -> Screened:
    """The screened data. Each open end of their box is closed at the outermost data that remain."""
    if domain is None and data.period is None:
        outliers.refuse_undeclared_seam(data, pairs)
    if domain is None and data.period is not None:
        origin = _origin_of_ring(data, pairs, data.period)
        domain = Box(origin, origin + data.period, periodic=True)
    screened = screen(data, pairs, domain or Box(-np.inf, np.inf))
    pairs, box = screened.pairs, screened.box
    ends = min(pairs.start.min(), pairs.end.min()), max(pairs.start.max(), pairs.end.max())
    if ends[0] == ends[1]:
        raise ValueError("The position never changes, so the data say nothing of D.")
    given = np.array([box.lower, box.upper])
    if isinstance(data, Counted):
        ends, given = data.edges[[0, -1]], np.full(2, np.inf) if data.cut else given
    ends = np.where(np.isfinite(given), given, ends)
    return screened.within(Box(*ends, periodic=box.periodic))


def _origin_of_ring(data: Transitions, pairs: Pairs, period: float) -> float:
    """The lower end of the box into which the data were wrapped, or in which they began."""
    x = outliers.without_outliers(data, pairs, period)[0].start
    low, high = data.edges[[0, -1]] if isinstance(data, Counted) else (x.min(), x.max())
    if high - low > (1 + 2 * outliers.SPILL) * period:  # They were not wrapped.
        firsts = pairs.start[np.diff(pairs.piece, prepend=-1) > 0]
        is_in_first_period = firsts.min() >= 0 and period / 2 < firsts.max() <= period
        return 0.0 if is_in_first_period else -period / 2
    spill, origin = min((max(a - low, high - a - period, 0), -a) for a in (0.0, -period / 2))
    if spill > (outliers.SPILL if data.has_frames else _SAME_PERIOD) * period:
        return float(low + high - period) / 2
    return -origin + 0.0
