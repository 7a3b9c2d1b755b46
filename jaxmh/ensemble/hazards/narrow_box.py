"""The warning of steps that are too long for the box.

Folded steps are exact at any length while nothing varies across the box. But they cannot follow a
model, a flow or an integrand that does, once paths mix across the box within about one step.
"""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh._support.compiling import compiled
from jaxmh._support.point_sample import representatives
from jaxmh._support.pytrees import replace
from jaxmh.engine.staging import Staged
from jaxmh.ensemble.hazards.probe import CHECKED_AXES, UNVISITED, Probe, Values
from jaxmh.ensemble.hazards.targets import FEWEST_STEPS, SUGGESTED_STEPS
from jaxmh.ensemble.walk import Walk

_SHARES = (np.arange(64) + 0.5) / 64  # Where a line across the box is sampled.
_HALVINGS = 3  # Eight of the starts get such lines.
_VARIES = 0.01  # A change of D or rho by less than this share does no harm.
_TIMES = 64  # A schedule may switch the integrand on for a short while only.

# Whether something varies along each line. It is given the lines' starts, points and values.
_Varies = Callable[[list[int], np.ndarray, Values], np.ndarray]


def model_in_box_warnings(probe: Probe) -> Iterator[str]:
    """Warn if D, rho or a flow varies across a box that is too narrow for the steps."""

    def varies(starts: list[int], points: np.ndarray, values: Values) -> np.ndarray:
        logs = np.stack([values.mean_log_diffusivity, values.log_density])
        return np.any(np.ptp(logs, axis=-1) > _VARIES, axis=0) | _changes(values.velocity)

    if not probe.diffusion.is_restricted:  # Such a scheme, as `skew`, has a rule of its own.
        yield from _warnings(probe, varies, "the model")


def integrand_in_box_warnings(probe: Probe, integrand: Staged, walk: Walk) -> Iterator[str]:
    """Warn if the integrand varies across a box that is too narrow for the steps."""

    def varies(starts: list[int], points: np.ndarray, values: Values) -> np.ndarray:
        x = np.repeat(probe.starts[starts, None], len(_SHARES), axis=1)
        x[..., :CHECKED_AXES] = np.moveaxis(points, 0, -1)
        rows = x.reshape(-1) if probe.is_scalar else x.reshape(-1, x.shape[-1])
        rates = _rates(integrand, rows, replace(walk, recorders={}, averaged=None))
        return _changes(np.asarray(rates).T.reshape(-1, *points.shape[1:]))

    return _warnings(probe, varies, "the integrand")


@compiled
def _rates(integrand: Staged, points: Array, walk: Walk) -> Array:
    """A row for each point, with all numbers of the integrand at times throughout the run."""
    n_times = 1 if walk.schedule is None else _TIMES
    last = jnp.asarray(walk.n_steps - 1, points.dtype)
    steps = jnp.round(last * np.linspace(0, 1, n_times, dtype=points.dtype))

    def at(x: Array) -> Array:
        leaves = jax.tree.leaves(jax.vmap(lambda n: integrand(x, walk.params_at(n, 0.5)))(steps))
        return jnp.concatenate([leaf.ravel().astype(x.dtype) for leaf in leaves])

    return jax.vmap(at)(points)


def _changes(components: np.ndarray) -> np.ndarray:
    """On which lines any component varies. A constant added to it must hide nothing."""
    rounding = 8 * np.finfo(np.float32).eps * np.abs(components).max(axis=-1)
    return np.any(np.ptp(components, axis=-1) > rounding, axis=0)


def _warnings(probe: Probe, varies: _Varies, what: str) -> Iterator[str]:
    starts, widths = representatives(probe.starts, _HALVINGS), probe.upper - probe.lower
    for axis in np.flatnonzero(np.isfinite(widths)).tolist():
        points = np.repeat(probe.origins[:, starts, None], len(_SHARES), axis=2)
        points[axis] = probe.lower[axis] + _SHARES * widths[axis]
        values = probe.at(points, np.repeat(starts, len(_SHARES)))
        is_visited = values.log_density > probe.at_starts.log_density[starts, None] - UNVISITED
        # Mixing across the box is as slow as its harmonic mean of D, and stops at a mask.
        slowness = np.where(is_visited, probe.step_lengths(values)[axis] ** -2, np.inf)
        steps = np.nan_to_num(np.mean(slowness, axis=-1) ** -0.5)
        # A box with walls mixes like a ring of twice its width.
        around = widths[axis] * (1 if probe.is_periodic[axis] else 2)
        is_long = steps > around / FEWEST_STEPS
        if is_long.any() and (is_long := is_long & varies(starts, points, values)).any():
            step = steps[is_long].max()
            yield (
                f"Steps of {step:.2g} are too long for the box, which is {widths[axis]:.2g} wide"
                + ("" if probe.is_scalar else f" along x[{axis}]")
                + f", and across which {what} varies. Times and integrals are wrong. "
                f"Try dt = {probe.dt * (around / SUGGESTED_STEPS / step) ** 2:.1g}."
            )
