"""A one-dimensional model on its box, and its integrals over cells, across jumps too."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmh._support import checks
from jaxmh._support.pytrees import Pytree, is_traced, tree_where
from jaxmh.domain import contains, is_finite
from jaxmh.engine.staging import split_params, stage_fields
from jaxmh.model import Model, check_model, diffusivity_at, log_density_at

N_CELLS = 4000

_GAUSS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)
_BISECTIONS = 16


class Nodes(NamedTuple):
    """A quadrature rule with the model's values. Each row serves one piece of the line."""

    x: Array
    weight: Array  # As a share of the box's length.
    log_density: Array  # -inf where masked.
    log_resistance: Array  # -ln(D rho); -inf where masked.

    def integral(self, log_values: Array, pieces: int = 1) -> Array:
        """The logarithm of the integral over each run of so many pieces."""
        weight, log_values = (a.reshape(-1, 4 * pieces) for a in (self.weight, log_values))
        top = lax.stop_gradient(jnp.max(log_values, axis=1, keepdims=True))
        top = jnp.where(jnp.isfinite(top), top, 0)
        total = jnp.sum(weight * jnp.exp(log_values - top), axis=1)
        return jnp.where(total > 0, jnp.log(jnp.where(total > 0, total, 1)) + top[:, 0], -jnp.inf)

    @property
    def blocked(self) -> Array:
        """Which pieces are masked throughout."""
        return jnp.all(self.log_density == -jnp.inf, axis=1)


class Line(Pytree):
    """A checked model with its parameters, ready for `jit`."""

    model: Model
    params: list[Array]

    def __init__(self, name: str, model: Model, params: Any) -> None:
        check_model(model)
        if model.dim is not None:
            raise ValueError(f"{name} needs a model of a scalar x, not one with dim = {model.dim}.")
        if not is_finite(model.domain):
            raise ValueError(
                f"{name} needs a finite Box, but the domain is {model.domain or 'unbounded'}. "
                "Give the model domain=jaxmh.Box(lower, upper), wide enough not to matter."
            )
        dtype = jnp.result_type(float)
        split = split_params(params, dtype)
        self.model, self.params = stage_fields(model, np.zeros((), dtype), split), split.leaves

    @property
    def periodic(self) -> bool:
        return bool(self.model.domain and self.model.domain.periodic)

    @property
    def bounds(self) -> tuple[Array, Array]:
        box: Any = self.model.domain
        return jnp.asarray(box.lower, float), jnp.asarray(box.upper, float)

    @property
    def length(self) -> Array:
        """The unit of the weights, which is held fixed."""
        return lax.stop_gradient(self.bounds[1] - self.bounds[0])

    def at(self, x: Array) -> tuple[Array, Array]:
        """`ln rho` and `ln D`, which are finite unless the point is masked."""
        low, high = self.bounds
        if self.periodic:
            x = jnp.where(x < low, x + (high - low), jnp.where(x > high, x - (high - low), x))

        def one(x: Array) -> tuple[Array, Array]:
            tensor = diffusivity_at(self.model, x, self.params)
            return log_density_at(self.model, x, self.params), jnp.log(tensor)

        return jnp.vectorize(one)(jnp.where(x < low, low, jnp.where(x > high, high, x)))

    def is_open(self, x: Array) -> Array:
        log_density, log_diffusivity = lax.stop_gradient(self).at(lax.stop_gradient(x))
        return jnp.isfinite(log_density) & jnp.isfinite(log_diffusivity)

    def point(self, name: str, value: Any, masked: bool = False) -> Array:
        """One position in the box, and unless `masked` on no mask. A traced bad one is NaN."""
        x = jnp.asarray(checks.real(name, value), float)
        if x.shape != ():
            raise ValueError(f"{name} must be one position, not shape {x.shape}. Use jax.vmap.")
        inside, free = _placed(self, x)
        if is_traced(inside):
            return x * jnp.where(inside & (free | masked), 1.0, jnp.nan)
        if not inside:
            raise ValueError(f"{name} = {value} lies outside the domain, {self.model.domain}.")
        if not (free or masked):
            raise ValueError(
                f"{name} = {value} is masked: log_density is not finite there, or D is not "
                f"positive. Choose another {name}."
            )
        return x

    def nodes(self, start: Array, end: Array, n: int) -> Nodes:
        """`n` equal pieces, each cut where the model jumps, with two Gauss points on either side.

        Only the two ends carry a derivative: a cut that moved with them would drag its jump along.
        """
        edges = lax.stop_gradient(equal_edges(start, end, n))
        cut = lax.stop_gradient(self)._cuts(edges[:-1], edges[1:])
        edges = edges.at[0].set(start).at[-1].set(end)
        first, last = jnp.stack([edges[:-1], cut], 1), jnp.stack([cut, edges[1:]], 1)
        x = (first[..., None] + (last - first)[..., None] * jnp.array([[_GAUSS]])).reshape(n, 4)
        unit = jnp.where(end < start, -0.5, 0.5) / self.length
        # The model is evaluated at no masked point, whose NaN would spread to the gradient.
        free = self.is_open(x)
        log_density, log_diffusivity = self.at(jnp.where(free, x, x.ravel()[jnp.argmax(free)]))
        return Nodes(
            x,
            jnp.repeat((last - first) * unit, 2, axis=1),
            jnp.where(free, log_density, -jnp.inf),
            jnp.where(free, -log_density - log_diffusivity, -jnp.inf),
        )

    def _cuts(self, start: Array, end: Array) -> Array:
        """Bisect towards the half with the larger second difference. Any cut suits a smooth one."""

        def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            x = equal_edges(*ends, 4)
            f = jnp.stack(self.at(x))
            f = jnp.where(jnp.isfinite(f), f, -1e4)
            bend = jnp.sum(jnp.abs(f[:, 0:3:2] - 2 * f[:, 1:4:2] + f[:, 2:5:2]), axis=0)
            return tree_where(bend[0] > bend[1], (x[0], x[2]), (x[2], x[4]))

        low, high = lax.fori_loop(0, _BISECTIONS, halve, (start, end))
        return (low + high) / 2


def equal_edges(start: Array, end: Array, n: int) -> Array:
    """The `n + 1` edges of equal pieces, along a new first axis."""
    shares = np.linspace(-1, 1, n + 1).reshape(-1, *[1] * start.ndim)
    return ((start + end) / 2)[None] + ((end - start) / 2)[None] * shares.astype(start.dtype)


@jax.jit
def _placed(line: Line, x: Array) -> tuple[Array, Array]:
    return contains(line.model.domain, x), line.is_open(x)


class Lattice(NamedTuple):
    """Finite volumes. Face `i` lies above cell `i`: the last one is a wall, or the seam."""

    nodes: Nodes  # Of the half cells.
    log_mass: Array  # The integral of rho over each cell.
    log_resistance: Array  # That of 1 / (D rho) from centre to centre; 0 at a closed face.
    closed: Array
    bounds: tuple[Array, Array]
    length: Array  # The unit of both integrals.


@jax.jit(static_argnums=1)
def lattice(line: Line, n_cells: int) -> Lattice:
    nodes = line.nodes(*line.bounds, 2 * n_cells)
    shifted = jax.tree.map(lambda a: jnp.roll(a, -1, axis=0), nodes)
    log_mass = nodes.integral(nodes.log_density, 2)
    log_resistance = shifted.integral(shifted.log_resistance, 2)
    closed = jnp.any(shifted.blocked.reshape(-1, 2), axis=1) | jnp.isinf(log_resistance)
    closed |= jnp.isinf(log_mass) | jnp.isinf(jnp.roll(log_mass, -1))
    closed = closed if line.periodic else closed.at[-1].set(True)
    return Lattice(
        nodes, log_mass, jnp.where(closed, 0, log_resistance), closed, line.bounds, line.length
    )


def cell_count(n_cells: Any) -> int:
    return checks.count("n_cells", n_cells, 2, 10**7)
