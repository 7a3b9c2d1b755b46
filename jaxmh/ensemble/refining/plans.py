"""What to run next: the cheapest of many plans that are forecast to meet a tolerance.

A plan may add finer runs and more paths to the study of the bias. It ends on an answer, which is
either an estimate at dt = 0, or one run with as many paths as the bias leaves room for.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxmh.ensemble.refining.bias import QUARTERING, Limit, bias_of, differences, fall_of, limits_of

FEWEST_PATHS = 2**15  # Those of any one call. From here on, all sizes share their compiled code.
MOST_STEPS = 2**30
N_ERRORS = 3  # The claim is that the bias and so many standard errors are within the tolerance.
_AIM = 0.99  # A forecast aims at this share of the tolerance, so as not to miss it by a hair.
_EFFORTS = np.sqrt(2) ** np.arange(-2, 44)  # The factors by which a plan may enlarge the study.
_N_ANSWERS = 3  # The study is enlarged only for an answer among so many of its finest runs.
_BY_CHANCE = 1.5  # A forecast takes so many times the expected noise of a change for noise.
_LOOSER = 1.15  # If no plan fits the budget, the tolerance is raised by this factor until one does.


class Run(NamedTuple):
    """All the paths so far with one time step. The arrays have an entry for each number of f."""

    n_steps: int
    n_paths: int
    mean: np.ndarray
    stderr: np.ndarray

    @property
    def noise(self) -> np.ndarray:
        """The standard error. An f that never varied may be an event with a chance below 3 / n."""
        return self.stderr if self.stderr.any() else np.full_like(self.stderr, 1 / self.n_paths)

    @property
    def deviation(self) -> float:
        """The largest standard error, scaled to one path."""
        return float(self.noise.max()) * self.n_paths**0.5

    def pooled_with(self, other: "Run") -> "Run":
        n_paths = self.n_paths + other.n_paths
        own, added = self.n_paths / n_paths, other.n_paths / n_paths
        stderr = np.hypot(own * self.stderr, added * other.stderr)
        return Run(self.n_steps, n_paths, own * self.mean + added * other.mean, stderr)


class Plan(NamedTuple):
    cost: float  # The steps that are yet to be taken.
    error: float  # The bias and three standard errors of the answer, as it stands.
    study: dict[int, int]  # The paths that the study should have, for each number of steps.
    limit: Limit
    weights: np.ndarray  # Those of the answer, over the runs of the study.
    n_steps: int | None  # Those of the answer, if it is one run.
    n_paths: int


class _Family(NamedTuple):
    """Plans that differ only in the effort that they put into the study, along the first axis."""

    steps: np.ndarray
    paths: np.ndarray
    costs: np.ndarray
    limit: Limit
    weights: np.ndarray
    errors: np.ndarray  # The part of the answer's error that no further paths of it would lower.
    answer: Run | None
    answer_paths: np.ndarray  # Those that the answer has once the study is made.

    def cheapest(self, tolerance: float) -> Plan:
        is_forecast = self.costs > 0
        wanted, has = self.answer_paths, self.answer_paths
        with np.errstate(divide="ignore"):
            noise = N_ERRORS * self.answer.deviation / np.sqrt(has) if self.answer else 0
        is_met = self.errors + noise <= tolerance * np.where(is_forecast, _AIM, 1)
        costs = np.where(is_met, self.costs, np.inf)
        if self.answer is not None:
            room = np.maximum(_AIM * tolerance - self.errors, 1e-9 * tolerance)
            needed = np.maximum((N_ERRORS * self.answer.deviation / room) ** 2, has + FEWEST_PATHS)
            wanted = np.where(is_met, has, needed)
            costs = self.costs + self.answer.n_steps * (wanted - has)
        i = int(np.argmin(costs))
        study = dict(zip(self.steps.tolist(), map(int, self.paths[i]), strict=True))
        sizes = self.answer and self.answer.n_steps, int(wanted[i])
        error = float((self.errors + noise)[i])
        return Plan(float(costs[i]), error, study, self.limit, self.weights, *sizes)


class Plans:
    """All plans that follow on from a study.

    Args:
        study: Three or more sound runs, coarsest first, that each quarter the step.
        answers: The runs that may be the answer, by their number of steps: those of the study, or
            others with another sampling. If it is None, the answer is an estimate at dt = 0.
        order: The power of dt with which the error may fall.
    """

    def __init__(self, study: Sequence[Run], answers: dict[int, Run] | None, order: float) -> None:
        self._study, self._answers = study, answers
        self._means = np.array([run.mean for run in study])
        self._noises = np.array([run.noise for run in study])
        self._limits = limits_of(order, self._means, self._noises)
        # The largest of so many numbers is off by about this many standard errors.
        self._luck = math.sqrt(1 + math.log(study[-1].mean.size))
        self._shares_runs = answers is not None and answers.get(study[-1].n_steps) is study[-1]

    def cheapest(self, tolerance: float, budget: float) -> tuple[Plan, float]:
        """The best plan within the budget, and the cost of one that meets the tolerance.

        If that cost is too high, the plan is for as small an error as the budget allows.
        """
        families, costs = list(self._families(budget)), []
        while True:
            plans = [family.cheapest(tolerance) for family in families]
            best = min(plans, key=lambda plan: (plan.cost, plan.error))
            costs.append(best.cost)
            if best.cost <= budget:
                return best, costs[0]
            tolerance *= _LOOSER

    def _families(self, budget: float) -> Iterator[_Family]:
        for n_finer in itertools.count():
            finest = self._study[-1].n_steps * QUARTERING**n_finer
            if n_finer and (finest * FEWEST_PATHS > budget or finest > MOST_STEPS):
                return
            n_runs, is_single = len(self._study) + n_finer, self._answers is not None
            for limit in (each for each in self._limits if each.n_runs <= n_runs):
                answers = np.eye(n_runs)[::-1] if is_single else limit.answers(n_runs)
                for i, answer in enumerate(answers):
                    if i < _N_ANSWERS:
                        yield self._family(limit, answer, is_enlarged=True)
                    if not n_finer:  # So there is always a plan that costs nothing.
                        yield self._family(limit, answer, is_enlarged=False)

    def _family(self, limit: Limit, answer: np.ndarray, is_enlarged: bool) -> _Family:
        """The plans whose answer has these weights, over the study's runs and any finer ones."""
        finest, n_finer = self._study[-1], len(answer) - len(self._study)
        finer = [finest.n_steps * QUARTERING**k for k in range(1, 1 + n_finer)]
        runs = [*self._study, *(finest._replace(n_steps=n_steps) for n_steps in finer)]
        steps, sizes = np.array([(run.n_steps, run.n_paths) for run in runs]).T
        has, weights = np.where(steps <= finest.n_steps, sizes, 0), differences(answer, limit)
        paths = has[None].astype(float)
        if is_enlarged:
            own = limit.combinations(len(runs))[0] if self._answers is not None else answer
            sway = abs(own) + abs(weights[0]) + abs(weights[1:]).sum(axis=0) / limit.fastest_fall
            paths = _enlarged(runs, has, sway)
        variances = (sizes / paths)[..., None] * np.square([run.noise for run in runs])
        noises = np.moveaxis(np.sqrt(weights**2 @ variances), 1, 0)
        if is_enlarged:
            likely = self._likely_differences(limit, weights[0])[:, None]
            values = np.copysign(np.hypot(likely, self._luck * noises), likely)
        else:
            values = (weights @ self._means)[:, None]
        bias = bias_of(limit, values, noises).max(axis=-1)
        shared = steps, paths, (paths - has) @ steps, limit, answer
        if self._answers is None:
            stderr = np.sqrt(answer**2 @ variances).max(axis=-1)
            return _Family(*shared, bias + N_ERRORS * stderr, None, paths[:, -1])
        run = runs[int(np.argmax(answer))]
        if self._shares_runs:
            return _Family(*shared, bias, run, paths @ answer)
        like = self._answers.get(run.n_steps) or self._answers[max(self._answers)]
        has_paths = np.full(len(paths), like.n_paths if run.n_steps in self._answers else 0)
        return _Family(*shared, bias, like._replace(n_steps=run.n_steps), has_paths)

    def _likely_differences(self, limit: Limit, gap: np.ndarray) -> np.ndarray:
        """What `differences` would be with no noise. Finer runs continue the limit's changes."""
        n_seen, (*coarser, finest) = len(self._study), limit.weights
        estimates = limit.estimates(n_seen)
        of_changes = np.diff(estimates, axis=0)
        changes = list(self._without_noise(of_changes @ self._means, of_changes))
        fall = fall_of(abs(changes[-1]), abs(changes[-2:][0]), limit.fastest_fall)
        means, estimate = self._means, estimates[-1] @ self._means
        for _ in range(len(gap) - n_seen):
            changes.append(changes[-1] / fall)
            estimate = estimate + changes[-1]
            mean = (estimate - np.array(coarser) @ means[len(means) - len(coarser) :]) / finest
            means = np.vstack([means, mean])
        return np.array([self._without_noise(gap @ means, gap[:n_seen]), changes[-1], changes[-2]])

    def _without_noise(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Weighted sums of the runs: 0 if they may be noise, and nearly unchanged far above it."""
        variances = weights**2 @ self._noises**2
        chance = (_BY_CHANCE * self._luck) ** 2 * variances
        is_shown = values**2 > chance
        return is_shown * (values - chance / np.where(is_shown, values, 1))


def _enlarged(runs: Sequence[Run], has: np.ndarray, sway: np.ndarray) -> np.ndarray:
    """Rows of ever more paths for the runs, which each have so much sway over the error.

    The cheapest sizes for a given variance of a weighted sum are in proportion to each run's weight
    and deviation, over the root of its cost.
    """
    shares = sway * [run.deviation / run.n_steps**0.5 for run in runs]
    least = min(run.n_paths / share for run, share in zip(runs, shares, strict=True) if share)
    paths = np.outer(_EFFORTS, least * shares)
    paths = np.where((paths > has) | (has == 0), np.maximum(paths, has + FEWEST_PATHS), has)
    return np.ceil(paths[np.any(paths > has, axis=1)])
