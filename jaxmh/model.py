"""A diffusion, given by its diffusivity and its equilibrium density."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxmh._support import checks, tensors
from jaxmh._support.field import Field, Point
from jaxmh._support.pytrees import Pytree, static
from jaxmh.domain import Box
from jaxmh.surface import Surface

_TENSOR_RANKS = {None: 0, "diagonal": 1, "full": 2}


class Model(Pytree):
    """The reversible diffusion `dX = (div D + D grad ln rho) dt + sqrt(2 D) dB`.

    Args:
        diffusivity: `D(x, params)` at one point. It may jump. `params` is any pytree.
        log_density: `ln rho(x, params)`, up to a constant; `None` is uniform. A point where it is
            `-inf` or NaN, or where D is not positive, is masked: no path enters it.
        domain: A `Box`, or `None` for all of space. The functions see only points inside it.
        dim: The length of `x`. Without it `x` is a scalar, unless the box has per-axis bounds.
        anisotropy: `None` if D is a scalar, `"diagonal"` if it has shape `(dim,)`, or `"full"`
            if it is a symmetric positive definite matrix.
        surface: A `Surface`: where D or rho jumps, or a membrane, or a curved wall. It needs a
            scalar D, in one to three dimensions.

    Example:
        >>> model = jaxmh.Model(lambda x, p: 2 + jnp.sin(x), lambda x, p: -p["k"] * x**2 / 2)
    """

    diffusivity: Field
    log_density: Field | None
    domain: Box | None
    dim: int | None = static()
    anisotropy: Literal["diagonal", "full"] | None = static()
    surface: Surface | None = None

    def __init__(
        self,
        diffusivity: Callable[[Any, Any], Any],
        log_density: Callable[[Any, Any], Any] | None = None,
        domain: Box | None = None,
        *,
        dim: int | None = None,
        anisotropy: Literal["diagonal", "full"] | None = None,
        surface: Surface | None = None,
    ) -> None:
        if isinstance(log_density, Box):
            raise TypeError(
                "The second argument of Model is log_density, but it is a Box. Pass that by name: "
                "Model(diffusivity, domain=Box(...))."
            )
        if not isinstance(domain, Box | None):
            raise TypeError(f"domain must be jaxmh.Box(lower, upper) or None, not {domain!r}.")
        if dim is not None:
            dim = checks.count("dim", dim, least=1)
        if domain is not None and isinstance(domain.periodic, tuple):
            if dim not in (None, len(domain.periodic)):
                raise ValueError(f"dim = {dim}, but {domain} has {len(domain.periodic)} axes.")
            dim = len(domain.periodic)
        if anisotropy not in (None, "diagonal", "full"):
            raise ValueError(f'anisotropy must be None, "diagonal" or "full", not {anisotropy!r}.')
        if anisotropy and dim is None:
            raise ValueError(f"anisotropy = {anisotropy!r} needs a dimension: pass dim.")
        if not isinstance(surface, Surface | None):
            raise TypeError(f"surface must be jaxmh.Surface(distance) or None, not {surface!r}.")
        if surface is not None and (anisotropy or (dim or 1) > 3):
            raise ValueError(
                "A surface needs a scalar D in one to three dimensions, not "
                f"dim = {dim} with anisotropy = {anisotropy!r}."
            )
        self.diffusivity = Field(
            "diffusivity",
            diffusivity,
            _TENSOR_RANKS[anisotropy],
            'It is a function of one point: return a scalar, or declare anisotropy="diagonal" '
            'for shape (dim,) or "full" for (dim, dim).',
        )
        remedy = "Return one number for one point: sum over the axes."
        self.log_density = (
            None if log_density is None else Field("log_density", log_density, 0, remedy)
        )
        self.domain, self.dim, self.anisotropy, self.surface = domain, dim, anisotropy, surface


def drift(model: Model) -> Callable[..., Array]:
    """Build the Ito drift `div D + D grad ln rho` of a model, by automatic differentiation.

    It misses the singular part at a jump, which is why schemes that use it alone are wrong there.

    Args:
        model: The model.

    Returns:
        A function of `(x, params)` that gives the drift at one point, shaped like x.

    Example:
        >>> float(jaxmh.drift(jaxmh.Model(lambda x, p: 2 + jnp.sin(x)))(0.0, None))
        1.0
    """
    check_model(model)

    def at(x: ArrayLike, params: Any = None) -> Array:
        point = checks.position("x", x)
        check_point(model, "x", point.shape)
        return drift_at(model, point, params)

    return at


def check_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"model must be a jaxmh.Model, not {model!r}.")


def point_shape(model: Model) -> tuple[int, ...]:
    """The shape of one position: `()` for a scalar x, or else `(dim,)`."""
    return () if model.dim is None else (model.dim,)


def check_point(model: Model, name: str, shape: tuple[int, ...], remedy: str = "") -> None:
    if shape != point_shape(model):
        raise ValueError(
            f"{name} has shape {shape}, but a point of this model has shape {point_shape(model)}. "
            f"Declare the dimension with Model(..., dim=d){remedy}."
        )


def diffusivity_at(model: Model, x: Point, params: Any) -> Array:
    return model.diffusivity.at(x, params)


def log_density_at(model: Model, x: Point, params: Any) -> Float[Array, ""]:
    return jnp.zeros((), x.dtype) if model.log_density is None else model.log_density.at(x, params)


def divergence_at(model: Model, x: Point, params: Any) -> Point:
    """div D, which is grad D for a scalar D."""
    if model.anisotropy is None:
        return jax.grad(diffusivity_at, 1)(model, x, params)
    slopes = jax.jacfwd(diffusivity_at, 1)(model, x, params)
    if model.anisotropy == "diagonal":
        return tensors.diagonal(slopes)
    return jnp.sum(jax.vmap(tensors.diagonal)(slopes), axis=1)


def drift_at(model: Model, x: Point, params: Any) -> Point:
    """The Ito drift `div D + D grad ln rho` at one point."""
    if model.log_density is None:
        return divergence_at(model, x, params)
    force = jax.grad(log_density_at, 1)(model, x, params)
    return divergence_at(model, x, params) + tensors.times(diffusivity_at(model, x, params), force)
