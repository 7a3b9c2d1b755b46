"""Half of the tests' time goes into compiling, so what runs briefly is compiled without care.

XLA's older emitters take half the time of its usual ones, and half of that again without LLVM's
optimiser. But then the code runs a tenth as fast, so large runs of the engine keep the optimiser.
If XLA_FLAGS is set, even to nothing, everything is compiled as it is for users.
"""

import contextlib
import os
import subprocess
import sys
from unittest import mock

import jax

from jaxmh.engine import backend, run

_SWITCH = "jax_disable_most_optimizations"
_OURS = "JAXMH_TEST_FLAGS"  # It tells a worker that XLA_FLAGS is not the user's.
_LARGE = 2**21  # Steps of all paths. Without the optimiser they take about a second.
_OPTIMISER = {"xla_backend_optimization_level": 3, "xla_llvm_disable_expensive_passes": False}
# Each flag's quick value, and its usual one.
_FLAGS = {
    "xla_cpu_use_fusion_emitters": (False, True),
    # To split a program for LLVM's threads costs a third more, and no core is free to take a part.
    "xla_cpu_parallel_codegen_split_count": (1, 32),
}
_PRINT_KNOWN_FLAGS = f"""
import contextlib, jax
for name, (quick, _) in {_FLAGS}.items():
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        jax.jit(lambda: None).lower().compile({{name: quick}})
        print(f"--{{name}}={{quick}}".lower(), end=" ")
"""


def start():
    if "XLA_FLAGS" not in os.environ:
        # XLA reads them once, and aborts at one that it has dropped. So another process asks it.
        known = subprocess.check_output([sys.executable, "-c", _PRINT_KNOWN_FLAGS], text=True)
        os.environ["XLA_FLAGS"] = os.environ[_OURS] = known.strip()
    if os.environ["XLA_FLAGS"] != os.environ.get(_OURS):
        return
    jax.config.update(_SWITCH, True)
    usual_run = run.run_in_threads

    def run_in_threads(task, job):
        if job.n_paths * job.n_steps < _LARGE:
            return usual_run(task, job)
        with _engine_options(_OPTIMISER):
            return usual_run(task, job)

    run.run_in_threads = run_in_threads


@contextlib.contextmanager
def optimised():
    """The optimiser for everything, and the engine and `jaxmh.jit` just as they are for users."""
    if _OURS not in os.environ or not jax.config.read(_SWITCH):
        yield
        return
    usual = {name: value for name, (_, value) in _FLAGS.items() if name in os.environ[_OURS]}
    jax.config.update(_SWITCH, False)
    try:
        with _engine_options(_OPTIMISER | usual):
            yield
    finally:
        jax.config.update(_SWITCH, True)


def environment():
    """For a process that a test starts, if all that it runs is brief."""
    return os.environ | {_SWITCH.upper(): str(jax.config.read(_SWITCH))}


def _engine_options(more):
    usual = backend.compiler_options
    return mock.patch.object(backend, "compiler_options", lambda on: usual(on) and usual(on) | more)
