"""Files that are written whole or not at all, in the format that their name asks for."""

import contextlib
import errno
import gzip
import os
import secrets
import stat
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any, cast

from jaxmh.io.files import PathLike

Writer = Callable[[IO[bytes]], Any]  # It puts the content into an open file.

_GZIP = ".gz"
_ANYONE_WRITES = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
_unfinished: set[Path] = set()  # The temporary files of the writes that are under way.


def suffix_of(path: PathLike) -> str:
    """The suffix that sets the format, in lower case and without any `.gz` after it.

    It is that of the name as it was given, whatever a link of that name points to.
    """
    return Path(Path(path).name.lower().removesuffix(_GZIP)).suffix


def check_outputs(outputs: Sequence[PathLike], inputs: Sequence[PathLike] = ()) -> None:
    """Refuse an output that cannot be written, or that would replace an input or another output."""
    for i, output in enumerate(outputs):
        path = _target(output)
        with _named(output, path):
            old = _status(path)
        if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            fault = "is a folder" if path.is_dir() else "is not in a folder that can be written to"
            raise ValueError(f"{output}: {fault}. Name a file in an existing folder.")
        if old and not stat.S_ISREG(old.st_mode):
            raise ValueError(f"{output}: is not a regular file. Name a file.")
        for other in [*inputs, *outputs[:i]]:
            if path == _target(other) or (old and os.path.exists(other) and path.samefile(other)):
                raise ValueError(f"{output}: would replace {other}. Choose another name.")
        # A rename heeds no file's permissions, and root has access whatever they say.
        if old and not (old.st_mode & _ANYONE_WRITES and os.access(path, os.W_OK)):
            raise ValueError(f"{output}: is read-only. Choose another name, or make it writable.")


def write(writers: Mapping[PathLike, Writer]) -> None:
    """Write each file with its writer, gzipped if its name ends in `.gz`.

    No file is replaced until all are complete.
    """
    with contextlib.ExitStack() as stack:
        for path, writer in writers.items():
            with stack.enter_context(atomic_write(path)).open("wb") as file:
                if Path(path).name.lower().endswith(_GZIP):
                    # With no name and no time in its header, equal content gives equal files.
                    with gzip.GzipFile("", "wb", fileobj=file, mtime=0) as packed:
                        writer(cast(IO[bytes], packed))
                else:
                    writer(file)
                file.flush()
                os.fsync(file.fileno())  # A network's disk may not say sooner that it is full.


@contextlib.contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """A temporary name to write to, which becomes `path` if the block ends without an error.

    A link is written through, and a file that is replaced keeps its permissions. An error from the
    system names `path`.
    """
    check_outputs([path])
    target = _target(path)
    temporary = target.with_name(f".jaxmh-{secrets.token_hex(8)}")
    _unfinished.add(temporary)
    try:
        with _named(path, temporary, target):
            old = _status(target)
            # What replaces a private file must not be open to others in the meantime.
            temporary.touch(0o600 if old else 0o666, exist_ok=False)
            yield temporary
            if old:
                _inherit(temporary, old)
            temporary.replace(target)
    finally:
        _remove(temporary)
        _unfinished.discard(temporary)


def discard_unfinished() -> None:
    """Remove what `atomic_write` has begun, for a process that is about to end at once."""
    for temporary in list(_unfinished):
        _remove(temporary)


def _remove(temporary: Path) -> None:
    with contextlib.suppress(OSError):  # It is gone already, or a more telling error is under way.
        temporary.unlink()


def _target(path: PathLike) -> Path:
    """Where the links in a path lead. Unlike `Path.resolve`, it leaves a loop to `_status`."""
    return Path(os.path.realpath(path))


def _status(path: Path) -> os.stat_result | None:
    try:
        return path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None


def _inherit(path: Path, old: os.stat_result) -> None:
    """Give a file the group, owner and mode of the old one, as far as the system allows.

    Only root may give a file away, and some disks have no permissions at all.
    """
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(path, owner, group)
    with contextlib.suppress(OSError):
        path.chmod(stat.S_IMODE(old.st_mode))


@contextlib.contextmanager
def _named(path: PathLike, *aliases: Path) -> Iterator[None]:
    """Make an error that names no file, or one of `aliases`, name `path` instead."""
    try:
        yield
    except OSError as error:
        if error.filename is not None and str(error.filename) not in map(str, aliases):
            raise
        cause = f"Could not be written: {error.strerror or error}"
        raise OSError(error.errno or errno.EIO, cause, os.fspath(path)) from error
