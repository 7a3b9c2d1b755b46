"""Set-up for all tests, the docstrings' examples among them."""

import jax
import jax.numpy as jnp
import matplotlib
import pytest

import jaxmh
from experiments.common import data_file

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _names_in_docstrings(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, jaxmh=jaxmh)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def data():
    """`data(name)` is the path of a public data file. Without it the test is skipped."""
    return lambda name: data_file(name) or pytest.skip(f"JAXMH_DATA does not hold {name}")


@pytest.fixture
def compiles():
    """A list that gains an entry whenever XLA compiles."""
    seen = []

    def listener(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listener)
