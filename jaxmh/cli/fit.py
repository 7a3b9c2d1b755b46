"""`jaxmh fit`: D(x) and F(x) from trajectories or transition counts."""

import argparse
import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxmh import calibrate, io
from jaxmh._support import checks
from jaxmh._support.labels import labelled, labelled_density
from jaxmh.calibrate import FitCheck, Profile, validation
from jaxmh.calibrate.data import Counted
from jaxmh.calibrate.data.boxes import wrapped_into
from jaxmh.calibrate.doubts import NO_DIFFUSIVITY, has_code, warn_of
from jaxmh.calibrate.profile import profile_and_lags
from jaxmh.calibrate.results import rates
from jaxmh.cli import biased, camera, output
from jaxmh.cli.output import Report, line, with_unit
from jaxmh.io import bias_units, counts, tracks
from jaxmh.io.dialects import xvg
from jaxmh.io.profiles import profile_writer
from jaxmh.io.track_steps import Clocks
from jaxmh.io.umbrellas import Umbrella, umbrellas
from jaxmh.io.windows import Spring, read_springs

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLUMNS = ("x", "diffusivity", "diffusivity_stderr", "free_energy", "free_energy_stderr")
_ROWS_SHOWN = 11


class _Input(NamedTuple):
    data: calibrate.Transitions
    report: Report  # How the files were read.
    errors: str  # What the error bars rest on.
    length_unit: str | None = None
    time_unit: str | None = None
    windows: Sequence[Umbrella] = ()
    exposure: float | None = None  # As it was declared, by the user or by the files.


def run(options: argparse.Namespace) -> Report:
    """Read the files, fit and check a profile, write any outputs, and return the summary."""
    biased.check_options(options)
    springs = read_springs(options.windows, options.temperature) if options.windows else []
    listed = [options.windows, *(str(spring.path) for spring in springs)] if springs else []
    output.check_outputs(options, options.files + listed)
    output.refuse_repeats(options.files)
    with output.working("reading") as show:
        is_counts = not springs and counts.is_counts(options.files[0])
        read = _counts(options) if is_counts else _tracks(options, springs)
        show("fitting")
        symmetric = (
            options.symmetric if options.symmetric_about is None else options.symmetric_about
        )
        profile, lags = profile_and_lags(read.data, None, symmetric, options.equilibrium)
        show("checking the fit")
        # Counts have a single lag, so only the plot would show anything of their check.
        is_shown = options.plot or read.data.has_frames
        can_check = is_shown and validation.can_check(profile) and not read.data.is_uneven
        check, doubts = (
            validation.compare(profile, read.data, lags=lags) if can_check else (None, [])
        )
        warn_of(doubts, known=profile.doubts)
        profile = dataclasses.replace(
            profile,
            length_unit=read.length_unit,
            time_unit=read.time_unit,
            doubts=tuple(dict.fromkeys([*profile.doubts, *doubts])),
        )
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
        lambda path: profile_writer(path, profile),
        lambda figure: _draw(figure, profile, check, read.windows),
    )
    report = read.report.then(output.units(profile)).then(Report(values, lines))
    return (
        report.then(camera.report(options, profile, read.data.is_uneven, read.exposure))
        .then(_lags(profile, read.data, check))
        .then(kinetics)
        .then(output.doubts(profile))
        .then(Report({}, _table(profile)))
    )


def _tracks(options: argparse.Namespace, springs: list[Spring]) -> _Input:
    lag = checks.count("--lag", 1 if options.lag is None else options.lag, least=1)
    read, period = _read(options, springs), options.period
    windows, sizes, known = [], output.sizes(read), dict[str, Any]()
    if springs:
        read, windows, known["bias"] = umbrellas(springs, read, period, biased.conventions(options))
        if options.exchange_every or options.exposure or read.is_averaged:
            windows = [window.without_estimate() for window in windows]
        sizes = sizes.then(biased.report(options, windows, read.tracks.dt))
    elif biased.is_declared(options):
        known["force" if options.force_column else "bias_energy"] = read.extras
    is_filmed = camera.is_declared(options) or options.drift or read.uneven_times
    if is_filmed and not biased.is_declared(options):
        known |= camera.keywords(options, read, across_gaps=camera.is_declared(options))
    else:
        exposure = camera.exposure_of(options, read)
        known |= {"tracks": read.tracks.positions, "dt": read.tracks.dt, "exposure": exposure}
    data = calibrate.transitions(
        lag=lag,
        period=read.tracks.period if period is None else period,
        screen=not options.no_screen,
        exchange_every=options.exchange_every,
        **known,
    )
    return _Input(
        output.with_doubts_of(read, data),
        output.columns(read.columns)
        .then(sizes)
        .then(camera.drift(data, read))
        .then(camera.averaging(options, read))
        .then(biased.preparation(options, data)),
        "from the scatter between blocks of the data",
        read.length_unit,
        read.time_unit,
        windows,
        known["exposure"],
    )


def _read(options: argparse.Namespace, springs: list[Spring]) -> tracks.TrackReading:
    extra = biased.column(options) or camera.column(options)
    if extra and len(options.column or ()) > 1:
        raise ValueError(f"--{extra.role}-column belongs to one --column.")
    is_biased = biased.is_declared(options) or options.exchange_every
    for flag, is_given in (("--noise", camera.has_noise(options)), ("--drift", options.drift)):
        if is_given and is_biased:
            raise ValueError(f"{flag} does not go with biased runs.")
    may_be_uneven = not is_biased and options.lag in (None, 1)
    read = tracks.read_with_report(
        options.files or [spring.path for spring in springs],
        options.column or [None],
        Clocks(options.dt, options.track_column, options.time_column, may_be_uneven),
        extra,
        knows_bias=bool(springs or options.force_column),
    )
    if not springs and bias_units.is_force(xvg.either_unit(read.length_unit, is_angle=False)):
        raise ValueError(
            f"{options.files[0]}: holds a force, in {read.length_unit}, and no position. The force "
            "of an umbrella window gives its position: list the file under --windows."
        )
    return read


def _counts(options: argparse.Namespace) -> _Input:
    data = io.read_counts(*options.files)
    assert isinstance(data, Counted)
    own = {"lag": data.lag, "dt": data.lag_time / data.lag, "period": data.period}
    for name in (
        "column",
        "track_column",
        "time_column",
        "force_column",
        "bias_column",
        "exchange_every",
        "noise",
        "noise_column",
        "exposure",
        "drift",
        "no_screen",
        *own,
    ):
        given, value = getattr(options, name), own.get(name)
        if given is not None and not (value and math.isclose(given, value, rel_tol=1e-4)):
            flag = name.replace("_", "-")
            raise ValueError(f"--{flag} does not apply: counts bring their own bins and lag.")
    n_files, n_steps = len(options.files), round(float(np.sum(data.counts)))
    errors = "leave out memory and the scatter between replicas, which counts do not show"
    if n_files > 1:
        errors = f"from only {n_files} replicas, so themselves uncertain"
    found = f"{n_steps:,} transitions in {n_files} file{'s' * (n_files > 1)} of mcdiff's"
    values = {"columns": None, "n_tracks": None, "n_steps": n_steps, "dt": own["dt"]}
    values |= {"settled_share": None} | dict.fromkeys(camera.DRIFT_KEYS)
    return _Input(data, Report(values, [line("counts", found)]), errors)


def _lags(profile: Profile, data: calibrate.Transitions, check: FitCheck | None) -> Report:
    """The summary of D against the lag, or of why it is unknown."""
    if profile.diffusivity_bound is not None:
        bound = with_unit(f"{profile.diffusivity_bound:.2g}", profile.diffusivity_unit)
        values = {"lag_times": None, "lag_factor": None}
        return Report(values, [line("D", f"unknown: at least {bound}")])
    withheld = [said for code, said in NO_DIFFUSIVITY.items() if has_code(profile.doubts, code)]
    head = [line("D", f"withheld: {said}") for said in withheld[:1]]
    reason = validation.UNEVEN if data.is_uneven else validation.SINGLE_LAG
    reason = validation.why_lags_are_unchecked(check) if check else reason
    if reason or not check:
        values = {"lag_times": np.array([data.lag_time]), "lag_factor": np.array([np.nan])}
        return Report(values, head or [line("D against lag", f"could not be checked: {reason}")])
    rows = [row for row in zip(*check[:3], strict=True) if row[1] > 0]
    ratios = ", ".join(
        f"{factor:.2f} +- {error:.2f} at {time:.3g}"
        if factor < np.inf
        else f"beyond any D at {time:.3g}"
        for time, factor, error in rows
    )
    return Report(
        {"lag_times": check.lag_times, "lag_factor": check.factor},
        [*head, line("D against lag", f"{ratios} (1 throughout for a diffusion)")],
    )


def _kinetics(profile: Profile, reference: float | None) -> Report:
    """The summary of the relaxation time and the permeability."""
    speed_unit = output.unit_of_speed(profile)
    bulk, way = output.bulk_of(profile, reference)
    time, speed = rates.relaxation_time(profile), rates.permeability(profile, reference)
    converted, usual_unit = output.in_cm_per_s(speed, profile)
    is_worth_repeating = usual_unit not in (None, speed_unit) and not speed.withheld
    again = output.rate("permeability", "  which is", converted, usual_unit).lines
    return (
        output.rate("relaxation_time", "relaxation", time, profile.time_unit)
        .then(output.rate("permeability", "permeability", speed, speed_unit, way))
        .then(Report({"reference": bulk}, again if is_worth_repeating else []))
    )


def _table(profile: Profile) -> list[str]:
    lines = ["", "".join(f"{name:>12}" for name in ("x", "D", "+-", "F (kT)", "+-"))]
    for i in np.linspace(0, len(profile.x) - 1, _ROWS_SHOWN).astype(int):
        x, d, d_error, f, f_error = (getattr(profile, name)[i] for name in _COLUMNS)
        f = round(f, 12) + 0.0  # Without what rounding has left of a 0, and without its sign.
        cells = (
            f"{value:12.4g}{error:12.2g}" if error < np.inf else f"{'unknown':>12}{'':12}"
            for value, error in ((d, d_error), (f, f_error))
        )
        lines.append(f"{output.position(x, profile):>12}{''.join(cells)}".rstrip())
    return lines


def _draw(
    figure: "Figure", profile: Profile, check: FitCheck | None, windows: Sequence[Umbrella]
) -> None:
    from jaxmh import plot  # It imports Matplotlib.

    rows = [["D", "F"], *[["windows"] * 2] * bool(windows), *[["lags", "steps"]] * bool(check)]
    figure.set_size_inches(9, 0.5 + 3 * len(rows))
    axes = figure.subplot_mosaic(rows)  # pyright: ignore[reportArgumentType, reportCallIssue]
    plot.diffusivity(profile, ax=axes["D"])
    plot.free_energy(profile, ax=axes["F"])
    if windows:

        def into_domain(x: np.ndarray) -> np.ndarray:
            return wrapped_into(profile.domain, x) if profile.period else x

        biased.draw_estimates(axes["D"], windows, into_domain)
        biased.draw_histograms(axes["windows"], windows, into_domain)
        _add_length_unit(axes["windows"], profile.length_unit)
    if check:
        ax = plot.lags(check, ax=axes["lags"])
        plot.keep_literal(ax.set_xlabel(labelled(ax.get_xlabel(), profile.time_unit)))
        _add_length_unit(plot.displacements(check, ax=axes["steps"]), profile.length_unit)


def _add_length_unit(ax: "Axes", unit: str | None) -> None:
    """Complete the labels of a picture of a density against a length."""
    from jaxmh import plot

    plot.keep_literal(ax.set_xlabel(labelled(ax.get_xlabel(), unit)))
    plot.keep_literal(ax.set_ylabel(labelled_density(ax.get_ylabel(), unit)))
