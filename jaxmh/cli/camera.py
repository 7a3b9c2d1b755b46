"""The options for noise, blur and drift, which `jaxmh fit` and `jaxmh map` share."""

import argparse
from typing import Any

import numpy as np

from jaxmh.calibrate import Map, Profile, Transitions
from jaxmh.cli.output import Report, line, with_unit
from jaxmh.io import spot_errors
from jaxmh.io.extras import Extra
from jaxmh.io.tracks import TrackReading

DRIFT_KEYS = ("drift", "drift_stderr", "drift_times", "drift_velocity", "drift_velocity_stderr")


def column(options: argparse.Namespace) -> Extra | None:
    """The column that `--noise-column` names, or `None`."""
    if options.noise_column is None:
        return None
    if options.noise is not None:
        raise ValueError("--noise and --noise-column both give the noise. Keep one.")
    return spot_errors.errors_in(options.noise_column)


def has_noise(options: argparse.Namespace) -> bool:
    return options.noise is not None or options.noise_column is not None


def is_declared(options: argparse.Namespace) -> bool:
    return has_noise(options) or bool(options.exposure)


def exposure_of(options: argparse.Namespace, read: TrackReading) -> float | None:
    """The exposure that was given, or else a whole frame if the files' title says so."""
    return 1.0 if read.is_averaged and options.exposure is None else options.exposure


def averaging(options: argparse.Namespace, read: TrackReading) -> Report:
    said = "a whole frame, since the title says that they are averaged"
    return Report({}, [line("exposure", said)] * (exposure_of(options, read) != options.exposure))


def keywords(options: argparse.Namespace, read: TrackReading, across_gaps: bool) -> dict[str, Any]:
    """The arguments for `calibrate.transitions`, perhaps with tracks joined over missed frames."""
    joined, times = read.across_gaps if across_gaps else list, read.times(across_gaps)
    if options.drift and len(options.files) > 1:
        raise ValueError("Each file has a drift of its own. With --drift, fit one file at a time.")
    if options.drift and times is None:
        raise ValueError(
            f"{options.files[0]}: --drift needs a column of times or frames, to know which spots "
            "were seen together. Name it with --time-column."
        )
    return {
        "tracks": joined(read.tracks.positions),
        "dt": read.tracks.dt if times is None else None,
        "times": times,
        "noise": joined(read.extras) if options.noise_column else options.noise,
        "exposure": exposure_of(options, read),
        "drift": options.drift,
    }


def drift(data: Transitions, read: TrackReading) -> Report:
    """The fitted drift, and its mean velocity."""
    if data.drift is None or data.drift_stderr is None or data.drift_times is None:
        return Report(dict.fromkeys(DRIFT_KEYS), [])
    time = np.ptp(data.drift_times)
    velocity, stderr = data.drift[-1] / time, data.drift_stderr[-1] / time
    each = zip(np.ravel(velocity), np.ravel(stderr), "xy", strict=False)
    said = ", ".join(
        f"{v:.3g} +- {e:.2g}" + f" along {axis}" * bool(data.dim) for v, e, axis in each
    )
    unit = f"{read.length_unit or 'length'}/{read.time_unit or 'time'}"
    said = f"taken out, with any uniform force; on average {said} ({unit})"
    values = data.drift, data.drift_stderr, data.drift_times, velocity, stderr
    return Report(dict(zip(DRIFT_KEYS, values, strict=True)), [line("drift", said)])


def report(
    options: argparse.Namespace, fitted: Map | Profile, is_uneven: bool, exposure: float | None
) -> Report:
    values = {"noise": fitted.noise, "noise_stderr": fitted.noise_stderr}
    if not is_declared(options):
        return Report(values, [])
    said = "none"
    if fitted.noise is not None:
        error = f" +- {fitted.noise_stderr:.2g}" * (options.noise == "fit")
        said = with_unit(f"{fitted.noise:.3g}{error}", fitted.length_unit)
        said += ", fitted" if error else ", as given"
    unit = "the shortest step" if is_uneven else "a frame"
    return Report(values, [line("noise", f"{said}; exposure {exposure or 0:g} of {unit}")])
