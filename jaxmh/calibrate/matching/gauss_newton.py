"""Gauss-Newton steps, with more paths and shorter time steps as the parameters settle."""

import numpy as np

from jaxmh.calibrate.matching.directions import Directions
from jaxmh.calibrate.matching.probes import Probe
from jaxmh.calibrate.matching.runs import (
    FEWEST_CURVES,
    FEWEST_SLOPES,
    SMALLEST_RUN,
    Runs,
    Simulation,
)

FINER = 4  # Each rung of the ladder has steps that are so many times shorter.
_FEWEST_PATHS = FEWEST_CURVES * SMALLEST_RUN
LEAST_BUDGET = _FEWEST_PATHS * FINER

# These are in standard errors of a parameter.
TOLERATED = 1 / 3  # By so much the simulation's noise, or its time step, may move one.
_NOISE_ACCEPTED, _NOISE_SOUGHT = 0.25, 0.2  # They are less, since a few runs measure it roughly.
_NOISE_OF_DIFFERENCES = 0.25  # In the runs of those that only guide the search.
NEAR = 1.5  # From here, a last step is taken without a further run.
_STALE = 2.5  # Slopes are taken again after a longer move.

# The share of noise in the score's squared slopes: if they only lead to differences, and if not.
SLOPE_NOISE, _SLOPE_NOISE_ALONE = 0.3, 0.05
_PATHS_FOR_SLOPES = 1 / 256  # The share of the budget that Jacobians may always take.
_FIRST_CAUTION, _LEAST_CAUTION = 0.3, 1e-4  # The damping of a step's first try falls tenfold.
_MOST_GROWTH = 6  # The paths grow by at most this factor from one round to the next.
_MOST_ROUNDS = 60
_MOST_TRIES = 12  # Of one step, each with three times the damping of the last.


def beyond_noise(bias: np.ndarray, its_noise: np.ndarray) -> np.ndarray:
    """A measured bias, less what its own noise adds to its square."""
    return np.sign(bias) * np.sqrt(np.maximum(bias**2 - its_noise**2, 0))


class Search:
    """The state of a fit. After `run`, `theta` is near the best parameters if `has_settled`."""

    def __init__(self, simulation: Simulation, budget: int) -> None:
        self.simulation, self._budget = simulation, budget
        self.theta = self._slopes_at = simulation.vector.first_guess
        self.n_paths: float = _FEWEST_PATHS
        self.fineness = self._slope_fineness = 1
        self._n_slope_paths: float = FEWEST_SLOPES * SMALLEST_RUN
        self._slope_noise, self._caution = SLOPE_NOISE, _FIRST_CAUTION
        self._from_differences: Directions | None = None
        self._differences_at: np.ndarray | None = None
        self.has_settled = self.is_out_of_budget = self._has_refined_in_doubt = False

    def misfits(self, rungs_down: int = 0) -> Runs:
        fineness = self.fineness // FINER**rungs_down
        return self.simulation.misfits(self.theta, self.n_paths, fineness)

    @property
    def directions(self) -> Directions:
        """From differences if there are any yet. Else from the score, at long time steps."""
        sizes = self._n_slope_paths, self._slope_fineness
        return self._from_differences or Directions.of(
            self.simulation.slopes(self._slopes_at, *sizes)
        )

    @property
    def has_differences(self) -> bool:
        return self._from_differences is not None

    def run(self) -> None:
        for _ in range(_MOST_ROUNDS):
            distance, noise = self.directions.distance(self.misfits())
            self.has_settled = distance <= max(NEAR, 3 * noise)
            if not self.has_settled and (self._step() or self._renew_slopes()):
                continue
            if not (self._sharpen_slopes() or self._take_differences() or self._work_harder()):
                return
        self.has_settled = False
        self.fineness = max(self.fineness, FINER)  # The verdict compares two rungs.

    def step_error(self, directions: Directions) -> tuple[np.ndarray, np.ndarray]:
        """What shorter time steps would still take off the misfit, and the noise of its effect.

        The error is taken to fall as the root of dt, unless a third rung shows that it is quicker.
        """
        fine, coarse = self.misfits(), self.misfits(1)
        change, noise, ratio = coarse.mean - fine.mean, directions.noise(fine, coarse), FINER**0.5
        if self.fineness > FINER:
            before = np.linalg.norm(directions.in_errors(self.misfits(2).mean - coarse.mean))
            now = np.linalg.norm(directions.in_errors(change)) + np.linalg.norm(noise)
            ratio = float(np.clip(before / now, ratio, FINER)) if now > 0 else ratio
        return change / (ratio - 1), noise / (ratio - 1)

    def _step(self) -> bool:
        """Move to parameters that fit better with the same keys, if any can be found.

        Damping shortens a step most where the curve says least. The first steps are damped, lest
        they carry a parameter to where it has no effect, and so is each further try.
        """
        directions, here = self.directions, self.misfits().mean
        pull, scaled = here @ directions.shapes, directions.gains * directions.strengths[:, None]
        caution, self._caution = self._caution, self._caution / 10
        for damping in [caution, *(3.0 ** np.arange(_MOST_TRIES) * max(3 * caution, 0.003))]:
            along = np.linalg.solve(np.eye(len(pull)) + damping * scaled.T @ scaled, pull)
            trial = self.theta + directions.gains @ along
            there = self.simulation.misfits_if_valid(trial, self.n_paths, self.fineness)
            foreseen = pull @ pull - np.sum((pull - along) ** 2)
            if there and here @ here - there.mean @ there.mean > foreseen / 4:
                self.theta = trial
                if self._is_far_from(self._slopes_at, directions):
                    self._slopes_at = trial
                return True
            if foreseen < NEAR**2:
                break
        return caution > _LEAST_CAUTION  # What a damped step gains may have been lost in noise.

    def _is_far_from(self, theta: np.ndarray, directions: Directions) -> bool:
        return bool(np.any(np.abs(self.theta - theta) > _STALE * directions.errors))

    def _renew_slopes(self) -> bool:
        """After a step has failed, take the Jacobian here, or else with shorter time steps."""
        if self.has_differences:
            return False
        if self._slopes_at is not self.theta:
            self._slopes_at = self.theta
        elif self._slope_fineness * FINER < self.fineness:
            self._slope_fineness *= FINER
        else:
            return False
        return True

    def _take_differences(self) -> bool:
        """Once the parameters are near, find the valley in which they trade off."""
        directions, last = self.directions, self._differences_at
        noise = np.max(directions.noise(self.misfits()))
        if noise > _STALE / 2 or (last is not None and not self._is_far_from(last, directions)):
            return False
        n_paths = self.misfits().n_paths * (noise / _NOISE_OF_DIFFERENCES) ** 2
        sizes = min(n_paths, self._budget / self.fineness), max(1, self.fineness // FINER)
        here = self.misfits(int(self.fineness > 1)).mean
        found = Probe(self.simulation, self.theta, here, *sizes).refined(directions)[0]
        self._differences_at, self._from_differences = self.theta, found
        self._slope_noise = self._slope_noise if found else _SLOPE_NOISE_ALONE
        return True

    def _sharpen_slopes(self) -> bool:
        """Give the score's Jacobian more paths, if it needs them and may have them."""
        excess, work = self.directions.noise_share / self._slope_noise, self.n_paths * self.fineness
        most = max(_PATHS_FOR_SLOPES * self._budget, work / FINER) / self._slope_fineness
        if self.has_differences or excess <= 1 or self._n_slope_paths >= most:
            return False
        self._n_slope_paths = min(most, self._n_slope_paths * max(2, 1.5 * excess))
        self._differences_at = None
        return True

    def _work_harder(self) -> bool:
        """Take shorter time steps or more paths, if they are needed and the budget allows."""
        if self.fineness == 1:
            return self._refine()
        directions = self.directions
        noise = np.max(directions.noise(self.misfits()))
        left, its_noise = self.step_error(directions)
        bias, is_quiet = directions.in_errors(left), noise <= _NOISE_ACCEPTED
        # Shorter steps cost fourfold. While the runs are noisy, only a clear need calls for them.
        if np.any(np.abs(bias) - (1 if is_quiet else 3) * its_noise > TOLERATED) and self._refine():
            return True
        # A likely need is heeded once. Noise alone may show one on any rung.
        is_likely = is_quiet and np.any(np.abs(beyond_noise(bias, its_noise)) > TOLERATED)
        if is_likely and not self._has_refined_in_doubt:
            self._has_refined_in_doubt = True
            return self._refine()
        return not is_quiet and self._grow((noise / _NOISE_SOUGHT) ** 2)

    def _refine(self) -> bool:
        noise = np.max(self.directions.noise(self.misfits()))
        n_paths = min(self.n_paths, self.misfits().n_paths * (noise / _NOISE_SOUGHT) ** 2)
        if max(n_paths, _FEWEST_PATHS) * self.fineness * FINER > self._budget:
            self.is_out_of_budget = True
            return False
        if self.fineness == FINER:  # The differences so far are from the longest time steps.
            self._differences_at = None
        self.n_paths, self.fineness = max(n_paths, _FEWEST_PATHS), self.fineness * FINER
        return True

    def _grow(self, factor: float) -> bool:
        present = self.misfits().n_paths
        # The smallest leap comes first, so that the runs before the last cost little.
        leaps = np.ceil(np.log(factor) / np.log(_MOST_GROWTH))
        wanted = min(present * factor / _MOST_GROWTH ** (leaps - 1), self._budget / self.fineness)
        if wanted <= present:
            self.is_out_of_budget = True
            return False
        if wanted > 3 * present:  # The runs so far will count for little, so move now.
            self._step()
        self.n_paths = wanted
        return True
