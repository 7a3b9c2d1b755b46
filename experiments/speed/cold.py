"""The first call in a fresh process: its time, with compilation, and the process's peak memory."""

import subprocess
import sys
from pathlib import Path

_SCRIPT = """
import jax, jax.numpy as jnp, numpy as np, jaxmh
from experiments.speed import timing
from problems.measures import peak_bytes
{setup}
print(timing.seconds(lambda: {call}), peak_bytes())
"""


def measure(setup: str, call: str) -> tuple[float, float]:
    """The seconds that the expression `call` takes after the code `setup`, and the peak in MB."""
    command = [sys.executable, "-c", _SCRIPT.format(setup=setup, call=call)]
    seconds, peak = subprocess.check_output(command, cwd=Path(__file__).parents[2]).split()[-2:]
    return float(seconds), float(peak) / 1e6
