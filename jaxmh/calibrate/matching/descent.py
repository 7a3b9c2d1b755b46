"""A fit to a curve by an optax optimiser, for more parameters than the curve could fix.

The gradients come from the longest time steps, which are cheap and least noisy. Several times on
the way, the curve's difference from that of short steps is measured and added to it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmh._support import checks
from jaxmh.calibrate.doubts import Doubt
from jaxmh.calibrate.matching import verdict
from jaxmh.calibrate.matching.gauss_newton import FINER, TOLERATED
from jaxmh.calibrate.matching.runs import OF_UPDATES, SMALLEST_RUN, NoCurveError, Runs, Simulation
from jaxmh.engine.jitting import jit

_CORRECTED_AFTER = (0.4, 0.7)  # These shares of the updates.
_AVERAGED = 0.1  # The result is the mean over this last share of the updates.
_NOISE = 0.15  # Of a correction, in errors of a point.
_MOST_DOUBLINGS = 3  # Of the paths of one update.


def descend(simulation: Simulation, optimiser: Any, n_updates: int, budget: int) -> verdict.Outcome:
    vector, dtype = simulation.vector, jnp.result_type(float)
    pilot = simulation.misfits(vector.first_guess, 0, 1)
    variance = pilot.n_paths * np.mean(np.sum(pilot.scatter**2, axis=0))  # Of one path.
    doublings = np.clip(np.log2(max(1, variance / SMALLEST_RUN)), 0, _MOST_DOUBLINGS)
    n_paths = SMALLEST_RUN << int(doublings)
    start = vector.floats_alone(jnp.asarray(vector.first_guess, dtype))
    theta, as_tree = ravel_pytree(start)

    @jit
    def update(theta: Array, state: Any, key: Array, aim: Array) -> tuple[Array, Any]:
        """The misfit and its slopes have their own keys. One key would also fit the noise."""
        first, second = jax.random.split(key)
        misfit = aim - simulation.estimate(theta, first, n_paths, 1)[0]
        slope = jax.grad(lambda t: -2 * misfit @ simulation.estimate(t, second, n_paths, 1)[0])
        changes, state = optimiser.update(as_tree(slope(theta)), state, as_tree(theta))
        return theta + ravel_pytree(changes)[0], state

    measured = aim = simulation.data.values / simulation.data.errors
    state, last = optimiser.init(start), []
    for n in range(n_updates):
        if n in {int(share * n_updates) for share in _CORRECTED_AFTER}:
            rungs = _ladder(simulation, np.asarray(theta, float), variance, budget)
            aim = measured + rungs[-1].mean - rungs[0].mean
        with checks.trial() as findings:
            theta, state = update(theta, state, simulation.key(OF_UPDATES, n), aim.astype(dtype))
            is_finite = np.isfinite(theta).all()
        if not is_finite:
            raise NoCurveError(
                f"Update {n} made the parameters NaN. Lower the learning rate, and write the model "
                "so that all parameters are valid. " + " ".join(text for text, _ in findings)
            )
        simulation.report(2 * n_paths, 1)
        last += [np.asarray(theta, float)] * (n + 1 >= (1 - _AVERAGED) * n_updates)
    return _judged(simulation, np.mean(last, axis=0), variance, budget)


def _judged(
    simulation: Simulation, theta: np.ndarray, variance: float, budget: int
) -> verdict.Outcome:
    *_, coarse, fine = _ladder(simulation, theta, variance, budget)
    chi_square = max(0.0, float(np.sum(fine.mean**2) - np.sum(fine.scatter**2)))
    causes = "The optimiser needs more updates, the model is wrong, stderr is too small"
    doubts = verdict.poor_fit(chi_square, len(fine.mean), causes) + verdict.of_runs(fine, coarse)
    if (change := _change(fine, coarse)) > TOLERATED:
        message = (
            f"Within the budget, the time step still moves the points by {change:.2g} times their "
            "errors. A larger budget would lessen that."
        )
        doubts.append(Doubt("time_step", message))
    return verdict.Outcome(theta, None, chi_square, doubts)


def _ladder(simulation: Simulation, theta: np.ndarray, variance: float, budget: int) -> list[Runs]:
    """Runs with ever shorter steps, until the curve has settled or the budget is spent."""
    n_paths = min(variance / _NOISE**2, budget / FINER**2)
    rungs = [simulation.misfits(theta, n_paths, fineness) for fineness in (1, FINER)]
    while _change(*rungs[-2:]) > TOLERATED and rungs[0].n_paths * FINER ** len(rungs) <= budget:
        rungs.append(simulation.misfits(theta, n_paths, FINER ** len(rungs)))
    return rungs


def _change(first: Runs, second: Runs) -> float:
    """The root mean square of the difference between two curves, less that of their noise."""
    noise = np.sum(first.scatter**2, axis=0) + np.sum(second.scatter**2, axis=0)
    return float(np.sqrt(max(0, np.mean((first.mean - second.mean) ** 2 - noise))))
