"""Signs that umbrella windows do not suit their springs, or were saved too seldom."""

import math
from collections.abc import Iterator

import numpy as np

from jaxmh._support import checks
from jaxmh.calibrate.data.bias import Window
from jaxmh.calibrate.data.screening import Screened
from jaxmh.calibrate.data.transitions import shortest
from jaxmh.calibrate.diagnostics import neighbours
from jaxmh.calibrate.diagnostics.correlations import Moments, moments_of
from jaxmh.calibrate.doubts import Doubt, flagged_ranges

# The median ratio of the observed stiffness to the stated one should be within this factor of 1,
# since F's own curvature averages out over the windows.
_SUSPECT = 1.45
_IMPOSSIBLE = 10  # No F widens most windows by so much, in their variance.
# The largest plausible pull of a spring at its window's mean, in kT per standard deviation.
_FAR_OFF = 8
_NEAR = 1.3  # A known mistake is named if it explains the windows' widths to within this factor.
_RADIAN = math.degrees(1) ** 2  # One square radian, in square degrees.
# Common mistakes in stating k, with the options that mend them. Each stands under the true spring
# constant over the one that was given.
_SLIPS = {
    2.0: ("The spring may have no factor 1/2, as in AMBER and CHARMM", "--spring-form amber"),
    0.5: ("The spring may have its factor 1/2 already", "leave out --spring-form amber"),
    1 / _RADIAN: ("k may be per square radian, with x in degrees", "--spring-per radian"),
    2 / _RADIAN: ("k may be AMBER's, per square radian", "--spring-form amber --spring-per radian"),
    _RADIAN: ("k may be per square degree", "leave out --spring-per radian"),
    4.184: ("k may be in kcal/mol, and not in kJ/mol", "--energy-unit"),
    1 / 4.184: ("k may be in kJ/mol, and not in kcal/mol", "--energy-unit"),
    100.0: ("k may be per square angstrom, with x in nm", "--spring-per angstrom"),
    0.01: ("k may be per square nm, with x in angstrom", "--spring-per nm"),
}


def _moments(windows: list[Window]) -> Moments:
    return Moments(*np.hstack([moments_of(window.pairs, 0.0) for window in windows]))


def doubts(screened: Screened) -> list[Doubt]:
    """Doubts about misstated springs."""
    windows, moments = screened.windows, _moments(screened.windows)
    settled = np.flatnonzero(moments.is_settled(screened.data.lag, screened.period))
    spreads = [(windows[i], moments.mean[i], moments.variance[i]) for i in settled]
    return list(_about_springs(spreads)) or neighbours.doubts(
        windows, moments, screened.data.lag, screened.period
    )


def uncorrelated_rows(
    screened: Screened, x: np.ndarray, centre: float | None
) -> tuple[np.ndarray, list[Doubt]]:
    """Which rows are nearest to a window whose frames are uncorrelated, and that doubt."""
    moments = _moments(screened.windows)
    means, is_uncorrelated = moments.mean, moments.is_uncorrelated(screened.data.lag)
    if centre is not None:
        means, is_uncorrelated = np.append(means, 2 * centre - means), np.tile(is_uncorrelated, 2)
    nearest = np.argmin(np.abs(shortest(x[:, None] - means, screened.period)), axis=1)
    flags = is_uncorrelated[nearest]
    message = (
        f"The frames are uncorrelated in the windows from x = {flagged_ranges(x, flags)}, so "
        "D is unknown there. Save frames more often, or use a shorter lag."
    )
    return flags, [Doubt("uncorrelated_windows", message)] if flags.any() else []


def _with_option(advice: str, option: str) -> str:
    return checks.in_users_terms(advice, f"{advice} ({option})")


def _about_springs(settled: list[tuple[Window, float, float]]) -> Iterator[Doubt]:
    """Compare each window's variance with the `1 / k` of its spring, and explain a mismatch.

    It raises if no F could account for the data.
    """
    ratios, pulls = [], []
    for window, mean, variance in settled:
        x, spread = np.array([mean]), math.sqrt(variance)
        wide, narrow = (variance * window.stiffness(x, spread / n)[0] for n in (2, 4))
        if wide > 0 and math.isclose(wide, narrow, rel_tol=0.05):  # The bias is a spring here.
            ratios.append(1 / wide)
            pulls.append((spread * abs(window.force(x, spread)[0]) * min(1, 1 / wide), window))
    if not ratios:
        return
    pull, window = max(pulls, key=lambda each: each[0])
    if pull > _FAR_OFF:
        raise ValueError(
            f"The {window.name()} has a mean of {window.pairs.start.mean():.4g}, far from its "
            "spring's centre. Check which centre belongs to which file, their unit, and the period."
        )
    ratio = float(np.median(ratios))
    if 1 / _SUSPECT < ratio < _SUSPECT:
        return
    nearest = min(_SLIPS, key=lambda slip: abs(math.log(slip / ratio)))
    scaled = f"may be scaled by a Colvars width of about {ratio**-0.5:.2g}"
    scaled = _with_option(scaled, "--spring-width")
    slips = f"k {scaled}, or be in another unit."
    if 1 / _NEAR < nearest / ratio < _NEAR:
        slips = f"{_with_option(*_SLIPS[nearest])}. Or it {scaled}."
    message = (
        f"The windows' spreads ask for springs that are {ratio:.3g} times as stiff as those given. "
        f"{slips}"
    )
    if ratio < 1 / _IMPOSSIBLE:
        raise ValueError(f"{message} If the files hold forces, their header must state that unit.")
    message += " If the springs are right, F itself bends as much as they do."
    yield Doubt("spring_stiffness", message)
