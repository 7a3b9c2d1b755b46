"""Places where a frame cannot follow its switches: two coincide, and move differently.

The mean then has a kink, or nearly one. Between two such switches the frame's velocity changes so
steeply that hardly any path samples the change.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh._support.field import Point
from jaxmh._support.pytrees import is_float, is_traced, replace
from jaxmh.engine.backend import compiled_quickly
from jaxmh.switches.frame import Frame
from jaxmh.switches.probes import Probes, Surroundings, itinerary, probes_around
from jaxmh.switches.survey import Subject
from jaxmh.switches.verdicts import warn_if

_MISMATCH = 0.02  # Relative to the speed of the fastest switch within a step.
_NEGLIGIBLE = 1e-3  # Relative to the speed of the fastest switch anywhere.
_COMMON = 0.2  # A smaller share of a switch's points may lie where another crosses it.
_MOST_STARTS_ON_SWITCH = 0.01

_COINCIDE = (
    "Two jumps, walls or targets lie in one place, or nearly so, and a parameter moves them "
    "differently. The result may have a kink there, and its gradient in that parameter is not to "
    "be trusted. Move them apart, or write both with the same parameter. (A moving jump that lies "
    "far from all spheres of a large pack, and is written with its distance, has this effect too.)"
)


def trial_direction(
    inputs: Any, varied: Sequence[bool], are_free: bool, length: Any
) -> list[Array]:
    """A change of the varied inputs, each in proportion to its size. For a 0 that is `length`.

    Unless they are free of each other, all change by the same share: a radius that f closes over
    may be the very one in `params`, or twice that.
    """
    rng = np.random.default_rng(0)

    def change(leaf: Any, is_varied: bool) -> Any:
        xp = jnp if is_traced((leaf, length)) else np
        if not is_float(leaf := xp.asarray(leaf)):
            return np.zeros(leaf.shape, jax.float0)
        shares = (
            rng.uniform(0.5, 2, leaf.shape) * rng.choice([-1, 1], leaf.shape) if are_free else 1
        )
        size = xp.where(leaf == 0, xp.asarray(length, leaf.dtype), leaf)
        return size * np.asarray(shares * is_varied, leaf.dtype)

    return list(map(change, inputs, varied))


def _distances_and_speeds(
    subject: Subject, x: Point, inputs: Any, direction: Any
) -> tuple[Array, Array, Array]:
    """For each g: its distance from x and its speed, in step lengths; and its normal."""
    when = jnp.zeros((), x.dtype)

    def g(x: Point, inputs: Any) -> Array:
        return subject.sides(x, {"inputs": inputs, "when": when})[0]

    value, change = jax.jvp(lambda inputs: g(x, inputs), (inputs,), (direction,))
    slopes = jax.jacfwd(g)(x, inputs).reshape(len(value), -1) * subject.step.reshape(1, -1)
    largest = jnp.max(jnp.abs(slopes), axis=1, keepdims=True)
    steepness = largest[:, 0] * jnp.linalg.norm(slopes / largest, axis=1)
    return jnp.abs(value) / steepness, -change / steepness, slopes / steepness[:, None]


@compiled_quickly
def starts_on_switch(
    subject: Subject, place: Surroundings, inputs: Any, direction: Any, counts: Array
) -> Array:
    """Whether many starts lie exactly on a g that moves, among those that `counts` marks."""
    n_starts = len(place.starts)
    starts = place.starts[np.linspace(0, n_starts - 1, min(n_starts, 256), dtype=int)]

    def is_on_switch(x: Array) -> Array:
        distances, speeds, _ = _distances_and_speeds(subject, x, inputs, direction)
        return jnp.any(counts & (distances < subject.rounding(x) / 2) & (jnp.abs(speeds) > 0))

    return jnp.mean(jax.vmap(is_on_switch)(starts).astype(starts.dtype)) > _MOST_STARTS_ON_SWITCH


def warn_if_coinciding(
    subject: Subject, frame: Frame, place: Surroundings, direction: Any, gap: Any
) -> None:
    """Warn if two switches conflict. The subject holds the same ones as the frame.

    They count as coinciding if they are less than about `gap` step lengths apart.
    """
    is_alone = sum(subject.sizes) == len(frame.switches.results) == 1  # A shape would add results.
    if not is_alone:
        warn_if(_fails_to_follow(subject, frame, place, direction, gap), _COINCIDE)


@compiled_quickly
def _fails_to_follow(
    subject: Subject, frame: Frame, place: Surroundings, direction: Any, gap: Any
) -> Array:
    """Whether the frame's velocity differs from a switch's own, beside many of its points."""
    probes = probes_around(place.starts, place.step, place.box, place.n_steps)
    entries = jnp.asarray(itinerary(subject.sizes, len(probes.x))[1][0])
    owners = np.repeat(np.arange(len(subject.sizes)), subject.sizes)
    is_used = (jnp.stack(frame.strengths) >= 1)[owners]

    def at(probe: Probes, entry: Array) -> tuple[Array, Array, Array]:
        others = {"inputs": frame.inputs, "when": probe.when}
        foot = subject.foot(probe.x, others, entry, probe.radius)
        x = foot.x - jnp.maximum(jnp.minimum(gap / 5, 1e-3), subject.rounding(foot.x)) * foot.across
        distances, speeds, normals = _distances_and_speeds(subject, x, frame.inputs, direction)
        shift = lambda inputs: replace(frame, inputs=inputs).shift(x)  # noqa: E731
        velocity = (jax.jvp(shift, (frame.inputs,), (direction,))[1] / subject.step).ravel()
        fastest = jnp.max(jnp.where(is_used & (distances < 1), jnp.abs(speeds), 0))
        return jnp.abs(jnp.sum(velocity * normals[entry]) - speeds[entry]), fastest, foot.is_found

    mismatch, fastest, counts = jax.vmap(at)(probes, entries)
    counts &= is_used[entries]
    counts &= fastest > _NEGLIGIBLE * jnp.max(jnp.where(counts, fastest, 0))
    fails = counts & (mismatch > _MISMATCH * fastest)
    n_failing, n_points = (
        jax.ops.segment_sum(
            a.astype(fastest.dtype), jnp.asarray(owners)[entries], len(subject.sizes)
        )
        for a in (fails, counts)
    )
    return jnp.any((n_failing > _COMMON * n_points) & (n_failing > 1))
