"""`jaxmh fit`: D(x) and F(x) from trajectories or transition counts."""

import argparse
import dataclasses
import math
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxmh import analysis, calibrate, io
from jaxmh._support import checks
from jaxmh.calibrate import FitCheck, Profile
from jaxmh.cli import output
from jaxmh.cli.output import Report, line, with_unit
from jaxmh.io import counts, tracks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = ("x", "diffusivity", "diffusivity_stderr", "free_energy", "free_energy_stderr")
_ROWS_SHOWN = 11


class _Input(NamedTuple):
    data: calibrate.Transitions
    report: Report  # How the files were read.
    errors: str  # What the error bars rest on.
    length_unit: str | None = None
    time_unit: str | None = None


def run(options: argparse.Namespace) -> Report:
    output.check_outputs(options, options.files)
    if len({Path(name).resolve() for name in options.files}) < len(options.files):
        raise ValueError("A file is named twice, which would make the errors too small.")
    with output.working("reading") as show:
        read = _counts(options) if counts.is_counts(options.files[0]) else _tracks(options)
        show("fitting")
        profile = dataclasses.replace(
            calibrate.fit_profile(read.data), length_unit=read.length_unit, time_unit=read.time_unit
        )
        show("checking the fit")
        known = profile.diffusivity_bound is None
        check = calibrate.check_fit(profile, read.data) if known else None
        kinetics = _kinetics(profile, options.reference)
    values = {name: getattr(profile, name) for name in (*_COLUMNS, "diffusivity_bound", "period")}
    values |= {"lag_time": read.data.lag_time, "errors": read.errors}
    lines = [
        output.domain(profile),
        line("lag", with_unit(f"{read.data.lag_time:.6g}", profile.time_unit)),
        line("errors", read.errors),
    ]
    output.write(
        options,
        lambda path: io.write_profile(path, profile),
        lambda figure: _draw(figure, profile, check),
    )
    report = read.report.then(output.units(profile)).then(Report(values, lines))
    return report.then(_lags(profile, check)).then(kinetics).then(Report({}, _table(profile)))


def _tracks(options: argparse.Namespace) -> _Input:
    lag = checks.count("--lag", 1 if options.lag is None else options.lag, least=1)
    read = tracks.read_with_report(
        options.files,
        options.column or [None],
        options.dt,
        options.track_column,
        options.time_column,
    )
    positions, dt, period = read.tracks
    period = period if options.period is None else options.period
    found = f"{read.n_tracks:,}, with {read.n_steps:,} steps of {dt:.6g}"
    sizes = Report(
        {"n_tracks": read.n_tracks, "n_steps": read.n_steps, "dt": dt},
        [line("tracks", with_unit(found, read.time_unit))],
    )
    return _Input(
        calibrate.transitions(positions, dt=dt, lag=lag, period=period),
        output.columns(read.columns).then(sizes),
        "from the scatter between blocks of the data",
        read.length_unit,
        read.time_unit,
    )


def _counts(options: argparse.Namespace) -> _Input:
    data = io.read_counts(*options.files)
    own = {"lag": data.lag, "dt": data.lag_time / data.lag, "period": data.period}
    for name in ("column", "track_column", "time_column", *own):
        given, value = getattr(options, name), own.get(name)
        if given is not None and not (value and math.isclose(given, value, rel_tol=1e-4)):
            flag = name.replace("_", "-")
            raise ValueError(f"--{flag} does not apply: counts bring their own bins and lag.")
    n_files, n_steps = len(options.files), round(float(np.sum(data._counts)))  # pyright: ignore
    errors = "leave out memory and the scatter between replicas, which counts do not show"
    if n_files > 1:
        errors = f"from only {n_files} replicas, so themselves uncertain"
    found = f"{n_steps:,} transitions in {n_files} file{'s' * (n_files > 1)} of mcdiff's"
    values = {"columns": None, "n_tracks": None, "n_steps": n_steps, "dt": own["dt"]}
    return _Input(data, Report(values, [line("counts", found)]), errors)


def _lags(profile: Profile, check: FitCheck | None) -> Report:
    if check is None:
        bound = with_unit(f"{profile.diffusivity_bound:.2g}", profile.diffusivity_unit)
        return Report(
            {"lag_times": None, "lag_factor": None}, [line("D", f"unknown: at least {bound}")]
        )
    pairs = zip(check.lag_times, check.factor, strict=True)
    ratios = ", ".join(f"{factor:.2f} at {time:.3g}" for time, factor in pairs if factor > 0)
    return Report(
        {"lag_times": check.lag_times, "lag_factor": check.factor},
        [line("D against lag", f"{ratios or 'unknown'} (1 throughout for a diffusion)")],
    )


def _kinetics(profile: Profile, reference: float | None) -> Report:
    if profile.diffusivity_stderr is None or not np.isfinite(profile.diffusivity_stderr).all():
        if reference is not None:
            checks.warn("--reference had no effect: D is not known everywhere.", UserWarning)
        return Report(dict.fromkeys(["relaxation_time", "permeability", "reference"]), [])
    bulk = float(profile.domain.lower if reference is None else reference)
    with jax.enable_x64(True):
        time = 1 / float(analysis.spectral_gap(profile.model, profile.params, n_cells=1024))
        speed = float(analysis.permeability(profile.model, profile.params, reference=bulk))
    both = profile.length_unit and profile.time_unit
    said = with_unit(f"{speed:.4g}", both and f"{profile.length_unit}/{profile.time_unit}")
    said += f", from x = {output.position(bulk, profile)}"
    # Where the data end up a wall of F, the sample's size sets the integral.
    energy, edge = profile.free_energy, len(profile.x) // 10
    rises = (energy[[0, -1]] - energy[[edge, -edge]]).max() > 1
    if profile.period is None and reference is None and rises:
        speed, said = math.nan, "undefined: F rises at an end, so it is no bulk (see --reference)"
    return Report(
        {"relaxation_time": time, "permeability": speed, "reference": bulk},
        [
            line("relaxation", with_unit(f"{time:.4g}", profile.time_unit)),
            line("permeability", said),
        ],
    )


def _table(profile: Profile) -> list[str]:
    lines = ["", "".join(f"{name:>12}" for name in ("x", "D", "+-", "F (kT)", "+-"))]
    for i in np.linspace(0, len(profile.x) - 1, _ROWS_SHOWN).astype(int):
        x, d, d_error, f, f_error = (getattr(profile, name)[i] for name in _COLUMNS)
        cells = (
            f"{value:12.4g}{error:12.2g}" if error < np.inf else f"{'unknown':>12}{'':12}"
            for value, error in ((d, d_error), (f, f_error))
        )
        lines.append(f"{output.position(x, profile):>12}{''.join(cells)}".rstrip())
    return lines


def _draw(figure: "Figure", profile: Profile, check: FitCheck | None) -> None:
    from jaxmh import plot  # It imports Matplotlib.

    figure.set_size_inches(9, 6.5 if check else 3.5)
    axes = figure.subplots(2 if check else 1, 2).ravel()
    plot.diffusivity(profile, ax=axes[0])
    plot.free_energy(profile, ax=axes[1])
    if check:
        for ax, unit in (
            (plot.lags(check, ax=axes[2]), profile.time_unit),
            (plot.displacements(check, ax=axes[3]), profile.length_unit),
        ):
            ax.set_xlabel(ax.get_xlabel() + (f" ({unit})" if unit else ""), parse_math=False)
