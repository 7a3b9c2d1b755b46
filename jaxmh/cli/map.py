"""`jaxmh map`: D(x, y) and F(x, y) from tracks in a plane."""

import argparse
import dataclasses
import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmh import calibrate
from jaxmh._support.labels import labelled
from jaxmh.calibrate import Map, maps
from jaxmh.calibrate.doubts import has_code
from jaxmh.calibrate.results.profile import unit_of_diffusivity
from jaxmh.cli import camera, output
from jaxmh.cli.output import Report, line, with_unit
from jaxmh.io import tracks
from jaxmh.io.maps import map_writer
from jaxmh.io.track_columns import PlainAxis
from jaxmh.io.track_steps import Clocks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FIELDS = ("x", "y", "diffusivity", "diffusivity_stderr", "free_energy", "free_energy_stderr")
_SLOW_FIELDS = [
    f"slow_{name}{end}" for name in ("diffusivity", "share", "fraction") for end in ("", "_stderr")
]


def run(options: argparse.Namespace) -> Report:
    """Read the tracks, fit a map, write any outputs, and return the summary."""
    output.check_outputs(options, options.files)
    output.refuse_repeats(options.files)
    with output.working("reading") as show:
        axes = [options.x or PlainAxis("x"), options.y or PlainAxis("y")]
        clocks = Clocks(options.dt, options.track_column, options.time_column, may_be_uneven=True)
        read = tracks.read_with_report(options.files, [axes], clocks, camera.column(options))
        known, screen = camera.keywords(options, read, across_gaps=True), not options.no_screen
        data = output.with_doubts_of(read, calibrate.transitions(dim=2, screen=screen, **known))
        passes = itertools.count(1)
        found = maps.mapped(
            data,
            None,
            options.equilibrium,
            options.states,
            lambda: show(f"fitting, pass {next(passes)}"),
        )
    fitted = dataclasses.replace(found.map, length_unit=read.length_unit, time_unit=read.time_unit)
    found = found._replace(map=fitted)
    output.write(
        options, lambda path: map_writer(path, fitted), lambda figure: _draw(figure, found)
    )
    head = output.columns(read.columns).then(output.sizes(read)).then(output.units(fitted))
    head = head.then(camera.report(options, fitted, data.is_uneven, known["exposure"]))
    head = head.then(camera.averaging(options, read)).then(camera.drift(data, read))
    summary = _summary(found, options.equilibrium).then(_slow_state(found))
    return head.then(summary).then(output.doubts(fitted))


def _unit_of_d(fitted: Map) -> str | None:
    """D's unit, as far as it is known: a table that counts frames states no unit of time."""
    return unit_of_diffusivity(fitted.length_unit, fitted.time_unit or "time")


def _summary(found: maps.Mapped, equilibrium: bool) -> Report:
    fitted, (mean, stderr) = found.map, found.mean_diffusivity
    known, unit = np.isfinite(fitted.diffusivity), _unit_of_d(fitted)
    low, high = np.quantile(fitted.diffusivity[known], [0.05, 0.95])
    relative = np.median((fitted.diffusivity_stderr / fitted.diffusivity)[known])
    depth = np.ptp(np.quantile(fitted.free_energy[known], [0.05, 0.95]))
    source = "the steps and where tracks start" if equilibrium else "the steps alone"
    mobile = "mobile " * bool(fitted.slow_share)
    lines = [
        line(
            "map",
            f"{len(fitted.x)} by {len(fitted.y)} pixels, of which {known.mean():.0%} have data",
        ),
        line("mean D", f"{with_unit(f'{mean:.4g} +- {stderr:.2g}', unit)}, over the {mobile}steps"),
        line(
            f"{mobile}D",
            f"{low:.3g} to {high:.3g} in 90% of the map, with a typical error of {relative:.1%}",
        ),
        line(
            "F",
            f"varies by {depth:.2g} kT in 90% of the map, with a typical error of "
            f"{np.median(fitted.free_energy_stderr[known]):.2g}; from {source}",
        ),
    ]
    values = {name: getattr(fitted, name) for name in _FIELDS}
    return Report(values | {"mean_diffusivity": mean, "mean_diffusivity_stderr": stderr}, lines)


def _slow_state(found: maps.Mapped) -> Report:
    """The slow tracks, and two states beside one."""
    fitted = found.map
    values: dict[str, Any] = {name: getattr(fitted, name) for name in _SLOW_FIELDS}
    if found.comparison is None:
        return Report(values | {"states": None}, [])
    gain, (one, two) = found.comparison
    verdict = "two states describe them better, and suffice"
    if not gain.is_sure:
        verdict = "one state suffices"
    elif has_code(fitted.doubts, "more_states"):
        verdict = "two states describe them better, but do not suffice"
    values["states"] = {
        "held_out_log_likelihood": [gain.first, gain.second],
        "held_out_gain": gain.value,
        "held_out_gain_stderr": gain.stderr,
        "kurtosis": [one, two],
        "verdict": verdict,
    }
    gained = f"{gain.value:+.3g} +- {gain.stderr:.2g}"
    lines = [
        line("held out", f"a second state adds {gained} to a track's log-likelihood: {verdict}"),
        line("kurtosis", f"{one:.2f} with one state, {two:.2f} with two (3 if the model holds)"),
    ]
    return Report(values, _slow_lines(values, _unit_of_d(fitted)) * gain.is_sure + lines)


def _slow_lines(values: dict[str, Any], unit: str | None) -> list[str]:
    slow, stderr, share, share_stderr, fraction, error = (values[name] for name in _SLOW_FIELDS)
    said = with_unit(f"{slow:.3g} +- {stderr:.2g}", unit)
    if slow < 2 * stderr:
        said = f"below {with_unit(f'{slow + 2 * stderr:.2g}', unit)}, and may be 0"
    low, high = np.nanquantile(fraction, [0.05, 0.95])
    return [
        line("slow D", said),
        line("slow share", f"{share:.3f} +- {share_stderr:.2g} of the tracks"),
        line(
            "",
            f"{low:.2f} to {high:.2f} in 90% of the map, with a typical error of "
            f"{np.nanmedian(error):.2g}",
        ),
        line("", "Shares are of tracks, not of molecules: fast ones leave the focus sooner."),
    ]


def _draw(figure: "Figure", found: maps.Mapped) -> None:
    fitted = found.map
    name = "mobile D" if fitted.slow_share else "D"
    panels: list[tuple[str, Any, str]] = [
        (labelled(name, _unit_of_d(fitted)), fitted.diffusivity, "log"),
        (
            f"standard error of {name} (%)",
            100 * fitted.diffusivity_stderr / fitted.diffusivity,
            "log",
        ),
        ("F (kT)", fitted.free_energy, "linear"),
        ("standard error of F (kT)", fitted.free_energy_stderr, "linear"),
        (
            "steps in a pixel",
            np.where(np.isfinite(fitted.diffusivity), found.visits, np.nan),
            "symlog",
        ),
    ]
    if fitted.slow_share:
        panels[2:2] = [
            ("share of slow tracks", fitted.slow_fraction, "linear"),
            ("standard error of that share", fitted.slow_fraction_stderr, "linear"),
        ]
    n_rows = (len(panels) + 1) // 2
    figure.set_size_inches(8.6, 3.4 * n_rows)
    figure.set_layout_engine("compressed")  # It makes room for the labels of equal axes.
    *axes, last = figure.subplots(n_rows, 2).ravel()
    for ax, panel in zip(axes, panels, strict=True):
        _image(ax, fitted, *panel)
    edges = np.linspace(-6, 6, 61)
    last.stairs(
        np.histogram(found.residuals, edges)[0] / (0.2 * len(found.residuals)),
        edges,
        fill=True,
        alpha=0.5,
    )
    last.plot(edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), "k")
    last.set(
        yscale="log", ylim=(1e-5, 1), ylabel="density", title="steps, beside the model's (line)"
    )
    last.set_xlabel("step less its prediction, in standard deviations")


def _image(ax: "Axes", fitted: Map, title: str, values: np.ndarray, scale: str) -> None:
    from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator

    from jaxmh import plot

    image = ax.pcolormesh(fitted.x, fitted.y, values.T, norm=scale, rasterized=True)
    bar = ax.figure.colorbar(image, ax=ax)
    if scale == "log":
        span = np.nanmax(values) / np.nanmin(values)
        ticks = (1, 1.5, 2, 3, 5, 7) if span < 10 else (1, 2, 5)
        bar.locator = MaxNLocator(8, steps=[1, 2, 5]) if span < 3 else LogLocator(subs=ticks)
        bar.minorticks_off()
    if scale != "linear":
        bar.formatter = FormatStrFormatter("%g")
    ax.set_aspect("equal")
    for setter, text in (
        (ax.set_title, title),
        (ax.set_xlabel, labelled("x", fitted.length_unit)),
        (ax.set_ylabel, labelled("y", fitted.length_unit)),
    ):
        plot.keep_literal(setter(text))
