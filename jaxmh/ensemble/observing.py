"""What an ensemble is asked to watch: its arguments, checked and turned into recorders."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmh._support import checks
from jaxmh._support.late_check import check_when_known
from jaxmh._support.pytrees import is_float, is_traced, map_nodes, nodes_of, replace
from jaxmh.domain import reflects
from jaxmh.engine.staging import Staged
from jaxmh.engine.task import Job
from jaxmh.ensemble.arrival import Arrival
from jaxmh.ensemble.following import Following, ObservableInTime, PathState, with_params
from jaxmh.ensemble.own_step import OwnStep
from jaxmh.ensemble.reaction import NAN_REACTION_WARNING, Reaction
from jaxmh.ensemble.recorders import EndPoint, Integral, Observable
from jaxmh.ensemble.rejections import Acceptance
from jaxmh.ensemble.setup import Setup
from jaxmh.ensemble.walk import Walk
from jaxmh.integrators.starts import diffusion_of
from jaxmh.step.across import AcrossSurface
from jaxmh.step.along_axes import AlongAxes
from jaxmh.surface import Shape

STATE_NAMES = (*PathState._fields, "params")


def arrival_of(setup: Setup, target: Any, reactivity: Any) -> Arrival:
    """Check `target` and `reactivity`, and build the recorder of arrivals from them."""
    if not (checks.needs_params(target) or isinstance(target, Shape)):
        of_x = checks.function("target", target, "x")
        target = lambda x, params: of_x(x)  # noqa: E731
    staged = setup.stage("target", target)
    if [(result.shape, is_float(result)) for result in staged.results] != [((), True)]:
        raise ValueError(
            "target must return one float that is positive until the path has arrived, such as "
            f"`1 - x` for `x > 1`, but it returns {', '.join(map(str, staged.results))}."
        )
    if reactivity is None:
        return Arrival(staged)
    transition = setup.transition
    if not (reflects(transition.domain) or transition.surface or nodes_of(AlongAxes, transition)):
        raise ValueError("reactivity needs a wall: one of the model's Box, or a closed Surface.")
    if isinstance(transition, OwnStep) or diffusion_of(transition).proposal.ideal_acceptance < 1:
        raise ValueError(f"{transition.name} cannot honour a reactivity. Use jaxmh.metropolis.")
    function = reactivity
    if not callable(reactivity):
        value = checks.non_negative("reactivity", reactivity)
        function = lambda x, params: jnp.asarray(value, x.dtype)  # noqa: E731
    rate = setup.stage("reactivity", function)
    if [result.shape for result in rate.results] != [()]:
        raise ValueError("reactivity must return one number for one point.")
    return Reaction(staged, rate)


def integral_of(setup: Setup, integrand: Any, unwrap: Any) -> Integral | None:
    """Check `integrand` and `unwrap`, and build the recorder of the integral if there is one."""
    if unwrap and integrand is None:
        raise ValueError("unwrap is for an integrand. For f, s.displacement is unwrapped already.")
    if unwrap and isinstance(setup.transition, OwnStep):
        raise ValueError(
            "unwrap needs a scheme's step, whose Box has the seams. In a step of your own, keep "
            "the unwrapped position in the state."
        )
    return (
        None if integrand is None else Integral(setup.stage("integrand", integrand), bool(unwrap))
    )


def with_target_told_to_surface(arrival: Arrival | None, walk: Walk) -> Walk:
    """Give the target to any surface or image in the walk, so that no path is exchanged into it."""
    if arrival is None or isinstance(arrival, Reaction):
        return walk
    kinds: Any = AcrossSurface | AlongAxes
    return map_nodes(kinds, lambda step: replace(step, target=arrival.target), walk)


class Watched(NamedTuple):
    """The keywords of `expectation` that say what to follow along a path."""

    save_every: int | None
    integrand: Any
    target: Any
    reactivity: Any
    state: bool
    unwrap: bool


class Averaging(NamedTuple):
    """A walk that averages f."""

    walk: Walk
    job: Job
    f: Staged
    times: tuple[int, ...] = ()  # The shape of the first axis of times, if there is one.
    arrival: Arrival | None = None
    uses_time: bool = False

    @property
    def n_values(self) -> int:
        """How many numbers f returns, summed over all saved times."""
        assert isinstance(self.walk.averaged, Observable)
        return self.walk.averaged.n_values

    def warn_of_paths_on_the_way(self, share: Any) -> None:
        """Warn if the `share` of paths that have not arrived makes the result misleading.

        Under `jit` the warning is given when the result is computed, unless it is exported.
        """

        def warn(share: Any) -> None:
            if isinstance(self.arrival, Reaction) and np.isnan(share).any():
                checks.warn(NAN_REACTION_WARNING)
            elif isinstance(self.arrival, Reaction) and np.any(share == 1):
                checks.warn(
                    "No path was absorbed. Unless the reactivity is 0, check that target is 0 or "
                    "less on a wall: one of the Box, or a Surface that no path can pass.",
                    UserWarning,
                )
            elif self.uses_time and np.any(share > 0):
                checks.warn(
                    f"f uses the time, but {100 * np.max(share):.2g}% of the paths have not "
                    "arrived, so a mean passage time is cut short. Raise n_steps."
                )

        share = jax.lax.stop_gradient(share)
        if self.arrival is not None and not is_traced(share):
            warn(share)
        elif self.arrival is not None and self.uses_time:
            check_when_known(warn, share)


def averaging(setup: Setup, f: Any, watched: Watched) -> Averaging:
    """Check the arguments of `expectation`, and build the walk that averages f."""
    save_every, integrand, target, reactivity, state, unwrap = watched
    integral = integral_of(setup, integrand, unwrap)
    if reactivity is not None and target is None:
        raise ValueError("reactivity needs a target, which says where the wall absorbs.")
    takes_state = bool(state) or integrand is not None or target is not None
    if save_every is None and not takes_state:
        observable = Observable(_staged_f(setup, f, None))
        walk = setup.walk(observable, x=EndPoint(), acceptance=Acceptance())
        job = _job_within_memory(setup, observable.n_values)
        return Averaging(walk, job, observable.f)

    n_times, point = 1, setup.point
    if save_every is not None:
        save_every, n_times = setup.frames(save_every)
    number, flag = (jax.ShapeDtypeStruct((), dtype) for dtype in (point.dtype, bool))
    example = PathState(point, point, point, None, flag, number)
    if integral is not None:
        rate = integral.integrand
        shapes = [jax.ShapeDtypeStruct(result.shape, point.dtype) for result in rate.results]
        example = example._replace(integral=rate.program.out_tree.unflatten(shapes))
    arrival = None if target is None else arrival_of(setup, target, reactivity)
    staged = _staged_f(setup, f, example if takes_state else None)
    observable = ObservableInTime(staged, n_times, takes_state)
    following = Following(integral, arrival, save_every and np.int32(save_every), n_times)
    walk = setup.walk(observable, path=following, acceptance=Acceptance())
    kept = n_times * sum(leaf.size for leaf in jax.tree.leaves(example))
    return Averaging(
        with_target_told_to_surface(arrival, walk),
        _job_within_memory(setup, observable.n_values + kept),
        staged,
        () if save_every is None else (n_times,),
        arrival,
        takes_state and staged.reads(len(jax.tree.leaves(example)) - 1),
    )


def _staged_f(setup: Setup, f: Any, state: PathState | None) -> Staged:
    def of_state(s: PathState, params: Any) -> Any:
        shown = setup.layout.state
        s = s._replace(x=shown(s.x), start=shown(s.start), displacement=shown(s.displacement, True))
        return f(with_params(s, params))

    try:
        checks.function("f", f, "x")
        return setup.stage("f", of_state if state else lambda x, _: f(x), setup.params, state)
    except (TypeError, AttributeError) as error:
        if state is None and any(f"attribute {name}" in str(error) for name in STATE_NAMES):
            error.add_note("f is given x. For the path's state, pass state=True.")
        elif state is None and checks.needs_params(f):
            error.add_note("For the parameters, pass state=True, and read s.x and s.params.")
        elif state is not None:
            error.add_note(
                "f is given the path's state s: write s.x for the position. s.integral needs an "
                "integrand."
            )
        raise


def _job_within_memory(setup: Setup, numbers_per_path: int) -> Job:
    return setup.job.holding(numbers_per_path, setup.point.dtype)
