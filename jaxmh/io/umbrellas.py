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
from jaxmh.io import bias_units, files, profile_units, tracks, units
from jaxmh.io.dialects import xvg
from jaxmh.io.table import Column
from jaxmh.io.track_steps import Clocks
from jaxmh.io.tracks import TrackReading
from jaxmh.io.windows import Spring, read_springs


class Umbrella(NamedTuple):
    """One window, with its stiffness in kT per square length."""

    spring: Spring
    stiffness: float
    x: np.ndarray  # Its frames, unwrapped about its centre.
    hummer: Hummer

    def without_estimate(self) -> "Umbrella":
        """Hummer's estimate needs a spring, and frames that are neither swapped nor averaged."""
        unknown = Hummer(np.nan * self.hummer.by_cut, self.hummer.cut, np.nan, np.nan)
        return self._replace(hummer=unknown)


class Conventions(NamedTuple):
    """How a list of windows states its springs. The fields are those of `read_windows`."""

    energy_unit: str
    temperature: float | None
    form: str | None
    per: str | None
    width: float | None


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
    exchange_every: int | None = None,
    exposure: float | None = None,
) -> Transitions:
    """Read umbrella windows from a list in WHAM's form, as `jaxmh fit --windows` does.

    Args:
        path: The list. Each line holds a file, its spring's centre and its constant k. A file
            holds the positions, or the spring's force with its unit, as GROMACS's `pullf.xvg`.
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
        exchange_every: Likewise.
        exposure: Likewise. By default it is 1 if the files' title says that they are averaged.

    Returns:
        The data for a fit, with the bias of each window.
    """
    if spring_form not in ("half", "amber"):
        raise ValueError(f'spring_form must be "half" or "amber", not {spring_form!r}.')
    springs = read_springs(path, temperature)
    paths = [spring.path for spring in springs]
    read = tracks.read_with_report(paths, [column], Clocks(dt), knows_bias=True)
    conventions = Conventions(energy_unit, temperature, spring_form, spring_per, spring_width)
    read, _, bias = umbrellas(springs, read, period, conventions)
    return transitions(
        read.tracks.positions,
        dt=read.tracks.dt,
        lag=lag,
        period=read.tracks.period,
        bias=bias,
        exposure=float(read.is_averaged) if exposure is None else exposure,
        screen=screen,
        exchange_every=exchange_every,
    )


def umbrellas(
    springs: list[Spring], read: TrackReading, period: float | None, conventions: Conventions
) -> tuple[TrackReading, list[Umbrella], Callable[[Any, Any], Any]]:
    """The positions with their unit and period, each window with Hummer's D, and the bias.

    A k per square radian means an angle in degrees, unless the files say otherwise or the period is
    2 pi. If no period is stated, such an angle gets 360 when a frame lies nearly a whole turn from
    its spring's centre, which shows that it was wrapped.
    """
    period = read.tracks.period if period is None else period
    per_radian = units.single_word(conventions.per) == "rad"
    stated = unit = xvg.either_unit(read.length_unit, per_radian)
    if (per_length := bias_units.length_in(stated)) is not None:
        unit = None if per_length == "rad" and per_radian else per_length
    if not unit and per_radian:
        unit = "rad" if math.isclose(period or 0, math.tau, rel_tol=1e-3) else "deg"
    if per_length and conventions.per is None and "rad" in str(read.length_unit):
        option = checks.in_users_terms("spring_per=", "--spring-per ")
        raise ValueError(
            f"{springs[0].path}: holds forces in {read.length_unit}. Give {option}radian for an "
            f"angle, whose centres are then in degrees, or {option}nm for a distance."
        )
    factor, positions = _factor_on_k(conventions, unit, bool(per_length)), read.tracks.positions
    if per_length is not None:
        said = bias_units.Stated(str(springs[0].path), stated, unit)
        to_kt = bias_units.force_to_kt(said, None, conventions.temperature)
        each = zip(positions, read.origins, strict=True)
        positions = [_positions(springs[i], to_kt / factor * force) for force, i in each]
    pieces = list(zip(positions, read.origins, strict=True))
    if period is None and unit == "deg":
        is_wrapped = any(np.any(np.abs(x - springs[i].centre) > 270) for x, i in pieces)
        period = 360.0 if is_wrapped else None
    found = []
    for i, spring in enumerate(springs):
        own = [spring.centre + shortest(x - spring.centre, period) for x, j in pieces if j == i]
        x, estimate = np.concatenate(own), hummer(own, read.tracks.dt)
        window = Umbrella(spring, factor * spring.constant, x[np.isfinite(x)], estimate)
        found.append(window if spring.constant else window.without_estimate())
    in_place = read.tracks._replace(positions=positions, period=period)
    read = read._replace(tracks=in_place, length_unit=unit if stated else None)
    return read, found, _bias_of(found, read.origins, period)


def _factor_on_k(conventions: Conventions, unit: str | None, has_forces: bool) -> float:
    """What turns the list's k into the stiffness of `k d^2 / 2`, in kT per square `unit`."""
    energy_unit, temperature, form, per, width = conventions
    is_for_forces_alone = has_forces and units.is_thermal(energy_unit)
    where = checks.in_users_terms("energy_unit", "--energy-unit")
    factor = profile_units.to_kt(where, energy_unit, None if is_for_forces_alone else temperature)
    factor *= 2 if form == "amber" else 1
    if width is not None:
        name = checks.in_users_terms("spring_width", "--spring-width")
        factor /= checks.positive(name, width) ** 2
    if per is not None:
        if (ratio := unit and units.ratio(unit, per)) is None:
            raise ValueError(
                f"{checks.in_users_terms('spring_per', '--spring-per')} {per} does not convert to "
                "the unit of the positions, which "
                f"{f'is {unit}' if unit else 'the files do not state'}. Convert k yourself."
            )
        factor *= float(ratio) ** 2
    return factor


def _positions(spring: Spring, force: np.ndarray) -> np.ndarray:
    """Where the spring pulls with this force, which is in the units of its constant."""
    if not spring.constant:
        raise ValueError(f"{spring.path}: holds forces, which show no position where k is 0.")
    return spring.centre - force / spring.constant


def _bias_of(windows: list[Umbrella], origins: list[int], period: Any) -> Callable[[Any, Any], Any]:
    """The function `bias(x, track)`. `origins` gives the window of each piece of track."""
    table = np.array([[windows[i].spring.centre, windows[i].stiffness] for i in origins])

    def bias(x: Any, track: Any) -> Any:
        centre, stiffness = jnp.asarray(table)[track]
        distance = (x - centre + period / 2) % period - period / 2 if period else x - centre
        return stiffness * distance**2 / 2

    return bias
