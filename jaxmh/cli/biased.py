"""What `jaxmh fit` adds for biased runs: springs, applied forces, and Hummer's estimates."""

import argparse
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmh._support import checks
from jaxmh.calibrate.data.transitions import shortest
from jaxmh.calibrate.diagnostics.hummer import Hummer, hummer
from jaxmh.cli.output import Report, line
from jaxmh.io import profile_units, units
from jaxmh.io.tracks import TrackReading
from jaxmh.io.windows import Spring

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SPRING_OPTIONS = ("spring_form", "spring_per", "spring_width")


class Umbrella(NamedTuple):
    """One window, with its stiffness in kT per square length."""

    spring: Spring
    stiffness: float
    x: np.ndarray  # Its frames, unwrapped about its centre.
    hummer: Hummer


def check_options(options: argparse.Namespace) -> None:
    """Refuse options for biased runs that conflict, are missing, or would have no effect."""
    if bool(options.files) == bool(options.windows):
        raise ValueError("Give either the files to fit, or --windows with a list of them.")
    if options.windows and options.force_column:
        raise ValueError("--windows and --force-column both give the bias. Keep one.")
    is_biased = options.windows or options.force_column
    if is_biased and options.energy_unit is None:
        raise ValueError("Give the unit of the bias with --energy-unit, such as kJ/mol or kT.")
    unused = () if options.windows else _SPRING_OPTIONS
    for name in unused + (() if is_biased else ("energy_unit", "temperature")):
        if getattr(options, name) is not None:
            needed = "--windows" + " or --force-column" * (name not in _SPRING_OPTIONS)
            raise ValueError(f"--{name.replace('_', '-')} has no effect without {needed}.")


def to_kt(options: argparse.Namespace) -> float:
    """The factor that turns an energy in `--energy-unit` into kT."""
    return profile_units.to_kt("--energy-unit", options.energy_unit, options.temperature)


def period_of(options: argparse.Namespace, springs: list[Spring], read: TrackReading) -> Any:
    """The period of the windows' coordinate, or `None`.

    If none is stated, an angle in degrees gets 360 when a frame lies nearly a whole turn from its
    spring's centre, which shows that it was wrapped.
    """
    period = read.tracks.period if options.period is None else options.period
    if period is None and _position_unit(options, read) == "deg":
        pieces = zip(read.tracks.positions, read.origins, strict=True)
        if any(np.any(np.abs(x - springs[i].centre) > 270) for x, i in pieces):
            return 360.0
    return period


def _position_unit(options: argparse.Namespace, read: TrackReading) -> str | None:
    """The unit of the positions, as the files state it or as `--spring-per radian` implies.

    That option means an angle in degrees, unless the period is 2 pi.
    """
    is_angle = units.single_word(options.spring_per) == "rad"
    is_in_radians = math.isclose(options.period or read.tracks.period or 0, math.tau, rel_tol=1e-3)
    return read.length_unit or (("rad" if is_in_radians else "deg") if is_angle else None)


def umbrellas(
    options: argparse.Namespace, springs: list[Spring], read: TrackReading, period: float | None
) -> list[Umbrella]:
    """Each window, with its spring constant converted and with Hummer's estimate of D."""
    factor = to_kt(options) * (2 if options.spring_form == "amber" else 1)
    if options.spring_width is not None:
        factor /= checks.positive("--spring-width", options.spring_width) ** 2
    if options.spring_per is not None:
        own = _position_unit(options, read)
        if (ratio := own and units.ratio(own, options.spring_per)) is None:
            raise ValueError(
                f"--spring-per {options.spring_per} does not convert to the unit of the positions, "
                f"which {f'is {own}' if own else 'the files do not state'}. Convert k yourself."
            )
        factor *= float(ratio) ** 2
    found = []
    for i, spring in enumerate(springs):
        own = (
            x for x, origin in zip(read.tracks.positions, read.origins, strict=True) if origin == i
        )
        pieces = [spring.centre + shortest(x - spring.centre, period) for x in own]
        x, estimate = np.concatenate(pieces), hummer(pieces, read.tracks.dt)
        estimate = estimate if spring.constant else estimate._replace(value=np.nan, stderr=np.nan)
        found.append(Umbrella(spring, factor * spring.constant, x[np.isfinite(x)], estimate))
    return found


def bias_of(windows: list[Umbrella], origins: list[int], period: Any) -> Callable[[Any, Any], Any]:
    """The function `bias(x, track)`. `origins` gives the window of each piece of track."""
    table = np.array([[windows[i].spring.centre, windows[i].stiffness] for i in origins])

    def bias(x: Any, track: Any) -> Any:
        centre, stiffness = jnp.asarray(table)[track]
        distance = (x - centre + period / 2) % period - period / 2 if period else x - centre
        return stiffness * distance**2 / 2

    return bias


def report(options: argparse.Namespace, windows: list[Umbrella], dt: float) -> Report:
    """The summary of the windows, with the form of the spring as it was understood."""

    def described(window: Umbrella) -> dict[str, Any]:
        by_cut = window.hummer.by_cut
        cuts = np.outer(10.0 ** np.arange(-20, 20), [1, 2, 5]).ravel()
        cuts = cuts[(cuts >= dt) & (cuts <= dt * len(by_cut))]
        return {
            "file": str(window.spring.path),
            "centre": window.spring.centre,
            "stiffness": window.stiffness,
            "mean": float(window.x.mean()),
            "variance": float(window.x.var()),
            "hummer": window.hummer.value,
            "hummer_stderr": window.hummer.stderr,
            "hummer_cuts": cuts,
            "hummer_by_cut": np.interp(cuts / dt, 1 + np.arange(len(by_cut)), by_cut),
        }

    form = "k (x - centre)^2" + " / 2" * (options.spring_form != "amber")
    form += f" / {options.spring_width:g}^2" if options.spring_width else ""
    unit = f"{options.energy_unit} per square {options.spring_per or 'unit of x'}"
    return Report(
        {"windows": list(map(described, windows))},
        [line("windows", f"{len(windows)}, with the bias {form}, and k in {unit}")],
    )


def draw_estimates(
    ax: "Axes", windows: Sequence[Umbrella], into_domain: Callable[..., Any]
) -> None:
    """Draw Hummer's D for each window at its mean position, with a 95% interval."""
    means = into_domain(np.array([window.x.mean() for window in windows]))
    values, errors = np.array([(each.hummer.value, each.hummer.stderr) for each in windows]).T
    if np.isfinite(values).any():
        label = "Hummer's estimate from each window"
        ax.errorbar(means, values, 1.96 * errors, fmt="o", c="C1", ms=3, lw=1, label=label)
        ax.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)


def draw_histograms(
    ax: "Axes", windows: Sequence[Umbrella], into_domain: Callable[..., Any]
) -> None:
    """Draw the density of each window, which shows whether neighbours overlap."""
    for window in windows:
        density, edges = np.histogram(window.x, "rice", density=True)
        x = into_domain((edges[1:] + edges[:-1]) / 2)
        seam = np.flatnonzero(np.diff(x) < 0) + 1
        ax.plot(np.insert(x, seam, np.nan), np.insert(density, seam, np.nan), lw=1)
    ax.set(xlabel="x", ylabel="density of each window", ylim=(0, None))
