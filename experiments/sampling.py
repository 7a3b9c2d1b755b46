"""What even sampling gains, and how often its errors and the claims of `refine` hold."""

import warnings
from pathlib import Path

import numpy as np

from experiments import common
from problems.sampling import CASES, Case

N_PATHS, MANY_PATHS = 2**13, 2**18
WAYS = {"default": {}, "even, extrapolated": {"sampling": "sobol", "extrapolate": True}}


def intervals(case: Case, n_keys: int) -> tuple[float, float, float]:
    """The gain with few paths and with many, and the share of the 95% intervals that hold."""
    n_independent = 2**24 if n_keys > 50 else 2**18
    chain = case.estimate(10**6, n_independent, "independent")
    variance = float(chain.stderr) ** 2 * n_independent
    means, errors = np.array([case.estimate(seed, N_PATHS) for seed in range(n_keys)]).T
    larger = [case.estimate(seed, MANY_PATHS).stderr for seed in range(n_keys // 25)]
    return (
        variance / N_PATHS / means.var(ddof=1),
        variance / MANY_PATHS / float(np.mean(np.square(larger))),
        float(np.mean(np.abs(means - chain.mean) < 1.96 * errors)),
    )


def claims(case: Case, n_keys: int, way: str) -> str:
    """How many results that claim to have converged are within the tolerance."""
    results = [case.refined(seed, **WAYS[way]) for seed in range(n_keys)]
    errors = np.array([abs(r.mean - case.exact) for r in results if r.converged]) / case.tolerance
    return f"{np.sum(errors <= 1)} of {len(errors)}, at worst {errors.max():.2f}"


def run(out: Path, quick: bool) -> None:
    """Count the intervals and the claims that hold, over many keys."""
    warnings.filterwarnings("ignore", "refine will take")
    n_keys, rows = 25 if quick else 200, []
    for name, case in CASES.items():
        rows.append([name, *intervals(case, n_keys), *(claims(case, n_keys, way) for way in WAYS)])
        print(rows[-1], flush=True)
    common.table(["model", "gain, 2^13 paths", "gain, 2^18", "intervals that hold", *WAYS], rows)


if __name__ == "__main__":
    common.main(run)
