"""The bias and the spread of the three gradient estimators."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxmh
from experiments import common
from problems.models import TRAP, TRAP_GRADIENT, TRAP_PARAMS


def run(out: Path, quick: bool) -> None:
    """The gradient of E X^2 in a smooth trap, against the SDE's."""
    n_paths, rows = 10**5 if quick else 4 * 10**6, []
    for scheme, gradient in [
        *((jaxmh.metropolis, name) for name in ("score", "pathwise", "hybrid")),
        (jaxmh.barker, "hybrid"),
        (jaxmh.adjusted_milstein, "pathwise"),
    ]:
        rows.append([scheme.__name__, gradient])
        for n in (16, 64, 256):
            sizes = {"n_steps": n, "n_paths": n_paths, "gradient": gradient}
            mean, stderr = jaxmh.sensitivity(
                jnp.square, scheme(TRAP, 1 / n), jax.random.key(0), 0.0, TRAP_PARAMS, **sizes
            )
            error = np.abs(mean - TRAP_GRADIENT).max()
            rows[-1].append(f"{error:.2f}, {stderr.max() * np.sqrt(n_paths):.1f}")
    common.table(["scheme", "gradient", "error, spread at 16 steps", "64", "256"], rows)


if __name__ == "__main__":
    common.main(run)
