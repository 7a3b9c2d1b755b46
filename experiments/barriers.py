"""Pathwise gradients over a barrier: how many miss the truth, and how many of those are warned of.

The model is `ln rho = tilt x - height (x^2 - 1)^2` with D = 1, from x = 1. The gradient is that of
E x in the tilt.
"""

import itertools
import warnings

import jax
import numpy as np
from scipy.linalg import expm
from scipy.special import exprel

import jaxmh

TILT, DT = 0.2, 0.002


def exact_slope(height: float, time: float) -> float:
    """The gradient by finite volumes (Scharfetter and Gummel) and central differences."""
    x, width = np.linspace(-4, 4, 401, retstep=True)

    def mean(tilt: float) -> float:
        rise = np.diff(np.minimum(height * (x * x - 1) ** 2 - tilt * x, 60))
        rates = np.diag(1 / exprel(rise), 1) + np.diag(1 / exprel(-rise), -1)
        generator = (rates - np.diag(rates.sum(axis=1))) / width**2
        return float(np.interp(1.0, x, expm(generator * time) @ x))

    return (mean(TILT + 0.01) - mean(TILT - 0.01)) / 0.02


def warned_slope(
    height: float, time: float, n_paths: int, key: jax.Array, gradient: str = "pathwise"
) -> tuple[jaxmh.Estimate, bool]:
    """The estimated gradient, and whether it came with the warning of a heavy tail."""
    heights = np.array([height], np.float32)  # A new array in a closure compiles nothing.
    model = jaxmh.Model(
        lambda x, p: 1.0, lambda x, p: p * x - (heights * (x * x - 1)[None] ** 2)[0]
    )
    sizes = {"n_steps": round(time / DT), "n_paths": n_paths, "gradient": gradient}
    with warnings.catch_warnings(record=True, action="always") as caught:
        step = jaxmh.adjusted_milstein(model, DT)
        found = jaxmh.sensitivity(lambda x: x, step, key, 1.0, TILT, **sizes)
    return found, any("rare paths" in str(warning.message) for warning in caught)


def main() -> None:
    print("| barrier (kT) | runs | warned of | over 4 errors off | of those, not warned of |")
    print("| --- | --- | --- | --- | --- |")
    for height in (0.1, 0.25, 0.5, 1, 2, 3, 4, 6):
        rows = []
        for time in (0.5, 2, 20):
            truth = exact_slope(height, time)
            for n_paths, seed in itertools.product((256, 4096), range(4)):
                found, has_warned = warned_slope(height, time, n_paths, jax.random.key(seed))
                is_off = bool(abs(found.mean - truth) > 4 * found.stderr)
                rows.append((has_warned, is_off, is_off and not has_warned))
        print(f"| {height} | {len(rows)} |", *(f"{n} |" for n in np.sum(rows, axis=0)), flush=True)


if __name__ == "__main__":
    main()
