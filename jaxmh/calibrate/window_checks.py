"""Signs that umbrella windows do not suit their springs, or each other."""

import math
from typing import NamedTuple

import numpy as np

from jaxmh._support import checks
from jaxmh.calibrate.bias import Window
from jaxmh.calibrate.data import shortest
from jaxmh.calibrate.screening import listed_ranges

_RELAXATION_TIMES = 20  # A window that lasts so many relaxation times shows its spread to 15%.
# The median ratio of the observed stiffness to the stated one should be within this factor of 1,
# since F's own curvature averages out over the windows.
_SUSPECT = 1.45
_IMPOSSIBLE = 10  # No F widens most windows by so much, in their variance.
# The largest plausible pull of a spring at its window's mean, in kT per standard deviation.
_FAR_OFF = 8
_TAIL = 0.01  # Windows do not overlap if less than this share of each reaches the other's.
_NEAR = 1.3  # A known mistake is named if it explains the windows' widths to within this factor.
_RADIAN = math.degrees(1) ** 2  # One square radian, in square degrees.
# Common mistakes in stating k, each under the true spring constant over the one that was given.
_SLIPS = {
    2.0: "The spring may have no factor 1/2, as in AMBER and CHARMM (--spring-form amber).",
    0.5: "The spring may have its factor 1/2 already (leave out --spring-form amber).",
    1 / _RADIAN: "k may be per square radian, with x in degrees (--spring-per radian).",
    2 / _RADIAN: "k may be AMBER's, per square radian (--spring-form amber --spring-per radian).",
    _RADIAN: "k may be per square degree (leave out --spring-per radian).",
    4.184: "k may be in kcal/mol, and not in kJ/mol (--energy-unit).",
    1 / 4.184: "k may be in kJ/mol, and not in kcal/mol (--energy-unit).",
    100.0: "k may be per square angstrom, with x in nm (--spring-per angstrom).",
    0.01: "k may be per square nm, with x in angstrom (--spring-per nm).",
}


class Moments(NamedTuple):
    """The mean and the standard deviation of a window's frames, and how correlated they are."""

    mean: float
    deviation: float
    correlation: float  # Of the two ends of a step.
    n_steps: int


def moments_of(window: Window) -> Moments:
    start, end = window.pairs.start, window.pairs.end
    mean, variance = float(start.mean()), float(start.var())
    correlation = 1 - np.mean((end - start) ** 2) / (2 * variance) if variance else 1.0
    return Moments(mean, math.sqrt(variance), float(correlation), len(start))


def doubt_about(windows: list[Window], lag: int, period: float) -> str | None:
    """Warn of misstated springs and of gaps between windows.

    The result is the warning about the springs, or `None`. A fit across a gap can still be right.
    """
    moments = list(map(moments_of, windows))
    settled = [
        (window, own)
        for window, own in zip(windows, moments, strict=True)
        if own.n_steps * (1 - own.correlation) > _RELAXATION_TIMES * lag
        and not own.deviation > (period or np.inf) / 6
    ]
    doubt = _about_springs(settled) if settled else None
    if doubt:
        checks.warn(doubt)
    _warn_of_gaps(windows, moments, period)
    return doubt


def _about_springs(settled: list[tuple[Window, Moments]]) -> str | None:
    """Compare each window's variance with the `1 / k` of its spring, and explain a mismatch.

    It raises if no F could account for the data.
    """
    ratios, pulls = [], []
    for window, (mean, deviation, *_) in settled:
        energy = window.energy(mean + deviation * np.array([-1, -0.5, 0, 0.5, 1]))
        wide, narrow = np.diff(energy[::2], 2)[0], 4 * np.diff(energy[1:4], 2)[0]
        if wide > 0 and math.isclose(wide, narrow, rel_tol=0.05):  # The bias is a spring here.
            ratios.append(1 / wide)
            pulls.append((abs(energy[4] - energy[0]) / 2 * min(1, 1 / wide), mean))
    if not ratios:
        return None
    if max(pulls)[0] > _FAR_OFF:
        raise ValueError(
            f"The window whose mean is x = {max(pulls)[1]:.4g} lies far from its spring's centre. "
            "Check which centre belongs to which file, their unit, and the period."
        )
    ratio = float(np.median(ratios))
    if 1 / _SUSPECT < ratio < _SUSPECT:
        return None
    nearest = min(_SLIPS, key=lambda slip: abs(math.log(slip / ratio)))
    slips = [_SLIPS[nearest]] if 1 / _NEAR < nearest / ratio < _NEAR else []
    slips.append(
        f"{'Or it' if slips else 'k'} may be scaled by a Colvars width of about {ratio**-0.5:.2g} "
        f"(--spring-width){'' if slips else ', or be in another unit'}."
    )
    message = (
        f"The windows' spreads ask for springs that are {ratio:.3g} times as stiff as those given. "
        f"{' '.join(slips)}"
    )
    if ratio < 1 / _IMPOSSIBLE:
        raise ValueError(message)
    return f"{message} If the springs are right, F itself bends as much as they do."


def _warn_of_gaps(windows: list[Window], moments: list[Moments], period: float) -> None:
    """Warn where neighbouring windows do not overlap.

    On a ring, one gap of over a quarter of the period is taken for the part that was not studied.
    """
    ranges = np.array([np.quantile(window.pairs.start, [_TAIL, 1 - _TAIL]) for window in windows])
    means = np.array([own.mean for own in moments])
    ranges += (shortest(means, period) - means)[:, None]
    low, high = ranges[np.argsort(ranges[:, 0])].T
    reached = np.maximum.accumulate(np.maximum(high, high.max() - (period or np.inf)))
    gaps = np.column_stack([reached, np.append(low[1:], low[0] + period if period else -np.inf)])
    gaps = gaps[gaps[:, 1] > gaps[:, 0]]
    if period and len(gaps) and np.ptp(gaps, axis=1).max() > period / 4:
        gaps = np.delete(gaps, np.argmax(np.ptp(gaps, axis=1)), axis=0)
    if len(gaps):
        listed = listed_ranges(gaps)
        checks.warn(
            f"The windows do not overlap from x = {listed}. There F follows from the forces on "
            "either side, and would miss a narrow barrier. Add windows."
        )
