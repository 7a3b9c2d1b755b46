"""Every scheme and estimator returns, and is right, where small matrices go to LAPACK."""

import itertools
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmh._support import lapack
from tests import quick_compiling

WITH_SCORE = ("metropolis", "barker", "mala", "euler_maruyama", "adjusted_milstein")
CASES = {
    **dict.fromkeys(WITH_SCORE, ("value", "score", "pathwise", "hybrid")),
    **dict.fromkeys(("bou_rabee", "milstein", "labolle"), ("value", "pathwise", "hybrid")),
    "own_model": ("value", "simulate", "scan"),
    "own_proposal": ("value",),
}
SECONDS_BEFORE_IT_HANGS = 600  # Twenty times what the slowest scheme needs.


@pytest.mark.exhaustive_after(1)
@pytest.mark.slow
@pytest.mark.parametrize("scheme", CASES)
def test_a_run_in_many_dimensions_returns(scheme):
    """Values have 48 dimensions. Gradients, which cost more, take turns at the others."""
    dims = itertools.islice(itertools.cycle((24, 12, 5)), list(CASES).index(scheme), None)
    cases = [f"{scheme}:{how}:{48 if how == 'value' else next(dims)}" for how in CASES[scheme]]
    command = [sys.executable, Path(__file__).with_name("many_axes.py"), *cases]
    lines = subprocess.check_output(
        command, text=True, timeout=SECONDS_BEFORE_IT_HANGS, env=quick_compiling.environment()
    )
    mean, stderr = np.loadtxt(lines.splitlines(), usecols=(1, 2), ndmin=2).T
    assert len(mean) == len(cases)
    assert np.all(np.abs(mean - 1) < 4 * stderr), lines
    assert np.all(stderr < 0.25), lines  # So a result of 0, or of 2, would fail.


def awkward(matrix, vector):
    """It calls LAPACK in a loop, in a branch, and in rules for derivatives."""
    root = jax.lax.cond(vector[0] > 0, jnp.linalg.cholesky, jnp.tril, matrix @ matrix.T)
    solved = jax.lax.fori_loop(0, 2, lambda _, v: jnp.linalg.solve(root, v), vector)
    return solved.sum() + jnp.linalg.slogdet(matrix)[1] + jnp.linalg.eigvalsh(matrix)[0]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("transform", [lambda f: f, jax.grad, jax.jacfwd], ids=["", "grad", "jvp"])
def test_lapack_gets_small_batches_and_gives_the_same_results(transform):
    rng = np.random.default_rng(0)
    arguments = 4 * np.eye(12) + 0.3 * rng.normal(size=(7, 12, 12)), rng.normal(size=(7, 12))
    plain, guarded = (
        jax.jit(jax.vmap(transform(function)))
        for function in (awkward, lambda *both: lapack.without_deadlock(awkward, *both))
    )
    np.testing.assert_allclose(guarded(*arguments), plain(*arguments), rtol=1e-4, atol=1e-6)

    def hands_over_the_whole_batch(function):
        lines = function.lower(*arguments).as_text().splitlines()
        return any("@lapack" in line and "<7x" in line for line in lines)

    assert hands_over_the_whole_batch(plain)
    assert not hands_over_the_whole_batch(guarded)
