"""What must hold for any input. The examples are drawn from a fixed seed."""

import contextlib
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxmh
from jaxmh import Box, Model, calibrate, io
from jaxmh.domain import fold
from jaxmh.engine import backend
from jaxmh.step.acceptance import hastings_ratio
from tests.io.test_tracks import CLEAN, COUNTS
from tests.sampling import KEY
from tests.strategies import floats


def tensor(x, p):
    root = p[:4].reshape(2, 2) + p[4] * jnp.outer(x, x) + jnp.where(x[0] > p[5], 1.0, 0.0)
    return root @ root.T + 0.3 * jnp.eye(2)


def log_density(x, p):
    return p[6] * x[0] * x[1] + jnp.where(x[1] > p[7], 1.0, 0.0)


@jax.jit(static_argnums=0)
def there_and_back(scheme, p, upper, x, z):
    box = Box(jnp.zeros(2), upper, periodic=[False, True])
    step = scheme(Model(tensor, log_density, box, anisotropy="full"), 0.3)
    proposal, medium = step.transition.proposal, step.transition.medium(p)
    here = proposal.site(medium, x)
    delta = proposal.propose(medium, here, z)
    y, sign = fold(box, x + delta)
    there = proposal.site(medium, y)
    z_back = proposal.invert(medium, there, -sign * delta)
    there_and_back = proposal.reverse(medium, here, there, z, delta, sign)
    forth = proposal.acceptance(hastings_ratio(here, there, z, *there_and_back))
    back_and_there = proposal.reverse(medium, there, here, z_back, -sign * delta, sign)
    ratio = hastings_ratio(there, here, z_back, *back_and_there)
    back = proposal.acceptance(ratio)
    ends = [(log_density(a, p), tensor(a, p), jaxmh.drift(step.model)(a, p)) for a in (x, y)]
    return (forth, back), (delta, -sign * delta), ends, fold(box, y - sign * delta)[0]


@pytest.mark.parametrize(
    ("scheme", "variance", "drifts"),
    [(jaxmh.metropolis, 2, 0), (jaxmh.barker, 4, 0), (jaxmh.mala, 2, 1)],
)
@given(floats(-1, 1, 8), floats(0.2, 2, 2), floats(0.01, 0.99, 2), floats(-2, 2, 2))
def test_detailed_balance(scheme, variance, drifts, p, upper, share, z):
    with jax.enable_x64(True):
        *sides, home = jax.device_get(there_and_back(scheme, p, upper, share * upper, z))
    np.testing.assert_allclose(home, share * upper, atol=1e-9)
    fluxes = [
        np.exp(log_rho)
        * alpha
        * stats.multivariate_normal(drifts * 0.3 * a, variance * 0.3 * d).pdf(move)
        for alpha, move, (log_rho, d, a) in zip(*sides, strict=True)
    ]
    np.testing.assert_allclose(*fluxes, rtol=1e-8, atol=1e-15)


@given(floats(-100, 100), floats(0.01, 100), floats(-1000, 1000), st.booleans())
def test_folding(low, width, x, periodic):
    with jax.enable_x64(True):
        y, sign = fold(Box(low, low + width, periodic), jnp.asarray(x))
        turns = float((sign * (y - low) - (x - low)) / (width * (2 - periodic)))
        assert low <= float(y) <= low + width
    assert turns == pytest.approx(round(turns), abs=1e-6)


@given(floats(0.01, 10, 5), floats(-1e3, 1e3, 5), floats(-60, 60, 20), st.booleans())
def test_interpolation_stays_between_its_neighbours(gaps, values, x, falling):
    grid, order = np.cumsum(gaps), slice(None, None, -1 if falling else 1)
    grid, values, x = (a.astype(np.float32) for a in (grid, values, x))
    result = np.asarray(jaxmh.fields.interpolate(x, grid[order], values[order]))
    above = np.searchsorted(grid, x)
    neighbours = values[np.clip([above - 1, above], 0, 4)]
    assert np.all((neighbours.min(0) <= result) & (result <= neighbours.max(0)))
    np.testing.assert_allclose(
        result, np.interp(x, grid, values), atol=1e-3 * np.ptp(values) + 1e-4
    )


@pytest.mark.slow_after_first
@pytest.mark.parametrize("scheme", [jaxmh.metropolis, jaxmh.adjusted_milstein])
@settings(max_examples=15)
@given(floats(-9, 9), floats(-9, 9))
def test_units_change_nothing(scheme, length_power, time_power):
    def run(length, time):
        model = Model(
            lambda x, p: p[1] * (1 + (x / p[0]) ** 2), lambda x, p: -x / p[0], Box(0, 2 * length)
        )
        params = np.array([length, length**2 / time])
        step, sizes = scheme(model, 0.02 * time), {"n_steps": 5, "n_paths": 200}
        x = jaxmh.simulate(step, KEY, length, params, **sizes).x
        return np.append(x / length, jaxmh.analysis.permeability(model, params) * time / length)

    np.testing.assert_allclose(run(10**length_power, 10**time_power), run(1, 1), 1e-4, 1e-5)


@pytest.mark.slow
@pytest.mark.optimised
@settings(max_examples=4)
@given(st.integers(1, 70), st.integers(1, 5), st.integers(1, 3))
def test_blocking_changes_nothing(block, window, threads):
    def ends():
        step = jaxmh.metropolis(Model(lambda x, p: 1 + x * x), 0.05)
        return jaxmh.simulate(step, KEY, 0.0, n_steps=11, n_paths=67).x

    usual = ends()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            backend, "plan", lambda *_, **__: backend.Plan(block, window, 2, threads, "cpu")
        )
        np.testing.assert_array_equal(ends(), usual)


@contextlib.contextmanager
def scratch():
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder, "file")


@given(floats(0.01, 9, 4), floats(-9, 9, (4, 4)), floats(-30, 30), st.booleans())
def test_a_written_profile_reads_back(gaps, columns, power, periodic):
    x = np.cumsum(gaps) * 10**power
    profile = calibrate.Profile(
        x=x,
        diffusivity=10 ** (columns[0] + power),
        free_energy=columns[1],
        period=x[-1] if periodic else None,
        diffusivity_stderr=np.where(columns[2] > 0, columns[2], np.inf),
        free_energy_stderr=np.abs(columns[3]),
    )
    with scratch() as path:
        io.write_profile(path, profile)
        np.testing.assert_equal(vars(io.read_profile(path)), vars(profile))


SAMPLES = [
    CLEAN,
    COUNTS,
    "# period: 9\nz,D,F (kT)\n0,1,2\n1,2,3\n2,1,0\n",
    "#! FIELDS time x\n#! SET min_x -pi\n#! SET max_x pi\n0 1\n1 2\n#! FIELDS time x\n2 1\n3 2\n",
    "# step x v\n0 1.5 ( 1 , 2 )\n1 2.5 ( 3 , 4 )\n",
    '@ xaxis label "Time"\n@ s0 legend "x"\n0 1\n1 2\n',
    "particle,frame,x\n1,1,0.5\n2,0,1.5\n1,0,2.5\n",
]
PIECES = [
    b"",
    b"\n",
    b",",
    b";",
    b" ",
    b"\t",
    b'"',
    b"#",
    b"(",
    b"-",
    b"e9",
    b"nan",
    b"\xff",
    b"\0",
]
EDITS = st.tuples(
    st.integers(0, 200), st.integers(0, 12), st.sampled_from(PIECES) | st.binary(max_size=4)
)


@settings(max_examples=400)
@given(st.sampled_from(SAMPLES), st.lists(EDITS, max_size=4))
def test_a_damaged_file_gives_a_result_or_an_error_that_names_it(sample, edits):
    content = sample.encode()
    for where, cut, piece in edits:
        where %= len(content) + 1
        content = content[:where] + piece + content[where + cut :]
    readers = io.read_profile, io.read_counts, lambda path: io.read_tracks(path, column="x", dt=1)
    with scratch() as path, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        path.write_bytes(content)
        for read in readers:
            try:
                message = str(path) if read(path) else "no result"
            except ValueError as error:
                message = str(error)
            assert message.startswith(str(path)), message


def test_importing_is_light():
    code = """
import sys, jax
before = dict(jax.config.values)
from jaxmh import *
assert before == jax.config.values
assert not {"matplotlib", "pandas", "optax", "scipy.sparse", "tqdm"} & set(sys.modules)
import jaxmh
assert jaxmh.io.read_profile and "plot" in dir(jaxmh) and "io" not in globals()
"""
    subprocess.run([sys.executable, "-c", code], check=True)
