"""Compiled code is kept in the user's cache folder, so that the next command starts sooner.

JAX runs what it finds there, so the folder is used only if nobody else can write to it.
"""

import contextlib
import hashlib
import os
import platform
import re
import shutil
import warnings
from pathlib import Path

from jaxmh.cli import private

SWITCH = "JAXMH_CACHE"

_MOST_BYTES = 200e6  # A fuller cache is emptied. One command adds a few megabytes at most.
_JAX_FOLDER = "JAX_COMPILATION_CACHE_DIR"


def use() -> Path | None:
    """Point JAX's compilation cache at our folder, before JAX is imported, and return the folder.

    The result is `None` if the cache is switched off, the user has set a folder, or ours cannot be
    made. It is also `None`, with a warning, if ours is not private.
    """
    setting = os.environ.get(SWITCH) or "1"
    if setting not in ("0", "1"):
        raise ValueError(f"The environment variable {SWITCH} must be 0 or 1, not {setting!r}.")
    if setting == "0" or _JAX_FOLDER in os.environ:
        return None
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME", ""))
        ours = (home if home.is_absolute() else Path.home() / ".cache") / "jaxmh"
        # JAX is told where links lead now, so that one that is changed later cannot mislead it.
        folder = ours.resolve() / _processor()
        private.make_folder(folder)
        if sum(entry.stat().st_size for entry in folder.iterdir()) > _MOST_BYTES:
            empty(folder)
    except private.NotPrivateError as fault:
        warnings.warn(
            f"The cache of compiled code was not used, since {fault}. Mend that, set "
            f"XDG_CACHE_HOME to a folder that is yours alone, or set {SWITCH}=0.",
            stacklevel=1,
        )
        return None
    except (OSError, RuntimeError):  # A command works without a home that it can write to.
        return None
    os.environ[_JAX_FOLDER] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    return folder


def empty(folder: Path) -> None:
    """Remove the entries. The folder stays, so that nobody can put another in its place."""
    for entry in folder.glob("*"):
        with contextlib.suppress(OSError):  # Another command may be emptying it too.
            if entry.is_dir():
                shutil.rmtree(entry)
            else:
                entry.unlink()


def is_complaint(message: str) -> bool:
    """Whether JAX warns of an entry that it could not read or write, as after a Ctrl-C."""
    return "persistent compilation cache entry" in message


def _processor() -> str:
    """A short hash of the processor's type and features, which names its own cache folder.

    The nodes of a cluster share a home, but code compiled for one processor may crash another.
    """
    described = [platform.machine()]
    with contextlib.suppress(OSError):
        described += re.findall(r"(?m)^(?:flags|Features).*", Path("/proc/cpuinfo").read_text())[:1]
    return hashlib.sha256(repr(described).encode()).hexdigest()[:12]
