"""The paper's figures and theorems at a quick size."""

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxmh
from experiments.paper import figures, theorems
from problems.models import EXAMPLES

pytestmark = pytest.mark.slow


@pytest.fixture
def ax():
    return Figure().subplots()


def test_first_figure(tmp_path):
    density, diffusivity = figures.equilibrium(tmp_path, quick=True)[0.01]
    exact = np.diff(np.arcsin(density.edges)) / np.pi / 0.1
    assert np.max(np.abs(density.value - exact) / density.stderr) < 4
    assert np.max(np.abs(density.value - 0.5) / density.stderr) > 4
    np.testing.assert_allclose(diffusivity.value[8:12], (1 - density.x[8:12] ** 2) / 2, rtol=0.15)


def test_weak_error_figures(tmp_path):
    results = figures.weak_errors(tmp_path, quick=True)
    for number, column, exact_law in [(1, 1, 0.39488), (3, 0, 1.8305), (4, 0, 0.08935)]:
        study, truth = results[number, "metropolis"], EXAMPLES[number].exact[column]
        assert abs(study.error[1, column] - (exact_law - truth)) < 4 * study.stderr[1, column]
        assert 0.2 < study.order[column] < 0.7
    assert results[3, "euler_maruyama"].order[0] > 0.7


def test_theorem_1(ax):
    bound, entropy, distance = theorems.entropy(ax)
    assert np.all((entropy <= bound) & (distance <= entropy))
    assert entropy[-1] > bound[-1] ** 2 / bound[0] / 10  # Nor does it fall for a wrong reason.


@pytest.mark.filterwarnings("ignore:Only about")  # The steps are long on purpose.
def test_theorem_2(ax):
    curves, floor = theorems.ergodicity(ax, 20_000)
    assert np.all(curves[:, 0] > 0.9)
    assert np.all(curves[:, -1] < 1.7 * floor)  # The noise's own spread is a sixth of it.


def test_theorem_3(ax):
    study = theorems.order(ax, quick=True)
    exact_law = np.log(0.54432 / 0.15283) / np.log(16)  # 0.458, on its way to 1/2.
    assert abs(study.order - exact_law) < 4 * study.order_stderr < 0.15


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_theorem_4(dim):
    for dt in (1 / 16, 1 / 256):
        error, stderr = theorems.one_step(dim, dt, 2 * 10**6)
        assert np.all(error < 3 + 4 * stderr)
    error, stderr = theorems.one_step(dim, 1 / 256, 2 * 10**6, scale=0.5)
    assert np.any(error > 3 + 4 * stderr)


def test_the_lemma():
    # D is at most 3: a Gaussian of variance 6 has the moments 3 * 6^2 and 105 * 6^4.
    for n_steps in (8, 64, 512):
        assert np.all(np.less(theorems.bounded_moments(n_steps, 20_000), (108, 136_080)))


@pytest.mark.parametrize(("number", "closed_form"), [(1, lambda x: -x / 2), (2, jnp.cos), (3, abs)])
def test_derived_drifts(number, closed_form):
    x = jnp.linspace(0.05, 0.9, 9)
    derived = jnp.vectorize(jaxmh.drift(EXAMPLES[number].model))(x)
    np.testing.assert_allclose(derived, closed_form(x), rtol=1e-5)
