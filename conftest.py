"""Set-up for all tests, the docstrings' examples among them."""

import collections
import contextlib
import functools
import gc
import os
import shutil
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import pytest

import jaxmh
from jaxmh.engine import backend
from problems.data import data_file
from tests import quick_compiling

matplotlib.use("Agg")

MEMORY_MAPS = Path("/proc/self/maps")
MOST_MAPS = 25_000  # Linux allows a process 65,530, and one file of tests may add 20,000.

# What passes under JAX's strictest rules for types and shapes passes under its usual ones too.
for setting, value in (
    ("jax_numpy_dtype_promotion", "strict"),
    ("jax_numpy_rank_promotion", "raise"),
):
    os.environ.setdefault(setting.upper(), value)  # For the processes that tests start.
    jax.config.update(setting, os.environ[setting.upper()])


def pytest_configure(config):
    """Workers and commands share a cache of compiled code, for one run."""
    gc.set_threshold(100_000, 50, 100)
    if not hasattr(config, "workerinput"):
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp()
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.3"
        config.add_cleanup(lambda: shutil.rmtree(folder))
    elif hasattr(os, "sched_setaffinity"):
        # With a core to itself, XLA starts no threads that spin. jaxmh still uses two.
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {cores[int(config.workerinput["workerid"][2:]) % len(cores)]})
        backend.n_cores = lambda: 2
    quick_compiling.start()


def _on_a_roomy_stack(function):
    """CPython maps its stack 16 kB at a time, and unmaps a piece as soon as its first call returns.

    Tracing goes deep and back all the time, and loses a sixth of its time to that. A frame of just
    over 512 kB gets a piece of 1 MB, whose other half then holds all the calls that it makes.
    """
    return function()


_on_a_roomy_stack.__code__ = _on_a_roomy_stack.__code__.replace(co_stacksize=2**16)


@pytest.hookimpl(tryfirst=True)  # Before `-m` reads the marks.
def pytest_collection_modifyitems(items):
    # The manual's pages are the longest tests. At the end of a run they would leave a core idle.
    items.sort(key=lambda item: item.path.name != "test_docs.py")
    n_cases = collections.Counter()
    for item in items:
        item.runtest = functools.partial(_on_a_roomy_stack, item.runtest)
        n_cases[test := item.nodeid.partition("[")[0]] += 1
        if item.get_closest_marker("slow_after_first") and n_cases[test] > 1:
            item.add_marker("slow")
        if (mark := item.get_closest_marker("exhaustive_after")) and n_cases[test] > mark.args[0]:
            item.add_marker("slow")
            item.add_marker("exhaustive")


def pytest_collection_finish():
    gc.freeze()  # The imported modules stay to the end, so no collection need search them.


@pytest.fixture(autouse=True, scope="module")
def _room_for_compiled_code():
    """jaxmh bounds its own compiled code, but not what the tests compile with `jax.jit`."""
    if MEMORY_MAPS.exists() and MEMORY_MAPS.read_text().count("\n") > MOST_MAPS:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def _optimised_if_marked(request):
    is_marked = request.node.get_closest_marker("optimised")
    with quick_compiling.optimised() if is_marked else contextlib.nullcontext():
        yield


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
