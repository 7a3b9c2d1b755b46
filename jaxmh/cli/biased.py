"""What `jaxmh fit` adds for biased runs: springs, recorded biases, and Hummer's estimates."""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmh._support import checks
from jaxmh._support.normal import Z95
from jaxmh.calibrate import Transitions
from jaxmh.cli.output import Report, line
from jaxmh.io import bias_units
from jaxmh.io.extras import Extra
from jaxmh.io.umbrellas import Conventions, Umbrella

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WAYS = ("windows", "force_column", "bias_column")  # To give the bias.
_SPRING_OPTIONS = ("spring_form", "spring_per", "spring_width")


def check_options(options: argparse.Namespace) -> None:
    """Refuse options for biased runs that conflict, are missing, or would have no effect."""
    if bool(options.files) == bool(options.windows):
        raise ValueError("Give either the files to fit, or --windows with a list of them.")
    given = [name for name in _WAYS if getattr(options, name)]
    if len(given) > 1:
        raise ValueError(f"{_flag(given[0])} and {_flag(given[1])} both give the bias. Keep one.")
    if options.windows and options.energy_unit is None:
        raise ValueError("Give the unit of the bias with --energy-unit, such as kJ/mol or kT.")
    if options.exchange_every is not None:
        checks.count("--exchange-every", options.exchange_every, least=1)
    unused = () if options.windows else _SPRING_OPTIONS
    for name in unused + (() if given else ("energy_unit", "temperature")):
        if getattr(options, name) is not None:
            others = ", --force-column or --bias-column" * (name not in _SPRING_OPTIONS)
            raise ValueError(f"{_flag(name)} has no effect without --windows{others}.")


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def is_declared(options: argparse.Namespace) -> bool:
    return any(getattr(options, name) for name in _WAYS)


def column(options: argparse.Namespace) -> Extra | None:
    """The column of the force, or those of the energy, or `None`. It is read in kT."""
    unit = {"given": options.energy_unit, "temperature": options.temperature}
    if options.force_column:
        return Extra("force", [options.force_column], partial(bias_units.force_to_kt, **unit))
    if options.bias_column:
        return Extra("bias", options.bias_column, partial(bias_units.energy_to_kt, **unit))
    return None


def conventions(options: argparse.Namespace) -> Conventions:
    springs = (getattr(options, name) for name in _SPRING_OPTIONS)
    return Conventions(options.energy_unit, options.temperature, *springs)


def preparation(options: argparse.Namespace, data: Transitions) -> Report:
    """The summary of what was done to the frames."""
    lines = []
    if options.exchange_every:
        lines.append(line("exchange", f"one step in {options.exchange_every} is left out"))
    if (share := data.settled_share) is not None:
        lines.append(line("bias", f"changes slowly in {share:.0%} of the run, which is used"))
    return Report({"settled_share": share}, lines)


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
        ax.errorbar(means, values, Z95 * errors, fmt="o", c="C1", ms=3, lw=1, label=label)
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
