"""The command as a process among others."""

import os
import signal
import subprocess
import sys

import pytest

from tests import quick_compiling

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


@pytest.mark.skipif(
    not os.path.exists("/dev/full"), reason="It needs a device that is always full."
)
def test_a_summary_that_cannot_be_written_is_one_line_of_error():
    buffered = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    with open("/dev/full", "w") as full:
        done = subprocess.run(
            [*COMMAND, "--version"], stdout=full, stderr=subprocess.PIPE, env=buffered
        )
    assert done.returncode == 1
    (said,) = done.stderr.splitlines()
    assert b"standard output: Could not be written: No space" in said


@posix
@pytest.mark.slow
def test_ctrl_c_is_quiet_and_leaves_no_file(tmp_path):
    os.mkfifo(tmp_path / "p.csv")
    words = "simulate p.csv --x0 0.5 --time 1 --dt 1e-5 --out x.txt"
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


@pytest.mark.slow
def test_the_cache_is_used_mended_and_turned_off(tmp_path):
    (tmp_path / "p.csv").write_text("x,D\n0.0,1.0\n1.0,1.0\n")
    words = ["simulate", "p.csv", "--x0", "0.5", "--time", "0.01", "--dt", "0.005", "--paths", "16"]
    inherited = quick_compiling.environment()
    settings = {name: value for name, value in inherited.items() if "_CACHE_" not in name}

    def run(cache):
        env = settings | {"XDG_CACHE_HOME": str(tmp_path), "JAXMH_CACHE": cache}
        done = subprocess.run([*COMMAND, *words], cwd=tmp_path, env=env, capture_output=True)
        return done.stdout, done.stderr, list(tmp_path.glob("jaxmh/*/*"))

    plain, said, entries = run("0")
    assert (said, entries) == (b"", [])
    *output, entries = run("1")
    assert output == [plain, b""]
    entries[0].write_bytes(b"cut short")
    assert run("1") == (plain, b"", [])
    entries[0].parent.chmod(0o777)
    printed, said, entries = run("1")
    assert (printed, said.count(b"\n"), entries) == (plain, 1, [])
    assert b"warning: The cache of compiled code was not used" in said
    assert b"must be 0 or 1" in run("no")[1]
