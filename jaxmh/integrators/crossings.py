"""The error for listed surfaces that cross or coincide. Newton's method seeks a point on two."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmh._support.compiling import compiled
from jaxmh._support.point_sample import sample_of
from jaxmh.model import Point
from jaxmh.step.exchange import within_walls
from jaxmh.step.transition import Diffusion

_N_POINTS, _ITERATIONS = 1024, 10
_FARTHEST = 1000  # In step lengths. The search begins at all scales up to this from the starts.
_LEAST_SINE = 0.1  # Two surfaces that meet at a smaller angle are taken to touch.
_COMMON = 0.2  # They coincide if this share of the feet on one lies on the other too.


def refuse_crossings(diffusion: Diffusion, starts: Array, params: Any) -> None:
    surface: Any = diffusion.surface
    if len(surface.members) < 2:
        return
    picked = sample_of(np.asarray(starts), _N_POINTS)
    offsets = np.random.default_rng(0).normal(size=picked.shape).T
    offsets = (offsets * np.geomspace(1, _FARTHEST, _N_POINTS)).T.astype(picked.dtype)
    x, pairs, crosses, coincides = jax.device_get(_meetings(diffusion, picked, offsets, params))
    if crosses.any():
        first, second = sorted(pairs[crosses][0])
        raise ValueError(
            f"surface[{first}] and surface[{second}] cross near x = {x[crosses][0]}. Surfaces may "
            "touch, but not cross. Draw such a medium as a jaxmh.Image."
        )
    if coincides.any():
        listed, counts = np.unique(np.sort(pairs[coincides]), axis=0, return_counts=True)
        first, second = listed[np.argmax(counts)]
        n_feet = np.sum(np.all(np.sort(pairs) == (first, second), axis=1))
        if picked[0].size == 1 or counts.max() > _COMMON * n_feet:  # On a line, to touch is enough.
            raise ValueError(
                f"surface[{first}] and surface[{second}] coincide. Keep one. For two membranes in "
                "series, add the inverses of their permeabilities."
            )


@compiled
def _meetings(diffusion: Any, starts: Array, offsets: Array, params: Any) -> tuple[Array, ...]:
    """From each point: where the search ends, its two surfaces, and how they meet there."""
    medium = diffusion.medium(params)

    def search(start: Point, offset: Point) -> Any:
        step = jnp.sqrt(2 * medium.dt * medium.diffusivity(start))

        def improve(x: Point, turn: Array) -> tuple[Point, Any]:
            """The first turn leads onto the nearest surface, and the others onto two at once."""
            places = [each.at(x, params) for each in diffusion.surface.members]
            pair = jnp.argsort(jnp.abs(jnp.stack([place.distance for place in places])))[:2]
            a, b = jnp.stack([place.distance for place in places])[pair]
            m, n = jnp.stack([place.normal for place in places])[pair]
            cosine = jnp.sum(m * n)
            square = 1 - cosine**2
            slack = places[0].rounding if x.size == 1 else places[0].tolerance(step)
            meets = jnp.abs(a) + jnp.abs(b) <= 4 * slack
            meets &= within_walls(diffusion.domain, x)
            both = ((a - cosine * b) * m + (b - cosine * a) * n) / square
            is_oblique = square > _LEAST_SINE**2
            onwards = x - jnp.where((turn > 0) & is_oblique, both, a * m)
            return onwards, (x, pair, meets & is_oblique, meets)

        first = medium.fold(start + step * offset)[0]
        x, pair, crosses, meets = lax.scan(improve, first, jnp.arange(_ITERATIONS))[1]
        return x[-1], jnp.where(crosses[-1], pair[-1], pair[1]), crosses[-1], meets[1]

    return jax.vmap(search)(starts, offsets)
