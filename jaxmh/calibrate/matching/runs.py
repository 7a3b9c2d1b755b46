"""A user's `predict`, run with many keys, as misfits in units of the measurement's errors."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmh._support import checks
from jaxmh._support.layout import reads_as_array
from jaxmh.calibrate.bases.vector import ParameterVector
from jaxmh.engine import noise

# The paths of one run are this times a power of two, so that few sizes are ever compiled.
SMALLEST_RUN = 2**12
FEWEST_CURVES, FEWEST_SLOPES = 8, 4  # So many runs with different keys show the noise.
_MOST_RUNS = 32
# Each kind of run gets keys of its own, so that their noises are independent.
_OF_CURVES, _OF_SLOPES, OF_UPDATES = range(3)


class NoCurveError(ValueError):
    """`predict` has no finite result for some parameters."""


class Measurement:
    """The measured points in a row, and their errors."""

    def __init__(self, measured: Any, stderr: Any) -> None:
        leaves, self._structure = jax.tree.flatten(measured, is_leaf=reads_as_array)
        arrays = [checks.real("measured", leaf) for leaf in leaves]
        self._shapes = [array.shape for array in arrays]
        errors, structure = jax.tree.flatten(stderr, is_leaf=reads_as_array)
        errors = [checks.real("stderr", leaf) for leaf in errors]
        if structure.num_nodes == 1 and errors:
            errors *= len(arrays)
        elif structure != self._structure:
            raise ValueError(
                f"stderr must be a number, or shaped like measured, not {stderr!r}. If you have no "
                "errors, estimate them from repeats of the measurement."
            )
        try:
            errors = list(map(np.broadcast_to, errors, self._shapes))
        except ValueError:
            raise ValueError(
                f"stderr has shapes {[each.shape for each in errors]}, but measured has "
                f"{self._shapes}."
            ) from None
        values, errors = (np.concatenate([[], *map(np.ravel, own)]) for own in (arrays, errors))
        if not np.all(errors > 0):
            raise ValueError(
                f"stderr must be positive, but holds {errors[~(errors > 0)][0]}. To leave a point "
                "out, such as one that is 1 by definition, give it an error of inf."
            )
        self._counts = np.flatnonzero(errors < np.inf)
        self.values, self.errors = values[self._counts], errors[self._counts]
        if not (len(self.values) and np.isfinite(self.values).all()):
            raise ValueError(
                "measured must hold finite points. To leave one out, give it an error of inf."
            )

    def scaled(self, name: str, curve: Any) -> Array:
        """A part of what `predict` has returned, in a row and in units of the errors."""
        leaves, structure = jax.tree.flatten(curve, is_leaf=reads_as_array)
        arrays = list(map(jnp.asarray, leaves))
        if structure != self._structure or [each.shape for each in arrays] != self._shapes:
            raise ValueError(
                f"The {name} from predict has the shapes "
                f"{structure.unflatten(each.shape for each in arrays)}, but measured has "
                f"{self._structure.unflatten(self._shapes)}. With save_every, the first row is "
                "time 0."
            )
        row = jnp.concatenate([each.ravel() for each in arrays])[self._counts]
        return row / self.errors.astype(row.dtype)


@dataclasses.dataclass
class Runs:
    """The results of equal runs that differ in their keys alone."""

    size: int  # The paths of each.
    results: list[np.ndarray] = dataclasses.field(default_factory=list)
    findings: list[checks.Finding] = dataclasses.field(default_factory=list)  # Of the first.

    @property
    def n_paths(self) -> int:
        return self.size * len(self.results)

    @property
    def mean(self) -> np.ndarray:
        return np.mean(self.results, axis=0)

    @property
    def scatter(self) -> np.ndarray:
        """Deviations from the mean, whose outer products sum to the mean's covariance."""
        n = len(self.results)
        return (np.array(self.results) - self.mean) / np.sqrt(n * (n - 1))

    def in_groups(self) -> np.ndarray:
        """The results as if there were the fewest runs, with the same mean."""
        means = [np.mean(each, axis=0) for each in np.array_split(self.results, FEWEST_CURVES)]
        return means - np.mean(means, axis=0) + self.mean


class Simulation:
    """`predict` as a function of `theta`. It remembers its runs, and adds to them if asked to."""

    def __init__(
        self, predict: Any, vector: ParameterVector, data: Measurement, key: Any, bar: Any
    ) -> None:
        self._predict = checks.function("predict", predict, "params", "key", "n_paths", "fineness")
        self.vector, self.data, self._bar = vector, data, bar
        self._key = jax.random.wrap_key_data(noise.key_words(key), impl="threefry2x32")
        self._runs: dict[Any, Runs] = {}

    def key(self, *numbers: int) -> Array:
        """A key of its own for each tuple of numbers."""
        return jax.random.fold_in(self.key(*numbers[:-1]), numbers[-1]) if numbers else self._key

    def report(self, n_paths: int, fineness: int) -> None:
        self._bar.set_postfix(fineness=fineness, refresh=False)
        self._bar.update(n_paths)

    def check_first_guess(self) -> None:
        """Raise if `predict` fails there, or if repeated keys would not show its noise."""
        theta = self.vector.first_guess
        if np.ptp(self.misfits(theta, 0, 1).results, axis=0).any():
            return
        with checks.trial():
            if np.any(self.estimate(theta, self._key, SMALLEST_RUN, 1)[1] > 0):
                raise ValueError(
                    "predict returns the same curve for every key, so its noise cannot be "
                    "measured. Pass its argument key on to jaxmh.expectation."
                )

    def estimate(self, theta: Any, key: Array, n_paths: int, fineness: int) -> tuple[Array, Array]:
        """One run's curve and its errors, both in units of the measurement's errors."""
        params = self.vector.params(jnp.asarray(theta, jnp.result_type(float)))
        result = self._predict(params, key, n_paths, fineness)
        if not (isinstance(result, tuple) and hasattr(result, "stderr")):
            raise TypeError(
                "predict must return a jaxmh.Estimate, as jaxmh.expectation does, and not its mean "
                f"alone. It returned a {type(result).__name__}."
            )
        result: Any = result
        return self.data.scaled("mean", result.mean), self.data.scaled("stderr", result.stderr)

    def misfits(self, theta: np.ndarray, n_paths: float, fineness: int) -> Runs:
        """The measurement less the curve, from so many paths in all, or more."""

        def misfit(key: Array, size: int) -> np.ndarray:
            curve = np.asarray(self.estimate(theta, key, size, fineness)[0], float)
            return self.data.values / self.data.errors - curve

        return self._repeated(misfit, (_OF_CURVES, theta.tobytes(), fineness), n_paths)

    def misfits_if_valid(self, theta: np.ndarray, n_paths: float, fineness: int) -> Runs | None:
        """The same for parameters of the fit's own choosing, which the model may refuse."""
        try:
            return self.misfits(theta, n_paths, fineness)
        except ValueError:
            return None

    def slopes(self, theta: np.ndarray, n_paths: float, fineness: int) -> Runs:
        """The curve's Jacobian, with a row for each point."""

        def jacobian(key: Array, size: int) -> np.ndarray:
            slopes = jax.jacfwd(lambda theta: self.estimate(theta, key, size, fineness)[0])
            return np.asarray(slopes(jnp.asarray(theta, jnp.result_type(float))), float)

        return self._repeated(jacobian, (_OF_SLOPES, theta.tobytes(), fineness), n_paths)

    def _repeated(
        self, run: Callable[[Array, int], np.ndarray], name: tuple[int, bytes, int], n_paths: float
    ) -> Runs:
        kind, theta, fineness = name
        fewest = FEWEST_SLOPES if kind == _OF_SLOPES else FEWEST_CURVES
        runs = self._runs.get(name)
        if runs is None or n_paths > _MOST_RUNS * runs.size:
            doublings = int(np.log2(max(1, n_paths / (fewest * SMALLEST_RUN))))
            runs = self._runs[name] = Runs(SMALLEST_RUN << doublings)
        while len(runs.results) < fewest or runs.n_paths < n_paths:
            with checks.trial(repeats_another=bool(runs.results)) as findings:
                result = run(self.key(kind, len(runs.results)), runs.size)
            if not np.isfinite(result).all():
                raise NoCurveError(
                    f"The {'derivative' if kind == _OF_SLOPES else 'mean'} of predict is not "
                    f"finite at {self.vector.params(np.frombuffer(theta))}. "
                    + " ".join(message for message, _ in findings)
                )
            runs.findings = runs.findings if runs.results else findings
            runs.results.append(result)
            self.report(runs.size, fineness)
        return runs
