"""What can be checked of a GPU or a TPU without one: plans, lowered programs and their memory."""

import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmh
from jaxmh import Box, Model, analysis, calibrate, fields, shapes
from jaxmh.engine import backend
from problems import beads
from problems.composed import BINDING, square, two_states
from tests.sampling import KEY


@pytest.fixture
def pretend(monkeypatch):
    """`pretend(platform)` makes jaxmh plan for it. The result lists the blocks that it chooses."""
    usual, blocks = backend.plan, []

    def plan(*arguments, **keywords):
        blocks.append((chosen := usual(*arguments, **keywords)).block_size)
        return chosen

    def start(platform):
        monkeypatch.setattr(backend, "platform_of", lambda mesh=None: platform)
        monkeypatch.setattr(backend, "plan", plan)
        return blocks

    return start


@pytest.mark.parametrize("platform", ["gpu", "tpu"])
def test_an_accelerator_gets_large_blocks_and_no_cpu_options(platform):
    plan = backend.plan(platform, 10**8)
    assert (plan.block_size, plan.threads) == (2**20, 1)
    assert backend.plan(platform, 50_000).block_size == 50_000
    assert backend.compiler_options(platform) is None
    assert backend.plan("cpu", 10**8).block_size <= 4096
    assert backend.compiler_options("cpu")


SMOOTH = Model(lambda x, p: p[0] + jnp.sin(x) / 2, lambda x, p: -p.mean() * x * x / 2)
WALLED = Model(lambda x, p: p[0] * (1 + x), lambda x, p: -p[1] * x, Box(0, 1))
RING = Model(lambda x, p: fields.interpolate(x, [0, 0.5], p, period=1), domain=Box(0, 1, True))
LAYERS = Model(lambda x, p: fields.layers(x, [0.5], p), domain=Box(0, 1))
PACK = shapes.spheres(np.indices((3, 3)).reshape(2, -1).T, 0.3, period=3.0)
CELLS = Model(lambda x, p: p[0], dim=2, surface=jaxmh.Surface(PACK, lambda x, p: p[1]))
IMAGE = jaxmh.Image(np.eye(3, dtype=int), edges="mirror")
BOWL = shapes.level_set(lambda x, p: fields.interpolate(x @ x, [0, 1, 4], [-1, 0, 2], smooth=True))
NESTED = Model(lambda x, p: p[0], dim=2, surface=[jaxmh.Surface(BOWL), CELLS.surface])
TRACK = np.sin(np.arange(99, dtype="f4"))
SIZES = {"n_steps": 8, "n_paths": 1000}
LINE = jaxmh.metropolis(WALLED, 0.01), KEY, 0.5


def tensor(dim):
    def diffusivity(x, p):
        return p[0] * jnp.eye(dim) + jnp.outer(jnp.tanh(x), jnp.tanh(x))

    return Model(diffusivity, dim=dim, anisotropy="full")


def mean(step, x0, p, f=jnp.sum, **options):
    return jaxmh.expectation(f, step, KEY, x0, p, **(SIZES | options)).mean


class Own(jaxmh.Proposal):
    def propose(self, medium, site, z):
        return site.scale * z

    def invert(self, medium, site, displacement):
        return displacement / site.scale


def of_scheme(name):
    return lambda p: mean(getattr(jaxmh, name)(SMOOTH, 0.01), 0.0, p)


def slope(gradient, repeats=1):
    call = jnp.square, jaxmh.metropolis(SMOOTH, 0.01), KEY, 0.0
    return lambda p: jaxmh.sensitivity(*call, jnp.tile(p, repeats), gradient=gradient, **SIZES)


IN_BOX = jaxmh.Equilibrium(model=Model(lambda x, p: 1.0, WALLED.log_density, Box(0, 1)))
WATCHED = {"integrand": lambda x, p: p[0] * x, "schedule": lambda t, p: p + t, "save_every": 2}
WALL = {"target": lambda x: x, "reactivity": lambda x, p: p[1]}
EVEN = {"sampling": "sobol"}
SCHEMES = [
    "barker",
    "adjusted_milstein",
    "mala",
    "bou_rabee",
    "euler_maruyama",
    "milstein",
    "labolle",
]
# Every public call that can be traced, with every keyword that changes its program.
CALLS = {
    **{name: of_scheme(name) for name in SCHEMES},
    "skew": lambda p: mean(jaxmh.skew(LAYERS, 1e-3, [0.5]), 0.4, p),
    "metropolized": lambda p: mean(jaxmh.metropolized(Own(), SMOOTH, 0.01), 0.0, p),
    "with_flow": lambda p: mean(jaxmh.with_flow(LINE[0], lambda x, p: p[1]), 0.5, p),
    "with_settling": lambda p: jaxmh.with_settling(WALLED, p[0], p).log_density(0.5, None),
    "Surface": lambda p: mean(jaxmh.metropolis(CELLS, 1e-3), [0.5, 0.5], p),
    "Image": jax.grad(lambda p: mean(jaxmh.metropolis(IMAGE.model(p), 0.01), [0.5, 0.5], p)),
    "level_set": lambda p: mean(jaxmh.metropolis(NESTED, 1e-3), [0.5, 0.5], p),
    "a large tensor": lambda p: mean(jaxmh.adjusted_milstein(tensor(6), 0.01), np.zeros(6), p),
    "Step": jax.grad(lambda p: LINE[0](KEY, 0.5, p)),
    "an own step": lambda p: mean(lambda *call: LINE[0](*call), 0.5, p),
    "scored": lambda p: jaxmh.scored(LINE[0], 8)(KEY, 0.5, p),
    "choose": lambda p: jaxmh.choose(KEY, p / p.sum()),
    "a composed step": jax.grad(
        lambda p: mean(two_states(BINDING).step, {"x": IN_BOX, "bound": 0}, jnp.tile(p, 2), square)
    ),
    "drift": lambda p: jaxmh.drift(SMOOTH)(0.5, p),
    "simulate": lambda p: jaxmh.simulate(*LINE, p, progress=True, **SIZES, **WATCHED),
    "its gradient": jax.grad(lambda p: jaxmh.simulate(*LINE, p, **SIZES).x.mean()),
    "first_passage": lambda p: jaxmh.first_passage(*LINE, p, **SIZES, **WALL),
    "expectation": jax.jacobian(lambda p: mean(LINE[0], 0.5, p, lambda s: s.integral, **WATCHED)),
    "a passage time": lambda p: mean(LINE[0], 0.5, p, lambda s: s.time, target=lambda x: x),
    "a reaction time": jax.grad(lambda p: mean(LINE[0], 0.5, p, lambda s: s.time, **WALL)),
    "a displacement": lambda p: mean(
        jaxmh.metropolis(RING, 0.01), p / 4, p, lambda s: s.displacement, state=True, n_paths=None
    ),
    "even sampling": jax.grad(
        lambda p: mean(LINE[0], 0.5, p, lambda s: s.time, **WALL, **EVEN, n_steps=99)
    ),
    "divergence_free": lambda p: mean(jaxmh.mala(beads.chain(2), 0.01), p[0] * np.eye(2, 3), p),
    "a mesh": lambda p: mean(LINE[0], 0.5, p, mesh=jax.sharding.Mesh(jax.devices()[:1], "paths")),
    **{gradient: slope(gradient) for gradient in ("score", "pathwise", "hybrid")},
    "reverse mode": slope("score", repeats=8),
    "extrapolate": lambda p: jaxmh.extrapolate(
        jnp.square, jaxmh.mala, SMOOTH, KEY, 0.0, p, t=1, n_steps=[4, 8], n_paths=99, n_times=2
    ),
    "convergence": lambda p: analysis.convergence(
        jnp.square, jaxmh.mala, SMOOTH, KEY, 0.0, p, t=1, n_steps=[2, 4, 8], n_paths=99
    ),
    "fokker_planck": lambda p: analysis.fokker_planck(WALLED, 0.5, p, t=0.1),
    "equilibrium": lambda p: analysis.equilibrium(WALLED, p),
    "mean_first_passage_time": jax.grad(
        lambda p: analysis.mean_first_passage_time(WALLED, 0.5, p, target=0.0, reactivity=p[1])
    ),
    "permeability": lambda p: analysis.permeability(WALLED, p),
    "effective_diffusivity": lambda p: analysis.effective_diffusivity(RING, p),
    "spectral_gap": lambda p: analysis.spectral_gap(RING, p),
    "binned_density": lambda p: analysis.binned_density(p[0] * TRACK, [-9.0, 0.0, 9.0]),
    "binned_diffusivity": lambda p: analysis.binned_diffusivity(p[0] * TRACK, [-9.0, 9.0], dt=1),
    "relative_entropy": lambda p: analysis.relative_entropy(p / p.sum(), [0.5, 0.5]),
    "total_variation": lambda p: analysis.total_variation(p / p.sum(), [0.5, 0.5]),
}


def exported(function, target, argument):
    return jax.export.export(jax.jit(function), platforms=[target])(argument).mlir_module()


def test_no_public_call_is_left_out():
    public = {
        name: getattr(module, name) for module in (jaxmh, analysis) for name in module.__all__
    }
    functions = {name for name, thing in public.items() if inspect.isfunction(thing)}
    # The first two are in many of the calls, and the others cannot be inside a `jit`.
    assert functions - CALLS.keys() == {"metropolis", "sensitivity", "jit", "refine"}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_a_call_is_exported_for_accelerators(name, pretend):
    """Both have the same plan, so one program serves them. It has no type that a TPU lacks."""
    pretend("gpu")
    both = jax.export.export(jax.jit(CALLS[name]), platforms=["cuda", "tpu"])
    text = both(jnp.array([1.0, 2.0])).mlir_module()
    assert not re.search(r"callback|[<x]f64>", text)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("platform", "target"), [("gpu", "cuda"), ("tpu", "tpu")])
def test_a_sweep_fills_the_device(platform, target, pretend):
    pretend(platform)
    step = jaxmh.metropolis(tensor(2), 0.1)

    def spread(p):
        return mean(step, [0, 0], p, lambda x: jnp.sin(x @ x), n_paths=10**7)

    text = exported(jax.vmap(jax.value_and_grad(spread)), target, jnp.ones((2, 1)))
    assert f"<2x{2**19}xf32" in text
    assert "stablehlo.sine" in text
    assert "cholesky" not in text


@pytest.mark.slow
@pytest.mark.parametrize("dim", [None, 2])
def test_float64_is_exported_for_a_gpu(dim, pretend, x64):
    pretend("gpu")
    track = np.cumsum(np.random.default_rng(0).normal(size=(99, dim) if dim else 99), axis=0)
    model, data = Model(lambda x, p: p, dim=dim), calibrate.transitions(track, dt=1, dim=dim)
    for function in (
        jax.grad(calibrate.log_likelihood(model, data)),
        lambda p: mean(jaxmh.metropolis(model, 0.1), track[0], p),
    ):
        assert "xf64>" in exported(function, "cuda", 1.0)


def test_a_tpu_leaves_float64_to_the_cpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    platforms = set()

    def diffusivity(x, p):
        platforms.add(backend.platform_of())
        return p

    track = np.cumsum(np.random.default_rng(0).normal(size=(400, 2)), axis=0)
    data = calibrate.transitions(track, dt=1, dim=2)
    fit = calibrate.fit(Model(diffusivity, dim=2), 1.0, data)
    assert abs(fit.params - 0.5) < 4 * fit.stderr
    assert (platforms, backend.platform_of()) == ({"cpu"}, "tpu")
    with jax.enable_x64(True), pytest.raises(TypeError, match="float64, which a TPU lacks"):
        jaxmh.simulate(*LINE, np.ones(2), **SIZES)


WEIGHTS = np.random.default_rng(0).normal(size=(64, 64)).astype("f4")
NETWORK = Model(lambda x, p: 1 + jnp.tanh(WEIGHTS @ jnp.tanh(x * p)).mean() ** 2)
MANY = {"n_steps": 1000, "n_paths": 10**6}


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        jax.grad(lambda p: jaxmh.simulate(jaxmh.mala(SMOOTH, 0.1), KEY, 0.0, p, **MANY).x.mean()),
        jax.grad(lambda p: mean(jaxmh.metropolis(SMOOTH, 0.1), 0.0, p, **MANY)),
        jax.grad(lambda p: mean(jaxmh.metropolis(NETWORK, 0.1), 0.0, p, **MANY)),
        lambda p: jaxmh.sensitivity(jnp.sum, jaxmh.metropolis(SMOOTH, 0.1), KEY, 0.0, p, **MANY),
        lambda p: mean(jaxmh.mala(tensor(16), 0.1), np.zeros(16), p, **MANY),
    ],
    ids=["simulate", "expectation", "a network", "sensitivity", "a large tensor"],
)
def test_blocks_are_large_and_fit_the_memory(function, pretend):
    blocks = pretend("gpu")
    used = jax.jit(function).lower(jnp.ones(64)).compile().memory_analysis().temp_size_in_bytes
    assert 2**27 < used < 2**31
    assert min(blocks) > 10_000


@pytest.mark.slow
def test_groups_in_one_block_give_the_gradient_and_error_of_separate_blocks(pretend):
    def slopes():
        call = jnp.square, jaxmh.metropolis(SMOOTH, 0.1), KEY, 0.0, np.ones(8)
        return jaxmh.sensitivity(*call, n_steps=4, n_paths=128 * 32)

    separate, blocks = slopes(), pretend("gpu")
    np.testing.assert_allclose(slopes(), separate, rtol=1e-3)
    assert blocks[-1] == 128 * 32
