"""The parameters that `fit` found, as a tuple of four with further attributes."""

import copy
import pickle
from typing import Any, NamedTuple

import numpy as np

from jaxmh.calibrate.doubts import NO_DIFFUSIVITY, Doubt, without_false_causes
from jaxmh.model import Model

# The codes of the doubts with which a fit has not converged.
FATAL = frozenset(
    {"undeclared_seam", "uncorrelated", "pooled_windows", "spring_stiffness", "changing_force"}
    | {"coarse_cells", "long_lag", "impossible_steps", "implausible_steps"}
    | {"not_converged", "not_fixed", "no_derivative", "poor_fit"}
    | NO_DIFFUSIVITY.keys()
)


def judged(name: str, before: list[Doubt], after: list[Doubt]) -> tuple[str | None, list[Doubt]]:
    """Why a fit has not converged, and all its doubts: those from before and after the search."""
    kept = without_false_causes(before + after)
    before, after = ([doubt for doubt in own if doubt in kept] for own in (before, after))
    reason = next((doubt.message for doubt in before + after if doubt.code in FATAL), None)
    distrust = f"{name} did not converge, so do not trust its numbers. "
    return reason, before + [Doubt(c, distrust * (c in FATAL) + text) for c, text in after]


class _FitFields(NamedTuple):
    params: Any
    stderr: Any
    log_likelihood: float
    converged: bool


class Fit(_FitFields):
    """What `fit` or `fit_simulation` found. It unpacks as its first four attributes.

    Attributes:
        params: The best parameters, with float64 NumPy leaves.
        stderr: Their standard errors, from the scatter between blocks of the data, or from a
            curve's errors; `inf` for a parameter that the data do not fix, and `None` for a leaf
            that is not a float. After an optax optimiser there are none.
        log_likelihood: The log-likelihood at the best parameters.
        converged: Whether this is a maximum that can be trusted, and fixes every parameter.
        reason: Why the fit has not converged, or `None`. `fit` has also warned of it.
        doubts: Everything that `fit` has warned of, whether or not it stops convergence.
        covariance: The covariance of the floats in `params`, in the order of `ravel_pytree`.
        method: The likelihood: `"propagator"`, `"gaussian"`, `"filter"` or `"simulation"`.
        chi_square: For a curve, the sum of the squared misfits, each in units of its error.
        noise: The standard deviation of a position's error, if it was given or fitted. If that was
            for each axis, it is an array.
        noise_stderr: Its standard error: 0 if it was given.
        model: The model. A pickle leaves out one that cannot be pickled, as with a `lambda`.
    """

    reason: str | None = None
    doubts: tuple[Doubt, ...] = ()
    covariance: np.ndarray | None = None
    method: str | None = None
    chi_square: float | None = None
    model: Model | None = None
    noise: Any = None
    noise_stderr: Any = None

    def _replace(self, **changes: Any) -> "Fit":  # pyright: ignore[reportIncompatibleMethodOverride]
        """A copy with some fields or attributes changed."""
        attributes = {name: changes.pop(name) for name in Fit.__annotations__ if name in changes}
        changed = Fit(*super()._replace(**changes))
        vars(changed).update(vars(self) | attributes)
        return changed

    __replace__ = _replace

    def __copy__(self) -> "Fit":
        return self._replace()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Fit":
        return self._replace(**copy.deepcopy(self._asdict() | vars(self), memo))

    def __repr__(self) -> str:
        doubts = f", doubts={self.doubts!r})" if self.doubts else ")"
        return super().__repr__().removesuffix(")") + doubts

    def __getstate__(self) -> dict[str, Any]:
        try:
            pickle.dumps(self.model)
        except (pickle.PicklingError, AttributeError, TypeError):
            return vars(self) | {"model": None}
        return vars(self)


def mark_as_free(covariance: np.ndarray, is_free: np.ndarray) -> None:
    """Give the parameters that the data do not fix an infinite variance, and no covariance."""
    covariance[is_free | is_free[:, None]] = np.nan
    covariance[is_free, is_free] = np.inf
