"""The derivatives of an expectation. They stream like its value, so that no path is kept."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmh._support.extremes import minimum
from jaxmh._support.pytrees import replace, static, take_leaves
from jaxmh.engine import memory, moments, noise
from jaxmh.engine.backend import Plan
from jaxmh.engine.moments import Moments
from jaxmh.engine.run import run
from jaxmh.engine.sources import Block
from jaxmh.engine.task import Job, Output, Task
from jaxmh.ensemble.geometry import Geometry
from jaxmh.ensemble.own_step import OwnStep
from jaxmh.ensemble.recorders import Observable
from jaxmh.ensemble.walk import Walk
from jaxmh.integrators.own_proposal import score_factor
from jaxmh.integrators.starts import diffusion_of
from jaxmh.step.estimators import ESTIMATORS
from jaxmh.switches.frame import Frame
from jaxmh.switches.verdicts import warn_if

_FORWARD_INPUTS = 6  # With more inputs than this for each value of f, reverse mode is cheaper.
# The mean of `min(weight, 1)` is about the share of the paths on which nothing was forced.
_LEAST_OVERLAP = 0.05


class Jacobian(Task):
    """The task that estimates the derivatives of f's mean, as moments of shape (values, inputs).

    If each path has its own start, the derivatives in the starts are returned path by path.
    """

    walk: Walk
    frame: Frame | None  # Its inputs are the varied leaves.
    baseline: Array  # The mean of f. Subtracting it lowers the score's variance.
    contraction: Array | None  # Reverse mode's weights for the values, or forward mode's direction.
    varied: tuple[bool, ...] = static()  # The leaves of `walk` that are inputs.
    starts_vary: bool = static()
    n_directions: int = static()  # Those that forward mode follows along each path.
    # Reverse mode gives one sample for a group of paths. A larger block holds several groups.
    group_size: int | None = static()

    def bytes_per_path(self, platform: str) -> int:
        return replace(self.walk, frame=self.frame).bytes_per_path(platform) * (
            1 + self.n_directions
        )

    def run_block(self, first: Array, plan: Plan) -> Output:
        def side_by_side(offsets: np.ndarray, stride: int) -> Any:
            part = plan._replace(block_size=plan.block_size // len(offsets))
            blocks = jax.vmap(lambda first: self._run_group(self.walk.block(first, part, stride)))
            return blocks(first + offsets.astype(np.uint32)).moments

        if self.group_size is not None and (n := self.walk.source.n_groups) > 1:
            return Output(None, moments.of_groups(side_by_side(np.arange(n), n)))
        if self.group_size is None or plan.block_size <= self.group_size:
            return self._run_group(self.walk.block(first, plan))
        size = next(n for n in range(self.group_size, 0, -1) if plan.block_size % n == 0)
        return Output(None, moments.merge_all(side_by_side(np.arange(0, plan.block_size, size), 1)))

    def _run_group(self, block: Block) -> Output:
        plan, size = block.plan, block.plan.block_size
        inputs, put_back = take_leaves(self.walk, self.varied)
        reverse, dtype = self.walk.estimator.reverse_mode, self.walk.x0.dtype
        shift = None
        if self.starts_vary:
            shift = jnp.zeros((*self.walk.x0.shape[1:], size if reverse else 1), dtype)

        origin, along = inputs, None if reverse else self.contraction
        if along is not None:
            inputs = [jnp.zeros((), dtype)]

        def surrogate(inputs: list[Array], shift: Array | None) -> tuple[Array, Any]:
            """A value for each path, whose derivative is the estimator."""
            inputs = inputs if along is None else _moved(origin, inputs[0] * along)
            walk = replace(
                put_back(inputs), frame=self.frame and replace(self.frame, inputs=inputs)
            )
            state = walk.begin(block, 0.0 if shift is None else shift)
            if reverse:
                state = walk.advance_reversibly(state, block)
            else:
                state = walk.advance(state, block, 0, walk.n_steps)
            results = walk.results(state)
            values = walk.averaged.values(walk, results, state) - self.baseline[:, None]
            weights = walk.averaged.weights(results, state)
            values *= weights if state.start_weight is None else weights * state.start_weight[None]
            if reverse and self.contraction is not None:
                values = jnp.sum(self.contraction[:, None] * values, axis=0, keepdims=True)
            # A path that failed has a NaN derivative, also in inputs that it never touched.
            failure = jnp.where(jnp.isnan(values), jnp.nan, 0.0).astype(dtype)
            if reverse:
                values = jnp.sum(jnp.where(block.exists[None], values, 0), axis=1)
            return values, (failure, minimum(weights[-1], 1))

        derivative = (jax.jacrev if reverse else jax.jacfwd)(surrogate, (0, 1), has_aux=True)
        (slopes, by_start), (failure, overlap) = self.walk.with_tuned_kernels(
            lambda: derivative(inputs, shift), plan
        )
        leading = failure.shape[: 1 if reverse else 2]  # Values of f, and in forward mode paths.
        columns = [slope.reshape(*leading, -1).astype(dtype) for slope in slopes]
        jacobian = jnp.concatenate(columns or [jnp.zeros((*leading, 0), dtype)], axis=-1)
        if reverse:
            count = jnp.sum(block.exists)
            mean = jacobian / jnp.maximum(count, 1).astype(dtype) + failure.sum(1, keepdims=True)
            total = moments.of_mean(count, mean)
        else:
            total = self.walk.source.moments(jnp.swapaxes(jacobian, 1, 2) + failure[:, None], block)
        if by_start is not None:
            by_start = jnp.moveaxis(by_start, -1 if reverse else 1, 0).reshape(size, leading[0], -1)
            by_start += failure.T[:, :, None]
        if _is_weighted(self.walk):
            total = _with_row(total, moments.of_block(overlap, block.exists).mean)
        return Output(by_start, total)


def _is_weighted(walk: Walk) -> bool:
    return isinstance(walk.transition, OwnStep) and walk.transition.is_weighted


def _with_row(total: Moments, value: Array) -> Moments:
    """The moments with one more row, which only carries the mean of another number."""
    padded = jax.tree.map(lambda a: jnp.pad(a, ((0, 1), (0, 0))) if a.ndim else a, total)
    return padded._replace(mean=padded.mean.at[-1].set(value))


def _checked_for_weights(total: Moments, baseline: Array) -> Moments:
    """The moments without that row. It warns of weights that have collapsed, and of a NaN."""
    total, overlap = jax.tree.map(lambda a: a[:-1] if a.ndim else a, total), total.mean[-1]
    warn_if(
        jnp.any(overlap < _LEAST_OVERLAP),
        "The weights have collapsed: nearly every path met a forced rejection or a forced choice, "
        "so the gradient rests on a few, and its error is too small. Raise n_steps in scored and "
        "in choose to the number of moves and of choices on a whole path, over all its particles.",
    )
    warn_if(
        jnp.any(jnp.isnan(total.mean)) & ~jnp.any(jnp.isnan(baseline)),
        "The gradient is NaN, though the value is not. A scored move may have crossed a jump that "
        "a parameter moves, or a plain step any jump or mask. Or a derivative is not finite.",
    )
    return total


def _moved(leaves: list[Array], change: Array) -> list[Array]:
    parts = jnp.split(change, np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
    each = zip(leaves, parts, strict=True)
    return [leaf + part.reshape(np.shape(leaf)).astype(leaf.dtype) for leaf, part in each]


def is_costly(n_inputs: int, n_values: int) -> bool:
    """Whether the whole Jacobian costs far more than the gradient of one loss."""
    return n_values > 1 and n_inputs > 2 * _FORWARD_INPUTS


def estimate_jacobian(
    walk: Walk,
    job: Job,
    gradient: str,
    mean: Array,
    varied: tuple[bool, ...],
    geometry: Geometry,
    *,
    starts_vary: bool = False,
    n_groups: int = 1,
    direction: Array | None = None,
    cotangent: Array | None = None,
) -> tuple[Any, Moments]:
    """Estimate the derivatives of f's mean in the `varied` leaves of the walk.

    Reverse mode sees only sums over blocks, and takes its error from at least `n_groups` of them.
    With a `direction` of the inputs or a `cotangent` of the values, only the Jacobian's product
    with that vector is computed.

    Returns:
        The derivatives in each path's own start (`None` unless `starts_vary`), and the moments of
        the derivatives in the other inputs.
    """
    assert isinstance(walk.averaged, Observable)
    n_values = walk.averaged.n_values
    n_inputs = sum(np.size(leaf) for leaf in take_leaves(walk, varied)[0])
    n_inputs += math.prod(walk.x0.shape[1:]) * starts_vary
    reverse = bool(n_inputs > _FORWARD_INPUTS * n_values)
    if direction is not None or cotangent is not None:
        reverse, n_inputs = cotangent is not None, 1
    is_composed = _is_weighted(walk)
    if gradient == "score" and not is_composed:
        diffusion = diffusion_of(walk.transition)
        mean = mean * score_factor(diffusion, walk.first_start, walk.params_at(0))
    walk = replace(
        walk,
        estimator=ESTIMATORS[gradient](reverse_mode=reverse),
        # The score runs on paths of its own. So the mean is an independent baseline, and a loss
        # that multiplies the mean by its gradient has an unbiased gradient too.
        stream_id=walk.stream_id if gradient == "pathwise" else noise.SCORE_STREAM,
    )
    group_size = max(1, job.n_paths // n_groups) if reverse and n_groups > 1 else None
    if reverse:
        reversal = memory.reversal_of(replace(walk, frame=geometry.frame), job.n_steps)
        walk, job = replace(walk, reversal=reversal), job._replace(reverse_width=reversal.width)
        # On the CPU each group is a block of its own, unless the noise has set the groups.
        if group_size and job.platform == "cpu" and walk.source.n_groups == 1:
            job, group_size = job._replace(max_block_size=group_size), None
    else:
        job = job.holding(n_inputs * n_values, walk.x0.dtype)
    if starts_vary:
        job = job._replace(path_bytes=n_values * walk.x0[0].size * walk.x0.dtype.itemsize)
    contraction, n_directions = (cotangent, 0) if reverse else (direction, n_inputs)

    def run_in(frame: Frame | None) -> Output:
        sizes = starts_vary, n_directions, group_size
        return run(Jacobian(walk, frame, mean * geometry.factor, contraction, varied, *sizes), job)

    if geometry.is_needed is not None:
        by_start, total = lax.cond(
            geometry.is_needed, run_in, lambda _: run_in(None), geometry.frame
        )
    else:
        by_start, total = run_in(geometry.frame)
    assert total is not None
    return by_start, _checked_for_weights(total, mean * geometry.factor) if is_composed else total
