"""A user's model as a `Basis`: the floats in its `params` are one vector, `theta`."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh._support.compiling import compiled
from jaxmh._support.pytrees import is_float
from jaxmh.calibrate.bases.jacobians import Dense
from jaxmh.calibrate.bases.jumps import checked_derivatives, cuts_of, has_jumps
from jaxmh.calibrate.bases.readings import values_of
from jaxmh.calibrate.bases.vector import ParameterVector
from jaxmh.calibrate.likelihoods.terms import Sites, Values
from jaxmh.calibrate.likelihoods.total import Likelihood, Stack
from jaxmh.engine.backend import compiled_quickly
from jaxmh.engine.staging import Staged, stage_fields
from jaxmh.model import Model, point_shape

_LEAST_JUMP = 0.02  # In ln D or ln rho.


class ModelBasis:
    """A model and its first guess. The variances of any fitted noise are the last of `theta`.

    Attributes:
        vector: The floats in the user's `params`.
        first_guess: The first `theta`.
        names: The name of each of its entries, for messages.
        model: The staged model, which takes the first result of `unpack(theta)`.
    """

    batch = 1

    def __init__(self, model: Model, params: Any, noise: Sequence[float]) -> None:
        self.vector = vector = ParameterVector(params, np.float64)
        self.first_guess = np.append(vector.first_guess, noise)
        self.rotation = np.eye(len(self.first_guess))
        self.names = vector.names + ["the noise"] * len(noise)
        self.model = stage_fields(model, np.zeros(point_shape(model)), vector.split)

        def unpack(theta: Array) -> tuple[list[Any], Any]:
            return vector.leaves(theta), theta[-len(noise) :] if noise else 0.0

        self.unpack = Staged("params", unpack, self.first_guess)

    def values(self, theta: np.ndarray, sites: Sites) -> Values:
        return np.asarray(_along(self.model, self.unpack, theta, np.zeros_like(theta), sites)[0])

    def jacobian(self, theta: np.ndarray, sites: Sites) -> Dense:
        slopes = [_along(self.model, self.unpack, theta, each, sites)[1] for each in self.rotation]
        return Dense(np.stack(jax.device_get(slopes)))

    def speeds(self, theta: np.ndarray, sites: Sites) -> np.ndarray:
        """For each parameter, the fastest that it moves a jump of the values at these sites."""
        if not has_jumps(self.model, self.vector.leaves(theta)):
            return np.zeros_like(theta)
        speeds = np.asarray(_speeds(self.model, self.unpack, theta, sites))
        # A switch that is no jump moves no value abruptly.
        slopes = np.abs(self.jacobian(theta, sites).slopes).max(axis=(1, 2))
        return speeds * (slopes * np.diff(sites.edges).max() > _LEAST_JUMP * speeds)  # pyright: ignore

    def refuse_what_moves_in(self, likelihood: Likelihood) -> None:
        """Raise if a parameter moves a jump that this likelihood cannot follow."""

        def check(floats: list[Array]) -> Any:
            return checked_derivatives(likelihood, self.model, self.vector.put_back(floats))

        jax.jvp(check, (self.vector.floats,), (self.vector.floats,))

    def slope_of(self, likelihood: Likelihood, theta: np.ndarray) -> np.ndarray:
        """The gradient in reverse mode. It compiles for longer, and is quick for any `theta`."""
        return np.asarray(_slope(theta, likelihood.stacks, self.model, self.unpack))


@compiled_quickly
def _along(model: Model, unpack: Staged, theta: Array, direction: Array, sites: Sites) -> Any:
    return jax.jvp(lambda t: values_of(sites, model, *unpack(t)), (theta,), (direction,))


@compiled_quickly
def _speeds(model: Model, unpack: Staged, theta: Array, sites: Sites) -> Array:
    return jnp.abs(jax.jacfwd(lambda t: cuts_of(sites, model, unpack(t)[0]))(theta)).max(axis=0)


@compiled
def total(stacks: list[Stack], model: Model, params: list[Array], noise_variance: Any) -> Array:
    """The log-likelihood of a staged model, as one function that JAX can transform."""
    each = [own.total(lambda at: values_of(at, model, params, noise_variance)) for own in stacks]
    is_nan = jnp.array([jnp.isnan(v).any() for v in [*params, noise_variance] if is_float(v)]).any()
    return jnp.where(is_nan, jnp.nan, sum(each))


@compiled
@jax.grad
def _slope(theta: Array, stacks: list[Stack], model: Model, unpack: Staged) -> Array:
    return total(stacks, model, *unpack(theta))
