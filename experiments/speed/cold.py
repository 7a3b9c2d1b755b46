"""The first call in a fresh process: its time, with compilation, and the process's peak memory."""

import resource
import subprocess
import sys
from pathlib import Path

_SCRIPT = """
import jax, jax.numpy as jnp, numpy as np, jaxmh
from experiments.speed import cold, timing
{setup}
print(timing.seconds(lambda: {call}), cold.peak_bytes())
"""


def peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # On Linux `ru_maxrss` starts from the parent's peak.
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def measure(setup: str, call: str) -> tuple[float, float]:
    """The seconds that the expression `call` takes after the code `setup`, and the peak in MB."""
    command = [sys.executable, "-c", _SCRIPT.format(setup=setup, call=call)]
    seconds, peak = subprocess.check_output(command, cwd=Path(__file__).parents[2]).split()[-2:]
    return float(seconds), float(peak) / 1e6
