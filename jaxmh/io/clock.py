"""Which rows follow each other by one frame, from their frame numbers or their time stamps.

Each function takes `linked`, which says for every two neighbouring rows whether they belong to one
track, and returns the same for whether they are also one frame apart.
"""

import numpy as np

_NEAR = 0.2  # A gap counts as a whole number of frames if it is within this share of a frame.
_STRAYS = 0.03  # The share of gaps that may be odd, as at a restart.
_LONGEST_JUDGED = 10  # In frames. A longer gap is a pause, which may have any length.
_UNSEEN = 0.005  # The share of the time that rounding may hide: D is off by no more than this.
_SAME_RATE = 0.02  # Stretches whose frame times differ by less than this share have one rate.
_STRETCH = 32  # Steps over which a frame time is averaged.
_LONG_STRETCH = 20  # So many equal, longer gaps in a row are another frame rate, not lost frames.
_SAMPLE = 20_000  # Stamps from which their number of digits is told.


class UnevenError(ValueError):
    """The column is no clock with a steady frame rate. The message continues its name."""


class RateError(ValueError):
    """The stamps do not show one frame rate. The message continues their name."""


def steps_by_frames(frames: np.ndarray, linked: np.ndarray, *, exact: bool) -> np.ndarray:
    """Which neighbouring rows are one frame apart, from a column of frame or step numbers.

    With `exact`, whole numbers count camera frames, so the smallest gap is one frame, however rare
    it is. Without it they may count the steps of a simulation, which a restart can save off its
    usual stride.
    """
    gaps = np.diff(frames)
    forward = gaps[linked & (gaps > 0)]
    if exact and len(forward) and np.all(frames % 1 == 0) and np.abs(frames).max() < 2**53:
        _check_rising(forward, linked)
        stride = np.gcd.reduce(forward.astype(np.int64))
        if stride == forward.min():
            return linked & (gaps == stride)
    return _steps(gaps, linked)


def steps_by_times(times: np.ndarray, linked: np.ndarray, dt: float | None) -> np.ndarray:
    """Which neighbouring rows are one frame apart, from time stamps that may jitter or be rounded.

    Coarse rounding can look like lost frames. It then raises `RateError`, unless `dt` is given.
    """
    gaps, resolution = np.diff(times), _resolution(times)
    is_coarse = resolution.max() > np.median(np.abs(gaps[:: 1 + len(gaps) // _SAMPLE])) / 3
    likely = (dt or _rate_of_fine_stamps(gaps, linked, resolution)) if is_coarse else None
    if likely and (steps := _rounded_steps(gaps, linked, resolution, likely)) is not None:
        return steps
    ties = linked & (gaps == 0)
    if dt is None and ties.sum() >= 4 and ties.sum() > _UNSEEN * linked.sum() and _is_even(ties):
        raise RateError(
            "repeats its values. If the rows hold several tracks, name their number with "
            "--track-column. If the times are rounded, give the time between saved frames (--dt)."
        )
    steps = _steps(gaps, linked, dt)
    usual = np.mean(gaps[steps])
    double, triple = (linked & (np.abs(gaps / usual - n) < _NEAR) for n in (2, 3))
    # Frames that are lost at random are also lost twice in a row, and seldom at even intervals.
    never_twice = not triple.any() and double.sum() ** 2 > 10 * linked.sum()
    is_coarse &= resolution.max() > usual / 2
    if dt is None and is_coarse and double.sum() >= 4 and (never_twice or _is_even(double)):
        if never_twice and double.sum() > 1.1 * steps.sum():  # Loss leaves single gaps commonest.
            return steps | double
        raise RateError(
            f"has frames {usual:g} apart of which some are lost, or "
            f"{np.mean(gaps[steps | double]):.5g} apart with rounded times. Give the time between "
            "saved frames (--dt)."
        )
    return steps


def frame_time(times: np.ndarray, steps: np.ndarray) -> float:
    """The mean time of a step, if the steps agree on it as far as the stamps can show."""
    gaps, resolution = np.diff(times)[steps], _resolution(times)[steps]
    mean = float(np.mean(gaps))
    if np.mean(np.abs(gaps - mean) > np.maximum(mean / 2, resolution)) > _STRAYS or mean < 0:
        raise UnevenError("does not rise in even steps with the frames.")
    # Over a stretch of steps, jitter and rounding average out, and another frame rate does not.
    follows = np.diff(np.flatnonzero(steps), prepend=-2) == 1
    stretch = np.cumsum(~follows | (np.arange(len(gaps)) % _STRETCH == 0)) - 1
    sizes = np.bincount(stretch)
    rates = np.bincount(stretch, gaps) / sizes
    jitter = np.sqrt(np.sum((gaps - rates[stretch]) ** 2) / max(1, len(gaps) - len(sizes)))
    noise = 3 * jitter / np.sqrt(sizes) + np.bincount(stretch, resolution) / sizes**2
    is_off = (sizes > 2) & (np.abs(rates - mean) > _SAME_RATE * mean + noise)
    if sizes[is_off].sum() > _STRAYS * len(gaps):
        raise RateError(
            f"has frames {rates[sizes > 2].min():.4g} apart in some stretches, and "
            f"{rates[sizes > 2].max():.4g} apart in others. Fit each frame rate by itself."
        )
    # Rounding leaves an error of one last digit in the sum. Finer stamps alone may leave less.
    is_fine = resolution < resolution.max()
    if resolution.max() > mean / 2 and is_fine.mean() > 0.2:
        mean = float(np.mean(gaps[is_fine & np.append(is_fine[1:], True)]))
    return mean if mean > 0 else np.nan


def _rate_of_fine_stamps(
    gaps: np.ndarray, linked: np.ndarray, resolution: np.ndarray
) -> float | None:
    """The frame time from the most finely resolved stamps, or `None` if they are too few.

    With a fixed number of significant digits, early stamps are finer than later ones.
    """
    forward = linked & (gaps > 0)
    is_fine = linked & (resolution < resolution.max())
    if (is_fine & forward).sum() < _STRETCH:
        return None
    is_fine &= resolution <= 0.51 * np.median(gaps[is_fine & forward])
    try:
        return float(np.mean(gaps[_steps(gaps, is_fine)])) if is_fine.sum() >= _STRETCH else None
    except UnevenError:
        return None


def other_stride(clock: np.ndarray, linked: np.ndarray, steps: np.ndarray) -> float | None:
    """The gap between the rows of a long stretch that was saved at a lower rate, or `None`."""
    gaps, length = np.diff(clock), _LONG_STRETCH
    skipped = linked & ~steps & (gaps > 0)
    alike = skipped[1:] & skipped[:-1] & np.isclose(gaps[1:], gaps[:-1], rtol=0.05, atol=0)
    totals = np.cumsum(alike)
    stretches = np.flatnonzero(totals[length:] - totals[:-length] == length)
    return float(gaps[stretches[0] + length]) if len(stretches) else None


def _check_rising(forward: np.ndarray, linked: np.ndarray) -> None:
    if not len(forward) or len(forward) < 0.9 * linked.sum() - 1:
        raise UnevenError("does not rise in even steps.")


def _steps(gaps: np.ndarray, linked: np.ndarray, dt: float | None = None) -> np.ndarray:
    """Which gaps are one frame: the longest time of which nearly all gaps are whole multiples."""
    forward = gaps[linked & (gaps > 0)]
    _check_rising(forward, linked)
    trials = np.quantile(forward, [0.5, 0.25, 0.1, 0.03, 0.01, 0], method="lower")
    for trial in trials:
        frame = np.mean(forward[np.abs(forward / trial - 1) < _NEAR])
        multiples = forward[forward < _LONGEST_JUDGED * frame] / frame
        odd = np.abs(multiples - np.maximum(1, np.round(multiples))) > _NEAR
        # A few stray short gaps are multiples of themselves, and prove nothing.
        if np.mean(odd) <= _STRAYS and len(multiples) >= 0.1 * len(forward):
            return linked & (np.abs(gaps / frame - 1) < 0.5)
    # The stamps jitter too much for that. Then dt must fit them, or most gaps be one frame.
    if dt is not None and np.median(np.abs(forward / dt - np.round(forward / dt))) < _NEAR / 1.5:
        steps = linked & (np.abs(gaps / dt - 1) < 0.5)
        if steps.any():
            return steps
    frame = np.mean(forward[(forward < 1.6 * trials[0]) & (forward > 0.55 * trials[0])])
    steps = linked & (np.abs(gaps / frame - 1) < 0.5)
    if steps.sum() < 0.7 * linked.sum():
        raise UnevenError("does not rise in even steps.")
    return steps


def _is_even(flags: np.ndarray) -> bool:
    """Whether the flags come at even intervals, as the carries of rounding do."""
    intervals = np.diff(np.flatnonzero(flags))
    low = np.quantile(intervals, _STRAYS, method="lower")
    return bool(np.mean((intervals >= low) & (intervals <= low + 1)) >= 1 - 2 * _STRAYS)


def _rounded_steps(
    gaps: np.ndarray, linked: np.ndarray, resolution: np.ndarray, dt: float
) -> np.ndarray | None:
    """The steps, if the stamps are coarsely rounded multiples of `dt`."""
    ticks = dt / resolution
    rounded = (ticks < 3) & ~np.isclose(ticks, np.round(ticks), rtol=1e-6, atol=0)
    if not (rounded & linked).any():
        return None
    steps = linked & (gaps >= 0) & (np.abs(gaps - dt) < np.where(rounded, resolution, dt / 2))
    n_pieces = np.sum(np.diff(steps.astype(int), prepend=0) > 0)
    slack = _UNSEEN * dt * steps.sum() + resolution.max() * np.sqrt(n_pieces)
    adds_up = abs(np.sum(gaps[steps]) - dt * steps.sum()) <= slack
    return steps if adds_up and steps.sum() > linked.sum() / 2 else None


def _resolution(times: np.ndarray) -> np.ndarray:
    """The last digit of the stamps at each gap, with fixed decimals or fixed significant digits."""

    def last_digit(values: np.ndarray) -> float:
        for digit in 10.0 ** np.arange(12, -19, -1):
            ticks = values / digit
            if np.all(np.abs(ticks - np.round(ticks)) <= 1e-14 * np.abs(ticks)):
                return digit
        return 1e-300

    size = np.maximum(np.abs(times), 1e-200)
    powers = 10.0 ** np.arange(-200, 309)
    decade = powers[np.searchsorted(powers, size, "right") - 1]
    rows = np.random.default_rng(0).integers(len(times), size=_SAMPLE)
    rows = rows if len(times) > _SAMPLE else slice(None)
    resolution = np.maximum(
        last_digit(times[rows]), last_digit(times[rows] / decade[rows]) * decade
    )
    if size.max() < 1e38:  # GROMACS keeps its time in float32, and may print more digits than that.
        single = size.astype(np.float32)
        if np.all(np.abs(single - size) <= resolution / 2):
            resolution = np.maximum(resolution, np.spacing(single))
    return np.maximum(resolution[1:], resolution[:-1])
