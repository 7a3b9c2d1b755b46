"""A known bias, as windows: groups of steps that were all taken under one fixed energy."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmh._support.compiling import compiled
from jaxmh._support.field import checked_result
from jaxmh.calibrate.data import applied_force
from jaxmh.calibrate.data.transitions import Pairs, Tracked, shortest
from jaxmh.engine.backend import in_float64
from jaxmh.engine.staging import Staged

_PROBES = 1024  # Tracks whose biases agree at so many points share a window.
_BATCH = 2**12  # Points in one call, so that all calls share their compiled code.
_PERIODIC = 0.01  # In kT. A periodic bias changes by less over a period, also in float32.
_SPRING = 0.01  # A spring's force vanishes within this share of a spacing from its found centre.


class Window(NamedTuple):
    """The steps that were taken under one bias.

    On a ring the positions are unwrapped about the window's circular mean, so they never jump.
    """

    pairs: Pairs
    energy: Callable[[np.ndarray], np.ndarray]  # Of the bias, in kT.

    def force(self, x: np.ndarray, spacing: float) -> np.ndarray:
        return (self.energy(x - spacing) - self.energy(x + spacing)) / (2 * spacing)

    def stiffness(self, x: np.ndarray, spacing: float) -> np.ndarray:
        return (self.force(x - spacing, spacing) - self.force(x + spacing, spacing)) / (2 * spacing)

    def name(self) -> str:
        """Words by which a user finds it: the centre of its spring, which is what a list gives."""
        mean, spacing = self.pairs.start.mean(keepdims=True), float(self.pairs.start.std()) / 4
        stiffness = self.stiffness(mean, spacing)
        if stiffness > 0:
            centre = mean + self.force(mean, spacing) / stiffness
            if abs(self.force(centre, spacing)) < _SPRING * stiffness * spacing:
                rounded = round(centre[0], 2 - math.floor(math.log10(spacing))) + 0.0
                return f"window whose spring is centred at x = {rounded:g}"
        return f"window whose mean is x = {mean[0]:.4g}"


def windows_of(data: Tracked, pairs: Pairs, period: float) -> list[Window]:
    """Sort the pairs of a scalar x into windows. A period of 0 means that x is not periodic."""
    if data.force is not None:
        label, energies = applied_force.groups(data, pairs, period)
    else:
        label, energies = _tracks_with_one_bias(data, pairs, period)
    order = np.argsort(label, kind="stable")
    members = np.split(order, np.cumsum(np.bincount(label))[:-1])
    each = zip(members, energies, strict=True)
    return [Window(_unwrapped(pairs.take(own), period), energy) for own, energy in each]


def force_at_starts(data: Tracked, pairs: Pairs, period: Any) -> tuple[np.ndarray, np.ndarray]:
    """The force of the bias in each step, and its derivative in x, in any dimension."""
    n, n_axes = len(pairs.start), data.dim or 1
    if data.force is None:
        force, slope = Bias(data).force_and_slope(pairs.start, data.track[pairs.first])
        return force.reshape(n, n_axes), slope.reshape(n, n_axes, n_axes)
    slope, change = applied_force.linear_part(data, pairs, period)
    force = data.force[pairs.first].reshape(n, n_axes) + change / 2
    return force, np.broadcast_to(slope, (n, n_axes, n_axes))


def _unwrapped(pairs: Pairs, period: float) -> Pairs:
    if not period:
        return pairs
    centre = np.angle(np.mean(np.exp(2j * np.pi / period * pairs.start))) * period / (2 * np.pi)
    start = centre + shortest(pairs.start - centre, period)
    return pairs._replace(start=start, end=start + pairs.moves(period))


def _tracks_with_one_bias(data: Tracked, pairs: Pairs, period: float) -> tuple[np.ndarray, list]:
    """The window of each pair, and each window's energy. Tracks of equal bias share a window."""
    bias, (tracks, label) = Bias(data), np.unique(data.track[pairs.first], return_inverse=True)
    probes = np.linspace(pairs.start.min(), pairs.start.max(), _PROBES)
    tables = bias.energy(np.tile(probes, len(tracks)), np.repeat(tracks, _PROBES))
    _, first, kind = np.unique(
        tables.reshape(-1, _PROBES), axis=0, return_index=True, return_inverse=True
    )
    sample = pairs.thinned(_BATCH)
    here, there = (bias.energy(sample.start + s, data.track[sample.first]) for s in (0, period))
    if not np.isfinite(here).all():
        i = np.argmin(np.isfinite(here))
        raise ValueError(
            f"bias is {here[i]} at x = {sample.start[i]:g}, which track "
            f"{data.track[sample.first[i]]} visits."
        )
    if not np.allclose(here, there, 0, _PERIODIC):
        raise ValueError(
            f"The coordinate has the period {period:g}, but bias has not. For a spring, take the "
            "distance as (x - centre + period / 2) % period - period / 2."
        )
    return kind.ravel()[label], [lambda x, i=i: bias.energy(x, i) for i in tracks[first]]


class Bias:
    """A user's `bias(x, i)`, for NumPy arrays of points and of tracks."""

    def __init__(self, data: Tracked) -> None:
        function: Any = data.bias

        def at(x: Array, i: Array) -> Array:
            value = function(x.reshape((data.dim,) if data.dim else ()), i)
            return checked_result("bias", value, (), x, "Return one energy for one point.")

        self._point, self._last = np.zeros(data.frames.shape[1:]), np.int32(data.track[-1])
        with in_float64():
            self._staged = Staged("bias", at, self._point, self._last)
        self._check_tracks()

    def _check_tracks(self) -> None:
        """Refuse a bias that indexes too short an array, where JAX would reuse its last entry."""
        with in_float64():
            at_first, at_last = (
                _checked(self._staged, self._point, i)[0].get() for i in (np.int32(0), self._last)
            )
        if at_last and not at_first:
            raise ValueError(f"There are {self._last + 1} tracks, but bias knows fewer: {at_last}")

    def energy(self, x: np.ndarray, track: Any) -> np.ndarray:
        return self._in_batches(_energy, x, track)[0]

    def force_and_slope(self, x: np.ndarray, track: np.ndarray) -> list[np.ndarray]:
        return self._in_batches(_force_and_slope, x, track)

    def _in_batches(self, call: Any, x: np.ndarray, track: Any) -> list[np.ndarray]:
        track = np.broadcast_to(track, len(x)).astype(np.int32)
        rows = np.arange(-(-len(x) // _BATCH) * _BATCH).reshape(-1, _BATCH) % len(x)
        with in_float64():
            batches = [call(self._staged, x[each], track[each]) for each in rows]
        return [np.concatenate(parts)[: len(x)] for parts in zip(*batches, strict=True)]


@compiled
def _checked(bias: Staged, x: Array, track: Array) -> Any:
    from jax.experimental import checkify

    return checkify.checkify(lambda *both: bias(*both), checkify.index_checks)(x, track)


@compiled
def _energy(bias: Staged, x: Array, track: Array) -> tuple[Array]:
    return (jax.vmap(bias)(x, track),)


@compiled
def _force_and_slope(bias: Staged, x: Array, track: Array) -> tuple[Array, Array]:
    return -jax.vmap(jax.grad(bias))(x, track), -jax.vmap(jax.hessian(bias))(x, track)
