"""The arguments that all ensembles share: checked once, and turned into a `Walk`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxmh import _checks, _noise
from jaxmh._pytree import is_traced, replace
from jaxmh._staging import Rebuild, Staged, split_params
from jaxmh.ensemble.plain import Plain
from jaxmh.ensemble.run import Job
from jaxmh.ensemble.walk import SCHEDULE_PROBES, Walk
from jaxmh.schemes import start
from jaxmh.schemes.base import Step

W = TypeVar("W", bound=Walk)
Schedule = Callable[[Any, Any], Any]

_LOW_ACCEPTANCE = 0.5  # Relative to the scheme's own limit.


class Setup:
    """A checked call, with the user's functions traced."""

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
        words, x0 = _noise.key_words(key), _checks.position("x0", x0)
        if not isinstance(step, Step):
            step = Plain(step, typed=key.dtype != np.uint32)
        if not isinstance(mesh, Mesh | None):
            raise TypeError(f"mesh must be a jax.sharding.Mesh or None, not {mesh!r}.")
        many = n_paths is None
        if many and x0.ndim == 0:
            raise ValueError(
                "x0 is one point: pass n_paths, or give x0 a first axis that runs over paths."
            )
        self.point = jax.ShapeDtypeStruct(x0.shape[1:] if many else x0.shape, x0.dtype)
        if many:
            step._check_point(
                "each row of x0", self.point.shape, ", or pass n_paths if x0 is one point"
            )
        else:
            step._check_point("x0", x0.shape, ", or leave out n_paths if x0 holds many starts")
        remedy = "The noise's counters would wrap: split the run, with another key for each part."
        n_paths = _checks.count(
            "n_paths", len(x0) if many else n_paths, 1, _noise.MAX_PATHS, remedy
        )
        n_steps = _checks.count("n_steps", n_steps, 0, _noise.MAX_STEPS, remedy)
        self.job = Job(n_paths, n_steps, bool(progress), mesh)

        leaves, self.restore = split_params(params, x0.dtype)
        self._leaves, self._rebuild = leaves, self.restore
        staged_schedule = None if schedule is None else self._stage_schedule(schedule)
        staged = step._staged(self.point, self._leaves, self._rebuild)
        start.check(step, staged, "x0", x0, many, self._leaves, self._rebuild)
        if staged_schedule is not None and not is_traced((staged, staged_schedule, leaves)):
            with jax.ensure_compile_time_eval():
                for t in np.linspace(0, n_steps * float(staged.dt), SCHEDULE_PROBES)[1:]:
                    staged._check(staged_schedule(np.asarray(t, x0.dtype), leaves))
        self._shared = {
            "step": staged,
            "words": words,
            "purpose": np.uint32(1),
            "x0": x0,
            "many": many,
            "params": leaves,
            "schedule": staged_schedule,
            "n_paths": np.uint32(n_paths),
            "n_steps": np.int32(n_steps),
        }

    def _stage_schedule(self, schedule: Schedule) -> Staged:
        """From here on, the model's parameters are what the schedule returns."""
        _checks.function("schedule", schedule, "t", "params")
        rebuilds: list[Rebuild] = []

        def call(t: Array, leaves: list[Array]) -> list[Array]:
            result, rebuild = split_params(schedule(t, self.restore(leaves)), t.dtype)
            rebuilds.append(rebuild)
            return result

        zero = np.zeros((), self.point.dtype)
        staged = Staged("schedule", call, zero, self._leaves)
        with jax.ensure_compile_time_eval():
            self._leaves, self._rebuild = (
                list(map(jnp.asarray, staged(zero, self._leaves))),
                rebuilds[0],
            )
        return staged

    def stage(self, name: str, function: Any, *, with_params: bool = False) -> Staged:
        """A user's function of x, or of x and params, that returns a pytree of real arrays."""
        _checks.function(name, function, *(("x", "params") if with_params else ("x",)))

        def call(x: Array, *leaves: list[Array]) -> Any:
            result = jax.tree.map(jnp.asarray, function(x, *map(self._rebuild, leaves)))
            parts = jax.tree.leaves(result)
            if not parts or any(jnp.iscomplexobj(part) for part in parts):
                raise TypeError(f"{name} must return real numbers, not {result!r}.")
            return result

        return Staged(name, call, self.point, *([self._leaves] if with_params else []))

    def walk(self, kind: type[W], **own: Any) -> W:
        return replace(kind(), **self._shared, **own)


def warn_if_rarely_accepted(step: Step, acceptance: Any) -> None:
    if isinstance(step, Plain) or is_traced((acceptance, step.dt)):
        return
    rate = float(np.mean(acceptance) if acceptance.is_fully_addressable else jnp.mean(acceptance))
    share = rate / step._ideal_acceptance
    if share < _LOW_ACCEPTANCE:
        # On a Gaussian rho the rate is (2 / pi) atan(c / sqrt(dt)). Aim at nine in ten.
        factor = (np.tan(np.pi / 2 * max(share, 1e-3)) / np.tan(np.pi / 2 * 0.9)) ** 2
        _checks.warn(
            f"Only about {round(rate, 1):.0%} of the steps were accepted, so paths move too slowly "
            f"and times are wrong. Try dt = {float(step.dt) * factor:.0e}."
        )
