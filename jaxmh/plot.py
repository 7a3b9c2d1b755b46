"""Pictures of results. Each function draws on the axes that you pass, or on new ones."""

from typing import Any

import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes

from jaxmh.calibrate.profile import Profile

__all__ = ["diffusivity", "positions"]


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # Only here: it picks a back end and may want a screen.

    return pyplot.subplots(layout="constrained")[1]


def _legend(ax: Axes) -> None:
    """Labels are text, never TeX."""
    if ax.get_legend_handles_labels()[0]:
        for text in ax.legend(frameon=False).get_texts():
            text.set_parse_math(False)


def _curve(profile: Profile, values: Any) -> tuple[np.ndarray, np.ndarray]:
    x = np.linspace(profile.domain.lower, profile.domain.upper, 2001)
    return x, np.interp(x, profile.x, values, period=profile.period)


def positions(x: ArrayLike, profile: Profile, *, ax: Axes | None = None) -> Axes:
    """The density of simulated positions, beside the profile's equilibrium."""
    ax, x = _axes(ax), np.asarray(x, float)
    grid, energy = _curve(profile, np.minimum(profile.params["free_energy"], 700))
    bins = np.linspace(grid[0], grid[-1], int(np.clip(np.sqrt(x.size), 10, 100)) + 1)
    ax.stairs(np.histogram(x, bins, density=True)[0], bins, fill=True, alpha=0.5, label="paths")
    ax.plot(grid, np.exp(-energy) / np.trapezoid(np.exp(-energy), grid), "k", label="equilibrium")
    ax.set(xlabel="x", ylabel="density")
    _legend(ax)
    return ax


def diffusivity(profile: Profile, *, ax: Axes | None = None) -> Axes:
    """A profile's D."""
    ax = _axes(ax)
    ax.plot(profile.x, profile.diffusivity)
    ax.set(xlabel="x", ylabel="D")
    return ax
