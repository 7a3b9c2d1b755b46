"""Pictures of results. Each function draws on the axes that you pass, or on new ones."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes
from matplotlib.text import Text

from jaxmh._support.labels import labelled, labelled_density
from jaxmh._support.normal import Z95
from jaxmh.analysis import Binned, Convergence, Density
from jaxmh.calibrate import FitCheck, Profile
from jaxmh.calibrate.validation import why_lags_are_unchecked
from jaxmh.ensemble.passage import Passage

__all__ = [
    "binned",
    "convergence",
    "density",
    "diffusivity",
    "displacements",
    "free_energy",
    "lags",
    "positions",
    "survival",
]


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # Only here: it picks a back end and may want a screen.

    return pyplot.subplots(layout="constrained")[1]


def _legend(ax: Axes) -> None:
    """Labels are text: never TeX, and not hidden for a leading underscore as Matplotlib's are."""
    shown = [
        (artist, label)
        for artist in (*ax.patches, *ax.lines, *ax.collections, *ax.containers)
        if (label := str(artist.get_label() or ""))
        and not re.fullmatch(r"_(child\d+|container\d+|nolegend_)", label)
    ]
    if shown:
        legend = ax.legend([artist for artist, _ in shown], ["?"] * len(shown), frameon=False)
        for text, (_, label) in zip(legend.get_texts(), shown, strict=True):
            text.set(text=label, parse_math=False)


def keep_literal(label: Text) -> None:
    """Show a label as it is spelt, since its unit may come from a user's file.

    It is never read as TeX, and it loses the control characters that would spoil an SVG file.
    """
    text = "".join(c if c.isprintable() else " " for c in label.get_text())
    # Where the user has LaTeX set all text, a harmless label keeps that font.
    usetex = label.get_usetex() and not re.search(r"[\\$%#&_^{}~]", text)
    label.set(text=text, parse_math=False, usetex=usetex)


def _label(ax: Axes, profile: Profile, y_label: str) -> None:
    keep_literal(ax.set_xlabel(labelled("x", profile.length_unit)))
    keep_literal(ax.set_ylabel(y_label))


def _curve(profile: Profile, values: Any) -> tuple[np.ndarray, np.ndarray]:
    x = np.linspace(profile.domain.lower, profile.domain.upper, 2001)
    return x, np.interp(x, profile.x, values, period=profile.period)


def density(result: Density, *, ax: Axes | None = None, label: str | None = None) -> Axes:
    """A density from `analysis.fokker_planck` or `analysis.equilibrium`."""
    ax = _axes(ax)
    ax.plot(result.x, result.pdf, label=label)
    ax.set(xlabel="x", ylabel="density")
    _legend(ax)
    return ax


def binned(result: Binned, *, ax: Axes | None = None, label: str | None = None) -> Axes:
    """A binned density or D, with bars of one standard error."""
    ax = _axes(ax)
    ax.errorbar(result.x, result.value, np.asarray(result.stderr), fmt="o", ms=3, label=label)
    ax.set(xlabel="x")
    _legend(ax)
    return ax


def convergence(
    result: Convergence, *, ax: Axes | None = None, label: str | Sequence[str] = ""
) -> Axes:
    """The weak error against dt. An error lost in noise is a hollow triangle at its upper bound.

    If `f` returned several numbers, `label` may name each.
    """
    ax, dt = _axes(ax), np.asarray(result.dt)
    error, stderr, resolved = (np.reshape(a, (len(dt), -1)).T for a in result[1:4])
    labels = [label] * len(error) if isinstance(label, str) else label
    fits = zip(labels, np.ravel(result.order), np.ravel(result.order_stderr), strict=True)
    for (name, order, doubt), size, noise, seen in zip(
        fits, np.abs(error), stderr, resolved, strict=True
    ):
        verdict = f"order {order:.2f} \u00b1 {doubt:.2f}" if np.isfinite(order) else "no order"
        text = f"{name}: {verdict}" if name else verdict
        bars = ax.errorbar(dt[seen], size[seen], noise[seen], fmt="o-", ms=4, label=text)
        bound = (size + 2 * noise)[~seen]
        ax.plot(dt[~seen], bound, "v", mfc="none", color=bars.lines[0].get_color())
    ax.set(xscale="log", yscale="log", xlabel="dt", ylabel="weak error")
    _legend(ax)
    return ax


def survival(result: Passage, *, ax: Axes | None = None, label: str | None = None) -> Axes:
    """The share of all paths that have not yet arrived, up to the last arrival."""
    ax, time = _axes(ax), np.asarray(result.time)
    times, counts = np.unique(time[np.isfinite(time)], return_counts=True)
    left = 1 - np.cumsum(np.append(0, counts)) / time.size
    ax.step(np.insert(times, 0, 0), np.where(left > 0, left, np.nan), where="post", label=label)
    ax.set(xlabel="time", ylabel="share not yet arrived", yscale="log")
    _legend(ax)
    return ax


def positions(x: ArrayLike, profile: Profile, *, ax: Axes | None = None) -> Axes:
    """The density of simulated positions, beside the profile's equilibrium."""
    ax, x = _axes(ax), np.asarray(x, float)
    grid, energy = _curve(profile, np.minimum(profile.params["free_energy"], 700))
    bins = np.linspace(grid[0], grid[-1], int(np.clip(np.sqrt(x.size), 10, 100)) + 1)
    ax.stairs(np.histogram(x, bins, density=True)[0], bins, fill=True, alpha=0.5, label="paths")
    ax.plot(grid, np.exp(-energy) / np.trapezoid(np.exp(-energy), grid), "k", label="equilibrium")
    _label(ax, profile, labelled_density("density", profile.length_unit))
    _legend(ax)
    return ax


def diffusivity(profile: Profile, *, ax: Axes | None = None) -> Axes:
    """A profile's D. A fitted one has its 95% band, and no curve where there were no data."""
    ax, error = _axes(ax), profile.diffusivity_stderr
    with np.errstate(all="ignore"):
        factor = np.exp(np.minimum(0 if error is None else Z95 * error / profile.diffusivity, 3))
    _band(
        ax,
        profile.x,
        profile.diffusivity,
        error,
        profile.diffusivity * np.vstack([1 / factor, factor]),
    )
    if profile.diffusivity_bound is not None:
        ax.axhline(profile.diffusivity_bound, ls=":", label="lower bound")
        _legend(ax)
    elif np.isnan(profile.diffusivity).all():
        ax.text(0.5, 0.5, "D is withheld.", ha="center", transform=ax.transAxes)
    _label(ax, profile, labelled("D", profile.diffusivity_unit))
    return ax


def free_energy(profile: Profile, *, ax: Axes | None = None) -> Axes:
    """A profile's F, drawn as `diffusivity` draws D."""
    ax, energy, error = _axes(ax), profile.free_energy, profile.free_energy_stderr
    _band(
        ax,
        profile.x,
        energy,
        error,
        energy + np.outer([-Z95, Z95], 0 if error is None else error),
    )
    _label(ax, profile, "F (kT)")
    return ax


def _band(ax: Axes, x: np.ndarray, values: np.ndarray, error: Any, limits: np.ndarray) -> None:
    known = np.isfinite(values if error is None else error)
    (line,) = ax.plot(x, np.where(known, values, np.nan))
    if error is not None:
        low, high = np.where(known, limits, np.nan)
        ax.fill_between(x, low, high, color=line.get_color(), alpha=0.25, lw=0)
        ax.set_xlim(x[0], x[-1])


def lags(check: FitCheck, *, ax: Axes | None = None) -> Axes:
    """D against the lag, relative to the fitted D, with 95% bars."""
    ax = _axes(ax)
    ax.axhline(1, color="k", ls=":")
    if reason := why_lags_are_unchecked(check):
        ax.text(0.5, 0.3, f"Could not be checked:\n{reason}.", ha="center", transform=ax.transAxes)
    else:
        ax.errorbar(check.lag_times, check.factor, Z95 * check.factor_stderr, fmt="o-")
    if len(beyond := check.lag_times[np.isinf(check.factor)]):
        at_the_top = {"transform": ax.get_xaxis_transform(), "label": "beyond any D"}
        ax.plot(beyond, np.full(len(beyond), 0.95), "^", c="C3", **at_the_top)
        _legend(ax)
    ax.set(
        xlabel="lag time", ylabel="D at this lag / fitted D", xlim=(0, 1.1 * check.lag_times[-1])
    )
    ax.locator_params(axis="x", nbins=5)
    if check.lag_times[-1] > 16.5 * check.lag_times[0]:
        ax.set_xlim(0.7 * check.lag_times[0], 1.4 * check.lag_times[-1])
        ax.set_xscale("log")
    ax.set_ylim(0, max(1.5, ax.get_ylim()[1]))
    return ax


def displacements(check: FitCheck, *, ax: Axes | None = None) -> Axes:
    """The observed displacements over one lag, beside the model's."""
    ax = _axes(ax)
    ax.stairs(check.observed, check.edges, fill=True, alpha=0.5, label="observed")
    ax.stairs(check.predicted, check.edges, color="k", label="model")
    ax.set(xlabel="displacement over one lag", ylabel="density", yscale="log")
    _legend(ax)
    return ax
