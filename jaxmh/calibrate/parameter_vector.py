"""A model's parameters as one vector, which an optimiser can move."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmh._support import checks
from jaxmh._support.pytrees import is_float, take_leaves
from jaxmh.calibrate.likelihood import with_noise
from jaxmh.engine.staging import Staged, split_params, stage_fields
from jaxmh.model import Model, point_shape


@dataclasses.dataclass
class Vector:
    """The floats in `params` as one vector `theta`, with the functions that unpack it."""

    theta: np.ndarray
    names: list[str]
    model: Model  # Staged: it takes `leaves(theta)`.
    leaves: Staged
    params: Callable[[np.ndarray], Any]


def flatten(model: Model, params: Any, noise_variance: Any) -> Vector:
    """Flatten `params`. If the noise is fitted, its variance is the vector's last entry."""
    split = split_params(params, np.float64)
    if noise_variance is not None:
        split = with_noise(split, jnp.asarray(noise_variance, np.float64))
    leaves, rebuild = split
    floats, put_back = take_leaves(leaves, [is_float(leaf) for leaf in leaves])
    if len(floats) == (noise_variance is not None):
        raise ValueError(f"params = {params!r} holds no float to fit. Write 1.0 for 1.")
    theta = np.concatenate([np.ravel(leaf) for leaf in floats])
    cuts = np.cumsum([leaf.size for leaf in floats])[:-1]

    def unravel(theta: Any, xp: Any) -> list[Any]:
        parts = zip(xp.split(theta, cuts), floats, strict=True)
        return put_back([part.reshape(leaf.shape)[()] for part, leaf in parts])

    for path, leaf in jax.tree.leaves_with_path(params):
        if type(leaf) is int and isinstance(params, dict | list | tuple):
            checks.warn(
                f"params{jax.tree_util.keystr(path)} = {leaf} is an integer, so it is held fixed. "
                f"To fit it, write {leaf}.0. To keep it fixed without this warning, close over it.",
                UserWarning,
            )
    names = [
        f"params{jax.tree_util.keystr(path)}{list(index) if index else ''}"
        for path, leaf in jax.tree.leaves_with_path(rebuild(leaves))
        if any(leaf is each for each in floats)
        for index in np.ndindex(leaf.shape)
    ]
    return Vector(
        theta,
        names + ["the noise"] * (noise_variance is not None),
        stage_fields(model, np.zeros(point_shape(model)), split),
        Staged("params", lambda theta: unravel(theta, jnp), theta),
        lambda theta: rebuild(unravel(theta, np)),
    )
