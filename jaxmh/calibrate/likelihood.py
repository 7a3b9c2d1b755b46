"""The log-likelihood of a model's parameters: a sum of log-probabilities, weighted by counts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh._support import checks
from jaxmh._support.compiling import compiled
from jaxmh._support.pytrees import is_float, is_traced
from jaxmh.calibrate import (
    applied_force,
    bias,
    camera,
    filtering,
    first_frames,
    grid,
    noisy,
    window_checks,
    windows,
)
from jaxmh.calibrate.bias import Window
from jaxmh.calibrate.data import (
    Counted,
    Data,
    Pairs,
    Tracked,
    Transitions,
    checked_data,
    is_biased,
    is_noisy,
    shortest,
)
from jaxmh.calibrate.first_frames import WithFirstFrames
from jaxmh.calibrate.gaussian import GaussianSteps, Pull
from jaxmh.calibrate.noisy import NoisySteps
from jaxmh.calibrate.propagated import Grid
from jaxmh.calibrate.screening import Screened, periods_of, screen, wrapped_into
from jaxmh.calibrate.steps import steps_of
from jaxmh.calibrate.windows import WindowGrids
from jaxmh.domain import Box
from jaxmh.engine.contexts import outside_trace
from jaxmh.engine.staging import Params, split_params, stage_fields
from jaxmh.model import Model, check_model, check_point, point_shape

_CELLS_PER_STEP = 5  # The lattice then biases a force by under 1%.
_UNLIKELY = -16.0  # The log-probability of a cell that is five steps away.
# A larger share of such steps draws a warning. With the shorter stray steps that come with them,
# this share raises D by about 1%.
_MOST_UNLIKELY = 5e-4


class Likelihood(NamedTuple):
    """The data, laid out for a likelihood: distinct transitions, and how often each was seen.

    `transitions.log_probabilities(model, params)` gives each of them a log-probability.
    """

    transitions: Grid | WindowGrids | GaussianSteps | NoisySteps | WithFirstFrames
    counts: Any  # Sparse: how often each block of the data holds each transition.
    offset: float = 0.0  # Turns the log-likelihood of cells into that of positions.
    doubt: str | None = None  # Why it is biased, if the data show that.

    @property
    def steps(self) -> Any:
        """The transitions, without any first frames."""
        return getattr(self.transitions, "steps", self.transitions)

    @property
    def method(self) -> str:
        return {GaussianSteps: "gaussian", NoisySteps: "filter"}.get(type(self.steps), "propagator")

    @property
    def n_step_terms(self) -> int:
        """The number of terms that belong to steps. Those of any first frames follow them."""
        first = getattr(self.transitions, "first", None)
        return self.counts.shape[1] - (0 if first is None else len(first.x))

    @property
    def block_sizes(self) -> np.ndarray:
        return self.counts.sum(axis=1)

    @property
    def weights(self) -> np.ndarray:
        return self.counts.sum(axis=0)

    def warn_of_unlikely_steps(self, log_probabilities: np.ndarray) -> None:
        """Warn if too many steps are all but impossible under the fit.

        Stray frames within the range of the data make steps of all lengths, and only the longest of
        those can be recognised.
        """
        is_unlikely = log_probabilities[: self.n_step_terms] < _UNLIKELY
        found = self.weights[: self.n_step_terms][is_unlikely].sum()
        if found > max(2, _MOST_UNLIKELY * self.weights.sum()):
            checks.warn(
                f"{found:.0f} steps are all but impossible under the fit. If they come from stray "
                "frames, such as lost ones written as 0, others like them have raised D: mark "
                "those frames with NaN."
            )


def log_likelihood(
    model: Model, data: Transitions, *, equilibrium: bool = False
) -> Callable[..., Array]:
    """Build the log-likelihood of the data, as a pure function of `params`.

    This is what `fit` maximises: the log-probability of each transition's end given its start,
    summed over the transitions. The data are screened once, in this call.

    Transitions count as independent. With `lag` above 1 they overlap, and a posterior is then too
    narrow, by up to `sqrt(lag)`: thin the tracks instead.

    For noisy tracks, the steps near the model's walls and its surface are left out, so walls must
    be declared. Unlike `fit`, this function does not look for other jumps in D or rho.

    Args:
        model: The model, with any walls that confine the tracks.
        data: The result of `transitions`, `transitions_from_counts` or `io.read_counts`.
        equilibrium: Whether each track starts as a draw from rho. The first frames then enter the
            likelihood too.

    Returns:
        A function `f(params)`, or `f(params, noise)` for data with `noise="fit"`. It needs x64,
        and works under `jit`, `grad`, `hessian` and `vmap`. Its value is -inf if D is not positive
        or rho is 0 at some of the data.

    Example:
        >>> data = jaxmh.calibrate.transitions(np.cumsum(np.resize([1.0, 1, -1], 99)), dt=0.5)
        >>> f = jaxmh.calibrate.log_likelihood(jaxmh.Model(lambda x, p: p["D"]), data)
        >>> with jax.enable_x64(True):
        ...     bool(f({"D": 1.0}) > f({"D": 2.0}))
        True
    """
    with outside_trace():  # The data are laid out at once, even under the user's `jit`.
        data, screened = screened_for(model, data)
        likelihood = likelihood_for(model, data, screened, equilibrium=equilibrium)
    weights = likelihood.weights

    def of_params(params: Any, noise: Any = None) -> Array:
        if jnp.result_type(float) != np.float64:
            raise ValueError(
                "log_likelihood needs float64, because float32 cannot resolve a sum over many "
                "steps. Call jax.config.update('jax_enable_x64', True) first."
            )
        if (noise is not None) != (is_noisy(data) and data.fits_noise):
            raise TypeError(
                'The likelihood is f(params, noise) with noise="fit", and else f(params).'
            )
        split = split_params(params, np.float64)
        if noise is not None:
            split = with_noise(split, jnp.asarray(noise, np.float64) ** 2)
        staged = stage_fields(model, np.zeros(point_shape(model)), split)
        return _total(likelihood.transitions, weights, staged, split.leaves) + likelihood.offset

    return of_params


def with_noise(split: Params, variance: Array) -> Params:
    """The parameters with the noise's variance as a last leaf, which the model does not see."""
    return Params([*split.leaves, variance], lambda leaves: split.rebuild(leaves[:-1]))


@compiled
def _total(transitions: Any, weights: Array, model: Model, params: list[Array]) -> Array:
    total = weighted_sum(weights, transitions.log_probabilities(model, params))
    is_nan = jnp.array([jnp.isnan(leaf).any() for leaf in params if is_float(leaf)]).any()
    return jnp.where(is_nan, jnp.nan, total)


def weighted_sum(weights: Array, log_probabilities: Array) -> Array:
    """The log-likelihood. A transition of weight 0 adds nothing, even if it is impossible."""
    return jnp.sum(weights * jnp.where(weights > 0, log_probabilities, 0))


def data_for(model: Model, data: Transitions) -> tuple[Data, Box]:
    """Check that the data have the model's dimension, and return them with the model's box.

    The box of a model with `dim=1` is returned with scalar bounds.
    """
    check_model(model)
    data, box = checked_data(data), model.domain or Box(-np.inf, np.inf)
    if is_traced(model):
        raise TypeError("The model is traced, but the data are laid out for its Box. Use params.")
    if isinstance(data, Tracked) and model.dim:
        data = data.with_dim(model.dim)
    if (data.dim or 1) != (model.dim or 1):
        shape = (data.dim,) if data.dim else ()
        check_point(model, "a point of the data", shape, ", or pick one coordinate")
    if model.dim == 1:
        box = Box(*(np.ravel(part)[0].item() for part in (box.lower, box.upper, box.periodic)))
    return data, box


def screened_for(model: Model, data: Transitions) -> tuple[Data, Screened]:
    """The data as `data_for` gives them, and their steps after screening."""
    data, box = data_for(model, data)
    return data, screen(data, data.steps(), box)


def likelihood_for(
    model: Model,
    data: Data,
    screened: Screened,
    cells_per_bin: int | None = None,
    equilibrium: bool = False,
) -> Likelihood:
    """The likelihood of the steps, and with `equilibrium` of the first frames too."""
    from scipy import sparse

    first = first_frames.in_box(data, screened.pairs, screened.box) if equilibrium else None
    found = _of_steps(model, data, screened, cells_per_bin)
    if first is None:
        return found
    joined = sparse.hstack([found.counts, first.counts(found.counts.shape[0])], format="csr")
    return found._replace(transitions=WithFirstFrames(found.transitions, first), counts=joined)


def _of_steps(
    model: Model, data: Data, screened: Screened, cells_per_bin: int | None
) -> Likelihood:
    """Choose the likelihood of the steps.

    Noisy tracks get the filter. Other data on a line get the propagator, if its cells can resolve a
    step. All the rest get the Gaussian.
    """
    if is_noisy(data):
        return noisy_likelihood(model, data, screened)
    if is_biased(data) and model.surface is not None:
        raise ValueError("A fit to biased runs cannot honour a surface. Write it as a thin layer.")
    if is_biased(data) and (model.dim or 1) == 1:
        all_windows, doubt = checked_windows(data, screened)
        found = biased_likelihood(data, screened, all_windows, _CELLS_PER_STEP)
        return found._replace(doubt=doubt or found.doubt)
    if (model.dim or 1) == 1:
        steps = steps_of(screened.pairs, periods_of(screened.box))
        cells = grid.grid_for(data, screened, steps, _CELLS_PER_STEP, cells_per_bin, model)
        if isinstance(data, Counted) or cells.width < steps.large:
            return propagated_likelihood(data, screened, cells, grid.is_coarse(steps, cells.width))
    if model.surface is not None:
        raise ValueError(
            "A fit honours a surface only on a line that is at most 4,096 steps long. In more "
            "dimensions, fit the coordinate that is normal to it."
        )
    found = gaussian_likelihood(data, screened.pairs, screened.box)
    if is_biased(data) and data.force is not None:
        doubt = applied_force.doubt(data, screened.pairs, periods_of(screened.box))
        return found._replace(doubt=doubt)
    return found


def propagated_likelihood(data: Data, screened: Screened, cells: Grid, coarse: bool) -> Likelihood:
    """The propagator's likelihood on one grid. It warns if the grid is `coarse`."""
    counts, offset = _counts_and_offset(cells, screened.pairs, screened)
    return Likelihood(
        cells, counts, 0.0 if isinstance(data, Counted) else offset, _warn_if_coarse(coarse)
    )


def checked_windows(data: Tracked, screened: Screened) -> tuple[list[Window], str | None]:
    """The windows, and any reason to distrust a fit to them, of which it also warns."""
    period = periods_of(screened.box)
    all_windows = bias.windows_of(data, screened.pairs, period)
    if data.force is not None:
        return all_windows, applied_force.doubt(data, screened.pairs, period)
    return all_windows, window_checks.doubt_about(all_windows, data.lag, period)


def biased_likelihood(
    data: Tracked, screened: Screened, all_windows: list[Window], per_step: float
) -> Likelihood:
    """The propagator's likelihood on a grid for each window, with `per_step` cells to a step."""
    from scipy import sparse

    box, steps = screened.box, steps_of(screened.pairs, periods_of(screened.box))
    extents = [
        windows.extent_of(each, box, steps, may_close=data.force is None) for each in all_windows
    ]
    grids, coarse = windows.grids_for(all_windows, extents, box, data.lag_time, per_step)
    each = (
        _counts_and_offset(cells, window.pairs, screened)
        for cells, window in zip(grids, all_windows, strict=True)
    )
    counts, offsets = zip(*each, strict=True)
    joined = sparse.hstack(counts, format="csr")
    return Likelihood(windows.stacked(grids), joined, sum(offsets), _warn_if_coarse(coarse))


def _warn_if_coarse(coarse: bool) -> str | None:
    if coarse:
        checks.warn(grid.COARSE)
    return grid.COARSE if coarse else None


def _counts_and_offset(cells: Grid, pairs: Pairs, screened: Screened) -> tuple[Any, float]:
    """The counts on a grid, and its `Likelihood.offset`. It also moves its points into the box."""
    counts, box = grid.count(cells, pairs, screened.pairs.block.max() + 1), screened.box
    points = cells.points if box.periodic else np.clip(cells.points, box.lower, box.upper)
    cells.points = wrapped_into(box, points.ravel()).reshape(points.shape)
    log_widths = np.log(np.diff(cells.edges))[cells.ends()].ravel()
    return counts, -float(counts.sum(axis=0) @ log_widths)


def noisy_likelihood(model: Model, data: Tracked, screened: Screened) -> Likelihood:
    """The filter's likelihood, without the steps that start near a wall or the model's surface."""
    from scipy import sparse

    if model.anisotropy == "full":
        raise ValueError(
            "noise and exposure need a D that is a scalar or diagonal, not a full one."
        )
    pairs, box, n = screened.pairs, screened.box, len(screened.pairs.start)
    rows = filtering.padded_rows(n, noisy.BATCH if n > noisy.BATCH else filtering.SEGMENT)
    chain, x = filtering.chain_of(data, pairs, periods_of(box), rows), pairs.start.reshape(n, -1)
    reach = camera.reach_of(chain.moves[:, :n], data.exposure)
    is_clear = noisy.clear_of(noisy.within(box), x, reach)
    axis, step = np.nonzero(
        noisy.require_enough(is_clear & ~noisy.near_the_surface(model, x, reach))
    )
    places = pairs.block[step], axis * len(rows) + step
    shape = pairs.block.max() + 1, chain.moves.size
    start = np.clip(x[rows], box.lower, box.upper)
    counts = sparse.csr_array((np.ones(len(step)), places), shape)
    return Likelihood(NoisySteps(start, chain, reach, data.fits_noise), counts)


def without_jumps(likelihood: Likelihood, model: Model, params: Any) -> Likelihood | None:
    """The likelihood without the noisy steps that start near a jump or a mask of the model.

    The jumps are those that the model has with these `params`. If no step would be left out, the
    result is `None`.
    """
    steps, first = likelihood.steps, getattr(likelihood.transitions, "first", None)
    is_near = noisy.near_a_jump(model, params, steps.start, steps.reach)
    is_near = np.tile(is_near, len(steps.chain.moves))
    counted = likelihood.weights[: len(is_near)] > 0
    if first is not None:  # Noise may also have put a first frame on a mask.
        is_near = np.append(is_near, noisy.is_masked(model, params, first.x))
    if not likelihood.weights[is_near].any():
        return None
    noisy.require_enough(~is_near[: len(counted)][counted])
    counts = (likelihood.counts * ~is_near[None]).tocsr()
    counts.eliminate_zeros()
    return likelihood._replace(counts=counts)


def gaussian_likelihood(data: Data, pairs: Pairs, box: Box) -> Likelihood:
    """The Gaussian likelihood of these pairs, with the force of any bias."""
    from scipy import sparse

    n, moves = len(pairs.start), shortest(pairs.end - pairs.start, periods_of(box))
    counts = sparse.csr_array((pairs.weight, (pairs.block, np.arange(n))))
    pull = Pull(*bias.force_at_starts(data, pairs, periods_of(box))) if is_biased(data) else None
    steps = GaussianSteps(pairs.start.reshape(n, -1), moves.reshape(n, -1), data.lag_time, pull)
    return Likelihood(steps, counts)
