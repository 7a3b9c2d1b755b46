"""What every scheme must show. A new scheme is one more row in `SCHEMES`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmh
from jaxmh import Box, Model, analysis
from tests.sampling import KEY, fits, misses, piecewise_sample, sample_misses

pytestmark = pytest.mark.filterwarnings(
    "ignore:Only about", "ignore:.* too long for the box", "ignore:.* to another process"
)


class Row(NamedTuple):
    scheme: Any
    exact_rho: bool
    orders: dict[str, float]  # On each kind of model that it claims.
    anisotropy: str | None = None  # The most general one.


JUMPS = {"D jumps": 0.5, "both jump": 0.5}
SCHEMES = {
    "metropolis": Row(jaxmh.metropolis, True, {"smooth": 0.5, **JUMPS}, "full"),
    "barker": Row(jaxmh.barker, True, {"smooth": 1, **JUMPS}, "full"),
    "adjusted_milstein": Row(jaxmh.adjusted_milstein, True, {"smooth": 1, **JUMPS}, "full"),
    "mala": Row(jaxmh.mala, True, {"smooth": 0.5, **JUMPS}, "full"),
    "bou_rabee": Row(jaxmh.bou_rabee, True, {"smooth": 0.5, **JUMPS}, "full"),
    "skew": Row(functools.partial(jaxmh.skew, interfaces=[0]), True, dict.fromkeys(JUMPS, 9)),
    "euler_maruyama": Row(jaxmh.euler_maruyama, False, {"smooth": 1}, "diagonal"),
    "milstein": Row(jaxmh.milstein, False, {"smooth": 1}, "diagonal"),
    "labolle": Row(jaxmh.labolle, False, {"smooth": 1, "D jumps": 0.5}, "diagonal"),
}

# One model for all kinds, so that each scheme compiles once.
LINE = Model(
    lambda x, p: (1 + p[0] * x / (1 + x * x)) * jnp.where(x < 0, 1, p[1]),
    lambda x, p: -p[2] * x * x / 2 + jnp.where(x < 0, 0, p[3]),
    Box(-1.5, 2.0),
)
KINDS = {"smooth": [1.0, 1, 1, 0], "D jumps": [0.0, 3, 0, 0], "both jump": [0.0, 3, 0, -2]}
N = 2**18


def ends(row, kind, x0, dt, n_steps):
    params = np.array(KINDS[kind])
    return jaxmh.simulate(row.scheme(LINE, dt), KEY, x0, params, n_steps=n_steps).x


@functools.cache
def solution(kind):
    density = analysis.fokker_planck(LINE, -0.2, np.array(KINDS[kind]), t=0.25, n_cells=512)
    return np.array(density.expect(lambda x: [x, x * x]))


def converges(row, kind, order, ladder=(8, 256)):
    """Whether the errors in E X and E X^2 stay under `C dt^order`."""
    constant = 2 if order == 1 else 1.2 if kind == "D jumps" else 0.6
    for n_steps in ladder:
        dt = 0.25 / n_steps
        x = np.asarray(ends(row, kind, np.full(N, -0.2), dt, n_steps), float)
        values = np.stack([x, x * x])
        bound = constant * dt**order + 4 * values.std(1) / np.sqrt(N)
        if np.any(np.abs(values.mean(1) - solution(kind)) > bound):
            return False
    return True


def holds_rho(row, kind, dt):
    rho = analysis.equilibrium(LINE, np.array(KINDS[kind]), n_cells=1400)
    weights = np.asarray(rho.pdf, float)
    x0 = piecewise_sample(np.linspace(-1.5, 2, 1401), weights, N)
    counts = np.histogram(ends(row, kind, x0, dt, 12), 28, (-1.5, 2))[0]
    return fits(counts, weights.reshape(28, -1).sum(1))


@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.slow
def test_claims_on_a_line(name):
    row = SCHEMES[name]
    for kind in KINDS:
        if kind in row.orders:
            assert converges(row, kind, row.orders[kind]), kind
        elif kind != "smooth":
            assert not converges(row, kind, 0.5, [1024]), kind
    kind, dt = ("both jump", 0.1) if name == "skew" else ("smooth", 1.0)
    assert holds_rho(row, kind, dt) == row.exact_rho
    if row.exact_rho:
        assert holds_rho(row, "both jump", dt)
    if name == "metropolis":
        assert not converges(row, "smooth", 1)


def plane(anisotropy, domain=None):
    def diffusivity(x, p):
        a, b = 1 + x[0] * x[0] + x[1] / 2, 2 + x[0] - x[1] / 2
        full = jnp.array([[a, 0.6 * x[0]], [0.6 * x[0], b]])
        return {None: a, "diagonal": jnp.stack([a, b]), "full": full}[anisotropy]

    return Model(diffusivity, lambda x, p: x[0], domain, dim=2, anisotropy=anisotropy)


@pytest.mark.parametrize("name", [name for name in SCHEMES if name != "skew"])
@pytest.mark.slow
def test_claims_in_a_plane(name):
    row = SCHEMES[name]
    model = plane(row.anisotropy, Box([-1, -1], 1))

    def run(x0, dt, n_steps):
        return np.asarray(jaxmh.simulate(row.scheme(model, dt), KEY, x0, n_steps=n_steps).x, float)

    rng, n = np.random.default_rng(0), 2**19
    x0 = np.column_stack([np.log(rng.uniform(1 / np.e, np.e, n)), rng.uniform(-1, 1, n)])
    edges = np.linspace(-1, 1, 9)
    counts = np.histogram2d(*run(x0, 0.3, 8).T, [edges, edges])[0]
    assert fits(counts, np.outer(np.diff(np.exp(edges)), np.ones(8))) == row.exact_rho

    start, dt = np.array([0.4, 0.1]), 1e-3
    speed, drift = (run(np.tile(start, (n, 1)), dt, 1) - start) / dt, jaxmh.drift(model)(start)
    allowed = 4 * speed.std(0) / np.sqrt(n) + 3 * np.sqrt(dt)
    assert np.all(np.abs(speed.mean(0) - drift) < allowed)
    assert abs(drift[0]) > 4 * allowed[0]


@pytest.mark.parametrize("name", SCHEMES)
def test_a_model_that_it_cannot_serve_is_refused(name):
    row = SCHEMES[name]
    if row.anisotropy != "full":
        with pytest.raises(ValueError, match=r"Use jaxmh\.metropolis"):
            row.scheme(plane("full", Box([-1, -1], 1)), 0.1)
        return
    step = row.scheme(plane("full", Box([-1, -1], 1)), 0.1)
    with pytest.raises(ValueError, match="does not hold"):
        jax.eval_shape(jax.jacfwd(lambda x: step(KEY, x)), jnp.zeros(2))


def test_a_constant_rotated_tensor_spreads_as_2_d_t():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    tensor = turn @ np.diag([0.1, 1.0, 3.0]) @ turn.T
    step = jaxmh.metropolis(Model(lambda x, p: p, dim=3, anisotropy="full"), 0.25)
    sizes = {"n_steps": 6, "n_paths": N}
    spread = jaxmh.expectation(lambda x: jnp.outer(x, x), step, KEY, np.zeros(3), tensor, **sizes)
    assert misses(spread, 2 * tensor * 1.5) < 4 < misses(spread, 3 * np.diag(np.diag(tensor)))
    for bad in (tensor - np.eye(3), tensor + np.eye(3, k=1) / 10):
        with pytest.raises(ValueError, match="symmetric and positive definite"):
            jaxmh.simulate(step, KEY, np.zeros(3), bad, **sizes)


def test_a_tensor_in_many_dimensions():
    tensor = np.eye(6) + 0.5
    step = jaxmh.metropolis(Model(lambda x, p: tensor, dim=6, anisotropy="full"), 0.5)
    x = jaxmh.simulate(step, KEY, np.zeros(6), n_steps=1, n_paths=10**4).x
    assert sample_misses(x * x[:, :1], tensor[0]) < 4
