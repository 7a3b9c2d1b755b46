"""Umbrella windows as the data of a fit, with their springs in each program's convention."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmh._support import checks
from jaxmh.calibrate import Transitions, transitions
from jaxmh.calibrate.data.transitions import shortest
from jaxmh.calibrate.diagnostics.hummer import Hummer, hummer
from jaxmh.io import files, profile_units, tracks, units
from jaxmh.io.table import Column
from jaxmh.io.tracks import TrackReading
from jaxmh.io.windows import Spring, read_springs


class Umbrella(NamedTuple):
    """One window, with its stiffness in kT per square length."""

    spring: Spring
    stiffness: float
    x: np.ndarray  # Its frames, unwrapped about its centre.
    hummer: Hummer


def read_windows(
    path: files.PathLike,
    *,
    energy_unit: str,
    temperature: float | None = None,
    spring_form: Literal["half", "amber"] = "half",
    spring_per: str | None = None,
    spring_width: float | None = None,
    column: Column | None = None,
    dt: float | None = None,
    lag: int = 1,
    period: float | None = None,
    screen: bool = True,
) -> Transitions:
    """Read umbrella windows from a list in WHAM's form, as `jaxmh fit --windows` does.

    Args:
        path: The list. Each line holds a file, its spring's centre and its constant k.
        energy_unit: That of k, such as `"kT"`, `"kJ/mol"` or `"kcal/mol"`.
        temperature: In kelvin; needed with a unit other than kT.
        spring_form: `"half"` for the energy `k d^2 / 2`, or `"amber"` for `k d^2`.
        spring_per: The unit, such as `"radian"`, per whose square k is given, if not that of x.
        spring_width: Colvars' `width`, by whose square k is divided.
        column: The position, as in `read_tracks`.
        dt: The time between frames, if the files do not state it.
        lag: The lag in frames.
        period: The period of the coordinate, if the files do not state it.
        screen: As in `calibrate.transitions`.

    Returns:
        The data for a fit, with the bias of each window.
    """
    if spring_form not in ("half", "amber"):
        raise ValueError(f'spring_form must be "half" or "amber", not {spring_form!r}.')
    springs, to_kt = (
        read_springs(path, temperature),
        profile_units.to_kt(path, energy_unit, temperature),
    )
    read = tracks.read_with_report([s.path for s in springs], [column], dt, None, None, None, True)
    known = umbrellas(springs, read, period, to_kt, spring_form, spring_per, spring_width)[1]
    return transitions(read.tracks.positions, dt=read.tracks.dt, lag=lag, screen=screen, **known)


def umbrellas(
    springs: list[Spring],
    read: TrackReading,
    period: float | None,
    to_kt: float,
    form: str | None,
    per: str | None,
    width: float | None,
) -> tuple[list[Umbrella], dict[str, Any]]:
    """Each window with Hummer's estimate of D, and the `bias` and `period` for `transitions`.

    A k per square radian means an angle in degrees, unless the files say otherwise or the period is
    2 pi. If no period is stated, such an angle gets 360 when a frame lies nearly a whole turn from
    its spring's centre, which shows that it was wrapped.
    """
    period, unit = read.tracks.period if period is None else period, read.length_unit
    if not unit and units.single_word(per) == "rad":
        unit = "rad" if math.isclose(period or 0, math.tau, rel_tol=1e-3) else "deg"
    pieces = list(zip(read.tracks.positions, read.origins, strict=True))
    if period is None and unit == "deg":
        period = (
            360.0 if any(np.any(np.abs(x - springs[i].centre) > 270) for x, i in pieces) else None
        )
    factor = to_kt * (2 if form == "amber" else 1)
    if width is not None:
        factor /= (
            checks.positive(checks.in_users_terms("spring_width", "--spring-width"), width) ** 2
        )
    if per is not None:
        if (ratio := unit and units.ratio(unit, per)) is None:
            raise ValueError(
                f"{checks.in_users_terms('spring_per', '--spring-per')} {per} does not convert to "
                "the unit of the positions, which "
                f"{f'is {unit}' if unit else 'the files do not state'}. Convert k yourself."
            )
        factor *= float(ratio) ** 2
    found = []
    for i, spring in enumerate(springs):
        own = [spring.centre + shortest(x - spring.centre, period) for x, j in pieces if j == i]
        x, estimate = np.concatenate(own), hummer(own, read.tracks.dt)
        estimate = estimate if spring.constant else estimate._replace(value=np.nan, stderr=np.nan)
        found.append(Umbrella(spring, factor * spring.constant, x[np.isfinite(x)], estimate))
    return found, {"bias": _bias_of(found, read.origins, period), "period": period}


def _bias_of(windows: list[Umbrella], origins: list[int], period: Any) -> Callable[[Any, Any], Any]:
    """The function `bias(x, track)`. `origins` gives the window of each piece of track."""
    table = np.array([[windows[i].spring.centre, windows[i].stiffness] for i in origins])

    def bias(x: Any, track: Any) -> Any:
        centre, stiffness = jnp.asarray(table)[track]
        distance = (x - centre + period / 2) % period - period / 2 if period else x - centre
        return stiffness * distance**2 / 2

    return bias
