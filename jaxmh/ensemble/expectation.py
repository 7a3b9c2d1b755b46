"""Expectations, at the last step or at many times, and their gradients."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxmh._support.compiling import compiled, compiled_for_each
from jaxmh._support.derivatives import refuse_derivative, with_derivative_rule
from jaxmh._support.linear import linear_map
from jaxmh._support.pytrees import is_float, take_leaves
from jaxmh.engine.moments import Moments
from jaxmh.engine.run import run
from jaxmh.engine.task import Job
from jaxmh.ensemble.continuity import refuse_jumping_f, refuse_jumping_model
from jaxmh.ensemble.evaluations import Evaluations
from jaxmh.ensemble.geometry import Geometry, geometry_of
from jaxmh.ensemble.jacobian import estimate_jacobian, is_costly
from jaxmh.ensemble.observing import Watched, averaging
from jaxmh.ensemble.own_step import OwnStep
from jaxmh.ensemble.sampling import Sampling, sampled
from jaxmh.ensemble.setup import Schedule, Setup
from jaxmh.ensemble.tails import warn_of_heavy_tail
from jaxmh.ensemble.unscored import refuse_unscored_jumps
from jaxmh.ensemble.walk import Walk
from jaxmh.integrators.smoothness import differentiable
from jaxmh.integrators.step import Step
from jaxmh.step.estimators import ESTIMATORS

Gradient = Literal["score", "pathwise", "hybrid"]

# Reverse mode takes its standard error from the scatter of so many groups of paths, or more.
_FEWEST_GROUPS = 128


class Estimate(NamedTuple):
    """A Monte Carlo estimate.

    Attributes:
        mean: The estimate.
        stderr: Its standard error from sampling, NaN with one path. It leaves out the error of
            the time step, and its derivative is 0.
    """

    mean: Any
    stderr: Any


def expectation(
    f: Callable[[Any], Any],
    step: Step | Callable[..., Any],
    key: Array,
    x0: Any,
    params: Any = None,
    *,
    n_steps: int,
    n_paths: int | None = None,
    save_every: int | None = None,
    integrand: Callable[[Any, Any], Any] | None = None,
    unwrap: bool = False,
    target: Callable[..., Any] | None = None,
    reactivity: ArrayLike | Callable[[Any, Any], Any] | None = None,
    state: bool = False,
    gradient: Gradient = "score",
    sampling: Sampling = "independent",
    schedule: Schedule | None = None,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> Estimate:
    """The mean of `f(x)` at the last step, over the paths that `simulate` would run.

    It streams: memory grows with neither `n_paths` nor `n_steps`. The mean can be differentiated
    once, in `params`, in `x0`, and in whatever `f` or the model closes over. The default estimator
    also follows a parameter that moves a jump (of D, rho or `f`), a mask, a wall or a target.

    Args:
        f: A function of one point that returns any pytree. With `state`, `integrand` or `target`
            it takes the path's state instead: `.x`, `.start`, `.displacement` (unwrapped across
            periodic seams), `.integral`, `.arrived`, `.params`, and `.time`, which is that of the
            arrival or else the present. A state is frozen once its path has arrived.
        step: As in `simulate`.
        key: As in `simulate`.
        x0: As in `simulate`.
        params: As in `simulate`.
        n_steps: As in `simulate`.
        n_paths: As in `simulate`.
        save_every: If given, the results gain a first axis of times, from the start on, in
            multiples of so many steps.
        integrand: As in `simulate`. It may jump, or be boolean.
        unwrap: As in `simulate`.
        target: As in `first_passage`. If `f` uses `.time` and paths have not arrived, it warns.
        reactivity: As in `first_passage`.
        state: Whether `f` takes the path's state, where nothing else says so.
        gradient: The estimator of derivatives; it never changes the value. `"score"` is unbiased
            for any model and `f`, except in a flow's parameters where either jumps. `"pathwise"`
            (bias of order `sqrt(dt)`) and `"hybrid"` (unbiased) are less noisy, but need a model
            with no jump and no mask, and an `f` that is continuous, across a periodic seam too.
            They refuse a jump, and give NaN if a path proposes a masked point.
            They fail where paths cross a barrier, and warn of that.
        sampling: `"sobol"` spreads the paths' noise evenly, which lowers the error most where the
            model and `f` are smooth. Each path keeps its law, but they are not those of `simulate`.
            The error then comes from 32 independent sets of paths. It needs a scheme's step.
        schedule: As in `simulate`.
        progress: As in `simulate`.
        mesh: As in `simulate`.

    Returns:
        The mean and its standard error, each shaped like `f`'s result.

    Example:
        >>> step = jaxmh.metropolis(jaxmh.Model(lambda x, p: p), dt=0.1)
        >>> key = jax.random.key(0)
        >>> spread = jaxmh.expectation(jnp.square, step, key, 0.0, 0.5, n_steps=10, n_paths=10**5)
        >>> round(float(spread.mean), 1)
        1.0
    """
    setup = Setup(step, key, x0, params, n_steps, n_paths, schedule, progress, mesh)
    averaged = averaging(
        setup, f, Watched(save_every, integrand, target, reactivity, state, unwrap)
    )
    _check_estimator_name(gradient)
    walk, job = sampled(averaged.walk, averaged.job, sampling)
    staged, n_values = averaged.f, averaged.n_values

    def estimate(walk: Walk) -> Array:
        """The means and their errors, as two rows. The last columns are diagnostics."""
        return _mean_and_error(_moments(walk, job))

    def rule(walk: Walk, varied: tuple[bool, ...], tangents: list[Array]) -> tuple[Array, Array]:
        geometry = _checked_geometry(walk, job, varied, gradient)
        result = estimate(walk)
        change = _tangent(walk, job, gradient, result[0, :n_values], varied, geometry, tangents)
        return result, jnp.pad(change[None], ((0, 1), (0, result.shape[1] - n_values)))

    shapes = tuple(averaged.times + result.shape for result in staged.results)
    table = with_derivative_rule(estimate, rule)(walk)
    result, on_the_way, acceptance = _shaped_like_f(table, shapes, staged.program.out_tree)
    setup.check_run(walk, acceptance)
    averaged.warn_of_paths_on_the_way(on_the_way)
    return result


def sensitivity(
    f: Callable[[Any], Any],
    step: Step | Callable[..., Any],
    key: Array,
    x0: Any,
    params: Any,
    *,
    n_steps: int,
    n_paths: int | None = None,
    save_every: int | None = None,
    integrand: Callable[[Any, Any], Any] | None = None,
    unwrap: bool = False,
    target: Callable[..., Any] | None = None,
    reactivity: ArrayLike | Callable[[Any, Any], Any] | None = None,
    state: bool = False,
    gradient: Gradient = "score",
    sampling: Sampling = "independent",
    schedule: Schedule | None = None,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> Estimate:
    """The gradient in `params` of a scalar `f`'s expectation, with its standard error.

    The arguments are those of `expectation`. With more than six numbers in `params`, the standard
    error comes from the scatter between at least 128 groups of paths, or the 32 of even sampling.

    Returns:
        The gradient, which is what `jax.grad` of `expectation` gives, and its standard error. Both
        are shaped like `params`, with `None` for a leaf that is not a float. With `save_every` each
        leaf gains a first axis of times.

    Example:
        >>> step = jaxmh.metropolis(jaxmh.Model(lambda x, p: p["D"]), dt=0.1)
        >>> slope = jaxmh.sensitivity(
        ...     jnp.square, step, jax.random.key(0), 0.0, {"D": 0.5}, n_steps=10, n_paths=10**5
        ... )
        >>> bool(abs(slope.mean["D"] - 2) < 4 * slope.stderr["D"])
        True
    """
    setup = Setup(step, key, x0, params, n_steps, n_paths, schedule, progress, mesh)
    averaged = averaging(
        setup, f, Watched(save_every, integrand, target, reactivity, state, unwrap)
    )
    _check_estimator_name(gradient)
    walk, job = sampled(averaged.walk, averaged.job, sampling)
    staged, n_values = averaged.f, averaged.n_values
    if (shapes := [result.shape for result in staged.results]) != [()]:
        raise ValueError(
            f"f must return one number, not shapes {shapes}. For several, call sensitivity for "
            "each, or use jax.jacobian on expectation."
        )
    leaves = zip(walk.leaves_in("params"), jax.tree.leaves(walk), strict=True)
    varied = tuple(is_param and is_float(leaf) for is_param, leaf in leaves)
    if not any(varied):
        raise ValueError(f"params = {params!r} holds no float to differentiate. Write 1.0 for 1.")
    walk = refuse_derivative(
        walk, "sensitivity is a derivative already, and jaxmh estimates no second one."
    )
    geometry = _checked_geometry(walk, job, varied, gradient)
    value = _moments(walk, job).mean
    setup.check_run(walk, value[-1])
    averaged.warn_of_paths_on_the_way(value[n_values])
    _, total = estimate_jacobian(
        walk, job, gradient, value[:n_values], varied, geometry, n_groups=_FEWEST_GROUPS
    )

    def like_params(flat: Array) -> Any:
        floats, put_back = take_leaves(walk.params, [is_float(leaf) for leaf in walk.params])
        pieces = jnp.split(flat, np.cumsum([leaf.size for leaf in floats])[:-1], axis=1)
        each = zip(pieces, floats, strict=True)
        shaped = [piece.reshape(averaged.times + leaf.shape) for piece, leaf in each]
        tree = setup.params.rebuild(put_back(shaped))
        return jax.tree.map(lambda a: a if isinstance(a, Array) and is_float(a) else None, tree)

    return Estimate(like_params(total.mean), like_params(total.stderr))


def _check_estimator_name(gradient: str) -> None:
    if gradient not in ESTIMATORS:
        raise ValueError(f"gradient must be one of {tuple(ESTIMATORS)}, not {gradient!r}.")


def _moments(walk: Walk, job: Job) -> Moments:
    total = run(walk, job).moments
    assert total is not None
    return total


@compiled
def _mean_and_error(total: Moments) -> Array:
    """The mean and its error as two rows. Run eagerly, each operation would compile by itself."""
    return jnp.stack([total.mean, total.stderr])


@compiled_for_each(1, 2)
def _shaped_like_f(
    table: Array, shapes: tuple[tuple[int, ...], ...], tree: Any
) -> tuple[Estimate, Array, Array]:
    """Split the table of means and errors into its parts.

    Returns:
        The estimate, shaped like f's result; the first diagnostic, which with a target is the share
        of paths that have not arrived; and the last, which is the acceptance rate.
    """
    *parts, last = jnp.split(table, np.cumsum([math.prod(shape) for shape in shapes]), axis=1)
    rows = [[a[i].reshape(shape) for a, shape in zip(parts, shapes, strict=True)] for i in (0, 1)]
    return Estimate(*map(tree.unflatten, rows)), last[0, 0], last[0, -1]


def _checked_geometry(walk: Walk, job: Job, varied: tuple[bool, ...], gradient: str) -> Geometry:
    """Raise if the estimator would give a wrong derivative, and warn if it may."""
    estimator, (inputs, put_back) = ESTIMATORS[gradient](), take_leaves(walk, varied)

    def checked(inputs: list[Array]) -> Any:
        return differentiable(put_back(inputs).transition, estimator).time_step

    jax.eval_shape(lambda inputs: jax.jvp(checked, (inputs,), (inputs,)), inputs)
    evaluations = Evaluations(walk, varied)
    if not estimator.needs_smooth_model:
        geometry = geometry_of(evaluations)
        if isinstance(walk.transition, OwnStep):
            return geometry._replace(factor=geometry.factor * refuse_unscored_jumps(evaluations))
        return geometry
    factor = refuse_jumping_model(evaluations, estimator) * refuse_jumping_f(evaluations, estimator)
    warn_of_heavy_tail(walk, job, estimator, varied)
    return Geometry(factor=factor)


def _tangent(
    walk: Walk,
    job: Job,
    gradient: str,
    mean: Array,
    varied: tuple[bool, ...],
    geometry: Geometry,
    tangents: list[Array],
) -> Array:
    """The change of the mean: the estimated Jacobian times the tangents of the inputs."""
    shared = walk.shared_among_paths(varied)
    of_start = [not flag for flag in take_leaves(shared, varied)[0]]
    flat = [t.ravel().astype(mean.dtype) for t, s in zip(tangents, of_start, strict=True) if not s]
    if not any(of_start) and is_costly(sum(map(len, flat)), len(mean)):

        def product(name: str) -> Callable[[Any, Array], Array]:
            def of(fixed: tuple[Walk, Array, Geometry], vector: Any) -> Array:
                walk, mean, geometry = fixed
                found = estimate_jacobian(
                    walk, job, gradient, mean, shared, geometry, **{name: vector}
                )
                return found[1].mean.ravel()

            return of

        both_ways = product("direction"), product("cotangent")
        return linear_map(*both_ways, (walk, mean, geometry), jnp.concatenate(flat), len(mean))
    by_start, total = estimate_jacobian(
        walk, job, gradient, mean, shared, geometry, starts_vary=any(of_start)
    )
    changes = [jnp.sum(total.mean * jnp.concatenate(flat)[None], axis=1)] if flat else []
    for tangent in take_leaves(tangents, of_start)[0]:
        products = by_start * tangent.reshape(job.n_paths, 1, -1)
        changes.append(jnp.sum(products, axis=(0, 2)) / job.n_paths)
    return sum(changes[1:], changes[0]) if changes else jnp.zeros_like(mean)
