"""Programs and files from a release keep working: its names, its paths, profiles and maps.

`released.json` was recorded from the last release, by running this file as a script.
"""

import importlib
import inspect
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmh
from jaxmh import io

HERE = Path(__file__).parent
RECORD = HERE / "released.json"
MODULES = ("", ".fields", ".shapes", ".analysis", ".calibrate", ".io", ".plot")
RECEIVED = ("AccuracyWarning", "Step", "Transitions")  # Users never build these.


def interface():
    """The fields of each named tuple, and the arguments of each function, as text."""
    found = {}
    for module in (importlib.import_module(f"jaxmh{suffix}") for suffix in MODULES):
        for name in module.__all__:
            thing, arguments = getattr(module, name), []
            if hasattr(thing, "_fields"):
                arguments = [f"fields {' '.join(thing._fields)}"]
            elif callable(thing) and name not in RECEIVED:
                for i, p in enumerate(inspect.signature(thing).parameters.values()):
                    if p.name.startswith("_"):
                        continue
                    place = f"@{i}" if p.kind == p.POSITIONAL_OR_KEYWORD else ""
                    is_needed = p.default is p.empty and "VAR" not in p.kind.name
                    arguments.append(f"{p.name}{place}{'' if is_needed else '='}")
            found[f"{module.__name__}.{name}"] = " ".join(arguments)
    return found


def paths():
    model = jaxmh.Model(lambda x, p: 2 + jnp.sin(3 * x), lambda x, p: -x, jaxmh.Box(-1, 1))
    step, key = jaxmh.metropolis(model, 0.05), jax.random.key(1)
    ends = jaxmh.simulate(step, key, 0.5, n_steps=8, n_paths=4).x
    found = [float(step(key, 0.5)), *ends.tolist()]

    disk = jaxmh.shapes.sphere([0.0, 0.0], 1.0)
    cell = jaxmh.Model(
        lambda x, p: jnp.where(disk(x) < 0, 0.5, 1.0), dim=2, surface=jaxmh.Surface(disk, 2.0)
    )
    sheared = jaxmh.Model(
        lambda x, p: jnp.array([[2 + jnp.sin(x[1]), 0.5], [0.5, 1.0]]), dim=2, anisotropy="full"
    )
    for step in (jaxmh.metropolis(cell, 0.02), jaxmh.adjusted_milstein(sheared, 0.05)):
        found += jaxmh.simulate(step, key, [0.9, 0.0], n_steps=8, n_paths=4).x.ravel().tolist()
    return found + paths_in_media(key) + other_draws(model, key)


def paths_in_media(key):
    image = jaxmh.Image(np.array([[0, 1, 1], [0, 0, 1], [1, 0, 0]]), edges="mirror")
    oval = jaxmh.shapes.level_set(lambda x, p: x[0] ** 2 + 2 * x[1] ** 2 - 1)
    hollow = jaxmh.Model(lambda x, p: 1.0, dim=2, surface=jaxmh.Surface(oval, 2.0))
    steps = jaxmh.metropolis(image.model([1.0, 0.3]), 0.1), jaxmh.metropolis(hollow, 0.005)
    ends = [jaxmh.simulate(step, key, [0.8, 0.3], n_steps=8, n_paths=4).x for step in steps]
    return np.ravel(ends).tolist()


def other_draws(model, key):
    """Starts in equilibrium, a step with a choice, and even sampling."""
    move = jaxmh.metropolis(model, 0.05)

    def resetting(key, x, params):
        first, second = jax.random.split(key)
        is_reset, weight = jaxmh.choose(first, [0.7, 0.3])
        return jaxmh.Weighted(jnp.where(is_reset == 1, 0.0, move(second, x, params)), weight)

    runs = (move, key, jaxmh.Equilibrium()), (resetting, key, 0.5)
    ends = [jaxmh.simulate(*run, n_steps=8, n_paths=4).x for run in runs]
    even = jaxmh.expectation(jnp.square, move, key, 0.5, n_steps=4, n_paths=256, sampling="sobol")
    return [*np.ravel(ends).tolist(), float(even.mean)]


def test_the_released_names_serve_their_programs():
    now = interface()
    for name, released in json.loads(RECORD.read_text())["names"].items():
        if released.startswith("fields"):  # Programs unpack these.
            assert now[name] == released
            continue
        old, new = released.split(), now[name].split()
        assert all(a in new or f"{a}=" in new for a in old), name
        assert all(a.endswith("=") for a in new if a not in old), name


@pytest.mark.optimised
def test_the_same_key_gives_the_released_paths():
    assert paths() == pytest.approx(json.loads(RECORD.read_text())["paths"], abs=1e-5)


def test_a_profile_of_format_1_opens_whole():
    path = HERE / "profile-v1.csv"
    lines, profile = path.read_text().splitlines(), io.read_profile(path)
    stored = np.loadtxt([line for line in lines if line[0] not in "#x"], delimiter=",").T
    errors = profile.diffusivity_stderr, profile.free_energy_stderr
    np.testing.assert_array_equal(
        [profile.x, profile.diffusivity, profile.free_energy, *errors], stored
    )
    assert f"# period: {profile.period!r}" in lines


def test_a_map_of_format_1_opens_whole():
    found = io.read_map(HERE / "map-v1.csv")
    assert (found.x.tolist(), found.y.tolist()) == ([0.5, 1.5, 2.5], [0.25, 0.75])
    rows = np.array([[1, 2], [3, np.nan], [5, 6]])
    columns = found.diffusivity, found.free_energy
    errors = found.diffusivity_stderr, found.free_energy_stderr
    np.testing.assert_array_equal([*columns, *errors], [rows, -rows / 2, rows / 8, rows / 4])
    assert (found.noise, found.noise_stderr) == (0.03, 0.001)
    assert (found.length_unit, found.time_unit) == ("um", "s")
    assert tuple(found.periodic) == (True, False)


if __name__ == "__main__":
    RECORD.write_text(json.dumps({"names": interface(), "paths": paths()}, indent=1) + "\n")
