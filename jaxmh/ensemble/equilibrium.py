"""Starts that are drawn from rho, with the score of that draw."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmh._support import checks, tensors
from jaxmh._support.compiling import compiled
from jaxmh._support.derivatives import with_tangent_of
from jaxmh._support.pytrees import Pytree, all_finite, is_traced, replace, static
from jaxmh.domain import is_finite
from jaxmh.engine import noise
from jaxmh.engine.contexts import outside_trace
from jaxmh.engine.staging import Params, Staged, as_written, stage_fields
from jaxmh.ensemble.envelope import LEAST_ACCEPTANCE, Envelope, draw, envelope_of
from jaxmh.ensemble.own_step import OwnStep
from jaxmh.integrators.starts import diffusion_of
from jaxmh.model import Model, Point, check_model, n_axes, point_shape, users_shape
from jaxmh.schemes.proposal import Medium
from jaxmh.step.estimators import Estimator
from jaxmh.step.transition import Transition
from jaxmh.switches.facts import in_order
from jaxmh.switches.finder import Finder
from jaxmh.switches.probes import Probes
from jaxmh.switches.survey import NARROW, Foot, subject_of
from jaxmh.switches.verdicts import warn_if

N_EXAMPLES = 64  # So many starts are drawn beforehand, for the checks of a run.
_N_PROBES = 512
_FINEST = 1000  # The search for comparisons takes the box's width over this for its unit of length.
_TOLERATED = 0.15  # Over the root of the number of paths, this is a third of an indicator's error.


class Equilibrium:
    """As `x0`, with `n_paths`: start each path from rho.

    The starts stream like the paths. The gradient of `expectation` includes how they depend on the
    parameters. With a schedule, rho is that of time 0. The model needs a finite `Box`.

    Args:
        where: `where(x)` or `where(x, params)`, a boolean. Paths start only where it holds. A
            surface changes no weight, so say here on which side of a closed one to start.
        model: For a step of your own, the model whose rho to draw from. Its functions get the
            ensemble's `params`. The `Equilibrium` may then be a leaf of the state.

    Example:
        >>> model = jaxmh.Model(lambda x, p: 1.0, lambda x, p: jnp.log(x), jaxmh.Box(0, 1))
        >>> step, start = jaxmh.metropolis(model, dt=1e-3), jaxmh.Equilibrium()
        >>> paths = jaxmh.simulate(step, jax.random.key(0), start, n_steps=10, n_paths=10**4)
        >>> round(float(paths.x.mean()), 1)
        0.7
    """

    def __init__(self, where: Callable[..., Any] | None = None, model: Model | None = None) -> None:
        if isinstance(where, Model):
            raise TypeError("The first argument of Equilibrium is where. Write model=model.")
        if where is not None and not checks.needs_params(where):
            checks.function("where", where, "x")
        if model is not None:
            check_model(model)
        self.where, self.model = where, model

    def __repr__(self) -> str:
        return f"Equilibrium(where={self.where!r}, model={self.model!r})"


jax.tree_util.register_pytree_node(
    Equilibrium, lambda start: ([start.model], start.where), lambda where, parts: _of(where, *parts)
)


def _of(where: Any, model: Any) -> Equilibrium:
    """JAX passes placeholders, which `__init__` would refuse."""
    return replace(object.__new__(Equilibrium), where=where, model=model)


class Source(Pytree):
    """An `Equilibrium`, traced, with the place of its points in a path's array."""

    model: Model | None  # None if it is that of the walk's own transition.
    where: Staged | None
    envelope: Envelope | None
    offset: int = static()

    def medium(self, transition: Transition, params: Any) -> Medium:
        if self.model is None:
            return diffusion_of(transition).medium(params)
        return Medium(self.model, params, jnp.ones(()))

    def readings(self, medium: Medium, x: Point) -> tuple[Array, list[Any]]:
        """ln rho, and all the conditions under which a path may start at x."""
        log_density, tensor = medium.log_density(x), medium.diffusivity(x)
        conditions = [all_finite([log_density, tensor]), jnp.all(tensors.diagonal(tensor) > 0)]
        return log_density, conditions + ([self.where(x, medium.params)] if self.where else [])

    def log_density(self, medium: Medium, row: Array) -> Array:
        log_density, conditions = self.readings(medium, row.reshape(point_shape(medium.model)))
        return jnp.where(jnp.all(jnp.stack(conditions)), log_density, -jnp.inf)

    def drawn(self, medium: Medium, key: Any, indices: Array) -> Array:
        """Points with one axis each, along the last axis. They have no tangents."""
        source, fixed = lax.stop_gradient((self, medium))
        assert source.envelope is not None
        return draw(source.envelope, lambda row: source.log_density(fixed, row), key, indices)

    def scored(self, medium: Medium, rows: Array, estimator: Estimator) -> tuple[Array, Array]:
        """The points with the tangents of the frame, and their log-densities in it."""

        def of_one(row: Array) -> tuple[Array, Array]:
            x, log_jacobian = row.reshape(point_shape(medium.model)), 0.0
            if estimator.ride is not None:
                x, log_jacobian = estimator.ride(x)
            return x.ravel(), medium.log_density(x) + log_jacobian

        return jax.vmap(of_one, 1, (1, 0))(rows)

    def filling(self, x: Array, rows: Array) -> Array:
        """A block of paths with these points in their place."""
        flat = x.reshape(-1, x.shape[-1])
        parts = flat[: self.offset], rows, flat[self.offset + len(rows) :]
        return jnp.concatenate(parts).reshape(x.shape)


class Drawn(Pytree):
    """The parts of each path's start that are drawn."""

    sources: list[Source]
    examples: Array  # Whole starts, along the first axis.

    def starts(
        self, x: Array, transition: Transition, params: Any, estimator: Estimator, *lot: Array
    ) -> tuple[Array, Array | None]:
        """A block of starts, drawn by `lot`: a key and the paths' indices. And their weights.

        rho is known only up to a constant, whose derivative is the mean of that of ln rho. A
        second, independent draw stands for that mean.
        """
        (key, indices), score = lot, None
        for i, source in enumerate(self.sources):
            medium, keys = source.medium(transition, params), noise.stream_keys(key, 2, i)
            is_uniform = medium.model.log_density is None and estimator.ride is None
            if estimator.name is None or is_uniform:
                x = source.filling(x, source.drawn(medium, keys[:, 0], indices))
                continue
            both = jax.vmap(source.drawn, (None, 1, None), 1)(medium, keys, indices)
            rows, log_densities = source.scored(medium, both.reshape(len(both), -1), estimator)
            own, other = jnp.split(log_densities, 2)
            x = source.filling(x, rows[:, : len(indices)])
            score = own - other if score is None else score + own - other
        return x, None if score is None else with_tangent_of(jnp.ones_like(score), score)


def drawn_starts(
    places: list[tuple[Equilibrium, int]], x0: Array, transition: Transition, params: Params, n: int
) -> tuple[Drawn, Array]:
    """The starts of n paths, and x0 with one example in the place of each `Equilibrium`."""
    sources, is_own = [], isinstance(transition, OwnStep)
    with outside_trace(unless_traced=x0):
        examples = jnp.broadcast_to(lax.stop_gradient(x0)[..., None], (*x0.shape, N_EXAMPLES))
    for start, offset in places:
        model: Any = start.model if is_own else diffusion_of(transition).model
        point = np.zeros(point_shape(model), x0.dtype)
        staged = stage_fields(model, point, params) if is_own else None
        source = Source(staged, _staged_where(start.where, model, point, params), None, offset)
        arguments = lax.stop_gradient((source, source.medium(transition, params.leaves)))
        with outside_trace(unless_traced=(arguments, x0, examples)):
            envelope, rows = _envelope_and_examples(*arguments, point)
            examples = source.filling(examples, rows)
            x0 = source.filling(x0[..., None], rows[:, :1])[..., 0]
            _check(envelope, n)
        sources.append(replace(source, envelope=envelope))
    with outside_trace(unless_traced=examples):
        return Drawn(sources, jnp.moveaxis(examples, -1, 0)), x0


def check_box(model: Model) -> None:
    if not is_finite(model.domain):
        raise ValueError(
            f"Equilibrium needs a Box with both bounds on every axis, not {model.domain}. If rho "
            "confines the paths, put the walls far out."
        )


def _staged_where(where: Any, model: Model, point: Any, params: Params) -> Staged | None:
    def holds(x: Point, leaves: list[Array]) -> Array:
        x, takes_params = x.reshape(users_shape(model)), checks.needs_params(where)
        found = jnp.asarray(where(x, params.rebuild(leaves)) if takes_params else where(x))
        if found.shape or found.dtype != bool:
            raise TypeError(
                "where must return one boolean, such as `ball(x) < 0`, but it returns shape "
                f"{found.shape} and type {found.dtype}."
            )
        return found

    return None if where is None else Staged("where", holds, point, params.leaves)


def _check(envelope: Envelope, n_paths: int) -> None:
    if not is_traced(envelope) and envelope.acceptance < LEAST_ACCEPTANCE:
        raise ValueError(
            "Equilibrium found no mass: at every point that it tried, where is false, rho is 0 or "
            "D is not positive."
            if envelope.acceptance == 0
            else "Equilibrium cannot draw from this rho, whose mass fills too little of the box, "
            "as a bound chain's does. Draw the starts yourself, or let the paths settle first."
        )
    warn_if(
        (envelope.lost if is_traced(envelope) else np.asarray(envelope.lost))
        > _TOLERATED / math.sqrt(n_paths),
        "Equilibrium cannot draw rho to within the sampling error of this run: it has peaks or "
        "pieces that are too narrow for its grid. Shrink the box, or draw the starts yourself.",
    )


@compiled
def _envelope_and_examples(source: Source, medium: Medium, point: Point) -> tuple[Envelope, Array]:
    box: Any = medium.model.domain
    lower, upper = (
        jnp.broadcast_to(a, point.shape).astype(point.dtype) for a in (box.lower, box.upper)
    )
    plain, bound = medium, None
    if medium.model.image is not None:
        plain = _filled_with_densest_label(medium, point.dtype)
        bound = functools.partial(source.log_density, plain)
    hints = _beside_comparisons(source, plain, lower, upper).reshape(-1, n_axes(medium.model))
    log_density = functools.partial(source.log_density, medium)
    envelope = envelope_of(log_density, lower.ravel(), upper.ravel(), hints, bound)
    key, indices = np.zeros(2, np.uint32), jnp.arange(N_EXAMPLES, dtype=np.uint32)
    return envelope, replace(source, envelope=envelope).drawn(medium, key, indices)


def _filled_with_densest_label(medium: Medium, dtype: Any) -> Medium:
    """A uniform medium, whose rho is nowhere below that of an image."""
    image: Any = medium.model.image
    volumes, phases = image.census.volumes, image.phases(medium.params, dtype)
    densities = jnp.where(phases.is_open, phases.density, 0)[: len(volumes)]
    highest = jnp.log(jnp.max(jnp.where(volumes > 0, densities, 0)))
    model = Model(lambda x, p: 1.0, lambda x, p: highest, dim=medium.model.dim)
    return medium._replace(model=model)


def _beside_comparisons(source: Source, medium: Medium, lower: Point, upper: Point) -> Array:
    """Points just beside the places where rho may jump or a condition may change."""

    def readings(x: Point, inputs: Any, when: Array) -> Any:
        return as_written(source).readings(as_written(medium), x)

    finder = Finder(readings, x=lower, inputs=[], when=np.zeros((), lower.dtype))
    facts = finder.facts(finder.graph.results)
    if not (switches := [s for s in in_order(facts.jumps | facts.masks) if s.formula]):
        return (lower + upper)[None] / 2
    subject = subject_of(finder, switches, None, medium.model.domain, (upper - lower) / _FINEST, [])
    shares = np.random.default_rng(0).random((_N_PROBES, *lower.shape)).astype(lower.dtype)
    ones = jnp.ones(_N_PROBES, lower.dtype)
    probes = Probes(lower[None] + shares * (upper - lower)[None], _FINEST * ones, ones)

    def both_sides(foot: Foot, others: Any) -> Array:
        return jnp.stack(
            [subject.inside(foot.x + side * foot.across) for side in (-NARROW, NARROW)]
        )

    return subject.tour(probes, [], both_sides)
