"""The mean of a sample, and the memory of a process."""

import resource
import sys
from pathlib import Path
from typing import Any

import numpy as np


def mean_and_error(values: Any) -> tuple[float, float]:
    values = np.asarray(values, float)
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(values.size))


def peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # On Linux `ru_maxrss` starts from the parent's peak.
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
