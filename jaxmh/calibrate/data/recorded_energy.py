"""A bias that was recorded as an energy at every frame, as metadynamics and OPES print it.

The run is cut into epochs, in each of which the bias is close to one function of x, plus a level
that rises with time. Each epoch then acts as an umbrella window. The function is found from how
the energy changes over each step, so its slope is the mean force that paths felt at that x.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmh.calibrate.data.changes import curve_of_changes
from jaxmh.calibrate.data.transitions import shortest
from jaxmh.calibrate.doubts import Doubt

_SETTLED = 0.5  # In kT. A settled bias strays by less from its epoch's function.
# In kT. If the rest of the bias changes by more within a lag, it raises D by over 2%.
_MOST_CHANGE = 0.3
_MOST_EPOCHS, _FEWEST_STEPS = 32, 200  # In one track, and in one epoch.
_LEAST_SHARE = 0.1  # Of the run. A smaller part may have looked settled by chance.
_MOST_PIECES, _STEPS_IN_A_PIECE = 128, 20
_STIFFNESS = 1e-3  # Of the function, against the weight of one typical step.
_MARGIN = 4  # In steps. The function is continued so far beyond the frames.
_POINTS = 2048  # At which the function is tabulated.


class Settled(NamedTuple):
    """The part of a run whose bias is known as a function of x."""

    is_kept: np.ndarray  # For each frame.
    epoch: np.ndarray  # Of each frame. It never falls, and takes the place of the track's number.
    bias: Callable[[Any, Any], Any]
    share: float  # Of the steps.
    longest_lag: int  # In frames, over which the rest of the bias changes little.
    doubts: list[Doubt]


class _Run(NamedTuple):
    x: np.ndarray
    energy: np.ndarray
    track: np.ndarray
    period: float
    lag: int


class _Epoch(NamedTuple):
    steps: np.ndarray  # The frames at which its steps start.
    places: np.ndarray
    energies: np.ndarray  # Of the function, at those places.
    rest: np.ndarray  # What it leaves of the energy, at each of those frames.
    is_settled: bool


def settled(
    frames: np.ndarray, energy: np.ndarray, track: np.ndarray, period: float | None, lag: int
) -> Settled:
    """Find the epochs of each track, and keep them from where its bias has settled."""
    run, kept = _Run(frames, energy, track, period or 0.0, lag), list[_Epoch]()
    steps = np.flatnonzero(~np.isnan(np.diff(frames)))
    groups = np.split(steps, np.flatnonzero(np.diff(track[steps])) + 1)
    # Short tracks cannot each show their bias, but they may share one.
    for own in groups if np.median(list(map(len, groups))) >= _FEWEST_STEPS else [steps]:
        found = _divided(run, own, max(_FEWEST_STEPS, len(own) // _MOST_EPOCHS))
        kept += (
            _from_settling(found) if len(set(track[own[[0, -1]]])) == 1 else _settled_ones(found)
        )
    share = sum(len(epoch.steps) for epoch in kept) / len(steps)
    cause = "It may still be changing, or depend on other variables than this one."
    if share < _LEAST_SHARE:
        raise ValueError(
            f"In {1 - share:.0%} of the run, the bias is not within {_SETTLED} kT of a function of "
            f"x that changes slowly. {cause} Check its unit too."
        )
    message = (
        f"The bias changes slowly in {share:.0%} of the run, and the fit uses that part alone."
    ) + f" {cause}" * (share < 0.5)
    is_kept, firsts = np.zeros(len(frames), bool), [epoch.steps[0] for epoch in kept]
    for epoch in kept:
        is_kept[epoch.steps] = is_kept[epoch.steps + 1] = True
    epoch = np.searchsorted(firsts[1:], np.arange(len(frames)), "right").astype(np.int32)
    doubts = [Doubt("unsettled_bias", message)] if share < 1 else []
    return Settled(is_kept, epoch, _as_bias(kept, run.period), share, _longest(kept, lag), doubts)


def _divided(run: _Run, steps: np.ndarray, fewest: int) -> list[_Epoch]:
    """Halve these steps until the bias is settled within each part, or the parts are too small."""
    whole, half = _fitted(run, steps), len(steps) // 2
    if whole.is_settled or half < fewest:
        return [whole]
    return _divided(run, steps[:half], fewest) + _divided(run, steps[half:], fewest)


def _settled_ones(epochs: list[_Epoch]) -> list[_Epoch]:
    return [epoch for epoch in epochs if epoch.is_settled]


def _from_settling(epochs: list[_Epoch]) -> list[_Epoch]:
    """The epochs of one track, from the time after which the bias is mostly settled.

    To pick epochs one by one would favour those in which the path stayed in a well.
    """
    gains = [len(epoch.steps) * (1 if epoch.is_settled else -2) for epoch in epochs]
    return epochs[int(np.argmax(np.cumsum([0, *gains[::-1]])[::-1])) :]


def _fitted(run: _Run, steps: np.ndarray) -> _Epoch:
    start, end, period = run.x[steps], run.x[steps + 1], run.period
    step = float(np.std(shortest(end - start, period))) or 1.0
    low, high = min(start.min(), end.min()), max(start.max(), end.max())
    low, high = (0.0, period) if period else (low - _MARGIN * step, high + _MARGIN * step)
    n_pieces = int(np.clip(len(steps) // _STEPS_IN_A_PIECE, 4, _MOST_PIECES))
    knots, places = (np.linspace(low, high, n + 1) for n in (n_pieces, _POINTS))
    stiffness = _STIFFNESS * min(1.0, step / (knots[1] - knots[0])) ** 2
    change = run.energy[steps + 1] - run.energy[steps]
    function = curve_of_changes(knots, (start, end, change), period, 3, stiffness)
    rest = _without_level(run.energy[steps] - function(start), run.track[steps])
    is_settled = rest.std() < _SETTLED and _change_over(rest, steps, run.lag) < _MOST_CHANGE
    return _Epoch(steps, places, function(places), rest, bool(is_settled))


def _without_level(rest: np.ndarray, track: np.ndarray) -> np.ndarray:
    """Take off what does not depend on x: a slow trend in one track, or the mean of each."""
    if track[0] != track[-1] or len(rest) < _FEWEST_STEPS:
        label = np.unique(track, return_inverse=True)[1]
        return rest - (np.bincount(label, rest) / np.bincount(label))[label]
    time = np.linspace(-1, 1, len(rest))
    return rest - np.polyval(np.polyfit(time, rest, 2), time)


def _change_over(rest: np.ndarray, steps: np.ndarray, lag: int) -> float:
    changes = (rest[lag:] - rest[:-lag])[steps[lag:] - steps[:-lag] == lag]
    return float(np.sqrt(np.mean(changes**2))) if len(changes) else 0.0


def _longest(epochs: list[_Epoch], lag: int) -> int:
    rest, steps = (
        np.concatenate(each) for each in zip(*((e.rest, e.steps) for e in epochs), strict=True)
    )
    while 2 * lag < len(steps) and _change_over(rest, steps, 2 * lag) < _MOST_CHANGE:
        lag *= 2
    return lag


def _as_bias(epochs: list[_Epoch], period: float) -> Callable[[Any, Any], Any]:
    """The function `bias(x, epoch)`, which interpolates each epoch's table."""
    ends = np.array([epoch.places[[0, -1]] for epoch in epochs])
    tables = np.array([epoch.energies for epoch in epochs])

    def bias(x: Any, epoch: Any) -> Any:
        low, high = jnp.asarray(ends)[epoch]
        share = (x % period if period else x) - low
        return jnp.interp(
            share / (high - low), np.linspace(0, 1, _POINTS + 1), jnp.asarray(tables)[epoch]
        )

    return bias
