"""Expectations at the last step, and their gradients."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxmh._derivatives import with_rule
from jaxmh._pytree import is_float, pick, replace
from jaxmh.ensemble.average import Average, Jacobian
from jaxmh.ensemble.moments import Moments
from jaxmh.ensemble.run import Job, run
from jaxmh.ensemble.setup import Schedule, Setup, warn_if_rarely_accepted
from jaxmh.schemes import estimators
from jaxmh.schemes.base import Step
from jaxmh.schemes.state import Estimator

Gradient = Literal["score", "pathwise", "hybrid"]

_FORWARD_INPUTS = 6  # For each value of f. With more inputs, reverse mode is cheaper.
_GROUPS = 128  # Reverse mode sees sums over blocks, and takes its error from at least so many.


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
    x0: ArrayLike,
    params: Any = None,
    *,
    n_steps: int,
    n_paths: int | None = None,
    gradient: Gradient = "score",
    schedule: Schedule | None = None,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> Estimate:
    """The mean of `f(x)` at the last step, over the paths that `simulate` would run.

    It streams: memory grows with neither `n_paths` nor `n_steps`. The mean can be differentiated
    once, in `params`, in `x0`, and in whatever `f` or the model closes over. No estimator sees a
    parameter that moves a jump (of D, rho or `f`), a mask or a wall: that part is missing.

    Args:
        f: A function of one point that returns any pytree.
        step: As in `simulate`.
        key: As in `simulate`.
        x0: As in `simulate`.
        params: As in `simulate`.
        n_steps: As in `simulate`.
        n_paths: As in `simulate`.
        gradient: The estimator of derivatives; it never changes the value. `"score"` is unbiased
            for any model and `f`. `"pathwise"` (bias of order `sqrt(dt)`) and `"hybrid"`
            (unbiased) are less noisy, but need a model with no jump and no mask, and an `f` that
            is continuous, across a periodic seam too. They give NaN if a path proposes a masked
            point, and cannot detect a jump that is written with `jnp.where`.
        schedule: As in `simulate`.
        progress: As in `simulate`.
        mesh: As in `simulate`.

    Example:
        >>> step = jaxmh.metropolis(jaxmh.Model(lambda x, p: p), dt=0.1)
        >>> key = jax.random.key(0)
        >>> spread = jaxmh.expectation(jnp.square, step, key, 0.0, 0.5, n_steps=10, n_paths=10**5)
        >>> round(float(spread.mean), 1)
        1.0
    """
    setup = Setup(step, key, x0, params, n_steps, n_paths, schedule, progress, mesh)
    walk, job = _average(setup, f, gradient)

    def estimate(walk: Average) -> Array:
        return _summary(_moments(walk, job))

    def rule(walk: Average, moving: tuple[bool, ...], tangents: list[Array]) -> tuple[Array, Array]:
        """The Jacobian is streamed like the value, so reverse mode has no paths to keep."""
        _check_gradient(walk, moving, gradient)
        result = estimate(walk)
        starts = [walk.many and leaf for leaf in _marks(walk, "x0")]
        shared = tuple(m and not s for m, s in zip(moving, starts, strict=True))
        is_start = pick(starts, moving)[0]
        by_start, total = _jacobian(walk, job, gradient, result[0, :-1], shared, any(is_start))
        flat = [
            t.ravel().astype(result.dtype) for t, s in zip(tangents, is_start, strict=True) if not s
        ]
        change = jnp.sum(total.mean * jnp.concatenate(flat)[None], axis=1) if flat else 0.0
        for tangent in pick(tangents, is_start)[0]:
            products = by_start * tangent.reshape(job.n_paths, 1, -1)
            change += jnp.sum(products, axis=(0, 2)) / job.n_paths
        return result, jnp.pad(jnp.asarray(change)[None], ((0, 1), (0, 1)))

    shapes = tuple(result.shape for result in walk.f.results)
    result, acceptance = _split(with_rule(estimate, rule)(walk), shapes, walk.f.program.out_tree)
    warn_if_rarely_accepted(walk.step, acceptance)
    return result


def sensitivity(
    f: Callable[[Any], Any],
    step: Step | Callable[..., Any],
    key: Array,
    x0: ArrayLike,
    params: Any,
    *,
    n_steps: int,
    n_paths: int | None = None,
    gradient: Gradient = "score",
    schedule: Schedule | None = None,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> Estimate:
    """The gradient in `params` of a scalar `f`'s expectation, with its standard error.

    The arguments are those of `expectation`, and the mean is what `jax.grad` gives there. Both
    fields are shaped like `params`, with `None` for a leaf that is not a float. With more than
    six numbers in `params`, the error comes from the scatter of at least 128 groups of paths.

    Example:
        >>> step = jaxmh.metropolis(jaxmh.Model(lambda x, p: p["D"]), dt=0.1)
        >>> slope = jaxmh.sensitivity(
        ...     jnp.square, step, jax.random.key(0), 0.0, {"D": 0.5}, n_steps=10, n_paths=10**5
        ... )
        >>> bool(abs(slope.mean["D"] - 2) < 4 * slope.stderr["D"])
        True
    """
    setup = Setup(step, key, x0, params, n_steps, n_paths, schedule, progress, mesh)
    walk, job = _average(setup, f, gradient)
    if [result.shape for result in walk.f.results] != [()]:
        raise ValueError(
            f"f must return one number, not shapes {[result.shape for result in walk.f.results]}. "
            "For several, call sensitivity for each, or use jax.jacobian on expectation."
        )
    marks, leaves = _marks(walk, "params"), jax.tree.leaves(walk)
    moving = tuple(mark and is_float(leaf) for mark, leaf in zip(marks, leaves, strict=True))
    if not any(moving):
        raise ValueError(f"params = {params!r} holds no float to differentiate. Write 1.0 for 1.")

    def estimate(walk: Average) -> Array:
        _check_gradient(walk, moving, gradient)
        value = _moments(walk, job).mean
        warn_if_rarely_accepted(walk.step, value[-1])
        _, total = _jacobian(walk, job, gradient, value[:-1], moving, False, _GROUPS)
        return jnp.concatenate([total.mean, total.stderr])

    def no_rule(*_: Any) -> Any:
        raise ValueError("sensitivity is a derivative already, and jaxmh estimates no second one.")

    def like_params(flat: Array) -> Any:
        floats, put = pick(walk.params, [is_float(leaf) for leaf in walk.params])
        pieces = jnp.split(flat, np.cumsum([leaf.size for leaf in floats])[:-1])
        tree = setup.restore(put([p.reshape(a.shape) for p, a in zip(pieces, floats, strict=True)]))
        return jax.tree.map(lambda a: a if isinstance(a, Array) and is_float(a) else None, tree)

    return Estimate(*map(like_params, with_rule(estimate, no_rule)(walk)))


def _average(setup: Setup, f: Any, gradient: str) -> tuple[Average, Job]:
    if gradient not in estimators.NAMES:
        raise ValueError(f"gradient must be one of {estimators.NAMES}, not {gradient!r}.")
    walk = setup.walk(Average, f=setup.stage("f", f))
    return walk, setup.job._replace(most=max(16, 2**24 // max(1, walk.n_values)))


def _moments(walk: Average, job: Job) -> Moments:
    total = run(walk, job)[1]
    assert total is not None
    return total


@jax.jit
def _summary(total: Moments) -> Array:
    """Jitted like `_split`, because each eager operation would compile by itself."""
    return jnp.stack([total.mean, total.stderr])


@jax.jit(static_argnums=(1, 2))
def _split(
    summary: Array, shapes: tuple[tuple[int, ...], ...], tree: Any
) -> tuple[Estimate, Array]:
    """The mean and its error, each shaped like f's result, and the acceptance."""
    *parts, last = jnp.split(summary, np.cumsum([math.prod(shape) for shape in shapes]), axis=1)
    rows = [[a[i].reshape(shape) for a, shape in zip(parts, shapes, strict=True)] for i in (0, 1)]
    return Estimate(*map(tree.unflatten, rows)), last[0, 0]


def _marks(walk: Average, name: str) -> list[bool]:
    """For each leaf of the walk, whether it belongs to this attribute."""
    marked = jax.tree.map(lambda _: True, getattr(walk, name))
    return jax.tree.leaves(replace(jax.tree.map(lambda _: False, walk), **{name: marked}))


def _check_gradient(walk: Average, moving: tuple[bool, ...], gradient: str) -> None:
    """Refuse, before anything runs, what is known to come out wrong."""
    inputs, put = pick(walk, moving)
    jax.eval_shape(
        lambda a: jax.jvp(lambda a: estimators.checked(put(a).step, gradient).dt, (a,), (a,)),
        inputs,
    )
    jumps = not all(map(is_float, walk.f.results)) or estimators.has_layers(walk.f)
    if gradient != "score" and jumps:
        raise ValueError(
            f'gradient="{gradient}" needs a continuous f, but this one returns booleans, integers '
            'or layers. Use gradient="score".'
        )


def _jacobian(
    walk: Average,
    job: Job,
    gradient: str,
    mean: Array,
    moving: tuple[bool, ...],
    moving_starts: bool,
    n_groups: int = 1,
) -> tuple[Any, Moments]:
    """The derivatives in each path's own start, and the moments of those in the other inputs."""
    n_inputs = sum(np.size(leaf) for leaf in pick(walk, moving)[0])
    n_inputs += int(np.prod(walk.x0.shape[1:])) * moving_starts
    reverse = n_inputs > _FORWARD_INPUTS * walk.n_values
    estimator = Estimator(gradient, reverse=reverse)
    # The score runs on paths of its own. So the mean is an independent baseline, and a loss that
    # multiplies the mean by its gradient has an unbiased gradient too.
    purpose = walk.purpose + np.uint32(gradient != "pathwise")
    average = replace(
        walk,
        estimator=estimator,
        purpose=purpose,
        fixed_steps=job.n_steps if reverse else 0,
    )
    if reverse:
        job = job._replace(most=max(1, min(1024, job.n_paths // n_groups)))
    else:
        job = job._replace(most=max(16, min(job.most, 2**24 // max(1, n_inputs * walk.n_values))))
    changes = {"moving": moving, "moving_starts": moving_starts, "estimator": estimator}
    by_start, total = run(replace(Jacobian(), average=average, baseline=mean, **changes), job)
    assert total is not None
    return by_start, total
