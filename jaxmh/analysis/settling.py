"""A velocity along a line, put into rho, where every scheme keeps its equilibrium exactly."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmh._support import checks
from jaxmh._support.marks import marked
from jaxmh._support.pytrees import map_nodes, replace
from jaxmh.analysis.arrays import as_float, constant, namespace, numpy_or_compiled
from jaxmh.analysis.line import Line
from jaxmh.analysis.quadrature import Nodes, place_nodes, with_derivatives
from jaxmh.engine.staging import Staged
from jaxmh.fields import count_at_or_below
from jaxmh.model import Field, Model, log_density_at

_PIECES = 1000
# Where D falls to 0 at a wall, ln rho is a logarithm. So the pieces shrink towards each wall.
_NEAR_WALL = np.geomspace(1e-9, 0.02, 120)


def with_settling(
    model: Model, velocity: ArrayLike | Callable[[Any, Any], Any], params: Any = None
) -> Model:
    """The model with a velocity along its line, such as that of sinking or rising particles.

    Between walls a velocity is a change of the equilibrium: `ln rho` gains the integral of `v / D`.
    Unlike `with_flow`, this holds where D falls to 0 at a wall, and `analysis` can use it.

    Args:
        model: A model of a scalar x, with a `Box` that has two walls.
        velocity: A number, or `v(x, params)`. It is positive towards larger x.
        params: The parameters. The new model holds them, so run it with none. To differentiate or
            to sweep, call this inside the function that you transform.

    Returns:
        A model with the same D, box and surface, whose rho includes the velocity.

    Example:
        >>> column = jaxmh.Model(lambda z, p: z * (1 - z), domain=jaxmh.Box(0, 1))
        >>> sinking = jaxmh.with_settling(column, -0.2)
        >>> round(float(jaxmh.analysis.equilibrium(sinking).expect(lambda z: z)), 2)
        0.4
    """
    if not callable(velocity):
        speed = jnp.asarray(checks.real("velocity", velocity), float)
        velocity = lambda x, params: speed  # noqa: E731
    field = Field("velocity", velocity, 0, "Return one number for one point.")
    staged = Staged("velocity", lambda x: field.at(x, params), as_float(0))
    line = Line("with_settling", model, params, staged)
    if line.periodic:
        raise ValueError("On a ring a velocity has no equilibrium. Use jaxmh.with_flow.")
    low, high = line.bounds
    near = (high - low) * as_float(_NEAR_WALL)
    (nodes,) = place_nodes(line, (low, high, _PIECES), extra_edges=(low + near, high - near))
    nodes = numpy_or_compiled(with_derivatives)(line, low, high, nodes)
    speeds = jnp.vectorize(lambda x: field.at(x, params))(jnp.asarray(nodes.x))
    edges, table = map(jnp.asarray, _integral(nodes, speeds, line.length))

    def check_none(given: Any) -> None:
        if given is not None:
            raise TypeError("A model from with_settling holds its params. Run it with none.")

    def diffusivity(x: Array, given: Any) -> Any:
        check_none(given)
        return model.diffusivity(x, params)

    def log_density(x: Array, given: Any) -> Array:
        check_none(given)
        x = checks.position("x", x)
        knots, values = edges.astype(x.dtype), table.astype(x.dtype)
        i = count_at_or_below(knots[1:-1], x)
        width = knots[i + 1] - knots[i]
        share = (x - knots[i]) / jnp.where(width > 0, width, jnp.inf)
        own = jnp.vectorize(lambda x: log_density_at(model, x, params))(x)
        return own + marked(
            "table", values[i] + share * (values[i + 1] - values[i]), x, knots, values
        )

    def holding_params(field: Field) -> Field:
        return replace(field, function=jax.tree_util.Partial(lambda x, _: field.at(x, params)))

    surface = map_nodes(Field, holding_params, model.surface)
    return Model(diffusivity, log_density, model.domain, surface=surface)


@numpy_or_compiled
def _integral(nodes: Nodes, speeds: Array, length: Array) -> tuple[Array, Array]:
    """The ends and the cuts of all parts, and the integral of `v / D` from the middle to each."""
    xp = namespace(speeds)
    is_open = xp.isfinite(nodes.logs[0])
    slowness = xp.exp(xp.where(is_open, nodes.logs.sum(axis=0), 0))
    rises = xp.where(is_open, speeds * slowness * nodes.weight, 0).T.reshape(-1, 2).sum(axis=1)
    table = xp.cumsum(xp.pad(rises * length, (1, 0)), dtype=float)
    edges = xp.append(nodes.edges[:2].T, nodes.edges[-1, -1])
    return edges, table - constant(table[len(table) // 2])
