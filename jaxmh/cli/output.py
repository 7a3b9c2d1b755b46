"""What the commands share in showing their results: summaries, files and progress."""

import argparse
import contextlib
import dataclasses
import math
import os
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from tqdm import tqdm

from jaxmh.calibrate import Interval, Map, Profile, Transitions
from jaxmh.calibrate.doubts import warn_of
from jaxmh.calibrate.results.profile import unit_of_diffusivity
from jaxmh.calibrate.results.rates import Rate
from jaxmh.io import writing
from jaxmh.io.tracks import TrackReading
from jaxmh.io.units import ratio

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Report(NamedTuple):
    """A command's result: `values` for `--json`, and `lines` for people."""

    values: dict[str, Any]
    lines: list[str]

    def then(self, other: "Report") -> "Report":
        """This report followed by another."""
        return Report(self.values | other.values, self.lines + other.lines)


def line(label: str, text: str) -> str:
    return f"{label:<15}{text}"


def with_unit(number: str, unit: str | None) -> str:
    return f"{number} {unit}" if unit else number


def position(x: float, profile: Profile) -> str:
    """A position to six digits, without what rounding has left of a 0."""
    return f"{0 if abs(x) < 1e-12 * (profile.x[-1] - profile.x[0]) else x:.6g}"


def rate(key: str, label: str, found: Rate, unit: str | None, way: str | None = None) -> Report:
    """The summary of a rate or a time, rounded to the digits that its interval justifies.

    `key` names it in the JSON and `label` in the text. `way` is a phrase such as "from x = 0".
    """
    value, low, high = interval = found.interval
    if found.withheld:
        said = f"withheld: {found.withheld}"
    elif value == math.inf:
        said = "infinite: D or rho is 0 on the way"
    elif high > low:
        digits = int(np.clip(2 - math.floor(math.log10((high - low) / value)), 2, 6))
        said = (
            f"{with_unit(f'{value:.{digits}g}', unit)} (95%: {low:.{digits}g} to {high:.{digits}g})"
        )
    else:
        said = with_unit(f"{value:.4g}", unit)
    reason = {f"{key}_withheld": found.withheld} if found.withheld else {}
    ends = np.array([low, high]) if low <= high else None
    return Report(
        {key: value, f"{key}_stderr": interval.stderr, f"{key}_interval": ends} | reason,
        [line(label, f"{said}, {way}" if way and not found.withheld else said)],
    )


def bulk_of(profile: Profile, reference: float | None) -> tuple[float, str]:
    """The position that a permeability refers to, and the phrase for it in a summary."""
    bulk = float(profile.domain.lower if reference is None else reference)
    return bulk, f"from x = {position(bulk, profile)}"


def unit_of_speed(profile: Profile) -> str | None:
    length, time = profile.length_unit, profile.time_unit
    return f"{length}/{time}" if length and time else None


def in_cm_per_s(speed: Rate, profile: Profile) -> tuple[Rate, str | None]:
    """A permeability in cm/s, with its unit. One that does not convert keeps its own unit."""
    if not (profile.length_unit and profile.time_unit):
        return speed, None
    length, time = ratio(profile.length_unit, "cm"), ratio(profile.time_unit, "s")
    if length is None or time is None:
        return speed, unit_of_speed(profile)
    return speed._replace(interval=Interval(*(v * length / time for v in speed.interval))), "cm/s"


def columns(used: dict[str, list[str]]) -> Report:
    """Which columns were read as what."""
    said = "; ".join(f"{role}: {', '.join(labels)}" for role, labels in used.items())
    return Report({"columns": used}, [line("columns", said)])


def domain(profile: Profile) -> str:
    box, period = profile.domain, profile.period
    span = f"{position(float(box.lower), profile)} to {position(float(box.upper), profile)}"
    ends = "reflecting walls" if period is None else f"periodic, period {period:.6g}"
    return line("domain", f"{with_unit(span, profile.length_unit)}, {ends}")


def sizes(read: TrackReading) -> Report:
    found = f"{read.n_tracks:,}, with {read.n_steps:,} steps of {read.tracks.dt:.6g}"
    uneven = " in the median; the times are uneven, and are used as they are" * bool(
        read.uneven_times
    )
    values = {"n_tracks": read.n_tracks, "n_steps": read.n_steps, "dt": read.tracks.dt}
    # A program's own time step is easily taken for the time between its saved frames.
    stride = f", each of which spans {read.stride:g} in the file's count" * (read.stride > 1)
    return Report(values, [line("tracks", with_unit(found, read.time_unit) + (uneven or stride))])


def units(fitted: Profile | Map) -> Report:
    length, time = fitted.length_unit, fitted.time_unit
    values = {"length": length, "time": time, "diffusivity": unit_of_diffusivity(length, time)}
    if length and time:
        said = f"lengths in {length}, times in {time}, D in {values['diffusivity']}"
    elif length or time:
        known, other = (
            (f"lengths in {length}", "time") if length else (f"times in {time}", "length")
        )
        said = f"{known}; the unit of {other} is the input's own"
    else:
        said = "none stated: lengths and times are the input's own, and D is length^2/time"
    return Report({"units": values}, [line("units", said)])


def doubts(fitted: Profile | Map) -> Report:
    """The doubts about a fit. Their messages have gone to standard error."""
    codes = ", ".join(doubt.code for doubt in fitted.doubts)
    values = {"doubts": [doubt._asdict() for doubt in fitted.doubts]}
    return Report(values, [line("doubts", f"{codes}: see the warnings")] if codes else [])


def with_doubts_of(read: TrackReading, data: Transitions) -> Transitions:
    """The data with the doubts that their files raise, of which the user is warned."""
    warn_of(read.doubts)
    return dataclasses.replace(data, doubts=(*read.doubts, *data.doubts))


def refuse_repeats(names: list[str]) -> None:
    """Refuse a file that is named twice, whose data would count double."""
    if len({os.path.realpath(name) for name in names}) < len(names):
        raise ValueError("A file is named twice, which would make the errors too small.")


def check_outputs(options: argparse.Namespace, inputs: list[str]) -> None:
    """Refuse `--out` and `--plot` before the work, if they could not be written after it."""
    writing.check_outputs([path for path in (options.out, options.plot) if path], inputs)
    if options.plot and Path(options.plot).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--plot {options.plot}: the name must end in .png, .pdf or .svg.")


def write(
    options: argparse.Namespace,
    writer_for: Callable[[str], writing.Writer],
    draw: Callable[["Figure"], Any],
) -> None:
    """Write both `--out` and `--plot`, or neither. `writer_for` is given the name of `--out`."""
    writers: dict[Any, writing.Writer] = {}
    if options.out:
        writers[options.out] = writer_for(options.out)
    if options.plot:
        from matplotlib.figure import Figure  # It takes half a second to import.

        figure = Figure(layout="constrained")
        draw(figure)
        kind = writing.suffix_of(options.plot).removeprefix(".")
        writers[options.plot] = lambda file: figure.savefig(file, format=kind, dpi=130)
    writing.write(writers)


@contextlib.contextmanager
def working(task: str) -> Iterator[Callable[[str], None]]:
    """Show a task of unknown length on a terminal, with a clock. It yields a way to rename it."""
    layout = "{desc} [{elapsed}]"
    status = tqdm(desc=task, bar_format=layout, leave=False, disable=not sys.stderr.isatty())
    done = threading.Event()

    def tick() -> None:
        while not done.wait(0.5):
            status.refresh()

    ticker = threading.Thread(target=tick, daemon=True)
    ticker.start()
    try:
        yield status.set_description_str
    finally:
        done.set()
        ticker.join()
        status.close()
