"""The `jaxmh` command: it parses, calls the command's own module, and prints."""

import contextvars
import importlib
import json
import math
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TextIO

from jaxmh.cli import arguments, cache, interrupt
from jaxmh.cli.messages import printable, say

_CLOSED_PIPE = 141  # What a shell reports for a program that wrote to a closed pipe.


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. Without `argv`, it is the process's own."""
    if argv is None:
        interrupt.end_at_once()
    try:
        try:
            return _run(sys.argv[1:] if argv is None else argv, is_own_process=argv is None)
        finally:
            sys.stdout.flush()
    except KeyboardInterrupt:
        return interrupt.STATUS
    except BrokenPipeError:
        _discard(sys.stdout, sys.stderr)
        return _CLOSED_PIPE
    except OSError as error:  # `_run` has dealt with those of the command's own files.
        say("error", f"standard output: Could not be written: {error.strerror}.")
        _discard(sys.stdout)
        return 1


def _discard(*streams: TextIO) -> None:
    """Python flushes the streams again as it exits, and would complain of one that has failed."""
    for stream in streams:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _run(words: Sequence[str], is_own_process: bool) -> int:
    options = arguments.parse(words)
    try:
        with warnings.catch_warnings(record=True) as of_cache:
            warnings.simplefilter("always")
            cache_folder = cache.use() if is_own_process else None
        # A command imports JAX, which help and a mistyped option need not wait for.
        command = importlib.import_module(f"jaxmh.cli.{options.command}")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            warnings.simplefilter("ignore", DeprecationWarning)  # pyparsing's are both kinds.
            report = contextvars.copy_context().run(_as_command, command.run, options)
    except BrokenPipeError:
        raise
    except OSError as error:
        say("error", f"{error.filename}: {error.strerror}." if error.filename else str(error))
        return 1
    except (ValueError, TypeError, MemoryError) as error:
        say("error", str(error) or repr(error))
        return 1
    for message in dict.fromkeys(str(warning.message) for warning in of_cache + caught):
        if cache_folder and cache.is_complaint(message):
            cache.empty(cache_folder)
        else:
            say("warning", message)
    if options.json:
        print(json.dumps(_for_json(report.values)))
    else:
        # Here the name `map` may be that command's module.
        print("\n".join(printable(line) for line in report.lines))
    return 0


def _as_command(run: Callable[[Any], Any], options: Any) -> Any:
    """Run a command, with messages that name its options and not Python's arguments."""
    from jaxmh._support import checks

    checks.is_command.set(True)
    return run(options)


def _for_json(value: Any) -> Any:
    """The value in plain Python types. NaN and infinity, which JSON lacks, become null."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _for_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_for_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
