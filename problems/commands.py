"""The command line, run in this process."""

import contextlib
import io
import json
import time
from typing import Any

from jaxmh import cli


def command(*words: Any) -> tuple[dict[str, Any], str, float]:
    """What a `jaxmh` command gives and says, and its seconds."""
    out, err, start = io.StringIO(), io.StringIO(), time.perf_counter()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = cli.main([*map(str, words), "--json"])
    assert status == 0, err.getvalue()
    return json.loads(out.getvalue()), err.getvalue(), time.perf_counter() - start
