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
from jaxmh._support.pytrees import is_inside_trace, is_traced, replace
from jaxmh.engine import backend, noise
from jaxmh.engine.contexts import mesh_of, outside_trace, replicated
from jaxmh.engine.cpu import rewriting
from jaxmh.engine.sources import NoiseSource
from jaxmh.engine.staging import Params, Staged, split_params
from jaxmh.engine.task import Job
from jaxmh.ensemble.equilibrium import drawn_starts
from jaxmh.ensemble.hazards import warn_of_hazards
from jaxmh.ensemble.origins import origin_of
from jaxmh.ensemble.own_step import OwnStep, on_leaves
from jaxmh.ensemble.rejections import check_acceptance
from jaxmh.ensemble.replay import report_invalid_path
from jaxmh.ensemble.walk import SCHEDULE_PROBES, Averaged, Recorder, Walk
from jaxmh.integrators.starts import check_params, check_starts
from jaxmh.integrators.step import Step, stage
from jaxmh.step.transition import Transition

Schedule = Callable[[Any, Any], Any]


class Setup:
    """A checked call, with the user's functions traced.

    Attributes:
        job: The sizes of the run.
        layout: How the user's state lies in a path's array.
        point: The shape and the float type of that array.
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
        words, per_path = noise.key_words(key), n_paths is None
        x0, self.layout, equilibria = origin_of(step, x0, per_path)
        if not isinstance(mesh, Mesh | None):
            raise TypeError(f"mesh must be a jax.sharding.Mesh or None, not {mesh!r}.")
        mesh, x0 = mesh_of(x0) if mesh is None else mesh, replicated(x0)
        self.point = self.layout.point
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
            layout = noise.NoiseLayout(self.point.shape, x0.dtype, transition.n_uniforms)
        else:
            self._own = on_leaves(step, key, self.layout, self._model_params)
            transition = OwnStep(self._own, self.layout, self._model_params, n_steps)
            layout = noise.KeyLayout((), x0.dtype)
        self.transition, drawn = transition, None
        if equilibria:
            drawn, x0 = drawn_starts(equilibria, x0, transition, self._model_params, n_paths)
        if isinstance(step, Step):
            starts = (x0, per_path) if drawn is None else (drawn.examples, True)
            check_starts(step.transition, transition, "x0", *starts, self._model_params)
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
            source=NoiseSource(layout),
            per_path_starts=per_path,
            rewrites=rewriting.is_on(),
            drawn=drawn,
        )
        if staged_schedule is not None and transition.surface is not None:
            _check_surface_is_fixed(self._walk)
        if staged_schedule is not None and transition.is_restricted:
            _check_schedule(transition, staged_schedule, self.params.leaves, n_steps)

    def stage(
        self, name: str, function: Any, params: Params | None = None, example: Any = None
    ) -> Staged:
        """Trace a user's function of `(x, params)`, and check that it returns real numbers.

        By default it takes a point and the model's parameters, which a schedule may have changed.
        """
        checks.function(name, function, "x", "params")
        leaves, rebuild = params or self._model_params

        def call(x: Array, leaves: list[Array]) -> Any:
            x = self.layout.state(x) if example is None else x
            result = jax.tree.map(jnp.asarray, function(x, rebuild(leaves)))
            parts = jax.tree.leaves(result)
            if not parts or any(jnp.iscomplexobj(part) for part in parts):
                raise TypeError(f"{name} must return real numbers, not {result!r}.")
            return result

        return Staged(name, call, example or self.point, leaves)

    def walk(self, averaged: Averaged | None = None, **recorders: Recorder) -> Walk:
        """The walk that keeps these records, or only the moments of `averaged`.

        It warns of whatever the steps would get wrong in these records.
        """
        walk = replace(self._walk, recorders=recorders, averaged=averaged)
        if not isinstance(walk.transition, OwnStep):
            warn_of_hazards(walk, self._model_params.leaves, self.job.n_steps)
        return walk

    def check_run(self, walk: Walk, acceptance: Any) -> None:
        """Warn or raise if the acceptance rates of a run show that something went wrong."""
        if not isinstance(walk.transition, OwnStep):
            return check_acceptance(walk.transition, acceptance, self.job)
        stays_invalid = walk.transition.stays_invalid
        walk, acceptance = jax.lax.stop_gradient((walk, acceptance))
        is_known = not is_inside_trace((walk, acceptance))
        if stays_invalid and is_known and jnp.isnan(acceptance).any():
            report_invalid_path(self._own, walk, self.job)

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
        distances = jax.vmap(
            lambda n: [each.distance_at(x, walk.params_at(n)) for each in surface.members]
        )(times)
        if np.any(np.ptp(np.asarray(distances), axis=1) > 0):
            raise ValueError(
                "The schedule moves the surface, which would pass through the paths. It may change "
                "D, rho and the permeability."
            )
