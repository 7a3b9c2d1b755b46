"""The paper's scheme (Euler's, for diffrax) in other tools, each in the best form that we found.

Each maker returns `run(seed) -> final positions`. A slow peer gets fewer paths, which only helps
its rate: they fit the cache.
"""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmh
from experiments.speed.workloads import Workload

Run = Callable[[int], Any]

_BLOCK = 2**14  # NumPy's fastest block here: its arrays stay in the second-level cache.
_WIDE = {"xla_cpu_prefer_vector_width": 512} if jax.default_backend() == "cpu" else None


def _propose(xp: Any, work: Workload, state: Any, z: Any, u: Any) -> tuple[Any, Any]:
    """The proposal with its D and ln rho, and the decision: one evaluation, and no logarithm."""
    x, d, log_rho = state
    if work.model.anisotropy:
        xx, xy, yy = d
        a, determinant = xp.sqrt(xx), xx * yy - xy * xy
        v, w = a * z[0], (xy * z[0] + xp.sqrt(determinant) * z[1]) / a
        y = x + (2 * work.dt) ** 0.5 * xp.stack([v, w])
        xx, xy, yy = d_y = work.local(xp, y)[0]
        inverse = 1 / (xx * yy - xy * xy)
        exponent = (z * z).sum(0) - (yy * v * v - 2 * xy * v * w + xx * w * w) * inverse
        return (y, d_y, None), u * u < determinant * inverse * xp.exp(exponent)
    y = work.fold(xp, x + xp.sqrt(2 * work.dt * d) * z)
    d_y, log_rho_y = work.local(xp, y)
    r, dim = d / d_y, np.size(work.x0)
    exponent = (z * z if np.ndim(work.x0) == 0 else (z * z).sum(0)) * (1 - r)
    if log_rho is not None:
        exponent += 2 * (log_rho_y - log_rho)
    volume = r if dim == 1 else r * r if dim == 2 else r * r * r
    return (y, d_y, log_rho_y), u * u < volume * xp.exp(exponent)


def numpy_loop(work: Workload, n_paths: int) -> Run:
    """One core, in blocks that fit the cache, with NumPy's fastest generator."""

    def block(rng: np.random.Generator) -> np.ndarray:
        x = np.repeat(np.asarray(work.x0, work.dtype)[..., None], _BLOCK, -1)
        state, z, u = (x, *work.local(np, x)), np.empty_like(x), np.empty(_BLOCK, work.dtype)
        for _ in range(work.n_steps):
            rng.standard_normal(dtype=work.dtype, out=z)
            rng.random(dtype=work.dtype, out=u)
            proposed, accept = _propose(np, work, state, z, u)
            rejected = np.flatnonzero(~accept)  # Few, so mending them beats np.where.
            for new, old in zip(proposed, state, strict=True):
                if new is not None:
                    new[..., rejected] = old[..., rejected]
            state = proposed
        return state[0].T

    def run(seed: int) -> np.ndarray:
        rng = np.random.Generator(np.random.SFC64(seed))
        with np.errstate(all="ignore"):
            return np.concatenate([block(rng) for _ in range(n_paths // _BLOCK)])

    return run


def numba_loop(work: Workload, n_paths: int, name: str) -> Run:
    """A thread for each core, each with its own generator."""
    import numba

    real = work.dtype
    one, two, twice_dt = real(1), real(2), real(2 * work.dt)
    diffusivity = numba.njit(
        {
            "example 2": lambda x: two + np.sin(x),
            "example 4 (layers)": lambda x: (one if x < 0 else two) if abs(x) < 1 else real(1e-9),
        }.get(name, lambda x: one + x * x / (one + x * x)),
        fastmath=True,
        error_model="numpy",
    )

    @numba.njit(nogil=True, fastmath=True, error_model="numpy")
    def walk(rng: Any, n: int, n_steps: int) -> np.ndarray:
        x, d = np.zeros(n, real), np.full(n, diffusivity(real(0)), real)
        for first in range(0, n, 256):  # Independent paths side by side hide the latencies.
            for _ in range(n_steps):
                for i in range(first, first + 256):
                    z, u = real(rng.standard_normal(dtype=real)), real(rng.random(dtype=real))
                    y = x[i] + np.sqrt(twice_dt * d[i]) * z
                    d_y = diffusivity(y)
                    r = d[i] / d_y
                    if u * u < r * np.exp(z * z * (one - r)):
                        x[i], d[i] = y, d_y
        return x

    def run(seed: int) -> np.ndarray:
        cores = os.cpu_count() or 1
        rngs = np.random.Generator(np.random.SFC64(seed)).spawn(cores)
        share = n_paths // cores // 256 * 256
        with ThreadPoolExecutor(cores) as pool:
            return np.concatenate(list(pool.map(lambda g: walk(g, share, work.n_steps), rngs)))

    return run


def _over_keys(path: Callable[[Any], Any], n_paths: int) -> Run:
    def paths(key: Any) -> Any:
        return path(key)[None] if n_paths == 1 else jax.vmap(path)(jax.random.split(key, n_paths))

    call = jax.jit(paths, compiler_options=_WIDE)
    return lambda seed: call(jax.random.key(seed))


def vmap_scan(work: Workload, n_paths: int) -> Run:
    """What a JAX user writes: `jax.random`, with all of a path's noise drawn before its scan."""

    def step(state: Any, noise: Any) -> Any:
        proposed, accept = _propose(jnp, work, state, *noise)
        return jax.tree.map(lambda new, old: jnp.where(accept, new, old), proposed, state), None

    def path(key: Any) -> Any:
        x, (first, second) = jnp.asarray(work.x0, work.dtype), jax.random.split(key)
        z = jax.random.normal(first, (work.n_steps, *x.shape), work.dtype)
        u = jax.random.uniform(second, (work.n_steps,), work.dtype)
        return jax.lax.scan(step, (x, *work.local(jnp, x)), (z, u))[0][0]

    return _over_keys(path, n_paths)


def blackjax_chain(work: Workload, n_paths: int, save_every: int | None = None) -> Run:
    import blackjax

    def root(x: Any) -> Any:
        return jnp.sqrt(2 * work.dt * work.local(jnp, x)[0])

    def log_proposal(start: Any, end: Any) -> Any:
        return jax.scipy.stats.norm.logpdf(end.position, start.position, root(start.position))

    sampler = blackjax.rmh(
        lambda x: 0.0 * x if work.model.log_density is None else work.local(jnp, x)[1],
        lambda key, x: x + root(x) * jax.random.normal(key),
        log_proposal,
    )

    def step(state: Any, key: Any) -> Any:
        return sampler.step(key, state)[0], state.position if save_every else None

    def path(key: Any) -> Any:
        start, keys = sampler.init(jnp.asarray(work.x0)), jax.random.split(key, work.n_steps)
        end, saved = jax.lax.scan(step, start, keys)
        return saved[::save_every] if save_every else end.position

    return _over_keys(path, n_paths)


def _sobol_points(work: Workload, n_paths: int, per_scrambling: int, seed: int) -> np.ndarray:
    """SciPy's, of shape (16, *axes, paths). A scrambling is no longer than a batch."""
    from scipy.stats import qmc

    rng, size = np.random.default_rng(seed), min(per_scrambling, n_paths)
    sequences = (qmc.Sobol(16 * np.size(work.x0), seed=rng) for _ in range(-(-n_paths // size)))
    points = np.concatenate([each.random(size) for each in sequences])[:n_paths]
    return points.T.reshape(16, *np.shape(work.x0), n_paths).astype(work.dtype)


def _even_increments(work: Workload, key: Any, points: Any) -> Any:
    """The noise of jaxmh's even sampling, for all steps at once. Their number divides by 16."""
    length, ends = work.n_steps // 16, np.arange(1, 17)
    variances, vectors = np.linalg.eigh(np.minimum.outer(ends, ends))
    sums = np.diff(vectors * np.sqrt(length * variances), axis=0, prepend=0)[:, ::-1]
    coefficients = jax.scipy.special.ndtri(jnp.clip(points, 1e-7, 1 - 1e-7))
    z = jax.random.normal(key, (16, length, *points.shape[1:]), work.dtype)
    z += (jnp.tensordot(sums.astype(work.dtype), coefficients, 1) / length - z.mean(axis=1))[
        :, None
    ]
    return work.dt**0.5 * z.reshape(work.n_steps, *points.shape[1:])


def diffrax_euler(work: Workload, n_paths: int, per_scrambling: int | None = None) -> Run:
    """All paths as one system, on the Brownian path that keeps nothing, or else on even noise."""
    import diffrax
    import lineax

    drift, shape = jax.vmap(jaxmh.drift(work.model), (-1, None), -1), (*np.shape(work.x0), n_paths)

    def noise(t: Any, x: Any, args: Any) -> Any:
        twice = 2 * work.local(jnp, x)[0]
        if work.model.anisotropy != "full":
            return lineax.DiagonalLinearOperator(jnp.broadcast_to(jnp.sqrt(twice), shape))
        first, lower = jnp.sqrt(twice[0]), twice[1] / jnp.sqrt(twice[0])
        second = jnp.sqrt(twice[2] - lower * lower)
        return lineax.FunctionLinearOperator(
            lambda z: jnp.stack([first * z[0], lower * z[0] + second * z[1]]),
            jax.ShapeDtypeStruct(shape, x.dtype),
        )

    def control(key: Any, points: Any) -> Any:
        if points is None:
            return diffrax.UnsafeBrownianPath(shape, key)
        increments = _even_increments(work, key, points)
        return lambda t0, t1: increments[jnp.round(t0 / work.dt).astype(int)]

    def solve(key: Any, points: Any) -> Any:
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, x, args: drift(x, None)),
            diffrax.ControlTerm(noise, control(key, points)),
        )
        end = work.dt * work.n_steps
        x0 = jnp.broadcast_to(jnp.asarray(work.x0, work.dtype)[..., None], shape)
        options = {"adjoint": diffrax.ForwardMode(), "max_steps": work.n_steps + 1}
        return diffrax.diffeqsolve(terms, diffrax.Euler(), 0, end, work.dt, x0, **options).ys[0].T

    call = jax.jit(solve, compiler_options=_WIDE)
    return lambda seed: call(
        jax.random.key(seed), per_scrambling and _sobol_points(work, n_paths, per_scrambling, seed)
    )


def yardstick(sine: bool) -> Callable[[], tuple[float, float]] | None:
    """`limit.c`, which times itself: its steps a second, and its E X^2. None with no compiler."""
    if shutil.which("gcc") is None:
        return None
    folder = tempfile.TemporaryDirectory()
    flags = "-O3 -ffast-math -march=native -mprefer-vector-width=512 -fopenmp" + " -DSINE" * sine
    source = Path(__file__).with_name("limit.c")
    command = ["gcc", *flags.split(), source, "-o", Path(folder.name, "limit"), "-lm"]
    if subprocess.run(command, check=False).returncode:
        return None

    def run() -> tuple[float, float]:
        rate, _, second_moment = subprocess.check_output(Path(folder.name, "limit")).split()
        return float(rate) * 1e6, float(second_moment)

    return run
