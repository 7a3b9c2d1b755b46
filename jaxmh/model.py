"""A diffusion, given by its diffusivity and its equilibrium density."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxmh._support import checks, tensors
from jaxmh._support.field import Field, Point
from jaxmh._support.pytrees import Pytree, static
from jaxmh.compartments import AnySurface, joined
from jaxmh.domain import Box, tiled
from jaxmh.surface import Surface
from jaxmh.voxels import Segmented

_TENSOR_RANKS = {None: 0, "diagonal": 1, "full": 2}


class Model(Pytree):
    """The reversible diffusion `dX = (div D + D grad ln rho) dt + sqrt(2 D) dB`.

    Args:
        diffusivity: `D(x, params)` at one point. It may jump. `params` is any pytree.
        log_density: `ln rho(x, params)`, up to a constant; `None` is uniform. A point where it is
            `-inf` or NaN, or where D is not positive, is masked: no path enters it.
        domain: A `Box`, or `None` for all of space. The functions see only points inside it.
        dim: The length of `x`. Without it `x` is a scalar, unless the box has per-axis bounds. It
            may be a shape, such as `(8, 3)` for eight beads. A box's axes are then the last one's,
            and a full D is `(24, 24)`, in the order of `ravel`.
        anisotropy: `None` if D is a scalar, `"diagonal"` if it has shape `(dim,)`, or `"full"`
            if it is a symmetric positive definite matrix.
        surface: A `Surface`: where D or rho jumps, or a membrane, or a curved wall. It needs a
            scalar D, in one to three dimensions. It may be a list of surfaces that do not cross,
            each with its own permeability and its own outside.
        divergence_free: Declares that div D is 0 everywhere, as for beads with Rotne and Prager's
            mobility. A drift then needs no derivative of D. That is checked at a few starts.

    Example:
        >>> model = jaxmh.Model(lambda x, p: 2 + jnp.sin(x), lambda x, p: -p["k"] * x**2 / 2)
    """

    diffusivity: Field
    log_density: Field | None
    domain: Box | None
    dim: int | tuple[int, ...] | None = static()
    anisotropy: Literal["diagonal", "full"] | None = static()
    surface: AnySurface | None = None
    image: Segmented | None = None  # Only `Image.model` sets it.
    divergence_free: bool = static(default=False)

    def __init__(
        self,
        diffusivity: Callable[[Any, Any], Any],
        log_density: Callable[[Any, Any], Any] | None = None,
        domain: Box | None = None,
        *,
        dim: int | tuple[int, ...] | None = None,
        anisotropy: Literal["diagonal", "full"] | None = None,
        surface: AnySurface | Sequence[Surface] | None = None,
        divergence_free: bool = False,
    ) -> None:
        if isinstance(log_density, Box):
            raise TypeError(
                "The second argument of Model is log_density, but it is a Box. Pass that by name: "
                "Model(diffusivity, domain=Box(...))."
            )
        if not isinstance(domain, Box | None):
            raise TypeError(f"domain must be jaxmh.Box(lower, upper) or None, not {domain!r}.")
        dim, domain = _dim_and_domain(dim, domain)
        if anisotropy not in (None, "diagonal", "full"):
            raise ValueError(f'anisotropy must be None, "diagonal" or "full", not {anisotropy!r}.')
        if anisotropy and dim is None:
            raise ValueError(f"anisotropy = {anisotropy!r} needs a dimension: pass dim.")
        surface = joined(surface)
        if surface is not None and (anisotropy or isinstance(dim, tuple) or (dim or 1) > 3):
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
            dim,
        )
        remedy = "Return one number for one point: sum over the axes."
        self.log_density = (
            None if log_density is None else Field("log_density", log_density, 0, remedy, dim)
        )
        self.domain, self.dim, self.anisotropy, self.surface = domain, dim, anisotropy, surface
        self.divergence_free = bool(divergence_free)


def _dim_and_domain(dim: Any, domain: Box | None) -> tuple[Any, Box | None]:
    """`dim`, checked, and the box with a bound for each number of x, or one for all."""
    lengths = dim if isinstance(dim, tuple | list) else () if dim is None else (dim,)
    shape = tuple(checks.count("dim", length, least=1) for length in lengths)
    if domain is not None and isinstance(domain.periodic, tuple):
        n_bounds = len(domain.periodic)
        shape = shape or (n_bounds,)
        if n_bounds not in (shape[-1], math.prod(shape)):
            raise ValueError(f"dim = {dim}, but {domain} has {n_bounds} axes.")
        domain = tiled(domain, math.prod(shape) // n_bounds)
    return (shape if len(shape) > 1 else shape[0] if shape else None), domain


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
        return drift_at(model, point.reshape(point_shape(model)), params).reshape(point.shape)

    return at


def check_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"model must be a jaxmh.Model, not {model!r}.")


def point_shape(model: Model) -> tuple[int, ...]:
    """The shape of one position inside jaxmh: `()` for a scalar x, or else one axis."""
    return () if model.dim is None else (n_axes(model),)


def users_shape(model: Model) -> tuple[int, ...]:
    """The shape in which users give and get a position."""
    return model.dim if isinstance(model.dim, tuple) else point_shape(model)


def n_axes(model: Model) -> int:
    """How many numbers a position has."""
    return math.prod(model.dim) if isinstance(model.dim, tuple) else model.dim or 1


def check_point(model: Model, name: str, shape: tuple[int, ...], remedy: str = "") -> None:
    if shape != users_shape(model):
        raise ValueError(
            f"{name} has shape {shape}, but a point of this model has shape {users_shape(model)}. "
            f"Declare the dimension with Model(..., dim=d){remedy}."
        )


def diffusivity_at(model: Model, x: Point, params: Any) -> Array:
    return model.diffusivity.at(x, params)


def log_density_at(model: Model, x: Point, params: Any) -> Float[Array, ""]:
    return jnp.zeros((), x.dtype) if model.log_density is None else model.log_density.at(x, params)


def divergence_at(model: Model, x: Point, params: Any) -> Point:
    """div D, which is grad D for a scalar D."""
    if model.divergence_free:
        return jnp.zeros_like(x)
    terms = divergence_terms(model, x, params)
    return jnp.sum(terms, axis=1) if model.anisotropy == "full" else terms


def divergence_terms(model: Model, x: Point, params: Any) -> Array:
    """The terms `d_j D_ij` of div D. Unless D is a full tensor, each axis has only one."""
    if model.anisotropy is None:
        return jax.grad(diffusivity_at, 1)(model, x, params)
    slopes = jax.jacfwd(diffusivity_at, 1)(model, x, params)
    if model.anisotropy == "diagonal":
        return tensors.diagonal(slopes)
    return jax.vmap(tensors.diagonal)(slopes)


def drift_at(model: Model, x: Point, params: Any) -> Point:
    """The Ito drift `div D + D grad ln rho` at one point."""
    if model.log_density is None:
        return divergence_at(model, x, params)
    force = jax.grad(log_density_at, 1)(model, x, params)
    return divergence_at(model, x, params) + tensors.times(diffusivity_at(model, x, params), force)
