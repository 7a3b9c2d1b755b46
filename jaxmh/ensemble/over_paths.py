"""A function of one path, applied to a block. Paths lie along its last axis."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmh.engine import hashes
from jaxmh.engine.cpu import components, long_vectors
from jaxmh.schemes.proposal import Site

OverBlock = Callable[..., Any]  # Applies a function of one path to the arguments of a block.


def over_paths(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of one path, applied to a block."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def vmapped(function: Callable[..., Any], *arguments: Any) -> Any:
    return over_paths(function)(*arguments)


def in_components(function: Callable[..., Any], *arguments: Any) -> Any:
    return over_paths(functools.partial(components.by_components, function))(*arguments)


def in_components_and_words(function: Callable[..., Any], *arguments: Any) -> Any:
    return over_paths(functools.partial(hashes.by_components, function))(*arguments)


def paths_first(function: Callable[..., Any], *arguments: Any) -> Any:
    """Large matrices are factorised and multiplied one by one, so each should lie in one piece."""
    results = jax.vmap(function)(*jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), arguments))
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), results)


def fastest_for(site: Site, hashes_on_cpu: bool) -> OverBlock:
    """The way to apply a step to a block of such sites."""
    x, n_axes = site.x, math.prod(site.x.shape[:-1])
    if n_axes > components.MOST_AXES and jnp.ndim(site.scale) > x.ndim:
        return paths_first
    if hashes_on_cpu and 0 < n_axes <= components.MOST_AXES:
        return in_components_and_words
    if x.ndim == 1 or n_axes == 0:
        return vmapped
    return in_components if n_axes <= components.MOST_AXES else long_vectors.over_paths_last


def is_nan(x: Array) -> Array:
    """Which points of a block have a NaN coordinate."""
    return jnp.any(jnp.isnan(x), axis=tuple(range(x.ndim - 1)))


def where(is_chosen: Array, chosen: Any, other: Any) -> Any:
    """`jnp.where` over two pytrees, with one flag for each path."""
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.broadcast_to(is_chosen, a.shape), a, b), chosen, other
    )
