"""`jaxmh map`: D(x, y) and F(x, y) from tracks in a plane."""

import argparse
import dataclasses
import itertools
from typing import TYPE_CHECKING

import numpy as np

from jaxmh import calibrate
from jaxmh._support.labels import labelled
from jaxmh.calibrate import Map, maps
from jaxmh.calibrate.doubts import warn_of
from jaxmh.calibrate.results.profile import unit_of_diffusivity
from jaxmh.cli import noise, output
from jaxmh.cli.output import Report, line, with_unit
from jaxmh.io import tracks
from jaxmh.io.maps import map_writer
from jaxmh.io.track_columns import PlainAxis

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FIELDS = ("x", "y", "diffusivity", "diffusivity_stderr", "free_energy", "free_energy_stderr")


def run(options: argparse.Namespace) -> Report:
    """Read the tracks, fit a map, write any outputs, and return the summary."""
    output.check_outputs(options, options.files)
    output.refuse_repeats(options.files)
    with output.working("reading") as show:
        axes = [options.x or PlainAxis("x"), options.y or PlainAxis("y")]
        clocks = options.dt, options.track_column, options.time_column
        read = tracks.read_with_report(options.files, [axes], *clocks, noise.column(options))
        warn_of(read.doubts)
        known, screen = noise.keywords(options, read), not options.no_screen
        data = calibrate.transitions(dt=read.tracks.dt, dim=2, screen=screen, **known)
        passes = itertools.count(1)
        found = maps.mapped(
            data, None, options.equilibrium, lambda: show(f"fitting, pass {next(passes)}")
        )
    fitted = dataclasses.replace(found.map, length_unit=read.length_unit, time_unit=read.time_unit)
    found = found._replace(map=fitted)
    output.write(
        options, lambda path: map_writer(path, fitted), lambda figure: _draw(figure, found)
    )
    head = output.columns(read.columns).then(output.sizes(read)).then(output.units(fitted))
    summary = _summary(found, options.equilibrium).then(output.doubts(fitted))
    return head.then(noise.report(options, fitted)).then(summary)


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
    lines = [
        line(
            "map",
            f"{len(fitted.x)} by {len(fitted.y)} pixels, of which {known.mean():.0%} have data",
        ),
        line("mean D", f"{with_unit(f'{mean:.4g} +- {stderr:.2g}', unit)}, over the steps"),
        line(
            "D",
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


def _draw(figure: "Figure", found: maps.Mapped) -> None:
    fitted = found.map
    panels = {
        labelled("D", _unit_of_d(fitted)): fitted.diffusivity,
        "standard error of D (%)": 100 * fitted.diffusivity_stderr / fitted.diffusivity,
        "F (kT)": fitted.free_energy,
        "standard error of F (kT)": fitted.free_energy_stderr,
        "steps in a pixel": np.where(np.isfinite(fitted.diffusivity), found.visits, np.nan),
    }
    figure.set_size_inches(8.6, 10.2)
    *axes, last = figure.subplots(3, 2).ravel()
    scales = "log", "log", "linear", "linear", "symlog"
    for ax, (title, values), scale in zip(axes, panels.items(), scales, strict=True):
        _image(ax, fitted, title, values, scale)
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
