"""Every pair of features, on one problem: it is right, or is refused by name.

Paths spread over a strip, in whose left part rho is `ratio` times as high. Once they have settled,
the share on the left is `ratio * edge / (ratio * edge + width - edge)` at any time step, whatever
D is, and whatever happens along the strip. Each feature is another way to state or run that.
"""

import contextlib
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmh
from tests.sampling import KEY

TRUTH = {"ratio": 2.0, "edge": 0.5, "width": 1.0}
DT, N_STEPS, N_PATHS, LENGTH = 0.012, 48, 2**13, 8.0
FEATURES = (
    *("moving jump", "Equilibrium", "moving wall", "membrane", "level set", "image", "composed"),
    *("sobol", "schedule", "flow", "curve", "target", "SI units", "float64"),
    *("vmap", "jit", "mesh", "extrapolate", "fit_simulation"),
)
# These cannot be written together: each is another way to give the medium, or to run the paths.
ALTERNATIVES = [
    {"membrane", "level set", "image"},
    {"moving wall", "image"},
    {"composed", "extrapolate"},
]
REFUSED = {
    ("moving jump", "composed"): "a composed step has no gradient in that",
    ("moving wall", "composed"): "a composed step has no gradient in that",
    ("moving jump", "image"): "On an image there is no gradient in a parameter that moves",
    ("image", "flow"): "with_flow cannot honour an image",
    ("composed", "sobol"): "needs a scheme's step",
}


def exact(p):
    return p["ratio"] * p["edge"] / (p["ratio"] * p["edge"] + p["width"] - p["edge"])


class Strip:
    """The problem, stated with some features. Lengths and times are in the units `m` and `s`."""

    def __init__(self, *features):
        self.has = set(features).__contains__
        self.m, self.s = (1e-6, 1e-3) if self.has("SI units") else (1.0, 1.0)
        moves = {"ratio": True, "edge": self.has("moving jump"), "width": self.has("moving wall")}
        self.params = {name: TRUTH[name] for name in TRUTH if moves[name]}

    def distance(self, x, p):
        return x[0] - self.m * p.get("edge", TRUTH["edge"])

    def model(self, params):
        m, s = self.m, self.s

        def diffusivity(p):
            return p.get("speed", 1.0) * m * m / s

        if self.has("image"):
            labels = np.indices((4, 32))[0] >= 2
            image = jaxmh.Image(labels, spacing=m / 4, edges=["wall", "periodic"])
            return image.model(lambda p: [diffusivity(p)] * 2, lambda p: [p["ratio"], 1.0])
        surface = None
        if self.has("membrane"):
            surface = jaxmh.Surface(self.distance, permeability=30 * m / s)
        elif self.has("level set"):
            curved = jaxmh.shapes.level_set(lambda x, p: jnp.expm1(self.distance(x, p) / m))
            surface = jaxmh.Surface(curved)
        upper = [m * params.get("width", TRUTH["width"]), m * LENGTH]
        return jaxmh.Model(
            lambda x, p: diffusivity(p),
            lambda x, p: jnp.where(self.distance(x, p) < 0, jnp.log(p["ratio"]), 0.0),
            jaxmh.Box([0.0, 0.0], upper, periodic=[False, True]),
            surface=surface,
        )

    def scheme(self, model, dt):
        step = jaxmh.metropolis(model, dt)
        if self.has("flow"):
            return jaxmh.with_flow(step, lambda x, p: jnp.array([0.0, 0.3 * self.m / self.s]))
        return step

    def share(self, params, key=KEY, n_paths=N_PATHS, fineness=1):
        """The `Estimate` of the share on the left, at the end."""
        m, has, n_steps = self.m, self.has, N_STEPS * fineness
        model, dt = self.model(params), DT * self.s / fineness
        options = {"n_paths": n_paths, "state": True}
        start = jnp.array([0.45 * m, 4 * m])
        if has("Equilibrium"):
            start = jaxmh.Equilibrium(
                lambda x: jnp.abs(x[1] - 4 * m) < m / 2, model if has("composed") else None
            )
        if has("sobol"):
            options["sampling"] = "sobol"
        if has("schedule"):
            unit = 1 / DT if has("composed") else self.s  # A composed step's time counts steps.
            options["schedule"] = lambda t, p: p | {"speed": 1 + 0.3 * jnp.sin(4 * t / unit)}
        if has("target"):  # It is so far along the strip that a path has settled when it arrives.
            options["target"] = lambda x: 3.5 * m - jnp.abs(x[1] - 4 * m)
        if has("mesh"):
            options["mesh"] = jax.make_mesh((jax.device_count(),), ("paths",))
        if has("curve"):
            options |= {"n_times": 2} if has("extrapolate") else {"save_every": n_steps // 2}

        def is_left(state):
            return self.distance(state.x, state.params) < 0

        if has("extrapolate"):
            sizes = {"t": n_steps * dt, "n_steps": [n_steps, 4 * n_steps], "order": 1}
            found = jaxmh.extrapolate(
                is_left, self.scheme, model, key, start, params, **sizes, **options
            )
        else:
            step = self.scheme(model, dt)
            step = jaxmh.scored(step, n_steps) if has("composed") else step
            found = jaxmh.expectation(is_left, step, key, start, params, n_steps=n_steps, **options)
        return jaxmh.Estimate(*(each[-1] if has("curve") else each for each in found[:2]))

    def transformed(self, function):
        """`function(params, key, ...)` under `jit` or `vmap`, if those are among the features."""

        def mapped(params, key, *sizes):
            both = jax.tree.map(lambda value: jnp.stack([1.1 * value, value]), params)
            found = jax.vmap(lambda p: function(p, key, *sizes))(both)
            return jax.tree.map(lambda leaf: leaf[1], found)

        inner = mapped if self.has("vmap") else function
        return jaxmh.jit(inner, static_argnums=(2, 3)) if self.has("jit") else inner

    def misses(self):
        """By how many standard errors each number is off, and the largest relative error."""
        if self.has("fit_simulation"):
            return self._fitted()

        def with_slopes(params, key, n_paths, fineness):
            return jax.value_and_grad(lambda p: self.share(p, key, n_paths, fineness).mean)(params)

        n_paths = N_PATHS * (4 if self.has("extrapolate") else 1)
        run, keys = self.transformed(with_slopes), jax.random.split(KEY, 16)
        found = np.array([jax.tree.leaves(run(self.params, key, n_paths, 1)) for key in keys])
        truth = jax.tree.leaves(jax.value_and_grad(lambda p: exact(TRUTH | p))(self.params))
        stderr = found.std(axis=0, ddof=1) / len(keys) ** 0.5
        return (found.mean(axis=0) - np.array(truth)) / stderr, np.max(stderr / np.abs(truth))

    def _fitted(self):
        """One share fixes one parameter: the last, which moves the geometry if any does."""
        name, share = list(self.params)[-1], self.transformed(self.share)

        def predict(value, key, n_paths, fineness):
            return share(self.params | {name: value}, key, n_paths, fineness)

        result = jaxmh.calibrate.fit_simulation(
            predict, 1.2 * TRUTH[name], exact(TRUTH), 0.015, KEY
        )
        assert result.converged
        # The measurement has no noise, and the simulation's is held to a third of its error.
        return 3 * (result.params - TRUTH[name]) / result.stderr, result.stderr / TRUTH[name]


def check(*features):
    reasons = [said for pair, said in REFUSED.items() if set(pair) <= set(features)]
    refusal = pytest.raises(ValueError, match=reasons[0]) if reasons else contextlib.nullcontext()
    with jax.enable_x64("float64" in features), refusal:
        errors, relative = Strip(*features).misses()
        # Student's t with 15 degrees of freedom passes 5 once in 6,000 times.
        assert np.abs(errors).max() < 5
        assert relative < 0.12  # So a gradient of 0, or of twice the size, would fail.


PAIRS = [
    pair
    for pair in itertools.combinations(FEATURES, 2)
    if not any(set(pair) <= each for each in ALTERNATIVES)
]
# Its kernels round an operand of a minimum in two ways, which can lose 40% of the gradient.
PAIRS.insert(0, PAIRS.pop(PAIRS.index(("membrane", "composed"))))


@pytest.mark.exhaustive_after(2)
@pytest.mark.slow
@pytest.mark.parametrize("pair", PAIRS, ids=" + ".join)
def test_each_pair_is_right_or_refused(pair):
    check(*pair)


@pytest.mark.exhaustive_after(0)
@pytest.mark.parametrize("last", ["vmap", "fit_simulation"])
def test_many_features_at_once(last):
    check("moving jump", "membrane", "Equilibrium", "sobol", "SI units", "mesh", last)
