"""The options for noise and blur, which `jaxmh fit` and `jaxmh map` share."""

import argparse
from typing import Any

from jaxmh.calibrate import Map, Profile
from jaxmh.cli.output import Report, line, with_unit
from jaxmh.io.track_table import Extra
from jaxmh.io.tracks import TrackReading


def column(options: argparse.Namespace) -> Extra | None:
    """The column that `--noise-column` names, or `None`."""
    if options.noise_column is None:
        return None
    if options.noise is not None:
        raise ValueError("--noise and --noise-column both give the noise. Keep one.")
    return Extra("noise", [options.noise_column])


def has_noise(options: argparse.Namespace) -> bool:
    return options.noise is not None or options.noise_column is not None


def is_declared(options: argparse.Namespace) -> bool:
    return has_noise(options) or bool(options.exposure)


def keywords(options: argparse.Namespace, read: TrackReading) -> dict[str, Any]:
    """The arguments for `calibrate.transitions`, with tracks joined across missed frames."""
    noise = read.across_gaps(read.extras) if options.noise_column else options.noise
    tracks = read.across_gaps(read.tracks.positions)
    return {"tracks": tracks, "noise": noise, "exposure": options.exposure}


def report(options: argparse.Namespace, fitted: Map | Profile) -> Report:
    values = {"noise": fitted.noise, "noise_stderr": fitted.noise_stderr}
    if not is_declared(options):
        return Report(values, [])
    said = "none"
    if fitted.noise is not None:
        error = f" +- {fitted.noise_stderr:.2g}" * (options.noise == "fit")
        said = with_unit(f"{fitted.noise:.3g}{error}", fitted.length_unit)
        said += ", fitted" if error else ", as given"
    return Report(values, [line("noise", f"{said}; exposure {options.exposure or 0:g} of a frame")])
