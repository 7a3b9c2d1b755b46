"""The examples of a page of the manual, run in order."""

import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax

ROOT = Path(__file__).resolve().parent.parent
TUTORIALS = ROOT / "docs" / "tutorials"
_EXAMPLE = re.compile(r"^```(python|sh)\n(.*?)^```(?:\n\n```output\n(.*?)^```)?", re.S | re.M)


class Example(NamedTuple):
    language: str
    code: str
    shown: str  # What the page says that it prints, if it says so.


def examples(page: Path) -> list[Example]:
    return [Example(*found) for found in _EXAMPLE.findall(page.read_text(encoding="utf-8"))]


def run_page(page: Path, folder: Path) -> Iterator[tuple[Example, str]]:
    """Each example with what it printed. They share their names, and work in this folder."""
    for script in TUTORIALS.glob("*.py"):
        shutil.copy(script, folder)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    names = {}
    for example in examples(page):
        if example.language == "sh":
            how = {"cwd": folder, "env": os.environ | {"PATH": path}, "encoding": "utf-8"}
            yield example, subprocess.check_output(["bash", "-ec", example.code], **how)
            continue
        with contextlib.ExitStack() as stack:
            stack.enter_context(contextlib.chdir(folder))
            sys.path.insert(0, str(folder))
            stack.callback(sys.path.remove, str(folder))
            printed = stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
            if "optax." in example.code:  # It mixes integers and floats, which tests forbid.
                stack.enter_context(jax.numpy_dtype_promotion("standard"))
            exec(compile(example.code, page.name, "exec"), names)
        yield example, printed.getvalue()
