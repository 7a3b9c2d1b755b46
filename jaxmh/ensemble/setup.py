"""The arguments that all ensembles share: checked once, and turned into a `Walk`."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxmh._support import checks
from jaxmh._support.pytrees import is_traced, replace
from jaxmh.engine import backend, noise
from jaxmh.engine.contexts import mesh_of, outside_trace, replicated
from jaxmh.engine.cpu import rewriting
from jaxmh.engine.staging import Params, Staged, split_params
from jaxmh.engine.task import Job
from jaxmh.ensemble.hazards import warn_of_hazards
from jaxmh.ensemble.own_step import OwnStep
from jaxmh.ensemble.walk import SCHEDULE_PROBES, Averaged, Recorder, Walk
from jaxmh.integrators.starts import check_params, check_starts
from jaxmh.integrators.step import Step, stage
from jaxmh.model import check_point
from jaxmh.step.transition import Transition

Schedule = Callable[[Any, Any], Any]


class Setup:
    """A checked call, with the user's functions traced.

    Attributes:
        job: The sizes of the run.
        point: The shape and the float type of one position.
        params: The parameters as the user gave them.
        transition: The step, with its functions traced.
    """

    def __init__(
        self,
        step: Any,
        key: Any,
        x0: Any,
        params: Any,
        n_steps: Any,
        n_paths: Any,
        schedule: Schedule | None,
        progress: bool,
        mesh: Mesh | None,
    ) -> None:
        words, x0, per_path = noise.key_words(key), checks.position("x0", x0), n_paths is None
        if not isinstance(mesh, Mesh | None):
            raise TypeError(f"mesh must be a jax.sharding.Mesh or None, not {mesh!r}.")
        mesh, x0 = mesh_of(x0) if mesh is None else mesh, replicated(x0)
        self.point = _one_point(step, x0, per_path)
        remedy = "The noise's counters would wrap: split the run, with another key for each part."
        n_paths = len(x0) if per_path else n_paths
        n_paths = checks.count("n_paths", n_paths, 1, noise.MAX_PATHS, remedy)
        n_steps = checks.count("n_steps", n_steps, 0, noise.MAX_STEPS, remedy)
        self.job = Job(n_paths, n_steps, bool(progress), mesh)
        if x0.dtype == np.float64 and not backend.has_float64(self.job.platform):
            raise TypeError(
                f"x0 is float64, which a {self.job.platform.upper()} lacks. Pass a float32 array, "
                "or run on the CPU: with jax.default_device(jax.devices('cpu')[0])."
            )

        self.params = self._model_params = split_params(params, x0.dtype)
        staged_schedule = None
        if schedule is not None:
            staged_schedule, self._model_params = _stage_schedule(schedule, self.params, x0.dtype)
        if isinstance(step, Step):
            transition = stage(step.transition, self.point, self._model_params)
            check_starts(step.transition, transition, "x0", x0, per_path, self._model_params)
            layout = noise.NoiseLayout(self.point.shape, x0.dtype, transition.n_uniforms)
        else:
            transition = OwnStep(step, key, self.point, self._model_params)
            layout = noise.KeyLayout((), x0.dtype)
        self.transition = transition
        self._walk = Walk(
            transition=transition,
            key_words=words,
            stream_id=noise.PATH_STREAM,
            x0=x0,
            params=self.params.leaves,
            schedule=staged_schedule,
            n_paths=np.uint32(n_paths),
            n_steps=np.int32(n_steps),
            recorders={},
            averaged=None,
            noise=layout,
            per_path_starts=per_path,
            rewrites=rewriting.is_on(),
        )
        if staged_schedule is not None and transition.surface is not None:
            _check_surface_is_fixed(self._walk)
        if staged_schedule is not None and transition.is_restricted:
            _check_schedule(transition, staged_schedule, self.params.leaves, n_steps)

    def stage(
        self, name: str, function: Any, *, with_params: bool = False, example: Any = None
    ) -> Staged:
        """Trace a user's function, and check that it returns real numbers.

        It takes a point, or something like `example` if that is given, and then `params` if
        `with_params` is set.
        """
        checks.function(name, function, *(("x", "params") if with_params else ("x",)))
        leaves, rebuild = self._model_params

        def call(x: Array, *leaves: list[Array]) -> Any:
            result = jax.tree.map(jnp.asarray, function(x, *map(rebuild, leaves)))
            parts = jax.tree.leaves(result)
            if not parts or any(jnp.iscomplexobj(part) for part in parts):
                raise TypeError(f"{name} must return real numbers, not {result!r}.")
            return result

        return Staged(name, call, example or self.point, *([leaves] if with_params else []))

    def walk(self, averaged: Averaged | None = None, **recorders: Recorder) -> Walk:
        """The walk that keeps these records, or only the moments of `averaged`.

        It warns of whatever the steps would get wrong in these records.
        """
        walk = replace(self._walk, recorders=recorders, averaged=averaged)
        if not isinstance(walk.transition, OwnStep):
            warn_of_hazards(walk, self._model_params.leaves, self.job.n_steps)
        return walk

    def frames(self, save_every: Any) -> tuple[int, int]:
        """`save_every`, checked, and the number of frames that it saves, counting the start."""
        save_every = checks.count("save_every", save_every, 1, np.iinfo(np.int32).max)
        return save_every, self.job.n_steps // save_every + 1

    def job_keeping(self, n_points: int, n_numbers: int, remedy: str) -> Job:
        """The job for keeping so many points and other numbers per path. It raises if too large."""
        size = (n_points * math.prod(self.point.shape) + n_numbers) * self.point.dtype.itemsize
        job = self.job._replace(path_bytes=size)
        job.check_memory(remedy)
        return job


def _one_point(step: Any, x0: Array, per_path: bool) -> jax.ShapeDtypeStruct:
    if per_path and x0.ndim == 0:
        raise ValueError(
            "x0 is one point: pass n_paths, or give x0 a first axis that runs over paths."
        )
    shape = x0.shape[1:] if per_path else x0.shape
    if isinstance(step, Step) and per_path:
        check_point(step.model, "each row of x0", shape, ", or pass n_paths if x0 is one point")
    elif isinstance(step, Step):
        check_point(step.model, "x0", shape, ", or leave out n_paths if x0 holds many starts")
    return jax.ShapeDtypeStruct(shape, x0.dtype)


def _stage_schedule(schedule: Schedule, params: Params, dtype: Any) -> tuple[Staged, Params]:
    """The traced schedule, and what it returns at time 0, which is what the model is given."""
    checks.function("schedule", schedule, "t", "params")
    rebuilds = []

    def call(t: Array, leaves: list[Array]) -> list[Array]:
        result = split_params(schedule(t, params.rebuild(leaves)), dtype)
        rebuilds.append(result.rebuild)
        return result.leaves

    zero = np.zeros((), dtype)
    staged = Staged("schedule", call, zero, params.leaves)
    with outside_trace(unless_traced=(staged, params.leaves)):
        return staged, Params(list(map(jnp.asarray, staged(zero, params.leaves))), rebuilds[0])


def _check_schedule(transition: Transition, schedule: Staged, leaves: Any, n_steps: int) -> None:
    if is_traced((transition, schedule, leaves)):
        return
    dt = transition.time_step
    with outside_trace():
        for t in np.linspace(0, n_steps * float(dt), SCHEDULE_PROBES, dtype=dt.dtype)[1:]:
            check_params(transition, schedule(t, leaves))


def _check_surface_is_fixed(walk: Walk) -> None:
    surface: Any = walk.transition.surface
    if is_traced((surface, walk.schedule, walk.params, walk.x0, walk.transition.time_step)):
        return
    with outside_trace():
        x = walk.first_start
        times = np.linspace(0, walk.n_steps, SCHEDULE_PROBES, dtype=x.dtype)
        distances = jax.vmap(lambda n: surface.distance.at(x, walk.params_at(n)))(times)
        if np.ptp(np.asarray(distances)) > 0:
            raise ValueError(
                "The schedule moves the surface, which would pass through the paths. It may change "
                "D, rho and the permeability."
            )
