"""A user's model as a `Basis`: the floats in its `params` are one vector, `theta`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh._support import checks
from jaxmh._support.compiling import compiled
from jaxmh._support.pytrees import is_float, take_leaves
from jaxmh.calibrate.bases.jacobians import Dense
from jaxmh.calibrate.bases.readings import values_of
from jaxmh.calibrate.likelihoods.terms import Sites, Values
from jaxmh.calibrate.likelihoods.total import Likelihood, Stack
from jaxmh.engine.backend import compiled_quickly
from jaxmh.engine.staging import Staged, split_params, stage_fields
from jaxmh.model import Model, point_shape


class ModelBasis:
    """A model and its first guess. If the noise is fitted, its variance is the last of `theta`.

    Attributes:
        first_guess: The first `theta`.
        names: The name of each of its entries, for messages.
        model: The staged model, which takes the first result of `unpack(theta)`.
    """

    batch = 1

    def __init__(self, model: Model, params: Any, noise_variance: float | None) -> None:
        leaves, self._rebuild = split = split_params(params, np.float64)
        self._floats, self._put_back = take_leaves(leaves, [is_float(leaf) for leaf in leaves])
        if not self._floats:
            raise ValueError(f"params = {params!r} holds no float to fit. Write 1.0 for 1.")
        _warn_of_integers(params)
        noise = [] if noise_variance is None else [noise_variance]
        self.first_guess = np.concatenate([*(np.ravel(np.asarray(f)) for f in self._floats), noise])
        self.rotation = np.eye(len(self.first_guess))
        self.names = [
            f"params{jax.tree_util.keystr(path)}{list(index) if index else ''}"
            for path, leaf in jax.tree.leaves_with_path(self._rebuild(leaves))
            if any(leaf is each for each in self._floats)
            for index in np.ndindex(leaf.shape)
        ] + ["the noise"] * len(noise)
        self.model = stage_fields(model, np.zeros(point_shape(model)), split)
        self.unpack = Staged(
            "params",
            lambda theta: (self._leaves(theta), theta[-1] if noise else 0.0),
            self.first_guess,
        )

    def _leaves(self, theta: Any) -> list[Any]:
        ends = np.cumsum([leaf.size for leaf in self._floats])
        each = zip(self._floats, ends, strict=True)
        return self._put_back([theta[end - f.size : end].reshape(f.shape)[()] for f, end in each])

    def params(self, theta: np.ndarray) -> Any:
        """The user's tree, with these numbers in it."""
        return self._rebuild(self._leaves(theta))

    def values(self, theta: np.ndarray, sites: Sites) -> Values:
        return np.asarray(_along(self.model, self.unpack, theta, np.zeros_like(theta), sites)[0])

    def jacobian(self, theta: np.ndarray, sites: Sites) -> Dense:
        slopes = [_along(self.model, self.unpack, theta, each, sites)[1] for each in self.rotation]
        return Dense(np.stack(jax.device_get(slopes)))

    def slope_of(self, likelihood: Likelihood, theta: np.ndarray) -> np.ndarray:
        """The gradient in reverse mode. It compiles for longer, and is quick for any `theta`."""
        return np.asarray(_slope(theta, likelihood.stacks, self.model, self.unpack))


def _warn_of_integers(params: Any) -> None:
    for path, leaf in jax.tree.leaves_with_path(params):
        if type(leaf) is int and isinstance(params, dict | list | tuple):
            checks.warn(
                f"params{jax.tree_util.keystr(path)} = {leaf} is an integer, so it is held fixed. "
                f"To fit it, write {leaf}.0. To keep it fixed without this warning, close over it.",
                UserWarning,
            )


@compiled_quickly
def _along(model: Model, unpack: Staged, theta: Array, direction: Array, sites: Sites) -> Any:
    return jax.jvp(lambda t: values_of(sites, model, *unpack(t)), (theta,), (direction,))


@compiled
def total(stacks: list[Stack], model: Model, params: list[Array], noise_variance: Any) -> Array:
    """The log-likelihood of a staged model, as one function that JAX can transform."""
    each = [
        stack.total(lambda at: values_of(at, model, params, noise_variance)) for stack in stacks
    ]
    is_nan = jnp.array([jnp.isnan(v).any() for v in [*params, noise_variance] if is_float(v)]).any()
    return jnp.where(is_nan, jnp.nan, sum(each))


@compiled
@jax.grad
def _slope(theta: Array, stacks: list[Stack], model: Model, unpack: Staged) -> Array:
    return total(stacks, model, *unpack(theta))
