"""Surfaces that are given by a formula or a table, nested shells, and the MRI of a cylinder."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmh
from jaxmh import Box, Equilibrium, Estimate, Model, Surface, fields, shapes
from problems.interfaces import shells

KEY = jax.random.key(0)
BALL = shapes.level_set(lambda x, p: x @ x - 1)
ELLIPSOID = shapes.level_set(lambda x, semi_axes: jnp.sum((x / semi_axes) ** 2) - 1)
SEMI_AXES = np.array([1.0, 0.8, 0.6])


def gyroid(x: Any, params: Any = None) -> Any:
    """Its period is 2 pi."""
    return jnp.sin(x) @ jnp.cos(jnp.roll(x, 1))


def tabled_ball(dim: int) -> Any:
    """The unit sphere, from its distances at a spacing of 1/8."""
    axis = np.linspace(-2.5, 2.5, 41)
    table = np.linalg.norm(np.meshgrid(*[axis] * dim, indexing="ij"), axis=0) - 1
    return shapes.level_set(lambda x, p: fields.interpolate(x, (axis,) * dim, table, smooth=True))


def exit_time(semi_axes: Any) -> Any:
    """The mean from the centre of an ellipsoid, with D = 1."""
    return 1 / (2 * jnp.sum(jnp.asarray(semi_axes) ** -2))


def simulated_exit(estimate: Any, n_paths: int, semi_axes: Any = SEMI_AXES) -> Estimate:
    """`expectation` or `sensitivity` of that time, at a step of 0.05."""
    step = jaxmh.metropolis(Model(lambda x, p: 1.0, dim=len(semi_axes)), 0.05**2 / 2)
    call = lambda path: path.time, step, KEY, 0 * semi_axes, semi_axes
    sizes = {"n_steps": round(16 * float(exit_time(semi_axes) / step.dt)), "n_paths": n_paths}
    return estimate(*call, **sizes, target=lambda x, p: -ELLIPSOID(x, p))


def two_phases(shape: Any, box: Box, permeability: float = math.inf) -> Model:
    """D is 0.3 inside, and rho is 2."""
    return Model(
        lambda x, p: jnp.where(shape(x, p) < 0, 0.3, 1.0),
        lambda x, p: jnp.where(shape(x, p) < 0, math.log(2), 0.0),
        box,
        surface=Surface(shape, permeability),
    )


def counts_before_and_after(
    model: Model, level: Any, step: float, n_paths: int, params: Any = None
) -> np.ndarray:
    """Two independent histograms of `level(x)`: of exact draws from rho, and after 20 steps."""
    rng, box = np.random.default_rng(0), model.domain
    x = rng.uniform(box.lower, box.upper, (16 * n_paths, len(box.lower))).astype("f4")
    log_density = jax.jit(jax.vmap(model.log_density, (0, None)))(x, params)
    x = x[rng.random(len(x)) < np.exp(log_density - np.max(log_density))][: 2 * n_paths]
    moved = jaxmh.simulate(jaxmh.metropolis(model, step**2 / 2), KEY, x[::2], params, n_steps=20).x
    before, after = (np.asarray(jax.vmap(level)(each)) for each in (x[1::2], moved))
    edges = np.quantile(before, np.linspace(0, 1, 41))[1:-1]
    return np.array([np.bincount(np.searchsorted(edges, each)) for each in (before, after)])


def closed_ellipsoid() -> Model:
    """Its `params` are the semi-axes."""
    return Model(
        lambda x, p: 1 + x[0] / 2,
        lambda x, p: jnp.where(ELLIPSOID(x, p) < 0, x[1], -jnp.inf),
        Box(-1.1 * SEMI_AXES, 1.1 * SEMI_AXES),
        surface=Surface(ELLIPSOID),
    )


def in_a_gyroid() -> Model:
    return two_phases(shapes.level_set(gyroid), Box([0, 0, 0], 2 * math.pi, True), 2.0)


# A nucleus, a cytoplasm and a coat: the radii, each part's D and rho, and the permeabilities.
CELL = ([0.5, 1.0, 1.5], [0.3, 0.6, 0.4, 1.0], [4.0, 2.0, 0.5, 1.0], [0.5, 2.0, math.inf])


def nested(radii: Any, diffusivities: Any, densities: Any, permeabilities: Any, dim: int) -> Model:
    def by_shell(values: Any) -> Any:
        return lambda x, p: fields.layers(jnp.linalg.norm(x), radii, values)

    each = zip(radii, permeabilities, strict=True)
    surfaces = [Surface(shapes.sphere([0.0] * dim, radius), rate) for radius, rate in each]
    return Model(by_shell(diffusivities), by_shell(np.log(densities)), dim=dim, surface=surfaces)


def errors_in_shells(cell: Any, dim: int, n_steps: int, n_paths: int) -> Estimate:
    """Of the share within each radius of `CELL`, at the time 0.5 from r = 0.7."""
    step, radii = jaxmh.metropolis(nested(*cell, dim), 0.5 / n_steps), np.array(CELL[0], "f4")
    call = lambda x: jnp.linalg.norm(x) < radii, step, KEY, 0.7 * np.eye(dim)[0]
    found = jaxmh.expectation(*call, n_steps=n_steps, n_paths=n_paths)
    exact = [shells(dim, *CELL, 0.7, 0.5, signal=lambda r, a=a: r < a)[0] for a in radii]
    return Estimate(np.asarray(found.mean) - exact, np.asarray(found.stderr))


B_VALUES, SEPARATION, WATER, RADIUS = np.linspace(1, 3e9, 100), 40e-3, 2e-9, 5e-6  # In SI units.


def cylinder_signal(radius: Any, key: Any, n_paths: int, pulse: float, n_steps: int) -> Estimate:
    """The MRI signal of water in a cylinder, from two rectangular pulses of this length."""
    wall, dt = shapes.sphere([0.0, 0.0], lambda p: p["R"]), (SEPARATION + pulse) / n_steps
    model = Model(lambda x, p: WATER, domain=Box([-1e-5] * 2, 1e-5), surface=Surface(wall, 0.0))
    q = np.sqrt(B_VALUES / (SEPARATION - pulse / 3)).astype("f4")

    def area(t: Any) -> Any:
        return (jnp.clip(t, 0, pulse) - jnp.clip(t - SEPARATION, 0, pulse)) / pulse

    return jaxmh.expectation(
        lambda path: jnp.cos(q * path.integral),
        *(jaxmh.metropolis(model, dt), key, Equilibrium(lambda x, p: wall(x, p) < 0), radius),
        n_steps=n_steps,
        n_paths=n_paths,
        schedule=lambda t, R: {"R": R, "g": (area(t + dt / 2) - area(t - dt / 2)) / dt},
        integrand=lambda x, p: p["g"] * x[0],
    )


def misst_name(pulse: float) -> str:
    name = f"misst_cylinder_signal_smalldelta_{pulse * 1e3:.0f}ms_bigdelta_40ms_radius_5um.txt"
    return f"misst_cylinder/{name}"
