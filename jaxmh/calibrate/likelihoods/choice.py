"""Which likelihood some data get.

Noisy tracks get the filter. Other data on a line get the propagator, if its cells can resolve a
step. All the rest get the Gaussian.
"""

import jax
import numpy as np

from jaxmh.calibrate.data.boxes import is_within
from jaxmh.calibrate.data.screening import Screened
from jaxmh.calibrate.likelihoods import cells, first_frames, gaussian, noisy, surfaces, windows
from jaxmh.calibrate.likelihoods.total import Likelihood
from jaxmh.domain import Box
from jaxmh.engine.backend import in_float64
from jaxmh.model import Model, n_axes, point_shape

# The fewest and the most cells to a step. With the most, the lattice biases a force by under 1%.
_CELLS_PER_STEP = (3, 5)


def for_model(
    model: Model, screened: Screened, cells_per_bin: int | None, equilibrium: bool, shared: bool
) -> Likelihood:
    """The likelihood for a user's model. With `shared`, it is padded to a size that others have."""
    first = first_frames.in_box(screened) if equilibrium else None
    found = _of_steps(model, screened, cells_per_bin, shared)
    return found.with_first_frames(first) if first else found


def _of_steps(model: Model, screened: Screened, per_bin: int | None, shared: bool) -> Likelihood:
    data, box, per_step = screened.data, screened.box, _CELLS_PER_STEP[1]
    if data.is_noisy:
        if model.anisotropy == "full":
            raise ValueError(
                "noise, exposure and uneven times need a D that is a scalar or diagonal, not a "
                "full one."
            )
        reach = noisy.reach_of(screened)
        is_clear = noisy.clear_of(lambda x: is_within(box, x), screened, reach)
        is_clear &= ~_is_near_the_surface(model, screened.pairs.points, reach)
        return noisy.likelihood(screened, is_clear, shared)
    if data.is_biased and model.surface is not None:
        raise ValueError("A fit to biased runs cannot honour a surface. Write it as a thin layer.")
    if screened.windows:
        return windows.likelihood(screened, per_step)
    if n_axes(model) == 1:
        grid, doubts = cells.grid_for(screened, per_step, per_bin, model)
        if not data.has_frames or grid.width < screened.steps.large:
            return cells.likelihood(screened, grid, doubts, shared)
    if model.surface is not None:
        raise ValueError(
            "A fit honours a surface only on a line that is at most 4,096 steps long. In more "
            "dimensions, fit the coordinate that is normal to it."
        )
    return gaussian.likelihood(screened, model.log_density is None, shared)


def _is_near_the_surface(model: Model, x: np.ndarray, reach: float) -> np.ndarray:
    """Which points lie within `reach` of the model's surface, which must not depend on params."""
    if model.surface is None:
        return np.zeros(len(x), bool)
    distance = model.surface.distance_at
    with in_float64():
        points = x.reshape(-1, *point_shape(model))
        try:
            return np.abs(jax.jit(jax.vmap(lambda x: distance(x, None)))(points)) < reach
        except TypeError as error:
            raise ValueError(surfaces.CANNOT_MOVE) from error


def for_profile(
    screened: Screened, domain: Box | None, equilibrium: bool, margin: float
) -> Likelihood:
    """The likelihood for splines on a line. Noisy steps keep a further `margin` from its ends."""
    first = first_frames.in_box(screened) if equilibrium else None
    # The lattice's bias falls as the square of this, and stays below the statistical error.
    per_step = float(np.clip(np.sum(screened.pairs.weight) ** 0.25 / 6, *_CELLS_PER_STEP))
    if screened.data.is_noisy:
        reach = noisy.reach_of(screened) + margin
        is_clear = noisy.clear_of(lambda x: is_within(screened.box, x), screened, reach)
        found = noisy.likelihood(screened, is_clear, shared=True)
    elif screened.windows:
        found = windows.likelihood(screened, per_step)
    else:
        # The splines end with the bins, but paths may leave cut counts and come back.
        room = screened.within(domain or Box(-np.inf, np.inf)) if screened.data.cut else screened
        found = cells.likelihood(screened, *cells.grid_for(room, per_step), shared=False)
    return found.with_first_frames(first) if first else found
