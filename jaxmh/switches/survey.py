"""Which switches are jumps, by evaluating a function on both sides of each.

Probes are led onto the switches by Newton's method and bisection. Each then goes on from where it
ended to another switch, so that corners and small inclusions are met too. At each such foot the
function is read on a ladder of distances. Across a jump its difference does not shrink with them.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmh._support.field import Point
from jaxmh._support.pytrees import Pytree, is_traced, replace, static, tree_where
from jaxmh.domain import Box, clip
from jaxmh.engine.backend import compiled_quickly
from jaxmh.engine.staging import Staged
from jaxmh.switches.facts import Switch
from jaxmh.switches.finder import Finder
from jaxmh.switches.formulas import Side
from jaxmh.switches.probes import Probes, Surroundings, itinerary, probes_around

_SEARCHES = 24  # Iterations for Newton's method, beside one bisection for each binary digit.
_OVERSHOOT = 1.05  # Newton's step is lengthened, so that it crosses the switch.
_RUNGS = 7
NARROW, WIDE = 0.01, 2.0  # Two tops for the ladder: to refuse only jumps, and to find ramps too.
_SMALLEST_JUMP = 1e-4  # Relative to the function's size nearby.
_STEADY = 0.9  # A jump's difference keeps this share of itself from one rung to the next smaller.
# `D rho` is taken over its largest value on the ladder, and is kept within these bounds. A vast
# jump of rho must not underflow and pass for a mask, nor a vast value a step away hide a jump.
_LOWEST_LOG_FLUX, _HIGHEST_FLUX = -80, 2


class Readings(NamedTuple):
    """What a survey reads at one point."""

    values: Any  # A pytree. Each of its arrays is judged against its own size.
    log_density: Any = None  # With it, the first of the values is D, and masks are told apart.


class Foot(NamedTuple):
    """A point on a switch."""

    x: Point
    across: Point  # A step length, in the direction that crosses the switch.
    is_found: Array


class Seen(NamedTuple):
    """What was seen at a foot, or at any foot of a switch."""

    is_met: Array
    jumps: Array  # Between two finite values.
    masks: Array  # A mask begins, and `D rho` does not fall to 0 on the way to it.


class Subject(Pytree):
    """A function and some of its switches. Both take x and a dictionary of further arguments."""

    sides: Staged  # It gives the g's of all the switches as one vector, and their labels.
    readings: Staged
    box: Box | None
    step: Point  # The length of a step along each axis.
    sizes: tuple[int, ...] = static()  # The number of g's in each switch.
    top_rung: Any = NARROW  # In step lengths. A ramp that is far narrower than this is a jump.

    def inside(self, x: Point) -> Point:
        """The nearest point that is a few roundings within the box."""
        margin = self.rounding(x) * self.step
        return clip(self.box, clip(self.box, x + margin, True) - 2 * margin, True) + margin

    def rounding(self, x: Point) -> Array:
        """In step lengths."""
        return 4 * jnp.finfo(x.dtype).eps * (1 + jnp.max(jnp.abs(x) / self.step))

    def foot(self, x: Point, others: Any, entry: Array, radius: Array) -> Foot:
        """Lead x onto one g of `sides`, by moves that begin at `radius` step lengths at most."""

        def look(x: Point) -> tuple[Side, Point]:
            def at(x: Point) -> tuple[Array, Side]:
                side = Side(*(each[entry] for each in self.sides(x, others)))
                return side.g, side

            # Forward mode keeps the NaN slopes of other switches apart.
            slope, side = jax.jacfwd(at, has_aux=True)(x)
            direction, steepness = _unit(slope * self.step)
            return side, jnp.where(steepness > 0, -side.g / steepness * direction, 0)

        def search(i: Array, now: _Search) -> _Search:
            direction, length = _unit(now.newton)
            length = jnp.minimum(_OVERSHOOT * length + self.rounding(now.x) / 4, now.radius)
            ahead = self.inside(now.x + length * direction * self.step)
            tried = jnp.where(now.has_crossed, (now.x + now.beyond) / 2, ahead)
            side, newton = look(tried)
            crosses = (i > 0) & (side.label != now.side.label) & ~jnp.isnan(side.label + now.side.g)
            gains = ~crosses & ((i == 0) | now.has_crossed | (abs(side.g) <= abs(now.side.g)))
            x, side, newton = tree_where(gains, (tried, side, newton), now[:3])
            beyond = jnp.where(crosses, tried, now.beyond)
            radius = jnp.where(gains, 4 * now.radius, length / 4)
            direction = jnp.where(now.has_crossed | (length == 0), now.direction, direction)
            return _Search(x, side, newton, beyond, now.has_crossed | crosses, radius, direction)

        zero, none = jnp.zeros((), x.dtype), jnp.zeros_like(x)
        first = _Search(x, Side(zero, zero), none, x, jnp.asarray(False), radius / 4, none)
        last = lax.fori_loop(0, _SEARCHES + jnp.finfo(x.dtype).nmant, search, first)
        normal, distance = _unit(last.newton)
        # The square under a root touches 0 and does not cross it.
        is_found = last.has_crossed | (distance > 0) & (distance < 4 * self.rounding(last.x))
        return Foot(last.x, jnp.where(distance > 0, normal, last.direction) * self.step, is_found)

    def foot_between(self, x: Point, y: Point, others: Any) -> Foot:
        """A point between x and y at which any of the labels changes."""
        labels = self.sides(x, others)[1]

        def has_crossed(point: Point) -> Array:
            return jnp.any(jnp.abs(self.sides(point, others)[1] - labels) > 0)

        def halve(_: Any, ends: tuple[Point, Point]) -> tuple[Point, Point]:
            middle = (ends[0] + ends[1]) / 2
            return tree_where(has_crossed(middle), (ends[0], middle), (middle, ends[1]))

        near, _ = lax.fori_loop(0, jnp.finfo(x.dtype).nmant, halve, (x, y))
        return Foot(near, _unit((y - x) / self.step)[0] * self.step, has_crossed(y))

    def sharpest_bend(self, x: Point, y: Point, others: Any) -> Foot:
        """Where the function may jump between x and y, for a switch that has no formula."""

        def halve(_: Any, ends: tuple[Point, Point]) -> tuple[Point, Point]:
            points = jnp.linspace(*ends, 5, dtype=x.dtype)
            rows = _rows(jax.vmap(self.readings, (0, None))(points, others), x.dtype)
            bends = [
                jnp.nan_to_num(jnp.abs(a[:3:2] - 2 * a[1::2] + a[2::2]) / jnp.nanmax(jnp.abs(a)))
                for a in rows
            ]
            left, right = sum(each.max(axis=1) for each in bends)  # pyright: ignore
            return tree_where(left > right, (ends[0], points[2]), (points[2], ends[1]))

        near, _ = lax.fori_loop(0, jnp.finfo(x.dtype).nmant + 4, halve, (x, y))
        return Foot(near, _unit((y - x) / self.step)[0] * self.step, jnp.any(x != y))

    def read(self, foot: Foot, others: Any, lowest: Any = -jnp.inf) -> Seen:
        """What happens across a foot. Jumps count only where ln rho is above `lowest`."""
        dtype, shortest = foot.x.dtype, self.rounding(foot.x)
        growth = jnp.maximum((self.top_rung / shortest) ** (1 / (_RUNGS - 1)), 4)
        rungs = shortest * growth ** np.arange(_RUNGS, dtype=dtype)
        # One more point, a whole step away, shows the function's size.
        offsets = jnp.concatenate([-rungs, rungs, jnp.ones(1, dtype)])
        found = jax.vmap(lambda t: self.readings(self.inside(foot.x + t * foot.across), others))(
            offsets
        )
        *values, flux = _rows(found, dtype)
        floor = _SMALLEST_JUMP
        jumps = functools.reduce(jnp.logical_or, (_is_steady(a, growth, floor) for a in values))
        if found.log_density is None:
            return Seen(foot.is_found, foot.is_found & jumps, jnp.asarray(False))
        highest = jnp.max(jnp.where(flux[:, 0] > 0, found.log_density, -jnp.inf))
        floor += 100 * jnp.finfo(dtype).eps * jnp.abs(highest)  # The rounding of ln rho.
        is_masked = jnp.any(flux[:-1] == 0)
        jumps |= _is_steady(jnp.where(flux > 0, flux, jnp.nan), growth, floor)
        masks = is_masked & _is_steady(flux, growth, floor)
        return Seen(
            foot.is_found, foot.is_found & jumps & (highest > lowest), foot.is_found & masks
        )

    def tour(self, probes: Probes, inputs: Any, look: Callable[[Foot, Any], Any]) -> Any:
        """`look(foot, others)` for each round and probe, as each goes from switch to switch."""
        _, entries, sides = itinerary(self.sizes, len(probes.x))

        def of_probe(probe: Probes, entry: Any, side: Any) -> tuple[Probes, Any]:
            others = {"inputs": inputs, "when": probe.when}
            foot = self.foot(probe.x, others, entry, probe.radius)
            onwards = self.inside(foot.x + side * NARROW * foot.across)
            return probe._replace(x=jnp.where(foot.is_found, onwards, probe.x)), look(foot, others)

        rounds = entries, sides.astype(probes.x.dtype)
        return lax.scan(lambda probes, row: jax.vmap(of_probe)(probes, *row), probes, rounds)[1]

    def survey(self, probes: Probes, inputs: Any, lowest: Any) -> Seen:
        """What is seen at each switch."""
        seen = self.tour(probes, inputs, lambda foot, others: self.read(foot, others, lowest))
        is_own = itinerary(self.sizes, len(probes.x))[0][..., None] == np.arange(len(self.sizes))
        return Seen(*(jnp.any(flags[..., None] & is_own, axis=(0, 1)) for flags in seen))

    def survey_blindly(self, probes: Probes, inputs: Any, lowest: Any) -> Seen:
        """What is seen on the lines from each probe to the next, as for a single switch."""

        def of_probe(probe: Probes, end: Point) -> Seen:
            others = {"inputs": inputs, "when": probe.when}
            return self.read(self.sharpest_bend(probe.x, end, others), others, lowest)

        seen = jax.vmap(of_probe)(probes, jnp.roll(probes.x, 1, 0))
        return Seen(*(jnp.any(flags, keepdims=True) for flags in seen))


class _Search(NamedTuple):
    x: Point  # The nearest point so far on the probe's own side.
    side: Side
    newton: Point  # The way from there to the switch, in step lengths.
    beyond: Point
    has_crossed: Array
    radius: Array
    direction: Point  # That of the last move before the bisection.


def subject_of(
    finder: Finder, switches: list[Switch], readings: Any, box: Box | None, step: Point, inputs: Any
) -> Subject:
    """The subject of a finder's `readings`, whose arguments are `x`, `inputs` and `when`."""
    sizes: list[int] = []

    def sides(x: Point, others: Any) -> list[Array]:
        found = finder.sides(switches, {"x": x, **others})
        sizes[:] = [side.g.size for side in found]
        columns = zip(Side(x, x), *found, strict=True)
        return [jnp.hstack([a.ravel().astype(x.dtype) for a in each])[x.size :] for each in columns]

    def read(x: Point, others: Any) -> Any:
        return finder.values(readings, {"x": x, **others})

    others = {"inputs": inputs, "when": np.zeros((), step.dtype)}
    staged = [Staged("a switch", each, step, others) for each in (sides, read)]
    return Subject(staged[0], staged[1], box, step, tuple(sizes))


def seen_at(
    finder: Finder,
    switches: list[Switch],
    readings: Any,
    place: Surroundings,
    inputs: Any,
    top_rung: float = NARROW,
) -> Seen:
    """Survey these switches. The result is NumPy's, unless something is traced."""
    visible = [switch for switch in switches if switch.formula is not None]
    subject = subject_of(finder, visible, readings, place.box, place.step, inputs)
    subject = replace(subject, top_rung=top_rung)
    survey = compiled_quickly(_seen, (3,))
    seen = survey(subject, *lax.stop_gradient((place, inputs)), len(visible) < len(switches))
    rows = [visible.index(s) if s.formula else len(visible) for s in switches]
    return Seen(*((a if is_traced(a) else np.asarray(a))[np.array(rows)] for a in seen))  # pyright: ignore


def _seen(subject: Subject, place: Surroundings, inputs: Any, is_blind: bool) -> Seen:
    probes = probes_around(place.starts, place.step, place.box, place.n_steps)
    ways = [subject.survey] * bool(subject.sizes) + [subject.survey_blindly] * is_blind
    seen = [way(probes, inputs, place.lowest) for way in ways]
    return jax.tree.map(lambda *each: jnp.concatenate(each), *seen)


def _unit(vector: Point) -> tuple[Point, Array]:
    """A vector's direction and its length. Both are 0 if it is not finite."""
    largest = jnp.max(jnp.abs(vector))
    is_sound = (largest > 0) & (largest < jnp.inf)
    scaled = jnp.where(is_sound, vector / largest, 0)
    length = jnp.sqrt(jnp.sum(scaled * scaled))
    return scaled / jnp.maximum(length, 1), jnp.where(is_sound, largest * length, 0)


def _rows(found: Readings, dtype: Any) -> list[Array]:
    """Each value with a row for each point, NaN where masked. Then `D rho`, which is 0 there."""
    rows = [a.reshape(len(a), -1).astype(dtype) for a in jax.tree.leaves(found.values) if a.size]
    if found.log_density is None:
        return [*rows, jnp.ones_like(rows[0][:, :1])]
    log_flux = found.log_density + jnp.log(jnp.max(rows[0], axis=1))
    is_open = jnp.isfinite(log_flux + sum(0 * a.sum(axis=1) for a in rows))[:, None]
    log_flux = jnp.where(is_open, log_flux[:, None], -jnp.inf)
    flux = jnp.exp(jnp.maximum(log_flux - jnp.max(log_flux[:-1]), _LOWEST_LOG_FLUX))
    return [jnp.where(is_open, a, jnp.nan) for a in rows] + [
        jnp.where(is_open, jnp.minimum(flux, _HIGHEST_FLUX), 0)
    ]


def _is_steady(rows: Array, growth: Array, floor: Any) -> Array:
    """Whether a difference across the foot stays over three rungs, once slopes are taken out."""
    below, above = jnp.split(rows[:-1], 2)
    difference = above - below
    excess = jnp.abs(difference[:-1] - difference[1:] / growth)
    stays = (excess[:-1] >= _STEADY * excess[1:]) & (excess[1:] > floor * jnp.nanmax(jnp.abs(rows)))
    return jnp.any(stays[:-1] & stays[1:])
