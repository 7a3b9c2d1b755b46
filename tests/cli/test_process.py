"""The command as a process among others."""

import os
import signal
import subprocess
import sys

import pytest

COMMAND = [sys.executable, "-m", "jaxmh"]
posix = pytest.mark.skipif(os.name != "posix", reason="It needs pipes with names, and signals.")


def test_help_imports_no_jax():
    script = (
        "import sys, jaxmh.cli as c; c.arguments.parse(['fit', 'a']); print('jax' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"


@posix
@pytest.mark.slow
def test_a_closed_pipe_is_quiet(tmp_path):
    (tmp_path / "p.csv").write_text("x,D\n0.0,1.0\n1.0,1.0\n")
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(
        [*COMMAND, "rates", tmp_path / "p.csv"], stdout=writer, stderr=subprocess.PIPE
    )
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


@posix
@pytest.mark.slow
def test_ctrl_c_is_quiet_and_leaves_no_file(tmp_path):
    os.mkfifo(tmp_path / "p.csv")
    words = "simulate p.csv --x0 0.5 --time 1 --dt 1e-9 --out x.txt"
    with subprocess.Popen(
        [*COMMAND, *words.split()],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        (tmp_path / "p.csv").write_text("x,D\n0.0,1.0\n1.0,1.0\n")  # It waits for the reader.
        process.send_signal(signal.SIGINT)
        assert (process.communicate()[1], process.returncode) == (b"", 130)
    assert os.listdir(tmp_path) == ["p.csv"]
