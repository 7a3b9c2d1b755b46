import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests import quick_compiling


@pytest.mark.parametrize("n_processes", [1, 2])
@pytest.mark.slow
def test_eight_devices_give_the_paths_of_one(n_processes):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment = quick_compiling.environment()
    direct = {name: value for name, value in environment.items() if "_proxy" not in name.lower()}
    command = [sys.executable, Path(__file__).with_name("on_devices.py")]
    processes = [
        subprocess.Popen([*command, str(rank), str(n_processes), str(port)], env=direct)
        for rank in range(n_processes)
    ]
    try:
        assert [process.wait(300) for process in processes] == [0] * n_processes
    finally:
        for process in processes:
            process.kill()
