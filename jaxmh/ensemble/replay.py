"""Why a composed step has made a path NaN: the step is taken again, with values that can raise."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh._support import checks
from jaxmh._support.pytrees import replace
from jaxmh.engine import noise
from jaxmh.engine.run import run
from jaxmh.engine.task import Job
from jaxmh.ensemble.over_paths import is_nan
from jaxmh.ensemble.own_step import OnLeaves, OwnStep
from jaxmh.ensemble.states import Event, State
from jaxmh.ensemble.walk import Recorder, Walk
from jaxmh.schemes.proposal import Site

_MOST_PATHS = 2**16  # So many paths are searched for one that fails.


class _Before(NamedTuple):
    x: Array  # The last state that was valid.
    n: Array  # The number of the step that was taken from it.


class _LastValid(Recorder):
    def begin(self, walk: Walk, site: Site) -> _Before:
        return _Before(site.x, jnp.zeros(site.x.shape[-1], np.int32))

    def update(self, walk: Walk, record: _Before, event: Event) -> _Before:
        is_valid = ~is_nan(event.before.x)
        x = jnp.where(jnp.broadcast_to(is_valid, record.x.shape), event.before.x, record.x)
        return _Before(x, jnp.where(is_valid, event.n, record.n))

    def result(self, walk: Walk, record: _Before, state: State) -> tuple[_Before, Array]:
        return record, state.is_invalid


def report_invalid_path(call: OnLeaves, walk: Walk, job: Job) -> None:
    """Raise the error of the first step that fails, or else warn of what is known of it."""
    assert isinstance(walk.transition, OwnStep)
    layout, n_paths = walk.transition.layout, min(job.n_paths, _MOST_PATHS)
    recorders = walk.recorders | {"last": _LastValid()}  # The others say when the paths have ended.
    ending = {
        name: each for name, each in recorders.items() if each.may_end_paths or name == "last"
    }
    search = replace(walk, recorders=ending, averaged=None, n_paths=np.uint32(n_paths))
    before, fails = run(search, Job(n_paths, job.n_steps, False, job.mesh)).per_path["last"]
    where = "A path is NaN."
    if np.any(fails):
        i = int(np.argmax(fails))
        x, n = np.asarray(before.x)[i], np.asarray(before.n)[i]
        where = f"Path {i} became NaN in step {n}, from the state {layout.state(x)}."
        key = noise.stream_keys(walk.key_words, 1, walk.stream_id)[:, 0]
        words = jnp.stack(noise.threefry(key, np.uint32(i), np.uint32(n)))
        try:
            _check(*call(words, layout.leaves(jnp.asarray(x)), walk.params_at(n, 0.5)), walk)
        except ValueError as error:
            raise ValueError(f"{where} {error}") from error
    checks.warn(
        f"{where} Check that the probabilities of choose are not negative and sum to 1, and that "
        "every move starts in its domain, where D and rho are positive."
    )


def _check(leaves: list[Array], weight: Any, walk: Walk) -> None:
    assert isinstance(walk.transition, OwnStep)
    if weight is not None and weight != 1 and not np.isnan(weight):
        raise ValueError(
            f"The weight is {weight}, but it must be a product of those of scored and choose, "
            "which are 1 here. Keep a weight of your own in the state, and let f multiply by it."
        )
    for leaf, name in zip(leaves, walk.transition.layout.names, strict=True):
        walk.transition.layout.check_integers(f"x{name}", leaf)
