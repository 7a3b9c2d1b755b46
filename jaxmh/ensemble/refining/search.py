"""The runs that `refine` makes: it follows the cheapest plan a little way, and then plans anew."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jax.flatten_util import ravel_pytree

from jaxmh._support import checks
from jaxmh.engine.noise import MAX_PATHS
from jaxmh.ensemble.ladder import Ladder
from jaxmh.ensemble.refining.bias import QUARTERING, bias_of, differences
from jaxmh.ensemble.refining.plans import FEWEST_PATHS, MOST_STEPS, Plan, Plans, Run
from jaxmh.ensemble.refining.problem import Problem
from jaxmh.ensemble.sampling import Sampling

LONG_WORK = 3e8  # So many steps take about as long as compiling the walk again.
_MOST_GROWTH = 8  # A forecast is trusted for up to so many times the paths that it rests on.
_SETTLED = 2  # f's deviation is huge in a blow-up. It must change by less than this factor.
_MOST_COMPARED = 4  # An estimate of the bias rests on so many runs at most.
_GREAT_GAIN = 5


class Outcome(NamedTuple):
    run: Run
    bias: np.ndarray
    cost_to_go: float  # The forecast of the steps that the tolerance would still take.


class Search:
    """A search for the sizes that meet a tolerance.

    Attributes:
        findings: What the checks of the last run found.
        gain: How many times less variance even sampling has, if the search has used both kinds.
    """

    def __init__(
        self, ladder: Ladder, problem: Problem, sampling: Sampling, extrapolate: bool
    ) -> None:
        self._ladder, self._problem = ladder, problem
        self._shows_schedule = functools.cache(problem.shows_schedule)
        self._sampling: Sampling = sampling
        self._study_sampling: Sampling = sampling
        self._runs: dict[Sampling, dict[int, Run]] = {"independent": {}, "sobol": {}}
        # f's deviation in each run's first paths. With even sampling, more paths would lower it,
        # which would look like the end of a blow-up.
        self._deviations: dict[tuple[Sampling, int], float] = {}
        self._extrapolates, self._first_sound, self._has_advised = extrapolate, 0, False
        self.spent, self.gain, self.findings = 0, math.nan, list[checks.Finding]()
        self.shaped: Any = None  # It gives a flat array the shape and the type of f's result.

    def until(self, tolerance: float, budget: float, fewest: int) -> Outcome:
        """Search, from runs of `fewest` steps on, until the tolerance or the budget is reached."""
        last = self._add(self._sampling, fewest, FEWEST_PATHS)
        while True:
            study, left = self._study(), budget - self.spent
            if not self._is_settled(study):
                n_steps = QUARTERING * max(self._runs[self._study_sampling])
                # A mean that is NaN is worth mending only if three sound runs can follow.
                ahead = 1 if np.isfinite(last.mean).all() else 1 + QUARTERING + QUARTERING**2
                if ahead * n_steps * FEWEST_PATHS > left or n_steps > MOST_STEPS:
                    return Outcome(last, np.full_like(last.mean, np.inf), math.inf)
                run = self._add(self._study_sampling, n_steps, FEWEST_PATHS)
                last = run if self._study_sampling == self._sampling else last
                continue
            answers = None if self._extrapolates else self._runs[self._sampling]
            plan, cost = Plans(study, answers, self._problem.order).cheapest(tolerance, left)
            if cost > min(LONG_WORK, left) and self._turns_even(study, left):
                continue
            if plan.cost == 0:
                return Outcome(*self._answer_and_bias(plan, study), cost)
            self._follow(plan, study)

    def _study(self) -> list[Run]:
        """The runs that show the bias: those since the last that was not sound."""
        runs, study = self._runs[self._study_sampling], []
        n_steps = max(runs)
        while n_steps in runs and n_steps >= self._first_sound:
            study, n_steps = [runs[n_steps], *study], n_steps // QUARTERING
        return study

    def _is_settled(self, study: list[Run]) -> bool:
        """Whether there are three runs that follow any schedule, and two past any blow-up."""
        if len(study) < 3 or not self._shows_schedule(study[-1].n_steps):
            return False
        before, last = (self._deviations[self._study_sampling, run.n_steps] for run in study[-2:])
        return 1 / _SETTLED <= last / before <= _SETTLED

    def _turns_even(self, study: list[Run], left: float) -> bool:
        """Before long work, go on studying the bias with even sampling, whatever the answer's."""
        repeated = [run.n_steps for run in study[-_MOST_COMPARED:]]
        if self._runs["sobol"] or not self._problem.can_be_even:
            return False
        if 2 * sum(repeated) * FEWEST_PATHS > left:
            return False
        # The runs of an extrapolation are its answer, so they keep the user's sampling. One even
        # run then only measures the gain.
        if not self._extrapolates:
            self._study_sampling = "sobol"
        repeated = repeated[-1:] if self._extrapolates else repeated
        runs = [self._add("sobol", n_steps, FEWEST_PATHS) for n_steps in repeated]
        self.gain = (study[-1].deviation / runs[-1].deviation) ** 2
        return True

    def _follow(self, plan: Plan, study: list[Run]) -> None:
        """Take the plan's first step: one finer run, or more paths for the study or the answer."""
        if self._extrapolates:
            self._advise(plan)
        if max(plan.study) > study[-1].n_steps:
            self._add(self._study_sampling, QUARTERING * study[-1].n_steps, FEWEST_PATHS)
        elif growing := [run for run in study if plan.study[run.n_steps] > run.n_paths]:
            for run in growing:
                self._grow(self._study_sampling, run.n_steps, plan.study[run.n_steps])
        else:
            assert plan.n_steps is not None
            self._advise(plan)
            self._grow(self._sampling, plan.n_steps, plan.n_paths)

    def _advise(self, plan: Plan) -> None:
        if plan.cost > LONG_WORK and self.gain > _GREAT_GAIN and not self._has_advised:
            self._has_advised = True
            checks.warn(
                f'refine will take about {plan.cost:.0e} more steps. With sampling="sobol" it '
                f"would need far fewer: here that has about {float(f'{self.gain:.1g}'):g} times "
                "less variance.",
                UserWarning,
            )

    def _grow(self, sampling: Sampling, n_steps: int, wanted: int) -> None:
        has = run.n_paths if (run := self._runs[sampling].get(n_steps)) else 0
        most = min(_MOST_GROWTH * max(has, FEWEST_PATHS), MAX_PATHS)
        self._add(sampling, n_steps, min(wanted - has, most))

    def _add(self, sampling: Sampling, n_steps: int, n_paths: int) -> Run:
        """Run more paths, and pool them with those that had the same step and sampling."""
        before = self._runs[sampling].get(n_steps)
        repeat = sum(runs[n_steps].n_paths for runs in self._runs.values() if n_steps in runs)
        with checks.trial() as self.findings:
            found = self._ladder.run(n_steps, n_paths, repeat % 2**32, sampling=sampling)
        self.spent += n_steps * n_paths
        (mean, shaped), stderr = ravel_pytree(found.mean), ravel_pytree(found.stderr)[0]
        self.shaped = lambda flat: shaped(flat.astype(mean.dtype))
        run = Run(n_steps, n_paths, np.asarray(mean, float), np.asarray(stderr, float))
        self._deviations.setdefault((sampling, n_steps), run.deviation)
        self._runs[sampling][n_steps] = run = before.pooled_with(run) if before else run
        # Paths that are stuck, or blow up, agree with each other and mean nothing.
        is_doubted = any(kind is checks.AccuracyWarning for _, kind in self.findings)
        if is_doubted or not np.isfinite([run.mean, run.stderr]).all():
            self._first_sound = max(self._first_sound, n_steps + 1)
            self._study_sampling = self._sampling
        return run

    def _answer_and_bias(self, plan: Plan, study: list[Run]) -> tuple[Run, np.ndarray]:
        means = np.array([run.mean for run in study])
        noises = np.array([run.noise for run in study])
        if plan.n_steps is None:
            stderr = np.sqrt(plan.weights**2 @ np.square([run.stderr for run in study]))
            run = study[-1]._replace(mean=plan.weights @ means, stderr=stderr)
        else:
            run = self._runs[self._sampling][plan.n_steps]
        weights = differences(plan.weights, plan.limit)
        return run, bias_of(plan.limit, weights @ means, np.sqrt(weights**2 @ noises**2))
