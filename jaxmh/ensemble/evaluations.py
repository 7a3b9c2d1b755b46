"""All that a walk evaluates along its paths, as one function whose switches can be found."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxmh._support.compiling import compiled
from jaxmh._support.derivatives import held
from jaxmh._support.pytrees import nodes_of, replace, take_leaves
from jaxmh.domain import is_beyond_faces
from jaxmh.engine.backend import Plan
from jaxmh.engine.staging import as_written
from jaxmh.ensemble.arrival import Arrival
from jaxmh.ensemble.following import ObservableInTime, PathState
from jaxmh.ensemble.own_step import OwnStep
from jaxmh.ensemble.reaction import Reaction, walls_of
from jaxmh.ensemble.recorders import Integral, Observable
from jaxmh.ensemble.walk import Walk
from jaxmh.integrators.smoothness import boundaries_of, readings_of, surroundings_of
from jaxmh.integrators.starts import diffusion_of
from jaxmh.model import Point, point_shape
from jaxmh.schemes.proposal import Medium
from jaxmh.switches import verdicts
from jaxmh.switches.facts import Switch, joined
from jaxmh.switches.finder import Finder
from jaxmh.switches.probes import Surroundings, coin_of
from jaxmh.switches.ramps import UNSAMPLED, steepness_of
from jaxmh.switches.survey import Readings, seen_at

_OF_POSITION = {"x", "inputs", "when"}
_FEWEST_ON_A_RAMP = 10  # However steep it is, a ramp is sampled if so many paths land on it a step.
_TRIAL_STEPS = 64  # A user's own step has no D, so the length of its steps is measured on so many.


class Evaluated(NamedTuple):
    """What a walk evaluates at a point. What it lacks is None."""

    model: Readings | None
    distances: Any  # That of the surface; and the target's value, beside the feet if it reacts.
    boundaries: Any  # Whether the point is beyond those, beyond each face, and where paths start.
    rates: Any  # The permeability and the reactivity, at the point's feet.
    integrand: Any
    f: Any
    time_step: Any
    # If starts are drawn, f with x for the start, which then has switches in x too.
    f_of_start: Any


class OfStarts(NamedTuple):
    """What the differentiated parameters do to the rho from which starts are drawn."""

    change_density: bool
    move_rim: bool  # That is a jump of rho, or the edge of the region in which paths start.


class Evaluations:
    """The switches of a walk, whose `varied` leaves are differentiated.

    Attributes:
        inputs: Those leaves, without their derivatives. A start for each path is not among them.
        starts_vary: Whether x0 is differentiated.
        are_params: Whether all inputs are leaves of the user's `params`.
        finder: Its coordinates are x and the other continuous parts of a path's state.
        results: The finder's results.
    """

    def __init__(self, walk: Walk, varied: tuple[bool, ...]) -> None:
        self.starts_vary = any(take_leaves(walk.leaves_in("x0"), varied)[0])
        shared = walk.shared_among_paths(varied)
        self.are_params = all(take_leaves(walk.leaves_in("params"), shared)[0])
        self.inputs, self._put_back = take_leaves(held(walk), shared)
        self.walk: Walk = self._put_back(self.inputs)
        self._state = _example_of_state(self.walk)
        self.finder = Finder(
            self._evaluated,
            [name for name in PathState._fields if name != "arrived"],
            inputs=self.inputs,
            when=self._state.time,
            **self._state._asdict(),
        )
        self.results: Evaluated = self.finder.graph.results

    @functools.cached_property
    def place(self) -> Surroundings:
        return _surroundings(replace(self.walk, recorders={}, averaged=None))

    def walk_with(self, inputs: Any) -> Walk:
        """The walk with other inputs, and with the user's functions as they were written."""
        return as_written(self._put_back(inputs))

    def has_jump(self, readings: Any, name: str) -> Any:
        """Whether some of the results, which depend on x alone, jump where paths may go."""
        if not self.finder.facts(readings).jumps:
            return False
        return verdicts.has_jump(self.finder, readings, self.place, self.inputs, name)

    @property
    def unwraps(self) -> bool:
        """Whether the integrand sees x unwrapped across periodic seams."""
        return any(each.unwraps for each in nodes_of(Integral, self.walk.recorders))

    def integrand_jumps(self, rates: Any) -> Any:
        """`has_jump` for some of the integrand's results, which may be read outside the box."""
        if not (self.unwraps and self.finder.facts(rates).jumps):
            return self.has_jump(Readings(rates), "the integrand")
        place = self.place._replace(box=None)
        return verdicts.has_jump(self.finder, Readings(rates), place, self.inputs, "the integrand")

    def steepness_of_ramps(self, among: Callable[[Switch], bool]) -> dict[Switch, Any]:
        """For these sigmoids of x, how many times the width of each goes into a step."""
        of_x = (s for s in self.finder.facts(self.results).ramps if s.arguments <= _OF_POSITION)
        ramps = list(filter(among, of_x))
        return steepness_of(self.finder, ramps, self.place, self.inputs) if ramps else {}

    def has_unsampled_ramp(self, steepness: dict[Switch, Any]) -> Any:
        """Whether one is so narrow that too few paths land on it to show its slope."""
        limit = UNSAMPLED + self.walk.n_paths.astype(self.walk.x0.dtype) / _FEWEST_ON_A_RAMP
        return verdicts.any_of(each > limit for each in steepness.values())

    def facts_of_starts(self) -> OfStarts:
        found = []
        for i, source in enumerate(self.walk.drawn.sources if self.walk.drawn else []):

            def readings(x: Point, inputs: Any, i: int = i) -> Any:
                walk: Any = self.walk_with(inputs)
                own = walk.drawn.sources[i]
                medium = own.medium(walk.transition, walk.params_at(0))
                return *own.readings(medium, x), is_beyond_faces(medium.model.domain, x)

            shape = point_shape(source.medium(self.walk.transition, None).model)
            x = jax.ShapeDtypeStruct(shape, self.walk.x0.dtype)
            finder = Finder(readings, x=x, inputs=self.inputs)
            found.append(finder.facts(finder.graph.results))
        facts = joined(found)
        rims = (s for s in facts.jumps | facts.masks if s.kind != "edge")
        return OfStarts("inputs" in facts.smooth_in, any(map(verdicts.moves, rims)))

    def hides_jump(self, switch: Switch) -> Any:
        """Whether there is a jump behind an opaque switch that is not the model's."""
        if switch in self.finder.facts(self.results.f).jumps:
            return self.f_jumps()
        readings = Readings((self.results.rates, self.results.integrand, self.results.distances))
        return seen_at(self.finder, [switch], readings, self.place, self.inputs).jumps[0]

    def f_jumps(self) -> Any:
        """Whether f jumps as x, the displacement or the integral changes."""
        along_path = {"x", "displacement", "integral"}
        jumps = self.finder.facts(self.results.f).jumps
        if not any(switch.facts.smooth_in & along_path for switch in jumps):
            return False
        if all(node.arguments <= {"x", "inputs"} for node in jax.tree.leaves(self.results.f)):
            return self.has_jump(Readings(self.results.f), "f")
        starts, steps = _as_one_vector(self.walk, self.place)
        (_, unravel), place = ravel_pytree(_moving_parts(self.walk, self.place)[0]), self.place

        def of_vector(x: Array, inputs: Any, when: Array) -> Readings:
            walk, (x, displacement, integral) = self.walk_with(inputs), unravel(x)
            time = when * walk.n_steps.astype(when.dtype) * walk.transition.time_step
            start = jnp.asarray(place.starts)[(when * len(place.starts)).astype(int)]
            arrived = coin_of(when)
            return Readings(
                f_of_state(walk, PathState(x, start, displacement, integral, arrived, time))
            )

        example = jax.ShapeDtypeStruct(steps.shape, steps.dtype)
        finder = Finder(of_vector, x=example, inputs=self.inputs, when=self._state.time)
        place = Surroundings(starts, steps, place.n_steps, None)
        return verdicts.has_jump(finder, finder.graph.results, place, self.inputs, "f")

    def _evaluated(self, inputs: Any, when: Array, **state: Any) -> Evaluated:
        walk, x = self.walk_with(inputs), state["x"]
        params = walk.params_at(when * walk.n_steps.astype(when.dtype))
        transition = walk.transition
        distances, rates = boundaries_of(transition, x, params)
        for arrival in nodes_of(Arrival, walk.recorders):
            if not isinstance(arrival, Reaction):
                distances.append(arrival.target(x, params))
                continue
            site = lax.stop_gradient(transition.site(walk.first_start, walk.params_at(0)))
            offset = math.sqrt(jnp.finfo(x.dtype).eps) * jnp.max(site.scale)
            own = _at_feet(arrival, diffusion_of(transition).medium(params), x, offset)
            rates, distances = rates + own[0], distances + own[1]
        sources = walk.drawn.sources if walk.drawn and not isinstance(transition, OwnStep) else []
        regions = [source.where(x, walk.params_at(0)) for source in sources if source.where]
        return Evaluated(
            None if isinstance(transition, OwnStep) else readings_of(transition, x, params),
            distances,
            [each < 0 for each in distances] + is_beyond_faces(transition.domain, x) + regions,
            rates,
            [each.integrand(x, params) for each in nodes_of(Integral, walk.recorders)],
            f_of_state(walk, PathState(**state)),
            transition.time_step,
            walk.drawn and f_of_state(walk, PathState(**state | {"x": state["start"], "start": x})),
        )


def _at_feet(reaction: Reaction, medium: Medium, x: Point, offset: Array) -> tuple[Any, Any]:
    """The reactivity at x's foot on each wall, and the target on both sides of it.

    The box's walls are evaluated together, since a frame compiles for longer with every switch.
    """
    places, n_surfaces = walls_of(medium, x), int(medium.model.surface is not None)
    of_box, rates, distances = places[: len(places) - n_surfaces], [], []
    for group in filter(None, (of_box, places[len(of_box) :])):
        feet = [wall.foot for wall in group]
        beside = [wall.foot + side * wall.normal for wall in group for side in (-offset, offset)]
        rates.append(jax.vmap(reaction.reactivity, (0, None))(jnp.stack(feet), medium.params))
        distances.append(jax.vmap(reaction.target, (0, None))(jnp.stack(beside), medium.params))
    return rates, distances


def f_of_state(walk: Walk, state: PathState) -> Any:
    """The walk's f, or None if it has none."""
    if not isinstance(averaged := walk.averaged, Observable):
        return None
    takes_state = isinstance(averaged, ObservableInTime) and averaged.takes_state
    return averaged.f(state if takes_state else state.x, walk.params)


def _example_of_state(walk: Walk) -> PathState:
    like: Callable[[Any], Any] = functools.partial(jax.ShapeDtypeStruct, dtype=walk.x0.dtype)
    point, integral = like(walk.point_shape), None
    for each in nodes_of(Integral, walk.recorders):
        rate = each.integrand
        integral = rate.program.out_tree.unflatten(like(result.shape) for result in rate.results)
    return PathState(point, point, point, integral, jax.ShapeDtypeStruct((), bool), like(()))


@compiled
def _surroundings(walk: Walk) -> Surroundings:
    starts = walk.starts
    place = surroundings_of(walk.transition, starts, walk.params_at(0), walk.n_steps)
    if not isinstance(walk.transition, OwnStep):
        return place
    walk = replace(walk, n_paths=np.uint32(len(starts) if walk.per_path_starts else _TRIAL_STEPS))
    block = walk.block(jnp.zeros((), np.uint32), Plan(_TRIAL_STEPS, 1, 1, 1, "cpu"))
    before = walk.begin(block)
    moves = walk.take_step(before, block, jnp.zeros((), np.int32)).site.x - before.site.x
    step = jnp.mean(jnp.abs(moves), axis=-1)
    return place._replace(step=jnp.where(step > 0, step, 1))


def _moving_parts(walk: Walk, place: Surroundings) -> tuple[Any, Any]:
    """x, the displacement and the integral at the start, and about how far a step changes them."""
    x: Point = place.starts[0]
    changes = None
    for each in nodes_of(Integral, walk.recorders):
        rates = jax.tree.map(lambda a: a.astype(x.dtype), each.integrand(x, walk.params_at(0)))
        dt = walk.transition.time_step
        changes = jax.tree.map(lambda a, dt=dt: jnp.where(a == 0, 1, jnp.abs(a)) * dt, rates)
    return (x, 0 * x, jax.tree.map(jnp.zeros_like, changes)), (place.step, place.step, changes)


@compiled
def _as_one_vector(walk: Walk, place: Surroundings) -> tuple[Array, Array]:
    start, step = (ravel_pytree(each)[0] for each in _moving_parts(walk, place))
    return start[None], step
